"""What the plots share: the axes, the groups' colours, labels and captions."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from tpwd_jax.errors import TPWDError
from tpwd_jax.report.text import for_latex, for_plot, labels, shortened

FIGURE_INCHES = (8, 5)
GREY = "#8c8c8c"
INK = "#262626"
# Beyond about ten, colours can no longer be told apart; smaller groups are grey.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"),
    *("#56b4e9", "#6a3d9a", "#8c564b", "#b5b520", "#1b1b6b"),
)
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


def literal(text: object, most: int = 40) -> str:
    """Text that matplotlib draws as it is written."""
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
    """Small print under the x axis."""
    characters = max(int(size_in_points(ax)[0] / (0.52 * SMALL)), 30)
    ax.annotate(
        "\n".join(textwrap.wrap(" ".join(sentences), characters)),
        xy=(0, 0),
        xycoords=("axes fraction", ax.xaxis.label),
        xytext=(0, -6),
        textcoords="offset points",
        va="top",
        fontsize=SMALL,
        color="#595959",
    )


def legend(ax: Axes, handles: Sequence[Any], title: str | None = None) -> None:
    """To the right of the axes, where it hides nothing."""
    ax.legend(
        handles=handles,
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize=SMALL,
        title_fontsize=SMALL,
        alignment="left",
    )


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the items, spread over all of them."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def line_with_gaps(
    ax: Axes, time: np.ndarray, path: np.ndarray, marked: bool = False, **style: Any
) -> Line2D:
    # A value between two gaps has no line, so it needs its marker.
    gaps = np.pad(np.isnan(path), 1, constant_values=True)
    where = (gaps[:-2] & gaps[2:]) | marked
    return ax.plot(time, path, marker="o" if where.any() else "", ms=3, markevery=where, **style)[0]


def time_axis(ax: Axes, periods: pd.Index) -> np.ndarray:
    """Each period's place: its own value if a number, else its position from 0."""
    numeric = periods.dtype.kind in "iuf"
    places = periods.to_numpy(float) if numeric else np.arange(len(periods), dtype=float)
    if numeric and len(periods) > _MOST_TICKS:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
        return places
    stride = -(-len(periods) // _MOST_TICKS)
    names = [literal(name, 20) for name in labels(periods)[::stride]]
    crowded = max(map(len, names)) * len(names) * 10 > size_in_points(ax)[0]
    angle, side = (30, "right") if crowded else (0, "center")
    ax.set_xticks(places[::stride], names, rotation=angle, ha=side)
    return places
