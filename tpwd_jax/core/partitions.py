"""What one partition yields, and how two partitions' outcomes compare."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.device.buckets import padded, room
from tpwd_jax.device.compiling import run
from tpwd_jax.linear.covariance import sandwich
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression, regress

_MATERIAL_STANDARD_ERRORS = 3.0
_MATERIAL_NOISE_SHARE = 0.25
# Up to this many units, slots for groups cost nothing, and enough of them spare a compilation.
_AMPLE_UP_TO, _AMPLE_SLOTS, _FEW_SLOTS = 8192, 128, 16


class Round(NamedTuple):
    # "warm-up", "matched warm-up", "restart", "blocks", "threshold", "refine" or "assign"
    stage: str
    threshold: float  # NaN for the last two stages
    sizes: tuple[int, ...]
    beta: np.ndarray
    cov: np.ndarray
    ssr: float

    @property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.cov))


def group_slots(n_groups: int, n_rows: int) -> int:
    """The length to which arrays by group are padded, beside arrays of `n_rows` by unit."""
    slots = room(n_groups, _AMPLE_SLOTS if n_rows <= _AMPLE_UP_TO else _FEW_SLOTS)
    return min(slots, max(n_rows, n_groups))


def project(data: Data, groups: np.ndarray, effects: Effects) -> Regression:
    """Least squares given labels (N,) from 0 to G - 1, as NumPy arrays without padding."""
    n_groups, n_rows = int(groups.max()) + 1, len(data.y)
    labels, slots = padded(groups, n_rows, np.int32), group_slots(n_groups, n_rows)
    fit = run(regress, *data.arrays, labels, max_groups=slots, effects=effects)
    return fit._replace(
        influence=fit.influence[: data.n_units],
        errors=fit.errors[: data.n_units],
        alpha=fit.alpha[:n_groups],
        x_paths=fit.x_paths[:n_groups],
    )


def project_pooled(data: Data, effects: Effects) -> Regression:
    """Least squares with all units in one group."""
    return project(data, np.zeros(data.n_units, np.int32), effects)


def record(stage: str, threshold: float, groups: np.ndarray, fit: Regression) -> Round:
    sizes = tuple(np.bincount(groups).tolist())
    return Round(stage, threshold, sizes, fit.beta, sandwich(fit), float(fit.ssr))


def misfit(outcome: Round, n_cells: int, group_price: float) -> float:
    """BIC at half its price for a group: one too many does the slope less harm than one too few."""
    if np.isnan(outcome.beta).any():
        return np.inf
    fit = n_cells * np.log(outcome.ssr) if outcome.ssr > 0 else -np.inf
    return fit + group_price * len(outcome.sizes) / 2


def slopes_disagree(other: Round, reference: Round, pooled_bread: np.ndarray) -> bool:
    """Whether two slopes differ beyond sampling error, and by enough to blur the groups."""
    shift = (other.beta - reference.beta).astype(float)
    if np.all(np.abs(shift) <= _MATERIAL_STANDARD_ERRORS * np.nan_to_num(reference.std_errors)):
        return False
    scales = np.sqrt(np.diagonal(pooled_bread)).astype(float)
    correlations = pooled_bread / np.outer(scales, scales)
    moved = shift / scales @ np.linalg.pinv(correlations) @ (shift / scales)
    return bool(moved > _MATERIAL_NOISE_SHARE**2 * reference.ssr)
