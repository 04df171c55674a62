"""Each group's slopes, with their intervals."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from tpwd_jax.errors import listed, require_among
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.models.slopes.summary import by_group
from tpwd_jax.report import canvas
from tpwd_jax.report.sections import regard_for_groups


def plot_slopes(
    solution: SlopeSolution, terms: Iterable[str] | str | None, level: float, ax: Axes | None
) -> Axes:
    table = by_group(solution, None, level)
    own, sizes = list(table.index.unique("term")), np.bincount(solution.groups)
    names = own if terms is None else listed(terms)
    for name in names or [""]:
        require_among("terms", name, own, "the terms whose slopes differ:")
    frames = [table.xs(group, level="group").loc[names] for group in range(len(sizes))]
    headings = (f"Group {group} (n = {size:,})" for group, size in enumerate(sizes))
    handles = canvas.intervals(ax := canvas.axes(ax), names, frames, headings)
    ax.set_xlabel(f"effect on {canvas.literal(solution.panel.outcome, 28)}")
    notes = [f"Bars: {100 * level:g}% intervals, which {regard_for_groups(solution.vcov)}."]
    if table.loc[names, "std_error"].isna().any():
        notes.append("A slope or an interval that a group cannot give is left out.")
    return canvas.finished(ax, notes, handles[: len(canvas.COLOURS)])
