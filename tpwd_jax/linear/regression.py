"""The one regression: weighted least squares with fixed effects and instruments.

It works in coordinates in which the regressors are orthonormal, since forming x'x would square
their condition number. It runs on the device, or on the host if its arrays are NumPy's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, einsum, matmul, namespace, orthonormalise, svd
from tpwd_jax.linear.cells import residuals
from tpwd_jax.linear.crossed import Levels, with_factors
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Absorbed, FixedEffects, Grouping, negligible_variation

# Cells. Absorbing x and y apart takes longer to compile, and half the workspace.
_APART_FROM = 2**21


class Regression(NamedTuple):
    """All that a least squares fit with P coefficients yields."""

    beta: AnyArray  # (P,)
    influence: AnyArray  # (N, P): what each unit's residuals add to them; (N, T, P) if `by_cell`
    alpha: AnyArray  # (G, T); NaN where nothing is observed
    errors: AnyArray  # (N, T), the residuals
    x_paths: AnyArray  # (G, T, P): by how much each coefficient lowers alpha
    bread: AnyArray  # (P, P), the inverse of x'x within groups
    identified: AnyArray  # (P,)
    ssr: AnyArray  # weighted
    exact: AnyArray  # whether the residuals are only rounding error
    converged: AnyArray = None  # whether the effects were absorbed; None if by a closed form


class Design:
    """Regressors less their fixed effects. Each has a coefficient, NaN unless all are identified.

    `identified` says whether the effects and the earlier regressors leave any variation in one.
    Given `instruments` (N, T, L) with their `negligible`, it is two-stage least squares. They
    include the exogenous regressors.
    """

    def __init__(
        self, x: Absorbed, fixed: FixedEffects, negligible: AnyArray, instruments: Any = None
    ) -> None:
        self.fixed, self.paths, columns = fixed, x.paths, fixed.whiten(x.within)
        if instruments is not None:
            span = _least_norm_basis(fixed.whiten(instruments[0]), instruments[1])[0]
            columns = matmul(span, einsum("itl,itk->lk", span, columns))
        self.basis, self.to_slope, self.identified = self._orthonormalised(columns, negligible)
        self._columns = self.basis if columns is x.within else matmul(x.within, self.to_slope)

    def _orthonormalised(self, columns: AnyArray, negligible: AnyArray) -> tuple[AnyArray, ...]:
        basis, to_slope = orthonormalise(columns)
        identified = jnp.abs(jnp.sum(basis * columns, axis=(0, 1))) > negligible
        return basis, jnp.where(jnp.all(identified), to_slope, jnp.nan), identified

    def fitted(self, coordinates: AnyArray) -> AnyArray:
        """(N, T): what the coefficients `to_slope @ coordinates` explain."""
        return (self._columns * coordinates).sum(-1)

    def scores(self, errors: AnyArray) -> AnyArray:
        """(N, P): each unit's residuals (N, T) times its regressors, in those coordinates."""
        return self.cell_scores(errors).sum(1)

    def cell_scores(self, errors: AnyArray) -> AnyArray:
        return self.basis * self.fixed.whiten(errors[..., None])


class LeastNorm(Design):
    """A combination of coefficients that is not identified stays at zero, and the rest are fitted.

    `identified` marks the coefficients that all solutions agree on.
    """

    def _orthonormalised(self, columns: AnyArray, negligible: AnyArray) -> tuple[AnyArray, ...]:
        return _least_norm_basis(columns, negligible)


def _least_norm_basis(columns: AnyArray, negligible: AnyArray) -> tuple[AnyArray, ...]:
    xp, size = namespace(columns), columns.shape[-1]
    if not size:
        return columns, xp.eye(0, dtype=columns.dtype), negligible > 0
    scales = xp.where(negligible > 0, negligible, 1)
    basis, lengths, axes = svd((columns / scales).reshape(-1, size))
    kept = lengths > 1
    to_slope = axes.T / scales[:, None] / xp.where(kept, lengths, xp.inf)
    identified = xp.where(kept, 0, axes.T**2).sum(1) < xp.finfo(axes.dtype).eps ** 0.5
    return (basis * kept).reshape(columns.shape), to_slope, identified


