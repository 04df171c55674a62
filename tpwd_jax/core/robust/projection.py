"""The robust projection: one instrumented regression beside unit and group-by-period effects.

Groups come out on the units' side, where each costs one unit, and factors on the periods' side. A
regressor's instrument is its own noise: itself without its factors, and without those that the
residual and the regressors show together. Either removal suffices, so a factor that is too weak
to be found in the outcome does no harm where it is strong in the regressor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.core.robust import errors, factors, lags, policies
from tpwd_jax.core.robust.kinds import Kinds, following, when
from tpwd_jax.core.tuning.imputation import fill_missing
from tpwd_jax.device.linalg import AnyArray, einsum, inverse, matmul, solve
from tpwd_jax.linear.cells import demean, has_holes, masked, nonzero, presence, residuals, stacked
from tpwd_jax.linear.crossed import Crossed
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping
from tpwd_jax.linear.sweeping import independent_columns, slopes_on

# What a term's slope rests on. The last two have no noise of their own, and so need exact groups.
BASES = ("noise", "lag", "policy", "trend", "level")
NOISE, LAG, POLICY, TREND, LEVEL = range(len(BASES))
_NO_NOISE = 1e-3  # of a regressor's length: what its factors leave of a smooth one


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


class _Columns(NamedTuple):
    """The regressors, the excluded instruments and the outcome, less the fixed effects."""

    within: Array  # (N, T, C + 1)
    weights: Array  # (N, T)
    exogenous: np.ndarray  # (L,): the positions of the columns that serve as instruments
    n_terms: int

    def moments(self, instruments: Array) -> Array:
        """(L, C + 1), for `instruments` (N, T, L)."""
        return einsum("itl,itc->lc", instruments * self.weights[..., None], self.within)

    def combination(self, moments: Array) -> Array:
        """(K, L): turns the instruments' equations into ones whose Jacobian is the identity."""
        of_x = moments[:, : self.n_terms]
        if len(of_x) == self.n_terms:
            return inverse(_regular(of_x))
        first_stage = solve(_regular(moments[:, self.exogenous]), of_x).T
        return solve(_regular(matmul(first_stage, of_x)), first_stage)

    def errors(self, beta: Array) -> Array:
        return residuals(self.within[..., -1], self.within[..., : self.n_terms], beta)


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
) -> Robust:
    """Given `groups` (N,) below `max_groups`, and `clusters` (N,) of units, if any.

    Exogenous columns with one number in `variables` (L,) are one variable times the dummies of
    sets of units, and share its factors. Only those that are not identified are then NaN.
    """
    (y, x, observed, _, given, absorbed), kinds = cells, kinds.arrays()
    n_terms, weights, seen = x.shape[-1], presence(y, cells.mass), presence(y, observed)
    split = n_terms - n_endogenous
    raw = jnp.concatenate(
        [x, x[..., :0] if given is None else given[..., split:], y[..., None]], -1
    )
    exogenous = np.r_[:split, n_terms : raw.shape[-1] - 1]
    is_lag, is_policy = kinds.lags[exogenous] > 0, kinds.policies[exogenous]
    grouping = Grouping(groups, max_groups, cells.mass, Effects.GROUP_TIME_UNIT, y)
    fixed = Crossed(grouping, absorbed)

    # With lengths of one, the equations are well scaled whatever the data's units.
    within, paths, converged = fixed.absorb(raw)
    levels = within
    if effects != Effects.GROUP_TIME_UNIT:
        levels = cells.fixed(groups, max_groups, effects).absorb(raw).within
    scales = lax.stop_gradient(jnp.sqrt(nonzero(jnp.sum(weights[..., None] * levels**2, (0, 1)))))
    floors = fixed.negligible(raw) / scales
    within, paths, levels = within / scales, paths / scales, levels / scales
    identified = independent_columns(levels[..., :n_terms], weights, floors[:n_terms])
    if variables:
        varies = independent_columns(levels[..., exogenous], weights, floors[exogenous])
        used = jnp.concatenate([identified, varies[split:], np.ones(1, bool)])
        raw, within, paths, levels = (part * used for part in (raw, within, paths, levels))
        sums = jnp.where(np.eye(max(variables) + 1)[[*variables]], scales[exogenous, None], 0)
    building = kinds.policies[:n_terms] & (np.arange(n_terms) < split)

    def less_build_up() -> Array:
        controls = fixed.varying(policies.build_up(cells, building))
        return within - matmul(controls, slopes_on(controls, within, weights))

    within = when(building.any(), less_build_up, within)
    columns = _Columns(within, weights, exogenous, n_terms)
    own = within[..., exogenous]
    moves = independent_columns(own, weights, floors[exogenous])
    plain = jnp.where(moves, own, levels[..., exogenous])

    def moments_of(instruments: Array) -> Array:
        of_levels = columns._replace(within=levels).moments(instruments)
        return jnp.where(moves[:, None], columns.moments(instruments), of_levels)

    def solved(instruments: Array, fixed: Crossed) -> tuple[Array, Array, Array]:
        """The slope, the map (K, L) from the equations' errors to its own, and their means."""
        moments = moments_of(instruments)
        combination = columns.combination(moments)
        beta = matmul(combination, moments[:, -1])

        def corrected() -> tuple[Array, Array, Array]:
            slopes = following(y / scales[-1], raw[..., :-1] / scales[:-1], seen > 0, *kinds[:2])[0]
            rest = fixed.absorb(within).within
            given = (fixed.own_basis(), weights, slopes * (kinds.lags > 0), kinds)

            def means(beta: Array) -> Array:
                left = columns._replace(within=rest).errors(beta)
                return lags.feedback(beta, left, *given)[..., exogenous]

            scores = jnp.sum(instruments * (weights * columns.errors(beta))[..., None], 1)
            noise = jnp.linalg.norm(matmul(scores, combination.T), axis=0)
            found, jacobian = lags.corrected(
                beta,
                lambda at: matmul(combination, means(at).sum((0, 1))),
                noise,
                kinds.lags[:n_terms] > 0,
            )
            return found, solve(jacobian, combination), means(found)

        return when(is_lag.any(), corrected, (beta, combination, jnp.zeros_like(instruments)))

    n_groups = jnp.sum(grouping.counts.any(1))
    span = jnp.round(cells.n_cells / jnp.maximum(cells.n_units, y.shape[1]))
    units = jnp.stack([cells.n_units - 1, cells.n_units - n_groups]).astype(y.dtype)
    most = (jnp.minimum(span, units[1]) // factors.PERIODS_PER_FACTOR).astype(jnp.int32)
    room = factors.Room(units, most, min(y.shape) // factors.PERIODS_PER_FACTOR)

    def views_of(within: Array, paths: Array) -> Array:
        """(2, C, N, T): among all units and within the groups, with the holes filled."""
        whole = masked(within + paths[groups], observed)
        if has_holes(observed):
            fill = jax.vmap(lambda v: fill_missing(v, observed, True, "auto"), -1, -1)
            whole = jnp.nan_to_num(fill(whole))
        real = observed.any(1, keepdims=True)
        whole = demean(demean(whole, real, 1), real, 0)
        rest = Grouping(groups, max_groups, real, Effects.GROUP_TIME, y).absorb(whole).within
        return jnp.moveaxis(jnp.stack([whole, rest]), -1, 1)

    def own_noise(views: Array) -> tuple[Array, Array]:
        found = factors.find_factors(views[:, None], None, factors.persistence(views[1]), room)
        noise = found.removed_from(views[1])
        return noise, factors.weighted_by_inverse(noise, found.correlation)

    def with_noise(instruments: Array, usable: Array) -> tuple[Array, Array]:
        """Those that are `usable` and keep variation of their own; the plain ones otherwise."""
        lengths = jnp.sqrt(jnp.sum(weights[..., None] * own**2, (0, 1)))
        usable &= independent_columns(instruments * usable, weights, _NO_NOISE * lengths)
        return jnp.where(usable, instruments, plain), usable

    def summed(parts: Array) -> Array:
        """(..., V) from (..., L)."""
        return matmul(parts, sums) if variables else parts

    def on_cells(rows: Array) -> Array:
        """(N, T, L) from (V, N, T)."""
        values = masked(jnp.moveaxis(rows, 0, -1), observed)
        if not variables:
            return values
        return values[..., variables] * raw[..., exogenous].any(1, keepdims=True) / sums.sum(1)

    views = views_of(summed(own), summed(paths[..., exogenous]))
    noise, weighted = jax.vmap(own_noise, 1)(views)
    _, is_noisy = with_noise(on_cells(noise), moves & ~is_lag & ~is_policy)
    start = solved(jnp.where(is_noisy, on_cells(weighted), plain), fixed)[0]

    # A lag needs no factor of the regressors out, and in a short panel each would cost it dearly.
    shares = (summed(is_noisy.astype(y.dtype)) > 0) & ~is_lag.any()
    shares = jnp.append(shares / nonzero(shares.sum()), 1).astype(y.dtype)
    of_errors = residuals(paths[..., -1], paths[..., :n_terms], start)
    residual = views_of(columns.errors(start)[..., None], of_errors[..., None])
    correlation = jnp.where(is_lag.any(), 0, factors.persistence(residual[1, 0]))
    views = jnp.concatenate([views, residual], 1)
    views = jnp.where(is_lag.any(), views[1], views)
    joint = factors.find_factors(
        views,
        shares,
        correlation,
        room._replace(
            units=jnp.where(is_lag.any(), units[1], units), margin=jnp.where(is_lag.any(), 1.3, 1)
        ),
    )
    weighted = factors.weighted_by_inverse(joint.removed_from(noise), correlation)
    fixed = Crossed(grouping, absorbed, joint.paths)

    def less_loadings() -> Array:
        loadings = matmul(residual[1, 0], joint.paths)[:, None]
        rows = own.reshape(len(y), 1, -1)
        fitted = matmul(loadings, slopes_on(loadings, rows, weights.mean(1, keepdims=True)))
        return masked((rows - fitted).reshape(own.shape), observed)

    wanted = jnp.where(is_lag, when(is_lag.any(), less_loadings, own), on_cells(weighted))
    cleaned, _, also = fixed.absorb(jnp.concatenate([wanted, within], -1) if by_cell else wanted)
    instruments, is_clean = with_noise(cleaned[..., : len(exogenous)], is_noisy | (is_lag & moves))
    beta, combination, means = solved(instruments, fixed)

    left = columns.errors(beta)
    by_term = jnp.where(
        moves, left[..., None], columns._replace(within=levels).errors(beta)[..., None]
    )
    if by_cell:  # the factors cancel in a unit's sum, but not in one cell
        free = columns._replace(within=cleaned[..., len(exogenous) :]).errors(beta)
        by_term = jnp.where(is_clean, free[..., None], by_term)
    # The factors follow the slope, and so let it stray further than if they were known.
    n_periods = cells.n_cells / cells.n_units
    # Groups that were sought in what a slope leaves follow it likewise.
    count = jnp.where(is_clean, joint.count, 0)
    count = jnp.maximum(
        count, jnp.minimum(n_groups - 1, most) * (kinds.mislead_the_search & ~kinds.binary)
    )
    spare = (
        (1 - count / (n_periods - 1))
        * (1 - count / nonzero(units[1]))
        * (1 - fixed.n_shared_effects() / cells.n_cells)
    )
    combination *= scales[-1] / scales[:n_terms, None] / jnp.sqrt(spare)
    kept = errors.kept_variance(weights.sum(1) / nonzero(seen.sum(1)), groups, max_groups)
    undone = ((kept > 0) / jnp.sqrt(nonzero(kept)))[:, None]
    multipliers = instruments * weights[..., None]
    scores = (multipliers * by_term - means) * undone[..., None]
    counted = seen * (kept > 0)[:, None]
    hidden, df = errors.hidden(matmul(multipliers, combination.T), left * undone, counted, clusters)

    bases = jnp.where(is_clean, jnp.where(is_lag, LAG, NOISE), jnp.where(is_policy, POLICY, TREND))
    bases = jnp.where(moves, bases, LEVEL)
    bases = jnp.concatenate([bases[:split], bases[split:].max(initial=0).repeat(n_endogenous)])
    identified = identified if variables else identified.all()
    return Robust(
        beta=jnp.where(identified, beta * scales[-1] / scales[:n_terms], jnp.nan),
        influence=matmul(scores if by_cell else scores.sum(1), combination.T),
        hidden=hidden,
        df=df,
        bases=bases,
        n_factors=joint.count,
        n_groups=n_groups,
        two_way=two_way_slope(cells),
        converged=True if converged is None else converged.all() & also.all(),
        instruments=instruments[..., split:] * scales[n_terms:-1] if n_endogenous else None,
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


def _regular(moments: Array) -> Array:
    """With a one on the diagonal for each column of zeros."""
    return moments + jnp.diag(jnp.diagonal(moments) == 0)
