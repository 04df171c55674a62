"""Order statistics of the marked entries of an array."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.device.strictness import default_rules


@jax.custom_jvp
def ranked(values: Array, marked: Array) -> Array:
    """`values` sorted along the first axis, with infinity in place of the unmarked ones.

    The bits are sorted as integers, which XLA compiles and runs several times faster than floats.
    """
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def flipped(bits: Array) -> Array:  # negative floats fall as their bits rise
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    keys = flipped(lax.bitcast_convert_type(jnp.where(marked, values, jnp.inf), integer))
    return lax.bitcast_convert_type(flipped(lax.sort(keys, 0, is_stable=False)), values.dtype)


@ranked.defjvp
@default_rules()
def _ranked_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    values, marked = primals
    order = jnp.argsort(jnp.where(marked, values, jnp.inf), 0)
    return ranked(*primals), jnp.take_along_axis(jnp.where(marked, tangents[0], 0), order, 0)


def median(values: Array, marked: Array) -> Array:
    """Along the first axis, over the marked entries; infinite where there are none."""
    count = jnp.broadcast_to(marked, values.shape).sum(0)
    middle = jnp.stack([(count - 1) // 2, count // 2])
    return jnp.take_along_axis(ranked(values, marked), middle, 0, mode="clip").sum(0) / 2
