"""A table of flows as a panel: senders by receivers, or with a time column pairs by periods."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.panel.clusters import by_unit_from_table, cluster_ways, crossed_codes
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.formula import parse_formula
from tpwd_jax.panel.formula_parts import refuse_parts, with_offset
from tpwd_jax.panel.from_table import evaluate, periods_of, require_formula_first
from tpwd_jax.panel.grid import Grid, Wording, key_names, place_rows
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.rows import PanelRows
from tpwd_jax.panel.sides import sorted_sides
from tpwd_jax.panel.stray_rows import naming_stray_rows
from tpwd_jax.panel.unit_ids import unit_warnings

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
    # With just two keys, a table that lacks one would be taken for a wide panel.
    table = Table(data, na_values, keys=(sender, receiver, time))
    refuse_parts(formula, "fit_network", "sender and receiver (and with time=, pair)")
    parse_formula((parts := with_offset(formula)).regression, table.names)  # its faults come first
    sender, receiver = key_names(
        table, sender=sender, receiver=receiver, **{"time": time} if time else {}
    )[:2]
    with naming_stray_rows(table, (sender, receiver)):
        (sending, senders), (receiving, receivers), warnings = sorted_sides(table, sender, receiver)
        pairs = Grid(senders, receivers, sending * len(receivers) + receiving)
        reverse = Grid(receivers, senders, receiving * len(senders) + sending)
        if time is None:
            grid = place_rows(sending, senders, receiving, receivers, OF_NETWORKS)
            panel = evaluate(
                formula, PanelRows(table, grid, has_periods=False), None, weights, parts
            )
            warnings += _stacked_periods(senders, receivers) if cluster is None else []
        else:
            cells, codes = np.unique(pairs.cells, return_inverse=True)
            units = pd.MultiIndex(
                [senders, receivers], np.divmod(cells, len(receivers)), names=[sender, receiver]
            )
            period_codes, timeline = periods_of(table, table.spelling(time), units)
            grid = place_rows(codes, units, period_codes, timeline.periods, _OVER_TIME)
            panel = evaluate(formula, PanelRows(table, grid), timeline, weights, parts)
            warnings += unit_warnings(table, pairs)
    _require_no_negative_flow(panel)
    warnings += [*panel.warnings, *unit_warnings(table, reverse)]
    return replace(
        panel,
        warnings=(*dict.fromkeys(warnings), *_outcome_warnings(panel.outcome)),
        clusters=None if cluster is None else _clusters(panel, table, cluster),
    )


def _clusters(panel: Panel, table: Table, cluster: str) -> pd.Series:
    """By row of the table, from a column or from several, as in "exporter^importer"."""
    assert panel.source is not None
    used, codes = panel.source.cells >= 0, np.zeros(len(table.index), np.int64)
    columns, *others = cluster_ways(table, cluster)
    if others:
        raise TPWDError('In a network, cluster takes one way. For two, use vcov="two_way".')
    if panel.units.nlevels > 1:
        for name in columns:  # it refuses clusters that would part a pair's periods
            by_unit_from_table(panel, table, name, "cluster")
    codes[used] = crossed_codes(panel, table, columns)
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


def _outcome_warnings(outcome: str) -> Iterator[str]:
    if re.match(r"(np\.)?(log(1p|2|10)?|ln)\(", outcome):
        yield (
            f"The outcome {outcome!r} is a logarithm, but the model is exponential already, so the "
            "slopes are not elasticities of the flow. Name the flow itself, with its zeros."
        )


def _require_no_negative_flow(panel: Panel) -> None:
    if len(cells := np.flatnonzero(panel.y < 0)):
        pair = Grid(panel.units, panel.periods, cells).describe(cells[0])
        others = f" (the first of {len(cells):,} such pairs)" if len(cells) > 1 else ""
        raise TPWDError(
            f"The flow {panel.outcome!r} is negative ({panel.y.flat[cells[0]]:g}) at "
            f"{pair}{others}. "
            "The outcome is the flow itself, zero or more, and not its logarithm. Correct the "
            "value, or mark it as missing with --na-values (na_values= in Python)."
        )
