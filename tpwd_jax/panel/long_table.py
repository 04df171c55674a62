"""One view of a long table, whether it came as a pandas frame, a polars frame or a path."""

import copy
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.panel.wide import refuse_wide
from tpwd_jax.reading import encodings
from tpwd_jax.reading.cells import DECIMAL_MARKS
from tpwd_jax.reading.column_names import as_in_table, canonical
from tpwd_jax.reading.excel import UNCOMPUTED
from tpwd_jax.reading.files import read_table
from tpwd_jax.reading.labels import VALUE_LABELS, labels_still_hold
from tpwd_jax.reading.marks import NaValues, checked_marks, marks_by_column, unmarked

_NA_FROM_R = -(2**31)  # R's missing integer, which reticulate hands over as a number


class Table:
    """The columns of the user's table by name. Only those asked for are looked at.

    `keys` are the columns that identify a row, as the user named them, with the time last.
    `na_values` spares them: where 99 marks a missing income, it may still be a unit.
    """

    def __init__(self, data: Any, na_values: NaValues = None, keys: Sequence[object] = ()) -> None:
        self.na_values = checked_marks(na_values)
        if isinstance(data, str | os.PathLike):
            data = read_table(data)
        elif isinstance(data, pd.Series):
            data = data.to_frame()
        if isinstance(data, pd.DataFrame):
            self.index, attrs = data.index, data.attrs
        elif type(data).__module__.startswith("polars.") and hasattr(data, "lazy"):
            data = data.lazy().collect()
            self.index, attrs = pd.RangeIndex(len(data)), {}
        else:
            raise TPWDError(
                "data must be a pandas or polars frame or the path of a file, not "
                f"{type(data).__name__}. For arrays, use fit_arrays."
            )
        if len(data) == 0:
            raise TPWDError("The table has no rows. It needs one for each observation.")
        self._frame = data
        self._columns = [canonical(name) for name in data.columns]
        self.levels = [
            f"level_{position}" if name is None else canonical(name)
            for position, name in enumerate(self.index.names)
            if name is not None or self.index.nlevels > 1
        ]
        self.names = self._columns + self.levels
        self.guessed_encoding: str | None = attrs.get(encodings.GUESSED_ENCODING)
        self._from_cells = DECIMAL_MARKS in attrs
        self.decimal_marks: dict[str, str] = attrs.get(DECIMAL_MARKS, {})
        self.value_labels: dict[str, dict[Any, str]] = attrs.get(VALUE_LABELS, {})
        self._attrs = attrs
        self.respelt: dict[str, pd.Series] = {}  # columns that stand in for the table's own
        named = [None if key is None else self.spelling(key) for key in keys]
        self._marks = marks_by_column(self.na_values, self._columns, spared=named)
        if len(self.levels) < len(named) == 2 and not set(named) <= set(self.names):
            refuse_wide(self.names, named[0], named[1], self.column)

    def spelling(self, name: object) -> str:
        """A column's name as the table has it, which may be in another letter case."""
        return as_in_table(name, self.names)

    def named(self, codes: pd.Index) -> pd.Index:
        """A column's distinct codes as their value labels if each has its own, or unchanged."""
        if not (labels := self.value_labels.get(name := str(codes.name))):
            return codes
        names = pd.Index([labels.get(code) for code in codes.tolist()], name=name)

        def column(name: str) -> pd.Series | None:
            return self.column(name) if self.names.count(name) == 1 else None

        are_names = names.is_unique and not names.hasnans
        return names if are_names and labels_still_hold(self._attrs, name, column) else codes

    def row_as_text(self, row: int) -> list[str]:
        """The cells of a row, with "" for a missing one."""
        if isinstance(self._frame, pd.DataFrame):
            cells = self._frame.iloc[row].tolist()
        else:
            cells = self._frame.row(row)
        return ["" if pd.isna(cell) is True else str(cell).strip() for cell in cells]

    def rows(self, mask: np.ndarray) -> "Table":
        """The table with only the rows where `mask` is true."""
        if mask.all():
            return self
        part = copy.copy(self)
        is_pandas = isinstance(self._frame, pd.DataFrame)
        part._frame = self._frame[mask] if is_pandas else self._frame.filter(mask)
        part.index = self.index[mask]
        return part

    def column(self, name: str) -> pd.Series:
        """The column, or else the level of the index, of that name."""
        if (name := self.spelling(name)) in self.respelt:
            return self.respelt[name]
        if self._columns.count(name) > 1:
            raise TPWDError(
                f"The table has {self._columns.count(name)} columns named {name!r}. "
                "Rename or remove all but one."
            )
        if name in self._columns:
            position = self._columns.index(name)
            if isinstance(self._frame, pd.DataFrame):
                column = self._frame.iloc[:, position]
            else:
                column = _from_polars(self._frame.to_series(position))
            if column.dtype == np.int32 and column.min() == _NA_FROM_R:
                column = column.mask(column == _NA_FROM_R)
            return unmarked(column, self._marks.get(name, ()), self.decimal_marks.get(name))
        if name not in self.levels:
            raise self._no_such_column(name)
        position = self.levels.index(name)
        if isinstance(self.index, pd.MultiIndex):
            level = self.index.levels[position]
            if _holds_text(level):  # the index has done the factorizing already
                return pd.Series(pd.Categorical.from_codes(self.index.codes[position], level))
        return pd.Series(self.index.get_level_values(position))

    def _no_such_column(self, name: str) -> TPWDError:
        hint = suggestion(name, self.names)
        if signed := [
            known for known in self.names if re.match(rf"{re.escape(name)} ?[^\w ]", known)
        ]:
            hint = f" In a formula, a name with signs goes in backticks: `{signed[0]}`."
        message = (
            f"The table has no column {name!r}.{hint} "
            f"Its columns are {first_few([repr(known) for known in self.names], 12)}."
        )
        if self.guessed_encoding:
            message += f" The file was read as {self.guessed_encoding}. {encodings.REMEDY}"
        if self._from_cells and not hint:
            message += (
                " If these are not the file's column names, give --header-row or --delimiter "
                "(header_row= or delimiter= in read_table)."
            )
        return TPWDError(message)


