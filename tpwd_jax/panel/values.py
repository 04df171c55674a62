"""What an expression comes to, and how the rows without a value pass through an operation."""

import ast
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.panel.operands import COMPARISONS, as_number, has_type
from tpwd_jax.panel.vocabulary import operation

# A row's status. The greater prevails: log(-1) is no error in a row that is left out anyway.
FINE, UNDEFINED, MISSING = np.arange(3, dtype=np.int8)
_TESTS = {".isna", ".notna", ".isnull", ".notnull", "np.isnan"}
FILLS = {".fillna", ".combine_first", "np.nan_to_num", *_TESTS}
_MAY_SKIP = {".replace", "np.isfinite", "np.fmax", "np.fmin", *FILLS}
Reads = frozenset[tuple[str, int]]  # columns, and how many periods back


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


def derived(result: Any, blank: Any, values: list[Value], node: Any, data: list[Any]) -> Value:
    """The `result`, NaN in the rows `blank`, that `node` made of `values`, handed as `data`."""
    name = operation(node)
    reads = frozenset().union(*(value.reads for value in values))
    tests = reads if name in _TESTS else frozenset().union(*(value.tests for value in values))
    fills = values[0].reads if name in FILLS else frozenset().union(*(v.fills for v in values))
    statuses = [value.status for value in values]
    for j, value in enumerate(values):
        # A group's mean needs no value in the row, and np.nan among constants marks only its own.
        if not value.reads or (name == ".transform" and not isinstance(data[0], pd.Series)):
            statuses[j] = value.status * blank
        elif value.reads <= tests:  # as in w.notna() & (w > 0)
            statuses[j] = value.status * (blank | (value.status == UNDEFINED))
        if name in COMPARISONS and value.reads and has_type(data[j], np.float64):
            statuses[j] = np.maximum(statuses[j], np.isinf(np.asarray(data[j])) * UNDEFINED)
    status = np.maximum(_status(node, statuses, data, blank), blank * UNDEFINED)
    return Value(result, status, reads, tests, fills)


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
