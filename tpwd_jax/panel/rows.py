"""The rows that a formula is evaluated on."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.panel.grid import Grid
from tpwd_jax.panel.layout import padded
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.periods import elapsed


class PanelRows:
    """Sorted by unit and period, so that the table's own order changes no bit of a sum.

    Without `has_periods`, the grid's columns have no order: they are a network's receivers.
    """

    def __init__(self, table: Table, grid: Grid, has_periods: bool = True) -> None:
        self.table, self.grid, self.has_periods = table, grid, has_periods
        self.size, self._in_order = len(grid.cells), (grid.cells[1:] > grid.cells[:-1]).all()

    def on_grid(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """(N, T, ...) from (rows, ...)."""
        return padded(values, self.grid.present, fill)

    def off_grid(self, whole: np.ndarray) -> np.ndarray:
        """(rows, ...) from (N, T, ...)."""
        is_full = self.size == self.grid.size
        return whole.reshape(self.size, *whole.shape[2:]) if is_full else whole[self.grid.present]

    def arranged(self, by_row: np.ndarray) -> np.ndarray:
        """A column of the table in the order of these rows."""
        if self._in_order:
            return by_row
        return self.off_grid(self.grid.spread(by_row, 0).reshape(self.grid.shape))

    def _cell(self, row: int) -> int:
        return int(np.flatnonzero(self.grid.present)[row])

    def describe(self, row: int) -> str:
        return self.grid.describe(self._cell(row))

    def recall(self, values: Any, row: int, back: int) -> str:
        """The value that a row reads `back` periods earlier, in words."""
        source = self.earlier(np.arange(self.size), back, -1)[row]
        period = self.grid.periods[(self._cell(row) - back) % self.grid.shape[1]]
        return f"{values[source] if source >= 0 else 'missing'}{f' in {period}' if back else ''}"

    def earlier(self, values: np.ndarray, steps: int, fill: Any) -> np.ndarray:
        """In each row, what the same unit has `steps` periods earlier."""
        if steps and not self.has_periods:
            raise TypeError("this table has no periods, and so no lag(), lead() or diff()")
        return self.off_grid(_shifted(self.on_grid(values, fill), steps, fill)) if steps else values

    def in_time(self, name: str) -> np.ndarray | None:
        """(rows,): the elapsed time, if `name` holds periods that are no rising numbers."""
        periods = self.grid.periods
        are_numbers = periods.dtype.kind in "iuf" and periods.is_monotonic_increasing
        if are_numbers or not self.has_periods or self.table.spelling(name) != periods.name:
            return None
        times = pd.to_numeric(periods.astype(str), errors="coerce")
        times = times.to_numpy(float) if times.is_monotonic_increasing else elapsed(periods)
        return self.off_grid(np.broadcast_to(times, self.grid.shape))

    def without_lags(self, lags: set[int]) -> Iterator[tuple[str, np.ndarray]]:
        """The rows that have no row to take one of these lags from, by reason."""
        present = self.grid.present
        for sign, side, verb in ((1, "earlier", "lag"), (-1, "later", "lead")):
            if steps := [back for back in lags if back * sign > 0]:
                entered = np.logical_or.accumulate(present[:, ::sign], axis=1)[:, ::sign]
                entered = _shifted(entered, max(steps, key=abs), False)
                yield f"no {side} period to {verb} from", ~self.off_grid(entered)
                whole = np.logical_and.reduce([_shifted(present, back, False) for back in steps])
                yield (
                    f"a gap in the unit's periods leaves no row to {verb} from",
                    ~self.off_grid(whole),
                )


def _shifted(by_unit: np.ndarray, steps: int, fill: Any) -> np.ndarray:
    if steps < 0:
        return _shifted(by_unit[:, ::-1], -steps, fill)[:, ::-1]
    shifted = np.full_like(by_unit, fill)
    shifted[:, steps:] = by_unit[:, : max(by_unit.shape[1] - steps, 0)]
    return shifted
