"""The best linear guess of a unit's hidden periods from those that are seen, whatever its level.

All follows from the errors' precision W (T, T), whose rows sum to zero since levels are free. With
C the inverse of W's block for a unit's hidden periods, and zero elsewhere, C is the covariance of
the guess's errors, (I - C W) v is v with the guesses filled in, and W - W C W is the precision of
what is seen. Under independent errors the guess is the mean of the periods seen.
"""

from typing import NamedTuple

import numpy as np

_SHARED_FROM = 16  # units with the same gaps, which then take one inverse between them


class Gaps(NamedTuple):
    """Units that each have k periods hidden."""

    units: np.ndarray  # (n,)
    periods: np.ndarray  # (n, k), or (1, k) if they are the same for all


def gaps_of(seen: np.ndarray) -> list[Gaps]:
    """The units of `seen` (N, T) that have gaps, in batches. Each must be seen at least once."""
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    rows = packed.view(f"V{packed.shape[1]}").ravel()
    _, pattern, counts = np.unique(rows, return_inverse=True, return_counts=True)
    n_hidden, shared = (~seen).sum(1), counts[pattern] >= _SHARED_FROM
    batch = np.where(shared, -1 - pattern, n_hidden)
    order = np.argsort(batch, kind="stable")
    found = []
    for units in np.split(order, np.flatnonzero(np.diff(batch[order])) + 1):
        if size := n_hidden[units[0]]:
            distinct = units[:1] if shared[units[0]] else units
            found.append(Gaps(units, np.nonzero(~seen[distinct])[1].reshape(-1, size)))
    return found


class Kriging:
    """The linear maps above, for rows (N, T) with these `gaps`."""

    def __init__(self, precision: np.ndarray, gaps: list[Gaps]) -> None:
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
        """The rows with their guesses. What stood in the gaps must be finite, and is not used."""
        return rows - self._covary(rows @ self.precision)

    def contrast(self, weights: np.ndarray) -> np.ndarray:
        """What a sum of the guesses' errors, with `weights` on the gaps, puts on every period."""
        return self._covary(weights) @ self.precision

    def uncertainty(self, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """(G, T, T): the sum of C over each group's units, with their `weights` (N,)."""
        n_groups, size = groups.max() + 1, len(self.precision)
        total = np.zeros((n_groups, size, size))
        for units, periods, cov in self._batches:
            labels, mass = groups[units], weights[units]
            if len(cov) == 1:
                labels, mass = np.arange(n_groups), np.bincount(labels, mass, n_groups)
            at = (labels[:, None, None], periods[:, :, None], periods[:, None])
            np.add.at(total, at, mass[:, None, None] * cov)
        return total
