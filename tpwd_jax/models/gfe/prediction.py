"""The groups of new units."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.device.precision import precision
from tpwd_jax.errors import counted, first_few, warn
from tpwd_jax.linear.data import Data, to_device
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.panel.data import Panel


def predict_groups(new: Panel, assign: Callable[[Data], np.ndarray], options: Options) -> pd.Series:
    least = options.min_periods
    long_enough = new.observed.sum(1) >= least
    labels: Any = []
    if long_enough.any():
        with precision(options.dtype):
            labels = assign(to_device(new.y[long_enough], new.x[long_enough], options.dtype))
    groups = pd.Series(labels, index=new.units[long_enough], name="group", dtype="int64")

    vanished = [unit for part in new.left_out for unit in part.units if unit not in new.units]
    warn(*new.warnings)
    if unplaced := [*new.units[~long_enough], *vanished]:
        everyone = pd.Index([*new.units, *vanished], name=new.units.name) if vanished else new.units
        groups = groups.astype("Int64").reindex(everyone)
        warn(
            f"No group for {counted(len(unplaced), 'unit')} with fewer than {least} usable periods "
            f"of the fit: {first_few(unplaced)}."
        )
    return groups
