"""The Huber function of a matrix's singular values, with derivatives that hold at ties.

Autodiff through singular vectors divides by the gaps between singular values. The function is
smooth there all the same, so its first two derivatives are written out.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import matmul, svd
from tpwd_jax.device.strictness import default_rules


def spectral_huber(matrix: Array, psi: Array) -> Array:
    """Sum of q(s) over the singular values: s^2 / 2 below `psi`, psi s - psi^2 / 2 above."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    return _huber(tall, jnp.asarray(psi, matrix.dtype))


def huber(values: Array, psi: Array) -> Array:
    """`spectral_huber`, from the singular values."""
    clipped = jnp.minimum(values, psi)
    return jnp.sum(clipped * (values - clipped / 2))


@jax.custom_jvp
def _huber(tall: Array, psi: Array) -> Array:
    # The same call as in `_gradients`, so that a value and its gradient share one decomposition.
    return huber(svd(tall)[1], psi)


@_huber.defjvp
@default_rules()
def _huber_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    by_matrix, by_psi = _gradients(*primals)
    return _huber(*primals), jnp.sum(by_matrix * tangents[0]) + by_psi * tangents[1]


@jax.custom_jvp
def _gradients(tall: Array, psi: Array) -> tuple[Array, Array]:
    """The gradient in the matrix, U min(s, psi) V', and that in psi."""
    left, values, right = svd(tall)
    return matmul(left * jnp.minimum(values, psi), right), jnp.sum(jnp.maximum(values - psi, 0))


@_gradients.defjvp
@default_rules()
def _gradients_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (tall, psi), (d_tall, d_psi) = primals, tangents
    left, values, right = svd(tall)
    above = values > psi
    clipped = jnp.minimum(values, psi)

    # Divided differences of min(s, psi). Between two values on one side of psi they are exactly
    # 0 or 1, so no denominator that is used can vanish.
    either, both = above[:, None] | above, above[:, None] & above
    straddles = either & ~both
    gaps = jnp.where(straddles, values[:, None] - values, 1)
    sums = jnp.where(either, values[:, None] + values, 1)
    on_symmetric = jnp.where(straddles, (clipped[:, None] - clipped) / gaps, ~either)
    on_skew = jnp.where(either, (clipped[:, None] + clipped) / sums, 1)
    on_complement = jnp.diagonal(on_skew)

    rotated = matmul(d_tall, right.T)
    inner = matmul(left.T, rotated)
    within_span = (
        on_symmetric * (inner + inner.T) / 2
        + on_skew * (inner - inner.T) / 2
        + jnp.diag(above * d_psi)
    )
    d_left = matmul(left, within_span) + (rotated - matmul(left, inner)) * on_complement
    d_by_psi = jnp.sum(above * (jnp.diagonal(inner) - d_psi))
    return _gradients(tall, psi), (matmul(d_left, right), d_by_psi)
