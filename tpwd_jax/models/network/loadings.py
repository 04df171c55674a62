"""Free loadings on given factors, beside a network's effects.

In each period every sender has a coefficient on each of the receivers' factors, and every receiver
on each of the senders'. A factor that is known with errors on both sides then leaves only the
product of those errors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.linalg import AnyArray, einsum, matmul
from tpwd_jax.linear.blocks import Members, over_time
from tpwd_jax.linear.cells import nonzero
from tpwd_jax.linear.conjugate import solve_normal_equations


class Loadings(NamedTuple):
    """Each row's regression on a level and the other side's factors, for weights (T, n, m)."""

    basis: AnyArray  # (m, R)
    roots: AnyArray  # (T, n, R, R): make the basis orthonormal under each row's weights

    @classmethod
    def of(cls, weights: np.ndarray, factors: np.ndarray) -> "Loadings":
        basis = np.column_stack([np.full(len(factors), len(factors) ** -0.5), factors])
        values, vectors = np.linalg.eigh(np.tensordot(weights, _products(basis), 1))
        kept = values > 1e-12 * values[..., -1:]
        return cls(basis, vectors / np.sqrt(np.where(kept, values, np.inf))[..., None, :])

    def leverage(self, weights: np.ndarray) -> np.ndarray:
        """(T, n, m)."""
        inverses = self.roots @ self.roots.mT
        return weights * np.tensordot(inverses, _products(self.basis), ((2, 3), (1, 2)))

    def on_rows(self, coefficients: Array) -> Array:
        """(P, T, n, m) from (P, T, n, R)."""
        return matmul((self.roots * coefficients[..., None, :]).sum(-1), self.basis.T)

    def sums(self, values: Array) -> Array:
        """The transpose of `on_rows`."""
        return (self.roots * matmul(values, self.basis)[..., None]).sum(-2)


def _products(basis: np.ndarray) -> np.ndarray:
    return basis[:, :, None] * basis[:, None]


def within(
    weights: Array, values: Array, members: Members, rows: Loadings, columns: Loadings
) -> Array:
    """`values` (P, T, n, m) less their fit on the loadings, the blocks and any pair effects."""
    shares = weights / nonzero(over_time(weights))

    def less_pairs(values: Array) -> Array:
        return values - over_time(shares * values)[:, None] if len(weights) > 1 else values

    def by_block(values: Array) -> Array:
        return matmul(members.senders.T, matmul(values, members.receivers))

    def fitted(v: Any) -> Array:
        blocks = matmul(members.senders, matmul(v[2], members.receivers.T))
        return rows.on_rows(v[0]) + columns.on_rows(v[1]).mT + blocks

    def sums(values: Array) -> tuple:
        values = weights * less_pairs(values)
        return rows.sums(values), columns.sums(values.mT), by_block(values)

    ones = (jnp.ones_like(side.roots[..., 0]) for side in (rows, columns))
    # Factors are estimates, and half the digits will do.
    squares = einsum("ptij,ptij->p", weights * values, values) / jnp.finfo(values.dtype).eps ** 0.5
    diagonal = (*ones, by_block(weights))
    found, _ = solve_normal_equations(lambda v: sums(fitted(v)), sums(values), diagonal, squares)
    return less_pairs(values - fitted(found))
