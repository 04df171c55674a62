"""What the regressors and the units' own effects leave of the flows, ordered by group."""

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.models.network.summary import interactions, largest_blocks
from tpwd_jax.panel.periods import match_periods
from tpwd_jax.report import canvas
from tpwd_jax.report.text import labels

_TOP_OF_SCALE = 0.8  # quantile of the ratios' distance from 1, so that outliers cannot flatten it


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
            canvas.line_with_gaps(ax, time, logs, **canvas.BACKGROUND)
    ax.set_ylabel("log block effect")
    notes = ["Beyond the regressors and the effects of pairs, senders and receivers."]
    notes += ["The smaller blocks are grey."] * (len(blocks) > len(handles))
    return canvas.finished(ax, notes, handles)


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
        cmap=matplotlib.colormaps["cividis"].with_extremes(bad="white"),
        norm=LogNorm(1 / top, top),
        aspect="auto",
    )
    bar = ax.figure.colorbar(image, ax=ax, label="flow over prediction", extend="both")
    ticks = top ** np.linspace(-1, 1, 5)
    names = [f"{tick:.2g}" if tick < 10 else f"{tick:,.0f}" for tick in ticks]
    bar.set_ticks(ticks.tolist(), labels=names)
    bar.minorticks_off()
    rows = pd.Series(solution.sender_groups, layout.senders).iloc[senders]
    columns = pd.Series(solution.receiver_groups, layout.receivers).iloc[receivers]
    canvas.matrix_axes(ax, rows, columns)
    when = "" if layout.periods is None else f" in {canvas.literal(labels(layout.periods)[t])}"
    note = (
        f"Residual flows{when}. The prediction has all but the block's effect. Within a group, "
        "units fall in order of their effects. Zeros are darkest; white pairs are missing or "
        "left out."
    )
    return canvas.finished(ax, [note])
