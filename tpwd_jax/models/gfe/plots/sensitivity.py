"""A slope and the number of groups along the threshold, along psi, or over both."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from scipy.special import ndtri

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.models.gfe import frames
from tpwd_jax.models.gfe.plots.dendrogram import subsample_notes
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.report import canvas
from tpwd_jax.report.derived import choose_term
from tpwd_jax.report.digits import evenly
from tpwd_jax.report.sections import regard_for_groups

_BANDED_CUTS = 40
_LOG_FROM = 20  # the ratio of the largest to the smallest value at which an axis turns logarithmic
_MOST_TICKS = 8
_MOST_ANNOTATED = 16
_SLOPE, _FIRST_STEP = canvas.COLOURS[:2]


def plot_path(
    solution: Solution, path: Any, psis: Any, term: str | None, vcov: str | None, ax: Axes | None
) -> Axes:
    term = choose_term(solution.panel.terms, term)
    if path is not None and (psis is not None or vcov is not None):
        raise TPWDError("Give plot_path either a path or psis and vcov, not both.")
    if psis is not None:
        path = frames.psi_path(solution, psis, vcov)
    elif path is None:
        counts = [*range(1, _BANDED_CUTS + 1), frames.groups_at_cut(solution)] if term else []
        counts = [n for n in counts if n <= len(solution.tree.order)]
        path = frames.threshold_path(solution, counts, vcov or "known_groups")
    needed = {"threshold", "n_groups", *([frames.slope_column(term)] if term else [])}
    if isinstance(path, pd.DataFrame) and len(path) and needed <= set(path):
        if "threshold_upper" in path:
            return _threshold(canvas.axes(ax), solution, path.sort_values("threshold"), term)
        if "psi" in path and term and f"first_step({term})" in path:
            return _psi(canvas.axes(ax), solution, path.sort_values("psi"), term)
        if "psi" in path and term:
            return _surface(canvas.axes(ax), solution, path, term)
    raise TPWDError(
        "path must be a frame from this model's threshold_path(), psi_path() or tuning_surface(), "
        "with at least one row. Give values of psi as psis=, and axes as ax=."
    )


def _threshold(ax: Axes, solution: Solution, path: pd.DataFrame, term: str | None) -> Axes:
    low, last, cut = (
        path["threshold"].to_numpy(),
        path["threshold_upper"].iloc[-1],
        solution.threshold,
    )
    end = last if np.isfinite(last) else 1.15 * max(low[-1], cut) or 1.0
    edges, steps = np.append(low, end), path.iloc[[*range(len(path)), -1]]
    handles: list[Any] = [ax.axvline(cut, label="this fit", **canvas.MARK)]
    unrefined = ", unrefined" * bool(solution.options.refine)
    notes = [f"Each cut of the last round's dendrogram{unrefined}.", *subsample_notes(solution)]
    if term:
        curves = _with_interval(steps, term)
        handles += ax.step(edges, curves[0], where="post", color=_SLOPE, label="slope")
        if n_banded := np.isfinite(curves[1, :-1]).sum():
            handles.append(canvas.band(ax, edges, curves[1], curves[2], _SLOPE, "post"))
            groups = regard_for_groups(path.attrs.get("vcov"))
            notes.append(f"Intervals are drawn for {counted(n_banded, 'cut')}, and {groups}.")
        # With most units alone the slope swings widely, and would flatten the rest.
        steady = steps["n_groups"] <= max(len(solution.tree.order) / 2, len(solution.alpha))
        span = curves[np.isfinite(curves) & steady.to_numpy()]
        if len(span) and np.ptp(span) > 0:
            ax.set_ylim(span.min() - 0.15 * np.ptp(span), span.max() + 0.15 * np.ptp(span))
        ax.set_ylabel(f"slope of {canvas.literal(term)}")
    handles += _counts(ax.twinx() if term else ax, edges, steps["n_groups"], "post")
    if end > _LOG_FROM * cut > 0:
        ax.set(xscale="log", xlim=(max(low[0], cut / _LOG_FROM), end))
    else:
        ax.set_xlim(low[0], end)
    ax.set_xlabel("threshold")
    return canvas.finished(ax, notes, handles)


def _psi(ax: Axes, solution: Solution, path: pd.DataFrame, term: str) -> Axes:
    psis, own, (final, lower, upper) = path["psi"], solution.start.psi, _with_interval(path, term)
    handles: list[Any] = [] if own is None else [ax.axvline(own, label="this fit", **canvas.MARK)]
    handles += ax.plot(psis, final, "o-", ms=3, color=_SLOPE, label="final slope")
    notes = ["The whole fit, repeated at each psi."]
    if np.isfinite(lower).any():
        handles.append(canvas.band(ax, psis, lower, upper, _SLOPE))
        notes.append(f"Intervals are pointwise, and {regard_for_groups(path.attrs.get('vcov'))}.")
    first = path[f"first_step({term})"]
    handles += ax.plot(psis, first, "s--", ms=3, color=_FIRST_STEP, label="first step")
    handles += _counts(ax.twinx(), psis, path["n_groups"], "mid")
    scale = "log" if psis.max() > _LOG_FROM * psis.min() else "linear"
    ax.set(xscale=scale, xlabel="psi", ylabel=f"slope of {canvas.literal(term)}")
    return canvas.finished(ax, notes, handles)


def _surface(ax: Axes, solution: Solution, path: pd.DataFrame, term: str) -> Axes:
    cells = path.drop_duplicates(["psi", "threshold"]).set_index(["psi", "threshold"])
    slopes, counts = (cells[name].unstack() for name in (frames.slope_column(term), "n_groups"))
    image = ax.imshow(slopes.to_numpy(float), origin="lower", aspect="auto", cmap="viridis")
    ax.figure.colorbar(image, ax=ax, label=f"slope of {canvas.literal(term)}")
    for axis, values in ((ax.xaxis, slopes.columns), (ax.yaxis, slopes.index)):
        places = evenly(np.arange(len(values)), _MOST_TICKS)
        axis.set_ticks(places, [f"{value:.3g}" for value in values[places]])
    ax.set(xlabel="threshold", ylabel="psi")
    notes = ["One round for each pair. Blank: the slope is not identified."]
    if max(counts.shape) <= _MOST_ANNOTATED:
        for row, column in np.argwhere(counts.notna()):
            ax.text(column, row, f"{counts.iat[row, column]:,.0f}", **canvas.BOXED)
        notes.append("In each cell, the number of groups.")
    return canvas.finished(ax, notes + subsample_notes(solution))


def _with_interval(path: pd.DataFrame, term: str) -> np.ndarray:
    """(3, rows): the slopes, and the ends of their 95% intervals, which are NaN without errors."""
    slopes = path[frames.slope_column(term)].to_numpy()
    reach = ndtri(0.975) * np.asarray(path.get(f"se({term})", np.nan))
    return np.stack([slopes, slopes - reach, slopes + reach])


def _counts(ax: Axes, x: Any, counts: pd.Series, where: Any) -> list[Any]:
    ax.set_ylabel("number of groups")
    most = counts.max()
    if most > _LOG_FROM:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.yaxis.set_minor_formatter(NullFormatter())
        ax.set_ylim(0.8, 1.25 * most)
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_ylim(0, most + 1)
    return ax.step(x, counts, ":", where=where, color=canvas.GREY, label="groups")
