"""Centring and weights that a few outlying units cannot move (ours)."""

import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.ordering import median, ranked
from tpwd_jax.linear.cells import masked, nonzero, presence
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import absorb_common, couples_periods

_BULK_TENTHS = 9
_BULK_MARGIN = 1.25


def outlier_weights(v: Array, observed: Array | None) -> Array:
    """(N,) factors that scale the outlying rows of v (N, T) back to the rim of the bulk; else 1."""
    present = presence(v, observed)
    centre = jnp.where(present.any(0), median(v, present > 0), 0)
    squares = jnp.sum(present * (v - centre) ** 2, 1) / jnp.maximum(present.sum(1), 1)
    radii = jnp.sqrt(nonzero(squares)) * (squares > 0)  # a root has no derivative at zero
    # Units that sit on the centre, as most may when the outcome is discrete, give no scale.
    apart = radii > 100 * jnp.finfo(v.dtype).eps * jnp.abs(centre).max()
    rim = ranked(radii, apart)[jnp.maximum(_BULK_TENTHS * (apart.sum() - 1) // 10, 0)]
    is_outlier = radii > _BULK_MARGIN * rim
    return jnp.where(is_outlier, _BULK_MARGIN * rim, 1) / jnp.where(is_outlier, radii, 1)


def centre_periods(z: Array, observed: Array | None, weights: Array) -> Array:
    """z (N, T, C) less its period means, taken with the units' `weights` (N,)."""
    # Squared, so that an outlier's pull on the mean fades with its distance.
    mass = (presence(z, observed) * weights[:, None] ** 2)[..., None]
    total = jnp.maximum(mass.sum(0), jnp.finfo(z.dtype).tiny)
    return masked(z - (mass * z).sum(0) / total, observed)


def remove_common_effects(
    z: Array, observed: Array | None, effects: Effects
) -> tuple[Array, Array]:
    """z (N, T, C) less the time effects that all units share, and the last column's weights."""
    if couples_periods(effects, observed):
        # Unit means taken over different periods would leave part of a time effect behind.
        z = absorb_common(z, observed, effects)
    weights = outlier_weights(z[..., -1], observed)
    return centre_periods(z, observed, weights), weights
