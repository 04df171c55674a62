"""The search for groups: from many small ones down to the mixture with the best BIC."""

import math
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import pdist, squareform

from tpwd_jax.core.clustering import Dendrogram, agglomerate, cut
from tpwd_jax.device.buckets import room
from tpwd_jax.device.compiling import keep, run, run_loop
from tpwd_jax.device.linalg import AnyArray, matmul, orthonormalise
from tpwd_jax.linear.cells import demean, presence, residuals, stacked
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping, absorb_common
from tpwd_jax.linear.unit_order import ranking, unit_keys
from tpwd_jax.mixture.error_model import VARIANCE_FLOOR, ErrorModel
from tpwd_jax.mixture.merging import ROOM, Candidate, descend, ranked, starting_sizes
from tpwd_jax.mixture.price import price
from tpwd_jax.mixture.regressions import Regressions, RegressionsFit, Rules, run_regressions
from tpwd_jax.models.gfe.options import MOST_SLOPE_GROUPS
from tpwd_jax.models.slopes.options import Model
from tpwd_jax.models.slopes.prediction import Placer

_MOST_LEAVES = 1000  # of a dendrogram; EM's first step places the other units
_MOST_PASSES = 4
_STRIDE_FROM = 8
_RIDGE = 2.0  # on a unit's own slope, in periods
_TOLERANCE, _ROUGH_TOLERANCE = 2e-3, 0.02  # of the log likelihood, a unit
_LAST_TOLERANCE = 0.01  # of the whole log likelihood
_FIRST_SHRINKAGE = 0.1


class Standardised(NamedTuple):
    """The data as the mixture takes them: the same model, free of units and of the pooled fit."""

    z: AnyArray  # (N, T, K + 1)
    within: AnyArray  # (N, T, K + 1): z less the effects of a single group
    to_slope: AnyArray  # (K, K)
    pooled: AnyArray  # (K,): the slope of a single group, for the regressors of z
    removed: AnyArray  # (T, K + 1): the effects that z lacks, but for those of units

    def in_given_units(self, fit: RegressionsFit, kept: np.ndarray) -> Placer:
        """The components at the positions `kept`, for the data as they were given."""
        slopes, shares, root = fit.slopes[kept], fit.shares[kept], np.sqrt(fit.decay)
        alpha = fit.alpha[kept] + self.removed[:, -1] - slopes @ self.removed[:, :-1].T
        slopes, x_paths = (self.pooled + slopes) @ self.to_slope.T, fit.x_paths[kept]
        prior = root * self.to_slope, root * (x_paths + self.removed[:, :-1])
        return Placer(slopes, alpha, shares / shares.sum(), fit.noise, *prior)


def standardise(
    y: Array, x: Array, observed: Array, effects: Effects, own: tuple[bool, ...]
) -> Standardised:
    within = absorb_common(stacked(y, x), observed, effects)
    # With these terms first, a slope that is common stays common in the new basis.
    order = np.argsort(~np.array(own, bool), kind="stable")
    back, root = np.argsort(order), jnp.sqrt(presence(y, observed).sum())
    basis, to_slope = orthonormalise(within[..., order])
    basis, to_slope = root * basis[..., back], root * to_slope[back][:, back]
    pooled = jnp.sum(basis * within[..., -1:], axis=(0, 1)) / root**2
    errors = residuals(within[..., -1], basis, pooled)
    # What a regressor has in common across units tells the groups apart, if its slope differs.
    centred = matmul(demean(x, observed, 1 if effects.by_unit else (0, 1)), to_slope)
    z = stacked(errors, jnp.where(np.array(own, bool), centred, basis))
    scaled, everyone = matmul(x, to_slope), jnp.zeros(len(y), jnp.int32)
    gaps = stacked(residuals(y, scaled, pooled), scaled) - z
    removed = Grouping(everyone, 1, observed, effects, like=y).absorb(gaps).paths[0]
    return Standardised(z, stacked(errors, basis), to_slope, pooled, removed)


