"""What the regressors and the units' own effects leave of the flows, ordered by group."""

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import NullLocator

from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.models.network.summary import interactions
from tpwd_jax.report import canvas
from tpwd_jax.report.text import labels

_TOP_OF_SCALE = 0.8  # quantile of the ratios' distance from 1, so that outliers cannot flatten it
_NO_PAIR = "#bdbdbd"


def plot_residuals(solution: NetworkSolution, ax: Axes | None) -> Axes:
    ax, panel = canvas.axes(ax), solution.panel
    blocks = solution.groups.on_pairs(interactions(solution))
    ratios = np.where(blocks == 0, 0, panel.y / np.maximum(solution.fitted, 1e-300) * blocks)
    senders = np.lexsort((-solution.sender_effects, solution.sender_groups))
    receivers = np.lexsort((-solution.receiver_effects, solution.receiver_groups))
    top = max(float(np.exp(np.quantile(np.abs(np.log(ratios[ratios > 0])), _TOP_OF_SCALE))), 1.1)
    image = ax.imshow(
        np.clip(ratios[np.ix_(senders, receivers)], 1 / top, top),
        cmap=matplotlib.colormaps["RdBu_r"].with_extremes(bad=_NO_PAIR),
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
    _mark(ax.yaxis, ax.axhline, panel.units[senders], solution.sender_groups, height)
    _mark(ax.xaxis, ax.axvline, panel.periods[receivers], solution.receiver_groups, width)
    ax.set_title("Residual flows, ordered by group")
    canvas.caption(
        ax,
        [
            "The prediction has the regressors and both units' effects, and no block effect.",
            "Within a group, units fall in order of their effects. Zeros are darkest blue;",
            "grey pairs are missing or left out.",
        ],
    )
    return ax


def _mark(axis: Any, line: Any, units: pd.Index, groups: np.ndarray, points: float) -> None:
    """Lines between the groups, and the units' names, or the groups' where those do not fit."""
    sizes, name = np.bincount(groups), canvas.literal(units.name)
    ends = np.cumsum(sizes) - 0.5
    for end in ends[:-1]:
        line(end, color=canvas.INK, lw=1)
    if size := canvas.font_to_fit(len(units), points):
        names = [canvas.literal(label, 18) for label in labels(units)]
        axis.set_ticks(range(len(units)), names, fontsize=size)
        axis.set_tick_params(length=0, labelrotation=90 * (axis.axis_name == "x"))
        axis.set_label_text(name)
    else:
        named = np.flatnonzero(sizes / len(units) * points >= canvas.SMALL)
        axis.set_ticks((ends - sizes / 2)[named], map(str, named), fontsize=canvas.SMALL)
        axis.set_label_text(f"group of {name}")