def _holds_text(values: pd.Index) -> bool:
    return values.inferred_type == "string" and not isinstance(values, pd.CategoricalIndex)


def _from_polars(column: Any) -> pd.Series:
    """Through NumPy, since polars needs pyarrow to make a pandas column itself."""
    import polars as pl

    too_wide = column.dtype.is_integer() and "128" in str(column.dtype)  # for NumPy
    if too_wide or column.dtype in (pl.String, pl.Categorical, pl.Enum):
        ordered = column.dtype == pl.Enum
        if not ordered:
            column = column.cast(pl.String)
            column = column.cast(pl.Enum(column.drop_nulls().unique().sort()))
        codes = column.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        categories = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=ordered))
    if column.dtype == pl.Boolean or column.dtype.is_decimal():
        column = column.cast(pl.Float64)
    if column.dtype == pl.Datetime and column.dtype.time_zone:
        in_utc = pd.Series(column.to_numpy()).dt.tz_localize("UTC")
        return in_utc.dt.tz_convert(column.dtype.time_zone)
    if column.dtype in (pl.Int64, pl.UInt64) and column.null_count():  # floats would merge ids
        is_null = column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), is_null))
    return pd.Series(column.to_numpy(), copy=False)


def distinct_values(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the column's distinct values (-1 if missing), and those values.

    The values have a plain type, whether the column was categorical, nullable or Arrow.
    """
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise TPWDError(
            f"Column {name!r} holds lists or other containers. It needs one value in each cell."
        ) from None
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes)
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return codes, values
    if UNCOMPUTED in (listed := values.tolist()):
        raise TPWDError(
            f"Column {name!r} holds a formula that Excel has yet to compute, which is not a number "
            "or a name. Open the workbook in Excel and save it, or write values in its place."
        )
    return codes, pd.Index(listed, tupleize_cols=False)
