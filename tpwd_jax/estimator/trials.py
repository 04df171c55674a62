"""The two steps of a round, each worked out once for an input that recurs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from tpwd_jax.core.projection.regression import Regression
from tpwd_jax.estimator.arrays import Data
from tpwd_jax.estimator.linking import Linkage, link
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.partitions import project

Value = TypeVar("Value")


class Trials(NamedTuple):
    """A partition that recurs gives the same slope to the last bit, even on a GPU."""

    link: Callable[[np.ndarray], Linkage]  # of a slope
    project: Callable[[np.ndarray], Regression]  # of labels


def trials_on(data: Data, options: Options) -> Trials:
    return Trials(
        _remembered(partial(link, data, options=options)),
        _remembered(partial(project, data, effects=options.effects)),
    )


def _remembered(step: Callable[[np.ndarray], Value]) -> Callable[[np.ndarray], Value]:
    known: dict[bytes, Value] = {}

    def once(values: np.ndarray) -> Value:
        if (key := values.tobytes()) not in known:
            known[key] = step(values)
        return known[key]

    return once
