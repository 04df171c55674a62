"""Least squares given the groups: the oracle, and the last step of the grouping comparators."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.comparators.inputs import Problem, opened
from tpwd_jax.comparators.outcome import ComparatorResult, slope_result
from tpwd_jax.core.clustering import relabel
from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.covariance import sandwich
from tpwd_jax.panel import Panel


def oracle(
    y: Any, x: Any, groups: Any, *, n_groups: int | None = None, seed: int = 0
) -> ComparatorResult:
    """Regress y on x and the period effects of known groups, one label a row of y.

    So that all comparators can be called alike, `n_groups` is checked if given and `seed` ignored.
    """
    with opened(y, x, "oracle", balanced=False) as (panel, problem):
        return grouped_result(panel, problem, _codes(groups, len(y), panel, n_groups))


def _codes(groups: Any, n_rows: int, panel: Panel, n_groups: int | None) -> np.ndarray:
    labels = np.asarray(groups)
    if labels.shape != (n_rows,):
        raise TPWDError(
            f"groups has shape {labels.shape}. Give one label for each of the {n_rows} rows of y."
        )
    codes, distinct = pd.factorize(labels[panel.units])
    if codes.min() < 0:
        raise TPWDError(f"Unit {panel.units[codes.argmin()]} has no group. Give every unit one.")
    if n_groups not in (None, len(distinct)):
        raise TPWDError(
            f"groups holds {counted(len(distinct), 'group')}, but n_groups is {n_groups}. "
            "Leave n_groups out."
        )
    return codes


def grouped_result(panel: Panel, problem: Problem, labels: Any) -> ComparatorResult:
    """The regression for any labels (N,), with standard errors clustered by unit."""
    groups = relabel(np.asarray(labels))
    n_groups = int(groups.max()) + 1
    fit = problem.regress(groups)
    if not fit.identified.all():
        raise TPWDError(
            f"The effects of these {counted(n_groups, 'group')} absorb the regressor "
            f"{panel.terms[fit.identified.argmin()]}. Use fewer groups, or remove it."
        )
    return replace(
        slope_result(panel, fit.beta, sandwich(fit), float(fit.ssr), fit.exact),
        groups=pd.Series(groups.astype(np.int64), panel.units, name="group"),
        group_effects=pd.DataFrame(
            np.array(fit.alpha, dtype=float), pd.RangeIndex(n_groups, name="group"), panel.periods
        ),
    )
