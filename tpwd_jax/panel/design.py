"""A formula on a table's rows: which rows are usable, their outcome and their regressors.

formulaic codes the categories, multiplies the factors and names the columns. Its model spec
follows from the formula and the fitted levels, so a result stores only those.
"""

import math
import re
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few, first_of
from tpwd_jax.panel.data import Curves, Expansion, Source
from tpwd_jax.panel.expressions import FINE, MISSING, UNDEFINED, Evaluator, Reads, Value, any_in_row
from tpwd_jax.panel.formula import Formula, parse_formula
from tpwd_jax.panel.grid import Grid
from tpwd_jax.panel.variables import like
from tpwd_jax.reading.limits import require_memory
from tpwd_jax.reading.numerals import whole_if_possible

_BYTES_PER_VALUE = 24  # a column as read, its transform, and its place in x
_MOST_LEVELS = 1000
_VALUES_AT_ONCE = 2**20  # formulaic copies each column several times
_MARK = "\0"  # starts each factor's part of a column's name; a label may hold any other sign


class Design:
    """A formula evaluated on a grid's n rows. `used` is always a mask (n,) of m usable ones.

    New rows take what transforms have learned from the `fitted` ones.
    """

    def __init__(
        self, text: str, grid: Grid, fitted: Source | None = None, is_trend: bool = False
    ) -> None:
        self.formula = formula = parse_formula(text, fitted.columns if fitted else grid.table.names)
        self.grid, self.state = grid, _learned(fitted) if fitted else {}
        self._require_memory(len(formula.factors) - 1)
        self._evaluator = Evaluator(formula, grid, self.state, bool(fitted), is_trend)
        self._values = {label: self._evaluated(label) for label in formula.factors}
        self.column_names = tuple(dict.fromkeys(name for name, _ in self._evaluator.columns))
        self.lags = {back for value in self._values.values() for _, back in value.reads} - {0}

    def _evaluated(self, label: str) -> Value:
        with self.formula.computing(label):
            value = self._evaluator.value(self.formula.factors[label])
        if value.coding is not None:
            return value
        if isinstance(value.data, int | float):
            return Value(np.broadcast_to(float(value.data), self.grid.size))
        if not value.reads or getattr(getattr(value.data, "dtype", 0), "kind", "O") not in "biuf":
            raise TPWDError(
                f"{label!r} does not give a number for each row. For categories, write C({label})."
            )
        return replace(value, data=np.asarray(value.data, dtype=np.float64))

    def _require_memory(self, regressors: int) -> None:
        cells = self.grid.present.size
        what = f"A panel of {counted(cells, 'cell')} with {counted(regressors, 'regressor')}"
        needed = _BYTES_PER_VALUE * cells * (regressors + 1)
        require_memory(needed, what, "Use fewer regressors or fewer units.")

    def reasons(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each reason why a row may be unusable, with the mask (n,) that it applies to."""
        gaps = {k: gap for k, v in self._values.items() if np.any(gap := v.status == MISSING)}
        if lags := {back for label in gaps for _, back in self._values[label].reads} - {0}:
            lost = np.logical_or.reduce([*gaps.values()])
            yield from ((why, rows & lost) for why, rows in self.grid.without_lags(lags))
        needs = [(*read, k) for k in gaps for read in self._values[k].reads - self._values[k].fills]
        statuses = {name: value.status for (name, _), value in self._evaluator.columns.items()}
        for name, back, label in sorted(needs, key=lambda n: (n[1], self.column_names.index(n[0]))):
            when = f" in the period to {'lag' if back > 0 else 'lead'} from" if back else ""
            missing = self.grid.earlier(statuses[name] > FINE, back, False)
            yield f"missing value in {name}{when}", missing & gaps[label]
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

    def outcome(self, used: np.ndarray, as_levels: bool = False) -> Any:
        """(m,) numbers; or `as_levels`, the categories of an outcome that is written as C(...)."""
        value = self._values[label := self.formula.outcome]
        if not as_levels and (value.coding is not None or value.data.ndim != 1 or not value.reads):
            raise TPWDError(f"The outcome {label!r} must be one column of numbers.")
        self._require_finite(label, used)
        return value.data[used]

    def _require_finite(self, label: str, used: np.ndarray) -> None:
        bad = (value := self._values[label]).status == UNDEFINED
        if value.data.dtype == np.float64:
            bad = bad | any_in_row(~np.isfinite(np.asarray(value.data)))
        if len(rows := np.flatnonzero(bad & used)):
            row, column = rows[0], self._evaluator.column
            inputs = ", ".join(
                f"{name} is {self.grid.recall(column(name, None).data, row, back)}"
                for name, back in sorted(value.reads)
            )
            where = f", where {inputs}" if inputs else ""
            is_hidden = value.coding is not None or np.isfinite(value.data[row]).all()
            raise TPWDError(
                f"{label!r} is not finite ({'in a part of it' if is_hidden else value.data[row]}) "
                f"at {self.grid.describe_row(row)}{where}"
                f"{first_of(len(rows), 'row')}. Correct the data, mark it as missing, or change "
                "the formula."
            )

    def regressors(
        self, used: np.ndarray
    ) -> tuple[np.ndarray, tuple[str, ...], tuple[Expansion, ...]]:
        """x (m, K), its labels, and the expansions among the terms."""
        terms, factors = self.formula.terms, {}
        for label in dict.fromkeys(chain(*terms)):
            self._require_finite(label, used)
            with self.formula.computing(label, "The contrasts of "):
                value = self._values[label]
                is_number = value.coding is None
                factors[label] = value.data if is_number else _coded(label, value, used, self.state)
        widths = {label: math.prod(factor.shape[1:]) for label, factor in factors.items()}
        self._require_memory(most := sum(math.prod(widths[f] for f in term) for term in terms))
        if all(len(term) == 1 and len(factors[term[0]].shape) == 1 for term in terms):
            x = np.empty((np.count_nonzero(used), most))  # formulaic would take a millisecond
            for j, factor in enumerate(factors.values()):
                x[:, j] = factor if len(x) == len(used) else factor[used]
            return x, tuple(factors), ()
        with self.formula.computing(self.formula.outcome, "The regressors of "):
            x, labels, expansions = _model_matrix(self.formula, factors, used, most)
        if not np.isfinite(x).all():  # a product of finite numbers may overflow
            row, j = np.argwhere(~np.isfinite(x))[0]
            place = self.grid.describe_row(np.flatnonzero(used)[row])
            raise TPWDError(f"{labels[j]!r} is not finite at {place}. Rescale its factors.")
        return x, labels, expansions

    def curves(self, used: np.ndarray, x: np.ndarray, labels: tuple[str, ...]) -> Curves:
        """The slopes that vary in time: variables times functions of it, as in `x:bs(year, df=6)`.

        A factor is NaN in a period in which the variable is zero for all.
        """
        products = [term for term in self.formula.terms if len(term) > 1]
        if not (products and self.grid.timeline):
            return {}
        periods, n_periods = np.nonzero(self.grid.present)[1][used], len(self.grid.periods)
        a_row = np.zeros(n_periods, np.intp)
        a_row[periods] = np.arange(len(periods))

        def is_of_time(value: Value) -> bool:
            values = value.data[used] if value.coding is None else pd.factorize(value.data[used])[0]
            return bool((values == values[a_row[periods]]).all())

        curves: Curves = {}
        for term in products:
            own = {f: value for f in term if not is_of_time(value := self._values[f])}
            are_numbers = all(v.coding is None and v.data.ndim == 1 for v in own.values())
            if not (0 < len(own) < len(term) and are_numbers):
                continue
            variable = np.prod([value.data[used] for value in own.values()], axis=0)
            scaled = variable / (np.abs(variable).max() or 1)
            totals = np.bincount(periods, scaled * variable, n_periods)
            for label, column in zip(labels, x.T, strict=True):
                if all(f":{factor}:" in f":{label}:" for factor in own):
                    sums = np.bincount(periods, scaled * column, n_periods)
                    factors = sums / np.where(totals > 0, totals, np.nan)
                    if np.allclose(np.nan_to_num(factors)[periods] * variable, column, 1e-9, 0):
                        curves.setdefault(":".join(own), {})[label] = factors
        return curves


def _learned(source: Source) -> dict[str, Any]:
    """A copy of the fit's state. Earlier versions spelt np.mean as np.nanmean in nested keys."""
    respelt = {re.sub(r"np\.nan(?=\w+\()", "np.", key): part for key, part in source.state.items()}
    return deepcopy(respelt | source.state)


class _Categories(NamedTuple):
    values: pd.Categorical  # (n,)
    contrasts: Any
    reference: str  # the label of the reference level's dummy
    shape: tuple[int, int]  # with a dummy for each level


def _coded(label: str, value: Value, used: np.ndarray, state: dict[str, Any]) -> _Categories:
    """A factor C(...), on the levels that the fit's usable rows have."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    coding: Any = value.coding
    codes, found = pd.factorize(value.data[used], sort=True)
    found = (whole_if_possible(found.to_numpy()) if found.dtype.kind == "f" else found).tolist()
    levels = state.setdefault(f"levels of {label}", list(coding.get("levels", found)))
    if not 2 <= len(levels) <= _MOST_LEVELS or len({*map(str, levels)}) < len(levels):
        raise TPWDError(
            f"{label!r} has {counted(len(levels), 'level')} in the usable rows "
            f"({first_few(levels)}). It needs from 2 to {_MOST_LEVELS:,}, each with its own name: "
            "with one, it is constant. Remove the term or regroup its levels."
            + " Effects of any number can be absorbed after '|', as in y ~ x | state[year]."
            * (len(levels) > _MOST_LEVELS)
        )
    position = {level: j for j, level in enumerate(levels)}
    if unknown := [repr(level) for level in found if level not in position]:
        raise TPWDError(
            f"{label!r} has the level {first_few(unknown)}, which the model does not know. Its "
            f"levels are {first_few([repr(level) for level in levels], 12)}."
        )
    by_row = np.zeros(len(used), dtype=np.int16)
    by_row[used] = np.array([position[level] for level in found], dtype=np.int16)[codes]
    contrasts = given() if isinstance(given := coding.get("contrasts"), type) else given
    is_treatment = isinstance(contrasts, TreatmentContrasts)
    base = contrasts.get_drop_field(levels, False) if is_treatment else levels[0]
    if base not in position:  # "2008Q4" among dates, or 2004 among texts
        spelt = {str(level): level for level in levels}
        if (text := str(like(value.data, str(base)))) not in spelt:
            raise ValueError(f"{base!r} is no level of the usable rows: {first_few(levels)}")
        contrasts = replace(contrasts, base=(base := spelt[text]))
    values = pd.Categorical.from_codes(by_row, pd.Index(levels, object, tupleize_cols=False))
    reference = f"{label}[{levels[position[base]]}]"
    return _Categories(values, contrasts, reference, (len(used), len(levels)))


def _model_matrix(formula: Formula, factors: dict[str, Any], used: np.ndarray, most: int) -> Any:
    """As `Design.regressors`, of which there are at `most` so many."""
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term
    from formulaic.transforms import C

    def part(factor: Any, rows: np.ndarray) -> Any:
        if isinstance(factor, _Categories):
            return C(factor.values[rows], factor.contrasts)
        return factor[rows] if factor.ndim == 1 else dict(enumerate(factor[rows].T, 1))

    terms = [Term(Factor(_MARK + f, eval_method="lookup") for f in term) for term in formula.terms]
    intercept = Term([Factor("1", eval_method="literal")])  # any fixed effects span it
    # formulaic sorts the terms by degree, so that `x:C(g) + x` gives up a level and not x.
    spec: Any = ModelSpec(SimpleFormula([intercept, *terms]), output="numpy", na_action="ignore")
    rows, step = np.flatnonzero(used), max(_VALUES_AT_ONCE // (most + 1), 2**12)
    for block in (slice(start, start + step) for start in range(0, len(rows), step)):
        context = {_MARK + label: part(factor, rows[block]) for label, factor in factors.items()}
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(rows[block]))), context)
        if not block.start:
            order, labels, expansions = _arrangement(formula, factors, spec := matrix.model_spec)
            x = np.empty((len(rows), len(order)))
        x[block] = np.asarray(matrix)[:, order]
    return x, labels, expansions


def _arrangement(formula: Formula, factors: dict[str, Any], spec: Any) -> tuple[Any, Any, Any]:
    """formulaic's columns in the order of the terms as written, the last factor running fastest.

    Also their labels, and the expansions among the terms.
    """
    references = {k: f.reference for k, f in factors.items() if isinstance(f, _Categories)}
    coded = [{*term} for term in formula.terms if references.keys() & term]
    names = [f":{name}".split(f":{_MARK}")[1:] for name in spec.column_names]
    rank = {part: j for j, part in enumerate(dict.fromkeys(p for name in names for p in name))}
    by_term = {tuple(f.expr[1:] for f in t.factors): js for t, js in spec.term_indices.items()}
    order, expansions = [], []
    for term in formula.terms:
        js = sorted(by_term[term], key=lambda j: [len(names[j]), *map(rank.get, names[j])])
        order += js
        if any(other.issuperset(term) for other in coded):
            counts = {":".join(names[j]): len({*names[j]} & {*references.values()}) for j in js}
            expansions.append(Expansion(counts, frozenset(term) in formula.named))
    return order, tuple(":".join(names[j]) for j in order), tuple(expansions)
