"""Ours: the factors of a panel, and what is left of it without them. All in NumPy, on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tpwd_jax.device.memory import strips

Operator = Callable[[np.ndarray], np.ndarray]

_ROUNDING = 1e-7  # of a singular value that comes from squares, relative to the largest
_FILLED = 1e-4  # of a cell's noise variance: the mean squared change at which filling stops
_MOST_FILLS = 100
_SWEPT = 1e-8  # the share of the sum of squares that a last sweep removes
_MOST_SWEEPS = 200


class Spectrum(NamedTuple):
    """The singular values of a matrix with T columns that are not zero, from the largest."""

    sizes: np.ndarray  # (M,)
    directions: np.ndarray  # (T, M): the right singular vectors

    @property
    def noise(self) -> float:
        """The median singular value, which a few factors do not move."""
        return float(np.median(self.sizes)) if len(self.sizes) else 1.0

    def over_noise(self, shape: tuple[int, ...]) -> np.ndarray:
        """(M,): each size over the largest that a matrix of independent noise would have."""
        aspect = min(shape) / max(shape)
        # Marchenko and Pastur's law: its upper edge over its median, which is near 1 - aspect / 3.
        return self.sizes / (self.noise * (1 + np.sqrt(aspect)) / np.sqrt(1 - aspect / 3))

    def rank(self, shape: tuple[int, ...], most: int) -> int:
        """How many sizes stand out from the noise, up to `most`."""
        return min(int(np.sum(self.over_noise(shape) > 1)), most)


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's routine wakes OpenBLAS's threads from 26 rows on, which then spin beside XLA's."""
    return scipy.linalg.eigh(matrix, driver="evr", check_finite=False)


def spectrum(matrix: np.ndarray) -> Spectrum:
    """From the smaller of the two matrices of cross products."""
    tall = len(matrix) >= matrix.shape[1]
    squares, vectors = eigh(matrix.T @ matrix if tall else matrix @ matrix.T)
    kept = np.flatnonzero(squares > _ROUNDING**2 * squares[-1])[::-1]
    sizes, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    return Spectrum(sizes, vectors if tall else matrix.T @ vectors / sizes)


def centre(values: np.ndarray) -> np.ndarray:
    """Take the unit and period means out of (N, T), in place."""
    n_units, n_periods = values.shape
    values -= (np.einsum("it->i", values) / n_periods)[:, None]
    values -= np.einsum("it->t", values) / n_units
    return values


def take_out(values: np.ndarray, paths: np.ndarray, shares: np.ndarray | float = 1.0) -> np.ndarray:
    """Take the `shares` (R,) of its parts along orthonormal `paths` (T, R) out of `values`
    (..., N, T), in place."""
    scaled = (paths * shares).T
    for rows in strips(values.shape):
        values[..., rows, :] -= values[..., rows, :] @ paths @ scaled
    return values


def without(values: np.ndarray, paths: np.ndarray, shares: np.ndarray | float = 1.0) -> np.ndarray:
    """`take_out`, on a copy."""
    return take_out(values.copy(), paths, shares)


def completed(values: np.ndarray, holes: np.ndarray | None, most: int) -> np.ndarray:
    """`values` (N, T), centred, with its means and up to `most` factors predicted in the `holes`.

    It works in place, from what stands in the holes. A factor is shrunk by its share of noise, or
    else a direction of noise would confirm itself through the cells that it fills.
    """
    centre(values)
    if holes is None:
        return values
    for _ in range(_MOST_FILLS):
        found = spectrum(values)
        rank = found.rank(values.shape, most)
        signal = 1 - found.over_noise(values.shape)[:rank] ** -2
        change = without(values, found.directions[:, :rank], signal)
        change *= holes
        centre(np.subtract(values, change, out=values))
        if np.vdot(change, change) <= _FILLED * holes.sum() * found.noise**2 / max(values.shape):
            break
    return values


def residual_maker(
    loadings: np.ndarray, paths: np.ndarray, weights: np.ndarray | None, absorb: Operator | None
) -> Operator:
    """The weighted residual of (N, T) on unit and period effects, factors and what `absorb` takes.

    Each unit has its own coefficients on the `paths` (T, R), and each period on the `loadings`
    (N, S). Both are orthonormal and centred. `weights` (N, T) are zero in the holes. It writes
    over its argument.
    """
    loadings, paths = (np.c_[np.full(len(a), len(a) ** -0.5), a] for a in (loadings, paths))

    def unweighted(values: np.ndarray) -> np.ndarray:
        coefficients = loadings.T @ take_out(values, paths)
        for rows in strips(values.shape):
            values[rows] -= loadings[rows] @ coefficients
        return values

    if weights is None and absorb is None:
        return unweighted
    cells = np.ones((len(loadings), len(paths))) if weights is None else weights
    by_unit, by_period = _row_regressions(cells, paths), _row_regressions(cells.T, loadings)

    def weighted(values: np.ndarray) -> np.ndarray:
        values, before = unweighted(values), np.inf
        for _ in range(_MOST_SWEEPS):
            values = absorb(values) if absorb else values
            values -= by_unit((cells * values) @ paths) @ paths.T
            products = cells * values
            after = np.vdot(products, values)
            if before - after <= _SWEPT * after:
                break
            values -= loadings @ by_period(products.T @ loadings).T
            before = after
        return values

    return weighted


def _row_regressions(weights: np.ndarray, basis: np.ndarray) -> Operator:
    """Solves the normal equations of each row of `weights` (N, T), on `basis` (T, R)."""
    size = basis.shape[1]
    grams = np.stack([weights @ (basis * column[:, None]) for column in basis.T], axis=1)
    # The ridge lets a row with too few cells fit exactly.
    ridge = 1e-10 * np.einsum("irr->i", grams)
    grams[:, range(size), range(size)] += np.where(ridge > 0, ridge, 1)[:, None]
    inverses = np.linalg.inv(grams)
    return lambda sums: np.einsum("irs,is->ir", inverses, sums)
