"""All linear algebra that runs on a device, so that two rules hold everywhere.

Products are at full precision: accelerators round float32 products by default.

LAPACK never gets a batch. jaxlib 0.10 splits a batch over the CPU's thread pool, from one of that
pool's threads, which then waits. With as many such calls in flight as there are cores, no thread
is left to do the work and the program hangs. So on a CPU a batch becomes a loop, also when it
comes from a caller's `vmap`. The derivatives are written out because JAX's own would bring the
batched calls back.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from tpwd_jax.device.strictness import default_rules

# For fields of results that cross to the host: a JAX array on the device, a NumPy one once fetched.
AnyArray = Any

_BLOCK_FLOATS = 2**22
_MOST_SHRINKAGE = 16
_FEW_LABELS = 128
_SMALL_PRODUCT, _VERY_FEW_LABELS = 2**14, 8


def namespace(*arrays: AnyArray) -> Any:
    """NumPy if all are on the host, and else `jax.numpy`: one formula then serves both."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    """`a @ b`."""
    if namespace(a, b) is np:
        return a @ b
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum`."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def sum_by_label(values: Array, labels: Array, n_labels: int) -> Array:
    """(n_labels, ...): the sums of the finite rows of `values` (N, ...) with each label.

    On an accelerator, additions scattered onto a few places queue up, and their order is not
    reproducible. A product with the labels' indicators has neither fault, while they are few.
    """
    scattered = partial(jax.ops.segment_sum, num_segments=n_labels)
    # On a CPU too, a small product beats a loop over the rows.
    if n_labels <= _VERY_FEW_LABELS or n_labels * len(values) <= _SMALL_PRODUCT:
        return _sum_by_product(values, labels, n_labels)
    if n_labels > _FEW_LABELS or n_labels * len(values) > _BLOCK_FLOATS:
        return scattered(values, labels)
    return lax.platform_dependent(
        values, labels, cpu=scattered, default=partial(_sum_by_product, n_labels=n_labels)
    )


def _sum_by_product(values: Array, labels: Array, n_labels: int) -> Array:
    members = jax.nn.one_hot(labels, n_labels, dtype=values.dtype)
    return jnp.tensordot(members, values, (0, 0), precision=lax.Precision.HIGHEST)


def _never_batched(factorise: Callable[..., Any]) -> Callable[..., Any]:
    """`factorise`, a function of single matrices, with a `vmap` that is a loop on a CPU."""
    single = custom_vmap(factorise)

    @single.def_vmap
    def over_batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        stacks = [
            array if has_axis else lax.broadcast(array, (size,))
            for array, has_axis in zip(arrays, batched, strict=True)
        ]
        found = lax.platform_dependent(
            *stacks,
            cpu=lambda *stacks: lax.map(lambda one: single(*one), stacks),
            default=jax.vmap(factorise),
        )
        return found, jax.tree.map(lambda _: True, found)

    return single


def _over_stack(function: Callable[..., Any], matrices: Array, *others: Array) -> Any:
    """`function` of each matrix in (..., M, N), and of what `others` hold at the same place."""
    for _ in matrices.shape[:-2]:
        function = jax.vmap(function)
    return function(matrices, *others)


def solve(a: Array, b: Array) -> Array:
    """The solution of a x = b. a: (..., K, K); b: (..., K) or (..., K, M), with the same batch."""
    return _over_stack(_solve, a, b)


def inverse(a: Array) -> Array:
    """The inverses of a (..., K, K)."""
    return _over_stack(_inverse, a)


def eigh(a: Array) -> tuple[Array, Array]:
    """The rising eigenvalues (..., K) and the eigenvectors, in columns, of symmetric matrices."""
    return _over_stack(_eigh, a)


def svd(a: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The thin factors U, s and V' of a (..., M, N)."""
    if namespace(a) is np:
        return np.linalg.svd(a, full_matrices=False)
    return _over_stack(_never_batched(lambda one: (*jnp.linalg.svd(one, False),)), a)


def triangular_factor(a: Array) -> Array:
    """R of the thin QR factorisation of a (..., M, N)."""
    return _over_stack(_never_batched(partial(jnp.linalg.qr, mode="r")), a)


def orthonormalise(x: Array) -> tuple[Array, Array]:
    """Q (..., K), whose K columns are orthonormal, and the triangular W (K, K) with Q = x W."""
    n_columns = x.shape[-1]
    if n_columns == 0:
        return x, namespace(x).eye(0, dtype=x.dtype)
    basis, to_slope = _orthonormalise(x.reshape(-1, n_columns))
    return basis.reshape(x.shape), to_slope


def map_rows(function: Callable[..., Any], arrays: tuple, floats_per_row: int) -> Any:
    """`vmap` over the rows of `arrays` (each an array or None), in blocks of bounded memory."""
    rows = max(1, _BLOCK_FLOATS // floats_per_row)
    if rows >= len(arrays[0]):
        return jax.vmap(function)(*arrays)
    # A last, shorter block would be compiled by itself. Size buckets have a divisor that avoids it.
    even = math.gcd(len(arrays[0]), 1 << rows.bit_length() - 1)
    rows = even if even * _MOST_SHRINKAGE >= rows else rows
    return lax.map(lambda row: function(*row), arrays, batch_size=rows)


@jax.custom_jvp
@_never_batched
def _inverse(a: Array) -> Array:
    return jnp.linalg.inv(a)


@_inverse.defjvp
@default_rules()
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = _inverse(*primals)
    return found, -matmul(found, matmul(tangents[0], found))


@jax.custom_jvp
@_never_batched
def _solve(a: Array, b: Array) -> Array:
    if len(a) == 1:  # the usual case, which needs no factorisation
        return b / a[0, 0]
    return jnp.linalg.solve(a, b)


@_solve.defjvp
@default_rules()
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    found, (d_a, d_b) = _solve(*primals), tangents
    return found, matmul(_inverse(primals[0]), d_b - matmul(d_a, found))


@jax.custom_jvp
@_never_batched
def _orthonormalise(x: Array) -> tuple[Array, Array]:
    if x.shape[1] == 1:
        norm = jnp.linalg.norm(x, keepdims=True)
        return x / jnp.where(norm > 0, norm, 1), 1 / norm
    basis, triangle = jnp.linalg.qr(x)
    return basis, jax.scipy.linalg.solve_triangular(triangle, jnp.eye(x.shape[1], dtype=x.dtype))


@_orthonormalise.defjvp
@default_rules()
def _orthonormalise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    basis, to_slope = _orthonormalise(*primals)
    moved = matmul(tangents[0], to_slope)
    inner = matmul(basis.T, moved)
    # The one triangular correction that keeps the columns orthonormal.
    correction = jnp.triu(inner) + jnp.tril(inner, -1).T
    return (basis, to_slope), (moved - matmul(basis, correction), -matmul(to_slope, correction))


@jax.custom_jvp
@_never_batched
def _eigh(a: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.eigh(a))


@_eigh.defjvp
@default_rules()
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    # Vectors that share an eigenvalue are arbitrary, and do not turn into one another here.
    values, vectors = _eigh(*primals)
    inner = matmul(vectors.T, matmul(tangents[0], vectors))
    gaps = values - values[:, None]
    apart = jnp.abs(gaps) > 10 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    turns = jnp.where(apart, (inner + inner.T) / 2 / jnp.where(apart, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(inner), matmul(vectors, turns))
