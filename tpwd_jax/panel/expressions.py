"""The value of a formula's expression on the table's own rows, as pandas computes it.

formulaic evaluates a factor in one go, so that a missing x becomes False in `x > 0`, one NaN
spoils `center(x)`, and `x.mean()` is computed anew for new data. Here each operation is run in
turn, and passes on which rows have no value.
"""

import ast
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.panel.formula import Formula
from tpwd_jax.panel.grid import Grid, unit_name
from tpwd_jax.panel.variables import (
    COMPARISONS,
    as_number,
    has_type,
    label_column,
    number_column,
    prepared,
)
from tpwd_jax.panel.vocabulary import LEARNING, check_call, functions, operation

# A row's status. The greater prevails: log(-1) is no error in a row that is left out anyway.
FINE, UNDEFINED, MISSING = np.arange(3, dtype=np.int8)
_TESTS = {".isna", ".notna", ".isnull", ".notnull", "np.isnan"}
FILLS = {".fillna", ".combine_first", "np.nan_to_num", *_TESTS}
_MAY_SKIP = {".replace", "np.isfinite", "np.fmax", "np.fmin", *FILLS}
Reads = frozenset[tuple[str, int]]  # columns, and how many periods back
_CALL = "f(x, *a, **k)"
_SHIFTS = ("lag", "lead", "diff")
_ON_LABELS = {".map", ".replace", ".groupby", ".nunique", ".min", ".max", "len", *FILLS}
_ARRAYS: Any = (np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray, tuple, list, set)


@dataclass(frozen=True, eq=False)
class Value:
    data: Any  # a Series or (rows, columns) floats; else a constant, or an object such as `x.dt`
    status: Any = FINE  # (rows,), or one for all
    reads: Reads = frozenset()  # none for a constant, or a summary such as `x.mean()`
    tests: Reads = frozenset()  # those that it tests for missing values
    fills: Reads = frozenset()  # those that it tests or fills
    coding: dict[str, Any] | None = None  # the other arguments of C(), if it is one

    def blanked(self) -> Any:
        """The data, with NaN in the rows that have no value."""
        data = as_number(self.data)
        return data.mask(self.status > FINE) if isinstance(data, pd.Series) and self.reads else data


def any_in_row(mask: Any) -> Any:
    return mask if mask.ndim == 1 else mask.any(axis=1)


