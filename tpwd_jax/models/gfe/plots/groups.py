"""Each group's path, with its band, over its members."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.special import ndtri

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.options import whole_number
from tpwd_jax.report import canvas
from tpwd_jax.report.canvas import line_with_gaps, time_axis
from tpwd_jax.report.text import labels

_MOST_MEMBERS = 240
_COLOURED_AMONG_MANY = 5
_MOST_GREY = 50
_MOST_BANDS = 4  # on one pair of axes: more would run into each other
_MOST_PANELS = 9


def plot_groups(
    solution: Fitted, groups: Iterable[int] | None, ax: Any, panels: bool = False
) -> Axes:
    """With `panels`, or several axes, each group has its own, and the first is returned."""
    panel, sizes = solution.panel, np.bincount(solution.groups)
    panels = panels or isinstance(ax, list | tuple | np.ndarray)
    styles = _styles(groups, len(sizes), panels)
    own_axes = canvas.panels(ax, len(styles)) if panels else [canvas.axes(ax)] * len(styles)
    in_full, ax = panels or groups is not None or len(sizes) <= _MOST_BANDS, own_axes[0]
    quota = _MOST_MEMBERS if sizes.sum() <= _MOST_MEMBERS else _MOST_MEMBERS // len(styles)
    handles, n_members = [], 0
    for (group, style), own in zip(styles.items(), own_axes, strict=True):
        time = time_axis(own, panel.periods)
        handles.append(_draw_path(own, solution, time, group, style, in_full))
        if in_full:
            n_members += _draw_members(own, solution, time, group, style["color"], quota)
        if panels:
            name = f"Group {group} ({sizes[group]:,})"
            own.set_title(name, size=canvas.SMALL, loc="left", pad=3)
            own.tick_params(labelsize=canvas.SMALL)
        own.autoscale_view()
    others = [group for group in range(len(sizes)) if group not in styles]
    if not panels:
        grey: Any = {"color": canvas.GREY, "lw": 0.6, "alpha": 0.5, "zorder": 0.5}
        grey["label"] = counted(len(others), "other group")
        lines = [line_with_gaps(ax, time, solution.alpha[g], **grey) for g in others[:_MOST_GREY]]
        canvas.legend(ax, handles + lines[:1])

    period = canvas.literal(panel.source.time if panel.source else "period")
    effect = f"group effect on {canvas.literal(panel.outcome, 28)}"
    if panels and ax.figure.axes == own_axes:
        ax.figure.supxlabel(period, size="medium")
        ax.figure.supylabel(effect, size="medium")
    else:
        ax.set(xlabel=period, ylabel=effect)
    whom = "the" if n_members == sizes.sum() else f"{n_members:,} of the {sizes.sum():,}"
    notes = [
        "Bands: pointwise 95% intervals, where a group has two units in the period.",
        f"Faint lines: {whom} units, net of the regressors and of any unit effects.",
    ] * in_full
    notes += ["In parentheses, the number of units."] * panels
    if len(others) > (n_grey := 0 if panels else _MOST_GREY):
        notes.append(f"Not drawn: {counted(len(others) - n_grey, 'group')}.")
    canvas.caption(ax, notes)
    return ax


def _styles(groups: Iterable[int] | None, n_groups: int, panels: bool) -> dict[int, dict]:
    """The groups to bring out, with the colours they have in the dendrogram where they have one."""
    most = _MOST_PANELS if panels else len(canvas.COLOURS)
    if groups is None:
        groups = range(min(n_groups, most) if panels or n_groups <= most else _COLOURED_AMONG_MANY)
    listed = groups if isinstance(groups, Iterable) else [groups]
    chosen = sorted({whole_number("Each of groups", group, 0) for group in listed})
    if not 1 <= len(chosen) <= most or chosen[-1] >= n_groups:
        raise TPWDError(f"groups must list 1 to {most} groups, numbered from 0 to {n_groups - 1}.")
    if panels:
        return {group: {"color": canvas.colour(0)} for group in chosen}
    spare = (number for number in range(most) if number not in chosen)
    return {group: canvas.style(group if group < most else next(spare)) for group in chosen}


def _draw_path(
    ax: Axes, solution: Fitted, time: np.ndarray, group: int, style: dict, banded: bool
) -> Line2D:
    path, reach = solution.alpha[group], ndtri(0.975) * solution.alpha_se[group]
    if banded:
        ax.fill_between(time, path - reach, path + reach, color=style["color"], alpha=0.25, lw=0)
    members = solution.panel.units[solution.groups == group]
    alone = f"only {canvas.literal(labels(members[:1])[0], 16)}"
    who = f"n = {len(members):,}" if len(members) > 1 else alone
    own: Any = {"lw": 1.5 if len(members) > 1 else 0.8, "zorder": 3 + 1 / (group + 1)}
    return line_with_gaps(ax, time, path, label=f"Group {group} ({who})", **style | own)


def _draw_members(
    ax: Axes, solution: Fitted, time: np.ndarray, group: int, colour: str, most: int
) -> int:
    """Draw up to `most` members, less their regressors and own levels, and count them."""
    members = canvas.evenly(np.flatnonzero(solution.groups == group), most)
    rows = solution.alpha[group] + solution.residuals[members]
    rows[np.isnan(solution.panel.y[members])] = np.nan
    lines = [np.column_stack([time, row]) for row in rows]
    opacity = 0.25 if len(members) <= 30 else 0.15
    ax.add_collection(LineCollection(lines, colors=colour, lw=0.5, alpha=opacity, zorder=0.8))
    return len(members)
