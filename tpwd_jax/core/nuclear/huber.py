"""The Huber function of a matrix's singular values, from the eigenvectors of its cross products.

Its gradient in a tall R is R w(R'R), where w is 1 below psi^2 and psi over the root above. Autodiff
through eigenvectors divides by the gaps between eigenvalues. The function is smooth at ties all the
same, so the derivative of w is written out, by Daleckii and Krein's divided differences.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import eigh, matmul
from tpwd_jax.device.strictness import default_rules


def spectral_huber(matrix: Array, psi: Array) -> Array:
    """Sum of q(s) over the singular values: s^2 / 2 below `psi`, psi s - psi^2 / 2 above."""
    return _huber(_tall(matrix), jnp.asarray(psi, matrix.dtype))


def singular_values(matrix: Array) -> Array:
    """(min(N, T),), rising."""
    return _rotated(_tall(matrix))[1]


def _tall(matrix: Array) -> Array:
    return matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T


def _rotated(tall: Array) -> tuple[Array, Array, Array]:
    """U s, s and V. As lengths, the small values keep digits that the eigenvalues have lost."""
    axes = eigh(matmul(tall.T, tall))[1]
    rotated = matmul(tall, axes)
    return rotated, jnp.linalg.norm(rotated, axis=0), axes


def _weights(values: Array, psi: Array) -> tuple[Array, Array]:
    """w at the squared `values`, and its divided differences. No denominator in use can vanish."""
    raised, above = jnp.maximum(values, psi), values > psi
    a, b, straddles = raised[:, None], raised, above[:, None] != above
    gaps = jnp.where(straddles, (values[:, None] - values) * (values[:, None] + values), 1)
    return psi / raised, -psi / (a * b) * jnp.where(straddles, (a - b) / gaps, above / (a + b))


@jax.custom_jvp
def _huber(tall: Array, psi: Array) -> Array:
    values = _rotated(tall)[1]
    clipped = jnp.minimum(values, psi)
    return jnp.sum(clipped * (values - clipped / 2))


@_huber.defjvp
@default_rules()
def _huber_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    by_matrix, by_psi = _gradients(*primals)
    return _huber(*primals), jnp.sum(by_matrix * tangents[0]) + by_psi * tangents[1]


@jax.custom_jvp
def _gradients(tall: Array, psi: Array) -> tuple[Array, Array]:
    """The gradient in the matrix, U min(s, psi) V', and that in psi."""
    rotated, values, axes = _rotated(tall)
    weights, differences = _weights(values, psi)
    # Squaring leaves the axes slightly off. One step of the expansion wins those digits back.
    off = differences * matmul(rotated.T, rotated)
    clip = jnp.where(jnp.eye(len(values), dtype=bool), weights, off)
    return matmul(rotated, matmul(clip, axes.T)), jnp.sum(jnp.maximum(values - psi, 0))


@_gradients.defjvp
@default_rules()
def _gradients_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (tall, psi), (d_tall, d_psi) = primals, tangents
    rotated, values, axes = _rotated(tall)
    (weights, differences), above = _weights(values, psi), values > psi
    moved = matmul(d_tall, axes)
    inner = matmul(rotated.T, moved)
    d_clip = differences * (inner + inner.T) + jnp.diag(above * weights / psi * d_psi)
    d_by_psi = jnp.sum(above * (jnp.diagonal(inner) * weights / psi - d_psi))
    return _gradients(tall, psi), (
        matmul(moved * weights + matmul(rotated, d_clip), axes.T),
        d_by_psi,
    )
