"""What follows the rounds: refinement of the groups, and step 3 as the user specified it."""

from typing import NamedTuple

from jax import Array, lax

from tpwd_jax.core.linkage import by_size
from tpwd_jax.core.refinement import Partition, Refined, refine
from tpwd_jax.core.robust.groups import MOST_GROUPS, groups_for_slope
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.projection import Robust, project_robustly
from tpwd_jax.core.settings import Settings, Values
from tpwd_jax.device.branching import when
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.linear.cells import real_units
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.regression import Regression


class Conclusion(NamedTuple):
    groups: AnyArray  # (N,), the largest first
    refined: Refined | None
    fit: Regression  # given the groups; at the robust slope, if there is one
    robust: Robust | None


def conclude(
    cells: Cells,
    searched: Cells,
    partition: Partition,
    clusters: Array | None,
    has_lag: AnyArray,
    values: Values,
    kinds: Kinds | None,
    settings: Settings,
    refines: bool,
    by_cell: bool = False,
) -> Conclusion:
    """From the `partition` that the rounds found in the `searched` cells, which have no weights
    or absorbed effects. Given the `kinds`, the projection is the robust one.
    """
    searched, refined, robust = lax.stop_gradient(searched), None, None
    if refines:
        refined = refine(searched, partition, values.n_groups, has_lag, settings.effects)
    groups = by_size((refined or partition).groups, real_units(cells.y, cells.observed) > 0)
    if kinds is not None:
        given = (groups, clusters, values, kinds, settings, len(groups), by_cell)
        robust = robust_slope(cells, searched, *given)
    how = {"slope": robust and robust.beta, "by_cell": by_cell}
    return Conclusion(
        groups, refined, cells.regress(groups, len(groups), settings.effects, **how), robust
    )


def robust_slope(
    cells: Cells,
    searched: Cells,
    groups: Array,
    clusters: Array | None,
    values: Values,
    kinds: Kinds,
    settings: Settings,
    max_groups: int,
    by_cell: bool = False,
) -> Robust:
    """The robust projection on the `groups`, or on groups of its own where those would mislead."""
    misled = kinds.mislead_the_search
    found = when(misled, lambda: groups_for_slope(searched, values, kinds, settings), groups)
    if isinstance(misled, Array) or misled:
        max_groups = max(max_groups, min(MOST_GROUPS, len(groups)))
    given = (max_groups, settings.effects, settings.n_endogenous, by_cell)
    return project_robustly(cells, found, clusters, kinds, *given)
