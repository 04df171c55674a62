"""The soft slope (ours): the mixture's own, with each unit in each group by its probability.

Hard labels bias the slope at fixed T however large N is. The mixture's slope is free of that bias
if its prior depends on the regressors.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from tpwd_jax.core.clustering import cut, relabel
from tpwd_jax.core.projection.effects import GROUP_TIME_UNIT, path_length
from tpwd_jax.core.projection.regression import Regression
from tpwd_jax.estimator.arrays import Data
from tpwd_jax.estimator.membership import error_law
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.partitions import project
from tpwd_jax.estimator.refinement import limits_of, mixture_of, starting_sizes
from tpwd_jax.estimator.rounds import Rounds
from tpwd_jax.estimator.trials import Trials
from tpwd_jax.mixture.ascent import Surface, climb, in_blocks, posteriors, slope_and_influence
from tpwd_jax.mixture.charts import Moments, inverse_covariance
from tpwd_jax.mixture.covariates import covariates, responds_to_errors
from tpwd_jax.mixture.em import Limits, Mixture
from tpwd_jax.mixture.likelihood import Units
from tpwd_jax.mixture.merging import ROOM, Candidate, Search, search
from tpwd_jax.progress import progress_bar

# Of a parameter, against twice the log likelihood: this, or half of BIC's if that is more. A spare
# group costs the slope less than a missing one.
_LEAST_PRICE = 3.0
_STRIDE_FROM = 6
_PATIENCE = 2.0
# A mixture whose criterion is this much over the best has 1/e of the best's weight in the slope.
_TEMPERATURE = 6.0
_LEAST_WEIGHT = 0.1


class Softened(NamedTuple):
    groups: np.ndarray  # (N,)
    fit: Regression
    probabilities: np.ndarray | None  # (N, G); None if the groups leave the slope unidentified


class Mixtures(NamedTuple):
    """What a search found, and what it was made on."""

    candidates: list[Candidate]  # one for each number of components, the best first
    surface: Surface
    to_slope: np.ndarray  # (K, K), as in `start_mixture`


def find_mixtures(
    data: Data, rounds: Rounds, fit: Regression, lagged_outcome: bool, options: Options
) -> Mixtures:
    """Merge down from a low cut of the dendrogram. `fit` is that of the rounds' groups."""
    effects = options.effects
    law = error_law(fit.errors, data.observed, rounds.groups, effects)
    limits = limits_of(data, rounds, law, lagged_outcome, effects)
    for n_start in starting_sizes(rounds, options.n_groups):
        labels = cut(rounds.linkage.tree, n_start)
        z, start, to_slope = mixture_of(data, labels, fit.beta, law, effects)
        surface = _surface(
            data, np.asarray(z), to_slope, rounds.groups, fit, start, limits, effects
        )
        # More components take a larger program, so fewer go first where they should be ample.
        ample = len(fit.alpha) < ROOM and (options.n_groups or 0) <= ROOM < n_start
        for n_first in (ROOM, n_start) if ample else (n_start,):
            candidates = _ranked(surface, start, n_first, options)
            if options.n_groups or candidates[0].n_components < n_first:
                return Mixtures(candidates, surface, to_slope)
    return Mixtures(candidates, surface, to_slope)


def generous_groups(mixtures: Mixtures, trials: Trials) -> np.ndarray:
    """(N,) labels with a group to spare, which more units may show to be real."""
    more = mixtures.candidates[0].n_components + 1
    for candidate in sorted(mixtures.candidates, key=lambda each: each.n_components != more):
        groups = relabel(candidate.fit.groups)
        if trials.project(groups).identified.all():
            break
    return groups


def on_all_units(
    data: Data, groups: np.ndarray, fit: Regression, limits: Limits, options: Options
) -> Mixtures:
    """Merge down from the `groups` that every unit was assigned to, and their `fit`."""
    effects = options.effects
    law = error_law(fit.errors, data.observed, groups, effects)
    z, start, to_slope = mixture_of(data, groups, fit.beta, law, effects)
    surface = _surface(data, np.asarray(z), to_slope, groups, fit, start, limits, effects)
    del z
    return Mixtures(_ranked(surface, start, len(fit.alpha), options), surface, to_slope)


