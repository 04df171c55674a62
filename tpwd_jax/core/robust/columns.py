"""The robust projection's data, less unit and group-by-period effects, and its equations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.core.robust import lags, policies
from tpwd_jax.core.robust.kinds import Kinds, following
from tpwd_jax.device.branching import when
from tpwd_jax.device.linalg import einsum, inverse, matmul, solve
from tpwd_jax.linear.cells import nonzero, presence, residuals
from tpwd_jax.linear.crossed import Crossed
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping
from tpwd_jax.linear.sweeping import independent_columns, slopes_on


class Solved(NamedTuple):
    beta: Array  # (K,)
    combination: Array  # (K, L): from the errors of the instruments' equations to the slope's
    means: Array  # (N, T, L): of those errors, which only a lag's has


class Columns:
    """The K regressors, the excluded instruments and the outcome, as (N, T, C + 1).

    Each has a length of one, so the equations are well scaled whatever the data's units. The L
    that are `exogenous` serve as instruments. With `drops`, a column that the effects and the
    earlier ones explain is set to zero, and the others are fitted all the same.
    """

    def __init__(
        self,
        cells: Cells,
        groups: Array,
        kinds: Kinds,
        max_groups: int,
        effects: Effects,
        n_endogenous: int,
        drops: bool,
    ) -> None:
        y, x, observed, _, given, absorbed = self.cells = cells
        self.kinds, self.weights, self.seen = kinds, presence(y, cells.mass), presence(y, observed)
        n_terms = self.n_terms = x.shape[-1]
        split = self.split = n_terms - n_endogenous
        excluded = x[..., :0] if given is None else given[..., split:]
        raw = jnp.concatenate([x, excluded, y[..., None]], -1)
        exogenous = self.exogenous = np.r_[:split, n_terms : raw.shape[-1] - 1]
        self.is_lag, self.is_policy = kinds.lags[exogenous] > 0, kinds.policies[exogenous]
        self.grouping = Grouping(groups, max_groups, cells.mass, Effects.GROUP_TIME_UNIT, y)
        self.fixed = Crossed(self.grouping, absorbed)

        within, paths, self.converged = self.fixed.absorb(raw)
        if absorbed:  # the paths must hold nothing that these could take instead
            one = Grouping(0 * groups, 1, cells.mass, Effects.GROUP_TIME_UNIT, y)
            paths = Crossed(self.grouping, ()).absorb(Crossed(one, absorbed).varying(raw)).paths
        levels = within  # less the model's own effects, which may leave the units' levels in
        if effects != Effects.GROUP_TIME_UNIT:
            levels = cells.fixed(groups, max_groups, effects).absorb(raw).within
        self.scales = lax.stop_gradient(nonzero(self.lengths(levels)))
        floors, factors = self.fixed.negligible(raw) / self.scales, 1 / self.scales

        def independent(z: Array, at: np.ndarray) -> Array:
            return independent_columns((z * factors)[..., at], self.weights, floors[at])

        self.identified = independent(levels, np.arange(n_terms))
        if drops:
            varies = independent(levels, exogenous)[split:]
            factors *= jnp.concatenate([self.identified, varies, np.ones(1, bool)])
        building = kinds.policies[:n_terms] & (np.arange(n_terms) < split)

        def less_build_up() -> Array:
            controls = self.fixed.varying(policies.build_up(cells, building))
            return within - matmul(controls, slopes_on(controls, within, self.weights))

        within = when(building.any(), less_build_up, within)
        self.moves = independent(within, exogenous)  # (L,): in time
        scaled = (part * factors for part in (raw, within, paths, levels))
        self.raw, self.within, self.paths, self.levels = scaled
        self.own = self.within[..., exogenous]
        self.plain = jnp.where(self.moves, self.own, self.levels[..., exogenous])

    def lengths(self, z: Array) -> Array:
        return jnp.sqrt(jnp.sum(self.weights[..., None] * lax.stop_gradient(z) ** 2, (0, 1)))

    def errors(self, beta: Array, z: Array | None = None) -> Array:
        """The residuals of z (..., C + 1), by default those `within`."""
        z = self.within if z is None else z
        return residuals(z[..., -1], z[..., : self.n_terms], beta)

    def solve(self, instruments: Array, fixed: Crossed) -> Solved:
        """With `instruments` (N, T, L), of which the lags' are free of the `fixed` effects."""
        weighted = instruments * self.weights[..., None]
        within, levels = (einsum("itl,itc->lc", weighted, z) for z in (self.within, self.levels))
        moments = jnp.where(self.moves[:, None], within, levels)
        of_x = moments[:, : self.n_terms]
        if len(of_x) == self.n_terms:
            combination = inverse(_regular(of_x))
        else:
            first_stage = solve(_regular(moments[:, self.exogenous]), of_x).T
            combination = solve(_regular(matmul(first_stage, of_x)), first_stage)
        plain = Solved(matmul(combination, moments[:, -1]), combination, jnp.zeros_like(weighted))
        return when(self.is_lag.any(), lambda: self._corrected(plain, weighted, fixed), plain)

    def _corrected(self, plain: Solved, weighted: Array, fixed: Crossed) -> Solved:
        (beta, combination, _), kinds, raw = plain, self.kinds, self.raw
        slopes = following(raw[..., -1], raw[..., :-1], self.seen > 0, *kinds[:2])[0]
        given = (fixed.own_basis(), self.weights, slopes * (kinds.lags > 0), kinds)
        rest = fixed.absorb(self.within).within

        def means(beta: Array) -> Array:
            return lags.feedback(beta, self.errors(beta, rest), *given)[..., self.exogenous]

        def bias(beta: Array) -> Array:
            return matmul(combination, means(beta).sum((0, 1)))

        scores = jnp.sum(weighted * self.errors(beta)[..., None], 1)
        noise = jnp.linalg.norm(matmul(scores, combination.T), axis=0)
        beta, jacobian = lags.corrected(beta, bias, noise, kinds)
        return Solved(beta, solve(jacobian, combination), means(beta))


def _regular(moments: Array) -> Array:
    """With a one on the diagonal for each column of zeros."""
    return moments + jnp.diag(jnp.diagonal(moments) == 0)
