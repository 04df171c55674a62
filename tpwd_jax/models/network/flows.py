"""A network's arrays, and the way to the device and back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tpwd_jax.device.buckets import bucket, room
from tpwd_jax.device.compiling import run_loop
from tpwd_jax.linear.blocks import Members, PairEffects, within
from tpwd_jax.models.network import loadings
from tpwd_jax.models.network.poisson import PoissonFit, maximise

_LEAST_ROOM = 8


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


def fit_poisson(
    flows: Flows, groups: Groups, dtype: str, start: np.ndarray | None = None, rough: bool = False
) -> PoissonFit:
    """`maximise`, in float64 on the host. A `rough` fit is good enough to compare groupings."""
    (n, m), (n_rows, n_columns) = flows.sides, groups.counts
    start = np.zeros(len(flows.x)) if start is None else start
    tolerance = max(1e-4 if rough else 1e-13, np.finfo(dtype).eps ** 1.25)
    exposure = flows.exposure if flows.offset is None else flows.exposure * np.exp(flows.offset)
    arrays = (_on_grid(values, dtype) for values in (flows.y, flows.x, exposure))
    given = _members(groups, dtype), start.astype(dtype), np.array(tolerance, dtype)
    fit = run_loop(maximise, *arrays, *given)
    senders, receivers, blocks = (part.astype(float) for part in fit.effects[:3])
    pairs = None if fit.effects.pairs is None else fit.effects.pairs[:n, :m].astype(float)
    effects = PairEffects(senders[:, :n], receivers[:, :m], blocks[:, :n_rows, :n_columns], pairs)
    fitted = fit.fitted[:, :n, :m].astype(float)
    return PoissonFit(fit.beta.astype(float), effects, fitted, int(fit.steps), bool(fit.converged))


def less_effects(values: np.ndarray, weights: np.ndarray, groups: Groups, dtype: str) -> np.ndarray:
    """`within`, for `values` (P, T, n, m)."""
    if not len(values):
        return values
    _, n, m = weights.shape
    arrays = _on_grid(weights, dtype), _on_grid(values, dtype), _members(groups, dtype)
    return run_loop(within, *arrays)[..., :n, :m].astype(float)


def less_loadings(
    values: np.ndarray, weights: np.ndarray, groups: Groups, factors: tuple, dtype: str
) -> np.ndarray:
    """`less_effects`, with loadings on the senders' `factors` (n, R) and on the receivers'."""
    (_, n, m), grid = weights.shape, _on_grid(weights, "float64")
    sides = []
    width = room(max(side.shape[1] for side in factors) + 1, 4) - 1
    for by_row, side in zip((grid, grid.mT), factors[::-1], strict=True):
        side = np.pad(side, [(0, by_row.shape[2] - len(side)), (0, width - side.shape[1])])
        found = loadings.Loadings.of(by_row, side)
        sides.append(loadings.Loadings(*(part.astype(dtype) for part in found)))
    arrays = grid.astype(dtype), _on_grid(values, dtype), _members(groups, dtype)
    return run_loop(loadings.within, *arrays, *sides)[..., :n, :m].astype(float)


def _on_grid(values: np.ndarray, dtype: str) -> np.ndarray:
    *leading, n, m = values.shape
    grid = np.zeros((*leading, bucket(n), bucket(m)), dtype)
    grid[..., :n, :m] = values
    return grid


def _members(groups: Groups, dtype: str) -> Members:
    """The padding is in the first group, where it has no weight."""
    slots = np.eye(room(max(groups.counts), _LEAST_ROOM), dtype=dtype)
    return Members(*(slots[np.pad(side, (0, bucket(len(side)) - len(side)))] for side in groups))
