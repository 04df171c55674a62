"""The last round's dendrogram, with its cut."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from tpwd_jax.core.clustering import cut
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.summary import groups_at_cut, subsample_notes
from tpwd_jax.report import canvas
from tpwd_jax.report.digits import figure
from tpwd_jax.report.text import labels

_MOST_UNITS = 120
_LEAVES_IF_TRUNCATED = 60
_LOW_CUT = 0.1  # of the tree's height: below it, a linear scale would flatten the groups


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

    ax.axhline(solution.threshold, color=canvas.INK, ls="--", lw=0.8)
    # Numbers over the branches tell the groups in grey too.
    present, first, counts = np.unique(groups[starts], return_index=True, return_counts=True)
    for group, place, count in zip(present, first, counts, strict=True):
        if count / n_leaves * canvas.size_in_points(ax)[0] >= canvas.SMALL:
            run = np.argmax(np.append(groups[starts][place:], -1) != group)
            at, box = (
                (place + (run - 1) / 2, solution.threshold),
                {"fc": "white", "lw": 0, "pad": 1},
            )
            ax.text(*at, str(group), ha="center", va="center", size=canvas.SMALL, bbox=box)
    ax.set_xlim(-1, n_leaves)
    stretched = 0 < solution.threshold < _LOW_CUT * tree.heights[-1]
    if stretched:
        ax.set_yscale("symlog", linthresh=solution.threshold, linscale=0.6)
        ax.set_yticks([tick for tick in ax.get_yticks() if not 0 < tick < solution.threshold / 2])
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(0, 1.05 * max(float(tree.heights[-1]), solution.threshold) or 1)
    ax.set_ylabel(f"distance, {solution.options.linkage.replace('_', ' ')} linkage")
    _label_leaves(ax, solution, starts)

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
    canvas.caption(ax, notes)
    return ax


def _majority_groups(solution: Solution, n_cut: int) -> np.ndarray:
    """For each clustered unit, the commonest final group in its branch below the cut."""
    branches = cut(solution.tree, n_cut)
    final = solution.groups[solution.clustered_units]
    return np.array([np.bincount(final[branches == b]).argmax() for b in range(n_cut)])[branches]


def _label_leaves(ax: Axes, solution: Solution, starts: np.ndarray) -> None:
    order = solution.tree.order
    size = canvas.font_to_fit(len(starts), canvas.size_in_points(ax)[0])
    if size is None:
        ax.set_xticks([])
        ax.set_xlabel("units")
        return
    names = labels(solution.panel.units[solution.clustered_units[order[starts]]])
    counts = np.diff(starts, append=len(order))
    leaves = [
        canvas.literal(name, 18) if count == 1 else f"({count:,})"
        for name, count in zip(names, counts, strict=True)
    ]
    ax.set_xticks(range(len(starts)), leaves, rotation=90, fontsize=size)
    ax.tick_params(axis="x", length=0)
