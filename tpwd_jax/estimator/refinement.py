"""Likelihood refinement of a partition (ours): EM from many small groups, merged down by BIC."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import pdist, squareform

from tpwd_jax.core.clustering import count_groups, cut, relabel
from tpwd_jax.device.compiling import run, run_loop
from tpwd_jax.estimator.problem import Problem, padded
from tpwd_jax.estimator.records import Round, misfit, record, slopes_disagree
from tpwd_jax.estimator.rounds import Rounds
from tpwd_jax.mixture.assignment import informed_posteriors
from tpwd_jax.mixture.classification import Verdict
from tpwd_jax.mixture.em import Limits, Mixture, run_em, start_mixture
from tpwd_jax.mixture.law import ErrorLaw
from tpwd_jax.progress import progress_bar

_LEAST_START = 12
_START_HEIGHT = 0.6  # of the threshold
_ROOM = 16
# Above this many components EM runs only at every few sizes, unless the best lies up there.
_STRIDE_FROM = 24
_STRIDE = 0.8
# Of the noise variance that the threshold stage found. Under heavy tails the likelihood rewards a
# perfect fit without bound, so a unit that is alone, or stuck at the end of an index, would
# outweigh the rest.
_VARIANCE_FLOOR = 0.25
_TOLERANCE = 0.002  # of the BIC's price for one group


class Candidate(NamedTuple):
    n_components: int
    bic: float
    mixture: Mixture
    groups: np.ndarray


def refine(problem: Problem, rounds: Rounds, lagged_outcome: bool) -> np.ndarray:
    """(N,) labels of the mixture with the best BIC, or with `n_groups` components if given."""
    wanted = problem.options.n_groups
    found = int(rounds.groups.max()) + 1
    low_cut = int(count_groups(rounds.tree, _START_HEIGHT * rounds.history[-1].threshold))
    most = max(problem.n_units // 2, wanted or 1)
    n_start = min(max(_LEAST_START, 2 * found, low_cut), most)
    law = problem.error_law(rounds.groups, problem.regress(rounds.groups))
    limits = _limits(problem, rounds, law, lagged_outcome)
    while True:
        z, start = _mixture_of(problem, cut(rounds.tree, n_start), rounds.history[-1].beta, law)
        with progress_bar("Refining", problem.options.progress) as advance:
            best = _search(problem, rounds, n_start, z, start, limits, advance)
        if wanted or best.n_components < n_start or n_start == most:
            break
        n_start = min(2 * n_start, most)
    if not _regressors_inform(problem, lagged_outcome):
        return relabel(best.groups)
    given = (z, problem.data.observed, best.mixture, limits.least_variance)
    return relabel(run(informed_posteriors, *given, effects=problem.options.effects).argmax(1))


def refined_verdict(
    problem: Problem, groups: np.ndarray, law: ErrorLaw, verdict: Verdict, lagged_outcome: bool
) -> Verdict:
    """`verdict` with the doubts that remain once the regressors are heard, as `refine` does."""
    if not _regressors_inform(problem, lagged_outcome):
        return verdict
    z, mixture = _mixture_of(problem, groups, problem.regress(groups).beta, law)
    given = (z, problem.data.observed, mixture, np.zeros((), z.dtype))
    chances = run(informed_posteriors, *given, effects=problem.options.effects)
    others = np.array(chances[:, : groups.max() + 1])
    others[np.arange(len(groups)), groups] = 0
    return verdict._replace(rival=others.argmax(1), doubt=others.sum(1))


def _regressors_inform(problem: Problem, lagged_outcome: bool) -> bool:
    # A lagged outcome holds the errors that the likelihood has already counted.
    return problem.n_terms > 0 and not lagged_outcome


def _mixture_of(
    problem: Problem, groups: np.ndarray, beta: np.ndarray, law: ErrorLaw
) -> tuple[jax.Array, Mixture]:
    room, effects = len(padded(np.zeros(groups.max() + 1), _ROOM)), problem.options.effects
    z, mixture = run(
        start_mixture, *problem.data, groups, beta, law, max_groups=room, effects=effects
    )
    return jax.device_put(z), mixture


def _search(
    problem: Problem,
    rounds: Rounds,
    n_start: int,
    z: jax.Array,
    start: Mixture,
    limits: Limits,
    advance: Callable[[float], object],
) -> Candidate:
    effects, wanted = problem.options.effects, problem.options.n_groups
    price = problem.group_price

    def descend(mixture: Mixture, levels: list[int]) -> list[Candidate]:
        candidates = []
        for level in levels:
            merged = _merge_down(mixture, level, problem.free_level)
            em = run_loop(run_em, z, problem.data.observed, merged, limits, effects=effects)
            mixture = em.mixture
            bic = price * level - 2 * float(em.log_likelihood)
            candidates.append(Candidate(level, bic, mixture, em.groups))
            advance(1 / len(levels))
        return candidates

    levels = [n_start]
    while levels[-1] > (wanted or 1):
        following = int(_STRIDE * levels[-1]) if levels[-1] > _STRIDE_FROM else levels[-1] - 1
        levels.append(max(following, wanted or 1))
    candidates = descend(start, levels)
    if wanted:
        return candidates[-1]
    best = min(range(len(levels)), key=lambda index: candidates[index].bic)
    above, below = max(best - 1, 0), min(best + 1, len(levels) - 1)
    if levels[above] - levels[below] > below - above:
        skipped = list(range(levels[above] - 1, levels[below], -1))
        candidates += descend(candidates[above].mixture, skipped)
    return _choose(problem, candidates, rounds.history[-1])


def _limits(problem: Problem, rounds: Rounds, law: ErrorLaw, lagged_outcome: bool) -> Limits:
    last = rounds.history[-1]
    spare_cells = problem.n_cells * (1 - len(last.sizes) / problem.n_units)
    scales = problem.profiles(rounds.tree_beta)
    variance = min(float(scales.sigma) ** 2, last.ssr / max(spare_cells, 1))
    least = _VARIANCE_FLOOR * variance * (1 - float(law.correlation) ** 2)
    numbers = (_TOLERANCE * problem.group_price, max(least, float(scales.rounding) ** 2))
    # With a lagged outcome, least squares is consistent only for serially uncorrelated errors.
    return Limits._make([*np.array(numbers, problem.options.dtype), np.bool_(not lagged_outcome)])


def _choose(problem: Problem, candidates: list[Candidate], unrefined: Round) -> Candidate:
    """The best BIC, passing over mixtures that both fit worse than `unrefined` and move its slope.

    The likelihood charges for every unit's label even where the regressors give it away. With a
    lagged outcome or serial correlation to stand in for them, BIC can then drop real groups. A
    group too many leaves the slope alone, so a large shift marks one too few.
    """
    ranked = sorted(candidates, key=lambda candidate: candidate.bic)
    for candidate in ranked:
        own = record(problem, "refine", np.nan, relabel(candidate.groups))
        if np.isnan(own.beta).any():
            continue
        fits_worse = misfit(problem, own) > misfit(problem, unrefined)
        if not (fits_worse and slopes_disagree(problem, own, unrefined)):
            return candidate
    return ranked[0]


def _merge_down(mixture: Mixture, n_components: int, free_level: bool) -> Mixture:
    """Merge the closest pair by Ward's criterion until `n_components` are left."""
    used = np.asarray(mixture.sizes) > 0
    paths, sizes = np.array(mixture.paths[used]), np.array(mixture.sizes[used])
    while len(sizes) > n_components:
        alpha = paths[..., -1] - paths[..., :-1] @ np.asarray(mixture.beta)
        alpha = alpha - alpha.mean(1, keepdims=True) if free_level else alpha
        costs = squareform(pdist(alpha, "sqeuclidean")) * np.outer(sizes, sizes)
        costs /= sizes[:, None] + sizes
        np.fill_diagonal(costs, np.inf)
        kept, gone = pair = list(np.unravel_index(costs.argmin(), costs.shape))
        paths[kept] = np.average(paths[pair], axis=0, weights=sizes[pair])
        sizes[kept] += sizes[gone]
        paths, sizes = np.delete(paths, gone, axis=0), np.delete(sizes, gone)
    return mixture._replace(paths=padded(paths, _ROOM), sizes=padded(sizes, _ROOM))
