"""Which slopes a set of pairs identifies, and which zeros have no finite fit.

A zero is separated if some combination of the regressors and effects is zero on every positive
flow, has one sign on the zeros, and is not zero there. The likelihood then rises for ever along it,
and the remedy, as in Stata's ppmlhdfe, is to leave such zeros out.
"""

from typing import NamedTuple

import numpy as np

from tpwd_jax.errors import TPWDError
from tpwd_jax.models.network.flows import Flows, Groups, less_effects
from tpwd_jax.models.network.poisson import negligible


class Dependence(NamedTuple):
    """The D combinations of regressors that the effects explain, on some pairs."""

    terms: list[int]  # the last regressor of each
    combinations: np.ndarray  # (D, K), for regressors of equal length
    rests: np.ndarray  # (D, T, n, m): zero on those pairs, and extrapolated to the others

    @property
    def involved(self) -> np.ndarray:
        """(D, K): whether a combination uses a regressor."""
        return np.abs(self.combinations) > 1e-4


def dependence(x: np.ndarray, pairs: np.ndarray, groups: Groups, dtype: str) -> Dependence:
    """Among x (K, T, n, m) on the `pairs` (T, n, m), taking the regressors in their order."""
    rests = less_effects(x, pairs, groups, dtype)
    lengths = np.sqrt(np.einsum("ktij,ktij,tij->k", x, x, pairs))
    lengths[lengths == 0] = 1
    scaled = (rests * pairs).reshape(len(x), pairs.size)
    moments, basis = scaled @ scaled.T / np.outer(lengths, lengths), np.eye(len(x))
    terms = []
    for k, vector in enumerate(basis):
        inner = basis[k:] @ moments @ vector
        if inner[0] <= negligible(np.dtype(dtype)):
            terms.append(k)
        else:
            basis[k + 1 :] -= np.outer(inner[1:] / inner[0], vector)
    return Dependence(terms, basis[terms], np.tensordot(basis[terms] / lengths, rests, 1))


def separated(flows: Flows, on_positive: Dependence, groups: Groups, dtype: str) -> np.ndarray:
    """(T, n, m), true at each separated zero, from the regressors' dependence on positive flows."""
    zeros, found = (flows.exposure > 0) & (flows.y == 0), np.zeros(flows.y.shape, bool)
    if not zeros.any():
        return found
    rounding = np.sqrt(negligible(np.dtype(dtype)))
    directions = np.vstack(
        [on_positive.rests[:, zeros], _loose_effects(flows, zeros, groups, dtype)]
    )
    directions[np.abs(directions) < rounding / np.sqrt(zeros.size)] = 0
    if directions.any():
        directions = directions[directions.any(1)]
        directions /= np.abs(directions).max(1, keepdims=True)
        directions[np.abs(directions) < rounding] = 0
        moved = directions.any(0)
        zeros[zeros] = moved
        found[zeros] = _can_be_positive(directions[:, moved].T)
    return found


def _loose_effects(flows: Flows, zeros: np.ndarray, groups: Groups, dtype: str) -> np.ndarray:
    """(D, zeros): a basis of the sums of effects that vanish on the positive flows.

    What a fit on those flows leaves of random effects is a random member of that space.
    """
    random, (n_periods, n, m) = np.random.RandomState(0), zeros.shape
    basis, rounding = np.empty((0, np.count_nonzero(zeros))), negligible(np.dtype(dtype))
    shapes = [(n_periods, n, 1), (n_periods, 1, m), *[(1, n, m)] * (n_periods > 1)]
    pivots: list[int] = []
    while True:
        drawn = [
            sum(
                (random.randn(*shape) for shape in shapes),
                groups.on_pairs(random.randn(n_periods, *groups.counts)),
            )
            for _ in range(max(len(flows.x), 1))  # the shape for which the program is compiled
        ]
        for rest in less_effects(np.array(drawn), flows.y > 0, groups, dtype)[:, zeros]:
            # Elimination, unlike a rotation, keeps each vector on the few zeros that it moves.
            rest = rest - rest[pivots] @ basis
            pivot = int(np.abs(rest).argmax())
            if rest[pivot] ** 2 < rounding:
                return basis * (basis**2 > rounding)
            rest /= rest[pivot]
            basis = np.vstack([basis - np.outer(basis[:, pivot], rest), rest])
            pivots.append(pivot)


def _can_be_positive(rows: np.ndarray) -> np.ndarray:
    """(Z,): the entries of `rows` (Z, D) @ d that some d makes positive, with none negative."""
    from scipy import sparse
    from scipy.optimize import linprog

    rows = np.round(rows / np.abs(rows).max(1, keepdims=True), 9)
    rows, position = np.unique(rows, axis=0, return_inverse=True)
    n_rows, n_directions = rows.shape
    # Such d form a cone, so one of them takes every entry that can be positive to 1 or more.
    found = linprog(
        np.append(np.zeros(n_directions), -np.ones(n_rows)),
        sparse.hstack([sparse.coo_array(-rows), sparse.eye_array(n_rows)]),
        np.zeros(n_rows),
        bounds=[(None, None)] * n_directions + [(0, 1)] * n_rows,
    )
    if not found.success:
        raise TPWDError(
            f"The check for separated zeros failed: {found.message} Leave out the units with the "
            "fewest positive flows, or the rarest dummies."
        )
    return (found.x[n_directions:] > 0.5)[position.ravel()]
