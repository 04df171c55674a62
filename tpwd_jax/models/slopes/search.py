"""The search for groups: from many small ones down to the mixture with the best BIC."""

import math
from functools import cached_property

import numpy as np
from scipy.spatial.distance import pdist, squareform

from tpwd_jax.core.clustering import Dendrogram, agglomerate, cut
from tpwd_jax.device.buckets import room
from tpwd_jax.device.compiling import keep, run, run_loop
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.unit_order import ranking, unit_keys
from tpwd_jax.mixture.error_model import VARIANCE_FLOOR, ErrorModel
from tpwd_jax.mixture.merging import ROOM, Candidate, descend, ranked, starting_sizes
from tpwd_jax.mixture.price import price
from tpwd_jax.mixture.regressions import (
    Regressions,
    RegressionsFit,
    Rules,
    run_regressions,
)
from tpwd_jax.models.gfe.options import MOST_SLOPE_GROUPS
from tpwd_jax.models.slopes.options import Model
from tpwd_jax.models.slopes.standardising import standardise

_MOST_LEAVES = 1000  # of a dendrogram; EM's first step places the other units
_MOST_PASSES = 4
_STRIDE_FROM = 8
_RIDGE = 2.0  # on a unit's own slope, in periods
_TOLERANCE, _ROUGH_TOLERANCE = 2e-3, 0.02  # of the log likelihood, a unit
_LAST_TOLERANCE = 0.01  # of the whole log likelihood
_FIRST_SHRINKAGE = 0.1


