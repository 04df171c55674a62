"""The distances between units, ordered by group."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from tpwd_jax.models.gfe.exploration import distance_matrix
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.summary import subsample_notes
from tpwd_jax.report import canvas
from tpwd_jax.report.text import labels

_MOST_UNITS = 500
_LEAST_A_GROUP = 3
_TOP_OF_SCALE = 0.99  # quantile, so that one outlier cannot flatten the picture


def plot_distances(solution: Solution, ax: Axes | None) -> Axes:
    ax, clustered = canvas.axes(ax), solution.clustered_units
    shown = _ordered_units(solution.groups[clustered], solution.tree.order)
    distances = distance_matrix(solution, shown)
    top = float(np.quantile(distances, _TOP_OF_SCALE)) or float(distances.max()) or 1.0
    image = ax.imshow(distances, cmap="viridis", vmin=0, vmax=top, aspect="auto")
    extend = "max" if distances.max() > top else "neither"
    ax.figure.colorbar(image, ax=ax, label="distance", extend=extend)

    groups, starts, sizes = np.unique(
        solution.groups[clustered[shown]], return_index=True, return_counts=True
    )
    for start, size in zip(starts[sizes > 1] - 0.5, sizes[sizes > 1], strict=True):
        ax.add_patch(Rectangle((start, start), size, size, fill=False, ec="white", lw=0.8))
    width, height = canvas.size_in_points(ax)
    centres = starts + (sizes - 1) / 2
    kept = _spaced(centres, 1.5 * canvas.SMALL * len(shown) / min(width, height))
    ticks = centres[kept], [str(group) for group in groups[kept]]
    ax.set_xticks(*ticks, fontsize=canvas.SMALL)
    ax.set_xlabel("group")
    if size := canvas.font_to_fit(len(shown), height / 1.3):
        names = labels(solution.panel.units[clustered[shown]])
        ax.set_yticks(range(len(shown)), [canvas.literal(n, 18) for n in names], fontsize=size)
    else:
        ax.set_yticks(*ticks, fontsize=canvas.SMALL)
        ax.set_ylabel("group")

    notes = subsample_notes(solution)
    if len(shown) < len(clustered):
        notes.append(
            f"Thinned to {len(shown):,} of {len(clustered):,} units, with distances computed "
            "among these alone."
        )
    canvas.caption(ax, notes)
    return ax


def _ordered_units(groups: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Positions by group, then as in the dendrogram; thinned, but with small groups kept."""
    ordered = order[np.argsort(groups[order], kind="stable")]
    if len(order) <= _MOST_UNITS:
        return ordered
    share = _MOST_UNITS / len(order)
    parts = np.split(ordered, np.flatnonzero(np.diff(groups[ordered])) + 1)
    kept = [canvas.evenly(part, max(round(share * len(part)), _LEAST_A_GROUP)) for part in parts]
    return canvas.evenly(np.concatenate(kept), 2 * _MOST_UNITS)


def _spaced(places: np.ndarray, gap: float) -> list[int]:
    """Which of the increasing places can have a label, no two being closer than `gap`."""
    kept = [0]
    for index, place in enumerate(places):
        if place - places[kept[-1]] >= gap:
            kept.append(index)
    return kept
