"""The soft slope (ours): the mixture's own, with each unit in each group by its probability.

Hard labels bias the slope at fixed T however large N is. The mixture's slope is free of that bias
if its prior depends on the regressors.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from tpwd_jax.core.clustering import Dendrogram, count_groups, cut, relabel
from tpwd_jax.core.linkage import without_padding
from tpwd_jax.core.linking import link_on_host
from tpwd_jax.core.refinement import START_HEIGHT, first_count, noise_variance
from tpwd_jax.linear.covariance import covariance_of
from tpwd_jax.linear.data import Data, project
from tpwd_jax.linear.regression import Regression
from tpwd_jax.mixture.ascent import maximise, posteriors, slope_and_influence
from tpwd_jax.mixture.covariates import inverse_root
from tpwd_jax.mixture.em import Limits, Mixture
from tpwd_jax.mixture.error_model import VARIANCE_FLOOR
from tpwd_jax.mixture.membership import error_model
from tpwd_jax.mixture.merging import ROOM, Candidate, Search, merge_closest, search, starting_sizes
from tpwd_jax.mixture.price import group_price
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.search import Found, tuning_of
from tpwd_jax.models.gfe.soft_problem import Problem, mixture_of, soft_problem, within_groups
from tpwd_jax.progress import progress_bar


class Selection(NamedTuple):
    """How readily a further group is believed. A spare one costs the slope less than a lost one."""

    share: float  # of BIC's price for a group
    temperature: float  # a criterion this much over the best has 1/e of the best's weight


_WITHOUT_FEEDBACK = Selection(1 / 2, 6.0)
# A lagged outcome stands in for a lost group, which both hides the loss and biases its slope.
_WITH_FEEDBACK = Selection(3 / 8, 16.0)
_LEAST_LOG_N = 6.0  # a spare group gains about 2 a parameter, however few the units
_LEAST_WEIGHT = 0.1
_STRIDE_FROM = 6
_PATIENCE = 2.0
_TOLERANCE = 0.002  # of BIC's price for one group


class Softened(NamedTuple):
    groups: np.ndarray  # (N,)
    fit: Regression
    probabilities: np.ndarray | None  # (N, G); None if the groups leave the slope unidentified
    converged: bool = True


class Mixtures(NamedTuple):
    """What a search found, and what it was made on."""

    candidates: list[Candidate]  # one for each number of components, the best first
    problem: Problem


def find_mixtures(
    data: Data, found: Found, fit: Regression, lagged_outcome: bool, options: Options
) -> Mixtures:
    """Merge down from a low cut of the dendrogram. `fit` is that of the `found` groups."""
    effects, n_groups, (linkage, threshold, *_) = options.effects, len(fit.alpha), found.partition
    noise = error_model(fit.errors, data.observed, found.groups, options)
    variance = noise_variance(linkage, fit.ssr, data.n_cells * (1 - n_groups / data.n_units))
    least = VARIANCE_FLOOR * variance * (1 - noise.correlation**2)
    numbers = np.array([_TOLERANCE * group_price(data, effects), least], data.y.dtype)
    # With a lagged outcome, least squares is consistent only for serially uncorrelated errors.
    limits = Limits(numbers[0], numbers[1], np.bool_(not lagged_outcome))
    problem, _ = soft_problem(data, found.groups, fit, noise, limits, effects)
    count = int(first_count(count_groups(found.tree, START_HEIGHT * threshold), n_groups))

    def descend(tree: Dendrogram, beta: np.ndarray) -> list[Candidate]:
        for n_start in starting_sizes(count, max(data.n_units // 2, options.n_groups or 1)):
            start = mixture_of(data, cut(tree, n_start), beta, noise, effects)[1]
            # More components take a larger program, so fewer go first where they should be ample.
            ample = n_groups < ROOM and (options.n_groups or 0) <= ROOM < n_start
            for n_first in (ROOM, n_start) if ample else (n_start,):
                tried = _search(problem, start, n_first, options)
                if options.n_groups or _ranked(tried)[0].n_components < n_first:
                    return tried
        return tried

    candidates = descend(found.tree, fit.beta)
    if problem.responds.any():
        # Too steep a slope on a lagged outcome hides the groups' levels, which keeps it steep.
        flatter = np.where(problem.responds, fit.beta / 2, fit.beta)
        tree = link_on_host(data, flatter, *tuning_of(data, options)).tree
        candidates += descend(without_padding(tree, data.n_units), flatter)
    return Mixtures(_ranked(candidates), problem)


def generous_groups(mixtures: Mixtures) -> np.ndarray:
    """(N,) labels with a group to spare, which more units may show to be real."""
    (data, objective, *_), more = mixtures.problem, mixtures.candidates[0].n_components + 1
    for candidate in sorted(mixtures.candidates, key=lambda each: each.n_components != more):
        groups = relabel(candidate.fit.groups)
        if project(data, groups, objective.effects).identified.all():
            break
    return groups


def on_all_units(
    data: Data, groups: np.ndarray, fit: Regression, of_sample: Mixtures, options: Options
) -> Mixtures:
    """Merge down from the `groups` that every unit was assigned to, and their `fit`."""
    noise, limits = (
        error_model(fit.errors, data.observed, groups, options),
        of_sample.problem.objective.limits,
    )
    problem, start = soft_problem(data, groups, fit, noise, limits, options.effects)
    return Mixtures(_ranked(_search(problem, start, len(fit.alpha), options)), problem)


def soften(data: Data, mixtures: Mixtures) -> Softened:
    """The groups of the best mixture whose labels identify the slope, and the soft slope."""
    candidates, problem = mixtures
    effects = problem.objective.effects
    for position, best in enumerate(candidates):  # noqa: B007
        groups = relabel(best.fit.groups)
        fit = project(data, groups, effects)
        if fit.identified.all():
            break
    else:
        return Softened(groups, fit, None)
    components = np.empty(len(fit.alpha), int)
    components[groups] = best.fit.groups
    chances = posteriors(problem.objective, best.fit, components)
    if fit.exact:
        return Softened(groups, fit, chances)

    beta, influence = (
        (values @ problem.to_slope.T).astype(fit.beta.dtype)
        for values in _averaged(problem, candidates[position:])
    )
    shift = beta - fit.beta
    errors = fit.errors - np.nan_to_num(within_groups(data, groups, fit, effects) @ shift)
    fit = fit._replace(
        beta=beta,
        influence=influence,
        alpha=fit.alpha - fit.x_paths @ shift,
        errors=errors,
        ssr=np.sum(errors**2),
    )
    return Softened(groups, fit, chances, best.fit.converged)


def _averaged(problem: Problem, candidates: list[Candidate]) -> tuple[np.ndarray, np.ndarray]:
    """The slope (K,) and the influence (N, K), over the mixtures that come close to the first.

    A choice between two of them would be a coin's toss. The influence is stretched so that its
    covariance also holds how far their slopes differ.
    """
    excess = np.array([each.criterion - candidates[0].criterion for each in candidates])
    # Less the least weight, so that the slope does not jump where a mixture drops out.
    weights = np.exp(-excess / _selection(problem).temperature) - _LEAST_WEIGHT
    weights = weights[weights > 0] / weights[weights > 0].sum()
    slopes, influence = [], np.zeros((problem.objective.n_units, len(problem.responds)))
    for weight, candidate in zip(weights, candidates, strict=False):
        slope, own = slope_and_influence(problem.objective, candidate.fit)
        slopes.append(slope)
        influence += weight * own
    beta, cov = weights @ slopes, covariance_of(influence)
    to_white = inverse_root(cov)
    gaps = np.sqrt(weights)[:, None] * (slopes - beta) @ to_white
    between, axes = np.linalg.eigh(gaps.T @ gaps)
    axes = to_white @ axes
    return beta, influence + influence @ (axes * (np.sqrt(1 + between) - 1) @ axes.T @ cov)


def _selection(problem: Problem) -> Selection:
    return _WITH_FEEDBACK if problem.responds.any() else _WITHOUT_FEEDBACK


def _search(problem: Problem, start: Mixture, n_start: int, options: Options) -> list[Candidate]:
    objective = problem.objective
    price = _selection(problem).share * group_price(problem.data, options.effects, _LEAST_LOG_N)

    def charged(n_components: int) -> float:
        """Each path takes up a unit's worth of noise, which is a growing share of what is left."""
        return -objective.n_units * math.log1p(-n_components / (objective.n_units + 1))

    def merge(mixture: Mixture, n_components: int) -> Mixture:
        for _ in range(np.count_nonzero(mixture.sizes) - n_components):
            mixture = merge_closest(mixture, objective.free_level)
        return mixture

    how = Search(partial(maximise, objective), merge, price, _STRIDE_FROM, _PATIENCE)
    with progress_bar("Refining", options.progress) as advance:
        candidates = search(
            how._replace(charged=charged), start, n_start, options.n_groups, advance
        )
    return candidates[-1:] if options.n_groups else candidates


def _ranked(candidates: list[Candidate]) -> list[Candidate]:
    best_of: dict[int, Candidate] = {}
    for candidate in sorted(candidates, key=lambda candidate: candidate.criterion):
        best_of.setdefault(candidate.n_components, candidate)
    return list(best_of.values())
