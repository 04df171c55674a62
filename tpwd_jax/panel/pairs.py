"""A table of flows as a panel: senders by receivers, or with a time column pairs by periods."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_of
from tpwd_jax.panel.clusters import by_row, by_unit, cluster_ways, crossed, used_rows
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.formula_parts import refuse_parts, with_offset
from tpwd_jax.panel.from_table import evaluate, require_formula_first
from tpwd_jax.panel.grid import Grid, Wording, describe, grid_of
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.unit_ids import sorted_sides, unit_warnings

OF_NETWORKS = Wording(
    "network",
    "sender",
    "receiver",
    "Every sender is laid out against every receiver, whether the pair has a row or not. Check "
    "the sender and receiver columns, or use fewer units.",
    "If these are periods, name their column with time=. Otherwise add up the duplicates, or keep "
    "one product.",
)
_OVER_TIME = Wording(
    "network",
    "pair",
    "period",
    "Check the sender, receiver and time columns.",
    "A pair has one row a period at most: add up the duplicates, or keep one product.",
)
IF_STACKED = (
    "a pair's repeated flows count as independent, and the standard errors are too small. Give the "
    "units' plain ids with time=, or cluster= with a column that names the pair."
)
_YEAR = re.compile(r"^(19|20)\d\d(?=\D)|(?<=\D)(19|20)\d\d\)?$|(?<=\d)[\W_](19|20)\d\d$")


def panel_from_pairs(
    formula: str,
    data: Any,
    sender: str | None,
    receiver: str | None,
    na_values: Any = None,
    *,
    time: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
) -> Panel:
    """Senders and receivers come out sorted. Levels of an index may stand in for columns."""
    require_formula_first(formula, data, "fit_network")
    table = Table(data, na_values, keys=(sender, receiver, time))
    refuse_parts(formula, "fit_network", "sender and receiver (and with time=, pair)")
    keys = table.keys(sender=sender, receiver=receiver, **{"time": time} if time else {})
    with table.naming_stray_rows(*keys[:2]):
        (sending, senders), (receiving, receivers), warnings = sorted_sides(table, *keys[:2])
        if time:
            pairs, codes = np.unique(sending * len(receivers) + receiving, return_inverse=True)
            sides = np.divmod(pairs, len(receivers))
            units = pd.MultiIndex([senders, receivers], sides, names=keys[:2])
            grid = grid_of(table, (codes, units), keys[2], _OVER_TIME)
        else:
            grid = Grid(table, (sending, senders), (receiving, receivers), None, OF_NETWORKS)
            warnings += _stacked_periods(senders, receivers) if cluster is None else []
        panel = evaluate(formula, with_offset(formula), grid, weights)
    if len(cells := np.flatnonzero(panel.y < 0)):
        raise TPWDError(
            f"The flow {panel.outcome!r} is negative ({panel.y.flat[cells[0]]:g}) at "
            f"{describe(panel, cells[0])}{first_of(len(cells), 'pair')}. The outcome is the flow "
            "itself, zero or more, and not its logarithm. Correct the value, or mark it as missing "
            "with --na-values (na_values= in Python)."
        )
    present = np.zeros((len(senders), len(receivers)), bool)
    present[sending, receiving] = True
    warnings += [*unit_warnings(table, senders, present), *panel.warnings]
    warnings += unit_warnings(table, receivers, present.T)
    if re.match(r"(np\.)?(log(1p|2|10)?|ln)\(", panel.outcome):
        warnings.append(
            f"The outcome {panel.outcome!r} is a logarithm, but the model is exponential already, "
            "so the slopes are not elasticities of the flow. Name the flow itself, with its zeros."
        )
    clusters = None if cluster is None else _clusters(panel, table, cluster)
    return replace(panel, warnings=tuple(dict.fromkeys(warnings)), clusters=clusters)


def _clusters(panel: Panel, table: Table, cluster: str) -> pd.Series:
    """By row of the table, from a column or from several, as in "exporter^importer"."""
    columns, *others = cluster_ways(table, cluster)
    if others:
        raise TPWDError('In a network, cluster takes one way. For two, use vcov="two_way".')
    for name in columns if panel.units.nlevels > 1 else ():
        by_unit(panel, table, name)  # it refuses clusters that would part a pair's periods
    codes = np.zeros(len(table.index), np.int64)
    codes[used_rows(panel)[0]] = crossed(by_row(panel, table, name)[0] for name in columns)
    return pd.Series(codes)


def _stacked_periods(*sides: pd.Index) -> list[str]:
    """A warning if a side's ids are names with a year each, such as ARG_1990 and ARG_1994."""
    for side in sides:
        ids = [str(value) for value in side.tolist()]
        if all(map(_YEAR.search, ids)) and 1 < len({_YEAR.sub("", i) for i in ids}) < len(ids):
            return [
                f"The ids in {side.name!r} seem to hold a year, as {ids[0]!r} does. If periods are "
                f"stacked, {IF_STACKED}"
            ]
    return []
