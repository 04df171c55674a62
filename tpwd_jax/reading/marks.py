"""The user's own marks for a missing value: `na_values`."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, suggestion
from tpwd_jax.reading import numerals
from tpwd_jax.reading.cells import DECIMAL_MARKS, lossless_numbers, trim
from tpwd_jax.reading.column_names import as_in_table, canonical

NaValues = str | float | Iterable[str | float] | Mapping[Any, Any] | None
Marks = dict[str | None, tuple[str, ...]]  # by column; None stands for all columns


def checked_marks(na_values: NaValues) -> Marks:
    """`na_values` in one form, which holds only plain values."""
    if na_values is None:
        return {}
    by_column: Mapping = na_values if isinstance(na_values, Mapping) else {None: na_values}
    marks: Marks = {}
    for column, given in by_column.items():
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not all(isinstance(value, str | Real) for value in values):
            raise TPWDError(
                f"na_values holds {given!r}. Give a text, a number or a list of them, as in "
                "na_values=[-99, 'refused'], or a dict from column names to those."
            )
        name = None if column is None else canonical(column)
        marks[name] = tuple(trim(str(value)) for value in values)
    return marks


def marks_by_column(
    marks: Marks, names: Sequence[str], spared: Collection[object] = ()
) -> dict[str, tuple[str, ...]]:
    """The marks of each column that has any."""
    marks = {name and as_in_table(name, names): own for name, own in marks.items()}
    spared = {as_in_table(name, names) for name in spared if name is not None}
    for name in marks:
        if name is not None and name not in names:
            raise TPWDError(
                f"na_values names the column {name!r}, which the table does not have."
                f"{suggestion(name, names)}"
            )
    common = marks.get(None, ())
    found = {name: marks.get(name, () if name in spared else common) for name in names}
    return {name: own for name, own in found.items() if own}


def without_marks(
    frame: pd.DataFrame, marks: Marks, spared: Collection[object] = ()
) -> pd.DataFrame:
    """The frame, changed in place, with NaN for each mark outside the `spared` columns."""
    names = [canonical(name) for name in frame.columns]
    by_column = marks_by_column(marks, names, spared)
    for position, name in enumerate(names):
        if name in by_column:
            decimal = frame.attrs.get(DECIMAL_MARKS, {}).get(name)
            frame.isetitem(position, unmarked(frame.iloc[:, position], by_column[name], decimal))
    return frame


def has_long_integers(column: pd.Series) -> bool:
    """Whether the column holds integers that would merge as floats."""
    if column.dtype.kind not in "iu" or not column.count():
        return False
    return max(-int(column.min()), int(column.max())) >= numerals.EXACT_INTEGERS


def unmarked(column: pd.Series, marks: Sequence[str], decimal: str | None) -> pd.Series:
    """The column with NaN for the marks. One that is a number goes by value: -99 is also -99.0.

    `decimal` is the decimal mark of text that came from a file, which may now become numbers.
    """
    if not marks or column.dtype.kind in "bmM":
        return column
    codes = np.array([numerals.parse_number(mark, ".") for mark in marks], dtype=float)
    codes = codes[~np.isnan(codes)]
    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        if str(column.dtype).lower().startswith("float32"):  # as Stata rounds -99.9
            codes = codes.astype(np.float32)
        hit = np.isin(values, codes)
        if not hit.any():
            return column
        if has_long_integers(column):
            return column.convert_dtypes().mask(hit)
        return pd.Series(np.where(hit, np.nan, values), column.index)
    try:
        rows, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists, which are an error where they are used
        return column
    texts = [trim(str(value)) for value in distinct]
    hit = np.array([text in marks for text in texts], dtype=bool)
    signed = numerals.with_minus_signs(texts)
    mark = decimal or numerals.usual_mark(signed)
    if len(codes):
        hit |= np.isin(np.array([numerals.parse_number(t, mark) for t in signed], float), codes)
    if not hit.any():
        return column
    if decimal:
        left = ["" if is_mark else text for text, is_mark in zip(texts, hit, strict=True)]
        if (numbers := lossless_numbers(left, decimal)) is not None:
            return pd.Series(np.append(numbers, np.nan)[rows], column.index)
    return column.mask(np.append(hit, False)[rows])
