"""What the summary says of a fit with grouped slopes, or of one without groups."""

from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.gfe.summary import outline
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.options import SOFT
from tpwd_jax.report.derived import Derived, estimates_of, resolve
from tpwd_jax.report.digits import p_value
from tpwd_jax.report.document import Section, figures
from tpwd_jax.report.sections import OURS, Outline, coefficients, df_note, in_one_cell

_SIDE_BY_SIDE = 4  # groups


def outline_slopes(solution: SlopeSolution, derived: Derived) -> Outline:
    options = solution.options
    if options.without_groups:
        title = f"{'Two' if options.effects.by_period else 'One'}-way fixed effects"
        return outline(solution, title)
    if not any(solution.own):
        return outline(solution, "Grouped fixed effects, with known groups")
    shared = outline(solution, f"Groups with slopes of their own ({OURS})")
    table, df = by_group(solution, derived), solution.group_df[:, list(solution.own)]
    in_full = coefficients("Tests by group", in_rows(table), df, df_note(df).strip().splitlines())
    return shared._replace(
        sections=[_side_by_side(solution, table), *shared.sections],
        details=chain([in_full], shared.details),
        heading="Mean slopes, over the units",
    )


def _side_by_side(solution: SlopeSolution, table: pd.DataFrame) -> Section:
    notes = []
    if solution.options.refine == SOFT:
        notes.append("Each unit counts in each group by its probability.")
    if (test := solution.equality) and not np.isnan(test.pvalue):
        p = p_value(test.pvalue)
        notes.append(f"The test of equal slopes, blind to these groups, has a p of {p}.")
    if (rest := len(solution.slopes) - _SIDE_BY_SIDE) > 0:
        notes.append(f"The other {counted(rest, 'group')}: see the details.")
    shown, names = range(len(solution.slopes))[:_SIDE_BY_SIDE], table.index.unique("term")
    rows = [[name, *(in_one_cell(table.loc[name].loc[g]) for g in shown)] for name in names]
    return figures("", ["Slopes by group", *(f"Group {g}" for g in shown)], rows, notes)


def by_group(solution: SlopeSolution, derived: Derived = None, level: float = 0.95) -> pd.DataFrame:
    """The columns of `tidy` by name and group, for the slopes that differ and for `derived`."""
    panel, functions = solution.panel, resolve(solution.panel, derived)
    names = [term for term, own in zip(panel.terms, solution.own, strict=True) if own]
    tables = {}
    for group, beta in enumerate(solution.group_beta):
        covariance = Covariance(solution.group_cov[group], solution.group_df[group])
        estimated = partial(estimates_of, panel, beta, covariance, level=level)
        table = estimated(None).loc[names]
        for name, function in functions.items() if names else ():
            try:
                table.loc[name] = estimated({f"{name} [group {group}]": function}).iloc[-1]
            except TPWDError:  # it needs a slope that this group lacks
                table.loc[name] = np.nan
        tables[group] = table
    order = pd.MultiIndex.from_product([table.index, list(tables)], names=["term", "group"])
    return pd.concat(tables).swaplevel().reindex(order)


def in_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The table of `by_group`, with rows such as "x [group 0]"."""
    names = [f"{name} [group {group}]" for name, group in table.index]
    return table.set_axis(pd.Index(names, name="term"))
