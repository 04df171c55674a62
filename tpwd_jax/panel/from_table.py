"""A panel from a long table and a formula."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.panel.clusters import given_groups, with_clusters
from tpwd_jax.panel.curves import curves_of
from tpwd_jax.panel.data import Panel, Source
from tpwd_jax.panel.formula import parse_formula
from tpwd_jax.panel.formula_parts import FormulaParts, formula_parts, with_offset
from tpwd_jax.panel.from_arrays import holds_lagged_outcome
from tpwd_jax.panel.grid import (
    Grid,
    key_names,
    key_values,
    place_rows,
    require_common_periods,
    sorted_units,
)
from tpwd_jax.panel.layout import keep_cells, leave_out, require_rows
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.periods import Timeline, order_periods, uneven_grid_warning
from tpwd_jax.panel.rows import PanelRows
from tpwd_jax.panel.specified import Specified
from tpwd_jax.panel.stray_rows import naming_stray_rows
from tpwd_jax.panel.unit_ids import unit_warnings
from tpwd_jax.panel.variables import labelled_as_missing


def panel_from_table(
    formula: str,
    data: Any,
    unit: str | None = None,
    time: str | None = None,
    na_values: Any = None,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    groups: Any = None,
    takes_offset: bool = False,
) -> Panel:
    """The panel that `formula` makes of a pandas or polars frame, or of a file.

    A (unit, time) MultiIndex may stand in for `unit` and `time`. Units come out sorted and periods
    in order of time. Every row that is not used is counted in `left_out`.
    """
    require_formula_first(formula, data, "fit")
    table = Table(data, na_values, keys=(unit, time))
    parts = with_offset(formula) if takes_offset else formula_parts(formula)
    parse_formula(parts.regression, table.names)  # its faults come first
    unit, time = key_names(table, unit=unit, time=time)
    with naming_stray_rows(table, (unit, time)):
        grid, timeline = grid_of(table, unit, time)
        panel = evaluate(formula, PanelRows(table, grid), timeline, weights, parts)
    panel = panel if cluster is None else with_clusters(panel, table, cluster)
    panel = replace(panel, groups=given_groups(panel, table, groups))
    if not panel.lagged_outcome and holds_lagged_outcome(panel.y, panel.x):
        return replace(panel, lagged_outcome=True)
    return panel


def require_formula_first(formula: object, data: object, function: str) -> None:
    if isinstance(data, str) and "~" in data and not (isinstance(formula, str) and "~" in formula):
        raise TPWDError(f"The formula comes first, then the data: {function}('y ~ x', data, ...).")


def evaluate(
    formula: str,
    rows: PanelRows,
    timeline: Timeline | None,
    weights: str | None = None,
    parts: FormulaParts | None = None,
) -> Panel:
    """The formula on the rows' grid, whose columns are periods if it has a `timeline`."""
    specified = Specified(parts or formula_parts(formula), rows, weights)
    table, grid, design = rows.table, rows.grid, specified.design
    reasons = ((reason, rows.on_grid(mask, False)) for reason, mask in specified.reasons())
    usable, account = leave_out(grid.present, reasons, grid.units)
    require_rows(usable, account)
    y = design.outcome(used := rows.off_grid(usable))
    x, terms, expansions = design.regressors(used)
    specification, names = specified.specification(used, terms)
    columns = dict.fromkeys(name for each in specified.designs for name in each.column_names)
    warnings = unit_warnings(table, grid)
    warnings += labelled_as_missing(table, [*columns, *([weights] if weights else [])])
    if timeline is not None:
        warnings += [
            *timeline.warnings,
            *(uneven_grid_warning(timeline) if any(d.lags for d in specified.designs) else ()),
        ]
    whole = Panel(
        y=y,
        x=x,
        units=grid.units,
        periods=grid.periods,
        outcome=design.formula.outcome,
        terms=terms,
        source=Source(
            formula,
            grid.unit_name,
            str(grid.periods.name),
            table.index,
            grid.cells,
            grid.periods,
            design.column_names,
            design.state,
            table.na_values,
            curves_of(design, used, usable, x, terms) if timeline else {},
        ),
        left_out=account,
        warnings=tuple(warnings),
        lagged_outcome=design.lags_outcome(),
        expansions=expansions,
        specification=specification,
        names=names,
        offset=specified.offset.outcome(used) if specified.offset else None,
    )
    del design, specified, y, x  # the columns take as much memory as the panel
    return keep_cells(whole, usable)


def grid_of(table: Table, unit: str, time: str) -> tuple[Grid, Timeline]:
    unit_codes, units = sorted_units(table, unit)
    period_codes, timeline = periods_of(table, time, units)
    return place_rows(unit_codes, units, period_codes, timeline.periods), timeline


def periods_of(table: Table, time: str, units: pd.Index) -> tuple[np.ndarray, Timeline]:
    """Each row's position in time."""
    time_codes, times = key_values(table, time, "period")
    require_common_periods(len(time_codes), units, times)
    dtype = table.column(time).dtype
    is_ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
    timeline = order_periods(times, dtype.categories if is_ordered else None)
    return timeline.positions.astype(np.int32)[time_codes], timeline
