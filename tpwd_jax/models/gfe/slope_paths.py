"""Slopes that vary in time, period by period (ours)."""

import numpy as np
import pandas as pd

from tpwd_jax.inference.intervals import combinations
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
            table = combinations(weights, beta, covariance, level)
            tables[(name,) if group is None else (name, group)] = table.set_axis(panel.periods)
    table = pd.concat(tables)
    return table.rename_axis(["term", *["group"] * (table.index.nlevels - 2), "period"])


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
