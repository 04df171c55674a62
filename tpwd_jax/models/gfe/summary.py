"""What the summary and the tables say of a fit."""

from collections.abc import Iterator

import numpy as np

from tpwd_jax.errors import counted, first_few
from tpwd_jax.inference.instruments import FirstStage
from tpwd_jax.linear.covariance import count_clusters
from tpwd_jax.models.gfe.details import detailed_sections
from tpwd_jax.models.gfe.record import Comparison, Fitted, Solution
from tpwd_jax.options import SOFT
from tpwd_jax.panel.clusters import error_clusters
from tpwd_jax.report.digits import estimate_format, figure, p_value
from tpwd_jax.report.document import Section, figures
from tpwd_jax.report.result import Description
from tpwd_jax.report.sections import (
    OURS,
    Fact,
    Groups,
    Outline,
    describe_errors,
    df_note,
    panel_facts,
    size_facts,
)

_GIVEN = "If the groups were estimated from these data, the errors are too small: leave groups out."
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


def outline(solution: Fitted, title: str) -> Outline:
    """What all fits of a panel's groups say, however the groups were found."""
    groups = Groups(solution.groups, solution.panel.units, notes=_group_notes(solution))
    return Outline(
        title,
        model_facts(solution),
        notes=[*_basis_notes(solution), _error_note(solution)],
        sections=[_comparison(solution)],
        groups=[] if solution.options.without_groups else [groups],
        details=detailed_sections(solution),
    )


def model_facts(solution: Fitted) -> Iterator[Fact]:
    effects, names, added = solution.options.effects, solution.panel.names, []
    if basis := solution.basis:
        added += ["unit levels"] * (not effects.by_unit)
        added += ["period effects"] * (not effects.by_period)
        added += [counted(basis.n_factors, "factor")] * bool(basis.n_factors)
    yield "Effects", effects.description + f"; for the slope, {' and '.join(added)}" * bool(added)
    if names.factors:
        yield "Absorbed", ", ".join(names.factors)
    if weights := solution.options.weights:
        yield "Weights", f"{weights}, in the regression and not in the search for groups"
    if stage := solution.first_stage:
        yield "Instruments", f"{first_few(names.instruments)}; first-stage F {_strength(stage)}"
    yield from panel_facts(solution.panel)


def _strength(stage: FirstStage) -> str:
    return ", ".join(figure(f, 3) for f in stage.f)


def _is_soft(solution: Fitted) -> bool:
    return isinstance(solution, Solution) and solution.soft_probabilities is not None


def _basis_notes(solution: Fitted) -> Iterator[str]:
    """What a slope rests on, where that is not its regressor's short-run changes."""
    if _is_soft(solution):
        yield _SOFT_NOTE
    if solution.basis:
        bases = dict(zip(solution.panel.terms, solution.basis.terms, strict=True))
        for basis, text in _BASES.items():
            if named := [term for term in bases if bases[term] == basis]:
                yield f"{first_few(named)}: {text}."


def _error_note(solution: Fitted) -> str:
    options, errors = solution.options, f"Errors are clustered by {clustering(solution)}"
    if (clusters := error_clusters(solution.panel)) is not None:
        errors += f" ({counted(count_clusters(clusters, 0), 'cluster')})"
    takes_groups = options.departure or not solution.basis
    if solution.vcov == "known_groups" and takes_groups and not options.without_groups:
        known = "the mixture as right" if _is_soft(solution) else "the groups as known"
        errors += f", and take {known}"
    elif solution.splits is not None:
        n_shuffles, n_parts, _ = solution.splits.slopes.shape
        parts = "halves" if n_parts == 2 else f"{n_parts} parts"
        errors += f", and widened by refitting {counted(n_shuffles, 'split')} into {parts} ({OURS})"
    return f"{errors}.{df_note(solution.covariance.df)}"


def _comparison(solution: Fitted) -> Section:
    beside, robust = solution.beside or {}, solution.robust
    if isinstance(robust, Comparison):
        beside = {"robust": robust.beta, "two_way": robust.two_way}
    if solution.options.departure:  # where no round of the paper's has run
        beside = {"given_groups" if k == "least_squares" else k: v for k, v in beside.items()}
    styles = map(estimate_format, solution.beta, solution.covariance.std_errors)
    rows = [
        [term, *("-" if np.isnan(slope) else format(slope, style) for slope in slopes)]
        for term, style, *slopes in zip(solution.panel.terms, styles, *beside.values(), strict=True)
    ]
    header = ["For comparison", *(_OTHERS[name] for name in beside)]
    return figures("", header, rows if beside else ())


def _group_notes(solution: Fitted) -> list[str]:
    if solution.options.groups:
        return [_GIVEN]
    if solution.has_unreadable_groups:
        return ["These groups only absorb trends: do not read them as kinds of unit."]
    share = solution.diagnostics.misclassified_share
    return [f"About {share:.0%} of the units may belong to another group."] * (share >= 0.05)


def clustering(solution: Fitted) -> str:
    """The level at which errors are clustered."""
    return solution.options.cluster or "unit"


def describe(solution: Fitted) -> Description:
    options, (unit, time) = solution.options, solution.panel.key_names
    facts = {
        "Effects": options.effects.description,
        "Tuning": _tuning_in_brief(solution),
        "Groups": len(solution.alpha),
        **({"Factors": solution.basis.n_factors} if solution.basis else {}),
        **specification_facts(solution),
        **size_facts(solution.panel),
    }
    errors = describe_errors(solution.vcov, clustering(solution))
    if options.without_groups or solution.vcov == "clustered":
        errors = f"are clustered by {clustering(solution)}"
    effects = [*options.effects.terms(unit, time), *solution.panel.names.factors]
    return Description(facts, errors, effects, options.cluster or unit)


def specification_facts(solution: Fitted) -> dict[str, str]:
    """For a table's foot."""
    names = solution.panel.names
    facts = {f"{name} effects": "Yes" for name in names.factors}
    if solution.options.weights:
        facts["Weights"] = solution.options.weights
    if stage := solution.first_stage:
        facts |= {"Instruments": first_few(names.instruments), "First-stage F": _strength(stage)}
        if stage.df:
            facts["Surplus instruments, p"] = p_value(stage.pvalue)
    return facts


def _tuning_in_brief(solution: Fitted) -> str:
    options = solution.options
    if options.without_groups or options.groups:
        return "none" if options.without_groups else "groups known"
    if isinstance(solution, Solution) and solution.status == "chosen":
        cut = "chosen on the path"
    elif options.n_groups is not None:
        cut = "groups given"
    elif options.threshold is not None:
        cut = f"threshold {options.threshold:g}"
    elif options.departure:
        cut = "BIC"
    else:
        cut = options.tuning + (f", constant {options.constant:g}" if options.constant else "")
    is_soft = options.refine == SOFT if options.departure else _is_soft(solution)
    cut += ", robust" * bool(solution.basis)
    cut += ", soft" if is_soft else ", refined" * bool(options.refine)
    return cut + ", subsample" * (solution.sample is not None)
