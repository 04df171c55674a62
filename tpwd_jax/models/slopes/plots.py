"""Each group's slopes, with their intervals."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.models.slopes.summary import by_group
from tpwd_jax.report import canvas


def plot_slopes(
    solution: SlopeSolution, terms: Iterable[str] | str | None, level: float, ax: Axes | None
) -> Axes:
    table = by_group(solution, None, level)
    names, sizes = _chosen(list(table.index.unique("term")), terms), np.bincount(solution.groups)
    frames = [table.xs(group, level="group").loc[names] for group in range(len(sizes))]
    headings = (f"Group {group} (n = {size:,})" for group, size in enumerate(sizes))
    handles = canvas.intervals(ax := canvas.axes(ax), names, frames, headings)
    ax.set_xlabel(f"effect on {canvas.literal(solution.panel.outcome, 28)}")
    canvas.legend(ax, handles[: len(canvas.COLOURS)])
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
