"""The point estimate with grouped slopes: the mixture's groups, then least squares given them."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.core.clustering import relabel
from tpwd_jax.linear.data import Data, for_search, project_pooled, to_device
from tpwd_jax.mixture.regressions import RegressionsFit
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.subsampling import draw_sample
from tpwd_jax.models.slopes.given_groups import FEW_SLOTS, GroupedFit, least_squares, softly
from tpwd_jax.models.slopes.options import Model
from tpwd_jax.models.slopes.prediction import Placer
from tpwd_jax.models.slopes.search import Descent
from tpwd_jax.options import SOFT

# Least squares replaces the likelihood's groups if it takes this share off the squared residuals,
# and not by setting apart a few units with outliers.
_MATERIAL_GAIN, _FEW_UNITS = 0.03, 5


class Membership(NamedTuple):
    """The fields are those of a `SlopeSolution`."""

    groups: np.ndarray
    chances: np.ndarray
    sample: np.ndarray | None = None
    placer: Placer | None = None
    criteria: tuple[tuple[int, float], ...] = ()
    by_least_squares: bool = False
    converged: bool = True


def estimate_grouped(
    full: Data, model: Model, options: Options, wanted: int | None, given: np.ndarray | None
) -> tuple[Membership, GroupedFit]:
    """With groups that are `given` (N,), none are sought."""
    if given is not None:
        membership = Membership(given, np.eye(given.max() + 1, dtype=np.int8)[given])
    else:
        data, sought = searched(full, model)
        sample = None if wanted == 1 else draw_sample(data, options)
        may_be_hard = options.n_groups is not None and not options.refine
        membership = find_groups(data, sought, wanted, sample, may_be_hard)
    fit = least_squares(full, membership.groups, model)
    is_soft = options.refine == SOFT
    return membership, softly(full, fit, membership.chances, model) if is_soft else fit


def searched(full: Data, model: Model) -> tuple[Data, Model]:
    """What the mixture is fitted to. Instruments join the regressors, as control functions would.

    The outcome's error is then free of them all, and groups that differ in the instrumented slopes
    differ in these.
    """
    data = for_search(full, model.effects)
    if not model.instruments:
        return data, model
    (y, x), z = data.units(np.arange(data.n_units)), data.specification.instruments
    joined = to_device(y, np.concatenate([x, z], -1), y.dtype.name, len(data.y))
    own = model.own + model.instruments[-z.shape[-1] :]
    return joined, Model(model.effects, own, model.lagged_outcome)


def find_groups(
    data: Data, model: Model, wanted: int | None, sample: np.ndarray | None, may_be_hard: bool
) -> Membership:
    """The groups of all units, from a search among the `sample`."""
    some = data if sample is None else data.take(sample)
    if wanted == 1 or (searchable := _searchable(some, model)) is None:
        return Membership(np.zeros(data.n_units, np.int32), np.ones((data.n_units, 1)), sample)
    descent = Descent(searchable, model)
    found = descent.by_likelihood(wanted)
    (n_groups, _, best), hard = found[0], False
    if may_be_hard and _fits_better(
        rival := descent.by_least_squares(best, n_groups), best, descent
    ):
        best, hard = rival, True
    start = best.mixture
    if sample is not None:
        descent = Descent(_searchable(data, model) or data, model)
        start = descent.start(sample, _labels(best, some), FEW_SLOTS)
    fit = descent.settle(start, hard)

    groups = _labels(fit, data)
    kept = fit.mixture.posteriors[np.unique(groups, return_index=True)[1]].argmax(1)
    chances, placer = fit.chances[: data.n_units, kept], descent.ready.in_given_units(fit, kept)
    chances = chances / chances.sum(1, keepdims=True)
    criteria = tuple(sorted(candidate[:2] for candidate in found))
    return Membership(groups, chances, sample, placer, criteria, hard, bool(fit.converged))


def _labels(fit: RegressionsFit, data: Data) -> np.ndarray:
    return relabel(fit.mixture.posteriors[: data.n_units].argmax(1))


def _searchable(data: Data, model: Model) -> Data | None:
    """None if one group fits exactly. Noise stands in for a regressor that a part leaves flat."""
    for attempt in range(data.n_terms + 1):
        if (pooled := project_pooled(data, model.effects)).identified.all():
            return None if pooled.exact else data
        y, x = data.units(np.arange(data.n_units))
        x[..., pooled.identified.argmin()] = np.random.RandomState(attempt).normal(size=y.shape)
        data = to_device(y, x, y.dtype.name, len(data.y))
    return None


def _fits_better(rival: RegressionsFit, best: RegressionsFit, descent: Descent) -> bool:
    partitions = [_labels(fit, descent.data) for fit in (rival, best)]
    sizes, usual = map(np.bincount, partitions)
    if len(sizes) != len(usual):
        return len(sizes) > len(usual)
    ssr, usual_ssr = (least_squares(descent.data, p, descent.model).fit.ssr for p in partitions)
    return ssr < (1 - _MATERIAL_GAIN) * usual_ssr and sizes.min() >= min(usual.min(), _FEW_UNITS)
