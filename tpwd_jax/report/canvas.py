"""What the plots share: axes, styles that survive printing in grey, labels and legends."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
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


def font_to_fit(n_labels: int, points: float) -> float | None:
    """The size at which so many labels fit side by side, or None if it would be illegible."""
    size = min(points / n_labels, SMALL)
    return size if size >= _LEAST_LEGIBLE else None


def caption(ax: Axes, sentences: Iterable[str]) -> None:
    """A journal sets the caption in type. So it is not drawn, and `ax.get_label()` has it."""
    ax.set_label(" ".join(sentences))


def legend(ax: Axes, handles: Sequence[Any]) -> None:
    """Above the axes, where it hides nothing and takes none of a column's width."""
    longest = max(len(handle.get_label()) for handle in handles)
    n_columns = max(int(size_in_points(ax)[0] / (SMALL * (0.52 * longest + 3.5))), 1)
    spacing: Any = {
        "borderaxespad": 0.2,
        "columnspacing": 1,
        "handletextpad": 0.5,
        "labelspacing": 0.3,
    }
    place: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": n_columns}
    ax.legend(handles=handles, frameon=False, fontsize=SMALL, **place, **spacing)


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


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the items, spread over all of them."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def line_with_gaps(ax: Axes, time: np.ndarray, path: np.ndarray, **style: Any) -> Line2D:
    # A value between two gaps has no line, so it needs its marker.
    gaps = np.pad(np.isnan(path), 1, constant_values=True)
    where = gaps[:-2] & gaps[2:]
    where[:: max(len(time) // _MOST_TICKS, 1)] |= "marker" in style
    style = {"marker": "o" if where.any() else "", "ms": 3} | style
    return ax.plot(time, path, markevery=where, **style)[0]


def time_axis(ax: Axes, periods: pd.Index) -> np.ndarray:
    """Each period's place: its own value if a number, else its position from 0."""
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
