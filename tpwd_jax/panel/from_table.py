"""A panel from a long table and a formula, and new units laid out like a fitted panel."""

from dataclasses import replace
from typing import Any

from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.panel.clusters import given_groups, with_clusters
from tpwd_jax.panel.data import LeftOut, Panel, Source
from tpwd_jax.panel.formula_parts import FormulaParts, formula_parts, with_offset
from tpwd_jax.panel.from_arrays import arrays_like, holds_lagged_outcome
from tpwd_jax.panel.grid import Grid, grid_of, key_values, sorted_units, unit_name
from tpwd_jax.panel.layout import UNKNOWN_PERIOD, joined, keep_cells, usable_cells, with_terms
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.periods import Timeline, match_periods
from tpwd_jax.panel.specified import Specified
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
    table.refuse_wide(unit, time)
    parts = with_offset(formula) if takes_offset else formula_parts(formula)
    unit, time = table.keys(unit=unit, time=time)
    with table.naming_stray_rows(unit, time):
        panel = evaluate(formula, parts, grid_of(table, unit, time), weights)
    panel = panel if cluster is None else with_clusters(panel, table, cluster)
    groups = None if groups is None else given_groups(panel, table, groups)
    is_dynamic = panel.lagged_outcome or holds_lagged_outcome(panel.y, panel.x)
    return replace(panel, groups=groups, lagged_outcome=is_dynamic)


def require_formula_first(formula: object, data: object, function: str) -> None:
    if isinstance(data, str) and "~" in data and not (isinstance(formula, str) and "~" in formula):
        raise TPWDError(f"The formula comes first, then the data: {function}('y ~ x', data, ...).")


def evaluate(
    formula: str, parts: FormulaParts, grid: Grid, weights: str | None, like: Panel | None = None
) -> Panel:
    """The formula on the grid. New units take their periods and transforms from the fit, `like`."""
    table, periods = grid.table, grid.periods.get_indexer(like.periods) if like else None
    specified = Specified(parts, grid, weights, like.source if like else None)
    usable, account = usable_cells(grid.present, specified.reasons(), grid.units, periods)
    design, used = specified.design, grid.off_grid(usable)
    y = design.outcome(used)
    x, terms, expansions = design.regressors(used)
    specification, names = specified.specification(used, terms)
    warnings = [*unit_warnings(table, grid.units, grid.present)] if grid.units.nlevels == 1 else []
    columns = [name for each in specified.designs for name in each.column_names]
    for name in dict.fromkeys(filter(None, [*columns, weights])):
        warnings += labelled_as_missing(table, name)
    if grid.timeline:
        has_lags = any(each.lags for each in specified.designs)
        warnings += grid.timeline.warnings + grid.timeline.lag_warnings * has_lags
    source = Source(
        formula=formula,
        unit=unit_name(grid.units),
        time=str(grid.periods.name),
        index=table.index,
        cells=grid.cells,
        grid=grid.periods,
        columns=design.column_names,
        state=design.state,
        na_values=table.na_values,
        curves=design.curves(used, x, terms),
    )
    whole = Panel(
        y=y,
        x=x,
        units=grid.units,
        periods=grid.periods,
        outcome=design.formula.outcome,
        terms=terms,
        source=source,
        left_out=account,
        warnings=tuple(warnings),
        lagged_outcome=design.lags_outcome(),
        expansions=expansions,
        specification=specification,
        names=names,
        offset=specified.offset.outcome(used) if specified.offset else None,
    )
    del design, specified, y, x  # the columns take as much memory as the panel
    return keep_cells(whole, usable, periods)


def panel_like(panel: Panel, data: Any, x: Any = None, na_values: Any = None) -> Panel:
    """New units on exactly the periods of `panel`, with its formula and what transforms learned.

    For a panel from arrays, `data` is the new y. `na_values` is by default that of the fit.
    """
    if (source := panel.source) is None:
        if na_values is not None:
            raise TPWDError("na_values applies to tables. In arrays, NaN marks a missing cell.")
        return arrays_like(panel, data, x)
    if x is not None:
        raise TPWDError("The model was fitted with a formula: pass a table of new units, and no x.")
    if na_values is None:
        na_values = {c: m for c, m in source.na_values.items() if c in (None, *source.columns)}
    keys: list[Any] = [source.unit, source.time]
    table = Table(data, na_values, keys)
    if len(table.levels) == 2:  # which stand in for absent columns
        keys = [key if table.spelling(key) in table.names else None for key in keys]
    table.refuse_wide(*keys)
    unit, time = table.keys(unit=keys[0], time=keys[1])
    periods = panel.periods if source.grid is None else source.grid
    units, (codes, times) = sorted_units(table, unit), key_values(table, time, "period")
    if (places := match_periods(times, periods)).max() < 0:
        raise TPWDError(
            f"None of the new periods ({first_few(times)}) is a period of the fit "
            f"({first_few(panel.periods)}). New units must be observed in the fitted periods."
        )
    grid = Grid(table, units, (places[codes], periods), Timeline(periods, places))
    parts = FormulaParts(formula_parts(source.formula).regression)
    new = with_terms(evaluate(source.formula, parts, grid, None, panel), panel.terms)
    absent = tuple(grid.units[~grid.present.any(axis=1)].tolist())
    left_off = LeftOut(UNKNOWN_PERIOD, len(codes) - grid.size, absent)
    return replace(new, left_out=joined(*new.left_out, left_off))
