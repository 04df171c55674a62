"""Ours: the starts from which the default rule runs its rounds, and which of them is kept.

A regressor that is fixed in time has rank one, so the nuclear norm cannot tell it from the groups'
levels. At a wrong slope the units then cluster by its values, and those groups give the same slope
back. So there are starts along each such regressor too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.first_step import Opening
from tpwd_jax.core.settings import Settings
from tpwd_jax.device.linalg import inverse, matmul
from tpwd_jax.linear.cells import real_units
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.regression import Regression

# A step of one moves the units' levels by as much as they differ after pooled least squares.
STEPS = (-1, 1, -2, 2)
_MATERIAL_STANDARD_ERRORS = 3.0
_MATERIAL_NOISE_SHARE = 0.25


class Starts(NamedTuple):
    """Start 0 is the first step's slope. Then come its `others`, then `STEPS` along each term."""

    slopes: Array  # (S, K); along a term, from the slope that the warm-up has found
    usable: Array  # (S,)
    pull: Array  # (K, K): of that slope on start 1
    moments: Array  # (K, K): x'x beside the effects of one group

    @property
    def first_along(self) -> int:
        return len(self.slopes) - len(STEPS) * self.slopes.shape[1]

    def at(self, start: Array, found: Array) -> Array:
        shift = jnp.where(start == 1, matmul(self.pull, found), 0)
        return self.slopes[start] + jnp.where(start >= self.first_along, found, shift)


def starts_of(cells: Cells, first: Opening, pooled: Regression, settings: Settings) -> Starts:
    real = real_units(cells.y, cells.observed)
    levels = pooled.errors.mean(1)
    spread = jnp.sqrt(jnp.sum(real * (levels - levels.sum() / real.sum()) ** 2) / real.sum())
    lengths = jnp.diag(spread * jnp.sqrt(jnp.diagonal(pooled.bread) * cells.n_cells))
    along = (lengths[:, None] * jnp.array(STEPS)[:, None]).reshape(-1, len(lengths))
    fixed = fixed_in_time(cells) & settings.effects.has_paths & (not settings.effects.by_unit)
    slopes = jnp.concatenate([first.beta[None], first.others, along])
    usable = jnp.concatenate([jnp.ones(1 + len(first.others), bool), fixed.repeat(len(STEPS))])
    scales = jnp.sqrt(jnp.diagonal(pooled.bread))
    moments = inverse(pooled.bread / scales / scales[:, None]) / scales / scales[:, None]
    return Starts(slopes, usable & jnp.isfinite(slopes).all(1), first.pull, moments)


def fixed_in_time(cells: Cells) -> Array:
    """(K,): the regressors that no unit's periods differ in."""
    seen = cells.observed[..., None]
    highest = jnp.max(cells.x, 1, where=seen, initial=-jnp.inf)
    return ~jnp.any(seen & (cells.x < highest[:, None]), (0, 1))


def disagree(shift: Array, cov: Array, ssr: Array, moments: Array) -> Array:
    """Whether a `shift` (K,) of a fit's slope is beyond its error, and would blur its groups."""
    beyond = jnp.any(shift**2 > _MATERIAL_STANDARD_ERRORS**2 * jnp.diagonal(cov))
    return beyond & (matmul(shift, matmul(moments, shift)) > _MATERIAL_NOISE_SHARE**2 * ssr)


def misfit(ssr: Array, sizes: Array, n_cells: Array, price: Array) -> Array:
    """(2,): BIC at half its price for a group, without and with a charge for the labels.

    One group too many does the slope less harm than one too few. Without the charge, groups that a
    regressor fixed in time splits fit as well as the true ones. With it, that regressor can stand
    in for a true group.
    """
    labels = -2 * jnp.sum(sizes * jnp.log(jnp.maximum(sizes, 1) / sizes.sum()))
    return n_cells * jnp.log(ssr) + price * jnp.sum(sizes > 0) / 2 + jnp.array([0, 1]) * labels
