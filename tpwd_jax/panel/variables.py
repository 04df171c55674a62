"""A table's columns, and an operation's operands, as numbers, labels, conditions or times."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few, first_of
from tpwd_jax.panel.grid import Grid
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.periods import order_periods
from tpwd_jax.reading import numerals
from tpwd_jax.reading.labels import codes_for_missing
from tpwd_jax.reading.marks import has_long_integers

_TWO_CAPITALS = re.compile("[A-Z]{2}")
_ORDERINGS = {"Lt", "LtE", "Gt", "GtE", ".lt", ".le", ".gt", ".ge", ".between"}
COMPARISONS = {"Eq", "NotEq", ".eq", ".ne", ".isin", *_ORDERINGS}
_REPLACING = {".fillna", ".replace", ".where", ".mask"}
_YEAR_FIRST = re.compile(r"\d{4}(-\d\d-\d\d|[Qq][1-4]|[Mm]\d\d?)")  # may be mixed
_STATA_MONTH = re.compile(r"^(\d{4})[mM](\d\d?)$")
_LOGICAL = re.compile(r"Bit\w+|Invert|np\.(invert|bitwise_\w+)")


def number_column(grid: Grid, name: str) -> np.ndarray:
    """(n,) float64, finite or NaN. Text is read as numbers, and any other word is an error."""
    if (column := grid.table.column(name)).dtype.kind in "biuf":
        numbers = grid.arranged(column.to_numpy(np.float64, na_value=np.nan)).view()
    else:
        numbers = _parsed_column(grid, name, isinstance(column.dtype, pd.CategoricalDtype))
    numbers.flags.writeable = False  # it may be the user's own array
    if len(rows := np.flatnonzero(np.isinf(numbers))):
        raise TPWDError(
            f"Column {name!r} is {numbers[rows[0]]} at {grid.describe_row(rows[0])}. Values must "
            "be finite: correct it, or mark it as missing."
        )
    return numbers


def _parsed_column(grid: Grid, name: str, is_categorical: bool) -> np.ndarray:
    codes, values = grid.table.distinct(name)
    codes = grid.arranged(codes)
    as_categories = f"If it holds categories, write C({name}) to get a dummy for each but one."
    if is_categorical and values.dtype.kind in "iuf":
        raise TPWDError(
            f"Column {name!r} is categorical. {as_categories} To use its values as numbers, "
            "convert it with astype(float)."
        )
    if values.dtype.kind in "biuf":  # numbers held as objects
        return np.append(values.to_numpy(dtype=np.float64), np.nan)[codes]
    texts = numerals.with_minus_signs(written := [str(value).strip() for value in values.tolist()])
    mark = grid.table.decimal_mark(name) or numerals.usual_mark(texts)
    if (parsed := numerals.parse_numbers(texts, mark)) is not None:
        return np.append(parsed, np.nan)[codes]
    numbers = [*(numerals.parse_number(text, mark) for text in texts), np.nan]
    if not len(strays := np.flatnonzero(np.array([n is None for n in numbers])[codes])):
        return np.array(numbers, float)[codes]  # the words stand in rows that are off the grid
    give = "Give the decimal mark with --decimal (decimal= in read_table), as ',' or '.'."
    if numerals.has_two_readings(text := texts[codes[strays[0]]]):
        why = f"ambiguous: the mark may set off decimals or thousands. {give}"
    elif numerals.with_minus_signs([text]) != [text]:
        why = (
            "ambiguous: brackets mark a negative number only in a column without minus signs. "
            "Write all negative numbers in one way."
        )
    elif numerals.evident_mark([text]):
        why = f"not a number with the decimal mark {mark!r}. Correct it. If it is right: {give}"
    else:
        why = (
            "not a number. Correct it, or mark it as missing with NA, an empty cell or "
            f"--na-values (na_values= in Python). {as_categories}"
        )
    raise TPWDError(
        f"Column {name!r} holds {written[codes[strays[0]]]!r} at {grid.describe_row(strays[0])}"
        f"{first_of(len(strays), 'cell')}, which is {why}"
    )


def labelled_as_missing(table: Table, name: str) -> Iterator[str]:
    """A warning if the column has a code whose label says that it is missing."""
    labels = codes_for_missing(table.value_labels(name))
    counts = table.column(name).value_counts().to_dict() if labels else {}
    if codes := [code for code in labels if counts.get(code)]:
        shown = first_few([f"{code} ({labels[code]!r})" for code in codes])
        yield (
            f"Column {name!r} holds {shown} in {counted(sum(counts[c] for c in codes), 'row')}. "
            "The label says that the value is missing, but the code is used as data. To leave "
            f"those rows out, give na_values={codes} (--na-values {','.join(map(str, codes))})."
        )


def label_column(grid: Grid, name: str) -> Any:
    """(n,) values as they are, for C() and comparisons: numbers, dates or a categorical."""
    column = grid.table.column(name)
    if column.dtype.kind in "biuf" and not has_long_integers(column):
        return number_column(grid, name)
    codes, values = grid.table.distinct(name)
    if values.dtype.kind in "mM" or isinstance(values, pd.PeriodIndex):
        return values.array.take(grid.arranged(codes), allow_fill=True)
    levels = [v for v in values if not (isinstance(v, str) and v.strip() in numerals.MISSING)]
    if levels and "NA" in values and all(_TWO_CAPITALS.fullmatch(str(level)) for level in levels):
        levels.append("NA")  # North America or Namibia
    known = pd.Index(sorted(levels, key=lambda v: (isinstance(v, str), v)), tupleize_cols=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        known = (declared := column.cat.categories)[declared.isin(levels) | ~declared.isin(values)]
    codes = np.append(known.get_indexer(values), -1)[grid.arranged(codes)]
    return pd.Categorical.from_codes(codes, known, getattr(column.dtype, "ordered", False))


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
    for j, x in enumerate(data):
        if has_type(x, "category") and x.cat.categories.inferred_type == "date":
            data[j] = x.astype("datetime64[s]")
    is_listed = operation == ".isin" and isinstance(data[1], list | tuple | set)
    sides = [data[0], *data[1]] if is_listed else data
    texts = [x for x in sides if isinstance(x, str)]
    labels = [x for x in sides if has_type(x, "category")]
    if (labels or texts) and any(has_type(x, np.float64) for x in sides):
        raise TypeError("it compares numbers with text. In a Stata file, use the label's code")
    if labels and operation in _ORDERINGS:
        time = _positions_in_time(labels, texts)
        return [x.map(time).astype(float) if isinstance(x, pd.Series) else time[x] for x in data]
    for column in [x for x in sides if isinstance(x, pd.Series)]:
        sides = [like(column, x) if isinstance(x, str) else x for x in sides]
    return [sides[0], sides[1:]] if is_listed else sides


def like(column: pd.Series, text: str) -> Any:
    """The text as a time, if the column holds times."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.Period(_STATA_MONTH.sub(r"\1-\2", text), column.dtype.freq)
    if column.dtype.kind != "M":
        return text
    return moment if (moment := _moment(text)).tz else moment.tz_localize(column.dt.tz)


def _moment(text: str) -> pd.Timestamp:
    """A quarter or a month stands for its first moment, as in pandas."""
    text = _STATA_MONTH.sub(r"\1-\2", text)
    return pd.Period(text).start_time if "q" in text.lower() else pd.Timestamp(text)


def _positions_in_time(labels: list[pd.Series], texts: list[str]) -> dict[Any, int]:
    """As text, wave10 would come before wave9, and 2008m10 before 2008m9."""
    known = labels[0].cat.categories
    values = pd.Index([*texts, *(v for x in labels for v in x.cat.categories)]).unique()
    is_declared = labels[0].cat.ordered and values.isin(known).all()
    if not is_declared and all(_YEAR_FIRST.fullmatch(str(value)) for value in values):
        return {value: _moment(str(value)).toordinal() for value in values}
    with suppress(TPWDError):
        if not (timeline := order_periods(values, known if is_declared else None)).warnings:
            return dict(zip(values, timeline.positions, strict=True))
    raise TypeError(
        f"{first_few(values)} have no plain order. Write them in one form, such as 2001Q3 or "
        "2001-07-31, or make the column an ordered categorical"
    )
