"""Each regressor's instrument: its own noise.

That is the regressor without its own factors, and without those that the residual and the
regressors show together. Either removal suffices, so a factor that is too weak to be found in the
outcome does no harm where it is strong in the regressor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.core.robust.columns import Columns
from tpwd_jax.core.robust.factors import Room, find_factors, persistence, weighted_by_inverse
from tpwd_jax.core.tuning.imputation import fill_missing
from tpwd_jax.device.branching import when
from tpwd_jax.device.linalg import matmul
from tpwd_jax.linear.cells import demean, has_holes, masked, nonzero
from tpwd_jax.linear.crossed import Crossed
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping
from tpwd_jax.linear.sweeping import independent_columns, slopes_on

_NO_NOISE = 1e-3  # of a regressor's length: what its factors leave of a smooth one
_MARGIN_FOR_LAGS = 1.3  # on the edge of the noise, which chance alone passes one time in ten


class Instruments(NamedTuple):
    values: Array  # (N, T, L)
    are_clean: Array  # (L,): of the factors. The others have no noise, or are policies.
    fixed: Crossed  # the effects and the joint factors
    n_factors: Array
    converged: Array | None


def instruments_of(columns: Columns, room: Room, variables: tuple[int, ...]) -> Instruments:
    """`variables` is as for `project_robustly`."""
    own, exogenous, observed = columns.own, columns.exogenous, columns.cells.observed
    is_lag, has_lag = columns.is_lag, columns.is_lag.any()
    sums = None
    if variables:
        sums = (
            np.eye(max(variables) + 1, dtype=bool)[[*variables]] * columns.scales[exogenous, None]
        )

    def summed(parts: Array) -> Array:
        """(..., V) from (..., L)."""
        return parts if sums is None else matmul(parts, sums)

    def on_cells(rows: Array) -> Array:
        """(N, T, L) from (V, N, T)."""
        values = masked(jnp.moveaxis(rows, 0, -1), observed)
        if sums is None:
            return values
        members = columns.raw[..., exogenous].any(1, keepdims=True)
        return values[..., variables] * members / sums.sum(1)

    def with_noise(values: Array, usable: Array) -> Array:
        """(L,): those that are `usable` and keep variation of their own."""
        floors = _NO_NOISE * columns.lengths(own)
        return usable & independent_columns(values * usable, columns.weights, floors)

    def own_noise(views: Array) -> tuple[Array, Array]:
        found = find_factors(views[:, None], None, persistence(views[1]), room)
        noise = found.removed_from(views[1])
        return noise, weighted_by_inverse(noise, found.correlation)

    views = _views(columns, summed(own), summed(columns.paths[..., exogenous]))
    noise, weighted = jax.vmap(own_noise, 1)(views)
    is_noisy = with_noise(on_cells(noise), columns.moves & ~is_lag & ~columns.is_policy)
    start = columns.solve(
        jnp.where(is_noisy, on_cells(weighted), columns.plain), columns.fixed
    ).beta
    errors = (columns.errors(start, z)[..., None] for z in (columns.within, columns.paths))
    views = jnp.concatenate([views, _views(columns, *errors)], 1)

    # In a short panel each factor costs a lag dearly. It needs out only those that clearly stand in
    # its errors, which are taken to be white.
    shares = (summed(is_noisy.astype(own.dtype)) > 0) & ~has_lag
    shares = jnp.append(shares / nonzero(shares.sum()), 1).astype(own.dtype)
    correlation = jnp.where(has_lag, 0, persistence(views[1, -1]))
    units, margin = (
        jnp.where(has_lag, room.units[1], room.units),
        jnp.where(has_lag, _MARGIN_FOR_LAGS, 1),
    )
    joint = find_factors(
        jnp.where(has_lag, views[1], views),
        shares,
        correlation,
        room._replace(units=units, margin=margin),
    )

    def less_loadings() -> Array:
        """A lag holds the factors' earlier values, so an error in them would move its slope."""
        loadings, rows = matmul(views[1, -1], joint.paths)[:, None], own.reshape(len(own), 1, -1)
        slopes = slopes_on(loadings, rows, columns.weights.mean(1, keepdims=True))
        return masked((rows - matmul(loadings, slopes)).reshape(own.shape), observed)

    wanted = on_cells(weighted_by_inverse(joint.removed_from(noise), correlation))
    fixed = Crossed(columns.grouping, columns.cells.factors, joint.paths)
    cleaned, _, converged = fixed.absorb(
        jnp.where(is_lag, when(has_lag, less_loadings, own), wanted)
    )
    are_clean = with_noise(cleaned, is_noisy | (is_lag & columns.moves))
    values = jnp.where(are_clean, cleaned, columns.plain)
    return Instruments(values, are_clean, fixed, joint.rank, converged)


def _views(columns: Columns, within: Array, paths: Array) -> Array:
    """(2, C, N, T): unweighted, with the holes filled, among all units and within the groups."""
    observed, groups = columns.cells.observed, columns.grouping.groups
    whole, real = masked(within + paths[groups], observed), observed.any(1, keepdims=True)
    if has_holes(observed):
        fill = jax.vmap(lambda v: fill_missing(v, observed, True, "auto"), -1, -1)
        whole = jnp.nan_to_num(fill(whole))
        whole = demean(whole, real, 1)
    rest = Grouping(groups, len(paths), real, Effects.GROUP_TIME, within).absorb(whole).within
    return jnp.moveaxis(jnp.stack([demean(whole, real, 0), rest]), -1, 1)
