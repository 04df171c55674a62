"""The warnings that a fit raises (ours): facts about the data, each with what the user can do."""

from collections.abc import Iterator

import numpy as np

from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.errors import counted, first_few
from tpwd_jax.inference.instruments import instrument_warnings
from tpwd_jax.linear.cells import has_holes
from tpwd_jax.linear.covariance import cluster_sums, count_clusters, no_error_warnings
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.models.gfe.diagnostics import Diagnostics
from tpwd_jax.models.gfe.estimation import Estimated
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.problem import kinds_in
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.refits import split_warnings
from tpwd_jax.models.gfe.search import Found, search_all
from tpwd_jax.options import Tuning
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import error_clusters

POORLY_SEPARATED = 0.1  # share misclassified
_FEW_CLUSTERS = 9.5
_FLOAT32_ERROR = 2e-3  # relative rounding error at which float32 is doubted
_ABSORBED = 0.2  # the share of a regressor's variance that the groups take up


def warnings_of(solution: Solution, made: Estimated) -> Iterator[str]:
    """A cause comes before its effects."""
    panel, problem, (found, _, fit, *_), known, covariance, parts = made
    options, n_groups = problem.options, len(fit.alpha)
    yield from panel.warnings
    if panel.terms:
        yield from kind_warnings(panel, problem.kinds or kinds_in(problem.full), options, n_groups)
    yield from no_error_warnings(panel.terms, known.cov, fit.exact)
    if parts is not None:
        yield from split_warnings(panel.terms, solution.splits, covariance, known)
    yield from cluster_warnings(error_clusters(panel))
    yield from weight_warnings(panel, problem.clusters)
    yield from instrument_warnings(solution.first_stage, panel.terms)
    yield from design_warnings(panel, problem.searched, options.effects)
    yield from _fixed_in_time_warnings(made)
    if not found.start.converged:
        yield (
            f"The first step did not converge in {counted(found.start.steps, 'step')}, as happens "
            "when the outcome is nearly of low rank. Check the groups against history."
        )
    if found.status == "mixture cap":
        yield "The soft slope's mixture was still changing when its steps ran out: groups overlap."
    if options.n_groups not in (None, n_groups) and not problem.at:
        yield f"The refinement left {n_groups} of the {options.n_groups} groups with members."
    yield from precision_warnings(panel, fit, found, options)
    yield from partition_warnings(solution.diagnostics, len(panel.y), options)


def kind_warnings(panel: Panel, kinds: Kinds, options: Options, n_groups: int) -> Iterator[str]:
    """What the projection does not allow for. Only a user's choice makes it least squares."""
    if options.is_robust:
        if panel.lagged_outcome and not any(kinds.lags):
            yield (
                "A regressor is made from earlier outcomes, but is not linear in one, so its bias "
                "of order 1/T stands. Lag the outcome as it is, as in log(y) ~ lag(log(y))."
            )
        return
    finds_paths = options.effects.has_paths and n_groups > 1 and options.groups is None
    steps = [repr(term) for term, on in zip(panel.terms, kinds.policies, strict=False) if on]
    faults = {
        f"a lagged outcome beside unit effects is off by the order of 1/{len(panel.periods)}": (
            options.effects.by_unit and panel.lagged_outcome
        ),
        f"the groups can follow the units that adopt {first_few(steps)}": finds_paths and steps,
        "the groups copy the patterns of a binary outcome": finds_paths and kinds.binary,
    }
    for fault in (text for text, holds in faults.items() if holds):
        yield f'The slope that you asked for is biased: {fault}. projection="robust" allows for it.'


def partition_warnings(diagnostics: Diagnostics, n_units: int, options: Options) -> Iterator[str]:
    """The robust slope needs no sure groups, and the summary says how sure they are."""
    if len(diagnostics.singletons) > n_units / 2:
        yield (
            f"Most units are alone: {len(diagnostics.singletons):,} of {n_units:,} form a group of "
            "one and tell nothing about the slope. The units may not fall into groups."
        )
    if diagnostics.misclassified_share > POORLY_SEPARATED and options.covariance != "clustered":
        yield (
            f"The groups are poorly separated: about {diagnostics.misclassified_share:.0%} of the "
            "units may be in the wrong one. More periods would help."
        )


