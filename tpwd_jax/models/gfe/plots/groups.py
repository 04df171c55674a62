"""The groups' paths, their slopes over time, and how steadily they keep their members."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.special import ndtri

from tpwd_jax.errors import TPWDError, counted, listed, require_among
from tpwd_jax.models.gfe import on_demand
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.options import whole_number
from tpwd_jax.report import canvas
from tpwd_jax.report.canvas import line_with_gaps, time_axis
from tpwd_jax.report.digits import evenly
from tpwd_jax.report.sections import regard_for_groups
from tpwd_jax.report.text import labels

_MOST_MEMBERS = 240
_COLOURED_AMONG_MANY = 5
_MOST_GREY = 50
_MOST_BANDS = 4  # on one pair of axes: more would run into each other
_MOST_PANELS = 9
_MOST_BARS = 400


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
    others = [group for group in range(len(sizes)) if group not in styles]
    if not panels:
        grey = canvas.BACKGROUND | {"label": counted(len(others), "other group")}
        lines = [line_with_gaps(ax, time, solution.alpha[g], **grey) for g in others[:_MOST_GREY]]
        handles += lines[:1]

    effect = f"group effect on {canvas.literal(panel.outcome, 28)}"
    if panels and ax.figure.axes == own_axes:
        ax.figure.supxlabel(ax.get_xlabel(), size="medium")
        ax.figure.supylabel(effect, size="medium")
        for own in own_axes:
            own.set_xlabel("")
    else:
        ax.set_ylabel(effect)
    whom = "the" if n_members == sizes.sum() else f"{n_members:,} of the {sizes.sum():,}"
    notes = [
        "Bands: pointwise 95% intervals, where a group has two units in the period.",
        f"Faint lines: {whom} units, net of the regressors and of any unit effects.",
    ] * in_full
    notes += ["In parentheses, the number of units."] * panels
    if len(others) > (n_grey := 0 if panels else _MOST_GREY):
        notes.append(f"Not drawn: {counted(len(others) - n_grey, 'group')}.")
    return canvas.finished(ax, notes, () if panels else handles)


def _styles(groups: Iterable[int] | None, n_groups: int, panels: bool) -> dict[int, dict]:
    """The groups to bring out, with the colours they have in the dendrogram where they have one."""
    most = _MOST_PANELS if panels else len(canvas.COLOURS)
    if groups is None:
        groups = range(min(n_groups, most) if panels or n_groups <= most else _COLOURED_AMONG_MANY)
    chosen = sorted({whole_number("Each of groups", group, 0) for group in listed(groups)})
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
        canvas.band(ax, time, path - reach, path + reach, style["color"])
    members = solution.panel.units[solution.groups == group]
    alone = f"only {canvas.literal(labels(members[:1])[0], 16)}"
    who = f"n = {len(members):,}" if len(members) > 1 else alone
    own: Any = {"lw": 1.5 if len(members) > 1 else 0.8, "zorder": 3 + 1 / (group + 1)}
    return line_with_gaps(ax, time, path, label=f"Group {group} ({who})", **style | own)


def _draw_members(
    ax: Axes, solution: Fitted, time: np.ndarray, group: int, colour: str, most: int
) -> int:
    """Draw up to `most` members, less their regressors and own levels, and count them."""
    members = evenly(np.flatnonzero(solution.groups == group), most)
    rows = solution.alpha[group] + solution.residuals[members]
    rows[np.isnan(solution.panel.y[members])] = np.nan
    canvas.faint_lines(ax, time, rows, colour, 0.25 if len(members) <= 30 else 0.15)
    return len(members)


def plot_slope_paths(
    solution: Fitted, table: pd.DataFrame, term: str | None, level: float, ax: Axes | None
) -> Axes:
    """`table` is that of `slope_paths`."""
    names, periods = list(table.index.unique("term")), solution.panel.periods
    term = names[0] if term is None else term
    require_among("term", term, names, "the slopes that vary in time, which are those of")
    curves = table.loc[term, ["estimate", "lower", "upper"]].to_numpy().reshape(-1, len(periods), 3)
    ax, sizes, handles = canvas.axes(ax), np.bincount(solution.groups), []
    time = time_axis(ax, periods)
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    for group, (estimate, lower, upper) in enumerate(curves.mT):
        style, label = canvas.style(group), f"Group {group} (n = {sizes[group]:,})"
        canvas.band(ax, time, lower, upper, style["color"])
        handles.append(line_with_gaps(ax, time, estimate, label=label, **style))
    ax.set_ylabel(f"slope of {canvas.literal(term, 28)}")
    groups = regard_for_groups(solution.vcov)
    note = f"Bands: {100 * level:g}% intervals for each period, which {groups}."
    return canvas.finished(ax, [note], handles[: len(canvas.COLOURS)] if len(curves) > 1 else ())


def plot_stability(solution: Fitted, ax: Axes | None) -> Axes:
    if (splits := on_demand.splits(solution)) is None:
        raise TPWDError(
            'Stability comes from the splits, and this fit has none. Fit with vcov="split", on a '
            "panel that is large enough to split."
        )
    ax, groups = canvas.axes(ax), solution.groups
    shown = evenly(np.lexsort((-splits.stability, groups)), _MOST_BARS)
    colours, width = [canvas.colour(group) for group in groups[shown]], canvas.size_in_points(ax)[0]
    ax.bar(
        range(len(shown)), splits.stability[shown], 0.8 if len(shown) < 150 else 1, color=colours
    )
    canvas.name_ticks(ax.xaxis, labels(solution.panel.units[shown]), width / 1.05)
    ax.set(xlim=(-1, len(shown)), ylim=(0, 1), xlabel="units", ylabel="stability")
    edges, centres, numbers = canvas.runs(groups[shown], width)
    ax.vlines(edges, 0, 1, color=canvas.INK, lw=0.5, ls=":")
    ax.secondary_xaxis("top", xlabel="group").set_ticks(centres, numbers)
    notes = [
        "Of the units that share a unit's group in the whole fit or in a refit of part of the "
        "panel, the share that do so in both."
    ]
    if len(shown) < len(groups):
        notes.append(f"Thinned to {len(shown):,} of {len(groups):,} units.")
    return canvas.finished(ax, notes)
