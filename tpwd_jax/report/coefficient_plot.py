"""The estimates of several results, side by side."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from tpwd_jax.errors import TPWDError
from tpwd_jax.report import canvas
from tpwd_jax.report.derived import Derived
from tpwd_jax.report.tables import Tabular, side_by_side

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coefficients(
    results: Tabular | Iterable[Tabular] | Mapping[str, Tabular],
    ax: "Axes | None" = None,
    *,
    derived: Derived = None,
    keep: Iterable[str] | None = None,
    drop: Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> "Axes":
    """A row a term, with each result's estimate and interval. Arguments are as for `table`."""
    headings, _, frames, names, label = side_by_side(results, derived, keep, drop, labels)
    if not names:
        raise TPWDError("There is no term to plot. Give a result with regressors, or drop fewer.")
    ax, rows = canvas.axes(ax), [frame.reindex(names) for frame in frames]
    handles = canvas.intervals(ax, map(label, names), rows, map(canvas.literal, headings))
    ax.set_xlabel("estimate")
    canvas.caption(ax, ["Bars: 95% intervals."])
    if len(handles) > 1:
        canvas.legend(ax, handles)
    return ax
