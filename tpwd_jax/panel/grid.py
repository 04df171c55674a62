"""A table's rows on the grid of its units and periods."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.layout import padded
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.periods import Timeline, elapsed, order_periods
from tpwd_jax.reading.limits import require_memory
from tpwd_jax.reading.numerals import BLANK, MISSING, whole_if_possible

# A grid this empty, and too large to be a toy, comes from a wrong column, not from attrition.
_MOST_CELLS_PER_ROW = 100
_FEW_CELLS = 10**6
_WORKING_BYTES_PER_CELL = 48
Placed = tuple[np.ndarray, pd.Index]  # each row's position among some labels, and those labels


class Wording(NamedTuple):
    """How messages speak of a grid."""

    whole: str
    row: str
    column: str
    if_sparse: str
    if_repeated: str


_OF_PANELS = Wording(
    "panel",
    "unit",
    "period",
    "Check the unit and time columns. If times are stamps that differ from unit to unit, round "
    "them to common periods, such as days or months.",
    "A unit has one row a period at most: remove or combine the duplicates, or check the choice "
    "of unit and time columns.",
)


class Grid:
    """All units by all periods of a table, with one row a cell at most.

    Its n rows are sorted by unit and period, so that the table's own order changes no bit of a sum.
    A row of the table whose period has the position -1 is left off. Without a `timeline` the
    columns have no order: they are a network's receivers.
    """

    def __init__(
        self,
        table: Table,
        units: Placed,
        periods: Placed,
        timeline: Timeline | None,
        words: Wording = _OF_PANELS,
    ) -> None:
        self.table, self.units, self.periods, self.timeline = table, units[1], periods[1], timeline
        self.shape = n, t = len(self.units), len(self.periods)
        what = f"A {words.whole} of {counted(n, words.row)} by {counted(t, words.column)}"
        require_memory(n * t * _WORKING_BYTES_PER_CELL, what, words.if_sparse)
        self.cells = cells = units[0] * t + periods[0]  # of the table's rows
        cells[periods[0] < 0] = -1
        self.present = self._spread(np.True_)
        self.size = int(np.count_nonzero(self.present))
        self._is_sorted = self.size == len(cells) and (cells[1:] > cells[:-1]).all()
        if self.size < np.count_nonzero(cells >= 0):
            repeated = np.flatnonzero((counts := np.bincount(cells[cells >= 0])) > 1)
            shown = "; ".join(f"{describe(self, c)} ({counts[c]} rows)" for c in repeated[:5])
            raise TPWDError(
                f"Duplicate rows for {counted(len(repeated), f'{words.row}-{words.column} pair')}: "
                f"{shown}{'; ...' if len(repeated) > 5 else ''}. {words.if_repeated}"
            )

    def _spread(self, by_row: np.ndarray | np.generic) -> np.ndarray:
        flat = np.zeros(math.prod(self.shape) + 1, by_row.dtype)  # the last takes the rows left off
        flat[self.cells] = by_row
        return flat[:-1].reshape(self.shape)

    def arranged(self, by_row: np.ndarray) -> np.ndarray:
        """(n,) from a column of the table."""
        return by_row if self._is_sorted else self.off_grid(self._spread(by_row))

    def on_grid(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """(N, T, ...) from (n, ...)."""
        return padded(values, self.present, fill)

    def off_grid(self, whole: np.ndarray) -> np.ndarray:
        """(n, ...) from (N, T, ...)."""
        is_full = self.size == self.present.size
        return whole.reshape(self.size, *whole.shape[2:]) if is_full else whole[self.present]

    def describe_row(self, row: int) -> str:
        return describe(self, np.flatnonzero(self.present)[row])

    def recall(self, values: Any, row: int, back: int) -> str:
        """The value that a row reads `back` periods earlier, in words."""
        source = self.earlier(np.arange(self.size), back, -1)[row]
        period = self.periods[(np.nonzero(self.present)[1][row] - back) % len(self.periods)]
        return f"{values[source] if source >= 0 else 'missing'}{f' in {period}' if back else ''}"

    def earlier(self, values: np.ndarray, steps: int, fill: Any) -> np.ndarray:
        """In each row, what the same unit has `steps` periods earlier."""
        if steps and not self.timeline:
            raise TypeError("this table has no periods, and so no lag(), lead() or diff()")
        return self.off_grid(_shifted(self.on_grid(values, fill), steps, fill)) if steps else values

    def in_time(self, name: str) -> np.ndarray | None:
        """(n,): the elapsed time, if `name` holds periods that are no rising numbers."""
        are_numbers = self.periods.dtype.kind in "iuf" and self.periods.is_monotonic_increasing
        if are_numbers or not self.timeline or self.table.spelling(name) != self.periods.name:
            return None
        times = pd.to_numeric(self.periods.astype(str), errors="coerce")
        times = times.to_numpy(float) if times.is_monotonic_increasing else elapsed(self.periods)
        return self.off_grid(np.broadcast_to(times, self.shape))

    def without_lags(self, lags: set[int]) -> Iterator[tuple[str, np.ndarray]]:
        """The rows that have no row to take one of these lags from, by reason."""
        for sign, side, verb in ((1, "earlier", "lag"), (-1, "later", "lead")):
            if steps := [back for back in lags if back * sign > 0]:
                entered = np.logical_or.accumulate(self.present[:, ::sign], axis=1)[:, ::sign]
                entered = _shifted(entered, max(steps, key=abs), False)
                yield f"no {side} period to {verb} from", ~self.off_grid(entered)
                whole = self.off_grid(np.all([_shifted(self.present, s, False) for s in steps], 0))
                yield f"a gap in the unit's periods leaves no row to {verb} from", ~whole


def _shifted(by_unit: np.ndarray, steps: int, fill: Any) -> np.ndarray:
    if steps < 0:
        return _shifted(by_unit[:, ::-1], -steps, fill)[:, ::-1]
    shifted = np.full_like(by_unit, fill)
    shifted[:, steps:] = by_unit[:, : max(by_unit.shape[1] - steps, 0)]
    return shifted


def unit_name(units: pd.Index) -> str:
    """A network's units may be pairs, with a name for each side."""
    return "-".join(map(str, units.names))


