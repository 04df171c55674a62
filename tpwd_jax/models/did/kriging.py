"""The best linear prediction of a unit's hidden periods from the seen ones, whatever its level.

All follows from the errors' precision W (T, T), whose rows sum to zero since levels are free. With
C the inverse of W's block for a unit's hidden periods, and zero elsewhere, C is the covariance of
the prediction's errors, (I - C W) v is v with the predictions filled in, and W - W C W is the
precision of what is seen. Under independent errors the prediction is the mean of the periods seen.
"""

import numpy as np

from tpwd_jax.models.did.persistence import Roots

_SHARED_FROM = 32  # hidden cells of units with the same gaps, which then take one inverse
# Batches of units (n,) that each have k periods hidden, and those: (n, k), or (1, k) if all alike.
Gaps = list[tuple[np.ndarray, np.ndarray]]


def gaps_of(seen: np.ndarray) -> Gaps:
    """The units of `seen` (N, T) that have gaps, in batches. Each must be seen at least once."""
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    rows = packed.view(f"V{packed.shape[1]}").ravel()
    _, pattern, counts = np.unique(rows, return_inverse=True, return_counts=True)
    n_hidden = (~seen).sum(1)
    shared = counts[pattern] * n_hidden >= _SHARED_FROM
    batch = np.where(shared, -1 - pattern, n_hidden)
    order = np.argsort(batch, kind="stable")
    found = []
    for units in np.split(order, np.flatnonzero(np.diff(batch[order])) + 1):
        if size := n_hidden[units[0]]:
            distinct = units[:1] if shared[units[0]] else units
            found.append((units, np.nonzero(~seen[distinct])[1].reshape(-1, size)))
    return found


class Kriging:
    """The linear maps above, for rows (N, T) with these `gaps`."""

    def __init__(self, precision: np.ndarray, gaps: Gaps) -> None:
        self.precision = precision
        self._batches = [
            (units, periods, np.linalg.inv(precision[periods[:, :, None], periods[:, None]]))
            for units, periods in gaps
        ]

    def _covary(self, rows: np.ndarray) -> np.ndarray:
        """C times each row."""
        product = np.zeros_like(rows)
        for units, periods, cov in self._batches:
            at = (units[:, None], periods)
            product[at] = rows[at] @ cov[0] if len(cov) == 1 else (rows[at][:, None] @ cov)[:, 0]
        return product

    def fill(self, rows: np.ndarray) -> np.ndarray:
        """The rows with their predictions. What stood in the gaps must be finite, and is unused."""
        return rows - self._covary(rows @ self.precision)

    def contrast(self, weights: np.ndarray) -> np.ndarray:
        """What a sum of prediction errors, with `weights` on the gaps, puts on every period."""
        return self._covary(weights) @ self.precision

    def whiten(self, z: np.ndarray, roots: Roots) -> np.ndarray:
        """z (N, T, C), with its gaps filled, in coordinates in which the errors are independent."""
        return roots.whitening.T @ z

    def scores(self, rows: np.ndarray) -> np.ndarray:
        """Each row times the precision of what is seen of it."""
        return self.fill(rows) @ self.precision

    def distances(self, rows: np.ndarray) -> np.ndarray:
        """(N,): each row's squared length under that precision."""
        filled = self.fill(rows)
        return np.sum(filled @ self.precision * filled, axis=1).clip(0)

    def information(self, weights: np.ndarray, groups: np.ndarray, roots: Roots) -> np.ndarray:
        """(G, T - 1, T - 1): the sum of that precision over each group's units, with `weights`
        (N,), in the coordinates of the root."""
        hidden, lost = self.uncertainty(weights, groups)
        found = -roots.whitening[hidden].T @ (lost @ roots.whitening[hidden])
        np.einsum("gtt->gt", found)[:] += np.bincount(groups, weights)[:, None]
        return found

    def log_determinant(self) -> float:
        """Of C, summed over the units."""
        return sum(len(units) * np.linalg.slogdet(cov)[1].mean() for units, _, cov in self._batches)

    def uncertainty(self, weights: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The H periods that some unit lacks, and there the sum (G, H, H) of C over each group's
        units, with their `weights` (N,)."""
        is_hidden = np.zeros(len(self.precision), bool)
        for _, periods, _ in self._batches:
            is_hidden[periods] = True
        n_groups, size, places = groups.max() + 1, is_hidden.sum(), is_hidden.cumsum() - 1
        total = np.zeros(n_groups * size * size)
        for units, periods, cov in self._batches:
            labels, mass, at = groups[units], weights[units], places[periods]
            if len(cov) == 1:
                labels, mass = np.arange(n_groups), np.bincount(labels, mass, n_groups)
            cells = (labels[:, None, None] * size + at[:, :, None]) * size + at[:, None]
            np.add.at(total, cells.ravel(), (mass[:, None, None] * cov).ravel())
        return np.flatnonzero(is_hidden), total.reshape(n_groups, size, size)


class WeightedMean(Kriging):
    """The same maps for independent errors, in cells that have `weights` (N, T), zero in the gaps.

    A unit's weights are scaled to a mean of one. It is predicted by its weighted mean.
    """

    def __init__(self, precision: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(precision, [])
        self._seen, self._shares = weights > 0, weights / weights.sum(1, keepdims=True)
        inverse_variance = precision[0, 0] - precision[0, 1]
        self.by_cell = inverse_variance * self._shares * self._seen.sum(1, keepdims=True)

    def centred(self, rows: np.ndarray) -> np.ndarray:
        """(N, T, ...) less each unit's weighted mean."""
        return rows - np.einsum("it,it...->i...", self._shares, rows)[:, None]

    def fill(self, rows: np.ndarray) -> np.ndarray:
        return rows - ~self._seen * self.centred(rows)

    def contrast(self, weights: np.ndarray) -> np.ndarray:
        weights = ~self._seen * weights
        return weights - self._shares * weights.sum(1, keepdims=True)

    def scores(self, rows: np.ndarray) -> np.ndarray:
        return self.by_cell * self.centred(rows)

    def whiten(self, z: np.ndarray, roots: Roots) -> np.ndarray:
        return np.sqrt(self.by_cell)[..., None] * self.centred(z)

    def information(self, weights: np.ndarray, groups: np.ndarray, roots: Roots) -> np.ndarray:
        by_cell, members = weights[:, None] * self.by_cell, np.eye(groups.max() + 1, dtype=bool)
        parts = ((by_cell[own[groups]], self._shares[own[groups]]) for own in members)
        sums = np.array([np.diag(cells.sum(0)) - cells.T @ shares for cells, shares in parts])
        return roots.root.T @ sums @ roots.root
