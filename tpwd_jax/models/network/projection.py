"""The slope, given the groups: Poisson's own, or the robust projection's.

The robust one adds free loadings on factors to the weighted regression of each Newton step. Its
slope so makes the residuals orthogonal to the regressors net of those factors. The loadings stay
out of the mean itself, where a few zeros would send them to infinity.
"""

from typing import NamedTuple

import numpy as np

from tpwd_jax.models.network.factors import Factors, find_factors, less_loadings
from tpwd_jax.models.network.flows import Flows, Groups
from tpwd_jax.models.network.poisson import PoissonFit, fit_poisson, less_effects, rounding

_MOST_ROUNDS = 30
_SETTLED = 1e-8  # the mean square of a step in log flows, weighted by them


class Projection(NamedTuple):
    """The slope sets the sum of each regressor's `scores` to zero."""

    fit: PoissonFit
    instruments: np.ndarray  # (K, T, n, m): the regressors, net of all that is taken out
    scores: np.ndarray  # (K, T, n, m)
    jacobian: np.ndarray  # (K, K)
    factors: Factors


def project(flows: Flows, groups: Groups, is_robust: bool) -> Projection:
    fit, factors = fit_poisson(flows, groups), Factors.none(flows)
    if is_robust and fit.converged:
        factors = find_factors(flows, groups)
    for _ in range(_MOST_ROUNDS):
        found = _linearised(flows, groups, fit, factors)
        if not any(factors.counts) or not fit.converged:
            return found
        step = np.linalg.lstsq(found.jacobian, found.scores.sum((1, 2, 3)))[0]
        size = np.vdot(fit.fitted, np.tensordot(step, flows.x, 1) ** 2) / flows.y.sum()
        if size <= max(_SETTLED, rounding(1)):
            return found
        fit = _at(fit.beta + step / max(np.sqrt(size), 1), flows, groups)
    return found._replace(fit=found.fit._replace(converged=False, steps=_MOST_ROUNDS))


def _linearised(flows: Flows, groups: Groups, fit: PoissonFit, factors: Factors) -> Projection:
    mean = fit.fitted
    x = instruments = less_effects(flows.x, mean, groups)
    scores = x * (flows.y - mean)
    if any(factors.counts):
        relative = flows.y / np.where(mean > 0, mean, np.inf) - 1
        net = less_loadings(np.concatenate([x, relative[None]]), mean, groups, factors)
        noisy = factors.noisy[:, None, None, None]
        instruments = np.where(noisy, net[:-1], x)
        scores = np.where(noisy, net[:-1] * mean * net[-1], scores)
    jacobian = np.tensordot(instruments * mean, x, ((1, 2, 3), (1, 2, 3)))
    return Projection(fit, instruments, scores, jacobian, factors)


def _at(beta: np.ndarray, flows: Flows, groups: Groups) -> PoissonFit:
    """The effects that go with a slope."""
    offset = np.tensordot(beta, flows.x, 1) + (0 if flows.offset is None else flows.offset)
    # Regressors of zeros have no slope, and keep the shapes for which the program is compiled.
    held = flows._replace(x=np.zeros_like(flows.x), offset=offset)
    return fit_poisson(held, groups)._replace(beta=beta)
