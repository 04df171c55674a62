"""The rules for psi and the threshold: the paper's as printed, and ours, free of units."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.linalg import AnyArray, matmul
from tpwd_jax.options import CHOICES

PAPER_CONSTANT = 1.35
AUTO_CONSTANT = 0.8
# Unit effects leave groups only their shapes to differ in, which narrows the margin.
SHAPES_ONLY = 0.9
LOW_CONSTANT = 0.65 * AUTO_CONSTANT  # gives small, pure groups
# The rule is set for a group's average distance; these linkages see its least and its greatest.
_LINKAGE_FACTORS = {"single": 0.55, "complete": 1.6}
_PSI_PER_SPREAD = 2.5
_NOISE_DRAWS = 256


def paper_psi(n_units: AnyArray, n_periods: int) -> AnyArray:
    shorter = (jnp.minimum if isinstance(n_units, Array) else min)(n_units, n_periods)
    return math.log(math.log(n_periods)) / (16 * shorter) ** 0.5


def cut_height(rule: Array, constant: Array, linkage: Array, tuning: str) -> Array:
    """The `rule`'s threshold with its leading `constant`, for the linkage at this position."""
    if tuning == "paper":
        return constant * rule
    names = CHOICES["linkage"]
    factors = jnp.array([_LINKAGE_FACTORS.get(name, 1) for name in names], rule.dtype)
    height = constant * rule * factors[linkage]
    # The printed rule cuts squared distances at the same height; ours keeps the units right.
    return jnp.where(linkage == names.index("average_squared"), height**2, height)


def paper_threshold(sigma: Array, n_units: Array, n_periods: int, n_terms: int) -> Array:
    """The printed threshold, before its leading constant."""
    shorter = jnp.minimum(n_units, n_periods)
    return sigma * math.log(n_periods) / (max(n_terms, 1) * jnp.sqrt(shorter))


def auto_psi(pooled_residuals: Array, n_observed: Array, printed: Array) -> Array:
    """The `printed` psi, in units of the spread of the pooled OLS residuals (N, T)."""
    spread = jnp.sqrt(jnp.sum(pooled_residuals**2) / n_observed)
    return _PSI_PER_SPREAD * spread * printed


def auto_threshold(sigma: Array, witnesses: Array, n_units: Array, distance: str) -> Array:
    """Our threshold, before its leading constant.

    It is the distance that noise alone puts between two units of one group, given the witnesses
    (N, T), times a margin that grows slowly with T, as the groups draw apart.
    """
    n_periods = witnesses.shape[1]
    if distance == "euclidean":
        # This distance concentrates around 2 sigma^2, so the margin is on its fluctuation.
        fluctuation = jnp.sqrt(2 * jnp.log(n_units) / n_periods)
        return 2 * sigma**2 * (1 + fluctuation) / AUTO_CONSTANT
    # RandomState's stream is frozen, so these draws are the same in every NumPy version.
    draws = np.random.RandomState(0).standard_normal((_NOISE_DRAWS, n_periods))
    gaps = jnp.abs(matmul(witnesses, jnp.asarray(draws.T, witnesses.dtype)))
    reach = gaps.max(0) if distance == "triad" else gaps.sum(0) / n_units
    margin = math.sqrt(math.log(n_periods)) * (1 if distance == "triad" else 1.15)
    return margin * math.sqrt(2) * sigma * reach.mean() / n_periods


def level_threshold(variance_of_mean: Array, n_units: Array) -> Array:
    """Our threshold for time-invariant groups, before its leading constant.

    Two units of one group are 2 `variance_of_mean` times a chi-square(1) apart, and the largest of
    N such squares is near 2 log N. The most extreme unit is half that from its group's centre.
    """
    return 2 * variance_of_mean * 2 * jnp.log(n_units)
