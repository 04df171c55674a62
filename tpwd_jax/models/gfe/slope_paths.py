"""Slopes that vary in time, period by period (ours)."""

import numpy as np
import pandas as pd

from tpwd_jax.inference.intervals import combinations, inference_table
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.report.digits import with_error
from tpwd_jax.report.document import Section
from tpwd_jax.report.text import labels

_MOST_PERIODS, _MOST_GROUPS = 10, 4  # in a summary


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


def slope_path_sections(solution: Fitted) -> list[Section]:
    """For the slopes with more than two coefficients, which are hard to read otherwise."""
    if (table := slope_paths(solution)) is None or solution.panel.source is None:
        return []
    periods, sections = solution.panel.periods, []
    shown = np.linspace(0, len(periods) - 1, min(len(periods), _MOST_PERIODS)).round().astype(int)
    groups = list(solution.distinct_slopes)[:_MOST_GROUPS]
    for name in (name for name, terms in solution.panel.source.curves.items() if len(terms) > 2):
        values = table.loc[name, ["estimate", "std_error"]].to_numpy().reshape(-1, len(periods), 2)
        rows = [
            (label, *(" ".join(with_error(*cell)) for cell in values[: len(groups), t]))
            for label, t in zip(labels(periods[shown]), shown, strict=True)
        ]
        header = ["Period", *("Estimate (s.e.)" if g is None else f"Group {g}" for g in groups)]
        notes = []
        if (held := (values[..., 0] == 0).all(0)).any():
            notes.append(
                f"The formula holds it at zero in {labels(periods[held])[0]}. If that is not "
                f"meant, add {name} as a term, or give bs() include_intercept=True."
            )
        if len(shown) < len(periods) or len(groups) < len(values):
            notes.append("slope_paths() has all periods" + " and groups" * (len(values) > 1) + ".")
        alignment = "l".ljust(len(header), "r")
        sections.append(Section(f"Slope of {name} over time", rows, alignment, header, notes))
    return sections
