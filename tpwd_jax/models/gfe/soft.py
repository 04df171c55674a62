"""The soft slope (ours): the mixture's own, with each unit in each group by its probability.

Hard labels bias the slope at fixed T however large N is. The mixture's slope is free of that bias
if its prior depends on the regressors.
"""

import math
from typing import NamedTuple

import numpy as np

from tpwd_jax.core.clustering import Dendrogram, count_groups, cut, relabel
from tpwd_jax.core.linkage import without_padding
from tpwd_jax.core.linking import link_on_host
from tpwd_jax.core.refinement import START_HEIGHT, first_count, noise_variance
from tpwd_jax.device.buckets import padded, room
from tpwd_jax.device.compiling import keep, run, run_loop, run_often
from tpwd_jax.linear.covariance import covariance_of
from tpwd_jax.linear.data import Data, project
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.mixture.covariates import covariates, inverse_root, responds_to_errors
from tpwd_jax.mixture.em import Mixture, start_mixture
from tpwd_jax.mixture.error_model import VARIANCE_FLOOR, ErrorModel
from tpwd_jax.mixture.likelihood import Objective, Units, infer, inverse_covariance, maximise
from tpwd_jax.mixture.membership import error_model
from tpwd_jax.mixture.merging import ROOM, Candidate, descend, merge_closest, ranked, starting_sizes
from tpwd_jax.mixture.price import group_price
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.search import Found, tuning_of
from tpwd_jax.progress import progress_bar

# The share of BIC's price that a group pays, since a spare one costs the slope less than a lost
# one; and the temperature: a criterion this much over the best has 1/e of the best's weight.
_WITHOUT_FEEDBACK = 1 / 2, 6.0
# A lagged outcome stands in for a lost group, which both hides the loss and biases its slope.
_WITH_FEEDBACK = 3 / 8, 16.0
_LEAST_LOG_N = 6.0  # a spare group gains about 2 a parameter, however few the units
_LEAST_WEIGHT = 0.1
_STRIDE_FROM = 6
_PATIENCE = 2.0  # prices
_BLOCK, _SLOTS_IN_BLOCKS = 4096, 8
# The gradient's norm, in standard errors, at which an ascent ends.
_GRADIENT_A_GROUP, _GRADIENT_A_ROOT_UNIT = 0.04, 0.001


class Softened(NamedTuple):
    groups: np.ndarray  # (N,)
    fit: Regression
    probabilities: np.ndarray | None  # (N, G); None if the groups leave the slope unidentified
    converged: bool = True


