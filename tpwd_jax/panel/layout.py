"""Which cells a panel keeps, the account of the others, and the way back to the input's layout."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_of
from tpwd_jax.linear.nesting import conditioned, singletons
from tpwd_jax.linear.specification import Factor
from tpwd_jax.panel.data import LeftOut, Panel

UNKNOWN_PERIOD = "the fit has no such period"
ZERO_WEIGHT = "the weight is zero"
SINGLETON = "the row is a singleton of the absorbed effects, which fit it exactly"


def leave_out(
    present: np.ndarray, reasons: Iterable[tuple[str, np.ndarray]], units: pd.Index
) -> tuple[np.ndarray, tuple[LeftOut, ...]]:
    """The (N, T) mask of present cells to which no reason applies, and the account of the rest.

    A cell is counted under the first reason that applies to it, and a unit that vanishes is
    named under the reason that took its last cell.
    """
    usable = present.copy()
    account = []
    for reason, applies in reasons:
        lost = usable & applies
        if rows := int(np.count_nonzero(lost)):
            usable ^= lost
            vanished = lost.any(axis=1) & ~usable.any(axis=1)
            account.append(LeftOut(reason, rows, tuple(units[vanished].tolist())))
    return usable, joined(*account)


def usable_cells(
    present: np.ndarray, reasons: Iterable[tuple[str, np.ndarray]], units: pd.Index, periods: Any
) -> tuple[np.ndarray, tuple[LeftOut, ...]]:
    """`leave_out`, which must leave some. New units keep to the positions of a fit's `periods`."""
    if periods is not None:
        reasons = chain(reasons, [(UNKNOWN_PERIOD, ~np.isin(range(present.shape[1]), periods))])
    _require_rows(*(found := leave_out(present, reasons, units)))
    return found


def _require_rows(usable: np.ndarray, account: Iterable[LeftOut]) -> None:
    if not usable.any():
        reasons = "; ".join(f"{counted(part.rows, 'row')}: {part.reason}" for part in account)
        raise TPWDError(
            f"No row is usable ({reasons}). A row needs a value for the outcome and for every "
            "regressor: fill in the data or simplify the model."
        )


def check_weights(weights: np.ndarray, used: np.ndarray, name: str, where: Callable) -> None:
    """Refuse missing and negative ones among the `used`. `where` describes a flat position."""
    if len(bad := np.flatnonzero(used & ~(weights >= 0))):
        first = "missing" if np.isnan(value := weights.flat[bad[0]]) else f"{value:g}"
        raise TPWDError(
            f"The weight {name} is {first} at {where(bad[0])}{first_of(len(bad), 'row')}. A weight "
            "must be a number from 0 up. Give 0 to leave a row out."
        )


def keep_cells(panel: Panel, usable: np.ndarray, periods: np.ndarray | None = None) -> Panel:
    """The panel without the units and periods that have no usable cell, and NaN in other holes.

    `periods` gives the positions of the periods to keep, whether empty or not. y and x cover the
    whole grid, or else just its usable cells, as (n,) and (n, K).
    """
    units = np.flatnonzero(usable.any(axis=1))
    if periods is None:
        periods = np.flatnonzero(usable.any(axis=0))
    is_whole = (len(units), len(periods)) == usable.shape
    kept = usable if is_whole else usable[:, periods][units]
    is_full = is_whole and usable.all()
    if not is_full and (source := panel.source) is not None:
        # The extra last entry sends the rows that were already left out, at -1, to -1 again.
        moved = np.full(usable.size + 1, -1, dtype=source.cells.dtype)
        moved[:-1][usable.ravel()] = np.flatnonzero(kept)
        panel = replace(panel, source=replace(source, cells=moved[source.cells]))
        del moved

    def laid_out(values: np.ndarray) -> np.ndarray:
        fill = np.nan if values.dtype.kind == "f" else 0
        if panel.y.ndim == 1:
            return padded(values, kept, fill)
        if not is_full:
            values = values[np.ix_(units, periods)]
            values[~kept] = fill
        return values

    cells: dict[str, Any] = {"y": laid_out(panel.y), "x": laid_out(panel.x)}
    for name in ("offset", "cell_clusters"):
        cells[name] = None if getattr(panel, name) is None else laid_out(getattr(panel, name))
    labels = {} if is_whole else {"units": panel.units[units], "periods": panel.periods[periods]}
    return replace(panel, specification=panel.specification.map(laid_out), **cells | labels)


