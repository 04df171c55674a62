"""Any further effects beside the groups' own, such as region by year or a trend for each state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, einsum, sum_by_label
from tpwd_jax.linear.cells import demean, masked, nonzero, weighted
from tpwd_jax.linear.conjugate import ACCURACY, solve_normal_equations
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Absorbed, FixedEffects, Grouping, couples_periods
from tpwd_jax.linear.sweeping import basis_by_unit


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
    """A `Grouping` and `factors`. Where the two are collinear, the paths keep the effect.

    Beside unit effects, each unit may have its own coefficients on `paths` (T, R) too.
    """

    accuracy = ACCURACY

    def __init__(
        self, grouping: Grouping, factors: tuple[Levels, ...], paths: Array | None = None
    ) -> None:
        self.grouping, self.observed, like = grouping, grouping.observed, grouping.present
        self._factors, self._paths = factors, jnp.ones_like(like[0, :, None])
        if paths is not None:
            self._paths = jnp.concatenate([self._paths, paths], 1)
        self._centred, self._basis = couples_periods(grouping.effects, grouping.observed), None
        if self._centred:  # as one more factor, unit effects need no system of T equations a step
            labels = (grouping.groups, grouping.max_groups, self.observed)
            self.grouping = Grouping(*labels, Effects.GROUP_TIME, like)
            self._basis = basis_by_unit(self._paths, like)
        elif paths is not None:
            self._basis = basis_by_unit(self._paths, jnp.ones_like(like[:1]))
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
        weights, base, basis = self.grouping.present, self.grouping.absorb, self._basis
        rest, paths, _ = base(z)
        if not (self._terms or self._centred):  # the two sides' projections commute
            if basis is not None:
                rest -= einsum("tr,irc->itc", basis[0], einsum("tr,itc->irc", basis[0], rest))
            return Absorbed(rest, paths)
        bases = [] if basis is None else [jnp.broadcast_to(basis, (len(z), *basis.shape[1:]))]

        def totals(values: Array) -> list[Array]:
            values = weights * jnp.moveaxis(values, -1, 0)
            own = [einsum("cit,itr->cir", values, basis) for basis in bases]
            return [factor.total(values * variable) for factor, variable in self._terms] + own

        def on_cells(effects: list[Array]) -> Array:
            parts = zip(effects, self._terms, strict=False)
            values = [found[:, factor.codes] * variable for found, (factor, variable) in parts]
            values += [einsum("cir,itr->cit", effects[-1], basis) for basis in bases]
            return jnp.moveaxis(sum(values[1:], values[0]), 0, -1)

        diagonal = [factor.total(weights * variable**2) for factor, variable in self._terms]
        # Of a column that the groups absorb, only rounding error is left, which no effects can fit.
        squares = rest**2 + jnp.finfo(z.dtype).eps ** 0.4 * z**2
        found, converged = solve_normal_equations(
            lambda effects: totals(base(on_cells(effects)).within),
            totals(rest),
            diagonal + [jnp.ones_like(basis[:, 0]) for basis in bases],
            weighted(squares, self.observed).sum((0, 1)),
        )
        within, more, _ = base(rest - on_cells(found))
        paths += more
        if self._centred:
            seen = self.grouping.counts > 0
            paths = demean(masked(paths, seen), seen, 1)
        return Absorbed(within, paths, converged)

    def own_basis(self) -> Array:
        """(N, T, R): all that a unit has its own coefficients on, orthonormal under its weights."""
        weights = self.grouping.present
        parts = [jnp.broadcast_to(self._paths, (len(weights), *self._paths.shape))]
        parts += [factor.variables * self._is_own(factor) for factor in self._factors]
        return basis_by_unit(jnp.concatenate(parts, -1), weights)

    def n_shared_effects(self) -> Array | int:
        """How many of the factors' effects take in part of several units' errors."""
        counts = [
            jnp.sum(factor.total(self.grouping.present * variable**2) > 0) * ~self._is_own(factor)
            for factor, variable in self._terms
        ]
        return sum(counts)

    def _is_own(self, factor: Levels) -> Array:
        """Whether each of its levels lies within one unit."""
        seen, rows = self.grouping.present > 0, jnp.arange(len(factor.codes))[:, None]
        owners = jnp.zeros(len(factor.room), rows.dtype).at[factor.codes].max(rows * seen)
        return jnp.all(~seen | (owners[factor.codes] == rows))

    def where_seen(self, paths: Array) -> Array:
        return self.grouping.where_seen(paths)


def with_factors(grouping: Grouping, factors: tuple[Levels, ...]) -> FixedEffects:
    return Crossed(grouping, factors) if factors else grouping
