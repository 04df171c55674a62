"""One view of a long table, whether it came as a pandas frame, a polars frame or a path."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.reading.excel import UNCOMPUTED
from tpwd_jax.reading.files import read_table
from tpwd_jax.reading.labels import VALUE_LABELS, labels_still_hold
from tpwd_jax.reading.margins import HEADER_REMEDY, TOTALS, UNITS, is_row_of_units, is_total
from tpwd_jax.reading.marks import as_in_table, canonical, checked_marks, marks_by_column, unmarked
from tpwd_jax.reading.numerals import DECIMAL_MARKS, YEAR_IN_TEXT, is_date_or_number
from tpwd_jax.reading.text import ENCODING_REMEDY, GUESSED_ENCODING

_NA_FROM_R = -(2**31)  # R's missing integer, which reticulate hands over as a number
_NUMBERED = re.compile(r"(?!Unnamed: )(\D*)(\d.*)")
_ROWS_COMPARED = 5  # with the first, to see whether that holds units of measurement


class Table:
    """The columns of the user's table by name. Only those asked for are looked at.

    `na_values` spares the `keys`, the columns that identify a row: where 99 marks a missing
    income, it may still be a unit.
    """

    def __init__(self, data: Any, na_values: Any = None, keys: Sequence[object] = ()) -> None:
        self.na_values = checked_marks(na_values)
        if isinstance(data, str | os.PathLike):
            data = read_table(data)
        elif isinstance(data, pd.Series):
            data = data.to_frame()
        elif type(data).__module__.startswith("polars.") and hasattr(data, "lazy"):
            data = data.lazy().collect()
        elif not isinstance(data, pd.DataFrame):
            raise TPWDError(
                "data must be a pandas or polars frame or the path of a file, not "
                f"{type(data).__name__}. For arrays, use fit_arrays."
            )
        if len(data) == 0:
            raise TPWDError("The table has no rows. It needs one for each observation.")
        self._frame, self._columns = data, [canonical(name) for name in data.columns]
        self.index = getattr(data, "index", pd.RangeIndex(len(data)))
        self.attrs = getattr(data, "attrs", {})  # what `read_table` found out
        self.levels = [
            f"level_{position}" if name is None else canonical(name)
            for position, name in enumerate(self.index.names)
            if name is not None or self.index.nlevels > 1
        ]
        self.names = self._columns + self.levels
        self.respelt: dict[str, pd.Series] = {}  # columns that stand in for the table's own
        self._marks = marks_by_column(self.na_values, self._columns, [*map(self.spelling, keys)])

    def spelling(self, name: object) -> str:
        """A column's name as the table has it, which may be in another letter case."""
        return as_in_table(name, self.names)

    def keys(self, **by_role: object) -> list[str]:
        """The names of the columns that identify a row, from the index's levels where not given."""
        given = {role: self.spelling(name) for role, name in by_role.items() if name is not None}
        spare = [level for level in self.levels if level not in given.values()]
        absent = [role for role in by_role if role not in given]
        if absent and (len(self.levels) < 2 or len(spare) != len(absent)):
            raise TPWDError(
                f"Name the {' and '.join(absent)} column, as in {absent[0]}='...', or give the "
                f"frame a ({', '.join(by_role)}) MultiIndex. Its columns are "
                f"{first_few(self.names, 12)}."
            )
        if same := [role for role in given if [*given.values()].count(given[role]) > 1]:
            raise TPWDError(
                f"{' and '.join(same)} both name the column {given[same[0]]!r}. They must differ."
            )
        return [given[role] if role in given else spare.pop(0) for role in by_role]

    def decimal_mark(self, name: str) -> str | None:
        """That of a column of text which came from a file."""
        return self.attrs.get(DECIMAL_MARKS, {}).get(self.spelling(name))

    def value_labels(self, name: str) -> dict[Any, str]:
        return self.attrs.get(VALUE_LABELS, {}).get(self.spelling(name), {})

    def named(self, codes: pd.Index) -> pd.Index:
        """A column's distinct codes as their value labels if each has its own, or unchanged."""
        if not (labels := self.value_labels(name := str(codes.name))):
            return codes
        names = pd.Index([labels.get(code) for code in codes.tolist()], name=name)

        def column(name: str) -> pd.Series | None:
            return self.column(name) if self.names.count(name) == 1 else None

        are_names = names.is_unique and not names.hasnans
        return names if are_names and labels_still_hold(self.attrs, name, column) else codes

    def column(self, name: str) -> pd.Series:
        """The column, or else the level of the index, of that name."""
        if (name := self.spelling(name)) in self.respelt:
            return self.respelt[name]
        if (count := self._columns.count(name)) > 1:
            raise TPWDError(f"The table has {count} columns named {name!r}. Keep the name for one.")
        if name not in self.names:
            raise self._no_such_column(name)
        if not count:
            return pd.Series(self.index.get_level_values(self.levels.index(name)))
        j, is_pandas = self._columns.index(name), isinstance(self._frame, pd.DataFrame)
        column = self._frame.iloc[:, j] if is_pandas else _from_polars(self._frame.to_series(j))
        if column.dtype == np.int32 and column.min() == _NA_FROM_R:
            column = column.mask(column == _NA_FROM_R)
        return unmarked(column, self._marks[name], self.decimal_mark(name))

    def distinct(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """Each row's position among a column's distinct values (-1 if missing), and those values.

        The values have a plain type, whether the column was categorical, nullable or Arrow.
        """
        column = self.column(name)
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
                f"Column {name!r} holds a formula that Excel has yet to compute. Open the workbook "
                "in Excel and save it, or write values in its place."
            )
        return codes, pd.Index(listed, tupleize_cols=False)

    def _no_such_column(self, name: str) -> TPWDError:
        hint = suggestion(name, self.names)
        if signed := [*filter(re.compile(rf"{re.escape(name)} ?[^\w ]").match, self.names)]:
            hint = f" In a formula, a name with signs goes in backticks: `{signed[0]}`."
        listed = first_few([*map(repr, self.names)], 12)
        message = f"The table has no column {name!r}.{hint} Its columns are {listed}."
        if guessed := self.attrs.get(GUESSED_ENCODING):
            message += f" The file was read as {guessed}. {ENCODING_REMEDY}"
        if DECIMAL_MARKS in self.attrs and not hint:
            message += f" If these are not the file's names: {HEADER_REMEDY} Or give --delimiter."
        return TPWDError(message)

    def refuse_wide(self, unit: str | None, time: str | None) -> None:
        """Raise if it is for being wide that the table lacks its `unit` or its `time` column."""
        names, (unit, time) = self.names, (key and self.spelling(key) for key in (unit, time))
        if len(self.levels) > 1 or (unit in names and time in names):
            return
        absent, other = (unit, time) if time in names else (time, unit)
        one_row_each = other in names and self.column(str(other)).astype(str).is_unique
        by_stub = defaultdict(list)  # names such as 2001 or gdp_2001, by what precedes the period
        for name in names:
            if (match := _NUMBERED.fullmatch(name)) and (one_row_each or YEAR_IN_TEXT.search(name)):
                by_stub[match[1]].append(name)
        stubs = [stub for stub, own in by_stub.items() if len(own) > 1 and time not in names]
        wide, way = [name for stub in stubs for name in by_stub[stub]], None
        ids = [name for name in names if name not in wide]
        if time in names and unit and one_row_each and len(names) > 3:
            wide = [name for name in names if name != time]
            way = f"frame.melt(id_vars={time!r}, var_name={unit!r}, value_name='y')"
        elif "" in stubs:
            way = f"frame.melt(id_vars={ids}, var_name={time or 'year'!r}, value_name='y')"
        elif stubs and (one_row_each or self.column(wide[0]).nunique() > 2):  # and so no dummies
            keys = f"i={unit if unit in names else [*ids, 'unit'][0]!r}, j={time or 'year'!r}"
            way = f"pandas.wide_to_long(frame, {stubs}, {keys}, suffix=r'\\d.*')"
        if way and not (absent and suggestion(absent, ids)):
            raise TPWDError(
                f"The table has no column {absent!r}. It seems to be wide, with a column for each "
                f"{'unit' if time in names else 'period'}: {first_few([*map(repr, wide)], 3)}. A "
                f"panel needs a row for each unit and period. Reshape it to long with {way}, where "
                "frame is what tpwd.read_table gives, or with reshape long in Stata."
            )

    @contextmanager
    def naming_stray_rows(self, *keys: str) -> Iterator[None]:
        """Add to an error a row of totals or of units, which may fail in one of many ways."""
        try:
            yield
        except TPWDError as error:
            if set(keys) <= set(self.names) and (stray := self._stray_row(keys)):
                raise TPWDError(f"{error} Data row {stray[0] + 1:,} {stray[1]}") from None
            raise

    def _stray_row(self, keys: Sequence[str]) -> tuple[int, str] | None:
        def cells(row: int) -> list[str]:
            frame = self._frame
            values = frame.iloc[row] if isinstance(frame, pd.DataFrame) else frame.row(row)
            return ["" if pd.isna(cell) is True else str(cell).strip() for cell in values]

        last, columns = len(self.index) - 1, [*map(self.distinct, keys)]
        if is_row_of_units(cells(0), [*map(cells, range(1, min(last, _ROWS_COMPARED) + 1))]):
            return 0, UNITS
        for codes, values in columns:
            if totals := [code for code, value in enumerate(values) if is_total(value)]:
                return int((codes == totals[0]).argmax()), TOTALS
        lacks_keys = all(codes[last] < 0 for codes, _ in columns)
        if any(is_total(cell) or (lacks_keys and is_date_or_number(cell)) for cell in cells(last)):
            return last, TOTALS
        return None


def _from_polars(column: Any) -> pd.Series:
    """Through NumPy, since polars needs pyarrow to make a pandas column itself."""
    import polars as pl

    if column.dtype == pl.Enum:
        codes = column.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), True))
    if column.dtype == pl.Boolean or column.dtype.is_decimal():
        column = column.cast(pl.Float64)
    elif column.dtype.is_integer() and "128" in str(column.dtype):  # too wide for NumPy
        column = column.cast(pl.String)
    elif zone := getattr(column.dtype, "time_zone", None):
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    elif column.dtype in (pl.Int64, pl.UInt64) and column.null_count():  # floats would merge ids
        return (
            pd.Series(column.fill_null(0).to_numpy())
            .convert_dtypes()
            .mask(column.is_null().to_numpy())
        )
    return pd.Series(column.to_numpy(), copy=False)
