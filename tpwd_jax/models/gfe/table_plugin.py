"""The facts under a table's coefficients, and the attributes by which maketables reads them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.models.gfe.fit import Solution
from tpwd_jax.models.gfe.options import SOFT
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.gfe.summary import EFFECTS, clustering
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.models.slopes.result import all_estimates
from tpwd_jax.report.digits import p_value
from tpwd_jax.report.tables import Column, describe_errors

LABELS = {
    "effects": "Effects",
    "tuning": "Tuning",
    "n_groups": "Groups",
    "n_units": "Units",
    "n_periods": "Periods",
    "N": "Observations",
}
_EQUAL_SLOPES = "Equal slopes, p"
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
    "unit": "{unit}",
    "time+unit": "{time}+{unit}",
}


def statistic(solution: Fitted, key: str) -> Any:
    """None for a key that we do not have."""
    panel = solution.panel
    facts = {
        "effects": EFFECTS[solution.options.effects],
        "n_groups": len(solution.alpha),
        "n_units": len(panel.units),
        "n_periods": len(panel.periods),
        "N": int(np.count_nonzero(panel.observed)),
    }
    if isinstance(solution, Solution):
        facts |= {"threshold": solution.threshold, "psi": solution.start.psi}
    elif isinstance(solution, SlopeSolution) and solution.equality:
        facts["equal_slopes"] = p_value(solution.equality.pvalue)
    return _tuning(solution) if key == "tuning" else facts.get(key)


def _tuning(solution: Fitted) -> str:
    options = solution.options
    if options.without_groups:
        return "none"
    cut = options.tuning + (f", constant {options.constant:g}" if options.constant else "")
    is_soft = isinstance(solution, Solution) and solution.soft_probabilities is not None
    if options.departure:
        cut, is_soft = "BIC", options.refine == SOFT
    if options.n_groups is not None:
        cut = "groups given"
    elif options.threshold is not None:
        cut = f"threshold {options.threshold:g}"
    cut += ", soft" if is_soft else ", refined" * bool(options.refine)
    return cut + ", subsample" * (solution.sample is not None)


class TablePlugin:
    """What `table` reads, and the plug-in format of the package maketables."""

    __slots__ = ()
    _solution: Fitted

    def __table_column__(self) -> Column:
        solution = self._solution
        facts = {title: statistic(solution, key) for key, title in LABELS.items()}
        if test := statistic(solution, "equal_slopes"):
            facts[_EQUAL_SLOPES] = test
        errors = describe_errors(solution.options.covariance, clustering(solution))
        if solution.options.without_groups:
            errors = f"are clustered by {clustering(solution)}"
        return Column(solution.panel, partial(all_estimates, solution), facts, errors)

    def _names(self) -> dict[str, str]:
        source = self._solution.panel.source
        return (
            {"unit": source.unit, "time": source.time}
            if source
            else {"unit": "unit", "time": "period"}
        )

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return all_estimates(self._solution).rename(columns=_COLUMNS)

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
        return LABELS | {"threshold": "Threshold", "equal_slopes": _EQUAL_SLOPES}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["n_groups", "n_units", "N"]
