"""Least squares given the groups, where some slopes differ by group (ours).

Each group's moments are summed apart, and then placed in one set of normal equations, so time and
memory do not grow with the number of groups. Only instruments and absorbed effects need the
regressors multiplied by the groups' dummies.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.linalg import AnyArray, eigh, einsum, matmul
from tpwd_jax.linear.cells import weighted
from tpwd_jax.linear.crossed import Levels, with_factors
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Absorbed, Grouping
from tpwd_jax.linear.ragged import Run, information, solve_information
from tpwd_jax.linear.regression import Design, LeastNorm, Regression, inverse_root_along, regress


def positions(own: tuple[bool, ...], n_groups: int) -> np.ndarray:
    """(G, K): which coefficient is each group's slope of each term.

    The common ones come first, and then those of each group, so that unused groups come last.
    """
    differs = np.array(own, bool)
    of_group = np.sum(~differs) + np.sum(differs) * np.arange(n_groups)[:, None]
    return np.where(differs, of_group + np.cumsum(differs), np.cumsum(~differs)) - 1


def placement(own: tuple[bool, ...], n_groups: int, like: Array) -> Array:
    """(G, K + 1, P + 1): `positions` as indicators, with the outcome after the regressors."""
    places = positions(own, n_groups)
    last = places.max(initial=-1) + 1
    places = np.column_stack([places, np.full(n_groups, last)])
    return (jnp.asarray(places, jnp.int32)[..., None] == jnp.arange(last + 1)).astype(like.dtype)


def placed(moments: Array, place: Array) -> Array:
    """(P, P) from the groups' moments (G, K, K); or each one larger, with the outcome."""
    return einsum("gkp,gkq->pq", place, matmul(moments, place))


class ByGroup(Design):
    """A slope a group for the terms that are marked in `own` (K,). Otherwise as `LeastNorm`."""

    passes = 2  # normal equations square the condition number, and a second pass wins it back

    def __init__(
        self,
        grouping: Grouping,
        own: tuple[bool, ...],
        raw: Array,
        x: Absorbed,
        fixed: Grouping,
        negligible: Array,
        instruments: None,
    ) -> None:
        """`grouping` has the groups' own effects, and `fixed` any that they share as well."""
        self.fixed, self.groups, self._shared = fixed, grouping.groups, fixed is not grouping
        self._x, paths, _ = grouping.absorb(raw) if self._shared else x
        self._place = placement(own, grouping.max_groups, raw)[:, :-1, :-1]
        moments = placed(group_moments(self._x, grouping), self._place)
        lengths, self.paths = jnp.sqrt(jnp.diagonal(moments)), matmul(paths, self._place)
        if self._shared:  # period effects tie the groups' slopes together
            everyone = Run(jnp.arange(len(raw), dtype=jnp.int32), jnp.int32(0), jnp.int32(len(raw)))
            sums = grouping.total(weighted(self._x, fixed.observed))
            sums = einsum("gtk,gkp->tp", sums, self._place)
            path = solve_information(information(fixed.present, everyone), sums)
            moments, self.paths = moments - matmul(sums.T, path), self.paths + path
        varies = lengths > jnp.max(self._place * negligible[:, None], axis=(0, 1), initial=0)
        scales = jnp.where(varies, lengths, jnp.inf)
        values, axes = eigh(moments / scales / scales[:, None]) if own else (lengths, moments)
        kept = values > jnp.finfo(values.dtype).eps ** 0.75
        self.to_slope, self.identified = inverse_root_along(
            axes, jnp.sqrt(jnp.abs(values)), kept, scales
        )

    def fitted(self, coordinates: Array) -> Array:
        slopes = matmul(self._place, matmul(self.to_slope, coordinates))[self.groups, None]
        values = jnp.sum(self._x * slopes, axis=-1, keepdims=True)
        return (self.fixed.absorb(values).within if self._shared else values)[..., 0]

    def scores(self, errors: Array) -> Array:
        errors = weighted(errors[..., None], self.fixed.observed)
        scores = jnp.sum(jnp.sum(self._x * errors, 1)[..., None] * self._place[self.groups], 1)
        if self._shared:
            scores -= matmul(errors[..., 0], self.paths[0])
        return matmul(scores, self.to_slope)


def group_moments(within: Array, grouping: Grouping) -> Array:
    """(G, K, K): x'x within each group."""
    return grouping.total(einsum("itk,itl->ikl", within, weighted(within, grouping.observed)))


class Interacted(NamedTuple):
    """A fit whose coefficients `positions` assigns to groups and terms."""

    fit: Regression
    scores: AnyArray  # (N, K): each unit's residuals times its regressors within its group
    moments: AnyArray  # (G, K, K)


def regress_by_group(
    y: Array,
    x: Array,
    observed: Array | None,
    groups: Array,
    instruments: Array | None,
    factors: tuple[Levels, ...],
    correction: Array,
    max_groups: int,
    effects: Effects,
    own: tuple[bool, ...],
    own_instruments: tuple[bool, ...] = (),
) -> Interacted:
    """`regress` with a slope a group for the terms, and the instruments, that are marked."""
    fixed = grouping = Grouping(groups, max_groups, observed, effects, like=y)
    if effects.shares_periods:
        grouping = Grouping(groups, max_groups, observed, Effects.UNIT, like=y)

    def interacted(columns: Array, own: tuple[bool, ...]) -> Array:
        return matmul(columns, placement(own, max_groups, y)[groups, :-1, :-1])

    if instruments is None and not factors:
        fit = regress(y, x, fixed, partial(ByGroup, grouping, own, x), correction=correction)
    else:
        instruments = None if instruments is None else interacted(instruments, own_instruments)
        crossed = with_factors(fixed, factors)
        fit = regress(y, interacted(x, own), crossed, LeastNorm, instruments, correction)
    if effects.shares_periods:
        fit = fit._replace(alpha=jnp.broadcast_to(fit.alpha[0], fit.alpha.shape))
    within = grouping.absorb(x).within
    scores = jnp.sum(within * weighted(fit.errors[..., None], observed), axis=1)
    return Interacted(fit, scores, group_moments(within, grouping))
