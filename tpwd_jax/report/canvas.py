"""What the plots share: axes, styles that survive printing in grey, labels and legends."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from tpwd_jax.errors import TPWDError
from tpwd_jax.report.text import Latex, for_latex, for_plot, labels, shortened

FIGURE_INCHES = (6.5, 4)
GREY = "#8c8c8c"
INK = "#262626"
# Beyond about ten, colours can no longer be told apart; smaller groups are grey.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"),
    *("#56b4e9", "#6a3d9a", "#8c564b", "#b5b520", "#1b1b6b"),
)
_MARKERS = "os^Dv<>PX*"
_DASHES = ("-", "--", ":", "-.")
SMALL = 8.0  # points
_LEAST_LEGIBLE = 4.5
_MOST_TICKS = 10
_ABOVE: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.2}
_TIGHT: Any = {"fontsize": SMALL, "columnspacing": 1, "handletextpad": 0.5, "labelspacing": 0.3}
BACKGROUND: Any = {"color": GREY, "lw": 0.6, "alpha": 0.5, "zorder": 0.5}  # a line among many
_WHITE_BOX = {"fc": "white", "alpha": 0.85, "lw": 0, "pad": 1}
BOXED: Any = {"ha": "center", "va": "center", "size": SMALL, "bbox": _WHITE_BOX}  # text on a plot
MARK: Any = {"color": INK, "ls": "--", "lw": 0.8}  # a value that the fit chose


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=FIGURE_INCHES, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TPWDError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def colour(group: int) -> str:
    return COLOURS[group] if group < len(COLOURS) else GREY


def style(number: int) -> dict[str, Any]:
    """A series differs from the others in marker and dashes, and not in colour alone."""
    marker, dashes = _MARKERS[number % len(_MARKERS)], _DASHES[number % len(_DASHES)]
    return {"color": colour(number), "marker": marker, "ls": dashes}


def panels(ax: Any, count: int) -> list[Axes]:
    """`count` axes with the same scales: those given, or new ones in the place of `ax`."""
    if isinstance(ax, list | tuple | np.ndarray):
        if len(given := list(map(axes, np.ravel(ax)))) < count:
            raise TPWDError(f"ax has {len(given)} Axes for {count} groups. Give one for each.")
        return given[:count]
    ax = axes(ax)
    n_columns = math.ceil(count**0.5) if count != 3 else 3
    grid = ax.get_subplotspec().subgridspec(math.ceil(count / n_columns), n_columns)
    made, figure = list(grid.subplots(sharex=True, sharey=True, squeeze=False).flat), ax.figure
    for spare in [ax, *made[count:]]:
        figure.delaxes(spare)
    for lowest in made[:count][-n_columns:]:
        lowest.tick_params(labelbottom=True)
    return made[:count]


def literal(text: object, most: int = 40) -> str:
    """Text that matplotlib draws as it is written. `Latex` is left to matplotlib."""
    if isinstance(text, Latex):
        return str(text)
    if matplotlib.rcParams["text.usetex"]:
        return for_latex(shortened(str(text), most))
    return for_plot(text, most)


def size_in_points(ax: Axes) -> tuple[float, float]:
    points = 72 / ax.figure.dpi
    return ax.bbox.width * points, ax.bbox.height * points


def name_ticks(axis: Axis, names: Sequence[str], points: float) -> bool:
    """A name at each of 0, 1, 2, ..., and whether they are legible. If not, there is no tick."""
    size = min(points / len(names), SMALL)
    shown = [literal(name, 18) for name in names] if size >= _LEAST_LEGIBLE else []
    axis.set_ticks(range(len(shown)), shown, fontsize=size)
    axis.set_tick_params(length=0, labelrotation=90 * (bool(shown) and isinstance(axis, XAxis)))
    return bool(shown)


def runs(groups: np.ndarray, points: float) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The edges between runs of one group; the centres and groups of those that fit a label."""
    edges = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
    wide = np.diff(edges) / len(groups) * points >= SMALL
    centres = (edges[:-1] + edges[1:] - 1) / 2
    return edges[1:-1] - 0.5, centres[wide], [str(group) for group in groups[edges[:-1][wide]]]


