"""A formula's instruments and absorbed effects, and a column of weights, on a table's rows."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.linear.specification import Factor, Specification
from tpwd_jax.panel.data import SpecificationNames
from tpwd_jax.panel.design import Design
from tpwd_jax.panel.formula import parse_formula
from tpwd_jax.panel.formula_parts import Effect, FormulaParts
from tpwd_jax.panel.rows import PanelRows
from tpwd_jax.panel.variables import number_column
from tpwd_jax.reading.column_names import canonical

ZERO_WEIGHT = "the weight is zero"


class Specified:
    """All parts of a formula, evaluated. `design` has the outcome and the regressors."""

    def __init__(self, parts: FormulaParts, rows: PanelRows, weights: str | None) -> None:
        def evaluated(text: str) -> Design:
            return Design(parse_formula(text, rows.table.names), rows)

        self.parts, self.rows, self.design = parts, rows, evaluated(parts.regression)
        self.exogenous = evaluated(parts.exogenous) if parts.exogenous else None
        self.instruments = evaluated(parts.instruments) if parts.instruments else None
        self.weights_name = weights
        self.weights = None if weights is None else number_column(rows, canonical(weights))
        self.factors, self.slopes = {}, {}
        for effect in parts.effects:
            for name in effect.factors:
                self.factors[name] = evaluated(
                    f"{name if name.startswith('C(') else f'C({name})'} ~ 1"
                )
            for name in effect.slopes:
                if not self._is_dated(name):
                    self.slopes[name] = evaluated(f"{name} ~ 1")
        self.offset = evaluated(parts.offset) if parts.offset else None
        others = [design for design in (self.instruments, self.offset) if design]
        self.designs = [self.design, *others, *self.factors.values(), *self.slopes.values()]

    def _is_dated(self, name: str) -> bool:
        """Periods that are no numbers, such as dates, are counted in a trend."""
        periods = self.rows.grid.periods
        return name.strip("`") == periods.name and periods.dtype.kind not in "iuf"

    def reasons(self) -> Iterator[tuple[str, np.ndarray]]:
        for design in self.designs:
            yield from design.reasons()
        if self.weights is not None:
            yield ZERO_WEIGHT, self.weights == 0

    def specification(
        self, used: np.ndarray, terms: tuple[str, ...]
    ) -> tuple[Specification, SpecificationNames]:
        """In the `used` rows, for a regression with these `terms`."""
        weights = None
        if self.weights is not None:
            weights, rows = self.weights[used], np.flatnonzero(used)
            check_weights(weights, repr(self.weights_name), lambda at: self.rows.describe(rows[at]))
        factors = tuple(self._factor(effect, used) for effect in self.parts.effects)
        names = SpecificationNames((), tuple(effect.name for effect in self.parts.effects))
        if self.instruments is None or self.exogenous is None:
            return Specification(weights, None, factors), names
        exogenous = self.exogenous.regressors(used).labels
        z, labels, _ = self.instruments.regressors(used)
        excluded = {label: j for j, label in enumerate(labels) if label not in exogenous}
        _check_instruments(terms, exogenous, tuple(excluded), self.design.formula.outcome)
        found = Specification(
            weights, z[:, [*excluded.values()]], factors, len(terms) - len(exogenous)
        )
        return found, names._replace(instruments=tuple(excluded))

    def _factor(self, effect: Effect, used: np.ndarray) -> Factor:
        codes = np.zeros(np.count_nonzero(used), np.int64)
        for name in effect.factors:
            own, levels = pd.factorize(self.factors[name].levels(used))
            codes = pd.factorize(codes * len(levels) + own)[0]
        grid, columns = self.rows.grid, [np.ones(len(codes))] * effect.has_level
        for name in effect.slopes:
            if name in self.slopes:
                columns.append(self.slopes[name].outcome(used))
            else:
                columns.append(self.rows.off_grid(np.indices(grid.shape, float)[1])[used])
        return Factor(codes, np.column_stack(columns))


def check_weights(weights: np.ndarray, name: str, describe: Callable[[int], str]) -> None:
    """Refuse missing and negative `weights` (n,). `describe` says where one of them stands."""
    if len(bad := np.flatnonzero(~(weights >= 0))):
        first = "missing" if np.isnan(weights[bad[0]]) else f"{weights[bad[0]]:g}"
        others = f" (the first of {len(bad):,} such rows)" if len(bad) > 1 else ""
        raise TPWDError(
            f"The weight {name} is {first} at {describe(int(bad[0]))}{others}. A weight must be a "
            "number from 0 up. Give 0 to leave a row out."
        )


def _check_instruments(
    terms: tuple[str, ...], exogenous: tuple[str, ...], excluded: tuple[str, ...], outcome: str
) -> None:
    endogenous = terms[len(exogenous) :]
    if terms[: len(exogenous)] != exogenous or not endogenous:
        raise TPWDError(
            "An endogenous regressor stands before the first '|' too, or changes how the "
            "categories there are coded. Name it only before the last '~', as in 'y ~ x | w ~ z'."
        )
    if own := [name for name in (outcome, *endogenous) if name in excluded]:
        raise TPWDError(
            f"{own[0]!r} is among the instruments, but is not exogenous. Remove it there."
        )
    if len(excluded) < len(endogenous):
        raise TPWDError(
            f"{counted(len(endogenous), 'endogenous regressor')} ({first_few(endogenous)}) cannot "
            f"be identified by {counted(len(excluded), 'instrument')} beside the other regressors. "
            "Give at least one for each."
        )
