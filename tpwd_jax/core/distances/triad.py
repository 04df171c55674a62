"""The triad distances as users call them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tpwd_jax.core.distances.condensed import triads_on_host
from tpwd_jax.core.distances.schedule import Schedule
from tpwd_jax.core.distances.square import compiled_triad
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.errors import TPWDError

_THREADS_FROM = 1024  # units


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
            return jax.device_put(triads_on_host(np.asarray(v))).astype(dtype)
    return compiled_triad(v, _schedule).astype(dtype)


def _gains_from_threads(v: Array) -> bool:
    """Whether `v` is large and on a CPU, outside any transformation, where threads are faster."""
    if len(v) < _THREADS_FROM:
        return False
    # Under `jit` a constant is no tracer, but its copy is.
    is_traced = isinstance(jnp.copy(v), jax.core.Tracer)
    return not is_traced and [device.platform for device in v.devices()] == ["cpu"]
