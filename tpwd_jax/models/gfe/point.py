"""The whole point estimate, from arrays to groups and a slope."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tpwd_jax.core.partitions import Round, record
from tpwd_jax.core.rounds import Cut, Rounds, iterate, recut
from tpwd_jax.core.trials import Trials, trials_on
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.regression import Regression
from tpwd_jax.models.gfe import soft
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.refinement import refine
from tpwd_jax.models.gfe.subsampling import assign_all
from tpwd_jax.options import SOFT


class Clustered(NamedTuple):
    """The units that the dendrogram covers."""

    sample: np.ndarray | None  # their positions; None if they are all
    data: Data
    trials: Trials

    @property
    def pooled(self) -> Regression:
        return self.trials.project(np.zeros(self.data.n_units, np.int32))


class PointEstimate(NamedTuple):
    """It ends at the first stage that leaves the slope unidentified, which is then NaN."""

    groups: np.ndarray  # (N,)
    fit: Regression
    history: list[Round]
    rounds: Rounds
    probabilities: np.ndarray | None = None  # (N, G), where the slope is the soft one


def to_cluster(data: Data, sample: np.ndarray | None, options: Options) -> Clustered:
    if sample is not None:
        data = data.take(sample)
    return Clustered(sample, data, trials_on(data, options))


def estimate_from(
    beta: np.ndarray,
    data: Data,
    clustered: Clustered,
    lagged_outcome: bool,
    options: Options,
    at: Cut | None = None,
) -> PointEstimate:
    """The rounds from the preliminary slope `beta`, then refinement and assignment if asked."""
    sample, some, trials = clustered
    rounds = iterate(some, trials, beta, options)
    rounds = rounds if at is None else recut(rounds, trials, at)
    groups, history = rounds.groups, list(rounds.history)
    fit = trials.project(groups)
    # Without a slope, or without errors, there is no bias to remove.
    is_exogenous = data.n_terms and data.instruments is None
    if options.refine == SOFT and is_exogenous and fit.identified.all() and not fit.exact:
        return _soft_estimate(data, clustered, rounds, lagged_outcome, options)
    if options.refine and fit.identified.all():
        groups = refine(some, trials, rounds, lagged_outcome, options)
        fit = trials.project(groups)
        history.append(record("refine", np.nan, groups, fit))
    if sample is not None and fit.identified.all():
        groups, fit = assign_all(data, sample, groups, fit, options)
        history.append(record("assign", np.nan, groups, fit))
    return PointEstimate(groups, fit, history, rounds)


def _soft_estimate(
    data: Data, clustered: Clustered, rounds: Rounds, lagged_outcome: bool, options: Options
) -> PointEstimate:
    (sample, some, trials), history = clustered, list(rounds.history)
    mixtures = soft.find_mixtures(some, trials, rounds, lagged_outcome, options)
    if sample is not None:
        groups = soft.generous_groups(mixtures, trials)
        fit = trials.project(groups)
        if fit.identified.all():
            groups, fit = assign_all(data, sample, groups, fit, options)
            history.append(record("assign", np.nan, groups, fit))
        if not fit.identified.all():
            return PointEstimate(groups, fit, history, rounds)
        mixtures = soft.on_all_units(data, groups, fit, mixtures.problem.objective.limits, options)
    groups, fit, probabilities, converged = soft.soften(data, mixtures)
    rounds = rounds if converged else replace(rounds, status="mixture cap")
    history.append(record("refine", np.nan, groups, fit))
    return PointEstimate(groups, fit, history, rounds, probabilities)
