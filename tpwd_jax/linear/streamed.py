"""The regression on very many units, in three passes over blocks of them.

The first finds the fixed effects. The second reduces what they leave to a triangle with the same
cross products, which `regress` takes in the panel's place. The third gives the residuals.
"""

from typing import Any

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


def regress_in_blocks(by_unit: tuple, n_units: int, **settings: Any) -> Regression:
    """`regress_given_groups` of y, x, `observed` and the groups, which are on the host."""
    whole = summed(over_blocks(block_totals, by_unit, **settings))
    triangles, negligible, paths = zip(
        *over_blocks(_reduced, by_unit, whole, **settings), strict=True
    )
    triangle = np.linalg.qr(np.concatenate(triangles), mode="r")
    fit = run(_regress_reduced, triangle, np.hypot.reduce(negligible), paths[0], whole, **settings)
    by_block = over_blocks(_residuals, by_unit, whole, fit.beta, fit.bread, **settings)
    errors, influence = joined(by_block, n_units)
    return fit._replace(errors=errors, influence=influence)


def block_totals(
    y: Array, x: Array, observed: Array, groups: Array, max_groups: int, effects: Effects
) -> Totals:
    return Grouping(groups, max_groups, observed, effects, y).totals(stacked(y, x))


def _reduced(
    y: Array,
    x: Array,
    observed: Array,
    groups: Array,
    whole: Totals,
    max_groups: int,
    effects: Effects,
) -> tuple[Array, Array, Array]:
    fixed, z = Grouping(groups, max_groups, observed, effects, y, whole), stacked(y, x)
    within, paths = fixed.absorb(z)
    return triangular_factor(fixed.whiten(within).reshape(y.size, -1)), fixed.negligible(z), paths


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
    max_groups: int,
    effects: Effects,
) -> Regression:
    fit = regress(triangle[:, -1:], triangle[:, None, :-1], _Reduced(negligible, paths))
    grouping = Grouping(jnp.zeros(1, jnp.int32), max_groups, None, effects, paths[:1], whole)
    return fit._replace(alpha=grouping.where_seen(fit.alpha))


def _residuals(
    y: Array,
    x: Array,
    observed: Array,
    groups: Array,
    whole: Totals,
    beta: Array,
    bread: Array,
    max_groups: int,
    effects: Effects,
) -> tuple[Array, Array]:
    within = Grouping(groups, max_groups, observed, effects, y, whole).absorb(stacked(y, x)).within
    errors = residuals(within[..., -1], within[..., :-1], beta)
    return errors, matmul((weighted(within[..., :-1], observed) * errors[..., None]).sum(1), bread)
