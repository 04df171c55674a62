"""Step 1: the preliminary slope that the options ask for, and our other starts beside it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.nuclear.completion import Completion, complete
from tpwd_jax.core.settings import Settings, Values
from tpwd_jax.core.tuning import rules
from tpwd_jax.core.tuning.neighbours import matched_slope
from tpwd_jax.core.tuning.robust import remove_common_effects
from tpwd_jax.device.linalg import AnyArray, eigh, einsum, matmul
from tpwd_jax.linear.cells import demean, nonzero, residuals, stacked
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.regression import least_squares

# So many regressors can average their own noise away, and together stand in for the groups' paths.
_MANY_TERMS = 5


class Opening(NamedTuple):
    beta: AnyArray  # (K,)
    psi: AnyArray  # NaN if none was used
    converged: AnyArray
    steps: AnyArray
    # Where the regressors carry most of the group effects, as a lagged outcome does, the residuals
    # at the nuclear-norm slope show no groups. These starts do not share that failure: the slope
    # between matched units, and for many regressors that without their common factors.
    others: AnyArray = None  # (S, K)
    pull: AnyArray = None  # (K, K): of a fallback on the first of them


def opening(cells: Cells, values: Values, settings: Settings) -> Opening:
    if settings.first_step in ("nnr", "nn"):
        if cells.instruments is not None:
            return _indirect_slope(cells, values, settings)
        return nuclear_first_step(cells, values.psi, settings)[0]
    beta = values.start
    if settings.first_step == "within":
        z = demean(stacked(cells.y, cells.x), cells.observed, 1)
        beta = least_squares(z[..., -1], z[..., :-1])
    return Opening(beta, jnp.nan * values.psi, jnp.array(True), jnp.int32(0))


def nuclear_first_step(cells: Cells, psi: Array, settings: Settings) -> tuple[Opening, Completion]:
    """At `psi`, or at the rule's where that is NaN."""
    observed, z, others, pull = cells.observed, stacked(cells.y, cells.x), None, None
    z = demean(z, observed, 1) if settings.effects.by_unit else z
    rule = rules.paper_psi(cells.n_units.astype(z.dtype), z.shape[1])
    if settings.tuning == "auto":
        z, weights = remove_common_effects(z, observed, settings.effects)
        matched, pull = matched_slope(z, observed)
        others = jnp.stack([matched, *([_defactored_slope(z)] * (len(pull) >= _MANY_TERMS))])
        # Scaling a whole unit keeps the model: its slope is the same, its path still low rank.
        z *= weights[:, None, None]
        pooled = residuals(z[..., -1], z[..., :-1], least_squares(z[..., -1], z[..., :-1]))
        rule = rules.auto_psi(pooled, cells.n_cells, rule)
    psi, penalised = jnp.where(jnp.isnan(psi), rule, psi), settings.first_step == "nnr"
    given = (observed, psi if penalised else None, settings.optimizer)
    (beta, converged, steps), _ = found = complete(z[..., -1], z[..., :-1], *given)
    return Opening(beta, psi if penalised else jnp.nan * psi, converged, steps, others, pull), found


def _indirect_slope(cells: Cells, values: Values, settings: Settings) -> Opening:
    """Ours: the ratio of the first steps of y and of x on the instruments."""
    (y, x, observed, *_), z, split = cells, cells.instruments, -settings.n_endogenous
    outcomes = jnp.concatenate([y[None], jnp.moveaxis(x[..., split:], -1, 0)])
    starts = jax.lax.map(
        lambda y: nuclear_first_step(Cells(y, z, observed), values.psi, settings)[0][:4], outcomes
    )
    # The reduced forms are regressed on one another, beside the same effects.
    reduced = matmul(z, starts[0].T)
    columns = jnp.concatenate([x[..., :split], reduced[..., 1:]], -1)
    pooled = jnp.zeros(len(y), jnp.int32), 1, settings.effects
    beta = Cells(reduced[..., 0], columns, observed).regress(*pooled).beta
    return Opening(jnp.nan_to_num(beta), starts[1][0], starts[2].all(), starts[3][0])


def _defactored_slope(z: Array) -> Array:
    """(K,) from centred z = (x, y), off the third of the time paths that x follows most.

    Regressors that follow the groups do so in these, and the groups' effects go with them.
    """
    x = z[..., :-1] / nonzero(jnp.sqrt(jnp.sum(z[..., :-1] ** 2, (0, 1))))
    paths = eigh(einsum("itk,isk->ts", x, x))[1][:, -(z.shape[1] // 3) :]
    z -= einsum("tr,irk->itk", paths, einsum("tr,itk->irk", paths, z))
    return least_squares(z[..., -1], z[..., :-1])
