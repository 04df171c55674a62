"""The two steps of a round, each worked out once for an input that recurs."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from tpwd_jax.core.linking import Linkage, link
from tpwd_jax.device.threads import concurrently
from tpwd_jax.linear.data import Data, project
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import ranking, unit_keys
from tpwd_jax.options import Tuning

Value = TypeVar("Value")
Blocks = list[tuple[np.ndarray, Linkage]]  # the units of each block, and their linkage

MANY_UNITS = 1000
BLOCK = 256


class Trials(NamedTuple):
    """A partition that recurs gives the same slope to the last bit, even on a GPU."""

    link: Callable[[np.ndarray], Linkage]  # of a slope
    link_early: Callable[[np.ndarray], Blocks]  # for rounds that only serve to improve the slope
    project: Callable[[np.ndarray], Regression]  # of labels


def takes_shortcuts(n_units: int, options: Tuning) -> bool:
    """Whether early rounds stay within blocks, and the rounds end once the slope has settled."""
    return n_units > MANY_UNITS and options.tuning == "auto" and options.iterations is None


def trials_on(data: Data, options: Tuning) -> Trials:
    link_all = _remembered(partial(link, data, options=options))
    project_all = _remembered(partial(project, data, effects=options.effects))

    @cache
    def blocks() -> list[tuple[np.ndarray, Data]]:
        order = ranking(unit_keys(project_all(np.zeros(data.n_units, np.int32)).errors))
        n_blocks = -(-data.n_units // BLOCK)
        dealt = [order[first::n_blocks] for first in range(n_blocks)]
        return [(units, data.take(units, BLOCK)) for units in dealt]

    def link_early(beta: np.ndarray) -> Blocks:
        """Ours: every unit still informs the slope, at a cost that is linear in their number."""
        if not takes_shortcuts(data.n_units, options):
            return [(np.arange(data.n_units), link_all(beta))]
        quiet = replace(options, progress=False)
        return list(concurrently(lambda block: (block[0], link(block[1], beta, quiet)), blocks()))

    return Trials(link_all, _remembered(link_early), project_all)


def _remembered(step: Callable[[np.ndarray], Value]) -> Callable[[np.ndarray], Value]:
    known: dict[bytes, Value] = {}

    def once(values: np.ndarray) -> Value:
        if (key := values.tobytes()) not in known:
            known[key] = step(values)
        return known[key]

    return once
