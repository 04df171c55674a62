"""Groups for the slope alone, where those that fit the outcome best would take up part of it.

Such groups follow the units that adopt a policy, copy the patterns of a binary outcome, and give
their levels to a lagged outcome. These have unit effects, and are sought in the outcome less what
its other regressors explain; for a binary outcome, in what they explain.
"""

import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.core.linkage import count_at, labels_at
from tpwd_jax.core.linking import BLOCK, link
from tpwd_jax.core.refinement import Partition, refine
from tpwd_jax.core.robust.kinds import Kinds, following
from tpwd_jax.core.robust.policies import build_up
from tpwd_jax.core.settings import Settings, Values
from tpwd_jax.core.tuning.noise import quantile_for
from tpwd_jax.core.tuning.rules import AUTO_CONSTANT
from tpwd_jax.device.branching import when
from tpwd_jax.device.linalg import matmul
from tpwd_jax.linear.cells import has_holes, nonzero, patterns, presence, stacked
from tpwd_jax.linear.crossed import Crossed
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping
from tpwd_jax.linear.sweeping import slopes_on
from tpwd_jax.linear.unit_order import unit_order
from tpwd_jax.mixture.error_model import Metric

MOST_GROUPS = 128
_MOST_SOUGHT = 4 * BLOCK  # units; any others go to the nearest group
_POLICY_ROUNDS = 3
_LEAST_LEFT = 0.02  # of a regressor's variation beside two-way effects
_SHARE_OF_PRICE = 0.75  # a spare group costs the slope less than a lost one
_EFFECTS = Effects.GROUP_TIME_UNIT


def groups_for_slope(cells: Cells, values: Values, kinds: Kinds, settings: Settings) -> Array:
    """(N,) labels below `MOST_GROUPS`, from one group on. `cells` are unweighted."""
    (y, x, observed, *_), n_terms = cells, cells.x.shape[-1]
    *by_column, binary = kinds.arrays()
    lags, cumulates, building = (part[:n_terms] for part in by_column)
    seen, others = presence(y, observed), x * (lags == 0)
    columns = jnp.concatenate([others, build_up(cells, building), x * (lags > 0)], -1)
    settings = Settings(effects=_EFFECTS, clustering=settings.clustering)
    wanted = jnp.where(values.n_groups <= MOST_GROUPS, values.n_groups, 0)
    values = values._replace(linkage=jnp.int32(0), n_groups=wanted)

    def sought(slopes: Array) -> Array:
        index = matmul(columns[..., :-n_terms], slopes[:-n_terms])
        search = Cells(jnp.where(binary, index[..., 0], y), index * ~binary, observed)
        first_lags = (lags == 1) & ~cumulates & ~binary

        def from_first_values() -> Array:
            links = following(y, x, seen > 0, lags, cumulates)[0][:, None] * first_lags
            before = jnp.sum(x * links, -1) / nonzero(jnp.sum(links**2, -1))
            pairs = seen[:, 1:] * seen[:, :-1]
            shift = jnp.sum(pairs * (y[:, :-1] - before[:, 1:]), 1) / nonzero(pairs.sum(1))
            return _groups_in(_extended(search, seen * (before + shift[:, None])), values, settings)

        return when(
            first_lags.any(), from_first_values, lambda: _groups_in(search, values, settings)
        )

    def one_round(state: tuple) -> tuple:
        number, groups, before, two_way, first = state
        fixed = Crossed(Grouping(groups, MOST_GROUPS, observed, _EFFECTS, y), ())
        within = fixed.varying(stacked(y, columns))
        slopes = slopes_on(within[..., :-1], within[..., -1:], seen)
        left = within[..., -1:] - matmul(within[..., :-1], slopes)
        sizes = jnp.sum(stacked(left[..., 0], within[..., :n_terms]) ** 2, (0, 1))
        two_way, first = lax.cond(number == 0, lambda: (sizes, slopes), lambda: (two_way, first))
        # A unit that alone adopts a policy must not be alone in its group.
        is_usable = jnp.all(sizes[:-1] >= _LEAST_LEFT * two_way[:-1])
        # Groups in the regressors only cost variation, unless they explain the outcome (by Akaike)
        # or move the slopes (by Schwarz).
        gain = (cells.n_cells - cells.n_units) * jnp.log(two_way[-1] / sizes[-1])
        n_effects = jnp.sum(fixed.grouping.counts > 0) - y.shape[1]
        moved = jnp.sum(matmul(within[..., :-1], slopes - first) ** 2) / sizes[-1] * cells.n_cells
        is_usable &= ~binary | (gain >= 2 * n_effects) | (moved >= n_terms * jnp.log(cells.n_cells))
        goes_on = is_usable & (number < jnp.where(building.any(), _POLICY_ROUNDS, 1))
        kept = jnp.where(is_usable, groups, before)
        found = lax.cond(goes_on, lambda: sought(slopes), lambda: kept)
        return jnp.where(goes_on, number + 1, -1), found, groups, two_way, first

    one = jnp.zeros(len(y), jnp.int32)
    blank = (jnp.zeros(shape, y.dtype) for shape in (n_terms + 1, (columns.shape[-1], 1)))
    return lax.while_loop(lambda s: s[0] >= 0, one_round, (one[0], one, one, *blank))[1]


