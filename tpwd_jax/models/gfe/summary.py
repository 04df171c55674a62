"""What the summary of a fit says."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted, first_few
from tpwd_jax.linear.covariance import count_clusters
from tpwd_jax.models.gfe import on_demand
from tpwd_jax.models.gfe.diagnostics import THRESHOLD_CHANGE
from tpwd_jax.models.gfe.record import Comparison, Fitted, Solution
from tpwd_jax.models.gfe.slope_paths import slope_path_sections
from tpwd_jax.models.gfe.specified_summary import first_stage_section, specification_rows
from tpwd_jax.options import SOFT
from tpwd_jax.panel.clusters import error_clusters
from tpwd_jax.report.digits import estimate_format, figure
from tpwd_jax.report.document import Document, Section
from tpwd_jax.report.sections import (
    OURS,
    Fact,
    at_a_glance,
    coefficients,
    count_and_names,
    derived_notes,
    df_note,
    formula,
    group_section,
    panel_facts,
    warning_section,
)

_TITLE = "Grouped fixed effects by triad pairwise differencing (TPWD)"
_BASES = {
    "lag": "corrected for the bias of a short panel",
    "policy": "the mean effect since adoption, which may build over time",
    "trend": "smooth in time, so the slope rests on exact groups",
    "level": "fixed in time, so the slope rests on comparisons within groups",
}
_OTHERS = {
    "least_squares": "The paper's least squares",
    "given_groups": "Least squares",
    "robust": "Robust projection",
    "two_way": "Two-way effects",
    "poisson": "Poisson given the groups",
    "two_way_poisson": "Two-way Poisson",
}
_SOFT_NOTE = (
    f"The slope is the mixture's: each unit counts in each group by its probability ({OURS})."
)
_FIRST_STEPS = {
    "nnr": "nuclear-norm regularised (nnr)",
    "nn": "nuclear-norm minimising (nn)",
    "within": "within estimator",
    "given": "slope given",
    "none": "none, as there are no regressors",
}
_STARTS = {
    "matched warm-up": " from matched units",
    "defactored warm-up": " from the slope without the regressors' common factors",
    "restart": " from another start along a regressor fixed in time",
}
_ENDINGS = {
    "converged": "the partition repeats",
    "settled": "the slope has settled",
    "chosen": "the last cut was chosen on the path",
    "stopped": "stopped as asked",
    "cycle": "ended in a cycle of partitions",
    "mixture cap": "the soft slope's mixture was still changing",
    "cap": "reached the cap while still changing",
}


def summarise(solution: Solution, estimates: pd.DataFrame, details: bool) -> Document:
    """`estimates` is the table of `derived.estimates`."""
    notes = [*basis_notes(solution), *error_notes(solution), *derived_notes(solution, estimates)]
    sections = [
        Section(rows=list(model_facts(solution))),
        warning_section(solution),
        coefficients(estimates, solution.covariance.df, notes),
        comparison(solution),
    ]
    groups = partial(
        group_section, solution.groups, solution.panel.units, "group", group_notes(solution)
    )
    if not details:
        return at_a_glance(_TITLE, sections, groups)
    sections += [
        *slope_path_sections(solution),
        first_stage_section(solution),
        groups(),
        Section("Tuning", list(_tuning(solution))),
        Section(f"Diagnostics ({OURS})", list(_diagnostics(solution))),
    ]
    return Document(_TITLE, sections)


def groups_at_cut(solution: Solution) -> int:
    """The number of groups that the last dendrogram was cut into, before any refinement."""
    return next(len(step.sizes) for step in solution.history[::-1] if step.stage == "threshold")


def model_facts(solution: Fitted) -> Iterator[Fact]:
    yield "Model", formula(solution)
    effects, basis = solution.options.effects.description, solution.basis
    if basis:
        own = solution.options.effects
        added = ["unit levels"] * (not own.by_unit) + ["period effects"] * (not own.by_period)
        added += [counted(basis.n_factors, "factor")] * bool(basis.n_factors)
        effects += f"; for the slope, {' and '.join(added)}" * bool(added)
    yield "Effects", effects
    yield from specification_rows(solution)
    yield from panel_facts(solution.panel)


def basis_notes(solution: Fitted) -> Iterator[str]:
    """What a slope rests on, where that is not its regressor's short-run changes."""
    if isinstance(solution, Solution) and solution.soft_probabilities is not None:
        yield _SOFT_NOTE
    for basis, text in _BASES.items() if solution.basis else ():
        bases = solution.basis.terms if solution.basis else ()
        if named := [t for t, b in zip(solution.panel.terms, bases, strict=True) if b == basis]:
            yield f"{first_few(named)}: {text}."


