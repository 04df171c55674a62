"""Ours: cells, such as a code of 99999 for a missing value, that move an estimate on their own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from tpwd_jax.device.memory import strips
from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.panel import Panel
from tpwd_jax.report.derived import Record
from tpwd_jax.report.text import labels

Fit = TypeVar("Fit", bound=Record)

_WILD = 5  # times the range within a unit: over 20 standard deviations of normal noise
_MOVED = 3  # standard errors
_MOST_NAMED = 3


def checking_wild_cells(solve: Callable[[Panel], Fit], panel: Panel) -> Fit:
    """`solve(panel)`, with a warning if leaving out its wild cells moves an estimate.

    The second fit runs only where there are such cells.
    """
    found: Any = solve(panel)
    names, variables = (panel.outcome, *panel.terms), (panel.y, *np.moveaxis(panel.x, -1, 0))
    cells = [
        (name, values[unit, period], unit, period)
        for name, values in zip(names, variables, strict=True)
        for unit, period in wild_cells(values)
    ]
    if not (cells and len(found.beta)):
        return found
    y, x = panel.y.copy(), panel.x.copy()
    for *_, unit, period in cells:
        y[unit, period] = x[unit, period] = np.nan
    try:
        tame = solve(replace(panel, y=y, x=x))
    except TPWDError:
        return found
    if tame.panel.terms != found.panel.terms:
        return found
    # A wild outcome widens the error, and a wild regressor narrows it.
    errors = np.fmin(found.covariance.std_errors, tame.covariance.std_errors)
    shifts = np.nan_to_num(np.abs(found.beta - tame.beta) / errors)
    if shifts[k := shifts.argmax()] <= _MOVED:
        return found
    places = [
        f"{name!r} is {value:.6g} for {panel.key_names[0]} {labels(panel.units[[unit]])[0]} "
        f"in {panel.key_names[1]} {labels(panel.periods[[period]])[0]}"
        for name, value, unit, period in cells[:_MOST_NAMED]
    ]
    places += [f"and {len(cells) - _MOST_NAMED:,} more"] * (len(cells) > _MOST_NAMED)
    message = (
        f"The result hangs on {counted(len(cells), 'wild value')}: {'; '.join(places)}. "
        f"Without {'them' if cells[1:] else 'it'} the estimate of {tame.panel.terms[k]!r} is "
        f"{tame.beta[k]:.3g} and not {found.beta[k]:.3g}, a move of {shifts[k]:,.0f} standard "
        "errors. Correct the data, or name a code for missing values in na_values."
    )
    return replace(found, warnings=(message, *found.warnings))


def wild_cells(values: np.ndarray) -> np.ndarray:
    """(M, 2): where (N, T) lies far from its unit's median, for that unit and for the others."""
    # NumPy reduces along many short rows far more slowly than down a few long columns.
    by_period = (np.ascontiguousarray(values[rows].T) for rows in strips(values.shape))
    ranges = np.concatenate([np.fmax.reduce(part) - np.fmin.reduce(part) for part in by_period])
    # Only units that vary set the scale, so that a rare dummy's ones are not wild.
    varying = ranges[ranges > 0]
    limit = _WILD * np.quantile(varying, 0.9, method="lower") if varying.size else np.inf
    units = np.flatnonzero(ranges > limit)
    if not units.size:
        return np.empty((0, 2), int)
    gaps = np.abs(values[units] - np.nanmedian(values[units], axis=1, keepdims=True))
    # A large unit is far from its median in most periods, and has no wild cell for that.
    own_range = 4 * np.nanmedian(gaps, axis=1, keepdims=True)
    rows, periods = np.nonzero(gaps > np.maximum(limit, _WILD * own_range))
    return np.column_stack([units[rows], periods])
