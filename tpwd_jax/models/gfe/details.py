"""What `summary(details=True)` adds for a fit."""

from collections.abc import Iterator

import numpy as np

from tpwd_jax.errors import counted, first_few
from tpwd_jax.models.gfe import on_demand
from tpwd_jax.models.gfe.diagnostics import THRESHOLD_CHANGE
from tpwd_jax.models.gfe.frames import first_stage_table
from tpwd_jax.models.gfe.record import Fitted, Solution
from tpwd_jax.models.gfe.slope_paths import slope_paths
from tpwd_jax.report.digits import evenly, figure, p_value
from tpwd_jax.report.document import Section, figures
from tpwd_jax.report.sections import OURS, Fact, count_and_names, in_one_cell
from tpwd_jax.report.text import labels

_MOST_PERIODS, _MOST_GROUPS = 10, 4  # of a slope that varies in time
_AFTER_THE_ROUNDS = ("refine", "assign", "specification", "robust")
_FIRST_STEPS = {
    "nnr": "nuclear-norm regularised (nnr)",
    "nn": "nuclear-norm minimising (nn)",
    "within": "within estimator",
    "given": "slope given",
    "none": "none, as there are no regressors",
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


def detailed_sections(solution: Fitted) -> Iterator[Section]:
    yield from _slope_paths(solution)
    yield _first_stage(solution)
    if isinstance(solution, Solution):
        yield Section("Tuning", list(_tuning(solution)))
    if not (solution.options.without_groups or solution.options.groups):
        yield Section(f"Diagnostics ({OURS})", list(_diagnostics(solution)))


def _slope_paths(solution: Fitted) -> Iterator[Section]:
    """For the slopes with more than two coefficients, which are hard to read otherwise."""
    if (table := slope_paths(solution)) is None or solution.panel.source is None:
        return
    periods, groups = np.array(labels(solution.panel.periods)), list(solution.distinct_slopes)
    header = ["Period", *("Estimate (s.e.)" if g is None else f"Group {g}" for g in groups)]
    for name in (name for name, terms in solution.panel.source.curves.items() if len(terms) > 2):
        cells = table.loc[name].apply(in_one_cell, axis=1).to_numpy().reshape(len(groups), -1)
        rows = evenly(np.column_stack([periods, *cells[:_MOST_GROUPS]]), _MOST_PERIODS).tolist()
        notes = []
        if (held := (table.loc[name].estimate.to_numpy() == 0).reshape(cells.shape).all(0)).any():
            notes.append(
                f"The formula holds it at zero in {periods[held][0]}. If that is not "
                f"meant, add {name} as a term, or give bs() include_intercept=True."
            )
        if len(periods) > _MOST_PERIODS or len(groups) > _MOST_GROUPS:
            notes.append("slope_paths() has all periods" + " and groups" * (len(groups) > 1) + ".")
        yield figures(f"Slope of {name} over time", header[: 1 + _MOST_GROUPS], rows, notes)


def _first_stage(solution: Fitted) -> Section:
    stage, table = solution.first_stage, first_stage_table(solution)
    if stage is None or table is None:
        return Section()
    rows = [
        (f"{term} on {name}", in_one_cell(row), figure(row.F, 3))
        for (term, name), row in table.iterrows()
    ]
    notes = ["Within the groups, which are taken as known. F is clustered as the errors are."]
    unused = np.compress(np.isnan(stage.coefficients[0]), solution.panel.names.instruments).tolist()
    if unused := [*solution.panel.names.absorbed_instruments, *unused]:
        notes.append(f"The effects and the other instruments absorb {first_few(unused)}.")
    if stage.df:
        test = f"J({stage.df}) = {figure(stage.statistic, 3)}, p = {p_value(stage.pvalue)}"
        notes.append(f"Test of the surplus instruments: {test}.")
    return Section("First stage", rows, "lrr", ("", "Estimate (s.e.)", "F"), notes)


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
    rounds = [len(step.sizes) for step in steps if step.stage not in _AFTER_THE_ROUNDS]
    n_warm = sum(step.stage.endswith(("warm-up", "restart")) for step in steps)
    warm_up = f", {n_warm} of them to warm up" if n_warm else ""
    if n_blocked := sum(step.stage == "blocks" for step in steps):
        warm_up += f", the first {n_warm + n_blocked} within blocks of units"
    yield "Rounds", f"{len(rounds)}{warm_up}; {_ENDINGS[solution.status]}"
    for step in steps:
        if step.stage == "refine":
            change = f"from {counted(rounds[-1], 'group')} to {len(step.sizes):,}"
            yield "Refinement", f"by likelihood, {change} ({OURS})"
    if (basis := solution.basis) and basis.own_groups:
        yield "Slope's groups", f"{basis.n_groups:,}, sought so that they cannot take up a slope"


def _diagnostics(solution: Fitted) -> Iterator[Fact]:
    found = solution.diagnostics
    if isinstance(solution, Solution):
        low, high = found.threshold_range
        digits = next((n for n in range(4, 12) if figure(low, n) != figure(high, n)), 4)
        span = "up" if np.isinf(high) else f"to {figure(high, digits)}"
        scope = ", before refinement" if solution.options.refine else ""
        scope += ", in the subsample" if solution.sample is not None else ""
        yield "Same partition", f"for thresholds from {figure(low, digits)} {span}{scope}"
    if solution.sample is not None:
        n_drawn, rest = len(solution.sample), len(solution.groups) - len(solution.sample)
        clustered = f"{n_drawn:,} units clustered (seed {solution.options.seed})"
        yield "Subsample", f"{clustered}, the other {rest:,} assigned to groups; the slope uses all"
    alone = f"{count_and_names(found.singletons)}, whose effects have no standard errors"
    yield "Groups of one", alone if len(found.singletons) else "none"
    yield "Between groups", count_and_names(found.between) if len(found.between) else "none"
    if (splits := on_demand.splits(solution)) is not None:
        shares = [f"{share:.0%}" for share in splits.by_group(solution.groups)]
        yield "Stability", f"by group, {first_few(shares, 12)} of companions recur across splits"
    if solution.has_unreadable_groups:
        yield "Misclassified", "not known: it assumes firm groups"
    else:
        yield "Misclassified", f"{found.misclassified_share:.1%} of the units, by estimate"
    if not np.isnan(size := found.threshold_sensitivity):
        moves = f"moves by {size:.1f} s.e." if np.isfinite(size) else "is unidentified"
        yield "Sensitivity", f"a slope {moves} if the threshold changes by {THRESHOLD_CHANGE:.0%}"
