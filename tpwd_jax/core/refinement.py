"""Likelihood refinement of a partition (ours): EM from many small groups, merged down by BIC.

The components live in a fixed number of slots, and an empty slot has a prior of zero.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.core.linkage import count_at, labels_at
from tpwd_jax.core.linking import Linkage
from tpwd_jax.device.linalg import AnyArray, namespace
from tpwd_jax.linear.cells import residuals
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.assignment import informed_posteriors
from tpwd_jax.mixture.em import Limits, improve, start_mixture
from tpwd_jax.mixture.error_model import VARIANCE_FLOOR, ErrorModel, gaussian_errors
from tpwd_jax.mixture.merging import merge_closest
from tpwd_jax.mixture.price import group_price

START_HEIGHT = 0.6  # of the threshold
_LEAST_START = 12
# Slots cost little beside the distances while they are a sixth of the units.
_FEWEST_SLOTS, _MOST_SLOTS = 16, 128
_STRIDE_FROM, _STRIDE = 16, 0.8  # of more components, several pairs merge at a time
_FIRST_FITS = 3  # before any merge, for the error model to settle


class Partition(NamedTuple):
    """The last round."""

    linkage: Linkage
    threshold: AnyArray
    groups: AnyArray  # (N,)
    beta: AnyArray  # (K,)
    ssr: AnyArray

    @classmethod
    def blank(cls, n_rows: int, beta: AnyArray) -> "Partition":
        """With the shapes and types of any other."""
        linkage = Linkage.blank(n_rows, beta)
        return cls(linkage, linkage.scales.sigma, linkage.tree.order, beta, linkage.scales.sigma)


class Refined(NamedTuple):
    groups: AnyArray  # (N,): the most probable slots
    chances: AnyArray  # (N, slots); NaN where the rounds' groups stand
    noise: ErrorModel


def refine(
    cells: Cells,
    partition: Partition,
    wanted: Array,
    has_lag: AnyArray,
    effects: Effects,
    share_of_price: float = 1.0,
) -> Refined:
    """The mixture with the best BIC, or with a `wanted` number of components.

    The groups of the `partition` stand if they outnumber the slots and have the better BIC.
    """
    (y, x, observed, *_), (linkage, threshold, groups, beta, ssr) = cells, partition
    slots, n_groups = min(max(len(y) // 6, _FEWEST_SLOTS), _MOST_SLOTS), groups.max() + 1
    n_start = first_count(count_at(linkage.tree, START_HEIGHT * threshold), n_groups)
    n_start = jnp.minimum(n_start, jnp.maximum(cells.n_units // 2, 1))
    n_start = jnp.minimum(jnp.maximum(n_start, wanted), slots)
    if cells.instruments is not None:  # an instrumented slope is held fixed
        y, x, beta = residuals(y, x, beta), x[..., :0], beta[:0]
    variance = noise_variance(linkage, ssr, cells.n_cells * (1 - n_groups / cells.n_units))
    noise, labels = gaussian_errors(variance), labels_at(linkage.tree, n_start)
    z, mixture, _ = start_mixture(y, x, observed, labels, beta, noise, slots, effects)
    # With a lagged outcome, least squares is consistent only for serially uncorrelated errors.
    limits = Limits(VARIANCE_FLOOR * variance, jnp.logical_not(has_lag))
    price = share_of_price * group_price(cells, effects).astype(y.dtype)

    def level(state: Any) -> Any:
        mixture, count, number, best = state
        mixture, log_likelihood = improve(z, observed, mixture, limits, effects)
        criterion = price * count - 2 * log_likelihood
        found = (criterion, mixture)
        best = lax.cond((criterion < best[0]) | (wanted > 0), lambda: found, lambda: best)
        fewer = jnp.where(count > _STRIDE_FROM, jnp.int32(_STRIDE * count), count - 1)
        fewer = jnp.where(count > wanted, jnp.maximum(fewer, wanted), 0)
        fewer = jnp.where(number < _FIRST_FITS - 1, count, fewer)
        mixture = lax.while_loop(
            lambda mixture: jnp.sum(mixture.sizes > 0) > jnp.maximum(fewer, 1),
            lambda mixture: merge_closest(mixture, effects.by_unit),
            mixture,
        )
        return mixture, fewer, number + 1, best

    state = (mixture, n_start, 0, (jnp.inf + price, mixture))
    criterion, mixture = lax.while_loop(lambda state: state[1] > 0, level, state)[-1]
    # A lagged outcome holds errors that the likelihood has counted.
    given = (limits.least(mixture.noise), effects, jnp.logical_not(has_lag))
    chances = informed_posteriors(z, observed, mixture, *given)
    n_free = cells.n_cells - effects.by_unit * cells.n_units
    own = n_free * jnp.log(2 * jnp.pi * jnp.e * ssr / n_free) + price * n_groups
    own += cells.n_units * (2 * jnp.log(n_groups) + effects.by_unit * math.log(y.shape[1]))
    stands = (
        ((n_groups > n_start) & (own < criterion)) | (wanted > slots) | ~jnp.isfinite(criterion)
    )
    groups = jnp.where(stands, groups, chances.argmax(1).astype(groups.dtype))
    return Refined(groups, jnp.where(stands, jnp.nan, chances), mixture.noise)


def first_count(at_low_cut: AnyArray, at_threshold: AnyArray) -> AnyArray:
    """How many components to start from, given the numbers of groups at two cuts."""
    xp = namespace(at_low_cut, at_threshold)
    return xp.maximum(xp.maximum(at_low_cut, 2 * at_threshold), _LEAST_START)


def noise_variance(linkage: Linkage, ssr: AnyArray, spare_cells: AnyArray) -> AnyArray:
    """The lesser of the rule's and the residuals', but above rounding error."""
    xp, (sigma, _, rounding) = namespace(ssr), linkage.scales
    variance = xp.minimum(sigma**2, ssr / xp.maximum(spare_cells, 1))
    return xp.maximum(variance, rounding**2 / VARIANCE_FLOOR).astype(ssr.dtype)
