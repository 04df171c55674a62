"""A network's arrays, and the way to the device and back."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.device.buckets import bucket, room
from tpwd_jax.device.compiling import run_loop
from tpwd_jax.linear.blocks import Members, PairEffects, within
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
        """(n, m) from (G, H)."""
        return by_block[:, self.receivers][self.senders]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(G, H) from (n, m)."""
        return indicators(self.senders).T @ values @ indicators(self.receivers)


class Flows(NamedTuple):
    """All zero in a missing pair."""

    y: np.ndarray  # (n, m)
    x: np.ndarray  # (K, n, m)
    exposure: np.ndarray  # (n, m): a known factor of the mean, and so a weight; 1 in plain data

    def only(self, pairs: np.ndarray) -> "Flows":
        return self._replace(y=self.y * pairs, exposure=self.exposure * pairs)

    def transposed(self) -> "Flows":
        return Flows(self.y.T, self.x.mT, self.exposure.T)


def one_group(shape: tuple[int, ...]) -> Groups:
    return Groups(*(np.zeros(size, np.int32) for size in shape))


def indicators(labels: np.ndarray) -> np.ndarray:
    """(n, G) from (n,)."""
    return np.eye(labels.max() + 1)[labels]


def fit_poisson(
    flows: Flows, groups: Groups, dtype: str, start: np.ndarray | None = None, rough: bool = False
) -> PoissonFit:
    """`maximise`, in float64 on the host. A `rough` fit is good enough to compare groupings."""
    (n, m), (n_rows, n_columns) = flows.y.shape, groups.counts
    start = np.zeros(len(flows.x)) if start is None else start
    tolerance = max(1e-4 if rough else 1e-13, np.finfo(dtype).eps ** 1.25)
    arrays = (_on_grid(values, dtype) for values in flows)
    given = _members(groups, dtype), start.astype(dtype), np.array(tolerance, dtype)
    fit = run_loop(maximise, *arrays, *given)
    senders, receivers, blocks = (part.astype(float) for part in fit.effects)
    effects = PairEffects(senders[:n], receivers[:m], blocks[:n_rows, :n_columns])
    fitted = fit.fitted[:n, :m].astype(float)
    return PoissonFit(fit.beta.astype(float), effects, fitted, int(fit.steps), bool(fit.converged))


def less_effects(values: np.ndarray, weights: np.ndarray, groups: Groups, dtype: str) -> np.ndarray:
    """`within`, for `values` (P, n, m)."""
    if not len(values):
        return values
    n, m = weights.shape
    arrays = _on_grid(weights, dtype), _on_grid(values, dtype), _members(groups, dtype)
    return run_loop(within, *arrays)[:, :n, :m].astype(float)


def _on_grid(values: np.ndarray, dtype: str) -> np.ndarray:
    *leading, n, m = values.shape
    grid = np.zeros((*leading, bucket(n), bucket(m)), dtype)
    grid[..., :n, :m] = values
    return grid


def _members(groups: Groups, dtype: str) -> Members:
    """The padding is in the first group, where it has no weight."""
    slots = np.eye(room(max(groups.counts), _LEAST_ROOM), dtype=dtype)
    return Members(*(slots[np.pad(side, (0, bucket(len(side)) - len(side)))] for side in groups))
