"""New units laid out like a fitted panel."""

import re
from copy import deepcopy
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.linear.specification import PLAIN
from tpwd_jax.panel.data import LeftOut, Panel, Source
from tpwd_jax.panel.design import Design
from tpwd_jax.panel.formula import parse_formula
from tpwd_jax.panel.formula_parts import formula_parts
from tpwd_jax.panel.from_arrays import checked_arrays, float_copy, lay_out_arrays
from tpwd_jax.panel.grid import key_names, key_values, place_rows, sorted_units
from tpwd_jax.panel.layout import (
    UNKNOWN_PERIOD,
    joined,
    keep_cells,
    leave_out,
    require_rows,
    with_terms,
)
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.periods import match_periods
from tpwd_jax.panel.rows import PanelRows
from tpwd_jax.panel.unit_ids import unit_warnings


def panel_like(panel: Panel, data: Any, x: Any = None, na_values: Any = None) -> Panel:
    """New units on exactly the periods of `panel`, with its formula and what transforms learned.

    For a panel from arrays, `data` is the new y and `x` the new x. `na_values` is by default
    that of the fit.
    """
    if panel.source is None:
        if na_values is not None:
            raise TPWDError("na_values applies to tables. In arrays, NaN marks a missing cell.")
        return _like_arrays(panel, data, x)
    if x is not None:
        raise TPWDError("The model was fitted with a formula: pass a table of new units, and no x.")
    source = panel.source
    if na_values is None:
        na_values = {c: m for c, m in source.na_values.items() if c in (None, *source.columns)}
    return _like_table(panel, source, Table(data, na_values, keys=(source.unit, source.time)))


def _like_arrays(panel: Panel, y: Any, x: Any) -> Panel:
    if float_copy(y, "y").ndim == 1:  # a single unit
        y, x = [y], None if x is None else [x]
    y, x = checked_arrays(y, x)
    expected = ((panel.array_shape or panel.y.shape)[1], len(panel.terms))
    if x.shape[1:] != expected:
        raise TPWDError(
            f"The model was fitted on T = {expected[0]} periods and K = {expected[1]} regressors, "
            f"but the new y and x have T = {x.shape[1]} and K = {x.shape[2]}. Pass the same "
            "periods and regressors, with NaN for a missing cell."
        )
    new = lay_out_arrays(y, x, panel.periods.to_numpy())
    return replace(new, lagged_outcome=panel.lagged_outcome)


def _like_table(panel: Panel, source: Source, table: Table) -> Panel:
    names = {"unit": source.unit, "time": source.time}
    if len(table.levels) == 2:  # which stand in for absent columns
        names = {role: name for role, name in names.items() if table.spelling(name) in table.names}
    unit, time = key_names(table, unit=names.get("unit"), time=names.get("time"))
    periods = panel.periods if source.grid is None else source.grid
    unit_codes, units = sorted_units(table, unit)
    time_codes, times = key_values(table, time, "period")
    period_codes = match_periods(times, periods)[time_codes]
    known = period_codes >= 0
    if not known.any():
        raise TPWDError(
            f"None of the new periods ({first_few(times)}) is a period of the fit "
            f"({first_few(panel.periods)}). New units must be observed in the fitted periods."
        )
    grid = place_rows(unit_codes[known], units, period_codes[known], periods)
    fitted = periods.get_indexer(panel.periods)
    formula = parse_formula(formula_parts(source.formula).regression, source.columns)
    rows = PanelRows(table.rows(known), grid)
    design = Design(formula, rows, _learned(source))
    reasons = ((reason, rows.on_grid(mask, False)) for reason, mask in design.reasons())
    unfitted = [(UNKNOWN_PERIOD, ~np.isin(np.arange(len(periods)), fitted))]
    usable, account = leave_out(grid.present, chain(reasons, unfitted), units)
    if not known.all():
        absent = tuple(units[~grid.present.any(axis=1)].tolist())
        account = joined(*account, LeftOut(UNKNOWN_PERIOD, int((~known).sum()), absent))
    require_rows(usable, account)
    y = design.outcome(used := rows.off_grid(usable))
    x, terms, _ = design.regressors(used)
    cells = np.full(len(known), -1)
    cells[known] = grid.cells
    whole = replace(
        panel,
        y=y,
        x=x,
        terms=terms,
        specification=PLAIN,
        units=units,
        periods=periods,
        source=replace(source, index=table.index, cells=cells),
        left_out=account,
        warnings=tuple(unit_warnings(table, grid)),
    )
    return with_terms(keep_cells(whole, usable, fitted), panel.terms)


def _learned(source: Source) -> dict[str, Any]:
    """A copy of the fit's state. Earlier versions spelt np.mean as np.nanmean in nested keys."""
    respelt = {re.sub(r"np\.nan(?=\w+\()", "np.", key): part for key, part in source.state.items()}
    return deepcopy(respelt | source.state)
