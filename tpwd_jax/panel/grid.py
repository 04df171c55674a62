"""Each row's place on the grid of units and periods."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.panel.long_table import Table, distinct_values
from tpwd_jax.reading.limits import require_memory
from tpwd_jax.reading.numerals import BLANK, MISSING, whole_if_possible

# A grid this empty, and too large to be a toy, comes from a wrong column, not from attrition.
_MOST_CELLS_PER_ROW = 100
_FEW_CELLS = 10**6
_WORKING_BYTES_PER_CELL = 48
_SPARSE_REMEDY = (
    "Check the unit and time columns. If times are stamps that differ from unit to unit, round "
    "them to common periods, such as days or months."
)


class Wording(NamedTuple):
    """How messages speak of a grid."""

    whole: str = "panel"
    row: str = "unit"
    column: str = "period"
    if_sparse: str = _SPARSE_REMEDY
    if_repeated: str = (
        "A unit has one row a period at most: remove or combine the duplicates, or check the "
        "choice of unit and time columns."
    )


_OF_PANELS = Wording()


@dataclass(frozen=True, eq=False)
class Grid:
    """All units by all periods of a table. A column on the grid is flat, unit after unit."""

    units: pd.Index
    periods: pd.Index
    cells: np.ndarray  # (rows,): i * T + t

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.periods)

    @property
    def size(self) -> int:
        return len(self.units) * len(self.periods)

    @property
    def unit_name(self) -> str:
        """A network's units may be pairs, with a name for each side."""
        return "-".join(map(str, self.units.names))

    @cached_property
    def present(self) -> np.ndarray:
        """(N, T), true where the table has a row."""
        return self.spread(np.True_, False).reshape(self.shape)

    def spread(self, by_row: np.ndarray | np.generic, fill: float) -> np.ndarray:
        """(N * T,) from a value a row, with `fill` where the table has no row."""
        flat = np.full(self.size, fill, dtype=by_row.dtype)
        flat[self.cells] = by_row
        return flat

    def describe(self, cell: int) -> str:
        """A cell in words: "country 'Chile', year 1975"."""
        i, t = divmod(int(cell), len(self.periods))
        unit = self.units[i : i + 1].tolist()[0]
        shown = repr(unit) if isinstance(unit, str) else unit
        return f"{self.unit_name} {shown}, {self.periods.name} {self.periods[t]}"


def key_names(table: Table, **by_role: object) -> list[str]:
    """The names of the columns that identify a row, from the index's levels where not given."""
    given = {role: table.spelling(name) for role, name in by_role.items() if name is not None}
    spare = [level for level in table.levels if level not in given.values()]
    absent = [role for role in by_role if role not in given]
    if absent and (len(table.levels) < 2 or len(spare) != len(absent)):
        raise TPWDError(
            f"Name the {' and '.join(absent)} column, as in {absent[0]}='...', or give the frame a "
            f"({', '.join(by_role)}) MultiIndex. Its columns are {first_few(table.names, 12)}."
        )
    names = [given[role] if role in given else spare.pop(0) for role in by_role]
    if same := [role for role, name in zip(by_role, names, strict=True) if names.count(name) > 1]:
        raise TPWDError(
            f"{' and '.join(same)} both name the column {given[same[0]]!r}. They must differ."
        )
    return names


def key_values(table: Table, name: str, role: str) -> tuple[np.ndarray, pd.Index]:
    """Codes by row and distinct values of a column of ids or of the "period", none missing."""
    codes, values = distinct_values(table.column(name), name)
    blank = np.zeros(len(values), dtype=bool)
    if values.dtype.kind == "f":
        blank = ~np.isfinite(values.to_numpy())
        values = pd.Index(whole_if_possible(values.to_numpy(dtype=np.float64)))
    elif values.dtype.kind == "O":
        markers = MISSING if role == "period" else BLANK  # NA is Namibia
        blank[:] = [isinstance(v, str) and v.strip() in markers for v in values.tolist()]
    if blank.any() or codes.min() < 0:
        rows = np.flatnonzero(np.append(blank, True)[codes])
        raise TPWDError(
            f"The {role} is missing from column {name!r} in {counted(len(rows), 'row')}: data "
            f"row {first_few((rows + 1).tolist())}, counting from 1. Fill it in or remove those "
            "rows."
        )
    return codes, values.rename(name)


def sorted_units(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the sorted units, and those units."""
    codes, units = key_values(table, name, "unit")
    return in_order(codes, table.named(units))


def in_order(codes: np.ndarray, units: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """The rows' positions among the units, and those units, once these are sorted."""
    try:
        order = units.argsort()
    except TypeError:  # numbers among text, as spreadsheets have them
        texts = units.map(str)
        if not texts.is_unique:
            raise TPWDError(
                f"Column {units.name!r} holds the id {texts[texts.duplicated()][0]} both as a "
                "number and as text. Give the column one type, as with astype(str)."
            ) from None
        order = texts.argsort()
    rank = np.empty(len(units), dtype=np.int64)
    rank[order] = np.arange(len(units))
    return rank[codes], units[order]


def place_rows(
    unit_codes: np.ndarray,
    units: pd.Index,
    period_codes: np.ndarray,
    periods: pd.Index,
    words: Wording = _OF_PANELS,
) -> Grid:
    """The grid of rows with these positions, one row a cell at most. Overwrites `unit_codes`."""
    size = len(units) * len(periods)
    require_memory(
        size * _WORKING_BYTES_PER_CELL,
        f"A {words.whole} of {counted(len(units), words.row)} by "
        + counted(len(periods), words.column),
        words.if_sparse,
    )
    unit_codes *= len(periods)
    unit_codes += period_codes
    grid = Grid(units, periods, unit_codes)
    if np.count_nonzero(grid.present) < len(grid.cells):
        counts = np.bincount(grid.cells)
        repeated = np.flatnonzero(counts > 1)
        shown = "; ".join(f"{grid.describe(c)} ({counts[c]} rows)" for c in repeated[:5])
        raise TPWDError(
            f"Duplicate rows for {counted(len(repeated), f'{words.row}-{words.column} pair')}: "
            f"{shown}{'; ...' if len(repeated) > 5 else ''}. {words.if_repeated}"
        )
    return grid


def require_common_periods(rows: int, units: pd.Index, times: pd.Index) -> None:
    """Refuse a grid that would be nearly empty, before its periods are even parsed."""
    if len(units) * len(times) > max(_FEW_CELLS, _MOST_CELLS_PER_ROW * rows):
        raise TPWDError(
            f"{counted(rows, 'row')} fill less than {1 / _MOST_CELLS_PER_ROW:.0%} of the grid of "
            f"{counted(len(units), 'unit')} in {units.name!r} by {counted(len(times), 'period')} "
            f"in {times.name!r}. {_SPARSE_REMEDY}"
        )
