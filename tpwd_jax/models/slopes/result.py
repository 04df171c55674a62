"""The estimates of each group, where slopes differ by group."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.inference.splitting import Covariance
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.panel import Panel
from tpwd_jax.report.derived import Derived, estimates, resolve

IN_GROUP = re.compile(r" \[group \d+]$")


class _OneGroup(NamedTuple):
    panel: Panel
    beta: np.ndarray
    covariance: Covariance
    warnings: tuple[str, ...] = ()


def by_group(solution: SlopeSolution, derived: Derived = None, level: float = 0.95) -> pd.DataFrame:
    """The columns of `tidy` by name and group, for the slopes that differ and for `derived`."""
    panel, functions = solution.panel, resolve(solution.panel, derived)
    names = [term for term, own in zip(panel.terms, solution.own, strict=True) if own]
    tables = {}
    for group, beta in enumerate(solution.group_beta):
        one = _OneGroup(
            panel, beta, Covariance(solution.group_cov[group], solution.group_df[group])
        )
        table = estimates(one, None, level).loc[names]
        for name, function in functions.items() if names else ():
            try:
                table.loc[name] = estimates(one, {_label(name, group): function}, level).iloc[-1]
            except TPWDError:  # it needs a slope that this group lacks
                table.loc[name] = np.nan
        tables[group] = table
    order = pd.MultiIndex.from_product([table.index, list(tables)], names=["term", "group"])
    return pd.concat(tables).swaplevel().reindex(order)


def _label(name: str, group: int) -> str:
    return f"{name} [group {group}]"


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """`by_group` with each row named by one text."""
    return table.set_axis(pd.Index([_label(*pair) for pair in table.index], name="term"))


def all_estimates(solution: Fitted, derived: Derived = None, level: float = 0.95) -> pd.DataFrame:
    """`estimates`, followed by any rows for the groups."""
    table = estimates(solution, derived, level)
    if not (isinstance(solution, SlopeSolution) and any(solution.own)):
        return table
    return pd.concat([table, labelled(by_group(solution, derived, level))])
