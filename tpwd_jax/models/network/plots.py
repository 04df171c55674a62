"""What the regressors and the units' own effects leave of the flows, ordered by group."""

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import NullLocator

from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.models.network.summary import interactions, largest_blocks
from tpwd_jax.panel.periods import match_periods
from tpwd_jax.report import canvas
from tpwd_jax.report.text import labels

_TOP_OF_SCALE = 0.8  # quantile of the ratios' distance from 1, so that outliers cannot flatten it
_NO_PAIR = "white"


def plot_blocks(solution: NetworkSolution, ax: Axes | None) -> Axes:
    ax, paths, handles = canvas.axes(ax), interactions(solution), []
    time, blocks = canvas.time_axis(ax, solution.panel.periods), largest_blocks(solution)
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    for rank, (g, h) in enumerate(blocks):
        logs = np.log(np.where(paths[:, g, h] > 0, paths[:, g, h], np.nan))
        if rank < len(canvas.COLOURS):
            style = canvas.style(rank) | {"label": f"{g} to {h}"}
            handles.append(canvas.line_with_gaps(ax, time, logs, **style))
        else:
            canvas.line_with_gaps(ax, time, logs, color=canvas.GREY, lw=0.5, alpha=0.5, zorder=1)
    ax.set_xlabel(canvas.literal(solution.panel.periods.name))
    ax.set_ylabel("log block effect")
    canvas.legend(ax, handles)
    notes = ["Beyond the regressors and the effects of pairs, senders and receivers."]
    canvas.caption(ax, notes + ["The smaller blocks are grey."] * (len(blocks) > len(handles)))
    return ax


def _position(periods: pd.Index | None, period: Any) -> int:
    if period is None:
        return -1
    if periods is None:
        raise TPWDError("The fit has no periods. Leave out period, or fit with time=.")
    if (position := int(match_periods(pd.Index([period]), periods)[0])) < 0:
        raise TPWDError(f"period is {period!r}, and the fit has {first_few(labels(periods), 12)}.")
    return position


def plot_residuals(solution: NetworkSolution, period: Any, ax: Axes | None) -> Axes:
    layout = solution.layout
    t, ax = _position(layout.periods, period), canvas.axes(ax)
    blocks = solution.groups.on_pairs(interactions(solution)[t])
    ratios = layout.spread(solution.panel.y / np.maximum(solution.fitted, 1e-300), np.nan)[t]
    ratios = np.where(blocks == 0, 0, ratios * blocks)
    sent, received = (
        np.atleast_2d(effects)[t]
        for effects in (solution.sender_effects, solution.receiver_effects)
    )
    senders = np.lexsort((-sent, solution.sender_groups))
    receivers = np.lexsort((-received, solution.receiver_groups))
    top = max(float(np.exp(np.quantile(np.abs(np.log(ratios[ratios > 0])), _TOP_OF_SCALE))), 1.1)
    image = ax.imshow(
        np.clip(ratios[np.ix_(senders, receivers)], 1 / top, top),
        cmap=matplotlib.colormaps["cividis"].with_extremes(bad=_NO_PAIR),
        norm=LogNorm(1 / top, top),
        aspect="auto",
    )
    bar = ax.figure.colorbar(image, ax=ax, label="flow over prediction", extend="both")
    ticks = top ** np.linspace(-1, 1, 5)
    bar.set_ticks(
        ticks.tolist(), labels=[f"{tick:.2g}" if tick < 10 else f"{tick:,.0f}" for tick in ticks]
    )
    bar.ax.yaxis.set_minor_locator(NullLocator())

    width, height = canvas.size_in_points(ax)
    _mark(ax.yaxis, ax.axhline, layout.senders[senders], solution.sender_groups, height)
    _mark(ax.xaxis, ax.axvline, layout.receivers[receivers], solution.receiver_groups, width)
    when = "" if layout.periods is None else f" in {canvas.literal(labels(layout.periods)[t])}"
    canvas.caption(
        ax,
        [
            f"Residual flows{when}. The prediction has all but the block's effect.",
            "Within a group, units fall in order of their effects. Zeros are darkest;",
            "white pairs are missing or left out.",
        ],
    )
    return ax


def _mark(axis: Any, line: Any, units: pd.Index, groups: np.ndarray, points: float) -> None:
    """Lines between the groups, and the units' names, or the groups' where those do not fit."""
    sizes, name = np.bincount(groups), canvas.literal(units.name)
    ends = np.cumsum(sizes) - 0.5
    for end in ends[:-1]:
        line(end, color=_NO_PAIR, lw=0.8)
    if size := canvas.font_to_fit(len(units), points):
        names = [canvas.literal(label, 18) for label in labels(units)]
        axis.set_ticks(range(len(units)), names, fontsize=size)
        axis.set_tick_params(length=0, labelrotation=90 * (axis.axis_name == "x"))
        axis.set_label_text(name)
    else:
        named = np.flatnonzero(sizes / len(units) * points >= canvas.SMALL)
        axis.set_ticks((ends - sizes / 2)[named], map(str, named), fontsize=canvas.SMALL)
        axis.set_label_text(f"group of {name}")
