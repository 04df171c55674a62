"""A table with a row for each pair, as a panel whose units send and whose periods receive."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.formula import parse_formula
from tpwd_jax.panel.formula_parts import refuse_parts
from tpwd_jax.panel.from_table import evaluate, require_formula_first
from tpwd_jax.panel.grid import Grid, Wording, place_rows
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.rows import PanelRows, Rows
from tpwd_jax.panel.sides import sorted_sides
from tpwd_jax.panel.stray_rows import naming_stray_rows
from tpwd_jax.panel.unit_ids import doubts_about_units

OF_NETWORKS = Wording(
    "network",
    "sender",
    "receiver",
    "Every sender is laid out against every receiver, whether the pair has a row or not. Check "
    "the sender and receiver columns, or use fewer units.",
    "A pair has one row at most: add up the duplicates, or keep one year or product.",
)


class _PairRows(PanelRows):
    earlier, recall = Rows.earlier, Rows.recall  # the receivers have no order


def panel_from_pairs(
    formula: str, data: Any, sender: str | None, receiver: str | None, na_values: Any = None
) -> Panel:
    """Senders and receivers come out sorted. A two-level index may stand in for their columns."""
    require_formula_first(formula, data, "fit_network")
    # With just two keys, a table that lacks one would be taken for a wide panel.
    table = Table(data, na_values, keys=(sender, receiver, None))
    refuse_parts(formula, "fit_network", "sender and receiver")
    parse_formula(formula, table.names)  # its faults come first
    sender, receiver = _key_names(table, sender, receiver)
    with naming_stray_rows(table, (sender, receiver)):
        sending, receiving, about_ids = sorted_sides(table, sender, receiver)
        grid = place_rows(*sending, *receiving, OF_NETWORKS)
        panel = evaluate(formula, _PairRows(table, grid), None)
    _require_no_negative_flow(panel)
    senders, receivers = np.divmod(grid.cells, len(grid.periods))
    reverse = Grid(grid.periods, grid.units, receivers * len(grid.units) + senders)
    doubts = dict.fromkeys([*about_ids, *panel.warnings, *doubts_about_units(table, reverse)])
    return replace(panel, warnings=(*doubts, *_doubts_about_outcome(panel.outcome)))


def _doubts_about_outcome(outcome: str) -> Iterator[str]:
    if re.match(r"(np\.)?(log(1p|2|10)?|ln)\(", outcome):
        yield (
            f"The outcome {outcome!r} is a logarithm, but the model is exponential already, so the "
            "slopes are not elasticities of the flow. Name the flow itself, with its zeros."
        )


def _key_names(table: Table, sender: object, receiver: object) -> tuple[str, str]:
    if sender is None and receiver is None and len(table.levels) == 2:
        sender, receiver = table.levels
    if sender is None or receiver is None:
        raise TPWDError(
            "Name the sender and receiver columns, as in sender='exporter', receiver='importer'. "
            f"The table's columns are {first_few(table.names, 12)}."
        )
    if table.spelling(sender) == table.spelling(receiver):
        raise TPWDError(f"sender and receiver both name the column {sender!r}. They must differ.")
    return table.spelling(sender), table.spelling(receiver)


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