def _extended(cells: Cells, before: Array) -> Cells:
    """With the outcomes that only the lag shows: those `before` (N, T) each spell begins."""

    def joined(now: Array, earlier: Array) -> Array:
        seen = jnp.pad(presence(now, cells.observed), ((0, 0), (1, 0))) > 0
        return jnp.where(seen, jnp.pad(now, ((0, 0), (1, 0))), jnp.pad(earlier, ((0, 0), (0, 1))))

    index, observed = cells.x[..., 0], cells.observed
    if has_holes(observed):
        observed = joined(observed, observed)
    return Cells(joined(cells.y, before), joined(index, index)[..., None], observed)


def _groups_in(cells: Cells, values: Values, settings: Settings) -> Array:
    """(N,) refined groups, with one regressor whose slope starts at one."""
    some, v, one = cells, cells.y - cells.x[..., 0], jnp.ones(1, cells.y.dtype)
    order = unit_order(jnp.diff(v), cells.observed)
    if len(v) > _MOST_SOUGHT:
        places = jnp.arange(_MOST_SOUGHT) * jnp.maximum(cells.n_units / _MOST_SOUGHT, 1)
        some = Cells(*(part[order[places.astype(jnp.int32)]] for part in cells[:3]))
        order = jnp.arange(_MOST_SOUGHT)
    noise = quantile_for(some.n_units, len(some.y), v.shape[1] - 1).astype(v.dtype)
    linkage = link(some, one, values._replace(under_noise=noise), settings)
    threshold = AUTO_CONSTANT * linkage.scales.threshold
    groups = labels_at(linkage.tree, jnp.minimum(count_at(linkage.tree, threshold), MOST_GROUPS))
    partition = Partition(linkage, threshold, groups, one, jnp.inf * one[0])
    groups, chances, _ = refine(some, partition, values.n_groups, False, _EFFECTS, _SHARE_OF_PRICE)
    # The most probable labels would trim the errors at the groups' borders, which passes for less
    # persistence. Labels that follow the chances do not. Steps of the golden ratio spread evenly.
    draws = (0.5 + jnp.argsort(order) * (5**0.5 - 1) / 2) % 1
    drawn = jnp.argmax(jnp.cumsum(chances, 1) > draws[:, None], 1).astype(groups.dtype)
    groups = jnp.where(jnp.isnan(chances[0, 0]), groups, drawn)
    if some is cells:
        return groups
    grouping = Grouping(groups, MOST_GROUPS, some.observed, _EFFECTS, some.y)
    paths = Crossed(grouping, ()).absorb(some.y[..., None] - some.x).paths[..., 0]
    distances = Metric(patterns(v, cells.observed), 0 * one[0], True).distances(v, paths)
    return jnp.where(grouping.counts.any(1), distances, jnp.inf).argmin(1).astype(jnp.int32)
