"""A level that nests the units, such as the state of a county."""

import os
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.from_table import panel_from_table
from tpwd_jax.panel.long_table import Table, distinct_values
from tpwd_jax.reading import read_table
from tpwd_jax.reading.column_names import canonical
from tpwd_jax.reading.marks import NaValues
from tpwd_jax.reading.numerals import BLANK


def clustered_panel(
    formula: str,
    data: Any,
    unit: str | None,
    time: str | None,
    cluster: str | None,
    na_values: NaValues = None,
) -> tuple[Panel, pd.Series | None]:
    """`panel_from_table`, and each unit's cluster if a column is named for it."""
    if cluster is None:
        return panel_from_table(formula, data, unit, time, na_values), None
    data = read_table(data) if isinstance(data, str | os.PathLike) else data
    panel = panel_from_table(formula, data, unit, time, na_values)
    return panel, clusters_from_table(panel, data, cluster)


def clusters_from_table(panel: Panel, data: Any, column: str) -> pd.Series:
    """Each unit's cluster as a code, from the rows of `data` that made `panel`."""
    source = panel.source
    assert source is not None
    name, used = canonical(column), source.cells >= 0
    table = Table(data, source.na_values, keys=(source.unit, source.time))
    codes, values = distinct_values(table.column(name), name)
    codes = np.append(np.where(values.isin(BLANK), -1, np.arange(len(values))), -1)[codes[used]]
    units, periods = np.divmod(source.cells[used], len(panel.periods))

    def unit(row: int) -> str:
        return f"{source.unit} {_shown(panel.units, units[row])}"

    if len(rows := np.flatnonzero(codes < 0)):
        raise TPWDError(
            f"The cluster column {name!r} has no value in {counted(len(rows), 'row')}, first for "
            f"{unit(rows[0])} in {panel.periods[periods[rows[0]]]}. Fill it in, or remove those "
            "rows."
        )
    a_row = np.empty(len(panel.units), np.intp)
    a_row[units] = np.arange(len(units))
    if len(rows := np.flatnonzero(codes != codes[a_row][units])):
        pair = sorted([rows[0], a_row[units[rows[0]]]], key=lambda row: periods[row])
        first, second = (f"{_shown(values, codes[r])} in {panel.periods[periods[r]]}" for r in pair)
        raise TPWDError(
            f"The cluster column {name!r} does not nest the units: {unit(rows[0])} has {first} and "
            f"{second} ({counted(len(np.unique(units[rows])), 'unit')} in all). Use a column that "
            "is fixed for each unit."
        )
    return pd.Series(codes[a_row], panel.units)


def clusters_from_labels(panel: Panel, labels: Any) -> pd.Series:
    """The same for a panel that came as arrays, from a label for each row of y."""
    n_rows, labels = (panel.array_shape or panel.y.shape)[0], np.asarray(labels, object)
    if labels.shape != (n_rows,):
        raise TPWDError(
            f"cluster has shape {labels.shape}. Give one label for each of the {n_rows} rows of y."
        )
    codes, _ = pd.factorize(labels[panel.units])
    if codes.min() < 0:
        raise TPWDError(f"Unit {panel.units[codes.argmin()]} has no cluster. Give every unit one.")
    return pd.Series(codes, panel.units)


def cluster_codes(clusters: pd.Series | None, units: pd.Index) -> np.ndarray | None:
    """(N,) from 0 to C - 1, for the `units` that are fitted. None if each is its own cluster."""
    if clusters is None:
        return None
    codes, distinct = pd.factorize(clusters.loc[units].to_numpy())
    if len(distinct) == 1:
        raise TPWDError(
            "All units are in one cluster, which leaves nothing to measure an error by. Use a "
            "finer level for cluster, or leave it out."
        )
    return None if len(distinct) == len(units) else codes


def _shown(values: pd.Index, position: int) -> str:
    value = values[position : position + 1].tolist()[0]
    return repr(value) if isinstance(value, str) else str(value)
