"""Beyond N^2 memory (ours): cluster a sample, then assign every unit in linear time."""

import numpy as np
from scipy.spatial.distance import pdist

from tpwd_jax.core.clustering import agglomerate, cut, relabel
from tpwd_jax.device.compiling import run
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.problem import Problem, classifier, padded
from tpwd_jax.mixture.classification import Classifier, Verdict, log_joint
from tpwd_jax.progress import progress_bar

EXACT_UP_TO = 5000
AUTO_SAMPLE = 3000
_LEAST_SEED_GROUP = 3
_MAX_PASSES = 6
_SETTLED = 1e-3  # the share of units that may still move
_MOST_MISFITS = 4000
_CANDIDATES = 32
_LEAST_SEPARATION = 4.0  # in noise standard deviations


def draw_sample(n_units: int, options: Options) -> np.ndarray | None:
    """The sorted positions of the units to cluster, or None for all of them."""
    size = options.subsample
    if isinstance(size, str):
        size = AUTO_SAMPLE if n_units > EXACT_UP_TO else None
    if size is None or size >= n_units:
        return None
    return np.sort(np.random.RandomState(options.seed % 2**32).permutation(n_units)[:size])


def assign_all(
    problem: Problem, sample: np.ndarray, clustered: Problem, sample_groups: np.ndarray
) -> np.ndarray:
    """(N,) labels for all units, from the groups found among the `sample`."""
    fit, sizes = clustered.regress(sample_groups), np.bincount(sample_groups)
    law = clustered.error_law(sample_groups, fit)
    if problem.options.n_groups is not None:
        groups = problem.classify(classifier(fit.beta, fit.alpha, sizes, law)).best.copy()
        groups[sample] = sample_groups  # so that no group asked for can empty
        return relabel(groups)

    # One or two units say little about a path. If they stand for a group, it comes back below.
    kept = sizes >= min(_LEAST_SEED_GROUP, sizes.max())
    alpha, sizes = fit.alpha[kept], sizes[kept] * problem.n_units / len(sample)
    groups = np.zeros(problem.n_units, np.int32)
    with progress_bar("Assigning units", problem.options.progress) as advance:
        for _ in range(_MAX_PASSES):
            model = classifier(fit.beta, alpha, sizes, law)
            verdict = problem.classify(model)
            new_paths, new_sizes = _overlooked_groups(problem, model, verdict)
            if len(new_sizes):
                alpha, sizes = np.vstack([alpha, new_paths]), np.concatenate([sizes, new_sizes])
                verdict = problem.classify(classifier(fit.beta, alpha, sizes, law))
            moved = np.mean(verdict.best != groups)
            groups = relabel(verdict.best)
            del fit  # its residuals are as large as the panel
            fit = problem.regress(groups)
            if np.isnan(fit.beta).any() or (moved <= _SETTLED and not len(new_sizes)):
                break
            alpha, sizes, law = fit.alpha, np.bincount(groups), problem.error_law(groups, fit)
            advance(1 / _MAX_PASSES)
    return groups


def _overlooked_groups(
    problem: Problem, model: Classifier, verdict: Verdict
) -> tuple[np.ndarray, np.ndarray]:
    """Paths (G, T) and sizes (G,) of groups among the units that fit their own group worst.

    Clusters of those units are candidates. One is kept if it pays BIC's price for a group, and
    stands apart from every other group in more than one period: heavy tails alone would otherwise
    yield a group of shocked units for each period.
    """
    n_misfits = min(max(problem.n_units // 20, 2 * _CANDIDATES), _MOST_MISFITS, problem.n_units)
    worst = np.sort(np.argsort(-verdict.misfit, kind="stable")[:n_misfits])
    misfits = problem.subset(worst)
    paths, sizes = _candidates(misfits, model, verdict.best[worst])
    shares = (sizes / problem.n_units).astype(paths.dtype)
    rivals = model._replace(paths=padded(paths, _CANDIDATES), shares=padded(shares, _CANDIDATES))
    joint = run(log_joint, *misfits.data, rivals, free_level=problem.free_level)[0]

    price = problem.group_price / 2
    known, marginal = model.paths[model.shares > 0], verdict.log_likelihood[worst]
    kept = []
    for candidate in range(len(sizes)):
        # Every other unit's share falls a little, which costs about one nat a member.
        with_it = np.logaddexp(marginal, joint[:, candidate])
        gain = np.sum(with_it - marginal) - sizes[candidate]
        if gain > price and _stands_apart(paths[candidate], known, model, problem.free_level):
            kept.append(candidate)
            known, marginal = np.vstack([known, paths[candidate]]), with_it
    return paths[kept] + model.centre, sizes[kept]


def _candidates(
    misfits: Problem, model: Classifier, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Centred paths and sizes of the misfits' clusters, largest first."""
    own = model.paths[groups]
    errors = misfits.y - misfits.x @ model.beta - model.centre - own
    if misfits.free_level:
        errors -= np.nanmean(errors, axis=1, keepdims=True)
    # A missing cell is guessed from the unit's mean error, which is all that a level shift shows.
    rows = own + np.where(np.isnan(errors), np.nanmean(errors, axis=1, keepdims=True), errors)
    if misfits.path_length == 1:
        rows = np.repeat(rows.mean(1, keepdims=True), misfits.n_periods, axis=1)
    labels = cut(agglomerate(pdist(rows), "ward"), min(_CANDIDATES, -(-len(rows) // 2)))
    sizes = np.bincount(labels)
    paths = np.stack([rows[labels == label].mean(0) for label in range(len(sizes))])
    return paths.astype(model.paths.dtype), sizes


def _stands_apart(path: np.ndarray, known: np.ndarray, model: Classifier, free_level: bool) -> bool:
    gaps = known - path
    squares = (gaps - gaps.mean(1, keepdims=True) if free_level else gaps) ** 2
    beyond_one_period = squares.sum(1) - squares.max(1)
    return bool(beyond_one_period.min() > _LEAST_SEPARATION**2 * model.law.variance)