def soften(data: Data, mixtures: Mixtures) -> Softened:
    """The best mixture's groups, and a slope that also weighs the mixtures that come close to it.

    A choice between two of them is a coin's toss, whose noise no standard error would show.
    """
    candidates, surface, to_slope = mixtures
    for position, best in enumerate(candidates):  # noqa: B007
        groups = relabel(best.fit.groups)
        fit = project(data, groups, surface.effects)
        if fit.identified.all():
            break
    else:
        return Softened(groups, fit, None)
    components = np.empty(len(fit.alpha), int)
    components[groups] = best.fit.groups
    chances = posteriors(surface, best.fit, components)
    if fit.exact:
        return Softened(groups, fit, chances)

    beta, influence, total = np.zeros(data.n_terms), np.zeros(fit.influence.shape), 0.0
    for candidate in candidates[position:]:
        # Less the least weight, so that the slope does not jump where a mixture drops out.
        weight = math.exp((best.criterion - candidate.criterion) / _TEMPERATURE) - _LEAST_WEIGHT
        if weight > 0:
            slope, pulls = slope_and_influence(surface, candidate.fit)
            beta, influence = beta + weight * slope, influence + weight * pulls
            total += weight
    beta, influence = (
        (values @ to_slope.T / total).astype(fit.beta.dtype) for values in (beta, influence)
    )
    shift = beta - fit.beta
    errors = fit.errors - np.nan_to_num(_within(data, groups, fit, surface.effects) @ shift)
    fit = fit._replace(
        beta=beta,
        influence=influence,
        alpha=fit.alpha - fit.x_paths @ shift,
        errors=errors,
        ssr=np.sum(errors**2),
    )
    return Softened(groups, fit, chances)


def _ranked(surface: Surface, start: Mixture, n_start: int, options: Options) -> list[Candidate]:
    n_parameters = path_length(options.effects, start.paths.shape[1]) + 1
    price = n_parameters * max(_LEAST_PRICE, math.log(surface.n_units) / 2)
    free_level = options.effects == GROUP_TIME_UNIT
    how = Search(partial(climb, surface), price, free_level, _STRIDE_FROM, _PATIENCE)
    with progress_bar("Refining", options.progress) as advance:
        candidates = search(how, start, n_start, options.n_groups, advance)
    if options.n_groups:
        return candidates[-1:]
    best_of: dict[int, Candidate] = {}
    for candidate in sorted(candidates, key=lambda candidate: candidate.criterion):
        best_of.setdefault(candidate.n_components, candidate)
    return list(best_of.values())


def _surface(
    data: Data,
    z: np.ndarray,
    to_slope: np.ndarray,
    groups: np.ndarray,
    fit: Regression,
    start: Mixture,
    limits: Limits,
    effects: str,
) -> Surface:
    """The likelihood of z. `groups` and their `fit` show how the regressors move within groups."""
    z, observed = z[: data.n_units], np.asarray(data.observed)[: data.n_units]
    within = _within(data, groups, fit, effects)
    responds = responds_to_errors(within, fit.errors, lagged_outcome=not limits.serial)
    centred = np.einsum("itk,kl->itl", z[..., :-1], np.linalg.inv(to_slope))
    present = np.broadcast_to(observed, fit.errors.shape)
    heard, features = covariates(centred, present, responds, effects == GROUP_TIME_UNIT)

    within = np.einsum("itk,kl->lit", np.nan_to_num(within), to_slope)
    metric = inverse_covariance(start.law.correlation, data.n_periods, effects)
    moments = np.tensordot(within @ metric, within, ((1, 2), (1, 2)))
    sums = Moments(moments, np.sum(features**2, axis=0, dtype=float), data.n_cells)
    blocks = in_blocks(Units(z, observed, heard, features), len(data.y))
    return Surface(blocks, data.n_units, sums, limits, effects)


def _within(data: Data, groups: np.ndarray, fit: Regression, effects: str) -> np.ndarray:
    """(N, T, K): what the effects leave of the regressors; NaN in the missing cells."""
    within = data.units(np.arange(data.n_units))[1] - fit.x_paths[groups]
    if effects == GROUP_TIME_UNIT:
        within -= np.nanmean(within, axis=1, keepdims=True)
    return within
