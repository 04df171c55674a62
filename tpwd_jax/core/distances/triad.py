"""The triad distances as users call them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.spatial.distance import squareform

from tpwd_jax.core.distances.condensed import condensed_distances
from tpwd_jax.core.distances.schedule import Schedule, plan
from tpwd_jax.core.distances.square import compiled_triad
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.errors import TPWDError


@default_rules()
def triad_distances(v: ArrayLike, *, _schedule: Schedule | None = None) -> Array:
    """d(i, j) = max over k not in {i, j} of |mean_t (v_it - v_jt) v_kt|.

    Takes residuals (N, T) and returns the symmetric (N, N) matrix in their dtype, exactly zero
    between identical units. If any value is not finite, or so large that a product could
    overflow, every distance is NaN. The derivative is that of the winning witness's term: of one
    of them where several tie, and zero where the distance is zero. Memory is O(N^2) throughout.
    """
    v = jnp.asarray(v)
    if v.ndim != 2 or v.shape[0] < 3 or v.shape[1] < 1:
        raise TPWDError(
            f"Triad distances need an (N, T) array with at least 3 units and 1 period, "
            f"not one of shape {v.shape}."
        )
    dtype = jnp.result_type(v, 1.0)
    # Half precision has too few digits for differences of products.
    working = dtype if dtype.itemsize >= 4 else jnp.float32
    v = v.astype(working)
    if _schedule is None and _gains_from_threads(v):
        with jax.default_device(v.device):
            rows = np.asarray(v)
            condensed = condensed_distances(rows, rows, "triad")
            square = squareform(condensed, checks=False)
            return jnp.asarray(square if np.isfinite(condensed[0]) else square + np.nan)
    return compiled_triad(v, _schedule).astype(dtype)


def _gains_from_threads(v: Array) -> bool:
    """Whether `v` is screened on a CPU, outside any transformation, where threads are faster."""
    n_units, n_periods = v.shape
    if v.dtype != jnp.float64 or not plan(n_units, n_periods, on_cpu=True, screen=True).lap:
        return False
    # Under `jit` a constant is no tracer, but its copy is.
    is_traced = isinstance(jnp.copy(v), jax.core.Tracer)
    return not is_traced and [device.platform for device in v.devices()] == ["cpu"]
