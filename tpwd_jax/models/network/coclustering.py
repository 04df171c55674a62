"""Moving and merging groups by Poisson likelihood, at a fixed slope.

Given the other side's groups, all that matters of a unit is its flow to each and the exposure
behind it, so a step reads the pairs once and then works on small tables.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from tpwd_jax.mixture.em import posteriors_of
from tpwd_jax.mixture.price import price
from tpwd_jax.models.network.flows import Groups, indicators, path_length

_MOST_SWEEPS = 10
_TINY = 1e-100


class Candidate(NamedTuple):
    groups: Groups
    likelihood: float = 0  # its logarithm, over the dispersion
    price: float = 0  # of the groups, in the same units
    misclassified: float = 0  # the expected share of units, on the less certain side


def _price(groups: Groups, of_a_block: float) -> float:
    """What it takes to write the groups down: Schwarz's price for each free effect and share, and
    each unit's surprise at its label. The last keeps noise from being sorted into groups."""
    n_rows, n_columns = groups.counts
    cost: Any = (n_rows - 1) * (n_columns - 1) * of_a_block
    for labels in groups:
        sizes = np.bincount(labels)
        cost += price(len(sizes) - 1, len(labels)) / 2 - sizes @ np.log(sizes / len(labels))
    return float(cost)


class Coclustering:
    """y ~ exposure * a_it * c_jt * omega_ght, for y and exposure (T, n, m) over their dispersion.

    A side never has fewer groups than `least` says.
    """

    def __init__(
        self, y: np.ndarray, exposure: np.ndarray, groups: Groups, least: tuple[int, int]
    ) -> None:
        self._y, self._exposure, self._least = (y, y.mT), (exposure, exposure.mT), least
        self._totals, self._n_pairs = (y.sum(2), y.sum(1)), np.count_nonzero(exposure.any(0))
        self._labels, self._levels = list(groups), [np.ones(t.shape) for t in self._totals]
        self._flows = self._expected = np.empty((0, 0, 0))  # (T, G, H)
        # Each unit's flows by the other side's groups, and those groups, which seldom change.
        self._sums, self._summed_by = [np.empty(0)] * 2, [np.empty(0)] * 2
        # A unit that would fit several groups need not pay in full for its label. Without this,
        # groups that overlap would be merged.
        self._refunds, self._misclassified = [0.0, 0.0], [0.0, 0.0]

    def descend(self, most: tuple[int, int]) -> Iterator[Candidate]:
        """Settle, merge the two groups that cost least, and so on. Yields those within `most`."""
        while True:
            groups = self._settle()
            sides = [side for side in (0, 1) if groups.counts[side] > most[side]]
            if not sides:
                cost = _price(groups, self._price_of_a_block(groups)) - sum(self._refunds)
                yield Candidate(groups, self._likelihood(), cost, max(self._misclassified))
                sides = [side for side in (0, 1) if groups.counts[side] > self._least[side]]
            if not sides:
                return
            _, side, kept, gone = min(self._cheapest_merge(side, groups) for side in sides)
            self._labels[side] = _compact(np.where(groups[side] == gone, kept, groups[side]))

    def _price_of_a_block(self, groups: Groups) -> float:
        """Each effect's is from the pairs in a block, and no lower than Akaike's."""
        pairs = int(self._n_pairs) / math.prod(groups.counts)
        return price(path_length(len(self._y[0])), pairs, least=2) / 2

    def _settle(self) -> Groups:
        for _ in range(_MOST_SWEEPS):
            if not (self._reassign(1) | self._reassign(0)):
                break
        return Groups(*self._labels)

    def _reassign(self, side: int) -> bool:
        """Move each unit of a side to its most probable group. Whether any moved."""
        others, before = indicators(self._labels[1 - side]), self._labels[side]
        if not np.array_equal(self._summed_by[side], self._labels[1 - side]):
            self._summed_by[side], self._sums[side] = self._labels[1 - side], self._y[side] @ others
        flows, totals = self._sums[side], self._totals[side]
        exposure = self._exposure[side] @ (others * self._levels[1 - side][..., None])

        def blocks(labels: np.ndarray) -> np.ndarray:
            members = indicators(labels).T
            self._flows = members @ flows
            for _ in range(2):
                omega = self._flows / (members * self._levels[side][:, None] @ exposure + _TINY)
                self._levels[side] = totals / ((exposure * omega[:, labels]).sum(2) + _TINY)
            self._expected = members * self._levels[side][:, None] @ exposure
            # A trace of flow, so that a unit may join a group that has sent nothing to some block.
            trace = 1e-3 * min(self._flows.mean(), 1)
            return (self._flows + trace) / (self._expected + trace)

        omega = blocks(before)
        scores = flows @ np.log(omega).mT - totals[..., None] * np.log(exposure @ omega.mT + _TINY)
        scores = scores.sum(0) + np.log(np.bincount(before))
        best = posteriors_of(scores)[0].max(1)
        self._refunds[side], self._misclassified[side] = -np.log(best).sum(), 1 - best.mean()
        labels = scores.argmax(1)
        if (labels == before).all() or len(np.unique(labels)) < self._least[side]:
            return False
        self._labels[side] = _compact(labels)
        blocks(self._labels[side])
        return True

    def _likelihood(self) -> float:
        units = sum(xlogy(*pair).sum() for pair in zip(self._totals, self._levels, strict=True))
        return float(units + xlogy(self._flows, self._flows / (self._expected + _TINY)).sum())

    def _cheapest_merge(self, side: int, groups: Groups) -> tuple[float, int, int, int]:
        """The loss of score, the side and the two groups."""
        axes = (2, 0, 1) if side else (1, 0, 2)
        flows, expected = self._flows.transpose(axes), self._expected.transpose(axes)
        pairs = np.array(np.nonzero(~np.tri(len(flows), dtype=bool)))
        flows, fitted = flows[pairs], expected[pairs]  # (2, pairs, T, H)
        for axis in (3, 0) * 3:
            fitted *= flows.sum(axis, keepdims=True) / (fitted.sum(axis, keepdims=True) + _TINY)
        losses = xlogy(flows, flows / (fitted + _TINY)).sum((0, 2, 3))
        sizes = np.bincount(groups[side])[pairs]
        losses += xlogy(sizes, sizes / sizes.sum(0)).sum(0)
        saved = (groups.counts[1 - side] - 1) * self._price_of_a_block(groups)
        kept, gone = pairs[:, losses.argmin()]
        return losses.min() - saved, side, kept, gone


def _compact(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
