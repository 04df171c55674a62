"""Beyond N^2 memory (ours): cluster a sample, then assign every unit in linear time."""

import numpy as np
from scipy.spatial.distance import pdist

from tpwd_jax.core.clustering import agglomerate, cut, relabel
from tpwd_jax.core.settings import MANY_UNITS
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run
from tpwd_jax.linear.data import Data, project, project_pooled, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import ranking, unit_keys
from tpwd_jax.mixture.membership import (
    Assignment,
    Classifier,
    classifier,
    error_model,
    gains,
    judge,
    log_joint,
)
from tpwd_jax.mixture.price import group_price
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.progress import progress_bar

EXACT_UP_TO = 5000
AUTO_SAMPLE = 3000
_LEAST_SEED_GROUP = 3
_MAX_PASSES = 6
_SETTLED = 1e-3  # the share of units that may still move
_MOST_MISFITS = 4000
_CANDIDATES = 32
_LEAST_SEPARATION = 4.0  # in noise standard deviations


def sample_size(n_units: int, options: Options) -> int:
    """How many of the units are clustered."""
    size = options.subsample
    if isinstance(size, str):
        # The sample shrinks gradually, so that one unit more changes neither time nor result much.
        size = max(EXACT_UP_TO - 2 * (n_units - EXACT_UP_TO), AUTO_SAMPLE)
        if options.tuning == "paper" and n_units > EXACT_UP_TO:  # its values never move
            size = AUTO_SAMPLE
    return min(size or n_units, n_units)


def draw_sample(data: Data, options: Options, is_ranked: bool = False) -> np.ndarray | None:
    """The sorted positions of the units to cluster, or None for all of them.

    Units are drawn in an order that comes from their data; under the printed rule, whose values
    never move, in that of their names. With `is_ranked` they already are, as in a part.
    """
    if (size := sample_size(data.n_units, options)) == data.n_units:
        return None
    drawn = np.random.RandomState(options.seed % 2**32).permutation(data.n_units)[:size]
    if options.tuning != "paper" and not is_ranked:
        drawn = ranking(unit_keys(project_pooled(data, options.effects).errors))[drawn]
    return np.sort(drawn)


def assign_all(
    data: Data, sample: np.ndarray, sample_groups: np.ndarray, fit: Regression, options: Options
) -> tuple[np.ndarray, Regression]:
    """(N,) labels for all units and their regression, from the groups and `fit` of the `sample`."""
    effects = options.effects
    sizes: np.ndarray = np.bincount(sample_groups)
    noise = error_model(fit.errors, np.asarray(data.observed)[sample], sample_groups, options)
    if options.n_groups is not None:
        groups = judge(data, classifier(fit.beta, fit.alpha, sizes, noise), effects).best.copy()
        groups[sample] = sample_groups  # so that no group asked for can empty
        groups = relabel(groups)
        return groups, project(data, groups, effects)

    # One or two units say little about a path. If they stand for a group, it comes back below.
    kept = sizes >= min(_LEAST_SEED_GROUP, sizes.max())
    alpha, sizes = fit.alpha[kept], sizes[kept] * data.n_units / len(sample)
    n_misfits = _MOST_MISFITS
    if options.tuning != "paper":  # whose values never move
        n_misfits = min(max(len(sample), MANY_UNITS), n_misfits)
        # A few of the sample's outliers can form a group. It would then gather the like of them
        # from all units, and so confirm itself, though the mixture fits better without it.
        if len(sizes) > 1:
            worth = gains(data, classifier(fit.beta, alpha, sizes, noise), effects)
            alpha, sizes = (values[worth >= min(worth.max(), 0)] for values in (alpha, sizes))
    groups = np.zeros(data.n_units, np.int32)
    with progress_bar("Assigning units", options.progress) as advance:
        for _ in range(_MAX_PASSES):
            model = classifier(fit.beta, alpha, sizes, noise)
            assignment = judge(data, model, effects)
            new_paths, new_sizes = _overlooked_groups(data, model, assignment, n_misfits, effects)
            if len(new_sizes):
                alpha, sizes = np.vstack([alpha, new_paths]), np.concatenate([sizes, new_sizes])
                assignment = judge(data, classifier(fit.beta, alpha, sizes, noise), effects)
            moved = np.mean(assignment.best != groups)
            groups = relabel(assignment.best)
            del fit, assignment  # the residuals are as large as the panel
            fit = project(data, groups, effects)
            if np.isnan(fit.beta).any() or (moved <= _SETTLED and not len(new_sizes)):
                break
            alpha, sizes = fit.alpha, np.bincount(groups)
            noise = error_model(fit.errors, data.observed, groups, options)
            advance(1 / _MAX_PASSES)
    return groups, fit


