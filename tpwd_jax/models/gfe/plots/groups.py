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
_MOST_MARKERS = 25


def plot_groups(solution: Fitted, groups: Iterable[int] | None, ax: Axes | None) -> Axes:
    panel, sizes = solution.panel, np.bincount(solution.groups)
    colours = _colours(groups, len(sizes))
    ax = canvas.axes(ax)
    time = time_axis(ax, panel.periods)
    # Among many groups the paths lie close, and their bands would hide them.
    banded = groups is not None or len(colours) == len(sizes)
    handles = [_draw_path(ax, solution, time, group, colours, banded) for group in colours]
    others = [group for group in range(len(sizes)) if group not in colours]
    for group in others[:_MOST_GREY]:
        line = line_with_gaps(
            ax, time, solution.alpha[group], color=canvas.GREY, lw=0.6, alpha=0.5, zorder=0.5
        )
    if others:
        line.set_label(counted(len(others), "other group"))
        handles.append(line)
    quota = _MOST_MEMBERS if sizes.sum() <= _MOST_MEMBERS else _MOST_MEMBERS // len(colours)
    n_members = sum(_draw_members(ax, solution, time, *pair, quota) for pair in colours.items())

    ax.autoscale_view()
    ax.set_title("Group effects")
    ax.set_xlabel(canvas.literal(panel.source.time if panel.source else "period"))
    removed = ["regressors"] * bool(panel.terms)
    removed += ["unit effects"] * (solution.options.effects.by_unit)
    net = f", net of {' and '.join(removed)}" if removed else ""
    ax.set_ylabel(canvas.literal(panel.outcome, 28) + net)
    canvas.legend(ax, handles, "Group")
    whom = "the" if n_members == sizes.sum() else f"{n_members:,} of the {sizes.sum():,}"
    bands = "Bands: pointwise 95% intervals." if banded else "Choose groups to see their bands."
    notes = [f"{bands} Faint lines: {whom} units."]
    if solution.has_unreadable_groups:
        notes.append("These groups only absorb trends: they are not kinds of unit.")
    if banded and np.isnan(solution.alpha_se[list(colours)]).any():
        notes.append("A band needs two units in the period.")
    if len(others) > _MOST_GREY:
        notes.append(f"Of the other groups, the {_MOST_GREY} largest are drawn.")
    canvas.caption(ax, notes)
    return ax


def _colours(groups: Iterable[int] | None, n_groups: int) -> dict[int, str]:
    """The groups to bring out, with the colours they have in the dendrogram where they have one."""
    most = len(canvas.COLOURS)
    if groups is None:
        groups = range(n_groups if n_groups <= most else _COLOURED_AMONG_MANY)
    listed = groups if isinstance(groups, Iterable) else [groups]
    chosen = sorted({whole_number("Each of groups", group, 0) for group in listed})
    if not 1 <= len(chosen) <= most or chosen[-1] >= n_groups:
        raise TPWDError(f"groups must list 1 to {most} groups, numbered from 0 to {n_groups - 1}.")
    spare = (shade for group, shade in enumerate(canvas.COLOURS) if group not in chosen)
    return {group: canvas.colour(group) if group < most else next(spare) for group in chosen}


def _draw_path(
    ax: Axes, solution: Fitted, time: np.ndarray, group: int, colours: dict[int, str], banded: bool
) -> Line2D:
    path, reach = solution.alpha[group], ndtri(0.975) * solution.alpha_se[group]
    opacity = 0.25 if len(colours) <= _COLOURED_AMONG_MANY else 0.12
    if banded:
        ax.fill_between(time, path - reach, path + reach, color=colours[group], alpha=opacity, lw=0)
    members = solution.panel.units[solution.groups == group]
    alone = len(members) == 1
    who = counted(len(members), "unit")
    who += f"\n({canvas.literal(labels(members)[0], 22)})" if alone else ""
    style: dict[str, Any] = {
        "color": colours[group],
        "lw": 1 if alone else 2,
        "zorder": 3 + 1 / (group + 1),
    }
    return line_with_gaps(
        ax, time, path, len(time) <= _MOST_MARKERS, label=f"{group}: {who}", **style
    )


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