@dataclass(eq=False)
class Evaluator:
    """Evaluates on one table. What is learned from whole columns is kept in `state`."""

    formula: Formula
    grid: Grid
    state: dict[str, Any]
    fitted: bool  # whether `state` is complete, and the rows are new
    is_trend: bool = False  # whether periods such as dates stand for the time that has elapsed
    columns: dict[tuple[str, bool], Value] = field(default_factory=dict)

    def value(self, node: Any, labels: bool | None = False) -> Value:
        """A column is read as numbers, as `labels`, or with None as whichever it holds."""
        if isinstance(node, ast.Name):
            return self.column(self.formula.unaliased(node.id), labels)
        if isinstance(node, ast.Constant):
            return Value(node.value)
        name = operation(node)
        if name in (*_SHIFTS, "C", *LEARNING):
            if not node.args:
                raise TypeError(f"{name}() needs a column")
            return self._lagged(node, labels) if name in _SHIFTS else self._transform(node)
        if name == "np.select" and all(hasattr(arg, "elts") for arg in node.args[:2]):
            return self.value(_as_where(*node.args, **{k.arg: k.value for k in node.keywords}))
        key = self.formula.unaliased(ast.unparse(node))
        return Value(self.state[key]) if key in self.state else self._python(node, name, key)

    def column(self, name: str, labels: bool | None) -> Value:
        if self.is_trend and labels is False and (times := self.grid.in_time(name)) is not None:
            return replace(self.column(name, True), data=pd.Series(times))
        if labels is None:
            try:
                return self.column(name, False)
            except TPWDError:
                labels = True
        if (name, labels) not in self.columns:
            data = (label_column if labels else number_column)(self.grid, name)
            status, reads = pd.isna(data) * MISSING, frozenset({(name, 0)})
            self.columns[name, labels] = Value(pd.Series(data, copy=False), status, reads)
        return self.columns[name, labels]

    def _argument(self, node: Any, labels: bool | None = False) -> Value:
        value = self.value(node, labels)
        if value.coding is not None or not value.reads:
            raise TypeError("a transform takes a column or an expression of columns, and no C()")
        return value

    def _lagged(self, call: Any, labels: bool | None, steps: int = 0) -> Value:
        """The value `steps` periods earlier. Lags of lags need no row in the periods between."""
        if (name := operation(call)) in _SHIFTS and call.args:
            count, *others = [self.value(arg).data for arg in call.args[1:]] or [1]
            if call.keywords or others or type(count) is not int or count < 1:
                raise TypeError(f"write {name}(x, 2), with no keywords and a whole number from 1")
            count *= -1 if name == "lead" else 1
            before = self._lagged(call.args[0], name != "diff" and labels, steps + count)
            if name != "diff":
                return before
            now = self._lagged(call.args[0], False, steps)
            return self._made(now.data - before.data, [now, before])
        value, earlier = self._argument(call, labels), self.grid.earlier
        data = as_number(value.data)
        if data.dtype == np.float64:
            data = earlier(np.asarray(data), steps, np.nan)
        else:
            data = data.array.take(earlier(np.arange(len(data)), steps, -1), allow_fill=True)
        reads, fills = (frozenset((c, b + steps) for c, b in s) for s in (value.reads, value.fills))
        data = pd.Series(data, copy=False) if data.ndim == 1 else data
        return Value(data, earlier(value.status, steps, MISSING), reads, fills=fills)

    def _transform(self, call: Any) -> Value:
        from formulaic.utils.stateful_transforms import stateful_eval

        # A spline is the same in any unit of time, and a centred variable is not.
        reader = replace(self, is_trend=self.is_trend or call.func.id not in ("C", "center"))
        inner = reader._argument(call.args[0], labels=call.func.id == "C")
        args = [self._operand(arg, False).data for arg in call.args[1:]]
        keywords = {item.arg: self._operand(item.value, False).data for item in call.keywords}
        if np.ndim(inner.data) != 1:
            raise TypeError("a transform takes a single column")
        if call.func.id == "C":
            coding = dict(zip(["contrasts"], args, strict=False)) | keywords
            if len(args) > 1 or set(coding) - {"contrasts", "levels"}:
                raise TypeError("C() takes a column, its contrasts and levels=")
            return replace(inner, data=as_number(inner.data), coding=coding)
        data = inner.blanked().to_numpy(dtype=np.float64, copy=True)
        if (finite := np.isfinite(data)).any():
            if (key := self.formula.unaliased(ast.unparse(call))) not in self.state:
                self._keep(key, {}, set())
            names = {"f": functions()[call.func.id], "x": data[finite], "a": args, "k": keywords}
            result = stateful_eval(_CALL, names, None, {_CALL: self.state[key]}, None)
            result = np.transpose([*result.values()]) if isinstance(result, dict) else result
            if np.ndim(result) == 2:
                data = np.repeat(data[:, None], np.shape(result)[1], axis=1)
            data[finite] = result
        return self._made(data, [inner])

    def _operand(self, node: Any, labels: bool | None) -> Value:
        name = getattr(node, "id", None)
        if name in functions() and name not in self.grid.table.names:
            return Value(functions()[name])
        if (value := self.value(node, labels)).coding is not None:
            raise TypeError("C() cannot stand inside an expression; write x:C(g)")
        return value

    def _python(self, node: Any, name: str, key: str) -> Value:
        """One operation of Python, NumPy or pandas."""
        keywords = len(getattr(node, "keywords", ()))
        if isinstance(node, ast.Call | ast.Attribute):
            arguments = [self.formula.unaliased(ast.unparse(a)) for a in getattr(node, "args", ())]
            check_call(name, arguments, keywords)
        code, parts = _hoisted(node, name)
        given, known = len(parts) - keywords, set(self.state)
        labels = _reads_labels(name, parts[:given])
        values = [self._operand(part, labels) for part in parts]
        if labels is None and name in COMPARISONS and any(hasattr(v.data, "cat") for v in values):
            values = [self._operand(part, True) for part in parts]  # beside words, "004" is one
        data = [value.blanked() if name in FILLS else value.data for value in values]
        data[:given] = prepared(name, data[:given])

        def run(operands: list[Any]) -> Any:
            return eval(code, functions() | {f"_{j}_": x for j, x in enumerate(operands)})

        result = run(data)
        is_data = pd.api.types.is_scalar(result) or isinstance(result, _ARRAYS)
        if not any(value.reads for value in values):
            if is_data and (learned := set(self.state) - known):
                self._keep(key, result, learned)
            marks = name == "np.nan" or any(value.status for value in values)
            return Value(result, MISSING if marks else FINE)
        unit = (unit_name(self.grid.units), 0)
        by_unit = name == ".groupby" and any(unit in value.reads for value in values[1:])
        if self.fitted and name in (".rank", ".groupby") and not by_unit:
            raise TypeError(f"{name}() of new units is not that of the fit. Make it a column")
        if not is_data or name in ("List", "Tuple") or self._is_by_row(result):
            return self._made(result, values, node, data)
        if name == "Subscript" and np.ndim(result) == 0:
            raise TypeError("it picks a row by its position, and rows may come in any order")
        if np.any(pd.isna(result)):  # NumPy's summaries do not skip missing values
            whole = ~np.any([pd.isna(x) for x in data if self._is_by_row(x)], axis=0)
            result = run([x[whole] if self._is_by_row(x) else x for x in data])
        self._keep(key, result, set(self.state) - known)
        return Value(result)

    def _keep(self, key: str, summary: Any, steps: set[str]) -> None:
        """Freeze a summary, without the `steps` to it, which may be as long as a column."""
        if self.fitted:
            raise TypeError(f"the stored result does not hold {key}. Fit the model again")
        for step in steps:
            del self.state[step]
        self.state[key] = summary

    def _is_by_row(self, data: Any) -> bool:
        if isinstance(data, pd.Series):
            return data.index.equals(pd.RangeIndex(self.grid.size))
        return np.shape(data)[:1] == (self.grid.size,) if isinstance(data, _ARRAYS) else False

    def _made(self, result: Any, values: list[Value], node: Any = None, data: Any = ()) -> Value:
        """The `result` of an operation on `values`, which it was handed as `data`."""
        blank, name = False, operation(node)  # the rows in which it is NaN
        if self._is_by_row(result):
            blank = any_in_row(pd.isna(array := np.asarray(result)))
            if array.ndim == 1:
                result = pd.Series(array if array.dtype.kind in "biuf" else result, copy=False)
        reads = frozenset().union(*(value.reads for value in values))
        tests = reads if name in _TESTS else frozenset().union(*(value.tests for value in values))
        fills = values[0].reads if name in FILLS else frozenset().union(*(v.fills for v in values))
        statuses = [value.status for value in values]
        for j, value in enumerate(values):
            # A group's mean needs no value in the row, and a constant np.nan marks only its own.
            if not value.reads or (name == ".transform" and not isinstance(data[0], pd.Series)):
                statuses[j] = value.status * blank
            elif value.reads <= tests:  # as in w.notna() & (w > 0)
                statuses[j] = value.status * (blank | (value.status == UNDEFINED))
            if name in COMPARISONS and value.reads and has_type(data[j], np.float64):
                statuses[j] = np.maximum(statuses[j], np.isinf(np.asarray(data[j])) * UNDEFINED)
        status = np.maximum(_status(node, statuses, data, blank), blank * UNDEFINED)
        return Value(result, status, reads, tests, fills)


