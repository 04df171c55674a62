"""The data as the mixture of regressions takes them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.linalg import AnyArray, matmul, orthonormalise
from tpwd_jax.linear.cells import demean, presence, residuals, stacked
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping, absorb_common
from tpwd_jax.mixture.regressions import Components
from tpwd_jax.models.slopes.prediction import Placer


class Standardised(NamedTuple):
    """The data as the mixture takes them: the same model, free of units and of the pooled fit."""

    z: AnyArray  # (N, T, K + 1)
    within: AnyArray  # (N, T, K + 1): z less the effects of a single group
    to_slope: AnyArray  # (K, K)
    pooled: AnyArray  # (K,): the slope of a single group, for the regressors of z
    removed: AnyArray  # (T, K + 1): the effects that z lacks, but for those of units

    def in_given_units(self, components: Components, kept: np.ndarray) -> Placer:
        """The components at the positions `kept`, for the data as they were given."""
        slopes, shares = components.slopes[kept], components.shares[kept]
        alpha = components.alpha[kept] + self.removed[:, -1] - slopes @ self.removed[:, :-1].T
        slopes = (self.pooled + slopes) @ self.to_slope.T
        root = np.sqrt(components.decay)
        axes, x_paths = (
            root * self.to_slope,
            root * (components.x_paths[kept] + self.removed[:, :-1]),
        )
        return Placer(slopes, alpha, shares / shares.sum(), components.noise, axes, x_paths)


def standardise(
    y: Array, x: Array, observed: Array, effects: Effects, own: tuple[bool, ...]
) -> Standardised:
    within = absorb_common(stacked(y, x), observed, effects)
    # With these terms first, a slope that is common stays common in the new basis.
    order = np.argsort(~np.array(own, bool), kind="stable")
    back, root = np.argsort(order), jnp.sqrt(presence(y, observed).sum())
    basis, to_slope = orthonormalise(within[..., order])
    basis, to_slope = root * basis[..., back], root * to_slope[back][:, back]
    pooled = jnp.sum(basis * within[..., -1:], axis=(0, 1)) / root**2
    errors = residuals(within[..., -1], basis, pooled)
    # What a regressor has in common across units tells the groups apart, if its slope differs.
    centred = matmul(demean(x, observed, 1 if effects.by_unit else (0, 1)), to_slope)
    z = stacked(errors, jnp.where(np.array(own, bool), centred, basis))
    scaled, everyone = matmul(x, to_slope), jnp.zeros(len(y), jnp.int32)
    gaps = stacked(residuals(y, scaled, pooled), scaled) - z
    removed = Grouping(everyone, 1, observed, effects, like=y).absorb(gaps).paths[0]
    return Standardised(z, stacked(errors, basis), to_slope, pooled, removed)
