"""The robust projection: one instrumented regression beside unit and group-by-period effects.

Groups come out on the units' side, where each costs one unit, and factors on the periods' side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.core.robust.columns import Columns
from tpwd_jax.core.robust.errors import errors_of
from tpwd_jax.core.robust.factors import PERIODS_PER_FACTOR, Room
from tpwd_jax.core.robust.instruments import instruments_of
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.device.linalg import AnyArray, matmul
from tpwd_jax.linear.cells import presence, stacked
from tpwd_jax.linear.crossed import Crossed
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping
from tpwd_jax.linear.sweeping import slopes_on

# What a term's slope rests on. The last two have no noise of their own, and so need exact groups.
BASES = ("noise", "lag", "policy", "trend", "level")
NOISE, LAG, POLICY, TREND, LEVEL = range(len(BASES))


class Robust(NamedTuple):
    beta: AnyArray  # (K,); NaN if one is not identified
    influence: AnyArray  # (N, K), or (N, T, K) by cell
    hidden: AnyArray  # (K, K): to be added to the covariance of the influence
    df: AnyArray  # (K,)
    bases: AnyArray  # (K,): positions in `BASES`
    n_factors: AnyArray
    n_groups: AnyArray
    two_way: AnyArray  # (K,): the slope beside unit and period effects alone; NaN if absorbed
    converged: AnyArray  # whether the effects were absorbed
    instruments: AnyArray = None  # (N, T, L): the excluded ones, without the factors


def project_robustly(
    cells: Cells,
    groups: Array,
    clusters: Array | None,
    kinds: Kinds,
    max_groups: int,
    effects: Effects,
    n_endogenous: int = 0,
    by_cell: bool = False,
    variables: tuple[int, ...] = (),
    spreads: Array | float = 1.0,
) -> Robust:
    """Given `groups` (N,) below `max_groups`, and `clusters` (N,) of units, if any.

    Exogenous columns with one number in `variables` (L,) are one variable times the dummies of
    sets of units, and share its factors. Only those that are not identified are then NaN.
    `spreads` (N, T) are the errors' standard deviations, up to a factor, where those are known.
    """
    given = (max_groups, effects, n_endogenous, bool(variables))
    columns = Columns(cells, groups, kinds.arrays(), *given)
    n_groups = jnp.sum(columns.grouping.counts.any(1))
    (y, x, *_), split, scales = cells, columns.split, columns.scales
    units = jnp.stack([cells.n_units - 1, cells.n_units - n_groups]).astype(y.dtype)
    span = jnp.round(cells.n_cells / jnp.maximum(cells.n_units, y.shape[1]))
    most = (jnp.minimum(span, units[1]) // PERIODS_PER_FACTOR).astype(jnp.int32)
    room = Room(units, most, min(y.shape) // PERIODS_PER_FACTOR)

    instruments = instruments_of(columns, room, variables)
    solved = columns.solve(instruments.values, instruments.fixed)
    influence, hidden, df = errors_of(
        columns, instruments, solved, room, clusters, by_cell, spreads
    )

    clean = jnp.where(columns.is_lag, LAG, NOISE)
    bases = jnp.where(instruments.are_clean, clean, jnp.where(columns.is_policy, POLICY, TREND))
    bases = jnp.where(columns.moves, bases, LEVEL)
    identified = columns.identified if variables else columns.identified.all()
    to_slope, converged = scales[-1] / scales[: x.shape[-1]], instruments.converged
    return Robust(
        beta=jnp.where(identified, solved.beta * to_slope, jnp.nan),
        influence=influence * to_slope,
        hidden=hidden * jnp.outer(to_slope, to_slope),
        df=df,
        bases=jnp.concatenate([bases[:split], bases[split:].max(initial=0).repeat(n_endogenous)]),
        n_factors=instruments.n_factors,
        n_groups=n_groups,
        two_way=None if variables else two_way_slope(cells),
        converged=True if converged is None else converged.all() & columns.converged.all(),
        instruments=instruments.values[..., split:] * scales[x.shape[-1] : -1]
        if n_endogenous
        else None,
    )


def two_way_slope(cells: Cells) -> Array:
    """(K,): the customary slope, to set beside ours. NaN for a term that the effects absorb."""
    y, x, *_, instruments, absorbed = lax.stop_gradient(cells)
    one = Grouping(jnp.zeros(len(y), jnp.int32), 1, cells.mass, Effects.GROUP_TIME_UNIT, y)
    z = stacked(y, x) if instruments is None else jnp.concatenate([stacked(y, x), instruments], -1)
    within, weights, n_terms = (
        Crossed(one, absorbed).varying(z),
        presence(y, cells.mass),
        x.shape[-1],
    )
    x, y, z = jnp.split(within, [n_terms, n_terms + 1], -1)
    x = x if instruments is None else matmul(z, slopes_on(z, x, weights))
    beta = slopes_on(x, y, weights)[:, 0]
    return jnp.where(beta == 0, jnp.nan, beta)
