"""The two steps of a round, each worked out once for an input that recurs."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from tpwd_jax.core.first_step import Opening, opening
from tpwd_jax.core.linking import ONE_PROGRAM_UP_TO, Linkage, condense, link, linkage_of, run_round
from tpwd_jax.core.tuning.profiles import Scales
from tpwd_jax.device.batching import batched, in_batch
from tpwd_jax.device.buckets import bucket
from tpwd_jax.device.threads import concurrently
from tpwd_jax.linear.data import Data, project, unpadded
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import ranking, unit_keys
from tpwd_jax.options import Tuning

Item = TypeVar("Item")
Value = TypeVar("Value")
Blocks = list[tuple[np.ndarray, Linkage]]  # the units of each block, and their linkage

MANY_UNITS = 1000
BLOCK = 256


class Trials(NamedTuple):
    """A partition that recurs gives the same slope to the last bit, even on a GPU."""

    link: Callable[[np.ndarray], Linkage]  # of a slope
    link_early: Callable[[np.ndarray], Blocks]  # for rounds that only serve to improve the slope
    project: Callable[[np.ndarray], Regression]  # of labels
    opening: Callable[[], Opening]


def takes_shortcuts(n_units: int, options: Tuning) -> bool:
    """Whether early rounds stay within blocks, and the rounds end once the slope has settled."""
    return n_units > MANY_UNITS and options.tuning == "auto" and options.iterations is None


def trials_on(data: Data, options: Tuning) -> Trials:
    ahead: dict[bytes, tuple[np.ndarray, Scales]] = {}  # the distances at the last fit's slope

    @remembered
    def project_all(groups: np.ndarray) -> Regression:
        if len(data.y) > ONE_PROGRAM_UP_TO:
            return project(data, groups, options.effects)
        fit, square, scales = run_round(data, groups, None, options)
        if (n_groups := int(groups[groups.argmax()]) + 1) > 1:
            ahead.clear()
            ahead[fit.beta.tobytes()] = square, scales
        return unpadded(fit, data.n_units, n_groups, len(fit.beta))

    @remembered
    def link_all(beta: np.ndarray) -> Linkage:
        if (found := ahead.pop(beta.tobytes(), None)) is None:
            return link(data, beta, options)
        return linkage_of(beta, condense(found[0], data.n_units), found[1], options)

    @cache
    def blocks() -> list[tuple[np.ndarray, Data]]:
        pooled = project_all(np.zeros(data.n_units, np.int32))
        return [(units, data.take(units, BLOCK)) for units in deal_blocks(pooled)]

    @remembered
    def link_early(beta: np.ndarray) -> Blocks:
        """Ours: every unit still informs the slope, at a cost that is linear in their number."""
        if not takes_shortcuts(data.n_units, options):
            return [(np.arange(data.n_units), link_all(beta))]
        return batched(lambda b: (b[0], link(b[1], beta, options)), blocks(), BLOCK**2)

    return Trials(link_all, link_early, project_all, cache(partial(opening, data, options)))


def deal_blocks(pooled: Regression) -> list[np.ndarray]:
    """The units of each block, which is a cross-section of the `pooled` fit's residuals."""
    order = ranking(unit_keys(pooled.errors))
    n_blocks = -(-len(order) // BLOCK)
    return [order[first::n_blocks] for first in range(n_blocks)]


def remembered(step: Callable[[np.ndarray], Value]) -> Callable[[np.ndarray], Value]:
    known: dict[bytes, Value] = {}

    def once(values: np.ndarray) -> Value:
        if (key := values.tobytes()) not in known:
            known[key] = step(values)
        return known[key]

    return once


def fit_all(
    fit: Callable[[Item], Value],
    items: Sequence[Item],
    n_units: int,
    advance: Callable[[float], object],
) -> list[Value]:
    """`fit` of each panel of about `n_units`: in one batch, or if they are large in threads.

    A large panel's own steps keep a device busy, and threads add the host's other cores.
    """
    if n_units <= ONE_PROGRAM_UP_TO or in_batch():
        return batched(fit, items, bucket(n_units) ** 2, advance)
    found = []
    for value in concurrently(fit, items):
        found.append(value)
        advance(1 / len(items))
    return found
