"""The outcome and the regressors on the grid, from the values of a formula's factors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.panel.expressions import Evaluator, Need, Value
from tpwd_jax.panel.formula import Factor
from tpwd_jax.reading.limits import require_memory
from tpwd_jax.reading.numerals import whole_if_possible

_MOST_LEVELS = 1000
_BYTES_PER_VALUE = 24  # a column as read, its transform, and its place in x


@dataclass(frozen=True, eq=False)
class _Block:
    """A factor's columns: `matrix` has a row a cell or, if there are `codes`, a row a level."""

    labels: list[str]
    matrix: np.ndarray
    codes: np.ndarray | None = None

    def column(self, j: int) -> np.ndarray:
        return self.matrix[:, j] if self.codes is None else self.matrix[self.codes, j]


class Design:
    """A formula evaluated on a table."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._formula, self._grid, self._state = evaluator.formula, evaluator.grid, evaluator.state
        factors = [self._formula.outcome, *(f for term in self._formula.terms for f in term)]
        self._require_memory(len(set(factors)) - 1)
        self._values = {factor: evaluator.factor(factor) for factor in dict.fromkeys(factors)}
        self._columns = {name: value for (name, _), value in evaluator.columns.items()}
        self.column_names = tuple(self._columns)
        self.has_lags = any(back for value in self._values.values() for _, back in value.needs)

    def _require_memory(self, regressors: int) -> None:
        size = self._grid.size
        require_memory(
            _BYTES_PER_VALUE * size * (regressors + 1),
            f"A panel of {counted(size, 'cell')} with {counted(regressors, 'regressor')}",
            "Use fewer regressors or fewer units.",
        )

    def reasons(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each reason why a row may be unusable, with the (N, T) cells that it applies to."""
        grid = self._grid
        strict = [value for value in self._values.values() if not value.sets_missing]
        needs = sorted({need for value in strict for need in value.needs}, key=self._precedence)
        if lags := {back for _, back in needs if back}:
            entered = np.logical_or.accumulate(grid.present, axis=1)
            yield "no earlier period to lag from", ~grid.shift(entered, max(lags), False)
            gaps = np.logical_or.reduce([~grid.shift(grid.present, back, False) for back in lags])
            yield "a gap in the unit's periods leaves no row to lag from", gaps
        for name, lagged in dict.fromkeys((name, back > 0) for name, back in needs):
            missing = self._columns[name].missing.reshape(grid.shape)
            backs = [back for other, back in needs if other == name and (back > 0) == lagged]
            yield (
                f"missing value in {name}" + (" in the period to lag from" if lagged else ""),
                np.logical_or.reduce([grid.shift(missing, back, False) for back in backs]),
            )
        for factor, value in self._values.items():
            if value.sets_missing:
                yield f"missing value in {factor.label}", value.missing.reshape(grid.shape)

    def _precedence(self, need: Need) -> tuple[int, int]:
        return need[1], self.column_names.index(need[0])

    def lags_outcome(self) -> bool:
        """Whether a regressor is made from earlier values of all that the outcome is made from."""
        outcome = {name for name, _ in self._values[self._formula.outcome].needs}
        return any(
            outcome <= {name for name, back in value.needs if back}
            for factor, value in self._values.items()
            if factor != self._formula.outcome
        )

    def arrays(self, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
        """y (N, T), x (N, T, K) and the labels of x. Only the usable cells mean anything."""
        usable = usable.ravel()
        for factor, value in self._values.items():
            self._require_finite(factor, value, usable)
        outcome = self._values[self._formula.outcome]
        if outcome.coding is not None or np.ndim(outcome.data) != 1:
            raise TPWDError(
                f"The outcome {self._formula.outcome.label!r} must be one column of numbers."
            )

        terms = [self._blocks(term, usable) for term in self._formula.terms]
        width = sum(math.prod(len(block.labels) for block in blocks) for blocks in terms)
        self._require_memory(width)
        x = np.ones((self._grid.size, width))
        labels: list[str] = []
        for blocks in terms:
            for choice in product(*(range(len(block.labels)) for block in blocks)):
                chosen = list(zip(blocks, choice, strict=True))
                column = x[:, len(labels)]
                with np.errstate(all="ignore"):
                    for block, j in chosen:
                        column *= block.column(j)
                labels.append(":".join(block.labels[j] for block, j in chosen))
                if len(chosen) > 1:  # a product of finite numbers may overflow
                    self._require_finite(Factor(labels[-1], ""), Value(column), usable)
        shape = self._grid.shape
        return outcome.data.reshape(shape), x.reshape(*shape, width), tuple(labels)

    def _require_finite(self, factor: Factor, value: Value, usable: np.ndarray) -> None:
        if value.coding is not None:
            bad = value.missing
        elif isinstance(value.data, np.ndarray) and len(value.data) == len(usable):
            bad = ~np.asarray(np.isfinite(value.data).reshape(len(usable), -1).all(axis=1))
        elif isinstance(value.data, int | float) and factor != self._formula.outcome:
            return
        else:
            raise TPWDError(
                f"{factor.label!r} does not give a number for each row. If it gives categories, "
                "put it inside C()."
            )
        if (bad := bad & usable).any():
            cell = int(bad.argmax())
            inputs = ", ".join(
                f"{name} is {self._columns[name].data[cell - back]}"
                + (f" in {self._grid.periods[(cell - back) % self._grid.shape[1]]}" if back else "")
                for name, back in sorted(value.needs)
            )
            count = np.count_nonzero(bad)
            raise TPWDError(
                f"{factor.label!r} is not finite ({value.data[cell]}) at "
                + self._grid.describe(cell)
                + (f", where {inputs}" if inputs else "")
                + (f" (the first of {count:,} such rows)" if count > 1 else "")
                + ". Correct the data, mark it as missing, or change the formula."
            )

    def _blocks(self, term: tuple[Factor, ...], usable: np.ndarray) -> list[_Block]:
        spanned = [set(), *map(set, self._formula.terms)]  # the effects span the intercept
        blocks = []
        for factor in term:
            value = self._values[factor]
            if value.coding is not None:
                # A level goes when the term without this factor is in the model already.
                blocks.append(self._dummies(factor, usable, set(term) - {factor} in spanned))
            elif np.ndim(value.data) == 2:
                labels = [f"{factor.label}[{j + 1}]" for j in range(value.data.shape[1])]
                blocks.append(_Block(labels, value.data))
            else:
                blocks.append(_Block([factor.label], np.reshape(value.data, (-1, 1))))
        return blocks

    def _dummies(self, factor: Factor, usable: np.ndarray, reduced: bool) -> _Block:
        value = self._values[factor]
        coding = value.coding or {}
        codes, found = pd.factorize(pd.Series(value.data)[usable], sort=True)
        if found.dtype.kind == "f":
            found = pd.Index(whole_if_possible(found.to_numpy()))
        levels = self._state.setdefault(
            f"levels of {factor.label}", list(coding.get("levels", found.tolist()))
        )
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise TPWDError(
                f"{factor.label!r} has {counted(len(levels), 'level')} in the usable rows "
                f"({first_few(levels)}). It needs from 2 to {_MOST_LEVELS:,}: with one, it is "
                "constant. Remove the term or regroup its levels."
            )
        position = {level: j for j, level in enumerate(levels)}
        if unknown := [repr(level) for level in found.tolist() if level not in position]:
            raise TPWDError(
                f"{factor.label!r} has the level {first_few(unknown)}, which the model does not "
                f"know. Its levels are {first_few([repr(level) for level in levels], 12)}."
            )
        by_cell = np.zeros(len(usable), dtype=np.intp)
        by_cell[usable] = np.array([position[level] for level in found.tolist()])[codes]
        return _Block(*_contrasts(factor.label, coding.get("contrasts"), levels, reduced), by_cell)


def _contrasts(
    label: str, contrasts: Any, levels: list[Any], reduced: bool
) -> tuple[list[str], np.ndarray]:
    """The labels of a categorical factor's columns, and their values at each level."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    try:
        contrasts = TreatmentContrasts if contrasts is None else contrasts
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        template = contrasts.get_factor_format(levels, reduced_rank=reduced)
        labels = [template.format(name=label, field=column) for column in matrix.columns]
        return labels, np.asarray(matrix, dtype=np.float64)
    except Exception as error:  # the contrasts are the user's code
        raise TPWDError(f"The contrasts of {label!r} cannot be computed: {error}") from error
