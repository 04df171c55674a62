"""Any further effects beside the groups' own, such as region by year or a trend for each state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, sum_by_label
from tpwd_jax.linear.cells import demean, masked, nonzero, weighted
from tpwd_jax.linear.conjugate import ACCURACY, solve_normal_equations
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Absorbed, FixedEffects, Grouping, couples_periods


class Levels(NamedTuple):
    """A `Factor` on the device."""

    codes: AnyArray  # (N, T)
    variables: AnyArray  # (N, T, S)
    room: AnyArray  # (levels,): only its length counts, which a compiled step must know

    def total(self, values: Array) -> Array:
        """(..., levels): the sums of `values` (..., N, T) at each level."""
        flat = values.reshape(-1, self.codes.size).T
        sums = sum_by_label(flat, self.codes.ravel(), len(self.room))
        return sums.T.reshape(*values.shape[:-2], -1)


class Crossed(FixedEffects):
    """A `Grouping` and `factors`. Where the two are collinear, the paths keep the effect."""

    accuracy = ACCURACY

    def __init__(self, grouping: Grouping, factors: tuple[Levels, ...]) -> None:
        self.grouping, self.observed, like = grouping, grouping.observed, grouping.present
        self._centred = couples_periods(grouping.effects, grouping.observed)
        if self._centred:  # as one more factor, unit effects need no system of T equations a step
            labels = (grouping.groups, grouping.max_groups, self.observed)
            self.grouping = Grouping(*labels, Effects.GROUP_TIME, like)
            units = jnp.broadcast_to(jnp.arange(len(like), dtype=jnp.int32)[:, None], like.shape)
            factors = (*factors, Levels(units, jnp.ones_like(like)[..., None], like[:, 0]))
        # A factor's variables are made orthogonal at each level, so that it takes a single step.
        self._terms: list[tuple[Levels, Array]] = []
        for factor in factors:
            earlier: list[Array] = []
            for given in jnp.moveaxis(factor.variables, -1, 0):
                variable = given
                for other in earlier:
                    cross, own = (factor.total(like * other * v) for v in (variable, other))
                    variable -= other * (cross / nonzero(own))[factor.codes]
                left, whole = (factor.total(like * v**2) for v in (variable, given))
                varies = left > jnp.finfo(like.dtype).eps ** 1.4 * whole
                earlier.append(jnp.where(varies[factor.codes] & (like > 0), variable, 0))
            self._terms += [(factor, variable) for variable in earlier]

    def absorb(self, z: Array) -> Absorbed:
        weights, base = self.grouping.present, self.grouping.absorb

        def totals(values: Array) -> list[Array]:
            values = weights * jnp.moveaxis(values, -1, 0)
            return [factor.total(values * variable) for factor, variable in self._terms]

        def on_cells(effects: list[Array]) -> Array:
            parts = zip(effects, self._terms, strict=True)
            values = [found[:, factor.codes] * variable for found, (factor, variable) in parts]
            return jnp.moveaxis(sum(values[1:], values[0]), 0, -1)

        rest, paths, _ = base(z)
        found, converged = solve_normal_equations(
            lambda effects: totals(base(on_cells(effects)).within),
            totals(rest),
            [factor.total(weights * variable**2) for factor, variable in self._terms],
            weighted(rest**2, self.observed).sum((0, 1)),
        )
        within, more, _ = base(rest - on_cells(found))
        paths += more
        if self._centred:
            seen = self.grouping.counts > 0
            paths = demean(masked(paths, seen), seen, 1)
        return Absorbed(within, paths, converged)

    def where_seen(self, paths: Array) -> Array:
        return self.grouping.where_seen(paths)


def with_factors(grouping: Grouping, factors: tuple[Levels, ...]) -> FixedEffects:
    return Crossed(grouping, factors) if factors else grouping
