"""The warnings that a fit raises (ours), each with its cause and what to try."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tpwd_jax.core.first_step import Start
from tpwd_jax.core.fixed_in_time import fixed_terms, rivals
from tpwd_jax.core.partitions import Round
from tpwd_jax.core.rounds import Rounds
from tpwd_jax.core.trials import trials_on
from tpwd_jax.errors import counted, first_few
from tpwd_jax.linear.cells import has_holes
from tpwd_jax.linear.covariance import cluster_sums, count_clusters
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.mixture.price import group_price
from tpwd_jax.models.gfe.diagnostics import (
    MUCH_BIAS,
    THRESHOLD_CHANGE,
    Diagnostics,
    in_standard_errors,
)
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.point import Clustered
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.robust.slope import moves_in_steps
from tpwd_jax.models.gfe.robust.verdict import grouping_warnings
from tpwd_jax.options import SOFT
from tpwd_jax.panel import Panel

POORLY_SEPARATED = 0.1  # share misclassified
_RARE = 0.15  # of the cells
_FEW_CLUSTERS = 9.5
_UNSETTLED = 0.25  # standard errors
_FLOAT32_ERROR = 2e-3  # relative rounding error at which float32 is doubted
_ABSORBED = 0.2  # the share of a regressor's variance that the groups take up
_AS_GOOD = 2 / 3  # of BIC's price for a group: the most by which a rival slope fits worse


def solution_warnings(solution: Solution) -> Iterator[str]:
    """What the finished fit shows of its slope and its groups. A cause comes before its effects."""
    rare = list(_rare_outcome(solution))
    yield from rare
    yield from _policies(solution.panel, solution.options.effects)
    yield from grouping_warnings(solution)
    if solution.has_unreadable_groups and not rare:
        n_groups, n_units, splits = len(solution.alpha), len(solution.groups), solution.splits
        steadiness = ""
        if splits is not None:
            share = np.mean(splits.stability)
            steadiness = f", and {share:.0%} of a unit's companions recur across splits"
        yield (
            f"The groups only absorb trends: there are {n_groups:,} for {n_units:,} units"
            f"{steadiness}. Do not read them as kinds of unit."
            + " For fewer, try refine=True."
            * (not solution.options.refine)
        )


def is_rare(y: np.ndarray) -> bool:
    """Whether the outcome (N, T) is nearly always at its least or at its greatest value."""
    counts = (np.count_nonzero(y == bound) for bound in (np.nanmin(y), np.nanmax(y)))
    return bool(max(counts) > (1 - _RARE) * np.count_nonzero(~np.isnan(y)))


def _rare_outcome(solution: Solution) -> Iterator[str]:
    panel = solution.panel
    if len(solution.alpha) > 1 and is_rare(panel.y):
        usual = np.nanmedian(panel.y)
        share = np.mean(panel.y[panel.observed] != usual)
        yield (
            f"The outcome is rare: it differs from {usual:g} in only {share:.1%} of the cells. "
            f"Units are then grouped by the periods of their few events, so the "
            f"{len(solution.alpha):,} groups may be chance, and they pull the slope towards zero. "
            "Use n_groups=1, or pool periods until events are common."
        )


def _policies(panel: Panel, effects: Effects) -> Iterator[str]:
    steps = [repr(term) for k, term in enumerate(panel.terms) if moves_in_steps(panel.x[..., k])]
    if steps and effects.has_paths:
        yield (
            f"Switches on and stays on, as a policy does: {first_few(steps)}. If its effect builds "
            "up or differs between units, the groups follow the treated and absorb much of it. "
            "For the effect of a policy use tpwd.did, which finds groups in the untreated cells."
        )


def partition_warnings(diagnostics: Diagnostics, n_units: int, options: Options) -> Iterator[str]:
    if len(diagnostics.singletons) > n_units / 2:
        cause = (
            "The groups may be too many" if options.departure else "The threshold may be too low"
        )
        yield (
            f"Most units are alone: {len(diagnostics.singletons):,} of {n_units:,} form a group of "
            f"one and tell nothing about the slope. {cause}, or the units may "
            "not fall into groups."
        )
    if diagnostics.misclassified_share > POORLY_SEPARATED:
        known = options.covariance == "known_groups" and options.refine != SOFT
        ignored = ", which the standard errors do not allow for" if known else ""
        yield (
            f"The groups are poorly separated: about {diagnostics.misclassified_share:.0%} of the "
            f"units may be in the wrong one{ignored}. "
            + (
                "More periods would help."
                if options.refine or options.departure
                else "Try refine=True, or more periods."
            )
        )
    if diagnostics.threshold_sensitivity > 2:
        size = diagnostics.threshold_sensitivity
        moves = f"moves by {size:.1f} standard errors" if np.isfinite(size) else "is unidentified"
        yield (
            f"The slope {moves} when the threshold changes by {THRESHOLD_CHANGE:.0%}. "
            "Look at threshold_path()."
        )
    if diagnostics.misclassification_bias > MUCH_BIAS:
        yield (
            "N is large for T: misclassified units bias the slope by about "
            f"{diagnostics.misclassification_bias:.1f} standard errors, so its interval is too "
            'narrow. Try refine="soft". More periods would help; more units would not.'
        )


def procedure_warnings(
    panel: Panel, start: Start, rounds: Rounds, n_groups: int, options: Options
) -> Iterator[str]:
    if not start.converged:
        yield (
            f"The first step did not converge in {counted(start.steps, 'step')}. Check that "
            'first_step="nn" or another psi gives the same groups.'
        )
    if rounds.status in ("cycle", "cap") and not options.refine and _still_moving(rounds):
        how = "cycles between partitions" if rounds.status == "cycle" else "was still changing"
        yield (
            f"The iteration {how} after {counted(len(rounds.history), 'round')}; the result is the "
            "last of them. Compare the slopes in history, and try more iterations or refine=True."
        )
    if rounds.status == "mixture cap":
        yield (
            "The soft slope's mixture was still changing when its steps ran out; the result is the "
            "last of them. Compare it with refine=True, or ask for fewer groups with n_groups."
        )
    if options.n_groups not in (None, n_groups):
        yield f"The refinement left {n_groups} of the {options.n_groups} groups with members."
    yield from nickell_warnings(panel, options.effects)


def nickell_warnings(panel: Panel, effects: Effects) -> Iterator[str]:
    if effects.by_unit and panel.lagged_outcome:
        yield (
            "A lagged outcome with unit effects has a short-T (Nickell) bias of order 1/T, and T "
            f"is {len(panel.periods)}. The standard errors do not allow for it."
        )


def _still_moving(rounds: Rounds) -> bool:
    """Whether the slope, and not just a few borderline units, differs among the last rounds.

    The yardstick takes the groups as known. Split errors are wider, and would hide a slow drift.
    """
    last, *earlier = rounds.history[:-4:-1]
    shifts = [other.beta - last.beta for other in earlier if other.stage == last.stage]
    return any(in_standard_errors(shift, last.std_errors) > _UNSETTLED for shift in shifts)


def refinement_warnings(
    history: list[Round], rounds: Rounds, std_errors: np.ndarray
) -> Iterator[str]:
    """BIC merges groups that are close, and a regressor that follows them takes up the gap."""
    unrefined = rounds.history[-1]
    for refined in (outcome for outcome in history if outcome.stage == "refine"):
        widest = np.max([std_errors, refined.std_errors, unrefined.std_errors], axis=0)
        shift = in_standard_errors(refined.beta - unrefined.beta, widest)
        if shift > 2 and len(refined.sizes) < len(unrefined.sizes):
            yield (
                f"Refinement merges {len(unrefined.sizes)} groups into {len(refined.sizes)} and "
                f"moves the slope by {shift:.1f} standard errors. The slope depends on the "
                "number of groups: look at threshold_path(), and follow the default fit's summary."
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


def fixed_in_time_warnings(
    terms: tuple[str, ...], clustered: Clustered, fit: Regression, n_cells: int, options: Options
) -> Iterator[str]:
    """Name each regressor fixed in time that the groups take up, or that has a rival slope."""
    _, data, trials = clustered
    if not (fixed := fixed_terms(data, options.effects)):
        return
    if options.tuning != "auto":
        options = replace(options, tuning="auto")
        trials = trials_on(data, options)

    def in_doubt(term: int) -> bool:
        pooled = clustered.pooled.bread[term, term] * data.n_cells / n_cells
        if 1 - pooled / fit.bread[term, term] > _ABSORBED:
            return True
        others = rivals(data, trials, fit.beta, term, options)
        margin = _AS_GOOD * group_price(data, options.effects)
        return any(rival.gains.mean() > -margin for rival in others)

    if named := [repr(terms[k]) for k in fixed if in_doubt(k)]:
        yield (
            f"Fixed in time and related to the groups: {first_few(named)}. The effect of such a "
            "regressor can pass for differences between groups, and its slope then depends on the "
            'start. Compare other values of first_step, or use effects="group_time+unit" in its '
            "place."
        )


def precision_warnings(
    panel: Panel, fit: Regression, rounds: Rounds | None, options: Options
) -> Iterator[str]:
    """Where rounding to float32 could have changed the slope or the groups."""
    if options.dtype != "float32":
        return
    eps = np.finfo(np.float32).eps
    sizes = np.sqrt(np.nansum(panel.x**2, axis=(0, 1)))
    explained = np.sqrt(np.nansum(panel.y**2)) + sizes @ np.abs(fit.beta)
    near_merge = False
    if rounds is not None:
        threshold = rounds.history[-1].threshold
        near_merge = np.abs(rounds.linkage.tree.heights - threshold).min() < 100 * eps * threshold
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
