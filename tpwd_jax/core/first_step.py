"""The preliminary slope that the options ask for."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.core.linking import ONE_PROGRAM_UP_TO
from tpwd_jax.core.nuclear.completion import Completion, FirstStep, complete
from tpwd_jax.core.tuning import rules
from tpwd_jax.core.tuning.neighbours import matched_slope
from tpwd_jax.core.tuning.robust import remove_common_effects
from tpwd_jax.device.compiling import run, run_often
from tpwd_jax.device.linalg import AnyArray, eigh, einsum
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


class OtherStarts(NamedTuple):
    """Our checks on the nuclear-norm slope: that between matched units, and for many regressors
    that without their common factors."""

    slopes: AnyArray  # (S, K)
    pull: AnyArray  # (K, K): of a fallback on the first

    def at(self, fallback: np.ndarray) -> list[np.ndarray]:
        return [self.slopes[0] + self.pull @ fallback, *self.slopes[1:]]


class Opening(NamedTuple):
    start: Start
    others: OtherStarts | None = None  # under the default rule, beside a nuclear-norm start


def preliminary_slope(data: Data, options: Tuning) -> Start:
    return opening(data, options).start


def opening(data: Data, options: Tuning, retries: bool = True) -> Opening:
    """With `retries`, L-BFGS takes over where Newton's method fails."""
    if not isinstance(options.first_step, str):
        return Opening(Start(np.array(options.first_step, dtype=options.dtype), "given"))
    if data.n_terms == 0:
        return Opening(Start(np.zeros(0, options.dtype), "none"))
    if data.instruments is not None:
        return Opening(_indirect_slope(data, options, retries))
    if uses_within(options):
        return Opening(Start(run(within_first_step, *data.arrays), "within"))
    psi = None
    if options.first_step == "nnr":
        psi = np.array(options.psi or rules.paper_psi(data.n_units, data.n_periods), options.dtype)
    settings = {"tuning": options.tuning, "effects": options.effects, "by_rule": not options.psi}
    how = run_often if len(data.y) <= ONE_PROGRAM_UP_TO else run
    tries_newton = psi is not None and not has_holes(data.observed)
    for by_newton in (True, False) if tries_newton else (False,):
        found, used, others = how(first_steps, *data.arrays, psi, **settings, by_newton=by_newton)
        if found.converged or not retries:
            break
    (beta, converged, steps), used = found, options.psi or (None if used is None else float(used))
    return Opening(Start(beta, options.first_step, used, bool(converged), int(steps)), others)


def _indirect_slope(data: Data, options: Tuning, retries: bool) -> Start:
    """Ours: the ratio of the first steps of y and of x on the instruments."""
    n_endogenous, x = data.specification.n_endogenous, np.asarray(data.x)
    z = np.asarray(data.instruments)
    starts = [
        opening(data._replace(y=y, x=data.instruments, instruments=None), options, retries).start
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


def warms_up(options: Tuning, n_terms: int) -> bool:
    estimated = n_terms > 0 and isinstance(options.first_step, str)
    return options.tuning == "auto" and estimated and not uses_within(options)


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
) -> tuple[Completion, Array | None, OtherStarts | None]:
    """The NNR slope, or the NN slope if `psi` is None; the psi used; and our rule's other starts.

    With `by_rule`, `psi` is the printed one, which the default rule puts in the data's units.
    """
    z, others = _free_of_levels(y, x, observed, effects), None
    if tuning == "auto":
        z, weights = remove_common_effects(z, observed, effects)
        matched, pull = matched_slope(z, observed)
        more = [_defactored_slope(z)] if x.shape[-1] >= _MANY_TERMS else []
        others = OtherStarts(jnp.stack([matched, *more]), pull)
        # Scaling a whole unit keeps the model: its slope is the same, its path still low rank.
        z *= weights[:, None, None]
    y, x = z[..., -1], z[..., :-1]
    if psi is not None and by_rule and tuning == "auto":
        pooled = residuals(y, x, least_squares(y, x))
        psi = rules.auto_psi(pooled, presence(y, observed).sum(), psi)
    return complete(y, x, observed, psi, by_newton), psi, others


def first_steps(*arrays: Any, **settings: Any) -> tuple[FirstStep, Any, OtherStarts | None]:
    """`nuclear_first_step` without the singular values, which take a decomposition."""
    completion, psi, others = nuclear_first_step(*arrays, **settings)
    return completion.first_step, psi, others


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