def describe(where: Grid | Panel, cell: int) -> str:
    """The cell i * T + t in words: "country 'Chile', year 1975"."""
    i, t = divmod(int(cell), len(where.periods))
    unit = f"{unit_name(where.units)} {quoted(where.units, i)}"
    return f"{unit}, {where.periods.name} {where.periods[t]}"


def quoted(values: pd.Index, position: int) -> str:
    [value] = values[[position]].tolist()
    return repr(value) if isinstance(value, str) else str(value)


def grid_of(table: Table, units: Placed | str, time: str, words: Wording = _OF_PANELS) -> Grid:
    """The grid of the `units`, or those in the column of that name, by the periods in `time`."""
    units = sorted_units(table, units) if isinstance(units, str) else units
    codes, times = key_values(table, time, "period")
    # Before the periods are parsed, which takes long if each row has its own.
    if len(units[1]) * len(times) > max(_FEW_CELLS, _MOST_CELLS_PER_ROW * len(codes)):
        raise TPWDError(
            f"{counted(len(codes), 'row')} fill less than {1 / _MOST_CELLS_PER_ROW:.0%} of the "
            f"grid of {counted(len(units[1]), 'unit')} in {unit_name(units[1])!r} by "
            f"{counted(len(times), 'period')} in {time!r}. {_OF_PANELS.if_sparse}"
        )
    dtype = table.column(time).dtype
    timeline = order_periods(times, dtype.categories if getattr(dtype, "ordered", False) else None)
    codes = timeline.positions.astype(np.int32)[codes]
    return Grid(table, units, (codes, timeline.periods), timeline, words)


def key_values(table: Table, name: str, role: str) -> Placed:
    """The distinct values of a column of ids or of the "period", of which none may be missing."""
    codes, values = table.distinct(name)
    blank = np.zeros(len(values), dtype=bool)
    if values.dtype.kind == "f":
        blank = ~np.isfinite(values.to_numpy())
        values = pd.Index(whole_if_possible(values.to_numpy(dtype=np.float64)))
    elif values.dtype.kind == "O":
        markers = MISSING if role == "period" else BLANK  # NA is Namibia
        blank[:] = [isinstance(v, str) and v.strip() in markers for v in values.tolist()]
    if blank.any() or codes.min() < 0:
        rows = np.flatnonzero(np.append(blank, True)[codes]) + 1
        raise TPWDError(
            f"The {role} is missing from column {name!r} in {counted(len(rows), 'row')}: data "
            f"row {first_few(rows.tolist())}, counting from 1. Fill it in or remove those rows."
        )
    return codes, values.rename(name)


def sorted_units(table: Table, name: str) -> Placed:
    codes, units = key_values(table, name, "unit")
    return in_order(codes, table.named(units))


def in_order(codes: np.ndarray, units: pd.Index) -> Placed:
    try:
        order = units.argsort()
    except TypeError:  # numbers among text, as spreadsheets have them
        if not (texts := units.map(str)).is_unique:
            raise TPWDError(
                f"Column {units.name!r} holds the id {texts[texts.duplicated()][0]} both as a "
                "number and as text. Give the column one type, as with astype(str)."
            ) from None
        order = texts.argsort()
    return order.argsort()[codes], units[order]
