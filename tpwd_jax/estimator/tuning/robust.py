"""Centring and weights that a few outlying units cannot move (ours)."""

import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.model import masked, presence

_BULK_QUANTILE = 0.9
_BULK_MARGIN = 1.25


def outlier_weights(v: Array, observed: Array | None) -> Array:
    """(N,) factors that scale the outlying rows of v (N, T) back to the rim of the bulk; else 1."""
    cells = v if observed is None else jnp.where(observed, v, jnp.nan)
    centre = jnp.nanmedian(cells, axis=0)
    radii = jnp.sqrt(jnp.nanmean((cells - centre) ** 2, axis=1))
    # Units that sit on the centre, as most may when the outcome is discrete, give no scale.
    apart = radii > 100 * jnp.finfo(v.dtype).eps * jnp.nanmax(jnp.abs(centre))
    rim = jnp.nanquantile(jnp.where(apart, radii, jnp.nan), _BULK_QUANTILE, method="lower")
    return jnp.where(radii > _BULK_MARGIN * rim, _BULK_MARGIN * rim / radii, 1)


def centre_periods(z: Array, observed: Array | None, weights: Array) -> Array:
    """z (N, T, C) less its period means, taken with the units' `weights` (N,)."""
    # Squared, so that an outlier's pull on the mean fades with its distance.
    mass = (presence(z, observed) * weights[:, None] ** 2)[..., None]
    total = jnp.maximum(mass.sum(0), jnp.finfo(z.dtype).tiny)
    return masked(z - (mass * z).sum(0) / total, observed)
