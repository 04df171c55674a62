"""A validated panel: arrays with their labels, and an account of what was left out."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.linear.specification import PLAIN, Specification

# For each variable whose slope varies in time, the regressors that it is part of, and its factor in
# each by period.
Curves = dict[str, dict[str, np.ndarray]]


@dataclass(frozen=True)
class LeftOut:
    """Rows of the input that the fit does not use, for one reason."""

    reason: str  # completes "12 rows left out: ..."
    rows: int
    units: tuple[object, ...] = ()  # the units that lost all their rows for this reason


@dataclass(frozen=True)
class Expansion:
    """The regressors that a term with categories, or one crossed with such a term, expands to."""

    references: dict[str, int]  # by label: how many of its factors are at their reference level
    named: bool  # whether the formula names the term itself


@dataclass(frozen=True, eq=False)
class Source:
    """How a long table became the panel: enough to map results back and to read new units."""

    formula: str
    unit: str
    time: str
    index: pd.Index  # of the input's rows, in their order
    cells: np.ndarray  # (rows,): i * T + t of each row, or -1 where the row is left out
    grid: pd.Index | None = None  # all periods of the table, also those that only serve lags
    columns: tuple[str, ...] = ()  # the columns that the formula reads
    # What transforms learned from the data (means, knots, categories), as plain values.
    state: dict[str, Any] = field(default_factory=dict)
    na_values: dict[str | None, tuple[str, ...]] = field(default_factory=dict)  # by column
    curves: Curves = field(default_factory=dict)


class SpecificationNames(NamedTuple):
    """What the user called the parts of a `Specification`."""

    instruments: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()  # also those that the option `effects` has taken over
    absorbed_instruments: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Panel:
    """Float64 arrays that are finite, except that a missing cell is NaN in y and in all of x."""

    y: np.ndarray  # (N, T)
    x: np.ndarray  # (N, T, K)
    units: pd.Index
    periods: pd.Index  # in order of time; each has an observed cell
    outcome: str
    terms: tuple[str, ...]
    source: Source | None = None  # None when the panel came as arrays
    left_out: tuple[LeftOut, ...] = ()
    warnings: tuple[str, ...] = ()
    lagged_outcome: bool = False  # whether a regressor is a lag of the outcome
    array_shape: tuple[int, int] | None = None  # of the caller's y, when the panel came as arrays
    expansions: tuple[Expansion, ...] = ()  # not yet checked against the fixed effects
    absorbed: tuple[str, ...] = ()  # the regressors that this check left out
    specification: Specification = PLAIN
    names: SpecificationNames = field(default_factory=SpecificationNames)
    clusters: pd.Series | None = None  # by unit, even if left out since; in a network, by input row
    groups: pd.Series | None = None  # likewise, if the user knows them
    offset: np.ndarray | None = None  # (N, T); only in a Poisson model
    # (N, T, W): codes in each of W ways, where one set of whole units does not describe the
    # clusters. `clusters` then has the coarsest way that nests the units, if one does.
    cell_clusters: np.ndarray | None = None

    @property
    def key_names(self) -> tuple[str, str]:
        """What the data call the unit and the period."""
        return (self.source.unit, self.source.time) if self.source else ("unit", "period")

    @property
    def observed(self) -> np.ndarray:
        """(N, T), true where a cell has data."""
        return ~np.isnan(self.y)

    def owned(self) -> "Panel":
        """With copies of the arrays that were borrowed, which are the read-only ones."""
        y, x = (np.require(values, requirements="W") for values in (self.y, self.x))
        return replace(self, y=y, x=x)
