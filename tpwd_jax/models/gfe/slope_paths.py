"""Slopes that vary in time, period by period (ours)."""

import numpy as np
import pandas as pd

from tpwd_jax.inference.intervals import combinations, inference_table
from tpwd_jax.models.gfe.record import Fitted


def slope_paths(solution: Fitted, level: float = 0.95) -> pd.DataFrame | None:
    """The columns of `tidy` by term and period, and by group between them if slopes differ so."""
    panel, source = solution.panel, solution.panel.source
    if source is None or source.grid is None or not source.curves:
        return None
    tables, places = {}, source.grid.get_indexer(panel.periods)
    for name, factors in source.curves.items():
        absent = np.zeros(len(source.grid))
        weights = np.transpose([factors.get(term, absent)[places] for term in panel.terms])
        for group, (beta, covariance) in solution.distinct_slopes.items():
            values, errors = combinations(weights, beta, covariance)
            if solution.splits is not None and solution.first_stage is None:
                missed = _lack_of_fit(solution, weights, group) * np.eye(len(places))
                errors = errors._replace(cov=errors.cov + missed)
            table = inference_table(pd.Series(values), errors, level)
            tables[(name,) if group is None else (name, group)] = table.set_axis(panel.periods)
    table = pd.concat(tables)
    return table.rename_axis(["term", *["group"] * (table.index.nlevels - 2), "period"])


def _lack_of_fit(solution: Fitted, factors: np.ndarray, group: int | None) -> float:
    """The mean square by which a curve misses the slope, as one with too few knots does.

    In each period, the residuals' slope in the variable measures that gap. Its square is taken
    from products of different units, to which their noise adds nothing. `factors` is (T, K).
    """
    panel, factors = solution.panel, np.nan_to_num(factors)
    units = np.full(len(panel.y), True) if group is None else solution.groups == group
    lengths = np.square(factors).sum(1)
    variable = pd.DataFrame((panel.x[units] * factors).sum(2) / np.where(lengths, lengths, np.nan))
    if solution.options.effects.by_period:
        variable -= variable.groupby(solution.groups[units]).transform("mean")
    weights = panel.specification.weights
    weighted = variable * (1 if weights is None else weights[units] / np.nanmax(weights))
    scores, sizes = (
        (values.sum() ** 2 - (values**2).sum()).sum()
        for values in (weighted * solution.residuals[units], weighted * variable)
    )
    return max(scores / sizes, 0) if sizes > 0 else 0
