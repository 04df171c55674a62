"""A panel from arrays."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.specification import Specification
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.layout import ZERO_WEIGHT, check_weights, keep_cells, usable_cells

_SCREENED_UNITS = 200


def panel_from_arrays(
    y: Any,
    x: Any = None,
    weights: Any = None,
    cluster: Any = None,
    groups: Any = None,
    offset: Any = None,
    borrow: bool = False,
) -> Panel:
    """The panel of y (N, T) and x (N, T, K), (N, T) or None, in which NaN marks a missing cell.

    Units and periods are labelled by their positions in the arrays. `weights` and `offset` are
    (N,) or (N, T), and `cluster` and `groups` have a label for each row. With `borrow`, the
    panel may hold the caller's own y and x, and must not outlive the call.
    """
    y, x = _checked(y, x, borrow)

    def on_cells(given: Any, name: str) -> np.ndarray | None:
        if given is None:
            return None
        if (values := float_copy(given, name)).shape not in (y.shape, y.shape[:1]):
            raise TPWDError(
                f"{name} has shape {values.shape}. Give {y.shape[:1]}, one a unit, or {y.shape}."
            )
        return values.reshape(len(y), -1) + np.zeros(y.shape)

    def by_unit(given: Any, name: str) -> pd.Series | None:
        if given is None:
            return None
        if (labels := np.asarray(given, object)).shape != y.shape[:1]:
            raise TPWDError(
                f"{name} has shape {labels.shape}. "
                f"Give one label for each of the {len(y)} rows of y."
            )
        if (codes := pd.Series(pd.factorize(labels[panel.units])[0], panel.units)).min() < 0:
            raise TPWDError(
                f"Unit {codes.idxmin()} has no {name.removesuffix('s')}. Give each one."
            )
        return codes

    panel = _laid_out(y, x, on_cells(weights, "weights"), on_cells(offset, "offset"))
    return replace(panel, clusters=by_unit(cluster, "cluster"), groups=by_unit(groups, "groups"))


def arrays_like(panel: Panel, y: Any, x: Any) -> Panel:
    """New units, or a single one, on exactly the periods of a `panel` that came as arrays."""
    if float_copy(y, "y").ndim == 1:
        y, x = [y], None if x is None else [x]
    y, x = _checked(y, x)
    if x.shape[1:] != (expected := ((panel.array_shape or panel.y.shape)[1], len(panel.terms))):
        raise TPWDError(
            f"The model was fitted on T = {expected[0]} periods and K = {expected[1]} regressors, "
            f"but the new y and x have T = {x.shape[1]} and K = {x.shape[2]}. Pass the same "
            "periods and regressors, with NaN for a missing cell."
        )
    return _laid_out(y, x, periods=panel.periods.to_numpy())


def _checked(y: Any, x: Any, borrow: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """y and x in float64, with shapes (N, T) and (N, T, K) and no infinity."""
    if (outcome := float_copy(y, "y", borrow)).ndim != 2 or outcome.size == 0:
        raise TPWDError(
            f"y has shape {outcome.shape}, but it must be (N, T), with a row for each unit and a "
            "column for each period. For a long table, use fit with a formula."
        )
    n, t = outcome.shape
    regressors = np.empty((n, t, 0)) if x is None else float_copy(x, "x", borrow)
    if regressors.ndim > 3 or regressors.shape[:2] != (n, t):
        hint = " If its first axis runs over regressors, pass np.moveaxis(x, 0, -1)."
        raise TPWDError(
            f"x has shape {regressors.shape}, but with y of shape {(n, t)} it must be "
            f"({n}, {t}, K) or {(n, t)}.{hint * (regressors.shape[1:] == (n, t))}"
        )
    are_frames = isinstance(y, pd.DataFrame) and isinstance(x, pd.DataFrame)
    axes = zip(y.axes, x.axes, strict=True) if are_frames else ()
    if any(not ours.equals(theirs) and set(ours) == set(theirs) for ours, theirs in axes):
        raise TPWDError(
            "y and x have the same labels in different orders, and arrays are matched by "
            "position. Pass x.reindex_like(y)."
        )
    return outcome, np.atleast_3d(regressors)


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


def _laid_out(
    y: np.ndarray, x: np.ndarray, weights: Any = None, offset: Any = None, periods: Any = None
) -> Panel:
    """The panel of checked arrays, on the given positions of `periods` or on those with data."""
    n, t, k = x.shape
    terms, units = tuple(f"x{j}" for j in range(k)), pd.RangeIndex(n)

    def reasons() -> Iterator[tuple[str, np.ndarray]]:
        named = {"y": y} | {term: x[..., j] for j, term in enumerate(terms)} | {"offset": offset}
        for name, values in named.items():
            if values is not None:
                yield f"missing value in {name}", np.isnan(values)
        if weights is not None:
            yield ZERO_WEIGHT, weights == 0

    usable, account = usable_cells(np.ones((n, t), dtype=bool), reasons(), units, periods)
    if weights is not None:
        check_weights(weights, usable, "in weights", lambda at: f"row {at // t}, column {at % t}")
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
