"""The preliminary slope that the options ask for."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.core.nuclear.completion import Completion, FirstStep, complete
from tpwd_jax.core.tuning import rules
from tpwd_jax.core.tuning.neighbours import matched_slope
from tpwd_jax.core.tuning.robust import remove_common_effects
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import eigh, einsum
from tpwd_jax.linear.cells import demean, has_holes, nonzero, presence, residuals, stacked
from tpwd_jax.linear.data import Data, project_pooled
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import least_squares
from tpwd_jax.options import Tuning

# So many regressors can average their own noise away, and together stand in for the groups' paths.
_MANY_TERMS = 5


class Start(NamedTuple):
    beta: np.ndarray
    method: str  # "nnr", "nn", "within", "given", or "none" without regressors
    psi: float | None = None
    converged: bool = True
    steps: int = 0


def preliminary_slope(data: Data, options: Tuning) -> Start:
    if not isinstance(options.first_step, str):
        return Start(np.array(options.first_step, dtype=options.dtype), "given")
    if data.n_terms == 0:
        return Start(np.zeros(0, options.dtype), "none")
    if data.instruments is not None:
        return _indirect_slope(data, options)
    if uses_within(options):
        return Start(run(within_first_step, *data.arrays), "within")
    psi = None
    if options.first_step == "nnr":
        psi = np.array(options.psi or rules.paper_psi(data.n_units, data.n_periods), options.dtype)
    settings = {"tuning": options.tuning, "effects": options.effects, "by_rule": not options.psi}
    for by_newton in (
        (True, False) if psi is not None and not has_holes(data.observed) else (False,)
    ):
        found, used = run(nuclear_slope, *data.arrays, psi, **settings, by_newton=by_newton)
        if found.converged:
            break
    (beta, converged, steps), used = found, options.psi or (None if used is None else float(used))
    return Start(beta, options.first_step, used, bool(converged), int(steps))


def _indirect_slope(data: Data, options: Tuning) -> Start:
    """Ours: the ratio of the first steps of y and of x on the instruments."""
    n_endogenous, x = data.specification.n_endogenous, np.asarray(data.x)
    z = np.asarray(data.instruments)
    starts = [
        preliminary_slope(data._replace(y=y, x=data.instruments, instruments=None), options)
        for y in (data.y, *np.moveaxis(x[..., -n_endogenous:], -1, 0).copy())
    ]
    # The reduced forms are regressed on one another, beside the same effects.
    reduced = z @ np.transpose([start.beta for start in starts])
    columns = np.concatenate([x[..., :-n_endogenous], reduced[..., 1:]], -1)
    fit = project_pooled(
        data._replace(y=reduced[..., 0], x=columns, instruments=None), options.effects
    )
    converged = all(start.converged for start in starts)
    return starts[0]._replace(beta=np.nan_to_num(fit.beta), converged=converged)


def other_starts(data: Data, fallback: np.ndarray, effects: Effects) -> np.ndarray:
    return run(other_first_steps, *data.arrays, fallback, effects=effects)


def uses_within(options: Tuning) -> bool:
    return options.effects.levels_only and options.first_step == "nnr" and options.psi is None


def nuclear_first_step(
    y: Array,
    x: Array,
    observed: Array,
    psi: Array | None,
    tuning: str,
    effects: Effects,
    by_rule: bool,
    by_newton: bool = False,
) -> tuple[Completion, Array | None]:
    """The NNR slope, or the NN slope if `psi` is None, and the psi used.

    With `by_rule`, `psi` is the printed one, which the default rule puts in the data's units.
    """
    z = _free_of_levels(y, x, observed, effects)
    if tuning == "auto":
        z, weights = remove_common_effects(z, observed, effects)
        # Scaling a whole unit keeps the model: its slope is the same, its path still low rank.
        z *= weights[:, None, None]
    y, x = z[..., -1], z[..., :-1]
    if psi is not None and by_rule and tuning == "auto":
        pooled = residuals(y, x, least_squares(y, x))
        psi = rules.auto_psi(pooled, presence(y, observed).sum(), psi)
    return complete(y, x, observed, psi, by_newton), psi


def nuclear_slope(*arrays: Any, **settings: Any) -> tuple[FirstStep, Array | None]:
    """`nuclear_first_step` without the singular values, which take a decomposition."""
    completion, psi = nuclear_first_step(*arrays, **settings)
    return completion.first_step, psi


def other_first_steps(
    y: Array, x: Array, observed: Array, fallback: Array, effects: Effects
) -> Array:
    """(S, K), our checks on the nuclear-norm slope: that between matched units, and for many
    regressors that without their common factors."""
    z, _ = remove_common_effects(_free_of_levels(y, x, observed, effects), observed, effects)
    matched = matched_slope(z, observed, fallback)
    return (
        jnp.stack([matched, _defactored_slope(z)]) if x.shape[-1] >= _MANY_TERMS else matched[None]
    )


def _defactored_slope(z: Array) -> Array:
    """(K,) from centred z = (x, y), off the third of the time paths that x follows most.

    Regressors that follow the groups do so in these, and the groups' effects go with them.
    """
    x = z[..., :-1] / nonzero(jnp.sqrt(jnp.sum(z[..., :-1] ** 2, (0, 1))))
    paths = eigh(einsum("itk,isk->ts", x, x))[1][:, -(z.shape[1] // 3) :]
    z -= einsum("tr,irk->itk", paths, einsum("tr,itk->irk", paths, z))
    return least_squares(z[..., -1], z[..., :-1])


def within_first_step(y: Array, x: Array, observed: Array) -> Array:
    """The within estimator (K,), which differences away whatever is constant in time."""
    z = demean(stacked(y, x), observed, 1)
    return least_squares(z[..., -1], z[..., :-1])


def _free_of_levels(y: Array, x: Array, observed: Array, effects: Effects) -> Array:
    """z = (x, y), less each unit's mean if units have effects of their own."""
    z = stacked(y, x)
    return demean(z, observed, 1) if effects.by_unit else z