def regress(
    y: AnyArray,
    x: AnyArray,
    fixed: FixedEffects,
    design: Callable[..., Design] = Design,
    instruments: AnyArray = None,
    correction: AnyArray = None,
    by_cell: bool = False,
    slope: AnyArray = None,
) -> Regression:
    """Regress y (N, T) on x (N, T, K) and the `fixed` effects.

    `correction` (P,) is added to the normal equations' right side, and moves the whole fit with it.
    Given a `slope` (K,), the effects and the residuals are those at it.
    """
    xp, n_terms = namespace(y, x), x.shape[-1]
    blocks = [x, y[..., None], *([] if instruments is None else [instruments])]
    blocks = blocks if y.size > _APART_FROM else [xp.concatenate(blocks, -1)]
    found = [(fixed.absorb(z), fixed.negligible(z)) for z in blocks if z.size]
    found = jax.tree.map(lambda *parts: xp.concatenate(parts, -1), *found)
    (of_y, least), of_x, (of_z, least_of_z) = (
        jax.tree.map(lambda part: part[..., at], found)  # noqa: B023
        for at in (n_terms, slice(n_terms), slice(n_terms + 1, None))
    )
    exogenous = None if instruments is None else (of_z.within, least_of_z)
    regressors = design(of_x[0], fixed, of_x[1], exogenous)

    coordinates = regressors.scores(of_y.within).sum(0)
    if correction is not None:
        coordinates += matmul(correction, regressors.to_slope)
    errors = of_y.within - regressors.fitted(coordinates)
    beta = matmul(regressors.to_slope, coordinates)
    if slope is not None:
        beta, errors = slope, residuals(of_y.within, of_x[0].within, slope)
    alpha = jax.tree.map(
        lambda of_y, of_x: residuals(of_y, of_x, beta), of_y.paths, regressors.paths
    )
    ssr = (fixed.whiten(errors[..., None]) ** 2).sum()
    scores = regressors.cell_scores(errors) if by_cell else regressors.scores(errors)
    return Regression(
        beta=beta,
        influence=matmul(scores, regressors.to_slope.T),
        alpha=fixed.where_seen(alpha),
        errors=errors,
        x_paths=regressors.paths,
        bread=matmul(regressors.to_slope, regressors.to_slope.T),
        identified=regressors.identified,
        ssr=ssr,
        exact=xp.sqrt(ssr) <= least,
        converged=None if found[0].converged is None else found[0].converged.all(),
    )


def regress_given_groups(
    y: Array,
    x: Array,
    observed: Array | None,
    groups: Array,
    instruments: Array | None = None,
    factors: tuple[Levels, ...] = (),
    slope: Array | None = None,
    *,
    max_groups: int,
    effects: Effects,
    by_cell: bool = False,
) -> Regression:
    """`regress` on the `effects` of a partition (N,), with labels below `max_groups`."""
    fixed = with_factors(Grouping(groups, max_groups, observed, effects, like=y), factors)
    return regress(y, x, fixed, Design, instruments, by_cell=by_cell, slope=slope)


def least_squares(y: Array, x: Array) -> Array:
    """(K,) slope of y (N, T) on x (N, T, K) alone."""
    basis, to_slope = orthonormalise(x)
    return matmul(to_slope, matmul(y.ravel(), basis.reshape(y.size, x.shape[-1])))


def has_own_variation(to_slope: Array, x: Array, observed: Array | None) -> Array:
    """(K,) from the triangle that `orthonormalise` gave for x, or for what is left of it."""
    return jnp.abs(jnp.diagonal(to_slope)) * negligible_variation(x, observed) < 1