class Descent:
    """The mixtures of one panel. Fits are by likelihood, or `hard` as in least squares."""

    def __init__(self, data: Data, model: Model) -> None:
        self.data, self.model = data, model
        self.ready = run(standardise, *data.arrays, effects=model.effects, own=model.own)
        self._z, self._float = keep(self.ready.z), self.ready.z.dtype.type
        # Paths pay their own price, in the likelihood.
        self._price = price(sum(model.own) + 1 + model.effects.levels_only, data.n_units)
        self._least_variance = math.inf
        keys = unit_keys(self.ready.within[: data.n_units, :, -1])
        self._leaves = ranking(keys)[:: -(-data.n_units // _MOST_LEAVES)]

    def _maximise(
        self, start: Regressions, robust: bool, hard: bool, tolerance: float = _TOLERANCE
    ) -> RegressionsFit:
        numbers = tolerance * self.data.n_units, self._least_variance if robust else 0
        # With a lagged outcome, least squares is consistent only without serial correlation.
        flags = np.array([not self.model.lagged_outcome, robust, hard])
        rules = Rules(*np.array(numbers, self._float), *flags)
        given = (self._z, self.data.observed, start._replace(losses=None), rules)
        return run_loop(run_regressions, *given, effects=self.model.effects, own=self.model.own)

    def start(self, units: np.ndarray, labels: np.ndarray, least_room: int = ROOM) -> Regressions:
        """A rough fit under normal errors, from the `labels` of some `units`. It sets the floor."""
        outright = self._outright(units, labels, least_room)
        mixture = self._maximise(outright, False, False, _ROUGH_TOLERANCE).mixture
        floor = VARIANCE_FLOOR * float(mixture.noise.variance)
        self._least_variance = min(self._least_variance, floor)
        return mixture

    def _outright(self, units: np.ndarray, labels: np.ndarray, least_room: int) -> Regressions:
        number = self._float
        members = np.zeros((len(self._z), room(int(labels.max()) + 1, least_room)), number)
        members[units, labels] = 1
        noise = ErrorModel(number(np.mean(self.ready.within[..., -1] ** 2)), number(0), np.int32(0))
        return Regressions(members, members, noise, number(_FIRST_SHRINKAGE))

    def settle(self, start: Regressions, hard: bool) -> RegressionsFit:
        """The last ascent, to a small part of a standard error however many the units are."""
        tolerance = _LAST_TOLERANCE + 10 * np.finfo(self._float).eps * self.data.n_cells
        return self._maximise(start, not hard, hard, tolerance / self.data.n_units)

    def _descend(
        self, start: Regressions, n_start: int, wanted: int | None, robust: bool, hard: bool = False
    ) -> list[Candidate]:
        def fitted(mixture: Regressions, n_components: int) -> Candidate:
            fit = self._maximise(_merged(mixture, n_components), robust, hard)
            criterion = self._price * n_components - 2 * float(fit.log_likelihood)
            return Candidate(n_components, criterion, fit)

        return descend(fitted, start, n_start, wanted, _STRIDE_FROM)

    def by_likelihood(self, wanted: int | None) -> list[Candidate]:
        """The best mixture found with each number of components tried; the chosen one first."""
        most = max(min(len(self._leaves) // 2, MOST_SLOPE_GROUPS), wanted or 1)
        for n_start in starting_sizes(2 * (wanted or 0), most):
            start = self.start(self._leaves, cut(self._whole_tree, n_start))
            found = self._descend(start, n_start, wanted, True)
            if wanted or found[0].n_components < n_start:
                break
        # A merge is never undone on the way down. So divide the best groups, and descend again.
        for _ in range(_MOST_PASSES):
            start, n_start = self._divided(found[0].fit)
            if n_start <= found[0].n_components:
                break
            others = self._descend(start, n_start, wanted, True)
            # A gain within EM's tolerance is the same mixture again.
            if others[0].criterion > found[0].criterion - self._price / 4:
                break
            found = ranked(others + found)
        return found

    def by_least_squares(self, near: RegressionsFit, wanted: int) -> RegressionsFit:
        """The partition into the `wanted` number of groups with the least squares found."""

        def rank(fit: RegressionsFit, margin: float = 0) -> tuple[int, float]:
            return -int(fit.mixture.posteriors.any(0).sum()), -float(fit.log_likelihood) - margin

        def repaired(start: Regressions) -> RegressionsFit:
            best = self._maximise(start, False, True)
            for _ in range(_MOST_PASSES):
                start, n_start = self._divided(best)
                given = (start, max(n_start, wanted), wanted, False)
                ends = (self._descend(*given, hard)[0].fit.mixture for hard in (False, True))
                other = min((self._maximise(end, False, True) for end in ends), key=rank)
                if rank(other) >= rank(best, margin=0.5):
                    break
                best = other
            return best

        plain = self._outright(self._leaves, cut(self._whole_tree, wanted), ROOM)
        return min(map(repaired, (near.mixture, plain)), key=rank)

    def _divided(self, fit: RegressionsFit) -> tuple[Regressions, int]:
        """A start in which each group is divided by what it leaves unexplained, and its size."""
        groups = fit.mixture.posteriors[self._leaves].argmax(1)
        used = np.unique(groups)
        n_parts = max(min(3, ROOM // len(used)), 2 if 2 * len(used) <= MOST_SLOPE_GROUPS else 1)
        labels, n_start = np.zeros_like(groups), 0
        for group in used:
            units = self._leaves[groups == group]
            labels[groups == group], count = n_start, max(min(n_parts, len(units) // 2), 1)
            if count > 1:
                z, seen = self.ready.z[units], np.asarray(self.data.observed)[units]
                errors = z[..., -1] - z[..., :-1] @ fit.slopes[group] - fit.alpha[group]
                if self.model.effects.by_unit:
                    errors -= errors.mean(1, keepdims=True, where=seen)
                labels[groups == group] += cut(self._tree(units, errors * seen), count)
            n_start += count
        return self.start(self._leaves, labels), n_start

    @cached_property
    def _whole_tree(self) -> Dendrogram:
        return self._tree(self._leaves, self.ready.within[self._leaves, :, -1])

    def _tree(self, units: np.ndarray, errors: np.ndarray) -> Dendrogram:
        """Ward's, of each unit's ridge slope for its `errors` (n, T) and the path that is left."""
        x = self.ready.within[units, :, :-1][..., list(self.model.own)].astype(float)
        slopes = np.linalg.solve(x.mT @ x + _RIDGE * np.eye(x.shape[-1]), x.mT @ errors[..., None])
        portraits, left = [slopes[..., 0]], errors - (x @ slopes)[..., 0]
        if self.model.effects.levels_only:
            portraits.append(left.mean(1))
        elif self.model.effects.path_length(self.data.n_periods):
            portraits.append(left / math.sqrt(self.data.n_periods))
        return agglomerate(pdist(np.column_stack(portraits)), "ward")


def _merged(mixture: Regressions, n_components: int) -> Regressions:
    """Join those whose members lose least, until at most `n_components` are in use."""
    used = np.flatnonzero(mixture.posteriors.any(0))
    if len(used) <= n_components:
        return mixture
    losses = mixture.losses[np.ix_(used, used)].astype(float)
    rises = np.maximum(losses - np.diagonal(losses)[:, None], np.finfo(float).eps)
    # Where losses are quadratic, this is Ward's cost of meeting in between.
    tree = agglomerate(squareform(1 / (1 / rises + 1 / rises.T), checks=False), "complete")
    into = np.eye(room(n_components, ROOM), dtype=mixture.weights.dtype)[cut(tree, n_components)]
    posteriors, weights = (values[:, used] @ into for values in mixture[:2])
    return mixture._replace(posteriors=posteriors, weights=weights)
