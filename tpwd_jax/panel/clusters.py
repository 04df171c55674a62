"""What is fixed for each unit: its cluster, such as the state of a county, or its known group."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.linear.nesting import nests_in
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.formula_parts import split_outside_brackets
from tpwd_jax.panel.grid import Placed, describe, quoted
from tpwd_jax.panel.long_table import Table
from tpwd_jax.reading.numerals import BLANK


def crossed(columns: Iterable[Any]) -> np.ndarray:
    """A code for each combination of the values in some columns (n,)."""
    codes: Any = 0
    for own, values in map(pd.factorize, columns):
        codes = pd.factorize(codes * len(values) + own)[0]
    return codes


def by_row(panel: Panel, table: Table, name: str, role: str = "cluster") -> Placed:
    """A column of the `table` that made `panel`, in the rows used. `role` names the option."""
    codes, values = table.distinct(name)
    used, cells = used_rows(panel)
    codes = codes[used]
    if len(rows := np.flatnonzero(np.append(values.isin(BLANK), True)[codes])):
        raise TPWDError(
            f"The {role} column {name!r} has no value in {counted(len(rows), 'row')}, first for "
            f"{describe(panel, cells[rows[0]])}. Fill it in, or remove those rows."
        )
    return codes, values


def by_unit(panel: Panel, table: Table, name: str, role: str = "cluster") -> pd.Series:
    """Each unit's code in a column that must be fixed for it."""
    codes, values = by_row(panel, table, name, role)
    units, periods = np.divmod(used_rows(panel)[1], len(panel.periods))
    a_row, unit = np.empty(len(panel.units), np.intp), panel.key_names[0]
    a_row[units] = np.arange(len(units))
    if len(rows := np.flatnonzero(codes != codes[a_row][units])):
        pair = sorted([rows[0], a_row[units[rows[0]]]], key=periods.__getitem__)
        found = " and ".join(
            f"{quoted(values, codes[r])} in {panel.periods[periods[r]]}" for r in pair
        )
        both_ways = f", or cluster both ways: [{unit!r}, {name!r}]" * (role == "cluster")
        raise TPWDError(
            f"The {role} column {name!r} does not nest the units: {unit} "
            f"{quoted(panel.units, units[rows[0]])} has {found} "
            f"({counted(len({*units[rows]}), 'unit')} in all). Use a column that is fixed for each "
            f"unit{both_ways}."
        )
    return pd.Series(codes[a_row], panel.units)


def used_rows(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The mask of the table's rows that `panel` uses, and their cells."""
    assert panel.source is not None
    return (used := panel.source.cells >= 0), panel.source.cells[used]


def cluster_ways(table: Table, cluster: str) -> list[list[str]]:
    """The columns of each way to cluster: "a + b" has two ways, and "a^b" one of two columns."""

    def parts(text: str, mark: str) -> list[str]:
        is_column = table.spelling(text) in table.names
        return [text] if is_column else split_outside_brackets(text, mark)

    return [[name.strip("`") for name in parts(way, "^")] for way in parts(cluster, "+")]


def with_clusters(panel: Panel, table: Table, cluster: str) -> Panel:
    if len(ways := cluster_ways(table, cluster)) > 2:
        raise TPWDError(f"cluster has {len(ways)} ways ({cluster}). Give one or two.")
    if len(ways) == len(ways[0]) == 1:
        return replace(panel, clusters=by_unit(panel, table, ways[0][0]))
    codes = sorted((crossed(by_row(panel, table, c)[0] for c in way) for way in ways), key=np.max)
    if nests_in(codes[-1], codes[0]):  # the finer way adds nothing
        codes = codes[:1]
    cells, by_cell = used_rows(panel)[1], np.zeros((*panel.y.shape, len(codes)), np.int32)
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


def given_groups(panel: Panel, table: Table, groups: Any) -> pd.Series:
    """Each unit's code, from a column's name, or from a Series or a dict by unit."""
    if isinstance(groups, str | int):
        return by_unit(panel, table, str(groups), "groups")
    if not isinstance(groups, pd.Series | dict):
        raise TPWDError(
            f"groups must be a column's name or a Series by unit, not a {type(groups).__name__}."
        )
    groups = pd.Series(groups)
    if len(groups) > len(panel.units) and groups.index.equals(table.index):  # a column itself
        return by_unit(panel, Table(groups.rename("groups")), "groups", "groups")
    if not groups.index.is_unique:
        twice = quoted(groups.index, int(groups.index.duplicated().argmax()))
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
