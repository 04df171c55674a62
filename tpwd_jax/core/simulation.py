"""The paper's design, drawn from a JAX key."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tpwd_jax.design import LOADING, REGRESSOR_NOISE, paper_paths
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.errors import TPWDError
from tpwd_jax.options import whole_number


class Draw(NamedTuple):
    y: Array  # (N, T)
    x: Array  # (N, T, K)
    groups: Array  # (N,): each unit's row of alpha
    alpha: Array  # (G, T)


@default_rules()
def simulate(
    key: Array,
    n_units: int,
    n_periods: int,
    n_groups: int,
    *,
    slope: ArrayLike | None = 1.0,
    paths: ArrayLike | None = None,
    noise: ArrayLike = 1 / 3,
    autocorrelation: ArrayLike = 0.0,
    unit_effects: ArrayLike = 0.0,
) -> Draw:
    """A panel with groups of equal size, the last taking the remainder. The sizes are static.

    The keywords are those of `tpwd_jax.simulate`, and may be traced. `paths` (G, T) are by default
    the paper's, or above four groups standard normal.
    """
    n_units, n_groups = whole_number("n_units", n_units, 1), whole_number("n_groups", n_groups, 1)
    n_periods = whole_number("n_periods", n_periods, 2)
    for_paths, for_y, for_x, for_units = jax.random.split(key, 4)
    if paths is None:
        drawn = jax.random.normal(for_paths, (n_groups, n_periods))
        paths = drawn if n_groups > 4 else paper_paths(n_periods)[:n_groups]
    alpha, beta = (
        jnp.asarray(paths, float),
        jnp.atleast_1d(jnp.asarray(() if slope is None else slope)),
    )
    if alpha.shape != (n_groups, n_periods) or beta.ndim > 1 or n_groups > n_units:
        raise TPWDError(
            f"paths has shape {alpha.shape} and slope {beta.shape}. Give {(n_groups, n_periods)} "
            "and one number a regressor, for no more groups than units."
        )
    groups = jnp.minimum(jnp.arange(n_units) // (n_units // n_groups), n_groups - 1)
    effects = alpha[groups] + unit_effects * jax.random.normal(for_units, (n_units, 1))

    def period(before: Array, shock: Array) -> tuple[Array, Array]:
        return (autocorrelation * before + jnp.sqrt(1 - jnp.square(autocorrelation)) * shock,) * 2

    shocks = jax.random.normal(for_y, (n_periods + 1, n_units))
    errors = noise * jax.lax.scan(period, shocks[0], shocks[1:])[1].T
    x = REGRESSOR_NOISE * jax.random.normal(for_x, (n_units, n_periods, len(beta)))
    x += LOADING * effects[..., None]
    return Draw(jnp.sum(x * beta, -1) + effects + errors, x, groups, alpha)
