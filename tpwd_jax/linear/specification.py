"""What a regression may have beside y and x: weights, instruments and absorbed effects."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Factor(NamedTuple):
    """Effects that are absorbed: for each level, a slope in each variable. Ones give a level."""

    codes: Any  # (N, T): each cell's level, from 0
    variables: Any  # (N, T, S)


class Specification(NamedTuple):
    """Arrays on the cells of y. What they hold in a missing cell is never read."""

    weights: Any = None  # (N, T), positive
    instruments: Any = None  # (N, T, L): those that are no regressors
    factors: tuple[Factor, ...] = ()
    n_endogenous: int = 0  # they are the last regressors

    def map(self, function: Callable[[Any], Any]) -> "Specification":
        """With `function` applied to each array."""
        weights, instruments = (part if part is None else function(part) for part in self[:2])
        factors = tuple(Factor._make(map(function, factor)) for factor in self.factors)
        return Specification(weights, instruments, factors, self.n_endogenous)

    def units(self, chosen: Any) -> "Specification":
        return self.map(lambda values: values[chosen])

    @property
    def is_plain(self) -> bool:
        return self.weights is None and self.instruments is None and not self.factors


PLAIN = Specification()
