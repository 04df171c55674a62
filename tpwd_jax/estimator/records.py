"""What one partition yields, and how two partitions' outcomes compare."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.estimator.problem import Problem

_MATERIAL_STANDARD_ERRORS = 3.0
_MATERIAL_NOISE_SHARE = 0.25


class Round(NamedTuple):
    stage: str  # "warm-up", "matched warm-up", "threshold", "refine" or "assign"
    threshold: float  # NaN for the last two stages
    sizes: tuple[int, ...]
    beta: np.ndarray
    cov: np.ndarray
    ssr: float

    @property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.cov))


def record(problem: Problem, stage: str, threshold: float, groups: np.ndarray) -> Round:
    fit = problem.regress(groups)
    ssr = float(np.einsum("it,it->", fit.errors, fit.errors, dtype=np.float64))
    sizes = tuple(np.bincount(groups).tolist())
    return Round(stage, threshold, sizes, fit.beta, fit.cov, ssr)


def misfit(problem: Problem, outcome: Round) -> float:
    """BIC at half its price for a group: one too many does the slope less harm than one too few."""
    if np.isnan(outcome.beta).any():
        return np.inf
    fit = problem.n_cells * np.log(outcome.ssr) if outcome.ssr > 0 else -np.inf
    return fit + problem.group_price * len(outcome.sizes) / 2


def slopes_disagree(problem: Problem, other: Round, reference: Round) -> bool:
    """Whether two slopes differ beyond sampling error, and by enough to blur the groups."""
    shift = (other.beta - reference.beta).astype(float)
    if not np.any(np.abs(shift) > _MATERIAL_STANDARD_ERRORS * reference.std_errors):
        return False
    scales = np.sqrt(np.diagonal(problem.pooled.bread)).astype(float)
    correlations = problem.pooled.bread / np.outer(scales, scales)
    moved = shift / scales @ np.linalg.pinv(correlations) @ (shift / scales)
    return bool(moved > _MATERIAL_NOISE_SHARE**2 * reference.ssr)
