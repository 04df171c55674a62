"""A formula on a table's rows: which rows are usable, their outcome and their regressors."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.panel.expressions import Evaluator
from tpwd_jax.panel.formula import Formula
from tpwd_jax.panel.matrix import Regressors, categories, model_matrix, most_columns
from tpwd_jax.panel.rows import PanelRows
from tpwd_jax.panel.values import MISSING, UNDEFINED, Reads, Value, any_in_row
from tpwd_jax.reading.limits import require_memory

_BYTES_PER_VALUE = 24  # a column as read, its transform, and its place in x


class Design:
    """A formula evaluated on rows. For new rows, pass the `state` that the fit's design learned."""

    def __init__(
        self,
        formula: Formula,
        rows: PanelRows,
        state: dict[str, Any] | None = None,
        is_trend: bool = False,
    ) -> None:
        self.formula, self.rows, self.state = formula, rows, state or {}
        self._require_memory(len(formula.factors) - 1)
        self._evaluator = Evaluator(formula, rows, self.state, state is not None, is_trend)
        self._values = {label: self._evaluated(label) for label in formula.factors}
        self.column_names = tuple(dict.fromkeys(name for name, _ in self._evaluator.columns))
        self.lags = {back for value in self._values.values() for _, back in value.reads} - {0}

    def _evaluated(self, label: str) -> Value:
        with self.formula.computing(label):
            value = self._evaluator.value(self.formula.factors[label])
        if value.coding is not None:
            return value
        if isinstance(value.data, int | float):
            return Value(np.broadcast_to(float(value.data), self.rows.size))
        if not value.reads or getattr(getattr(value.data, "dtype", 0), "kind", "O") not in "biuf":
            raise TPWDError(
                f"{label!r} does not give a number for each row. If it gives categories, write "
                f"C({label})."
            )
        return replace(value, data=np.asarray(value.data, dtype=np.float64))

    def _require_memory(self, regressors: int) -> None:
        cells = self.rows.grid.size
        what = f"A panel of {counted(cells, 'cell')} with {counted(regressors, 'regressor')}"
        needed = _BYTES_PER_VALUE * cells * (regressors + 1)
        require_memory(needed, what, "Use fewer regressors or fewer units.")

    def reasons(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each reason why a row may be unusable, with the (rows,) mask that it applies to."""
        gaps = {k: gap for k, v in self._values.items() if np.any(gap := v.status == MISSING)}
        if lags := {back for label in gaps for _, back in self._values[label].reads} - {0}:
            lost = np.logical_or.reduce([*gaps.values()])
            yield from ((why, rows & lost) for why, rows in self.rows.without_lags(lags))
        needs = [(*read, k) for k in gaps for read in self._values[k].reads - self._values[k].fills]
        statuses = {name: value.status for (name, _), value in self._evaluator.columns.items()}
        reasons: dict[str, Any] = {}
        for name, back, label in sorted(needs, key=lambda n: (n[1], self.column_names.index(n[0]))):
            if (missing := statuses[name] > 0).any():
                why = f"missing value in {name}" + (
                    f" in the period to {'lag' if back > 0 else 'lead'} from" * bool(back)
                )
                missing = self.rows.earlier(missing, back, False) if back else missing
                reasons[why] = reasons.get(why, False) | (missing & gaps[label])
        yield from reasons.items()
        yield from ((f"missing value in {label}", gap) for label, gap in gaps.items())

    def reads(self) -> dict[str, Reads]:
        """For the outcome and each term, the columns that it is made from."""
        terms = [(self.formula.outcome,), *self.formula.terms]
        return {":".join(t): frozenset().union(*(self._values[f].reads for f in t)) for t in terms}

    def lags_outcome(self) -> bool:
        """Whether a regressor is made from earlier values of all that the outcome is made from."""
        outcome, *others = (value.reads for value in self._values.values())
        names = {name for name, _ in outcome}
        return any(names <= {name for name, back in reads if back > 0} for reads in others)

    def outcome(self, usable: np.ndarray) -> np.ndarray:
        """(n,), in the n usable rows."""
        value = self._values[label := self.formula.outcome]
        if value.coding is not None or value.data.ndim != 1 or not value.reads:
            raise TPWDError(f"The outcome {label!r} must be one column of numbers.")
        self._require_finite(label, value, usable)
        return value.data[usable]

    def levels(self, usable: np.ndarray) -> Any:
        """(n,): the categories of an outcome that is written as C(...)."""
        self._require_finite(label := self.formula.outcome, self._values[label], usable)
        return self._values[label].data[usable]

    def is_number(self, label: str) -> bool:
        """Whether a factor is one column of numbers."""
        return self._values[label].coding is None and self._values[label].data.ndim == 1

    def numbers(self, label: str, usable: np.ndarray) -> np.ndarray:
        """(n,) or (n, columns): a factor's values, or a code for each of its categories."""
        if (value := self._values[label]).coding is None:
            return value.data[usable]
        return pd.factorize(value.data.array[usable])[0]

    def regressors(self, usable: np.ndarray) -> Regressors:
        factors = {}
        for label in dict.fromkeys(label for term in self.formula.terms for label in term):
            self._require_finite(label, value := self._values[label], usable)
            factors[label] = value.data
            if value.coding is not None:
                with self.formula.computing(label, "The contrasts of "):
                    factors[label] = categories(label, value, usable, self.state)
        self._require_memory(most_columns(self.formula, factors))
        with self.formula.computing(self.formula.outcome, "The regressors of "):
            found = model_matrix(self.formula, factors, usable)
        # A product of finite numbers may overflow.
        if max(map(len, self.formula.terms), default=0) > 1 and not np.isfinite(found.x).all():
            row, j = np.argwhere(~np.isfinite(found.x))[0]
            place = self.rows.describe(np.flatnonzero(usable)[row])
            raise TPWDError(f"{found.labels[j]!r} is not finite at {place}. Rescale its factors.")
        return found

    def _require_finite(self, label: str, value: Value, usable: np.ndarray) -> None:
        bad = value.status == UNDEFINED
        if value.data.dtype == np.float64:
            bad = bad | any_in_row(~np.isfinite(np.asarray(value.data)))
        if (bad := bad & usable).any():
            row, count = int(bad.argmax()), np.count_nonzero(bad)
            inputs = ", ".join(
                f"{name} is {self.rows.recall(self._evaluator.column(name, None).data, row, back)}"
                for name, back in sorted(value.reads)
            )
            shown = value.data[row]
            is_hidden = value.coding is not None or np.isfinite(shown).all()
            raise TPWDError(
                f"{label!r} is not finite ({'in a part of it' if is_hidden else shown}) at "
                + self.rows.describe(row)
                + (f", where {inputs}" if inputs else "")
                + (f" (the first of {count:,} such rows)" if count > 1 else "")
                + ". Correct the data, mark it as missing, or change the formula."
            )
