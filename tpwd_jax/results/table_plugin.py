"""The facts under a table's coefficients, and the attributes by which maketables reads them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.inference.solution import Solution
from tpwd_jax.results.derived import estimates
from tpwd_jax.results.summary import EFFECTS, clustering
from tpwd_jax.results.tables import Column, describe_errors

LABELS = {
    "effects": "Effects",
    "tuning": "Tuning",
    "n_groups": "Groups",
    "n_units": "Units",
    "n_periods": "Periods",
    "N": "Observations",
}
_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "tstat": "t",
    "pvalue": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}
_FIXED_EFFECTS = {
    "group_time": "group-{time}",
    "group_time+unit": "group-{time}+{unit}",
    "group": "group",
}


def statistic(solution: Solution, key: str) -> Any:
    """None for a key that we do not have."""
    panel = solution.panel
    return {
        "effects": EFFECTS[solution.options.effects],
        "tuning": _tuning(solution),
        "n_groups": len(solution.alpha),
        "n_units": len(panel.units),
        "n_periods": len(panel.periods),
        "N": int(np.count_nonzero(panel.observed)),
        "threshold": solution.threshold,
        "psi": solution.start.psi,
    }.get(key)


def _tuning(solution: Solution) -> str:
    options = solution.options
    cut = options.tuning + (f", constant {options.constant:g}" if options.constant else "")
    if options.n_groups is not None:
        cut = "groups given"
    elif options.threshold is not None:
        cut = f"threshold {options.threshold:g}"
    cut += (
        ", soft" if solution.soft_probabilities is not None else ", refined" * bool(options.refine)
    )
    return cut + ", subsample" * (solution.sample is not None)


class TablePlugin:
    """What `table` reads, and the plug-in format of the package maketables."""

    __slots__ = ()
    _solution: Solution

    def __table_column__(self) -> Column:
        solution = self._solution
        facts = {title: statistic(solution, key) for key, title in LABELS.items()}
        errors = describe_errors(solution.options.covariance, clustering(solution))
        return Column(solution.panel, partial(estimates, solution), facts, errors)

    def _names(self) -> dict[str, str]:
        source = self._solution.panel.source
        return (
            {"unit": source.unit, "time": source.time}
            if source
            else {"unit": "unit", "time": "period"}
        )

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return estimates(self._solution).rename(columns=_COLUMNS)

    def __maketables_stat__(self, key: str) -> Any:
        return statistic(self._solution, key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._solution.panel.outcome

    @property
    def __maketables_fixef_string__(self) -> str:
        return _FIXED_EFFECTS[self._solution.options.effects].format(**self._names())

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        options = self._solution.options
        split, level = options.covariance == "split", options.cluster or self._names()["unit"]
        return {"vcov_type": "split" if split else "clustered", "clustervar": level}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return LABELS | {"threshold": "Threshold"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["n_groups", "n_units", "N"]