def cluster_warnings(clusters: np.ndarray | None) -> Iterator[str]:
    if clusters is None:
        return
    if clusters.ndim > 1:
        clusters = np.arange(count_clusters(clusters, 0))
    shares = np.bincount(clusters) / len(clusters)
    if (equivalent := 1 / float(shares @ shares)) < _FEW_CLUSTERS:
        uneven = f", as uneven as {equivalent:.1f} equal ones" * (equivalent < 0.8 * len(shares))
        yield (
            f"There are only {len(shares):,} clusters{uneven}. Standard errors from so few are "
            "imprecise, and tend to be too small. Compare them with those of a finer level."
        )


def design_warnings(panel: Panel, data: Data, effects: Effects) -> Iterator[str]:
    """What the layout of the cells leaves open."""
    if has_holes(data.observed) and effects.path_length(data.n_periods) > 1:
        from scipy.sparse.csgraph import connected_components

        seen = panel.observed.astype(np.float32)
        n_spells, spell = connected_components(seen.T @ seen, directed=False)
        if n_spells > 1:
            starts = panel.periods[np.sort(np.unique(spell, return_index=True)[1])]
            yield (
                f"The periods fall into {n_spells} sets that no unit links, starting in "
                f"{first_few(starts.tolist())}. Units from different sets share no period, so "
                "their being in one group means little. Consider fitting each set on its own."
            )


def _fixed_in_time_warnings(made: Estimated) -> Iterator[str]:
    """Name each regressor fixed in time that the groups take up, or that has a rival slope."""
    panel, (options, full, _, _, clustered, *_), (found, _, fit, *_), *_ = made
    if options.effects.by_unit or not options.effects.has_paths or full.instruments is not None:
        return
    x = panel.x if clustered is full else panel.x[:: max(len(panel.x) // clustered.n_units, 1)]
    fixed = ~np.any(np.fmax.reduce(x, 1) > np.fmin.reduce(x, 1), 0)
    rivalled = found.rivalled
    if fixed.any() and (options.tuning == "paper" or found.start.method == "given"):
        # No other start was tried, so the default rule's search says whether one ends elsewhere.
        rule = Tuning(effects=options.effects, dtype=options.dtype, progress=False)
        other = search_all([(clustered, rule)], False)[0]
        last = other.history[-1] if other.history else found.history[-1]
        rivalled = other.rivalled | (abs(last.beta - found.history[-1].beta) > 3 * last.std_errors)
    pooled = found.pooled_bread.diagonal() * clustered.n_cells / full.n_cells
    doubted = fixed & (rivalled | (pooled < (1 - _ABSORBED) * fit.bread.diagonal()))
    if named := [repr(panel.terms[k]) for k in np.flatnonzero(doubted)]:
        yield (
            f"Fixed in time and related to the groups: {first_few(named)}. The data cannot well "
            "tell the effect of such a regressor from differences between groups."
        )


def precision_warnings(
    panel: Panel, fit: Regression, found: Found | None, options: Options
) -> Iterator[str]:
    """Where rounding to float32 could have changed the slope or the groups."""
    if options.dtype != "float32":
        return
    eps = np.finfo(np.float32).eps
    sizes = np.sqrt(np.nansum(panel.x**2, axis=(0, 1)))
    explained = np.sqrt(np.nansum(panel.y**2)) + sizes @ np.abs(fit.beta)
    near_merge = False
    if found is not None:
        threshold = found.partition.threshold
        near_merge = np.abs(found.tree.heights - threshold).min() < 100 * eps * threshold
    if eps * explained > _FLOAT32_ERROR * np.linalg.norm(fit.errors):
        cause = "the residuals are tiny beside the outcome or the regressors"
    elif np.any(eps * sizes * np.sqrt(np.diagonal(fit.bread)) > _FLOAT32_ERROR / 10):
        cause = "a regressor is nearly collinear with the others or with the effects"
    elif near_merge and options.n_groups is None:
        cause = "two groups merge within rounding error of the threshold"
    else:
        return
    yield f'float32 cannot be trusted here: {cause}. Centre the data, or use dtype="float64".'


def weight_warnings(panel: Panel, clusters: np.ndarray | None) -> Iterator[str]:
    if (weights := panel.specification.weights) is None:
        return
    totals = cluster_sums(np.nansum(weights, axis=1, keepdims=True), clusters)[:, 0]
    shares = totals / totals.sum()
    if (equivalent := 1 / float(shares @ shares)) < min(_FEW_CLUSTERS, 0.8 * len(shares)):
        heaviest = panel.units[np.nansum(weights, axis=1).argmax()]
        yield (
            f"The weights rest on few units, {heaviest} most of all: the {len(shares):,} clusters "
            f"count as {equivalent:.1f} equal ones. Standard errors from so few tend to be too "
            "small. Compare the fit without weights."
        )
