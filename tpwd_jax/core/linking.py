"""Step 2: from a slope to the dendrogram of the units, with the scales of the rule that cuts it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.core.clustering import Dendrogram
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.core.distances.square import distances_here
from tpwd_jax.core.linkage import count_at, dendrogram, labels_at, padded_dendrogram
from tpwd_jax.core.settings import Settings, Values
from tpwd_jax.core.tuning.noise import quantile_for
from tpwd_jax.core.tuning.profiles import Profiles, Scales, profiles
from tpwd_jax.core.tuning.rules import cut_height
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.linear.data import Cells, Data
from tpwd_jax.options import CHOICES

BLOCK = 256


class Linkage(NamedTuple):
    beta: AnyArray  # the slope at which the units were compared
    tree: Dendrogram  # with padding; NaN heights if the residuals are too large to compare
    scales: Scales

    @classmethod
    def blank(cls, n_rows: int, beta: AnyArray) -> "Linkage":
        """With the shapes and types of any other."""
        labels, zero = np.zeros(n_rows, np.int32), np.zeros((), beta.dtype)
        tree = Dendrogram._make([labels, *[labels[1:]] * 3, np.zeros(n_rows - 1, beta.dtype)])
        return cls(beta, tree, Scales(zero, zero, zero))


def link(cells: Cells, beta: Array, values: Values, settings: Settings) -> Linkage:
    rows, witnesses, scales = profiles_at(cells, beta, values, settings)
    square = distances_here(rows, witnesses, cells.n_units, _kind(settings))
    tree = dendrogram(square, cells.n_units, values.linkage, settings.clustering)
    return Linkage(beta, tree, scales)


def profiles_at(cells: Cells, beta: Array, values: Values, settings: Settings) -> Profiles:
    rule = (settings.tuning, settings.effects, settings.distance)
    return profiles(*cells[:3], beta, values.under_noise, *rule)


def groups_in_blocks(
    cells: Cells, order: Array, beta: Array, constant: Array, values: Values, settings: Settings
) -> tuple[Array, Array]:
    """Ours: labels (N,) from clustering blocks of units apart, and the blocks' mean threshold.

    Every unit still informs the slope, at a cost that is linear in their number. The real units
    come first in `order` (N,), and are dealt in turn.
    """
    n_rows, n_blocks = len(order), -(-cells.n_units // BLOCK)
    length = settings.effects.path_length(cells.y.shape[1])

    def one(block: Array, state: tuple) -> tuple:
        labels, n_groups, total = state
        places = block + n_blocks * jnp.arange(BLOCK, dtype=jnp.int32)
        real = places < cells.n_units
        units = jnp.where(real, order.at[places].get(mode="clip"), n_rows)
        some = Cells(*(a.at[units].get(mode="fill", fill_value=0) for a in cells[:3]))
        noise = quantile_for(real.sum(), BLOCK, length).astype(beta.dtype)
        _, tree, scales = link(some, beta, values._replace(under_noise=noise), settings)
        threshold = cut_height(scales.threshold, constant, values.linkage, settings.tuning)
        count = count_at(tree, threshold)
        labels = labels.at[units].set(n_groups + labels_at(tree, count), mode="drop")
        return labels, n_groups + count, total + threshold

    state = (jnp.zeros(n_rows, jnp.int32), jnp.int32(0), jnp.zeros((), beta.dtype))
    labels, _, total = jax.lax.fori_loop(0, n_blocks, one, state)
    return labels, total / n_blocks


def link_on_host(
    data: Data,
    beta: np.ndarray,
    values: Values,
    settings: Settings,
    advance: Callable[[float], object] | None = None,
) -> Linkage:
    """`link` for many units: their distances come a few tiles at a time, from all devices."""
    everyone = np.arange(data.n_units)
    condensed, scales = distances(data, beta, values, settings, everyone, advance)
    tree = padded_dendrogram(condensed, CHOICES["linkage"][values.linkage], len(data.y))
    return Linkage(beta, tree._replace(heights=tree.heights.astype(beta.dtype)), scales)


def distances(
    data: Data,
    beta: np.ndarray,
    values: Values,
    settings: Settings,
    units: np.ndarray,
    advance: Callable[[float], object] | None = None,
) -> tuple[np.ndarray, Scales]:
    """The condensed distances among `units` at `beta`, with these units as the witnesses."""
    rows, witnesses, scales = run(profiles_at, data.cells, beta, values, settings=settings)
    return condensed_distances(rows[units], witnesses[units], _kind(settings), advance), scales


def _kind(settings: Settings) -> str:
    return "euclidean" if settings.effects.levels_only else settings.distance
