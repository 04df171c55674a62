"""Each group's slopes, with their intervals."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from tpwd_jax.errors import TPWDError, counted, first_few, suggestion
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.models.slopes.summary import by_group
from tpwd_jax.report import canvas

_BAND = 0.7  # of the distance between two terms, which one term's groups share


def plot_slopes(
    solution: SlopeSolution, terms: Iterable[str] | str | None, level: float, ax: Axes | None
) -> Axes:
    table = by_group(solution, None, level)
    names, sizes = _chosen(list(table.index.unique("term")), terms), np.bincount(solution.groups)
    ax, rows, handles = canvas.axes(ax), np.arange(len(names)), []
    ax.axvline(0, color=canvas.GREY, lw=0.8)
    for group, size in enumerate(sizes):
        found = table.xs(group, level="group").loc[names]
        handles.append(
            ax.errorbar(
                found["estimate"].to_numpy(),
                rows + _BAND * ((group + 0.5) / len(sizes) - 0.5),
                xerr=(found["upper"] - found["estimate"]).to_numpy(),
                fmt="o",
                ms=4,
                capsize=2,
                color=canvas.colour(group),
                label=f"{group}: {counted(size, 'unit')}",
            )
        )
    ax.set_yticks(rows, [canvas.literal(name, 28) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_title("Slopes by group")
    ax.set_xlabel(f"slope of {canvas.literal(solution.panel.outcome, 28)} on the term")
    canvas.legend(ax, handles[: len(canvas.COLOURS)], "Group")
    split = solution.options.covariance == "split"
    groups = "allow for estimated groups" if split else "take the groups as known"
    notes = [f"Bars: {100 * level:g}% intervals, which {groups}."]
    if table.loc[names, "std_error"].isna().any():
        notes.append("A slope or an interval that a group cannot give is left out.")
    if solution.equality and not np.isnan(solution.equality.pvalue):
        notes.append(f"The test of equal slopes has p = {solution.equality.pvalue:.2g}.")
    canvas.caption(ax, notes)
    return ax


def _chosen(own: list[str], terms: Iterable[str] | str | None) -> list[str]:
    if terms is None:
        return own
    names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    for name in names or [""]:
        if name not in own:
            raise TPWDError(
                f"terms has {name!r}, which is not among the terms whose slopes differ: "
                f"{first_few(own, 10)}.{suggestion(name, own)}"
            )
    return names
