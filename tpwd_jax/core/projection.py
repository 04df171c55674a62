"""Step 3: least squares given the groups, with standard errors clustered by unit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tpwd_jax.device.strictness import default_rules
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.cells import as_panel
from tpwd_jax.linear.covariance import covariance_of
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import regress_given_groups


class Projection(NamedTuple):
    beta: Array  # (K,); NaN where the groups leave it unidentified
    cov: Array  # (K, K)
    alpha: Array  # (max_groups, T); zero for unused groups


@partial(jax.jit, static_argnames="max_groups")
@default_rules()
def project(y: ArrayLike, x: ArrayLike, groups: ArrayLike, max_groups: int) -> Projection:
    """Regress y (N, T) on x (N, T, K) and group-by-period effects.

    `groups` (N,) holds labels from 0 to `max_groups` - 1; any other label gives NaN.
    """
    (y, x), groups = as_panel(y, x), jnp.asarray(groups)
    if groups.shape != y.shape[:1] or not jnp.issubdtype(groups.dtype, jnp.integer):
        raise TPWDError(
            f"groups is {groups.dtype} of shape {groups.shape}. Give {len(y)} integers, one a unit."
        )
    fit = regress_given_groups(
        y, x, None, groups, max_groups=max_groups, effects=Effects.GROUP_TIME
    )
    used = jnp.any(groups == jnp.arange(max_groups)[:, None], axis=1, keepdims=True)
    in_range = jnp.all((groups >= 0) & (groups < max_groups))
    parts = (fit.beta, covariance_of(fit.influence), jnp.where(used, fit.alpha, 0))
    return Projection(*(jnp.where(in_range, part, jnp.nan) for part in parts))