def matrix_axes(ax: Axes, rows: pd.Series, columns: pd.Series, name_columns: bool = True) -> None:
    """Lines between the groups of an image's units, which are named, or else their groups are."""
    width, height = size_in_points(ax)
    sides = (ax.yaxis, ax.axhline, rows, height), (ax.xaxis, ax.axvline, columns, width)
    for axis, line, groups, points in sides:
        edges, centres, numbers = runs(groups.to_numpy(), points)
        for edge in edges:
            line(edge, color="white", lw=0.8 if len(edges) < _MOST_TICKS else 0.2)
        title = literal(groups.index.name or "unit")
        by_name = name_columns or axis is ax.yaxis
        if not (by_name and name_ticks(axis, labels(groups.index), points)):
            axis.set_ticks(centres, numbers, fontsize=SMALL)
            title = f"group of {title}"
        axis.set_label_text(title)


def finished(ax: Axes, caption: Iterable[str], handles: Sequence[Any] = ()) -> Axes:
    """A journal sets the caption in type. So it is not drawn, and `ax.get_label()` has it.

    The legend stands above the axes, where it hides nothing and takes none of a column's width.
    """
    ax.set_label(" ".join(caption))
    if handles:
        longest = max(len(handle.get_label()) for handle in handles)
        n_columns = max(int(size_in_points(ax)[0] / (SMALL * (0.52 * longest + 3.5))), 1)
        ax.legend(handles=handles, ncols=n_columns, frameon=False, **_ABOVE, **_TIGHT)
    return ax


def band(ax: Axes, x: Any, lower: Any, upper: Any, colour: str, step: Any = None) -> Any:
    shade: Any = {"color": colour, "alpha": 0.22, "lw": 0, "label": "95% interval"}
    return ax.fill_between(x, lower, upper, step=step, **shade)


def faint_lines(ax: Axes, time: np.ndarray, rows: np.ndarray, colour: str, alpha: float) -> None:
    lines = [np.column_stack([time, row]) for row in rows]
    ax.add_collection(LineCollection(lines, colors=colour, lw=0.5, alpha=alpha, zorder=0.8))
    ax.autoscale_view()


def intervals(
    ax: Axes, names: Iterable[str], frames: Sequence[pd.DataFrame], headings: Iterable[str]
) -> list[Any]:
    """A row for each name, with the estimate and interval that each of the `frames` has there."""
    rows, handles = np.arange(len(frames[0])), []
    ax.axvline(0, color=GREY, lw=0.8)
    for number, (frame, heading) in enumerate(zip(frames, headings, strict=True)):
        estimates, lower, upper = frame[["estimate", "lower", "upper"]].to_numpy(float).T
        places = rows + 0.7 * ((number + 0.5) / len(frames) - 0.5)
        own: Any = style(number) | {"ls": "", "ms": 4, "elinewidth": 1.2, "label": heading}
        handles.append(
            ax.errorbar(estimates, places, None, [estimates - lower, upper - estimates], **own)
        )
    ax.set_yticks(rows, [literal(name, 28) for name in names], size=SMALL)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return handles


def line_with_gaps(ax: Axes, time: np.ndarray, path: np.ndarray, **style: Any) -> Line2D:
    # A value between two gaps has no line, so it needs its marker.
    gaps = np.pad(np.isnan(path), 1, constant_values=True)
    where = gaps[:-2] & gaps[2:]
    where[:: max(len(time) // _MOST_TICKS, 1)] |= "marker" in style
    style = {"marker": "o" if where.any() else "", "ms": 3} | style
    return ax.plot(time, path, markevery=where, **style)[0]


def time_axis(ax: Axes, periods: pd.Index) -> np.ndarray:
    """Each period's place: its own value if a number, else its position from 0."""
    ax.set_xlabel(literal(periods.name or "period"))
    numeric = periods.dtype.kind in "iuf"
    places = periods.to_numpy(float) if numeric else np.arange(len(periods), dtype=float)
    most = int(np.clip(size_in_points(ax)[0] // 36, 3, _MOST_TICKS))
    if numeric and len(periods) > most:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
        return places
    stride = -(-len(periods) // most)
    names = [literal(name, 20) for name in labels(periods)[::stride]]
    crowded = max(map(len, names)) * len(names) * 10 > size_in_points(ax)[0]
    angle, side = (30, "right") if crowded else (0, "center")
    ax.set_xticks(places[::stride], names, rotation=angle, ha=side)
    return places
