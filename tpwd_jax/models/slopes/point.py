"""The point estimate with grouped slopes: the mixture's groups, then least squares given them."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.core.clustering import relabel
from tpwd_jax.core.robust.projection import Robust
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import SMALL_CELLS, run
from tpwd_jax.linear.covariance import cluster_sums
from tpwd_jax.linear.data import Data, for_search, project_pooled, to_device, unpadded
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.interactions import Interacted, positions, regress_by_group
from tpwd_jax.linear.regression import Regression
from tpwd_jax.mixture.merging import Candidate
from tpwd_jax.mixture.regressions import RegressionsFit
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.specified import by_unit, soft_copies
from tpwd_jax.models.gfe.subsampling import draw_sample
from tpwd_jax.models.slopes.options import Model, own_instruments
from tpwd_jax.models.slopes.prediction import Placer
from tpwd_jax.models.slopes.search import Descent
from tpwd_jax.options import SOFT

_FEW_SLOTS = 4
# Least squares replaces the likelihood's groups if it takes this share off the squared residuals,
# and not by setting apart a few units with outliers.
_MATERIAL_GAIN, _FEW_UNITS = 0.03, 5
_DOUBTFUL = 1e-6  # the chance of a group from which a unit counts in it


class Membership(NamedTuple):
    groups: np.ndarray  # (N,)
    chances: np.ndarray  # (N, G)
    placer: Placer | None = None  # None if there was no search
    criteria: tuple[tuple[int, float], ...] = ()  # the best BIC with each number of groups tried
    by_least_squares: bool = False
    converged: bool = True


class GroupedEstimate(NamedTuple):
    membership: Membership
    interacted: Interacted
    places: np.ndarray  # (G, K), as `positions`
    sample: np.ndarray | None  # positions of the units that were searched; None if all were
    robust: Robust | None = None  # of the coefficients; `fit` is then at its slopes

    @property
    def fit(self) -> Regression:
        return self.interacted.fit

    @property
    def slopes(self) -> np.ndarray:
        """(G, K), NaN where not identified."""
        return np.where(self.fit.identified, self.fit.beta, np.nan)[self.places]

    @property
    def weights(self) -> np.ndarray:
        """(G, K): each group's share of the units, among the groups that identify the slope."""
        sizes = np.bincount(self.membership.groups)[:, None] * self.fit.identified[self.places]
        return sizes / np.maximum(sizes.sum(0), 1)

    @property
    def mean(self) -> np.ndarray:
        """(K,)."""
        total = np.sum(self.weights * self.fit.beta[self.places], axis=0)
        return np.where(self.weights.any(0), total, np.nan)


def estimate_grouped(
    full: Data,
    model: Model,
    options: Options,
    n_groups: int | None,
    given: np.ndarray | None = None,
) -> GroupedEstimate:
    """`n_groups` is that of `options`, or the number that a fit of more units found.

    With groups that are `given` (N,), none are sought.
    """
    sample = None
    if given is not None:
        membership = Membership(given, np.eye(given.max() + 1, dtype=np.int8)[given])
    else:
        data, sought = searched(full, model)
        sample = None if n_groups == 1 else draw_sample(data, options)
        by_least_squares = options.n_groups is not None and not options.refine
        membership = find_groups(data, sought, n_groups, sample, by_least_squares)
    groups = membership.groups
    fit, places = project_by_group(full, groups, model), positions(model.own, groups.max() + 1)
    if options.refine == SOFT and full.instruments is not None:
        # A correction would need the first stage's fitted values in each other group.
        copies, labels, units = soft_copies(full, groups, membership.chances)
        found, scores, moments = project_by_group(copies, labels, model)
        fit = Interacted(by_unit(found, units), cluster_sums(scores, units), moments)
    elif options.refine == SOFT and not fit.fit.exact:
        correction = softening(full, GroupedEstimate(membership, fit, places, sample), model)
        fit = project_by_group(full, groups, model, correction)
    return GroupedEstimate(membership, fit, places, sample)


def searched(full: Data, model: Model) -> tuple[Data, Model]:
    """What the mixture is fitted to. Instruments join the regressors, as control functions would.

    The outcome's error is then free of them all, and groups that differ in the instrumented slopes
    differ in these.
    """
    data = for_search(full, model.effects)
    if data.instruments is None:
        return data, model
    y, x = data.units(np.arange(data.n_units))
    z, own = data.specification.instruments, _own_instruments(data, model)
    joined = to_device(y, np.concatenate([x, z], -1), y.dtype.name, len(data.y))
    return joined, model._replace(own=model.own + own[-z.shape[-1] :])


def _own_instruments(data: Data, model: Model) -> tuple[bool, ...]:
    if data.instruments is None:
        return ()
    return own_instruments(model.own, data.specification.n_endogenous, data.instruments.shape[-1])


def slots_for(data: Data, n_groups: int) -> int:
    """Each slot has columns of its own, so there are spare ones only where compiling is dearer."""
    return (
        max(1 << (n_groups - 1).bit_length(), _FEW_SLOTS)
        if data.y.size <= SMALL_CELLS
        else n_groups
    )