def _overlooked_groups(
    data: Data, model: Classifier, assignment: Assignment, most: int, effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """Paths (G, T) and sizes (G,) of groups among the `most` units that fit their own worst.

    Clusters of those units are candidates. One is kept if it pays BIC's price for a group, and
    stands apart from every other group in more than one period: heavy tails alone would otherwise
    yield a group of shocked units for each period.
    """
    n_misfits = min(max(data.n_units // 20, 2 * _CANDIDATES), most, data.n_units)
    worst = _largest(assignment.misfit, n_misfits)
    y, x = data.units(worst)
    free_level = effects.by_unit
    paths, sizes = _candidates(y - x @ model.beta, model, assignment.best[worst], effects)
    shares = (sizes / data.n_units).astype(paths.dtype)
    rivals = model._replace(paths=padded(paths, _CANDIDATES), shares=padded(shares, _CANDIDATES))
    misfits = to_device(y, x, y.dtype.name)
    joint = run(log_joint, *misfits.arrays, rivals, free_level=free_level)[0][:n_misfits]

    price = group_price(data, effects) / 2
    known, marginal = model.paths[model.shares > 0], assignment.log_likelihood[worst]
    kept = []
    for candidate in range(len(sizes)):
        # Every other unit's share falls a little, which costs about one nat a member.
        with_it = np.logaddexp(marginal, joint[:, candidate])
        gain = np.sum(with_it - marginal) - sizes[candidate]
        if gain > price and _stands_apart(paths[candidate], known, model, free_level):
            kept.append(candidate)
            known, marginal = np.vstack([known, paths[candidate]]), with_it
    return paths[kept] + model.centre, sizes[kept]


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The sorted positions of the `count` largest values; among ties, the first."""
    near = np.flatnonzero(~(-values > np.partition(-values, count - 1)[count - 1]))
    return np.sort(near[np.argsort(-values[near], kind="stable")[:count]])


def _candidates(
    v: np.ndarray, model: Classifier, groups: np.ndarray, effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """Centred paths and sizes of the clusters among the residuals v (N, T), largest first."""
    own = model.paths[groups]
    errors = v - model.centre - own
    if effects.by_unit:
        errors -= np.nanmean(errors, axis=1, keepdims=True)
    # A missing cell is guessed from the unit's mean error, which is all that a level shift shows.
    rows = own + np.where(np.isnan(errors), np.nanmean(errors, axis=1, keepdims=True), errors)
    if effects.levels_only:
        rows = np.repeat(rows.mean(1, keepdims=True), v.shape[1], axis=1)
    labels = cut(agglomerate(pdist(rows), "ward"), min(_CANDIDATES, -(-len(rows) // 2)))
    sizes = np.bincount(labels)
    paths = np.stack([rows[labels == label].mean(0) for label in range(len(sizes))])
    return paths.astype(model.paths.dtype), sizes


def _stands_apart(path: np.ndarray, known: np.ndarray, model: Classifier, free_level: bool) -> bool:
    gaps = known - path
    squares = (gaps - gaps.mean(1, keepdims=True) if free_level else gaps) ** 2
    beyond_one_period = squares.sum(1) - squares.max(1)
    return bool(beyond_one_period.min() > _LEAST_SEPARATION**2 * model.noise.variance)
