"""A slope and the number of groups along the threshold, along psi, or over both."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy.special import ndtri

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.models.gfe import frames
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.summary import groups_at_cut, subsample_notes
from tpwd_jax.report import canvas
from tpwd_jax.report.derived import choose_term

_BANDED_CUTS = 40
_LOG_FROM = 20  # the ratio of the largest to the smallest value at which an axis turns logarithmic
_MOST_TICKS = 8
_MOST_ANNOTATED = 16
_BANDS = (
    "They take the groups as known.",
    "They count the uncertainty of the groups, by splits.",
)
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
        counts = [*range(1, _BANDED_CUTS + 1), groups_at_cut(solution)] if term else []
        path = frames.threshold_path(
            solution, [n for n in counts if n <= len(solution.tree.order)], vcov or "known_groups"
        )
    draw = _choose_drawing(path, term)
    ax = canvas.axes(ax)
    notes = draw(ax, solution, path, term)
    canvas.caption(ax, notes + (subsample_notes(solution) if draw is not _psi else []))
    return ax


def _choose_drawing(path: Any, term: str | None) -> Any:
    needed = {"threshold", "n_groups", *([frames.slope_column(term)] if term else [])}
    if isinstance(path, pd.DataFrame) and len(path) and needed <= set(path):
        if "threshold_upper" in path:
            return _threshold
        if "psi" in path and term:
            return _psi if f"first_step({term})" in path else _surface
    raise TPWDError(
        "path must be a frame from this model's threshold_path(), psi_path() or tuning_surface(), "
        "with at least one row. Give values of psi as psis=, and axes as ax=."
    )


def _threshold(ax: Axes, solution: Solution, path: pd.DataFrame, term: str | None) -> list[str]:
    path = path.sort_values("threshold")
    low, last = path["threshold"].to_numpy(), path["threshold_upper"].iloc[-1]
    end = last if np.isfinite(last) else 1.15 * max(low[-1], solution.threshold) or 1.0
    edges = np.append(low, end)

    def steps(values: Any) -> np.ndarray:
        return np.append(values, np.asarray(values)[-1])

    handles: list[Any] = [
        ax.axvline(solution.threshold, color=canvas.INK, ls="--", lw=0.8, label="this fit")
    ]
    notes = [
        "Each cut of the last round's dendrogram"
        + (", unrefined." if solution.options.refine else ".")
    ]
    if term:
        slopes = path[frames.slope_column(term)].to_numpy()
        reach = ndtri(0.975) * np.asarray(path.get(f"se({term})", np.nan * slopes))
        handles += ax.step(edges, steps(slopes), where="post", color=_SLOPE, label="slope")
        if np.isfinite(reach).any():
            band = steps(slopes - reach), steps(slopes + reach)
            style: Any = {"color": _SLOPE, "alpha": 0.2, "lw": 0, "label": "95% interval"}
            handles.append(ax.fill_between(edges, *band, step="post", **style))
            notes.append(f"Intervals are drawn for {counted(np.isfinite(reach).sum(), 'cut')}.")
            notes.append(_BANDS[path.attrs.get("vcov") == "split"])
        # With most units alone the slope swings widely, and would flatten the rest.
        steady = path["n_groups"].to_numpy() <= max(
            len(solution.tree.order) / 2, len(solution.alpha)
        )
        span = np.concatenate(
            [values[steady] for values in (slopes, slopes - reach, slopes + reach)]
        )
        if len(span := span[np.isfinite(span)]) and np.ptp(span) > 0:
            ax.set_ylim(span.min() - 0.15 * np.ptp(span), span.max() + 0.15 * np.ptp(span))
        ax.set_ylabel(f"slope of {canvas.literal(term)}")
    counts = _count_axis(ax.twinx() if term else ax, path)
    handles += counts.step(
        edges, steps(path["n_groups"]), where="post", color=canvas.GREY, ls=":", label="groups"
    )
    if end > _LOG_FROM * solution.threshold > 0:
        ax.set_xscale("log")
        ax.set_xlim(max(low[0], solution.threshold / _LOG_FROM), end)
    else:
        ax.set_xlim(low[0], end)
    ax.set_xlabel("threshold")
    canvas.legend(ax, handles)
    return notes


def _psi(ax: Axes, solution: Solution, path: pd.DataFrame, term: str) -> list[str]:
    path = path.sort_values("psi")
    psis = path["psi"]
    handles: list[Any] = []
    if solution.start.psi is not None:
        handles.append(
            ax.axvline(solution.start.psi, color=canvas.INK, ls="--", lw=0.8, label="this fit")
        )
    final, first = path[frames.slope_column(term)], path[f"first_step({term})"]
    handles += ax.plot(psis, final, "o-", ms=3, color=_SLOPE, label="final slope")
    notes = ["The whole fit, repeated at each psi."]
    if f"se({term})" in path:
        reach = ndtri(0.975) * path[f"se({term})"]
        style: Any = {"color": _SLOPE, "alpha": 0.2, "lw": 0}
        handles.append(
            ax.fill_between(psis, final - reach, final + reach, label="95% interval", **style)
        )
        notes += ["Intervals are pointwise.", _BANDS[path.attrs.get("vcov") == "split"]]
    handles += ax.plot(psis, first, "s--", ms=3, color=_FIRST_STEP, label="first step")
    counts = _count_axis(ax.twinx(), path)
    handles += counts.step(
        psis, path["n_groups"], ":", where="mid", color=canvas.GREY, label="groups"
    )
    if psis.max() > _LOG_FROM * psis.min():
        ax.set_xscale("log")
    ax.set_ylabel(f"slope of {canvas.literal(term)}")
    ax.set_xlabel("psi")
    canvas.legend(ax, handles)
    return notes


def _surface(ax: Axes, solution: Solution, path: pd.DataFrame, term: str) -> list[str]:
    cells = path.drop_duplicates(["psi", "threshold"]).set_index(["psi", "threshold"])
    slopes, counts = (cells[name].unstack() for name in (frames.slope_column(term), "n_groups"))
    image = ax.imshow(slopes.to_numpy(float), origin="lower", aspect="auto", cmap="viridis")
    ax.figure.colorbar(image, ax=ax, label=f"slope of {canvas.literal(term)}")
    for axis, values in ((ax.xaxis, slopes.columns), (ax.yaxis, slopes.index)):
        places = canvas.evenly(np.arange(len(values)), _MOST_TICKS)
        axis.set_ticks(places, [f"{value:.3g}" for value in values[places]])
    ax.set(xlabel="threshold", ylabel="psi")
    notes = ["One round for each pair. Blank: the slope is not identified."]
    if max(counts.shape) <= _MOST_ANNOTATED:
        box = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 1}
        for row, column in np.argwhere(counts.notna()):
            text = f"{counts.iat[row, column]:,.0f}"
            ax.text(column, row, text, ha="center", va="center", size=canvas.SMALL, bbox=box)
        notes.append("In each cell, the number of groups.")
    return notes


def _count_axis(ax: Axes, path: pd.DataFrame) -> Axes:
    ax.set_ylabel("number of groups")
    most = path["n_groups"].max()
    if most > _LOG_FROM:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
        ax.set_ylim(0.8, 1.25 * most)
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_ylim(0, most + 1)
    return ax
