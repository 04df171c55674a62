"""Which column a name means, and the user's own marks for a missing value: `na_values`."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, suggestion
from tpwd_jax.reading import numerals

NaValues = str | float | Iterable[str | float] | Mapping[Any, Any] | None
Marks = dict[str | None, tuple[str, ...]]  # by column; None stands for all columns


def canonical(name: object) -> str:
    """A name as text, the same however its accents are composed."""
    return unicodedata.normalize("NFC", str(name))


def as_in_table(name: object, names: Collection[str]) -> str:
    """The name as the table spells it, if one column alone differs from it just in letter case."""
    if (name := canonical(name)) in names:
        return name
    alike = {known for known in names if known.casefold() == name.casefold()}
    return alike.pop() if len(alike) == 1 else name


def checked_marks(na_values: NaValues) -> Marks:
    """`na_values` in one form, which holds only plain values."""
    by_column: Mapping = na_values if isinstance(na_values, Mapping) else {None: na_values}
    marks: Marks = {}
    for column, given in by_column.items() if na_values is not None else ():
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not all(isinstance(value, str | Real) for value in values):
            raise TPWDError(
                f"na_values holds {given!r}. Give a text, a number or a list of them, as in "
                "na_values=[-99, 'refused'], or a dict from column names to those."
            )
        name = None if column is None else canonical(column)
        marks[name] = tuple(numerals.trim(str(value)) for value in values)
    return marks


def marks_by_column(marks: Marks, names: Sequence[str], spared: Collection = ()) -> Marks:
    """The marks of each column. Those for all columns do not apply to the `spared` ones."""
    marks = {name and as_in_table(name, names): own for name, own in marks.items()}
    if unknown := [name for name in marks if name is not None and name not in names]:
        raise TPWDError(
            f"na_values names the column {unknown[0]!r}, which the table does not have."
            f"{suggestion(unknown[0], names)}"
        )
    return {name: () if name in spared else marks.get(None, ()) for name in names} | marks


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
    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        is_short = str(column.dtype).lower().startswith("float32")  # as Stata rounds -99.9
        if not (hit := np.isin(values, codes.astype(np.float32) if is_short else codes)).any():
            return column
        exact = column.convert_dtypes() if has_long_integers(column) else values
        return pd.Series(exact, column.index).mask(hit)
    try:
        rows, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists, which are an error where they are used
        return column
    signed = numerals.with_minus_signs(texts := [numerals.trim(str(value)) for value in distinct])
    mark = decimal or numerals.usual_mark(signed)
    values = np.array([numerals.parse_number(text, mark) for text in signed], dtype=float)
    hit = np.isin(values, codes) | pd.Index(texts).isin(marks)
    left = ["" if is_mark else text for text, is_mark in zip(texts, hit, strict=True)]
    if decimal and hit.any() and (numbers := numerals.lossless_numbers(left, decimal)) is not None:
        return pd.Series(np.append(numbers, np.nan)[rows], column.index)
    return column.mask(np.append(hit, False)[rows])
