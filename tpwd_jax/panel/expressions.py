"""Evaluation of a formula's expressions on the grid.

formulaic's own evaluation knows nothing of units, lets one NaN spoil `center(x)` and turns a
missing x into False in `x > 0`. So the calls that need care are evaluated here, innermost first,
and a value is missing wherever one that it is made from is missing.
"""

import ast
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.panel import vocabulary
from tpwd_jax.panel.formula import Factor, Formula
from tpwd_jax.panel.grid import Grid
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.variables import label_column, number_column

Need = tuple[str, int]  # a column, and how many periods back it is read


@dataclass(frozen=True, eq=False)
class Value:
    """What an expression comes to."""

    data: Any  # (N * T,) or (N * T, columns) floats, a Series of labels, or a constant
    needs: frozenset[Need] = frozenset()
    sets_missing: bool = False  # whether the expression itself says what is missing
    coding: dict[str, Any] | None = None  # the other arguments of C(), if it is one

    @property
    def missing(self) -> np.ndarray:
        """(N * T,)."""
        missing = np.asarray(pd.isna(self.data))
        return np.asarray(missing.any(axis=1)) if missing.ndim == 2 else missing


@dataclass(eq=False)
class Evaluator:
    """Evaluates factors on one table. What transforms learn is kept in `state`, and reused."""

    formula: Formula
    table: Table
    grid: Grid
    state: dict[str, Any]
    columns: dict[tuple[str, bool], Value] = field(default_factory=dict)

    def factor(self, factor: Factor) -> Value:
        try:
            with np.errstate(all="ignore"):  # results that are not finite are reported by cell
                return self._evaluate(ast.parse(factor.code, mode="eval").body)
        except (TPWDError, MemoryError):
            raise
        except Exception as error:  # a formula is code, and can fail in any way
            cause = self.formula.unaliased(str(error)).rstrip(".")
            hint = "".join(
                text for sign, text in vocabulary.OPERATOR_HINTS.items() if sign in factor.code
            )
            raise TPWDError(f"{factor.label!r} cannot be computed: {cause}.{hint}") from error

    def _evaluate(self, node: ast.expr, labels: bool = False) -> Value:
        if isinstance(node, ast.Name):
            return self._column(self.formula.aliases.get(node.id, node.id), labels)
        if not (isinstance(node, ast.Call) and vocabulary.needs_care(node)):
            return self._python(node)
        if isinstance(node.func, ast.Attribute):
            key = self._key(node)  # x.mean() must mean the same for new units
            if key not in self.state:
                if (
                    ast.unparse(node.func.value) == "np"
                    and f"nan{node.func.attr}" in vocabulary.SUMMARIES
                ):
                    node.func.attr = f"nan{node.func.attr}"  # holes in the grid are NaN
                summary = self._python(node)
                if summary.needs:  # by row after all, as np.max([a, b], axis=0) is
                    return summary
                self.state[key] = summary.data
            return Value(self.state[key])
        name = ast.unparse(node.func)
        if not node.args:
            raise TypeError(f"{name}() needs a column")
        inner = self._evaluate(node.args[0], labels=name == "C" or (labels and name == "lag"))
        if inner.coding is not None or not inner.needs:
            raise TypeError(f"{name}() takes a column or an expression of columns, and no C()")
        args = [self._python(arg).data for arg in node.args[1:]]
        keywords = {str(item.arg): self._python(item.value).data for item in node.keywords}
        if name == "C":
            coding = dict(zip(["contrasts"], args, strict=False)) | keywords
            if len(args) > 1 or set(coding) - {"contrasts", "levels"}:
                raise TypeError("C() takes a column, its contrasts and levels=")
            return Value(inner.data, inner.needs, inner.sets_missing, coding)
        if name in vocabulary.LEARNING:
            keywords["_state"] = self.state.setdefault(self._key(node), {})
            return _transform(vocabulary.functions()[name], inner, args, keywords)
        if keywords:
            raise TypeError(f"{name}() takes no keywords; write {name}(x, 2)")
        return self._lag(name, inner, args or [1])

    def _key(self, node: ast.expr) -> str:
        return self.formula.unaliased(ast.unparse(node))

    def _column(self, name: str, labels: bool) -> Value:
        if (name, labels) not in self.columns:
            data = (label_column if labels else number_column)(self.table, name, self.grid)
            self.columns[name, labels] = Value(data, frozenset({(name, 0)}))
        return self.columns[name, labels]

    def _lag(self, name: str, inner: Value, counts: list[Any]) -> Value:
        steps = counts[0]
        if len(counts) > 1 or type(steps) is not int or steps < 1:
            raise TypeError(f"the number of periods is a whole number from 1, as in {name}(x, 2)")
        if isinstance(inner.data, pd.Series):
            origins = self.grid.shift(np.arange(self.grid.size), steps, -1)
            earlier = pd.Series(inner.data.array.take(origins, allow_fill=True))
        else:
            earlier = self.grid.shift(inner.data, steps, np.nan)
        needs = frozenset((column, back + steps) for column, back in inner.needs)
        if name == "lag":
            return Value(earlier, needs, inner.sets_missing)
        return Value(inner.data - earlier, needs | inner.needs, inner.sets_missing)

    def _python(self, node: ast.expr) -> Value:
        """Ordinary Python, once columns and careful calls are replaced by their values."""
        words = {getattr(part, "attr", None) for part in ast.walk(node)}
        if across := words & vocabulary.ACROSS_ROWS:
            raise TypeError(f".{across.pop()} would run from unit to unit; use lag() or diff()")
        inputs: dict[str, Value] = {}
        tree = ast.Expression(self._substituted(node, inputs, top=True))
        scope = vocabulary.functions() | {
            name: _as_series(value.data) for name, value in inputs.items()
        }
        scope["_counting_"] = _counting
        result = eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope)
        by_row = [value for value in inputs.values() if value.needs]
        if not by_row or np.ndim(result) == 0:
            return Value(result)
        if len(result) != self.grid.size:
            raise TypeError("it does not give a value for each row")
        sets_missing = bool(words & vocabulary.ABOUT_MISSING)
        missing = ~self.grid.present.ravel()
        for value in [] if sets_missing else by_row:
            missing |= value.missing
        needs = frozenset().union(*(value.needs for value in by_row))
        sets_missing |= any(value.sets_missing for value in by_row)
        if np.asarray(result).dtype.kind not in "biuf":
            return Value(pd.Series(result).mask(missing), needs, sets_missing)
        numbers = np.array(result, dtype=np.float64)
        numbers[missing] = np.nan
        return Value(numbers, needs, sets_missing)

    def _substituted(
        self, node: Any, inputs: dict[str, Value], labels: bool = False, top: bool = False
    ) -> Any:
        """A copy of the tree with a name from `inputs` for each column and careful call."""
        if isinstance(node, list):
            return [self._substituted(item, inputs, labels) for item in node]
        if not isinstance(node, ast.AST):
            return node
        if isinstance(node, ast.Name):
            hoist = node.id in self.table.names or node.id in self.formula.aliases
            hoist = hoist or not (
                node.id in vocabulary.functions() or node.id in ("int", "float", "str")
            )
        else:
            hoist = isinstance(node, ast.Call) and vocabulary.needs_care(node) and not top
        if hoist:
            value = self._evaluate(node, labels)  # type: ignore[arg-type]
            if value.coding is not None:
                raise TypeError("C() cannot stand inside an expression; write x:C(g)")
            inputs[name := f"_input_{len(inputs)}_"] = value
            return ast.Name(name, ast.Load())
        parts: dict[str, Any] = {}
        for name, part in ast.iter_fields(node):
            if name == "func" and isinstance(part, ast.Name):
                vocabulary.require_function(part.id)
                parts[name] = part
            elif isinstance(node, ast.Attribute) and getattr(part, "id", "") in ("np", "contr"):
                parts[name] = part
            else:
                parts[name] = self._substituted(part, inputs, vocabulary.reads_labels(node))
        if isinstance(node, ast.Compare) and vocabulary.reads_labels(node):
            _refuse_numbers([parts["left"], *parts["comparators"]], inputs)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            # NumPy's sum of two comparisons is their logical or.
            parts["left"] = ast.Call(ast.Name("_counting_", ast.Load()), [parts["left"]], [])
        return type(node)(**parts)


def _refuse_numbers(sides: list[Any], inputs: dict[str, Value]) -> None:
    for side in sides:
        value = inputs.get(getattr(side, "id", ""))
        if value is not None and value.needs and value.data.dtype.kind == "f":
            raise TypeError("it compares numbers with text. In a Stata file, use the label's code")


def _counting(operand: Any) -> Any:
    return operand * 1 if getattr(operand, "dtype", None) == np.bool_ else operand


def _as_series(data: Any) -> Any:
    is_column = isinstance(data, np.ndarray) and data.ndim == 1
    return pd.Series(data, copy=False) if is_column else data


def _transform(function: Any, inner: Value, args: list[Any], keywords: dict[str, Any]) -> Value:
    """One of formulaic's stateful transforms, applied to the finite values alone."""
    if np.ndim(inner.data) != 1:
        raise TypeError("a transform takes a single column")
    finite = np.isfinite(inner.data)
    if not finite.any():
        return inner
    result = function(inner.data[finite], *args, **keywords)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        result = np.column_stack(list(result.values()))
    data = inner.data.copy()
    if np.ndim(result) == 2:
        data = np.repeat(data[:, None], result.shape[1], axis=1)
    data[finite] = result
    return Value(data, inner.needs, inner.sets_missing)
