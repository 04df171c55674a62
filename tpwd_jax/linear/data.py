"""A panel's arrays on the device, padded to a size bucket, and their regression from the host."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from tpwd_jax.device.buckets import bucket, padded, room
from tpwd_jax.device.compiling import run
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression, regress_given_groups

# Up to this many units, slots for groups cost nothing, and enough of them spare a compilation.
_AMPLE_UP_TO, _AMPLE_SLOTS, _FEW_SLOTS = 8192, 128, 16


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


def to_device(y: np.ndarray, x: np.ndarray, dtype: str | None, least_rows: int = 0) -> Data:
    """y (N, T) and x (N, T, K), with NaN in the missing cells. Call it inside `precision`."""
    missing = np.isnan(y)
    n_units, n_missing = len(y), int(np.count_nonzero(missing))
    y, x = (padded(values, bucket(max(n_units, least_rows)), dtype) for values in (y, x))
    if n_missing:
        y[:n_units][missing] = x[:n_units][missing] = 0
    observed = padded(~missing if n_missing else ~missing[:, :1], len(y))
    return Data._make([*jax.device_put((y, x, observed)), n_units, missing.size - n_missing])


def group_slots(n_groups: int, n_rows: int) -> int:
    """The length to which arrays by group are padded, beside arrays of `n_rows` by unit."""
    slots = room(n_groups, _AMPLE_SLOTS if n_rows <= _AMPLE_UP_TO else _FEW_SLOTS)
    return min(slots, max(n_rows, n_groups))


def project(data: Data, groups: np.ndarray, effects: Effects) -> Regression:
    """Least squares given labels (N,) from 0 to G - 1, as NumPy arrays without padding."""
    n_groups, n_rows = int(groups.max()) + 1, len(data.y)
    labels, slots = padded(groups, n_rows, np.int32), group_slots(n_groups, n_rows)
    fit = run(regress_given_groups, *data.arrays, labels, max_groups=slots, effects=effects)
    return unpadded(fit, data.n_units, n_groups, data.n_terms)


def unpadded(fit: Regression, n_units: int, n_groups: int, n_coefficients: int) -> Regression:
    used = slice(n_coefficients)
    return fit._replace(
        beta=fit.beta[used],
        influence=fit.influence[:n_units, used],
        alpha=fit.alpha[:n_groups],
        errors=fit.errors[:n_units],
        x_paths=fit.x_paths[:n_groups, :, used],
        bread=fit.bread[used, used],
        identified=fit.identified[used],
    )


def project_pooled(data: Data, effects: Effects) -> Regression:
    """Least squares with all units in one group."""
    return project(data, np.zeros(data.n_units, np.int32), effects)
