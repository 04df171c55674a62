"""What one partition yields, and how two partitions' outcomes compare."""

import math
from typing import NamedTuple

import numpy as np

from tpwd_jax.linear.covariance import sandwich
from tpwd_jax.linear.regression import Regression

_MATERIAL_STANDARD_ERRORS = 3.0
_MATERIAL_NOISE_SHARE = 0.25


class Round(NamedTuple):
    # "warm-up", "matched warm-up", "defactored warm-up",
    # "restart", "blocks", "threshold", "refine", "assign" or
    # "specification", which is the regression with weights and absorbed effects
    stage: str
    threshold: float  # NaN for the last three stages
    sizes: tuple[int, ...]
    beta: np.ndarray
    cov: np.ndarray
    ssr: float

    @property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal())

    @property
    def is_identified(self) -> bool:
        return not any(map(math.isnan, self.beta.tolist()))


def record(stage: str, threshold: float, groups: np.ndarray, fit: Regression) -> Round:
    sizes = tuple(np.bincount(groups).tolist())
    return Round(stage, threshold, sizes, fit.beta, sandwich(fit), float(fit.ssr))


def misfit(outcome: Round, n_cells: int, price: float) -> float:
    """BIC at half its price for a group: one too many does the slope less harm than one too few."""
    if not outcome.is_identified:
        return np.inf
    fit = n_cells * np.log(outcome.ssr) if outcome.ssr > 0 else -np.inf
    return fit + price * len(outcome.sizes) / 2


def slopes_disagree(other: Round, reference: Round, pooled_bread: np.ndarray) -> bool:
    """Whether two slopes differ beyond sampling error, and by enough to blur the groups."""
    shift = (other.beta - reference.beta).astype(float)
    if (abs(shift) <= _MATERIAL_STANDARD_ERRORS * np.fmax(reference.std_errors, 0)).all():
        return False
    scales = np.sqrt(np.diagonal(pooled_bread)).astype(float)
    correlations = pooled_bread / np.outer(scales, scales)
    moved = shift / scales @ np.linalg.pinv(correlations) @ (shift / scales)
    return bool(moved > _MATERIAL_NOISE_SHARE**2 * reference.ssr)