def comparison(solution: Fitted) -> Section:
    beside, robust = solution.beside or {}, solution.robust
    if isinstance(robust, Comparison):
        beside = {"robust": robust.beta, "two_way": robust.two_way}
    if solution.options.departure:  # where no round of the paper's has run
        beside = {"given_groups" if k == "least_squares" else k: v for k, v in beside.items()}
    styles = map(estimate_format, solution.beta, solution.covariance.std_errors)
    rows = [
        [
            term,
            *(
                "-" if np.isnan(slopes[k]) else format(slopes[k], style)
                for slopes in beside.values()
            ),
        ]
        for k, (term, style) in enumerate(zip(solution.panel.terms, styles, strict=True))
    ]
    header = ["For comparison", *(_OTHERS[name] for name in beside)]
    return Section("", rows if beside else (), "l".ljust(len(header), "r"), header)


def group_notes(solution: Fitted) -> list[str]:
    if solution.has_unreadable_groups:
        return ["These groups only absorb trends: do not read them as kinds of unit."]
    share = solution.diagnostics.misclassified_share
    return [f"About {share:.0%} of the units may belong to another group."] * (share >= 0.05)


def clustering(solution: Fitted) -> str:
    """The level at which errors are clustered."""
    return solution.options.cluster or "unit"


def cluster_level(solution: Fitted) -> str:
    """`clustering`, with the number of clusters if they are not the units."""
    if (clusters := error_clusters(solution.panel)) is None:
        return clustering(solution)
    return f"{clustering(solution)} ({counted(count_clusters(clusters, 0), 'cluster')})"


def error_notes(solution: Fitted) -> Iterator[str]:
    errors, splits = f"Errors are clustered by {cluster_level(solution)}", solution.splits
    takes_groups = solution.options.departure or not solution.basis
    if solution.vcov == "known_groups" and takes_groups and not solution.options.without_groups:
        is_soft = isinstance(solution, Solution) and solution.soft_probabilities is not None
        errors += f", and take {'the mixture as right' if is_soft else 'the groups as known'}"
    elif splits is not None:
        n_shuffles, n_parts, _ = splits.slopes.shape
        parts = "halves" if n_parts == 2 else f"{n_parts} parts"
        errors += f", and widened by refitting {counted(n_shuffles, 'split')} into {parts} ({OURS})"
    yield f"{errors}.{df_note(solution.covariance.df)}"


def _tuning(solution: Solution) -> Iterator[Fact]:
    options, start = solution.options, solution.start
    rule = "paper, as printed"
    if options.tuning == "auto":
        rule = f"auto, free of the data's units ({OURS})"
    yield "Rule", rule + (f", with the constant {options.constant:g}" if options.constant else "")

    first = _FIRST_STEPS[start.method]
    if start.method in ("nnr", "nn"):
        ending = "converged" if start.converged else "did NOT converge"
        first += f", {ending} in {counted(start.steps, 'step')}"
    yield "First step", first
    if len(start.beta):
        yield "First slope", ", ".join(figure(value) for value in start.beta)
    if start.psi is not None:
        yield "psi", f"{figure(start.psi)}, {'given' if options.psi else 'by the rule'}"

    source = "by the rule" if options.threshold is None else "given"
    if options.n_groups is not None:
        source = f"to give the {counted(options.n_groups, 'group')} asked for"
    source = "chosen on the path" if solution.status == "chosen" else source
    yield "Threshold", f"{figure(solution.threshold)}, {source}"
    distance = "squared mean difference" if options.effects.levels_only else options.distance
    yield "Clustering", f"{distance} distance, {options.linkage} linkage, in {options.dtype}"

    steps = solution.history
    rounds = [
        len(step.sizes)
        for step in steps
        if step.stage not in ("refine", "assign", "specification", "robust")
    ]
    n_warm = sum(step.stage.endswith(("warm-up", "restart")) for step in steps)
    warm_up = f", {n_warm} of them to warm up" if n_warm else ""
    warm_up += _STARTS.get(steps[0].stage, "")
    if n_blocked := sum(step.stage == "blocks" for step in steps):
        warm_up += f", the first {n_warm + n_blocked} within blocks of units"
    yield "Rounds", f"{len(rounds)}{warm_up}; {_ENDINGS[solution.status]}"
    if len(rounds) > 1:
        yield "Groups by round", ", ".join(map(str, rounds))
    for step in steps:
        if step.stage == "refine":
            change = f"from {counted(rounds[-1], 'group')} to {len(step.sizes):,}"
            yield "Refinement", f"by likelihood, {change} ({OURS})"
    if (basis := solution.basis) and basis.own_groups:
        yield "Slope's groups", f"{basis.n_groups:,}, sought so that they cannot take up a slope"
    yield from subsample_facts(solution)


