"""How absorbed effects nest in one another, and the cells that they fit exactly. On the host."""

import numpy as np

from tpwd_jax.linear.specification import Factor

_ROUNDING = 1e-13  # of a column's size


def nests_in(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether each level of the codes `fine` (n,) lies within one level of `coarse` (n,)."""
    of_level = np.zeros(fine.max() + 1, coarse.dtype)
    of_level[fine] = coarse
    return bool((of_level[fine] == coarse).all())


def conditioned(factors: tuple[Factor, ...], seen: np.ndarray, by_unit: bool) -> tuple[Factor, ...]:
    """Factors with the same span in the cells that are `seen` (N, T), and far from collinear.

    Over ten years, the cube of the year differs from a quadratic in its ninth digit, which no
    iteration between two factors can find. So those with the same levels become one. Each also
    takes in the variables of the finer ones, unit effects included, which adds nothing to the span.
    Its variables are then made orthogonal, with the constant first.
    """
    parts = [(codes[seen], variables[seen]) for codes, variables in factors]
    parts += [(np.nonzero(seen)[0], np.ones((np.count_nonzero(seen), 1)))] * by_unit
    found = []
    for j, factor in enumerate(factors):
        finer = [k for k, (codes, _) in enumerate(parts) if nests_in(codes, parts[j][0])]
        if any(k < j and nests_in(parts[j][0], parts[k][0]) for k in finer):
            continue
        columns = _orthogonal(np.hstack([parts[k][1] for k in finer]))
        variables = np.zeros((*seen.shape, columns.shape[1]))
        variables[seen] = columns
        if variables.size:
            found.append(Factor(factor.codes, variables))
    return tuple(found)


def _orthogonal(columns: np.ndarray) -> np.ndarray:
    """(n, S): a basis of the `columns`, each reaching one in size."""
    basis: list[np.ndarray] = []
    for column in sorted(columns.T, key=lambda column: np.ptp(column) > 0):
        rest = column
        for other in basis * 2:  # the second pass takes out the first one's rounding error
            rest = rest - other * (rest @ other / (other @ other))
        if (size := np.abs(rest).max()) > _ROUNDING * np.abs(column).max():
            basis.append(rest / rest[np.abs(rest) == size][0])
    return np.reshape(basis, (-1, len(columns))).T


def singletons(factors: tuple[Factor, ...], seen: np.ndarray) -> np.ndarray:
    """(N, T): the cells of levels that have an effect for each cell, sought until none is left."""
    left, count = seen.copy(), -1
    while count != (count := int(left.sum())):
        for codes, variables in factors:
            left[left] = ~_fitted_exactly(codes[left], variables[left])
    return seen & ~left


def _fitted_exactly(codes: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """(n,): whether the rank of the `variables` (n, S) in a cell's level is its size."""
    sizes, exact = np.bincount(codes)[codes], np.zeros(len(codes), bool)
    for size in range(1, variables.shape[1] + 1):
        if len(cells := np.flatnonzero(sizes == size)):
            levels = cells[np.argsort(codes[cells])].reshape(-1, size)
            exact[levels[np.linalg.matrix_rank(variables[levels]) == size]] = True
    return exact
