"""Each unit's nearest neighbour, in blocks, by the Gram-matrix route."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import einsum, map_rows, matmul, orthonormalise, solve
from tpwd_jax.linear.cells import masked, real_units, stacked


def neighbour_distances(v: Array, real: Array, skip_twins: bool) -> tuple[Array, Array]:
    """(N,) squared distance to the nearest other row of v (N, T), and (N,) rows skipped.

    Rows where `real` (N,) is 0 are padding, and nobody's neighbour.
    """
    squared, skipped = _over_other_rows(
        v, real, skip_twins, lambda row: (row.min(), jnp.sum(jnp.isinf(row) * real))
    )
    return jax.nn.relu(squared), skipped


def matched_slope(z: Array, observed: Array | None) -> tuple[Array, Array]:
    """Ours: the slope in the differences between units whose regressors move most alike.

    z = (x, y) is (N, T, K + 1) and centred. Where the regressors mostly follow the group effects,
    which is where the nuclear-norm slope fails, such units share a group and its path drops out.
    Where they do not differ, as in a treatment dummy, the slope stays at a fallback. So it is the
    first value (K,), plus the second (K, K) times that fallback.
    """
    basis, to_slope = orthonormalise(z[..., :-1])
    partner = _over_other_rows(basis.reshape(len(z), -1), real_units(z, observed), True, jnp.argmin)
    from_slope, z = einsum("itk,itl->kl", basis, z[..., :-1]), stacked(z[..., -1], basis)
    differences = masked(z - z[partner], None if observed is None else observed & observed[partner])
    moments = einsum("itk,itl->kl", differences[..., :-1], differences)
    # The ridge is rounding error beside orthonormal regressors.
    ridge = jnp.finfo(z.dtype).eps ** 0.5
    sides = jnp.concatenate([moments[:, -1:], ridge * from_slope], axis=1)
    found = matmul(
        to_slope, solve(moments[:, :-1] + ridge * jnp.eye(len(sides), dtype=z.dtype), sides)
    )
    return found[:, 0], found[:, 1:]


def _over_other_rows(
    v: Array, real: Array, skip_twins: bool, summarise: Callable[[Array], Any]
) -> Any:
    """Summarise each row's N squared distances, in which itself (and its twins) are infinite."""
    norms = jnp.sum(v**2, axis=1)
    units = jnp.arange(len(v))
    resolution = 30 * jnp.finfo(v.dtype).eps

    def from_row(row: Array, norm: Array, unit: Array) -> Any:
        squared = norm + norms - 2 * matmul(row, v.T)
        same = (units == unit) | (real == 0)
        if skip_twins:
            same |= squared <= resolution * norm
        return summarise(jnp.where(same, jnp.inf, squared))

    return map_rows(from_row, (v, norms, units), floats_per_row=len(v))