def project_by_group(
    data: Data, groups: np.ndarray, model: Model, correction: np.ndarray | None = None
) -> Interacted:
    """`regress_by_group` for labels (N,) from 0 to G - 1, as NumPy arrays without padding."""
    n_groups = int(groups.max()) + 1
    slots = slots_for(data, n_groups)
    size, n_used = (positions(model.own, n).max(initial=-1) + 1 for n in (slots, n_groups))
    correction = padded(np.zeros(0) if correction is None else correction, size, data.y.dtype)
    given = (*data.given(groups), correction)
    found = run(
        regress_by_group,
        *given,
        max_groups=slots,
        effects=model.effects,
        own=model.own,
        own_instruments=_own_instruments(data, model),
    )
    fit = unpadded(found.fit, data.n_units, n_groups, n_used)
    return Interacted(fit, found.scores[: data.n_units], found.moments[:n_groups])


def find_groups(
    data: Data, model: Model, wanted: int | None, sample: np.ndarray | None, least_squares: bool
) -> Membership:
    """The groups of all units, from a search among the `sample`."""
    some = data if sample is None else data.take(sample)
    if wanted == 1 or (searchable := _searchable(some, model.effects)) is None:
        return Membership(np.zeros(data.n_units, np.int32), np.ones((data.n_units, 1)))
    descent = Descent(searchable, model)
    found = descent.by_likelihood(wanted)
    best = found[0]
    if least_squares and _fits_better(rival := descent.by_least_squares(best), best, descent):
        best = rival
    rules = descent.rules if best is found[0] else descent.least_squares_rules
    start = best.fit.mixture
    if sample is not None:
        labels = _labels(best.fit, some)
        descent = Descent(_searchable(data, model.effects) or data, model)
        start = descent.start(sample, labels, _FEW_SLOTS)
    fit = descent.settle(rules, start)

    groups = _labels(fit, data)
    firsts = np.unique(groups, return_index=True)[1]
    kept = fit.mixture.posteriors[firsts].argmax(1)
    chances = fit.chances[: data.n_units, kept]
    criteria = {candidate.n_components: candidate.criterion for candidate in found[::-1]}
    return Membership(
        groups=groups,
        chances=chances / chances.sum(1, keepdims=True),
        placer=descent.ready.in_given_units(fit.components, kept),
        criteria=tuple(sorted(criteria.items())),
        by_least_squares=bool(rules.hard),
        converged=bool(fit.converged),
    )


def _labels(fit: RegressionsFit, data: Data) -> np.ndarray:
    return relabel(fit.mixture.posteriors[: data.n_units].argmax(1))


def _searchable(data: Data, effects: Effects) -> Data | None:
    """None if one group fits exactly. Noise stands in for a regressor that a part leaves flat."""
    for attempt in range(data.n_terms + 1):
        if (pooled := project_pooled(data, effects)).identified.all():
            return None if pooled.exact else data
        y, x = data.units(np.arange(data.n_units))
        x[..., pooled.identified.argmin()] = np.random.RandomState(attempt).normal(size=y.shape)
        data = to_device(y, x, y.dtype.name, len(data.y))
    return None


def _fits_better(rival: Candidate, best: Candidate, descent: Descent) -> bool:
    partitions = [_labels(candidate.fit, descent.data) for candidate in (rival, best)]
    sizes, usual = map(np.bincount, partitions)
    if len(sizes) != len(usual):
        return len(sizes) > len(usual)
    fits = (project_by_group(descent.data, groups, descent.model).fit for groups in partitions)
    ssr, usual_ssr = (np.sum(fit.errors**2) for fit in fits)
    return ssr < (1 - _MATERIAL_GAIN) * usual_ssr and sizes.min() >= min(usual.min(), _FEW_UNITS)


def softening(data: Data, estimate: GroupedEstimate, model: Model) -> np.ndarray:
    """(P,): the correction to the coefficients when each unit counts in each group by its chance.

    Groups chosen for their slopes are further apart than the true ones, and it draws them back.
    """
    (groups, chances, *_), (fit, *_), places, *_ = estimate
    gradient = np.zeros(len(fit.beta))
    for group, place in enumerate(places):
        change = chances[:, group] - (groups == group)
        units = np.flatnonzero(np.abs(change) > _DOUBTFUL)
        (y, x), own = data.units(units), groups[units]
        errors = y - x @ fit.beta[place] - fit.alpha[group]
        if data.factors:  # which stay as they were fitted
            errors -= (
                y - (x @ fit.beta[places[own], None])[..., 0] - fit.alpha[own] - fit.errors[units]
            )
        if model.effects.by_unit:
            seen = np.maximum(np.sum(~np.isnan(errors), axis=1, keepdims=True), 1)
            errors -= np.nansum(errors, axis=1, keepdims=True) / seen
        errors = np.nan_to_num(errors) * change[units, None]
        if data.weights is not None:
            errors *= np.asarray(data.weights)[units]
        gradient[place] += np.einsum("itk,it->k", np.nan_to_num(x), errors)
        gradient -= errors.sum(0) @ fit.x_paths[group]
    return gradient