def _as_where(condlist: Any, choicelist: Any, default: Any = None) -> ast.expr:
    """np.select as nested np.where, which tells the operand that each row takes."""
    where, node = ast.Attribute(ast.Name("np", ast.Load()), "where", ast.Load()), default
    for condition, choice in zip(condlist.elts[::-1], choicelist.elts[::-1], strict=True):
        node = ast.Call(where, [condition, choice, node or ast.Constant(0)], [])
    return node


def _hoisted(node: Any, name: str) -> tuple[Any, list[Any]]:
    """The node compiled with _0_, _1_, ... in place of its operands, and those operands."""
    parts: list[Any] = []

    def hoist(part: Any) -> Any:
        if isinstance(part, list):
            return [hoist(item) for item in part]
        if isinstance(part, ast.keyword):
            return ast.keyword(part.arg, hoist(part.value))
        if isinstance(part, ast.expr):
            parts.append(part)
            return ast.Name(f"_{len(parts) - 1}_", ast.Load())
        return part

    named = getattr(node, "func", node)
    if name.startswith("."):
        named = ast.Attribute(hoist(named.value), named.attr, ast.Load())
    if not isinstance(node, ast.Attribute):
        fields = {f: named if f == "func" else hoist(part) for f, part in ast.iter_fields(node)}
        named = type(node)(**fields)
    return compile(ast.fix_missing_locations(ast.Expression(named)), "<formula>", "eval"), parts


def _reads_labels(name: str, parts: list[Any]) -> bool | None:
    """Whether the columns right under an operation are labels; None if they may be."""
    if name not in COMPARISONS and name not in _ON_LABELS:
        return name in (".str", ".dt")
    items = [x for part in parts for x in getattr(part, "elts", getattr(part, "keys", [part]))]
    constants = [item.value for item in items if isinstance(item, ast.Constant)]
    return any(isinstance(value, str) for value in constants) if constants else None


def _status(node: Any, statuses: list[Any], data: list[Any], blank: Any) -> Any:
    """A row needs every operand, unless the formula itself says what to do without one."""
    name, every = operation(node), reduce(np.maximum, statuses)
    if name in ("BitAnd", "BitOr"):  # (x > 0) & (log(x) > 1) is false where x is negative
        a, b = ((np.asarray(data[j]) == (name == "BitOr")) & (statuses[j] == FINE) for j in (0, 1))
        return every * ((every == MISSING) | ~(a | b))
    if name in ("np.where", ".where", ".mask"):
        condition, first = (0, 1) if name == "np.where" else (1, 0)
        holds = np.asarray(data[condition], dtype=bool) ^ (name == ".mask")
        chosen = np.where(holds, statuses[first], [*statuses, MISSING][2])
        used = np.maximum(statuses[condition], chosen)
    elif name in _MAY_SKIP:
        used = every * blank
    else:
        return every
    if {*map(operation, ast.walk(node))} & {"np.nan", *FILLS}:
        return used
    return np.where(every == MISSING, MISSING, used)
