"""Least squares given the groups, where some slopes differ by group (ours)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.linalg import AnyArray, einsum, matmul
from tpwd_jax.linear.cells import weighted
from tpwd_jax.linear.crossed import Levels, with_factors
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping
from tpwd_jax.linear.regression import LeastNorm, Regression, regress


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

    instruments = None if instruments is None else interacted(instruments, own_instruments)
    crossed = with_factors(fixed, factors)
    fit = regress(y, interacted(x, own), crossed, LeastNorm, instruments, correction)
    if effects.shares_periods:
        first = 0 * jnp.arange(max_groups)
        fit = fit._replace(alpha=fit.alpha[first], x_paths=fit.x_paths[first])
    within = grouping.absorb(x).within
    scores = jnp.sum(within * weighted(fit.errors[..., None], observed), axis=1)
    moments = grouping.total(einsum("itk,itl->ikl", within, weighted(within, observed)))
    return Interacted(fit, scores, moments)
