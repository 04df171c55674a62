"""A formula's instruments and absorbed effects, and a column of weights, on a table's rows."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.linear.specification import Factor, Specification
from tpwd_jax.panel.clusters import crossed
from tpwd_jax.panel.data import Source, SpecificationNames
from tpwd_jax.panel.design import Design
from tpwd_jax.panel.formula_parts import Effect, FormulaParts
from tpwd_jax.panel.grid import Grid
from tpwd_jax.panel.layout import ZERO_WEIGHT, check_weights
from tpwd_jax.panel.variables import number_column


class Specified:
    """All parts of a formula, evaluated. `design` has the outcome and the regressors."""

    def __init__(
        self, parts: FormulaParts, grid: Grid, weights: str | None, fitted: Source | None
    ) -> None:
        self.effects, self.grid, self.weights_name = parts.effects, grid, weights
        self.design = Design(parts.regression, grid, fitted)
        self.exogenous, self.instruments, self.offset = (
            Design(text, grid) if text else None
            for text in (parts.exogenous, parts.instruments, parts.offset)
        )
        self.weights = None if weights is None else number_column(grid, weights)
        self.in_effects = {
            term: Design(f"{term} ~ 1", grid, is_trend=term in effect.slopes)
            for effect in self.effects
            for term in effect.factors + effect.slopes
        }
        others = filter(None, (self.instruments, self.offset))
        self.designs = [self.design, *others, *self.in_effects.values()]

    def reasons(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each reason why a cell may be unusable, with the mask (N, T) that it applies to."""
        for reason, rows in chain.from_iterable(design.reasons() for design in self.designs):
            yield reason, self.grid.on_grid(rows, False)
        if self.weights is not None:
            yield ZERO_WEIGHT, self.grid.on_grid(self.weights == 0, False)

    def specification(
        self, used: np.ndarray, terms: tuple[str, ...]
    ) -> tuple[Specification, SpecificationNames]:
        """In the `used` rows, for a regression with these `terms`."""
        if self.weights is not None:
            check_weights(self.weights, used, repr(self.weights_name), self.grid.describe_row)
        weights = None if self.weights is None else self.weights[used]
        factors = tuple(self._factor(effect, used) for effect in self.effects)
        effects = tuple(effect.name for effect in self.effects)
        if self.instruments is None or self.exogenous is None:
            return Specification(weights, None, factors), SpecificationNames((), effects)
        exogenous = self.exogenous.regressors(used)[1]
        z, labels, _ = self.instruments.regressors(used)
        excluded = tuple(label for label in labels if label not in exogenous)
        _check_instruments(terms, exogenous, excluded, self.design.formula.outcome)
        self._check_exogenous(self.exogenous, self.instruments)
        z, names = z[:, [*map(labels.index, excluded)]], SpecificationNames(excluded, effects)
        return Specification(weights, z, factors, len(terms) - len(exogenous)), names

    def _check_exogenous(self, exogenous: Design, instruments: Design) -> None:
        """Refuse an endogenous variable inside a term, an instrument or an effect."""
        outcome = self.design.formula.outcome
        given, excluded, terms = (
            dict([*design.reads().items()][1:]) for design in (exogenous, instruments, self.design)
        )
        endogenous = {label: reads for label, reads in terms.items() if label not in given}
        # In `x:w ~ x:z` it is w that is endogenous, and not x.
        cleared = {(label.strip("`"), 0) for label in given}.union(*excluded.values())
        effects = [pair for design in self.in_effects.values() for pair in design.reads().items()]
        for term, reads in endogenous.items():
            own = reads - cleared or reads
            if others := [label for label, its in [*excluded.items(), *effects] if own <= its]:
                raise TPWDError(
                    f"{others[0]!r} is made from the endogenous {term!r}, so it can be neither an "
                    "instrument nor an effect. Remove it. If it is exogenous all the same, add it "
                    "to the table as a column."
                )
            if inside := [label for label, its in given.items() if own <= its]:
                names = "|".join(map(re.escape, [term, *(name for name, _ in own)]))
                around = [re.split(rf"(?<![\w.])`?(?:{names})`?(?!\w)", label) for label in inside]
                more = [z.join(pieces) for pieces in around for z in excluded]
                parts = [
                    f"{outcome} ~ {' + '.join(t for t in given if t not in inside) or 1}",
                    " + ".join(effect.name for effect in self.effects),
                    f"{' + '.join([*endogenous, *inside])} ~ {' + '.join([*excluded, *more])}",
                ]
                raise TPWDError(
                    f"{inside[0]!r} is made from the endogenous {term!r}, but stands among the "
                    f"exogenous terms. Give it instruments too: {' | '.join(filter(None, parts))}"
                )

    def _factor(self, effect: Effect, used: np.ndarray) -> Factor:
        codes = crossed(self.in_effects[f].outcome(used, as_levels=True) for f in effect.factors)
        slopes = [self.in_effects[term].outcome(used) for term in effect.slopes]
        return Factor(codes, np.column_stack([np.ones(len(codes))] * effect.has_level + slopes))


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
        raise TPWDError(f"{own[0]!r} is among the instruments, but is not exogenous. Remove it.")
    if len(excluded) < len(endogenous):
        raise TPWDError(
            f"{counted(len(endogenous), 'endogenous regressor')} ({first_few(endogenous)}) cannot "
            f"be identified by {counted(len(excluded), 'instrument')} beside the other regressors. "
            "Give at least one for each."
        )
