"""The last round's distances between units, and their dendrogram with its cut."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from tpwd_jax.core.clustering import cut
from tpwd_jax.models.gfe.exploration import distance_matrix
from tpwd_jax.models.gfe.frames import groups_at_cut
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.report import canvas
from tpwd_jax.report.digits import evenly, figure
from tpwd_jax.report.text import labels

_MOST_UNITS = 120
_LEAVES_IF_TRUNCATED = 60
_LOW_CUT = 0.1  # of the tree's height: below it, a linear scale would flatten the groups
_MOST_PIXELS = 500  # a side
_LEAST_A_GROUP = 3
_TOP_OF_SCALE = 0.99  # quantile, so that one outlier cannot flatten the picture


def plot_dendrogram(solution: Solution, ax: Axes | None) -> Axes:
    ax, tree = canvas.axes(ax), solution.tree
    n_units = len(tree.order)
    n_cut = groups_at_cut(solution)
    n_leaves = n_units
    if n_units > _MOST_UNITS:
        n_leaves = min(max(_LEAVES_IF_TRUNCATED, 2 * n_cut), _MOST_UNITS)
    groups = _majority_groups(solution, n_cut)[tree.order]

    # Each cluster is a run of the ordered units, known by where it starts.
    starts = np.sort(np.append(tree.middle[n_units - n_leaves :], 0))
    tops = {start: (float(place), 0.0) for place, start in enumerate(starts)}
    links, colours = [], []
    for merge in range(n_units - n_leaves, n_units - 1):
        start, height = tree.start[merge], float(tree.heights[merge])
        left, right = tops[start], tops.pop(tree.middle[merge])
        tops[start] = ((left[0] + right[0]) / 2, height)
        for (place, low), first in ((left, start), (right, tree.middle[merge])):
            shade, below_cut = canvas.colour(groups[first]), merge < n_units - n_cut
            turn = height if below_cut else max(solution.threshold, low)
            links += [[(place, low), (place, turn)], [(place, turn), (place, height)]]
            colours += [shade, canvas.INK]
        links.append([(left[0], height), (right[0], height)])
        colours.append(shade if below_cut else canvas.INK)
    ax.add_collection(LineCollection(links, colors=colours, lw=1))

    ax.axhline(solution.threshold, **canvas.MARK)
    # Numbers over the branches tell the groups in grey too.
    width = canvas.size_in_points(ax)[0]
    for centre, number in zip(*canvas.runs(groups[starts], width)[1:], strict=True):
        ax.text(centre, solution.threshold, number, **canvas.BOXED)
    ax.set_xlim(-1, n_leaves)
    stretched = 0 < solution.threshold < _LOW_CUT * tree.heights[-1]
    if stretched:
        ax.set_yscale("symlog", linthresh=solution.threshold, linscale=0.6)
        ax.set_yticks([tick for tick in ax.get_yticks() if not 0 < tick < solution.threshold / 2])
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(0, 1.05 * max(float(tree.heights[-1]), solution.threshold) or 1)
    ax.set_ylabel(f"distance, {solution.options.linkage.replace('_', ' ')} linkage")
    names = labels(solution.panel.units[solution.clustered_units[tree.order[starts]]])
    counts = np.diff(starts, append=n_units)
    leaves = [name if n == 1 else f"({n:,})" for name, n in zip(names, counts, strict=True)]
    if not canvas.name_ticks(ax.xaxis, leaves, width):
        ax.set_xlabel("units")

    notes = [f"Dashed: the cut at {figure(solution.threshold)}, with the groups' numbers."]
    notes += subsample_notes(solution)
    if stretched:
        notes.append("Above the cut the scale is logarithmic.")
    if n_leaves < n_units:
        notes.append(f"Truncated to {n_leaves} branches; in parentheses, the units in each.")
    if solution.options.refine or solution.sample is not None:
        notes.append("A branch has the colour of the final group of most of its units.")
    if groups.max() >= len(canvas.COLOURS):
        notes.append(f"Groups from {len(canvas.COLOURS)} on are grey.")
    return canvas.finished(ax, notes)


def _majority_groups(solution: Solution, n_cut: int) -> np.ndarray:
    """For each clustered unit, the commonest final group in its branch below the cut."""
    branches = cut(solution.tree, n_cut)
    final = solution.groups[solution.clustered_units]
    return np.array([np.bincount(final[branches == b]).argmax() for b in range(n_cut)])[branches]


def plot_distances(solution: Solution, ax: Axes | None) -> Axes:
    ax, clustered = canvas.axes(ax), solution.clustered_units
    shown = _ordered_units(solution.groups[clustered], solution.tree.order)
    distances = distance_matrix(solution, shown)
    top = float(np.quantile(distances, _TOP_OF_SCALE)) or float(distances.max()) or 1.0
    image = ax.imshow(distances, cmap="viridis", vmin=0, vmax=top, aspect="auto")
    extend = "max" if distances.max() > top else "neither"
    ax.figure.colorbar(image, ax=ax, label="distance", extend=extend)
    groups = pd.Series(solution.groups, solution.panel.units).iloc[clustered[shown]]
    canvas.matrix_axes(ax, groups, groups, name_columns=False)
    notes = subsample_notes(solution)
    if len(shown) < len(clustered):
        notes.append(
            f"Thinned to {len(shown):,} of {len(clustered):,} units, with distances computed "
            "among these alone."
        )
    return canvas.finished(ax, notes)


def _ordered_units(groups: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Positions by group, then as in the dendrogram; thinned, but with small groups kept."""
    ordered = order[np.argsort(groups[order], kind="stable")]
    if len(order) <= _MOST_PIXELS:
        return ordered
    share = _MOST_PIXELS / len(order)
    parts = np.split(ordered, np.flatnonzero(np.diff(groups[ordered])) + 1)
    kept = [evenly(part, max(round(share * len(part)), _LEAST_A_GROUP)) for part in parts]
    return evenly(np.concatenate(kept), 2 * _MOST_PIXELS)


def subsample_notes(solution: Solution) -> list[str]:
    if solution.sample is None:
        return []
    return [f"Covers the subsample: {len(solution.sample):,} of {len(solution.groups):,} units."]
