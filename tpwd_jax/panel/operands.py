"""The type that an operation needs its operands in: numbers, conditions, labels or times."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.panel.periods import order_periods

_ORDERINGS = {"Lt", "LtE", "Gt", "GtE", ".lt", ".le", ".gt", ".ge", ".between"}
COMPARISONS = {"Eq", "NotEq", ".eq", ".ne", ".isin", *_ORDERINGS}
_REPLACING = {".fillna", ".replace", ".where", ".mask"}
_YEAR_FIRST = re.compile(r"\d{4}(-\d\d-\d\d|[Qq][1-4]|[Mm]\d\d?)")  # may be mixed
_LOGICAL = re.compile(r"Bit\w+|Invert|np\.(invert|bitwise_\w+)")


def has_type(data: Any, dtype: Any) -> bool:
    return isinstance(data, pd.Series | np.ndarray | np.generic) and data.dtype == dtype


def as_number(data: Any) -> Any:
    """NumPy would add conditions as `or`, negate them as `not`, and take their logs in float16."""
    return data * 1.0 if isinstance(data, bool) or has_type(data, np.bool_) else data


def prepared(operation: str, data: list[Any]) -> list[Any]:
    """The positional operands of an operation."""
    if _LOGICAL.fullmatch(operation):
        return [_as_condition(part) for part in data]
    if operation in COMPARISONS:
        data = _comparable(operation, data)
    if operation in _REPLACING or sum(has_type(part, "category") for part in data) > 1:
        # A categorical refuses any value that is not among its categories.
        data = [part.astype(object) if has_type(part, "category") else part for part in data]
    if operation not in ("List", ".astype", ".map", ".loc", "Subscript"):
        data = [as_number(part) for part in data]
    if operation in (".where", ".mask", "Subscript") and isinstance(data[1], pd.Series):
        data[1] = _as_condition(data[1])
    return data


def _as_condition(data: Any) -> Any:
    if has_type(data, np.bool_) or isinstance(data, bool):
        return data
    if np.ndim(data) and np.all(pd.isna(data) | (data == 0) | (data == 1)):
        return data == 1
    raise TypeError(
        "a condition is a column of 0 and 1, or a comparison in brackets, such as (a == 1). A "
        "power is written x**2"
    )


def _comparable(operation: str, data: list[Any]) -> list[Any]:
    data = [
        x.astype("datetime64[s]")
        if has_type(x, "category") and x.cat.categories.inferred_type == "date"
        else x
        for x in data
    ]
    is_listed = operation == ".isin" and isinstance(data[1], list | tuple | set)
    sides = [data[0], *data[1]] if is_listed else data
    texts = [x for x in sides if isinstance(x, str)]
    labels = [x for x in sides if has_type(x, "category")]
    if (labels or texts) and any(has_type(x, np.float64) for x in sides):
        raise TypeError("it compares numbers with text. In a Stata file, use the label's code")
    if labels:
        return _ranked(data, labels, texts) if operation in _ORDERINGS else data
    for column in (x for x in sides if isinstance(x, pd.Series)):
        if texts and (column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)):
            sides = [as_time(x, column.dtype) if isinstance(x, str) else x for x in sides]
    return [sides[0], sides[1:]] if is_listed else sides


def as_time(text: str, dtype: Any) -> Any:
    """Among dates, a quarter or a month stands for its first moment, as in pandas."""
    text = re.sub(r"^(\d{4})[mM](\d\d?)$", r"\1-\2", text)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.Period(text, dtype.freq)
    moment = pd.Period(text).start_time if "q" in text.lower() else pd.Timestamp(text)
    return moment if moment.tz else moment.tz_localize(getattr(dtype, "tz", None))


def _ranked(data: list[Any], labels: list[pd.Series], texts: list[str]) -> list[Any]:
    """Positions in time: as text, wave10 would come before wave9, and 2008m10 before 2008m9."""
    known = labels[0].cat.categories
    values = pd.Index([*texts, *(v for x in labels for v in x.cat.categories)]).unique()
    is_declared = labels[0].cat.ordered and values.isin(known).all()
    if not is_declared and all(_YEAR_FIRST.fullmatch(str(value)) for value in values):
        return _by_time(data, {value: as_time(str(value), None).toordinal() for value in values})
    try:
        timeline = order_periods(values, known if is_declared else None)
    except TPWDError:
        timeline = None
    if timeline is None or timeline.warnings:
        raise TypeError(
            f"{first_few(values)} have no plain order. Write them in one form, such as 2001Q3 or "
            "2001-07-31, or make the column an ordered categorical"
        )
    return _by_time(data, dict(zip(values, timeline.positions, strict=True)))


def _by_time(data: list[Any], time: dict[Any, int]) -> list[Any]:
    return [x.map(time).astype(float) if isinstance(x, pd.Series) else time[x] for x in data]