def subsample_facts(solution: Fitted) -> Iterator[Fact]:
    if solution.sample is not None:
        seed = solution.options.seed
        size, rest = len(solution.sample), len(solution.groups) - len(solution.sample)
        yield (
            "Subsample",
            f"{size:,} units clustered (seed {seed}), the other {rest:,} assigned to "
            f"groups; the slope uses all ({OURS})",
        )


def _diagnostics(solution: Solution) -> Iterator[Fact]:
    found = solution.diagnostics
    low, high = found.threshold_range
    digits = next((n for n in range(4, 12) if figure(low, n) != figure(high, n)), 4)
    span = "up" if np.isinf(high) else f"to {figure(high, digits)}"
    scope = ", before refinement" if solution.options.refine else ""
    scope += ", in the subsample" if solution.sample is not None else ""
    yield "Same partition", f"for thresholds from {figure(low, digits)} {span}{scope}"
    yield from membership_facts(solution)


def membership_facts(solution: Fitted) -> Iterator[Fact]:
    found = solution.diagnostics
    alone = f"{count_and_names(found.singletons)}, whose effects have no standard errors"
    yield "Groups of one", alone if len(found.singletons) else "none"
    yield "Between groups", count_and_names(found.between) if len(found.between) else "none"
    if (splits := on_demand.splits(solution)) is not None:
        shares = [f"{share:.0%}" for share in splits.by_group(solution.groups)]
        yield "Stability", f"by group, {first_few(shares, 12)} of companions recur across splits"
    share = f"{found.misclassified_share:.1%} of the units, by estimate"
    yield (
        "Misclassified",
        "not known: it assumes firm groups" if solution.has_unreadable_groups else share,
    )
    if not np.isnan(size := found.threshold_sensitivity):
        moves = f"moves by {size:.1f} s.e." if np.isfinite(size) else "is unidentified"
        yield "Sensitivity", f"a slope {moves} if the threshold changes by {THRESHOLD_CHANGE:.0%}"


def subsample_notes(solution: Solution) -> list[str]:
    if solution.sample is None:
        return []
    return [f"Covers the subsample: {len(solution.sample):,} of {len(solution.groups):,} units."]


def tuning_in_brief(solution: Fitted) -> str:
    """For a table."""
    options = solution.options
    if options.without_groups or options.groups:
        return "none" if options.without_groups else "groups known"
    cut = options.tuning + (f", constant {options.constant:g}" if options.constant else "")
    is_soft = isinstance(solution, Solution) and solution.soft_probabilities is not None
    if options.departure:
        cut, is_soft = "BIC", options.refine == SOFT
    if isinstance(solution, Solution) and solution.status == "chosen":
        cut = "chosen on the path"
    elif options.n_groups is not None:
        cut = "groups given"
    elif options.threshold is not None:
        cut = f"threshold {options.threshold:g}"
    cut += ", robust" * bool(solution.basis)
    cut += ", soft" if is_soft else ", refined" * bool(options.refine)
    return cut + ", subsample" * (solution.sample is not None)
