"""The regression on very many units, in three passes over blocks of them.

The first finds the fixed effects. The second reduces what they leave to a triangle with the same
cross products, which `regress` takes in the panel's place. The third gives the residuals.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import matmul, triangular_factor
from tpwd_jax.device.streaming import joined, over_blocks, summed
from tpwd_jax.linear.cells import residuals, stacked, weighted
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Absorbed, FixedEffects, Grouping, Totals
from tpwd_jax.linear.regression import Regression, regress


def regress_in_blocks(
    by_unit: tuple, n_units: int, slope: np.ndarray | None, max_groups: int, effects: Effects
) -> Regression:
    """`regress_given_groups` of y, x, `observed` and the groups, which are on the host."""
    whole = summed(over_blocks(block_totals, by_unit, max_groups=max_groups, effects=effects))
    by_block = over_blocks(_reduced, by_unit, whole, effects=effects)
    triangles, negligible, paths = zip(*by_block, strict=True)
    triangle = np.linalg.qr(np.concatenate(triangles), mode="r")
    reduced = (triangle, np.hypot.reduce(negligible), paths[0], whole, slope)
    fit = run(_regress_reduced, *reduced, effects=effects)
    by_block = over_blocks(_residuals, by_unit, whole, fit.beta, fit.bread, effects=effects)
    errors, influence = joined(by_block, n_units)
    return fit._replace(errors=errors, influence=influence)


def block_totals(
    y: Array, x: Array, observed: Array, groups: Array, max_groups: int, effects: Effects
) -> Totals:
    fixed = Grouping(groups, max_groups, observed, effects, y)
    of_x, of_y = fixed.totals(x), fixed.totals(y[..., None])
    return of_y._replace(sums=stacked(of_y.sums[..., 0], of_x.sums))


def _absorbed(
    y: Array, x: Array, observed: Array, groups: Array, whole: Totals, effects: Effects
) -> tuple[FixedEffects, Absorbed, Absorbed]:
    """x and y apart: XLA does not vectorise along a last axis of a few columns."""

    def fixed(columns: slice) -> Grouping:
        own = whole._replace(sums=whole.sums[..., columns])
        return Grouping(groups, len(own.sums), observed, effects, y, own)

    for_y = fixed(slice(-1, None))
    return for_y, fixed(slice(-1)).absorb(x), for_y.absorb(y[..., None])


def _reduced(
    y: Array, x: Array, observed: Array, groups: Array, whole: Totals, effects: Effects
) -> tuple[Array, Array, Array]:
    fixed, *parts = _absorbed(y, x, observed, groups, whole, effects)
    columns = jnp.concatenate([jnp.moveaxis(fixed.whiten(part.within), -1, 0) for part in parts])
    return (
        triangular_factor(columns.reshape(-1, y.size).T),
        jnp.concatenate([fixed.negligible(x), fixed.negligible(y[..., None])]),
        jnp.concatenate([part.paths for part in parts], -1),
    )


class _Reduced(FixedEffects):
    """Effects that are already out."""

    def __init__(self, negligible: Array, paths: Array) -> None:
        self.observed, self._negligible, self._paths = None, negligible, paths

    def absorb(self, z: Array) -> Absorbed:
        return Absorbed(z, self._paths)

    def negligible(self, z: Array) -> Array:
        return self._negligible


def _regress_reduced(
    triangle: Array,
    negligible: Array,
    paths: Array,
    whole: Totals,
    slope: Array | None,
    effects: Effects,
) -> Regression:
    fit = regress(
        triangle[:, -1:], triangle[:, None, :-1], _Reduced(negligible, paths), slope=slope
    )
    grouping = Grouping(jnp.zeros(1, jnp.int32), len(paths), None, effects, paths[:1], whole)
    return fit._replace(alpha=grouping.where_seen(fit.alpha))


def _residuals(
    y: Array,
    x: Array,
    observed: Array,
    groups: Array,
    whole: Totals,
    beta: Array,
    bread: Array,
    effects: Effects,
) -> tuple[Array, Array]:
    _, (x, *_), (y, *_) = _absorbed(y, x, observed, groups, whole, effects)
    errors = residuals(y[..., 0], x, beta)
    return errors, matmul((weighted(x, observed) * errors[..., None]).sum(1), bread)
