"""Evaluation of a formula's expressions on the grid.

formulaic's own evaluation knows nothing of units, lets one NaN spoil `center(x)` and turns a
missing x into False in `x > 0`. So the calls that need care are evaluated here, innermost first,
and a value is missing wherever one that it is made from is missing.
"""

import ast
import builtins
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, suggestion
from tpwd_jax.panel.columns import label_column, number_column
from tpwd_jax.panel.formula import Factor, Formula
from tpwd_jax.panel.frames import Table
from tpwd_jax.panel.grid import Grid

Need = tuple[str, int]  # a column, and how many periods back it is read

_LEARNING = {"center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES}
_ACROSS_ROWS = {"shift", "diff", "pct_change", "roll", "rolling", "expanding", "ewm", "gradient"}
_ACROSS_ROWS |= {"cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill", "interpolate"}
_ABOUT_MISSING = {"nan", "isnan", "nan_to_num", "fillna", "isna", "notna", "isnull", "notnull"}
_LABEL_METHODS = {"isin", "eq", "ne", "map", "str", "dt"}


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


@cache
def _functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    ours = {"sqrt": np.sqrt, "log1p": np.log1p, "ln": np.log, "exp10": lambda x: 10.0**x}
    return {name: f for name, f in TRANSFORMS.items() if name not in ("hashed", "Q")} | ours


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
            hint = " A power is written x**2." if "^" in factor.code else ""
            raise TPWDError(f"{factor.label!r} cannot be computed: {cause}.{hint}") from error

    def _evaluate(self, node: ast.expr, labels: bool = False) -> Value:
        if isinstance(node, ast.Name):
            return self._column(self.formula.aliases.get(node.id, node.id), labels)
        if not (isinstance(node, ast.Call) and _needs_care(node)):
            return self._python(node)
        if isinstance(node.func, ast.Attribute):
            key = self._key(node)  # x.mean() must mean the same for new units
            if key not in self.state:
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
        if name in _LEARNING:
            keywords["_state"] = self.state.setdefault(self._key(node), {})
            return _transform(_functions()[name], inner, args, keywords)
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
        if across := words & _ACROSS_ROWS:
            raise TypeError(f".{across.pop()} would run from unit to unit; use lag() or diff()")
        inputs: dict[str, Value] = {}
        tree = ast.Expression(self._substituted(node, inputs, top=True))
        scope = _functions() | {name: _as_series(value.data) for name, value in inputs.items()}
        result = eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope)
        by_row = [value for value in inputs.values() if value.needs]
        if not by_row or np.ndim(result) == 0:
            return Value(result)
        if len(result) != self.grid.size:
            raise TypeError("it does not give a value for each row")
        sets_missing = bool(words & _ABOUT_MISSING)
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
            hoist = hoist or not (node.id in _functions() or node.id in ("int", "float", "str"))
        else:
            hoist = isinstance(node, ast.Call) and _needs_care(node) and not top
        if hoist:
            value = self._evaluate(node, labels)  # type: ignore[arg-type]
            if value.coding is not None:
                raise TypeError("C() cannot stand inside an expression; write x:C(g)")
            inputs[name := f"_input_{len(inputs)}_"] = value
            return ast.Name(name, ast.Load())
        parts = {}
        for name, part in ast.iter_fields(node):
            if name == "func" and isinstance(part, ast.Name):
                _require_function(part.id)
                parts[name] = part
            elif isinstance(node, ast.Attribute) and getattr(part, "id", "") in ("np", "contr"):
                parts[name] = part
            else:
                parts[name] = self._substituted(part, inputs, _reads_labels(node))
        return type(node)(**parts)


def _needs_care(call: ast.Call) -> bool:
    if isinstance(call.func, ast.Attribute):
        return call.func.attr in _SUMMARIES and ast.unparse(call.func) != "contr.sum"
    return getattr(call.func, "id", "") in {"lag", "diff", "C", *_LEARNING}


def _reads_labels(node: ast.AST) -> bool:
    """Whether the columns right under this node are compared with text, not computed with."""
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)
    return isinstance(node, ast.Attribute) and node.attr in _LABEL_METHODS


def _require_function(name: str) -> None:
    if name not in _functions() and not hasattr(builtins, name):
        hint = f" Did you mean np.{name}?" if hasattr(np, name) else ""
        raise TPWDError(
            f"The formula calls {name!r}, which is not one of its functions."
            f"{hint or suggestion(name, [*_functions(), 'diff'])} For a function of your own, "
            "add its result to the table as a column."
        )


def _as_series(data: Any) -> Any:
    is_column = isinstance(data, np.ndarray) and data.ndim == 1
    return pd.Series(data, copy=False) if is_column else data


def _transform(function: Any, inner: Value, args: list[Any], keywords: dict[str, Any]) -> Value:
    """One of formulaic's stateful transforms, applied to the finite values alone."""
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
