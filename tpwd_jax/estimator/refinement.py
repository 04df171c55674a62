"""Likelihood refinement of a partition (ours): EM from many small groups, merged down by BIC."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import pdist, squareform

from tpwd_jax.core.clustering import count_groups, cut, relabel
from tpwd_jax.core.projection.effects import GROUP_TIME_UNIT
from tpwd_jax.device.buckets import padded, room
from tpwd_jax.device.compiling import run, run_loop
from tpwd_jax.estimator.arrays import Data
from tpwd_jax.estimator.membership import error_law
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.partitions import Round, misfit, record, slopes_disagree
from tpwd_jax.estimator.rounds import Rounds
from tpwd_jax.estimator.trials import Trials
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


def refine(
    data: Data, trials: Trials, rounds: Rounds, lagged_outcome: bool, options: Options
) -> np.ndarray:
    """(N,) labels of the mixture with the best BIC, or with `n_groups` components if given."""
    wanted, effects, tree = options.n_groups, options.effects, rounds.linkage.tree
    found, last = int(rounds.groups.max()) + 1, rounds.history[-1]
    low_cut = int(count_groups(tree, _START_HEIGHT * last.threshold))
    most = max(data.n_units // 2, wanted or 1)
    n_start = min(max(_LEAST_START, 2 * found, low_cut), most)
    law = error_law(trials.project(rounds.groups).errors, data.observed, rounds.groups, effects)
    limits = _limits(data, rounds, law, lagged_outcome, effects)
    while True:
        z, start = _mixture_of(data, cut(tree, n_start), last.beta, law, effects)
        with progress_bar("Refining", options.progress) as advance:
            candidates = _search(data, n_start, z, start, limits, options, advance)
        best = candidates[-1] if wanted else _choose(data, trials, candidates, last, effects)
        if wanted or best.n_components < n_start or n_start == most:
            break
        n_start = min(2 * n_start, most)
    if not _regressors_inform(data, lagged_outcome):
        return relabel(best.groups)
    given = (z, data.observed, best.mixture, limits.least_variance)
    return relabel(run(informed_posteriors, *given, effects=effects)[: data.n_units].argmax(1))


def refined_verdict(
    data: Data,
    groups: np.ndarray,
    beta: np.ndarray,
    law: ErrorLaw,
    verdict: Verdict,
    lagged_outcome: bool,
    effects: str,
) -> Verdict:
    """`verdict` with the doubts that remain once the regressors are heard, as `refine` does."""
    if not _regressors_inform(data, lagged_outcome):
        return verdict
    z, mixture = _mixture_of(data, groups, beta, law, effects)
    given = (z, data.observed, mixture, np.zeros((), z.dtype))
    chances = run(informed_posteriors, *given, effects=effects)
    others = np.array(chances[: data.n_units, : groups.max() + 1])
    others[np.arange(len(groups)), groups] = 0
    return verdict._replace(rival=others.argmax(1), doubt=others.sum(1))


def _regressors_inform(data: Data, lagged_outcome: bool) -> bool:
    # A lagged outcome holds the errors that the likelihood has already counted.
    return data.n_terms > 0 and not lagged_outcome


def _mixture_of(
    data: Data, groups: np.ndarray, beta: np.ndarray, law: ErrorLaw, effects: str
) -> tuple[jax.Array, Mixture]:
    slots, labels = room(int(groups.max()) + 1, _ROOM), padded(groups, len(data.y))
    z, mixture = run(
        start_mixture, *data.arrays, labels, beta, law, max_groups=slots, effects=effects
    )
    return jax.device_put(z), mixture


def _search(
    data: Data,
    n_start: int,
    z: jax.Array,
    start: Mixture,
    limits: Limits,
    options: Options,
    advance: Callable[[float], object],
) -> list[Candidate]:
    effects, wanted = options.effects, options.n_groups
    price = data.group_price(effects)

    def descend(mixture: Mixture, levels: list[int]) -> list[Candidate]:
        candidates = []
        for level in levels:
            merged = _merge_down(mixture, level, effects == GROUP_TIME_UNIT)
            em = run_loop(run_em, z, data.observed, merged, limits, effects=effects)
            mixture = em.mixture
            bic = price * level - 2 * float(em.log_likelihood)
            candidates.append(Candidate(level, bic, mixture, em.groups[: data.n_units]))
            advance(1 / len(levels))
        return candidates

    levels = [n_start]
    while levels[-1] > (wanted or 1):
        following = int(_STRIDE * levels[-1]) if levels[-1] > _STRIDE_FROM else levels[-1] - 1
        levels.append(max(following, wanted or 1))
    candidates = descend(start, levels)
    if wanted:
        return candidates
    best = min(range(len(levels)), key=lambda index: candidates[index].bic)
    above, below = max(best - 1, 0), min(best + 1, len(levels) - 1)
    if levels[above] - levels[below] > below - above:
        skipped = list(range(levels[above] - 1, levels[below], -1))
        candidates += descend(candidates[above].mixture, skipped)
    return candidates


def _limits(
    data: Data, rounds: Rounds, law: ErrorLaw, lagged_outcome: bool, effects: str
) -> Limits:
    last = rounds.history[-1]
    spare_cells = data.n_cells * (1 - len(last.sizes) / data.n_units)
    scales = rounds.linkage.scales
    variance = min(float(scales.sigma) ** 2, last.ssr / max(spare_cells, 1))
    least = _VARIANCE_FLOOR * variance * (1 - float(law.correlation) ** 2)
    numbers = (_TOLERANCE * data.group_price(effects), max(least, float(scales.rounding) ** 2))
    # With a lagged outcome, least squares is consistent only for serially uncorrelated errors.
    return Limits._make([*np.array(numbers, data.y.dtype), np.bool_(not lagged_outcome)])


def _choose(
    data: Data, trials: Trials, candidates: list[Candidate], unrefined: Round, effects: str
) -> Candidate:
    """The best BIC, passing over mixtures that both fit worse than `unrefined` and move its slope.

    The likelihood charges for every unit's label even where the regressors give it away. With a
    lagged outcome or serial correlation to stand in for them, BIC can then drop real groups. A
    group too many leaves the slope alone, so a large shift marks one too few.
    """
    ranked = sorted(candidates, key=lambda candidate: candidate.bic)
    pooled = trials.project(np.zeros(data.n_units, np.int32))
    penalised = partial(misfit, n_cells=data.n_cells, group_price=data.group_price(effects))
    for candidate in ranked:
        groups = relabel(candidate.groups)
        own = record("refine", np.nan, groups, trials.project(groups))
        if np.isnan(own.beta).any():
            continue
        fits_worse = penalised(own) > penalised(unrefined)
        if not (fits_worse and slopes_disagree(own, unrefined, pooled.bread)):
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
    slots = room(len(sizes), _ROOM)
    return mixture._replace(paths=padded(paths, slots), sizes=padded(sizes, slots))
