"""How steadily each unit stays with its companions, by group."""

import numpy as np
from matplotlib.axes import Axes

from tpwd_jax.errors import TPWDError
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.report import canvas
from tpwd_jax.report.text import labels

_MOST_UNITS = 400


def plot_stability(solution: Fitted, ax: Axes | None) -> Axes:
    if solution.splits is None:
        raise TPWDError(
            'Stability comes from the splits, and this fit has none. Fit with vcov="split", on a '
            "panel that is large enough to split."
        )
    ax, stability, groups = canvas.axes(ax), solution.splits.stability, solution.groups
    shown = canvas.evenly(np.lexsort((-stability, groups)), _MOST_UNITS)
    colours = [canvas.colour(group) for group in groups[shown]]
    places = np.arange(len(shown))
    ax.bar(places, stability[shown], width=0.8 if len(shown) < 150 else 1, color=colours)
    names = labels(solution.panel.units[shown])
    if size := canvas.font_to_fit(len(shown), canvas.size_in_points(ax)[0] / 1.05):
        ax.set_xticks(places, [canvas.literal(n, 18) for n in names], rotation=90, fontsize=size)
    else:
        ax.set_xticks([])
    ax.set(xlim=(-1, len(shown)), ylim=(0, 1), xlabel="units", ylabel="stability")

    present, starts, counts = np.unique(groups[shown], return_index=True, return_counts=True)
    for start in starts[1:]:
        ax.axvline(start - 0.5, color=canvas.INK, lw=0.5, ls=":")
    named = counts / len(shown) * canvas.size_in_points(ax)[0] >= canvas.SMALL
    top = ax.secondary_xaxis("top", xlabel="group")
    top.set_ticks((starts + (counts - 1) / 2)[named], map(str, present[named]))
    notes = [
        "Of the units that share a unit's group in the whole fit or in a refit of part of the "
        "panel, the share that do so in both."
    ]
    if len(shown) < len(groups):
        notes.append(f"Thinned to {len(shown):,} of {len(groups):,} units.")
    canvas.caption(ax, notes)
    return ax
