"""What is fixed for each unit: its cluster, such as the state of a county, or its known group."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.linear.nesting import nests_in
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.formula_parts import split_outside_brackets
from tpwd_jax.panel.grid import Grid
from tpwd_jax.panel.long_table import Table, distinct_values
from tpwd_jax.reading.column_names import canonical
from tpwd_jax.reading.numerals import BLANK


def by_row_from_table(panel: Panel, table: Table, column: str, role: str) -> tuple[Any, pd.Index]:
    """The code of each row that `panel` uses, and their values. `role` names the option."""
    source = panel.source
    assert source is not None
    name, used = canonical(column), source.cells >= 0
    codes, values = distinct_values(table.column(name), name)
    codes = np.append(np.where(values.isin(BLANK), -1, np.arange(len(values))), -1)[codes[used]]
    if len(rows := np.flatnonzero(codes < 0)):
        first = Grid(panel.units, panel.periods, source.cells).describe(source.cells[used][rows[0]])
        raise TPWDError(
            f"The {role} column {name!r} has no value in {counted(len(rows), 'row')}, first for "
            f"{first}. Fill it in, or remove those rows."
        )
    return codes, values


def by_unit_from_table(panel: Panel, table: Table, column: str, role: str) -> pd.Series:
    """Each unit's code in a column of the `table` that made `panel`."""
    source, name = panel.source, canonical(column)
    assert source is not None
    codes, values = by_row_from_table(panel, table, column, role)
    units, periods = np.divmod(source.cells[source.cells >= 0], len(panel.periods))

    def unit(row: int) -> str:
        return f"{source.unit} {_shown(panel.units, units[row])}"

    a_row = np.empty(len(panel.units), np.intp)
    a_row[units] = np.arange(len(units))
    if len(rows := np.flatnonzero(codes != codes[a_row][units])):
        pair = sorted([rows[0], a_row[units[rows[0]]]], key=lambda row: periods[row])
        first, second = (f"{_shown(values, codes[r])} in {panel.periods[periods[r]]}" for r in pair)
        raise TPWDError(
            f"The {role} column {name!r} does not nest the units: {unit(rows[0])} has {first} and "
            f"{second} ({counted(len(np.unique(units[rows])), 'unit')} in all). Use a column that "
            "is fixed for each unit"
            + (
                f", or cluster both ways: [{source.unit!r}, {name!r}]."
                if role == "cluster"
                else "."
            )
        )
    return pd.Series(codes[a_row], panel.units)


def cluster_ways(table: Table, cluster: str) -> list[list[str]]:
    """The columns of each way to cluster: "a + b" has two ways, and "a^b" one of two columns."""

    def parts(text: str, mark: str) -> list[str]:
        is_column = table.spelling(text) in table.names
        return [text] if is_column else split_outside_brackets(text, mark)

    return [[name.strip("`") for name in parts(way, "^")] for way in parts(cluster, "+")]


def crossed_codes(panel: Panel, table: Table, columns: list[str]) -> np.ndarray:
    """For each row that `panel` uses, a code for its combination of values in the `columns`."""
    codes = np.int64(0)
    for name in columns:
        own, values = by_row_from_table(panel, table, name, "cluster")
        codes = pd.factorize(codes * len(values) + own)[0]
    return np.asarray(codes)


