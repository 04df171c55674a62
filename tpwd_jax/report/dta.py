"""A table of units as a Stata file that merges with the data it came from."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.panel import Panel
from tpwd_jax.panel.long_table import Table
from tpwd_jax.reading.marks import has_long_integers

_WITH_UNICODE = 118  # the format of Stata 14


def to_dta(by_unit: pd.DataFrame, panel: Panel, data: Any, axis: int = 0) -> bytes:
    """`by_unit`, whose index holds the panel's units, with the id as `data` has it.

    A panel's ids may be value labels or respelt, and then would not merge. With `axis` 1, the
    index holds the receivers of a network.
    """
    assert panel.source is not None
    rows = np.flatnonzero(panel.source.cells >= 0)
    places = np.divmod(panel.source.cells[rows], len(panel.periods))
    units, codes = (panel.units, panel.periods)[axis], places[axis]
    if isinstance(panel.units, pd.MultiIndex):  # the pairs of a network over time
        units, codes = panel.units.levels[axis], panel.units.codes[axis][places[0]]
    a_row = np.empty(len(units), np.intp)
    a_row[codes] = rows
    ids = Table(data).column(name := str(units.name)).iloc[a_row[units.get_indexer(by_unit.index)]]
    others = {f"tpwd_{k}" if k == name else k: column for k, column in by_unit.items()}
    frame = pd.DataFrame({k: _for_stata(column) for k, column in {name: ids, **others}.items()})
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # No Stata file has such a name, so there is none to keep.
        warnings.simplefilter("ignore", pd.errors.InvalidColumnName)
        frame.to_stata(stream, write_index=False, version=_WITH_UNICODE)
    return stream.getvalue()


def _for_stata(column: pd.Series) -> np.ndarray:
    """Numbers and dates as they are; all else as text, as are integers too long for a double."""
    if not isinstance(column.dtype, np.dtype) or column.dtype == object:
        column = pd.Series([np.nan if pd.isna(value) else value for value in column.tolist()])
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM"
    if is_plain and not has_long_integers(column):
        return column.to_numpy()
    return np.array(["" if pd.isna(value) else str(value) for value in column.tolist()], object)
