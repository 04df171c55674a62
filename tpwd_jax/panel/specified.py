"""A formula's instruments and absorbed effects, and a column of weights, on a table's rows."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.linear.specification import Factor, Specification
from tpwd_jax.panel.data import SpecificationNames
from tpwd_jax.panel.design import Design
from tpwd_jax.panel.formula import parse_formula
from tpwd_jax.panel.formula_parts import Effect, FormulaParts, split_outside_brackets
from tpwd_jax.panel.rows import PanelRows
from tpwd_jax.panel.variables import number_column
from tpwd_jax.reading.column_names import canonical

ZERO_WEIGHT = "the weight is zero"


class Specified:
    """All parts of a formula, evaluated. `design` has the outcome and the regressors."""

    def __init__(self, parts: FormulaParts, rows: PanelRows, weights: str | None) -> None:
        def evaluated(text: str, is_trend: bool = False) -> Design:
            return Design(parse_formula(text, rows.table.names), rows, is_trend=is_trend)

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
                power = "**".join(split_outside_brackets(name, "^"))  # as fixest reads year^2
                self.slopes[name] = evaluated(
                    f"I({power}) ~ 1" if "**" in power else f"{name} ~ 1", True
                )
        self.offset = evaluated(parts.offset) if parts.offset else None
        others = [design for design in (self.instruments, self.offset) if design]
        self.designs = [self.design, *others, *self.factors.values(), *self.slopes.values()]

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
        self._check_exogenous(self.exogenous, self.instruments)
        found = Specification(
            weights, z[:, [*excluded.values()]], factors, len(terms) - len(exogenous)
        )
        return found, names._replace(instruments=tuple(excluded))

    def _check_exogenous(self, exogenous: Design, instruments: Design) -> None:
        """Refuse an endogenous variable inside a term, an instrument or an effect."""
        (outcome, _), *given = exogenous.reads().items()
        _, *excluded = instruments.reads().items()
        _, *terms = self.design.reads().items()
        endogenous = {label: reads for label, reads in terms if label not in dict(given)}
        # In `x:w ~ x:z` it is w that is endogenous, and not x.
        cleared = {(label.strip("`"), 0) for label, _ in given}.union(*dict(excluded).values())
        effects = [
            pair for d in (self.factors | self.slopes).values() for pair in d.reads().items()
        ]
        for term, reads in endogenous.items():
            own = reads - cleared or reads
            if others := [label for label, its in [*excluded, *effects] if own <= its]:
                raise TPWDError(
                    f"{others[0]!r} is made from the endogenous {term!r}, so it can be neither an "
                    "instrument nor an effect. Remove it. If it is exogenous all the same, add it "
                    "to the table as a column."
                )
            if inside := [label for label, its in given if own <= its]:
                names = "|".join(map(re.escape, [term, *(name for name, _ in own)]))
                more = [
                    re.sub(rf"(?<![\w.])`?(?:{names})`?(?!\w)", z.replace("\\", r"\\"), label)
                    for label in inside
                    for z in dict(excluded)
                ]
                parts = [
                    f"{outcome} ~ {' + '.join(t for t, _ in given if t not in inside) or 1}",
                    " + ".join(effect.name for effect in self.parts.effects),
                    " ~ ".join(map(" + ".join, [[*endogenous, *inside], [*dict(excluded), *more]])),
                ]
                raise TPWDError(
                    f"{inside[0]!r} is made from the endogenous {term!r}, but stands among the "
                    f"exogenous terms. Give it instruments too: {' | '.join(filter(None, parts))}"
                )

    def _factor(self, effect: Effect, used: np.ndarray) -> Factor:
        codes = np.zeros(np.count_nonzero(used), np.int64)
        for name in effect.factors:
            own, levels = pd.factorize(self.factors[name].levels(used))
            codes = pd.factorize(codes * len(levels) + own)[0]
        columns = [np.ones(len(codes))] * effect.has_level
        columns += [self.slopes[name].outcome(used) for name in effect.slopes]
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