class Descent:
    """The mixtures of one panel."""

    def __init__(self, data: Data, model: Model) -> None:
        self.data, self.model = data, model
        self.ready = run(standardise, *data.arrays, effects=model.effects, own=model.own)
        self._z, self._float = keep(self.ready.z), self.ready.z.dtype.type
        # Paths pay their own price, in the likelihood.
        self.price = price(sum(model.own) + 1 + (model.effects.levels_only), data.n_units)
        self.rules = Rules(
            tolerance=self._float(_TOLERANCE * data.n_units),
            least_variance=self._float(0),
            # With a lagged outcome, least squares is consistent only without serial correlation.
            serial=np.bool_(not model.lagged_outcome),
            robust=np.True_,
            informed=np.bool_(not model.lagged_outcome),
            hard=np.False_,
        )
        self._least_variance = math.inf
        keys = unit_keys(self.ready.within[: data.n_units, :, -1])
        self._leaves = ranking(keys)[:: -(-data.n_units // _MOST_LEAVES)]

    def maximise(self, rules: Rules, start: Regressions) -> RegressionsFit:
        if rules.robust:
            rules = rules._replace(least_variance=self._float(self._least_variance))
        given = (self._z, self.data.observed, start, rules)
        return run_loop(run_regressions, *given, effects=self.model.effects, own=self.model.own)

    def start(self, units: np.ndarray, labels: np.ndarray, least_room: int = ROOM) -> Regressions:
        """A rough fit under normal errors, from the `labels` of some `units`. It sets the floor."""
        rough = self._float(_ROUGH_TOLERANCE * self.data.n_units)
        rules = self.rules._replace(tolerance=rough, robust=np.False_)
        mixture = self.maximise(rules, self._outright(units, labels, least_room)).mixture
        floor = VARIANCE_FLOOR * float(mixture.noise.variance)
        self._least_variance = min(self._least_variance, floor)
        return mixture

    def _outright(
        self, units: np.ndarray, labels: np.ndarray, least_room: int = ROOM
    ) -> Regressions:
        slots, number = room(int(labels.max()) + 1, least_room), self._float
        members, losses = (np.zeros((rows, slots), number) for rows in (len(self._z), slots))
        members[units, labels] = 1
        noise = ErrorModel(number(np.mean(self.ready.within[..., -1] ** 2)), number(0), np.int32(0))
        return Regressions(members, members, noise, number(_FIRST_SHRINKAGE), losses)

    @cached_property
    def _whole_tree(self) -> Dendrogram:
        return self._tree(self._leaves, self.ready.within[self._leaves, :, -1])

    def by_likelihood(self, wanted: int | None) -> list[Candidate]:
        """The best mixture found with each number of components tried; the chosen one first."""
        most = max(min(len(self._leaves) // 2, MOST_SLOPE_GROUPS), wanted or 1)
        for n_start in starting_sizes(2 * (wanted or 0), most):
            start = self.start(self._leaves, cut(self._whole_tree, n_start))
            found = self._descend(self.rules, start, n_start, wanted)
            if wanted or found[0].n_components < n_start:
                break
        return self._improve(self.rules, found, wanted)

    @property
    def least_squares_rules(self) -> Rules:
        return self.rules._replace(robust=np.False_, hard=np.True_)

    def by_least_squares(self, near: Candidate) -> Candidate:
        """The partition into as many groups as `near` has, with the least squares found."""
        hard, wanted = self.least_squares_rules, near.n_components

        def sharpened(start: Regressions) -> Candidate:
            fit = self.maximise(hard, start)
            return Candidate(wanted, -2 * float(fit.log_likelihood), fit)

        def rank(found: Candidate) -> tuple[int, float]:
            return -int(found.fit.mixture.posteriors.any(0).sum()), found.criterion

        def repaired(best: Candidate) -> Candidate:
            for _ in range(_MOST_PASSES):
                start, n_start = self._divided(best.fit)
                ends = (
                    self._descend(rules, start, max(n_start, wanted), wanted)[0].fit.mixture
                    for rules in (hard._replace(hard=np.False_), hard)
                )
                other = min(map(sharpened, ends), key=rank)
                if rank(other) >= rank(best._replace(criterion=best.criterion - 1)):
                    break
                best = other
            return best

        starts = [near.fit.mixture, self._outright(self._leaves, cut(self._whole_tree, wanted))]
        return min((repaired(sharpened(start)) for start in starts), key=rank)

    def settle(self, rules: Rules, start: Regressions) -> RegressionsFit:
        """The last ascent, to a small part of a standard error however many the units are."""
        rounding = 10 * np.finfo(self._float).eps * self.data.n_cells
        return self.maximise(
            rules._replace(tolerance=self._float(_LAST_TOLERANCE + rounding)), start
        )

    def _descend(
        self, rules: Rules, start: Regressions, n_start: int, wanted: int | None
    ) -> list[Candidate]:
        """The candidates, best first."""

        def fitted(mixture: Regressions, n_components: int) -> Candidate:
            fit = self.maximise(rules, _merged(mixture, n_components))
            criterion = self.price * n_components - 2 * float(fit.log_likelihood)
            return Candidate(n_components, criterion, fit)

        return descend(fitted, start, n_start, wanted, _STRIDE_FROM)

    def _improve(self, rules: Rules, found: list[Candidate], wanted: int | None) -> list[Candidate]:
        """A merge is never undone on the way down. So divide the best groups, and descend again."""
        for _ in range(_MOST_PASSES):
            best = found[0]
            start, n_start = self._divided(best.fit)
            if n_start <= best.n_components:
                break
            others = self._descend(rules, start, n_start, wanted)
            # A gain within EM's tolerance is the same mixture again.
            if others[0].criterion > best.criterion - self.price / 4:
                break
            found = ranked(others + found)
        return found

    def _divided(self, fit: RegressionsFit) -> tuple[Regressions, int]:
        """A start in which each group is divided by what it leaves unexplained, and its size."""
        groups = fit.mixture.posteriors[self._leaves].argmax(1)
        used = np.unique(groups)
        n_parts = max(min(3, ROOM // len(used)), 2 if 2 * len(used) <= MOST_SLOPE_GROUPS else 1)
        labels, n_start = np.zeros_like(groups), 0
        for group in used:
            units = self._leaves[groups == group]
            parts = np.zeros(len(units), np.int32)
            if (count := min(n_parts, len(units) // 2)) > 1:
                parts = cut(self._tree(units, self._errors(units, fit, group)), count)
            labels[groups == group] = n_start + parts
            n_start += int(parts.max()) + 1
        return self.start(self._leaves, labels), n_start

    def _errors(self, units: np.ndarray, fit: RegressionsFit, group: int) -> np.ndarray:
        z, (slopes, alpha, *_) = self.ready.z[units], fit.components
        seen = np.broadcast_to(np.asarray(self.data.observed)[units], z.shape[:2])
        errors = z[..., -1] - z[..., :-1] @ slopes[group] - alpha[group]
        if self.model.effects.by_unit:
            errors -= errors.mean(1, keepdims=True, where=seen)
        return errors * seen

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
    return mixture._replace(
        posteriors=mixture.posteriors[:, used] @ into,
        weights=mixture.weights[:, used] @ into,
        losses=0 * into.T @ into,
    )
