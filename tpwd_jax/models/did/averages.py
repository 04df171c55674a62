"""The averages of effects that are asked for, as weights on cells."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tpwd_jax.models.did.counterfactuals import Counterfactual
from tpwd_jax.models.did.trends import Trends


class Averages(NamedTuple):
    """R averages over cells of n units. `y` and `x` are zero outside `seen` and `cells`."""

    units: np.ndarray  # (n,)
    cohorts: np.ndarray  # (n,)
    y: np.ndarray  # (n, T)
    x: np.ndarray  # (n, T, K)
    seen: np.ndarray  # (n, T): what a guess may use
    cells: np.ndarray  # (n, T): what is guessed
    weights: sparse.csr_array  # (R, n T); each row sums to one
    labels: list[np.ndarray]  # for each way to break the cells down, the labels of its rows

    def imputed(self, trends: Trends, part: np.ndarray | None = None) -> Counterfactual:
        """With a `part` of the panel's units, only those inform the cohorts' shares."""
        v = np.where(self.seen, self.y - self.x @ trends.beta, np.nan)
        return Counterfactual(
            v, trends, self.cohorts, None if part is None else np.isin(self.units, part)
        )

    def effects(self, trends: Trends, imputed: Counterfactual) -> np.ndarray:
        """(n, T): each cell's outcome less its imputed, and zero elsewhere."""
        return np.where(self.cells, self.y - self.x @ trends.beta - imputed.values, 0)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """(n, R): what each unit's values (n, T) add to each average."""
        cells = np.arange(values.size)
        summing = sparse.csr_array((values.ravel(), (cells, cells // values.shape[1])))
        return (self.weights @ summing).toarray().T

    def row(self, row: int) -> np.ndarray:
        """(n, T): the weights of one average."""
        return self.weights[[row]].toarray().reshape(self.cells.shape)


def averages_over(
    y: np.ndarray,
    x: np.ndarray,
    seen: np.ndarray,
    cells: np.ndarray,
    onsets: np.ndarray,
    breakdowns: list[np.ndarray],
) -> Averages:
    """The mean of the `cells` (N, T), then a mean for each label of each of the `breakdowns`."""
    units = np.flatnonzero(cells.any(1))
    at, blocks, labels = np.flatnonzero(cells[units]), [], []
    for breakdown in [np.zeros((), int), *breakdowns]:
        values = np.broadcast_to(breakdown, cells.shape)[cells]
        distinct, rows, counts = np.unique(values, return_inverse=True, return_counts=True)
        shape = (len(distinct), len(units) * cells.shape[1])
        blocks.append(sparse.csr_array((1 / counts[rows], (rows, at)), shape))
        labels.append(distinct)
    used, weights = (seen | cells)[units], sparse.vstack(blocks, "csr")
    y, x = np.where(used, y[units], 0), np.where(used[..., None], x[units], 0)
    return Averages(units, onsets[units], y, x, seen[units], cells[units], weights, labels)
