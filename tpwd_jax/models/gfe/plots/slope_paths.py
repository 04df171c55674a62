"""A slope over time, with its band."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.report import canvas


def plot_slope_paths(
    solution: Fitted, table: pd.DataFrame, term: str | None, level: float, ax: Axes | None
) -> Axes:
    """`table` is that of `slope_paths`."""
    names, periods = list(table.index.unique("term")), solution.panel.periods
    if (term := names[0] if term is None else term) not in names:
        raise TPWDError(
            f"term is {term!r}, and the slopes that vary in time are those of "
            f"{first_few(names)}.{suggestion(term, names)}"
        )
    curves = table.loc[term, ["estimate", "lower", "upper"]].to_numpy().reshape(-1, len(periods), 3)
    ax, sizes, handles = canvas.axes(ax), np.bincount(solution.groups), []
    time = canvas.time_axis(ax, periods)
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    for group, (estimate, lower, upper) in enumerate(curves.mT):
        style, label = canvas.style(group), f"Group {group} (n = {sizes[group]:,})"
        ax.fill_between(time, lower, upper, color=style["color"], alpha=0.2, lw=0)
        handles.append(canvas.line_with_gaps(ax, time, estimate, label=label, **style))
    if "group" in table.index.names:
        canvas.legend(ax, handles[: len(canvas.COLOURS)])
    ax.set_xlabel(canvas.literal(periods.name))
    ax.set_ylabel(f"slope of {canvas.literal(term, 28)}")
    split = solution.options.covariance == "split"
    groups = "allow for estimated groups" if split else "take the groups as known"
    canvas.caption(ax, [f"Bands: {100 * level:g}% intervals for each period, which {groups}."])
    return ax
