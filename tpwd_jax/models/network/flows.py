"""A network's arrays by period, sender and receiver, and the way to its panel and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.panel import Panel


class Groups(NamedTuple):
    """Labels from 0, with none unused."""

    senders: np.ndarray  # (n,)
    receivers: np.ndarray  # (m,)

    @property
    def counts(self) -> tuple[int, int]:
        return int(self.senders.max()) + 1, int(self.receivers.max()) + 1

    def on_pairs(self, by_block: np.ndarray) -> np.ndarray:
        """(..., n, m) from (..., G, H)."""
        return by_block[..., self.receivers][..., self.senders, :]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(..., G, H) from (..., n, m)."""
        return indicators(self.senders).T @ values @ indicators(self.receivers)


class Flows(NamedTuple):
    """All zero where a flow is missing. With several periods, each pair has an effect."""

    y: np.ndarray  # (T, n, m), times the exposure
    x: np.ndarray  # (K, T, n, m)
    exposure: np.ndarray  # (T, n, m): a factor of y and of its mean, and so a weight
    offset: np.ndarray | None = None  # (T, n, m)

    @property
    def sides(self) -> tuple[int, int]:
        return self.y.shape[1], self.y.shape[2]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Flows":
        return Flows._make(None if values is None else function(values) for values in self)

    def for_search(self) -> "Flows":
        """Without weights, as in `fit`. The offset is a regressor, since roots halve its slope."""
        seen = self.exposure > 0
        x = self.x if self.offset is None else np.concatenate([self.x, self.offset[None]])
        if (self.exposure == seen).all():
            return Flows(self.y, x, self.exposure)
        return Flows(self.y / np.where(seen, self.exposure, 1), x, 1.0 * seen)


def effect_axes(n_periods: int) -> tuple[int, ...]:
    """The axes of (T, n, m) along which the effects of pairs, senders and receivers are fixed."""
    return (0, 2, 1) if n_periods > 1 else (2, 1)


def path_length(n_periods: int) -> int:
    """A block's free effects. Over time, the pair effects take its level."""
    return max(n_periods - 1, 1)


def one_group(sides: tuple[int, int]) -> Groups:
    return Groups(*(np.zeros(size, np.int32) for size in sides))


def indicators(labels: np.ndarray) -> np.ndarray:
    """(n, G) from (n,)."""
    return np.eye(labels.max() + 1)[labels]


class Layout:
    """Without time, a panel's units are the senders and its periods the receivers. With time, its
    units are the pairs."""

    def __init__(self, panel: Panel) -> None:
        self.senders, self.receivers = panel.units, panel.periods
        self.periods: pd.Index | None = None
        if isinstance(panel.units, pd.MultiIndex):
            (rows, columns), (senders, receivers) = panel.units.codes, panel.units.levels
            self.senders, self.receivers = senders[np.unique(rows)], receivers[np.unique(columns)]
            self.periods = panel.periods
            self.pairs: Any = tuple(np.unique(s, return_inverse=True)[1] for s in (rows, columns))

    def spread(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """(T, n, m, ...) from `values` on the panel's cells, with `fill` for an absent pair."""
        if self.periods is None:
            return values[None]
        shape = (len(self.periods), len(self.senders), len(self.receivers), *values.shape[2:])
        whole = np.full(shape, fill, values.dtype)
        whole[:, *self.pairs] = values.swapaxes(0, 1)
        return whole

    def on_panel(self, values: np.ndarray) -> np.ndarray:
        """The panel's cells of `values` (T, n, m)."""
        return values[0] if self.periods is None else values[:, *self.pairs].T