def with_clusters(panel: Panel, table: Table, cluster: str) -> Panel:
    assert panel.source is not None
    if len(ways := cluster_ways(table, cluster)) > 2:
        raise TPWDError(f"cluster has {len(ways)} ways ({cluster}). Give one or two.")
    if len(ways) == len(ways[0]) == 1:
        return replace(panel, clusters=by_unit_from_table(panel, table, ways[0][0], "cluster"))
    cells = panel.source.cells[panel.source.cells >= 0]
    codes = sorted((crossed_codes(panel, table, way) for way in ways), key=np.max)
    if nests_in(codes[-1], codes[0]):  # the finer way adds nothing
        codes = codes[:1]
    by_cell = np.zeros((*panel.y.shape, len(codes)), np.int32)
    by_cell.reshape(-1, len(codes))[cells] = np.column_stack(codes)
    nesting = [j for j, way in enumerate(codes) if nests_in(cells // len(panel.periods), way)]
    return replace(
        panel,
        clusters=pd.Series(by_cell[..., nesting[0]].max(1), panel.units) if nesting else None,
        cell_clusters=None if len(codes) == len(nesting) == 1 else by_cell,
    )


def require_whole_units(panel: Panel, what: str) -> None:
    if panel.cell_clusters is not None:
        raise TPWDError(
            f"{what} takes no two-way clusters, and none that part a unit's periods. Give cluster "
            "as one level that is fixed for each unit."
        )


def by_unit_from_labels(panel: Panel, labels: Any, role: str) -> pd.Series:
    """The same for a panel that came as arrays, from a label for each row of y."""
    n_rows, labels = (panel.array_shape or panel.y.shape)[0], np.asarray(labels, object)
    if labels.shape != (n_rows,):
        raise TPWDError(
            f"{role} has shape {labels.shape}. Give one label for each of the {n_rows} rows of y."
        )
    codes, _ = pd.factorize(labels[panel.units])
    if codes.min() < 0:
        raise TPWDError(
            f"Unit {panel.units[codes.argmin()]} has no {role.removesuffix('s')}. Give each one."
        )
    return pd.Series(codes, panel.units)


def given_groups(panel: Panel, table: Table, groups: Any) -> pd.Series | None:
    """Each unit's code, from a column's name, or from a Series or a dict by unit."""
    if groups is None:
        return None
    if isinstance(groups, str | int):
        return by_unit_from_table(panel, table, str(groups), "groups")
    if not isinstance(groups, pd.Series | dict):
        raise TPWDError(
            f"groups must be a column's name or a Series by unit, not a {type(groups).__name__}."
        )
    groups = pd.Series(groups)
    if len(groups) > len(panel.units) and groups.index.equals(table.index):  # a column itself
        column = Table(groups.to_frame("groups"), None, keys=(None, None, None))
        return by_unit_from_table(panel, column, "groups", "groups")
    if not groups.index.is_unique:
        twice = _shown(groups.index, int(groups.index.duplicated().argmax()))
        raise TPWDError(f"groups has the unit {twice} twice. Give one group for each unit.")
    codes = pd.factorize(groups.reindex(panel.units))[0]
    if len(lacking := panel.units[codes < 0]):
        raise TPWDError(
            f"groups has no value for {counted(len(lacking), 'unit')}: {first_few(lacking)}. Give "
            "a Series whose index holds the units, or remove those units from the data."
        )
    return pd.Series(codes, panel.units)


def cluster_codes(panel: Panel) -> np.ndarray | None:
    """(N,) from 0 to C - 1, for the units that are fitted. None if each is its own cluster."""
    if panel.clusters is None:
        return None
    codes = number_clusters(panel.clusters.loc[panel.units].to_numpy())
    return None if codes.max() + 1 == len(codes) else codes


def error_clusters(panel: Panel) -> np.ndarray | None:
    """What `covariance_of` takes: `cluster_codes`, or those of the cells (N, T, W)."""
    if panel.cell_clusters is None:
        return cluster_codes(panel)
    codes, seen = np.zeros_like(panel.cell_clusters), panel.observed
    codes[seen] = np.column_stack([number_clusters(way) for way in panel.cell_clusters[seen].T])
    return codes


def number_clusters(labels: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(labels)
    if len(distinct) == 1:
        raise TPWDError(
            "All units are in one cluster, which leaves nothing to measure an error by. Use a "
            "finer level for cluster, or leave it out."
        )
    return codes


def _shown(values: pd.Index, position: int) -> str:
    value = values[position : position + 1].tolist()[0]
    return repr(value) if isinstance(value, str) else str(value)
