"""Ours: the whole estimator's slope with smooth cuts, for derivatives in its tuning values."""

import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.core.distances.square import triad_with_witnesses
from tpwd_jax.core.first_step import opening
from tpwd_jax.core.linkage import dendrogram, labels_at
from tpwd_jax.core.linking import profiles_at
from tpwd_jax.core.paths import sweep
from tpwd_jax.core.refinement import Partition
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.projection import project_robustly
from tpwd_jax.core.rounds import WARM_UP_ROUNDS
from tpwd_jax.core.settings import Settings, Values
from tpwd_jax.core.smoothing import average_heights, mean_over_cuts
from tpwd_jax.core.tuning.rules import LOW_CONSTANT
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.data import Cells

_MOST_CUTS = 32  # where each takes a projection of its own


def tempered(
    cells: Cells,
    partition: Partition,
    kinds: Kinds | None,
    values: Values,
    temperature: Array,
    settings: Settings,
    iterations: int | None,
) -> Array:
    """(K,): the last round of the `partition` again, or so many `iterations` from the first step.

    Rounds that run until they repeat forget where they began, so only the latter depend on psi.
    """
    if settings.effects.levels_only:
        raise TPWDError('temperature smooths the triad distances, which effects="group" lacks.')
    searched, n_units, effects = cells._replace(weights=None), cells.n_units, settings.effects

    def one_round(beta: Array, is_warm: Array, is_last: bool = False) -> Array:
        rows, witnesses, scales = profiles_at(searched, beta, values, settings)
        distances = triad_with_witnesses(rows, witnesses, n_units)
        tree = dendrogram(distances, n_units, values.linkage, settings.clustering)
        threshold = jnp.where(is_warm, LOW_CONSTANT, values.constant) * scales.threshold
        threshold = jnp.where(is_warm | jnp.isnan(values.threshold), threshold, values.threshold)
        # Counted from the top, so that padding takes no part.
        is_plain = not is_last or (kinds is None and cells.weights is None)
        counts = jnp.arange(len(rows) if is_plain else min(len(rows) // 2, _MOST_CUTS), 0, -1)
        places = jnp.maximum(n_units - counts, 0)
        if is_plain:
            slopes, _, identified = (part[places] for part in sweep(*cells[:3], tree, effects))
        else:
            slopes = lax.map(lambda count: projected(labels_at(tree, count)), counts)
            identified = jnp.isfinite(slopes).all(1)
        heights = average_heights(distances, tree)[places[:-1]]
        usable = identified & (counts <= n_units)
        return mean_over_cuts(slopes, usable, heights, threshold, temperature)[0]

    def projected(groups: Array) -> Array:
        if kinds is None:
            return cells.regress(groups, _MOST_CUTS, effects).beta
        return project_robustly(cells, groups, None, kinds, _MOST_CUTS, effects).beta

    beta = partition.linkage.beta
    if iterations:
        warms_up = settings.tuning == "auto" and settings.first_step in ("nnr", "nn")
        is_warm = jnp.arange(iterations - 1) < WARM_UP_ROUNDS * warms_up
        first = opening(searched, values, settings).beta
        beta, _ = lax.scan(lambda beta, is_warm: (one_round(beta, is_warm), None), first, is_warm)
    return one_round(beta, jnp.array(False), is_last=True)
