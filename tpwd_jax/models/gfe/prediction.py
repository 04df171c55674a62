"""The groups of new units."""

import warnings
from typing import Any

import pandas as pd

from tpwd_jax.errors import TPWDWarning, counted, first_few
from tpwd_jax.models.gfe.exploration import assign
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.panel import panel_like


def predict(solution: Fitted, data: Any, x: Any, na_values: Any = None) -> pd.Series:
    new = panel_like(solution.panel, data, x, na_values)
    least = solution.options.min_periods
    long_enough = new.observed.sum(1) >= least
    labels: Any = (
        assign(solution, new.y[long_enough], new.x[long_enough]) if long_enough.any() else []
    )
    groups = pd.Series(labels, index=new.units[long_enough], name="group", dtype="int64")

    vanished = [unit for part in new.left_out for unit in part.units if unit not in new.units]
    unplaced = [*new.units[~long_enough], *vanished]
    doubts = list(new.warnings)
    if unplaced:
        everyone = (
            new.units.append(pd.Index(vanished, name=new.units.name)) if vanished else new.units
        )
        groups = groups.astype("Int64").reindex(everyone)
        doubts.append(
            f"No group for {counted(len(unplaced), 'unit')} with fewer than {least} usable periods "
            f"of the fit: {first_few(unplaced)}."
        )
    for doubt in doubts:
        warnings.warn(doubt, TPWDWarning, stacklevel=3)
    return groups
