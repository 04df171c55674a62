"""The estimates of several results, side by side."""

from collections.abc import Iterable, Mapping

from matplotlib.axes import Axes

from tpwd_jax.errors import TPWDError
from tpwd_jax.report import canvas
from tpwd_jax.report.derived import Derived
from tpwd_jax.report.tables import Results, SideBySide


def plot_coefficients(
    results: Results,
    ax: Axes | None = None,
    *,
    derived: Derived = None,
    keep: Iterable[str] | None = None,
    drop: Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> Axes:
    """A row a term, with each result's estimate and interval. Arguments are as for `table`."""
    columns = SideBySide(results, derived, keep, drop, labels)
    if not columns.rows:
        raise TPWDError("There is no term to plot. Give a result with regressors, or drop fewer.")
    ax, frames = canvas.axes(ax), [frame.reindex(columns.rows) for frame in columns.frames]
    names, headings = map(columns.label, columns.rows), map(canvas.literal, columns.headings)
    handles = canvas.intervals(ax, names, frames, headings)
    ax.set_xlabel("estimate")
    return canvas.finished(ax, ["Bars: 95% intervals."], handles if len(frames) > 1 else ())
