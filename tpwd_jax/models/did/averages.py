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
    seen: np.ndarray  # (n, T): what a prediction may use
    cells: np.ndarray  # (n, T): what is predicted
    weights: sparse.csr_array  # (R, n T); each row sums to one
    labels: list[np.ndarray]  # for each way to break the cells down, the labels of its rows
    cell_weights: np.ndarray | None  # (n, T): the user's

    def imputed(self, trends: Trends, part: np.ndarray | None = None) -> Counterfactual:
        """With a `part` of the panel's units, only those inform the cohorts' shares."""
        v = np.where(self.seen, self.y - self.x @ trends.beta, np.nan)
        counted = None if part is None else np.isin(self.units, part)
        return Counterfactual(v, trends, self.cohorts, counted, self.cell_weights)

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


class Breakdown(NamedTuple):
    """Averages of effects, as they are reported. Each field has an entry for each."""

    labels: np.ndarray
    estimates: np.ndarray
    variances: np.ndarray
    df: np.ndarray
    n_units: np.ndarray
    n_cells: np.ndarray
    by_placebo: np.ndarray


def averages_over(
    y: np.ndarray,
    x: np.ndarray,
    seen: np.ndarray,
    onsets: np.ndarray,
    breakdowns: list[tuple[np.ndarray, np.ndarray | int]],
    weights: np.ndarray | None = None,
) -> Averages:
    """Each of the `breakdowns` is some cells (N, T) and their labels. A label gets one mean."""
    cells = np.logical_or.reduce([own for own, _ in breakdowns])
    units, blocks, labels = np.flatnonzero(cells.any(1)), [], []
    for own, by_cell in breakdowns:
        distinct, rows = np.unique(np.broadcast_to(by_cell, own.shape)[own], return_inverse=True)
        mass = np.ones(len(rows)) if weights is None else weights[own]
        shares, shape = mass / np.bincount(rows, mass)[rows], (len(distinct), cells[units].size)
        blocks.append(sparse.csr_array((shares, (rows, np.flatnonzero(own[units]))), shape))
        labels.append(distinct)
    used, cohorts = (seen | cells)[units], np.unique(onsets[units], return_inverse=True)[1]
    y, x = np.where(used, y[units], 0), np.where(used[..., None], x[units], 0)
    weights = None if weights is None else np.where(used, weights[units], 0)
    means = sparse.vstack(blocks, "csr")
    return Averages(units, cohorts, y, x, seen[units], cells[units], means, labels, weights)