def padded(values: np.ndarray, present: np.ndarray, fill: Any) -> np.ndarray:
    """(N, T, ...) from the (n, ...) values of the n present cells."""
    shape = (*present.shape, *values.shape[1:])
    if len(values) == present.size:
        return values.reshape(shape)
    whole = np.full(shape, fill, dtype=values.dtype)
    # A mask of the full shape is applied as it is; any other is first turned into indices.
    mask = present if values.ndim == 1 else np.broadcast_to(present[:, :, None], shape)
    whole[mask] = values.ravel()
    return whole


def drop_short_units(panel: Panel, min_periods: int) -> Panel:
    """Leave out the units with fewer than `min_periods` observed periods, counted and named."""
    lengths = panel.observed.sum(axis=1)
    if (short := lengths < min_periods).all():
        raise TPWDError(
            f"No unit has {counted(min_periods, 'usable period')}: the most is {lengths.max()}. "
            "Use a longer panel or fewer lags, or lower the minimum."
        )
    reason = f"the unit has fewer than {counted(min_periods, 'usable period')}"
    return without_cells(panel, reason, short[:, None]) if short.any() else panel


def drop_singletons(panel: Panel, by_unit: bool) -> Panel:
    """Leave out the cells that absorbed effects fit exactly, with unit effects if `by_unit`."""
    factors, observed = panel.specification.factors, panel.observed
    if not factors:
        return panel
    units = Factor(np.indices(observed.shape)[0], np.ones((*observed.shape, 1)))
    alone = singletons((*conditioned(factors, observed, by_unit), *[units] * by_unit), observed)
    return without_cells(panel, SINGLETON, alone) if alone.any() else panel


def joined(*account: LeftOut) -> tuple[LeftOut, ...]:
    """With one entry for each reason that took any rows."""
    parts: dict[str, LeftOut] = {}
    for part in account:
        earlier = parts.get(part.reason, LeftOut(part.reason, 0))
        rows, units = earlier.rows + part.rows, earlier.units + part.units
        parts[part.reason] = LeftOut(part.reason, rows, units)
    return tuple(part for part in parts.values() if part.rows)


def without_cells(panel: Panel, reason: str, cells: np.ndarray) -> Panel:
    usable, account = leave_out(panel.observed, [(reason, cells)], panel.units)
    _require_rows(usable, account := joined(*panel.left_out, *account))
    return keep_cells(replace(panel, left_out=account), usable)


def to_input_layout(panel: Panel, values: np.ndarray) -> pd.Series | np.ndarray:
    """(N, T) values laid out as the input was, with NaN for what the panel left out.

    A Series on the table's index, in its row order, or an array of the caller's shape.
    """
    values = np.where(panel.observed, values, np.nan)
    if panel.source is not None:
        by_row = np.where(panel.source.cells < 0, np.nan, values.ravel()[panel.source.cells])
        return pd.Series(by_row, index=panel.source.index, copy=False)
    if panel.array_shape is None or panel.array_shape == values.shape:
        return values
    whole = np.full(panel.array_shape, np.nan, dtype=values.dtype)
    whole[np.ix_(panel.units.to_numpy(), panel.periods.to_numpy())] = values
    return whole


def with_terms(panel: Panel, terms: tuple[str, ...]) -> Panel:
    """The panel with only these regressors."""
    x = panel.x if terms == panel.terms else panel.x.take([*map(panel.terms.index, terms)], axis=2)
    endogenous = panel.terms[len(panel.terms) - panel.specification.n_endogenous :]
    specification = panel.specification._replace(n_endogenous=len({*endogenous} & {*terms}))
    return replace(panel, x=x, terms=terms, expansions=(), specification=specification)
