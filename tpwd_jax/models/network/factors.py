"""The factors that the robust projection takes out, and free loadings on them.

Groups remove a confounder only if units are of a few exact kinds. One that varies by degree is a
factor, which biases the slope only as far as it is left in both a regressor and the flows.

In each period every sender has a coefficient on each of the receivers' factors, and every receiver
on each of the senders'. A factor that is known with errors on both sides then leaves only the
product of those errors.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import eigh, eigvalsh, orth

from tpwd_jax.device.buckets import room
from tpwd_jax.device.compiling import run_loop
from tpwd_jax.device.linalg import AnyArray, einsum, matmul
from tpwd_jax.linear.blocks import Members, over_time
from tpwd_jax.linear.cells import nonzero
from tpwd_jax.linear.conjugate import solve_normal_equations
from tpwd_jax.models.network.flows import Flows, Groups, one_group, path_length
from tpwd_jax.models.network.poisson import fit_poisson, less_effects, members_of, on_grid
from tpwd_jax.models.network.precision_weights import working_flows

_FLOWS_A_LOADING = 10  # of a typical unit, since a few large flows carry a Poisson fit
_MOST_FACTORS = 7
_NO_NOISE = 1e-3  # of a variable's variance
# Times the edge of the noise, for residuals: a direction of their own noise would hide it.
_CLEARLY = 1.5
_FILLS = 20

Direction = tuple[float, int, np.ndarray]  # its share of a variable, its side, and its values


class Factors(NamedTuple):
    senders: np.ndarray  # (n, R), orthonormal
    receivers: np.ndarray  # (m, S)
    # (K,). A regressor without noise, such as a dummy for a bloc, is all factors. It brings none,
    # and keeps Poisson's own equation, since they would leave nothing of it.
    noisy: np.ndarray

    @classmethod
    def none(cls, flows: Flows) -> "Factors":
        n, m = flows.sides
        return cls(np.zeros((n, 0)), np.zeros((m, 0)), np.ones(len(flows.x), bool))

    @property
    def counts(self) -> tuple[int, int]:
        return self.senders.shape[1], self.receivers.shape[1]


def find_factors(flows: Flows, groups: Groups) -> Factors:
    """The largest, by their share of the variable that shows them."""
    seen, none = flows.exposure > 0, Factors.none(flows)
    typical = min(np.median(seen.any(0).sum(axis)) for axis in (0, 1))
    if not (most := min(int(typical) // _FLOWS_A_LOADING, _MOST_FACTORS)):
        return none
    regressors = less_effects(flows.x, 1.0 * seen, one_group(flows.sides))
    of_each = [_directions(x * seen, seen, most) for x in regressors]
    if not (noisy := np.array([own is not None for own in of_each], bool)).any():
        return none._replace(noisy=noisy)
    found = [direction for own in of_each for direction in own or ()]
    found += _of_residuals(flows, groups, most)
    found.sort(key=lambda direction: -direction[0])
    sides = ([values for _, at, values in found if at == side][:most] for side in (0, 1))
    senders, receivers = (
        orth(np.transpose(side) - np.mean(side, 1)) if side else empty
        for side, empty in zip(sides, none, strict=False)
    )
    return Factors(senders, receivers, noisy)


def _of_residuals(flows: Flows, groups: Groups, most: int) -> Iterator[Direction]:
    """They show a factor that is too weak in the regressors to be seen there."""
    working = working_flows(flows.for_search(), groups)
    fitted = fit_poisson(working, groups, rough=True).fitted
    residuals = (working.y - fitted) / np.sqrt(np.where(fitted > 0, fitted, np.inf))
    for share, side, values in _directions(residuals, fitted > 0, most, _CLEARLY) or ():
        # Pearson's residuals carry the root of a unit's size, and a small unit's are mostly noise.
        sizes = fitted.sum((0, 2 - side))
        yield share, side, values / np.sqrt(np.maximum(sizes, np.median(sizes)))


def _directions(
    values: np.ndarray, seen: np.ndarray, most: int, margin: float = 1
) -> list[Direction] | None:
    """Those of `values` (T, n, m) that stand out from their noise; None if they have no noise."""
    found = []
    for side, (rows, known) in enumerate([(values, seen), (values.mT, seen.mT)]):
        rows, known = np.hstack(list(rows)), np.hstack(list(known))
        shape = len(rows), rows.shape[1] * path_length(len(values)) // len(values)
        edge, basis = _above_the_noise(rows, shape, most, margin)
        if basis.size and not known.all():
            for _ in range(_FILLS):
                rows = np.where(known, rows, basis @ (scores := basis.T @ rows))
                basis = np.linalg.qr(rows @ scores.T)[0]
            edge = _above_the_noise(rows, shape, 0, margin)[0]
        squares, total = np.square(basis.T @ rows).sum(1), np.vdot(rows, rows)
        if edge * np.prod(shape) / np.sqrt(shape).sum() ** 2 <= _NO_NOISE * total:
            return None
        found += [(size / total, side, u) for size, u in zip(squares, basis.T, strict=True)]
    return found


def _above_the_noise(rows: np.ndarray, shape: tuple[int, int], most: int, margin: float) -> tuple:
    """The largest squared singular value of noise, and up to `most` left vectors above it."""
    tall, aspect = len(rows) > rows.shape[1], min(shape) / max(shape)
    gram = rows.T @ rows if tall else rows @ rows.T
    squares = eigvalsh(gram)[-min(shape) :]
    # Marchenko and Pastur's law: its upper edge over its median, which a few factors do not move.
    edge = np.median(squares) * (1 + np.sqrt(aspect)) ** 2 / (1 - aspect / 3)
    if not (rank := min(int(np.sum(squares > max(margin * edge, 1e-10 * squares[-1]))), most)):
        return edge, rows[:, :0]
    vectors = eigh(gram, subset_by_index=(len(gram) - rank, len(gram) - 1))[1][:, ::-1]
    return edge, np.linalg.qr(rows @ vectors)[0] if tall else vectors


class Loadings(NamedTuple):
    """Each row's regression on a level and the other side's factors, for weights (T, n, m)."""

    basis: AnyArray  # (m, R)
    roots: AnyArray  # (T, n, R, R): make the basis orthonormal under each row's weights

    @classmethod
    def of(cls, weights: np.ndarray, factors: np.ndarray) -> "Loadings":
        basis = np.column_stack([np.full(len(factors), len(factors) ** -0.5), factors])
        values, vectors = np.linalg.eigh(
            np.tensordot(weights, basis[..., None] * basis[:, None], 1)
        )
        kept = values > 1e-12 * values[..., -1:]
        return cls(basis, vectors / np.sqrt(np.where(kept, values, np.inf))[..., None, :])

    def leverage(self, weights: np.ndarray) -> np.ndarray:
        """(T, n, m)."""
        products = self.basis[..., None] * self.basis[:, None]
        return weights * np.tensordot(self.roots @ self.roots.mT, products, ((2, 3), (1, 2)))

    def on_rows(self, coefficients: Array) -> Array:
        """(P, T, n, m) from (P, T, n, R)."""
        return matmul((self.roots * coefficients[..., None, :]).sum(-1), self.basis.T)

    def sums(self, values: Array) -> Array:
        """The transpose of `on_rows`."""
        return (self.roots * matmul(values, self.basis)[..., None]).sum(-2)


def less_loadings(
    values: np.ndarray, weights: np.ndarray, groups: Groups, factors: Factors
) -> np.ndarray:
    """`values` (P, T, n, m) less their fit on the loadings, the blocks and any pair effects."""
    (_, n, m), grid, sides = weights.shape, on_grid(weights), []
    width = room(max(factors.counts) + 1, 4) - 1
    for by_row, side in [(grid, factors.receivers), (grid.mT, factors.senders)]:
        side = np.pad(side, [(0, by_row.shape[2] - len(side)), (0, width - side.shape[1])])
        sides.append(Loadings.of(by_row, side))
    found = run_loop(_within, grid, on_grid(values), members_of(groups), *sides)
    return found[..., :n, :m].astype(float)


def _within(
    weights: Array, values: Array, members: Members, rows: Loadings, columns: Loadings
) -> Array:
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
