"""A panel from arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.specification import Specification
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.layout import UNKNOWN_PERIOD, keep_cells, leave_out, require_rows
from tpwd_jax.panel.specified import ZERO_WEIGHT, check_weights

_SCREENED_UNITS = 200


def panel_from_arrays(
    y: Any, x: Any = None, weights: Any = None, borrow: bool = False, offset: Any = None
) -> Panel:
    """The panel of y (N, T) and x (N, T, K), (N, T) or None, in which NaN marks a missing cell.

    Units and periods are labelled by their positions in the arrays. `weights` and `offset` are
    (N,) or (N, T). With `borrow`, the panel may hold the caller's own y and x, and must not outlive
    the call.
    """
    y, x = checked_arrays(y, x, borrow)

    def on_cells(values: Any, name: str) -> np.ndarray | None:
        if values is None:
            return None
        if (values := float_copy(values, name)).shape not in (y.shape, y.shape[:1]):
            raise TPWDError(
                f"{name} has shape {values.shape}. Give {y.shape[:1]}, one a unit, or {y.shape}."
            )
        return values.reshape(len(y), -1) + np.zeros(y.shape)

    return lay_out_arrays(y, x, None, on_cells(weights, "weights"), on_cells(offset, "offset"))


def checked_arrays(y: Any, x: Any, borrow: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Float64 copies of y and x, with shapes (N, T) and (N, T, K) and no infinity."""
    outcome = float_copy(y, "y", borrow)
    if outcome.ndim != 2 or outcome.size == 0:
        raise TPWDError(
            f"y has shape {outcome.shape}, but it must be (N, T), with a row for each unit and a "
            "column for each period. For a long table, use fit with a formula."
        )
    regressors = np.empty((*outcome.shape, 0)) if x is None else float_copy(x, "x", borrow)
    if regressors.ndim > 3 or regressors.shape[:2] != outcome.shape:
        n, t = outcome.shape
        hint = ""
        if regressors.shape[1:] == outcome.shape:
            hint = " If its first axis runs over regressors, pass np.moveaxis(x, 0, -1)."
        raise TPWDError(
            f"x has shape {regressors.shape}, but with y of shape {outcome.shape} it must be "
            f"({n}, {t}, K) or ({n}, {t}).{hint}"
        )
    if isinstance(y, pd.DataFrame) and isinstance(x, pd.DataFrame):
        _require_same_order(y, x)
    return outcome, np.atleast_3d(regressors)


def _require_same_order(y: pd.DataFrame, x: pd.DataFrame) -> None:
    for ours, theirs in zip(y.axes, x.axes, strict=True):
        if not ours.equals(theirs) and set(ours) == set(theirs):
            raise TPWDError(
                "y and x have the same labels in different orders, and arrays are matched by "
                "position. Pass x.reindex_like(y)."
            )


def float_copy(values: Any, name: str, borrow: bool = False) -> np.ndarray:
    """A float64 copy of anything array-like, with NaN for masked or missing entries.

    With `borrow`, an array that needs no change gives a read-only view.
    """
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmMSU":
            raise TypeError(f"its type is {array.dtype}")
        if np.ma.isMaskedArray(values):
            array = np.where(np.ma.getmaskarray(values), np.nan, array)
        elif isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
            array = np.ma.array(values, dtype=float).filled(np.nan)
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array)
        array = np.array(array, np.float64, order="C", copy=None if borrow else True).view()
        array.flags.writeable = not borrow
    except (OverflowError, TypeError, ValueError) as error:
        raise TPWDError(
            f"{name} must be a rectangular array of real numbers, with NaN for a missing cell "
            f"({str(error).splitlines()[0]})."
        ) from None
    infinite = np.isinf(array)
    if infinite.any():
        cell = np.unravel_index(infinite.argmax(), array.shape)
        raise TPWDError(
            f"{name}[{', '.join(map(str, cell))}] is {array[cell]}. Values must be finite: "
            "correct it, or mark the cell as missing with NaN."
        )
    return array


def lay_out_arrays(
    y: np.ndarray,
    x: np.ndarray,
    periods: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    offset: np.ndarray | None = None,
) -> Panel:
    """The panel of checked arrays, on the given positions of periods or on those with data."""
    n, t, k = x.shape
    terms = tuple(f"x{j}" for j in range(k))

    def reasons() -> Iterator[tuple[str, np.ndarray]]:
        yield "missing value in y", np.isnan(y)
        for j, term in enumerate(terms):
            yield f"missing value in {term}", np.isnan(x[:, :, j])
        if offset is not None:
            yield "missing value in offset", np.isnan(offset)
        if periods is not None:
            yield UNKNOWN_PERIOD, ~np.isin(np.arange(t), periods)
        if weights is not None:
            yield ZERO_WEIGHT, weights == 0

    units = pd.RangeIndex(n)
    usable, account = leave_out(np.ones((n, t), dtype=bool), reasons(), units)
    require_rows(usable, account)
    if weights is not None:
        cells = np.argwhere(usable)
        check_weights(
            weights[usable], "in weights", lambda at: "row {}, column {}".format(*cells[at])
        )
    whole = Panel(
        y=y,
        x=x,
        units=units,
        periods=pd.RangeIndex(t),
        outcome="y",
        terms=terms,
        left_out=account,
        lagged_outcome=holds_lagged_outcome(y, x),
        array_shape=(n, t),
        specification=Specification(weights),
        offset=offset,
    )
    return keep_cells(whole, usable, periods)


def holds_lagged_outcome(y: np.ndarray, x: np.ndarray) -> bool:
    """Whether a column of x (N, T, K) is y (N, T) a period earlier, wherever both have values."""

    def differ(now: np.ndarray, before: np.ndarray) -> bool:
        # The tolerance lets through a lag that was stored in single precision.
        with np.errstate(all="ignore"):
            return bool((np.abs(now - before) > 1e-6 * np.abs(before)).any())

    before = y[:, :-1]
    return any(
        not differ(now[:_SCREENED_UNITS], before[:_SCREENED_UNITS])
        and not differ(now, before)
        and bool((np.isfinite(now) & np.isfinite(before)).any())
        for now in np.moveaxis(x[:, 1:], 2, 0)
    )
