"""A panel's arrays on the device, padded to a size bucket."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from tpwd_jax.device.buckets import bucket, padded
from tpwd_jax.linear.effects import Effects


class Data(NamedTuple):
    """Zero in the missing cells, and in the rows of padding that follow the `n_units` real ones."""

    y: Array  # (rows, T)
    x: Array  # (rows, T, K)
    observed: Array  # (rows, T), or (rows, 1) if balanced
    n_units: int
    n_cells: int  # that are observed

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """What a step on the device takes."""
        return self.y, self.x, self.observed

    @property
    def n_periods(self) -> int:
        return self.x.shape[1]

    @property
    def n_terms(self) -> int:
        return self.x.shape[2]

    def units(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y and x of some units on the host, with NaN in the missing cells."""
        y, x, observed = (np.asarray(values)[chosen] for values in self.arrays)
        return np.where(observed, y, np.nan), np.where(observed[..., None], x, np.nan)

    def group_price(self, effects: Effects) -> float:
        """BIC charges log N a parameter, and a group has a path and a share."""
        return (effects.path_length(self.n_periods) + 1) * math.log(self.n_units)


def to_device(y: np.ndarray, x: np.ndarray, dtype: str | None, least_rows: int = 0) -> Data:
    """y (N, T) and x (N, T, K), with NaN in the missing cells. Call it inside `precision`."""
    missing = np.isnan(y)
    n_units, n_missing = len(y), int(np.count_nonzero(missing))
    y, x = (padded(values, bucket(max(n_units, least_rows)), dtype) for values in (y, x))
    if n_missing:
        y[:n_units][missing] = x[:n_units][missing] = 0
    observed = padded(~missing if n_missing else ~missing[:, :1], len(y))
    return Data._make([*jax.device_put((y, x, observed)), n_units, missing.size - n_missing])
