"""Least squares given the groups, where some slopes differ by group (ours).

No regressor is ever multiplied by the groups' dummies: each group's moments are summed apart, and
then placed in one set of normal equations. Time and memory do not grow with the number of groups.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.linalg import AnyArray, eigh, einsum, matmul
from tpwd_jax.linear.cells import masked, residuals, stacked
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping
from tpwd_jax.linear.ragged import Run, information, solve_information
from tpwd_jax.linear.regression import negligible_variation


class Interacted(NamedTuple):
    """A least squares fit with P coefficients, which `positions` assigns to groups and terms."""

    coefficients: AnyArray  # (P,); one of the solutions, where they are not identified
    identified: AnyArray  # (P,)
    influence: AnyArray  # (N, P): what each unit's residuals add to them
    scores: AnyArray  # (N, K): each unit's residuals times its regressors within its group
    moments: AnyArray  # (G, K, K): x'x within each group
    bread: AnyArray  # (P, P)
    alpha: AnyArray  # (G, T); NaN where nothing is observed
    x_paths: AnyArray  # (G, T, P): by how much each coefficient lowers alpha
    errors: AnyArray  # (N, T)
    exact: AnyArray  # whether the residuals are only rounding error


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
    """(P + 1, P + 1) from the groups' moments (G, K + 1, K + 1) of z = (x, y)."""
    return einsum("gkp,gkq->pq", place, matmul(moments, place))


def regress_by_group(
    y: Array,
    x: Array,
    observed: Array | None,
    groups: Array,
    shift: Array,
    max_groups: int,
    effects: Effects,
    own: tuple[bool, ...],
) -> Interacted:
    """`regress` with a slope a group for the terms that are marked in `own` (K,).

    `shift` (P,) moves the coefficients off the least squares ones; the rest follows them.
    """
    # Period effects that the groups share tie their slopes together, and are taken out below.
    shared = effects.shares_periods
    grouping = Grouping(groups, max_groups, observed, Effects.UNIT if shared else effects, like=y)
    z, place = stacked(y, x), placement(own, max_groups, y)
    (within, paths), negligible = grouping.absorb(z), negligible_variation(z, observed)
    by_group = grouping.total(einsum("itk,itl->ikl", within, within))
    moments, paths = placed(by_group, place), matmul(paths, place)
    lengths = jnp.sqrt(jnp.diagonal(moments)[:-1])
    seen = grouping.counts.sum(1, keepdims=True) if not effects.by_period else grouping.counts
    if shared:
        everyone = Run(jnp.arange(len(y), dtype=jnp.int32), jnp.int32(0), jnp.int32(len(y)))
        sums = einsum("gtk,gkp->tp", grouping.total(within), place)
        path = solve_information(information(grouping.present, everyone), sums)
        moments, paths, seen = moments - matmul(sums.T, path), paths + path, seen.sum(0)
    to_slopes = place[:, :-1, :-1]
    varies = lengths > jnp.max(to_slopes * negligible[:-1, None], axis=(0, 1), initial=0)
    bread, identified = _invert(moments[:-1, :-1], jnp.where(varies, lengths, jnp.inf))

    def errors_at(coefficients: Array) -> Array:
        slopes = matmul(to_slopes, coefficients)[groups, None]
        errors = residuals(within[..., -1], within[..., :-1], slopes)
        if not shared:
            return errors
        errors -= residuals(path[:, -1], path[:, :-1], coefficients)
        return grouping.absorb(masked(errors[..., None], observed)).within[..., 0]

    def scores_of(errors: Array) -> Array:
        return jnp.sum(within[..., :-1] * errors[..., None], axis=1)

    # Normal equations square the condition number, and a second pass wins the digits back.
    coefficients = matmul(bread, moments[:-1, -1])
    left = einsum("gk,gkp->p", grouping.total(scores_of(errors_at(coefficients))), to_slopes)
    coefficients += matmul(bread, left) + shift
    errors = errors_at(coefficients)
    scores = scores_of(errors)
    placed_scores = jnp.sum(scores[..., None] * to_slopes[groups], axis=1)
    if shared:
        placed_scores -= matmul(errors, path[:, :-1])
    alpha = residuals(paths[..., -1], paths[..., :-1], coefficients)
    return Interacted(
        coefficients=coefficients,
        identified=identified,
        influence=matmul(placed_scores, bread),
        scores=scores,
        moments=by_group[:, :-1, :-1],
        bread=bread,
        alpha=jnp.where(seen > 0, alpha, jnp.nan),
        x_paths=paths[..., :-1],
        errors=errors,
        exact=jnp.sqrt(jnp.sum(errors**2)) <= negligible[-1],
    )


def _invert(moments: Array, lengths: Array) -> tuple[Array, Array]:
    """A generalised inverse, and the coefficients (P,) that all solutions agree on.

    `lengths` (P,) scales the columns, and is infinite for those that do not vary.
    """
    if not len(moments):
        return moments, lengths > 0
    eps = jnp.finfo(moments.dtype).eps
    values, vectors = eigh(moments / lengths / lengths[:, None])
    kept = values > eps**0.75
    inverse = matmul(vectors * jnp.where(kept, 1 / values, 0), vectors.T)
    return inverse / lengths / lengths[:, None], jnp.sum(vectors**2 * ~kept, axis=1) < eps**0.5