class Mixtures:
    """A panel's likelihood, and its `candidates`: the best of each size tried, the best first.

    The `fit` of some `groups` (N,) shows how the regressors move.
    """

    def __init__(
        self, data: Data, groups: np.ndarray, fit: Regression, has_lag: bool, options: Options
    ) -> None:
        self.data, self.has_lag, self.options, effects = data, has_lag, options, options.effects
        self.candidates: list[Candidate] = []
        self.noise = error_model(fit.errors, data.observed, groups, options)
        z, self.start, self.to_slope = mixture_of(data, groups, fit.beta, self.noise, effects)
        z, observed = (np.asarray(values)[: data.n_units] for values in (z, data.observed))
        within = _within_groups(data, groups, fit, effects)
        self.responds = responds_to_errors(within, fit.errors, has_lag)
        self.share, self.temperature = _WITH_FEEDBACK if self.responds.any() else _WITHOUT_FEEDBACK

        within = np.einsum("itk,kl->lit", np.nan_to_num(within), self.to_slope)
        identity = np.eye(data.n_periods, dtype=z.dtype)
        metric = run(
            inverse_covariance, identity, self.noise.correlation, free_level=effects.by_unit
        )
        axes = inverse_root(np.tensordot(within @ metric.astype(float), within, ((1, 2), (1, 2))))
        del within  # it is as large as the panel

        centred = np.einsum("itk,kl->itl", z[..., :-1], np.linalg.inv(self.to_slope))
        present = np.broadcast_to(observed, fit.errors.shape)
        units = Units(z, observed, *covariates(centred, present, self.responds, effects.by_unit))
        # With a lagged outcome, least squares is consistent only for serially uncorrelated errors.
        serial = np.bool_(not has_lag)
        self.objective = Objective(_in_blocks(units, data), axes.astype(z.dtype), None, serial)

    def set_floor(self, variance: np.ndarray) -> None:
        self.objective = self.objective._replace(least_variance=self.data.y.dtype.type(variance))

    def search(self, start: Mixture, n_start: int) -> list[Candidate]:
        """Merge down from `n_start` components."""
        n_units, effects, wanted = self.data.n_units, self.options.effects, self.options.n_groups
        price = self.share * group_price(self.data, effects, _LEAST_LOG_N)

        def fitted(mixture: Mixture, n_components: int) -> Candidate:
            for _ in range(np.count_nonzero(mixture.sizes) - n_components):
                mixture = merge_closest(mixture, effects.by_unit)
            paths, sizes = (part[mixture.sizes > 0] for part in (mixture.paths, mixture.sizes))
            slots = room(len(sizes), ROOM)
            if len(self.objective.blocks.z) > 1:  # where the work outweighs a compilation
                slots = -(-len(sizes) // _SLOTS_IN_BLOCKS) * _SLOTS_IN_BLOCKS
            mixture = mixture._replace(paths=padded(paths, slots), sizes=padded(sizes, slots))
            tolerance = _GRADIENT_A_GROUP * len(sizes) + _GRADIENT_A_ROOT_UNIT * n_units**0.5
            found = run_loop(maximise, self.objective, mixture, tolerance, effects=effects)
            advance(1 / n_start)
            # Each path takes up a unit's worth of noise, which is a growing share of what is left.
            charged = -n_units * math.log1p(-n_components / (n_units + 1))
            criterion = price * charged - 2 * found.terms.sum(dtype=float)
            return Candidate(n_components, criterion, found._replace(groups=found.groups[:n_units]))

        with progress_bar("Refining", self.options.progress) as advance:
            return descend(fitted, start, n_start, wanted, _STRIDE_FROM, _PATIENCE * price)


def mixture_of(
    data: Data, groups: np.ndarray, beta: np.ndarray, noise: ErrorModel, effects: Effects
) -> tuple[np.ndarray, Mixture, np.ndarray]:
    """`start_mixture`, for labels (N,)."""
    slots, labels = room(int(groups.max()) + 1, ROOM), padded(groups, len(data.y))
    return run(start_mixture, *data.arrays, labels, beta, noise, max_groups=slots, effects=effects)


def _within_groups(data: Data, groups: np.ndarray, fit: Regression, effects: Effects) -> np.ndarray:
    """(N, T, K): what the effects leave of the regressors; NaN in the missing cells."""
    within = data.units(np.arange(data.n_units))[1] - fit.x_paths[groups]
    return within - np.nanmean(within, axis=1, keepdims=True) if effects.by_unit else within


def _in_blocks(units: Units, data: Data) -> Units:
    n_blocks = -(-len(data.y) // _BLOCK)
    size = -(-len(data.y) // n_blocks)
    parts = (padded(p, n_blocks * size).reshape(n_blocks, size, *p.shape[1:]) for p in units)
    return keep(Units._make(parts))


def find_mixtures(
    data: Data, found: Found, fit: Regression, has_lag: bool, options: Options
) -> Mixtures:
    """Merge down from a low cut of the dendrogram. `fit` is that of the `found` groups."""
    n_groups, wanted, (linkage, threshold, *_) = len(fit.alpha), options.n_groups, found.partition
    mixtures = Mixtures(data, found.groups, fit, has_lag, options)
    variance = noise_variance(linkage, fit.ssr, data.n_cells * (1 - n_groups / data.n_units))
    mixtures.set_floor(VARIANCE_FLOOR * variance * (1 - mixtures.noise.correlation**2))
    count = int(first_count(count_groups(found.tree, START_HEIGHT * threshold), n_groups))

    def from_tree(tree: Dendrogram, beta: np.ndarray) -> list[Candidate]:
        for n_start in starting_sizes(count, max(data.n_units // 2, wanted or 1)):
            start = mixture_of(data, cut(tree, n_start), beta, mixtures.noise, options.effects)[1]
            # More components take a larger program, so fewer go first where they should be ample.
            ample = n_groups < ROOM and (wanted or 0) <= ROOM < n_start
            for n_first in (ROOM, n_start) if ample else (n_start,):
                tried = mixtures.search(start, n_first)
                if wanted or tried[0].n_components < n_first:
                    return tried
        return tried

    mixtures.candidates = from_tree(found.tree, fit.beta)
    if mixtures.responds.any():
        # Too steep a slope on a lagged outcome hides the groups' levels, which keeps it steep.
        flatter = np.where(mixtures.responds, fit.beta / 2, fit.beta)
        tree = link_on_host(data, flatter, *tuning_of(data, options)).tree
        others = from_tree(without_padding(tree, data.n_units), flatter)
        mixtures.candidates = ranked(mixtures.candidates + others)
    return mixtures


def on_all_units(
    data: Data, groups: np.ndarray, fit: Regression, of_sample: Mixtures, options: Options
) -> Mixtures:
    """Merge down from the `groups` that every unit was assigned to, and their `fit`."""
    mixtures = Mixtures(data, groups, fit, of_sample.has_lag, options)
    mixtures.set_floor(of_sample.objective.least_variance)
    mixtures.candidates = mixtures.search(mixtures.start, len(fit.alpha))
    return mixtures


def generous_groups(mixtures: Mixtures) -> np.ndarray:
    """(N,) labels with a group to spare, which more units may show to be real."""
    more = mixtures.candidates[0].n_components + 1
    candidates = sorted(mixtures.candidates, key=lambda each: each.n_components != more)
    return _identifying(mixtures, candidates)[1]


def _identifying(
    mixtures: Mixtures, candidates: list[Candidate]
) -> tuple[list[Candidate], np.ndarray, Regression]:
    """The `candidates` from the first whose labels identify the slope; those, and their fit."""
    for position, candidate in enumerate(candidates):
        groups = relabel(candidate.fit.groups)
        if (fit := project(mixtures.data, groups, mixtures.options.effects)).identified.all():
            return candidates[position:], groups, fit
    return [], groups, fit


def soften(data: Data, mixtures: Mixtures) -> Softened:
    """The best mixture's groups, and the mean slope of the mixtures that come close to it.

    A choice between two of them would be a coin's toss.
    """
    candidates, groups, fit = _identifying(mixtures, mixtures.candidates)
    if not candidates:
        return Softened(groups, fit, None)
    best, effects = candidates[0], mixtures.options.effects
    excess = np.array([each.criterion - best.criterion for each in candidates])
    # Less the least weight, so that the slope does not jump where a mixture drops out.
    weights = np.exp(-excess / mixtures.temperature) - _LEAST_WEIGHT
    weights = weights[weights > 0] / weights[weights > 0].sum()
    components = best.fit.groups[np.unique(groups, return_index=True)[1]]
    slopes, influence = [], np.zeros(fit.influence.shape)
    for weight, each in zip(weights, candidates, strict=False):
        given = (mixtures.objective, each.fit._replace(groups=None))
        slope, own, posteriors = run_often(infer, *given, effects=effects)
        slopes.append(slope)
        influence += weight * own[: data.n_units]
        if each is best:
            chances = posteriors[: data.n_units, components]
    chances /= chances.sum(1, keepdims=True)
    if fit.exact:
        return Softened(groups, fit, chances)

    influence -= influence.mean(0)  # the scores add up to the penalty's gradient
    beta = weights @ slopes
    influence = _stretched(influence, np.sqrt(weights)[:, None] * (slopes - beta))
    beta, influence = ((v @ mixtures.to_slope.T).astype(fit.beta.dtype) for v in (beta, influence))
    shift = beta - fit.beta
    errors = fit.errors - np.nan_to_num(_within_groups(data, groups, fit, effects) @ shift)
    fit = fit._replace(beta=beta, influence=influence, alpha=fit.alpha - fit.x_paths @ shift)
    fit = fit._replace(errors=errors, ssr=np.sum(errors**2))
    return Softened(groups, fit, chances, bool(best.fit.ascent.converged))


def _stretched(influence: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """`influence` (N, K), so that its covariance also holds the squares of these `gaps` (M, K)."""
    cov = covariance_of(influence)
    gaps = gaps @ (to_white := inverse_root(cov))
    between, axes = np.linalg.eigh(gaps.T @ gaps)
    axes = to_white @ axes
    return influence + influence @ (axes * (np.sqrt(1 + between) - 1) @ axes.T @ cov)
