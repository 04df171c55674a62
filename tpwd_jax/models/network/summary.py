"""What the summary of a network says."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from tpwd_jax.errors import first_few
from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.panel.formula_parts import with_offset
from tpwd_jax.report import tables
from tpwd_jax.report.digits import figure
from tpwd_jax.report.document import Document, Section
from tpwd_jax.report.sections import (
    Fact,
    at_a_glance,
    coefficients,
    derived_notes,
    df_note,
    formula,
    group_section,
    left_out_facts,
    warning_section,
)
from tpwd_jax.report.text import labels

_TITLE = "Flows between hidden groups, by Poisson pseudo-likelihood"
_CLUSTERS = {"two_way": "sender and by receiver", "robust": "pair"}
_MOST_BLOCKS = 8  # a side
_MOST_PATHS, _MOST_PERIODS = 12, 7


def describe_errors(options: NetworkOptions) -> str:
    if options.vcov == "robust" and not (options.cluster or options.time):
        return "are robust to heteroskedasticity, and take the groups as known"
    level = options.cluster or _CLUSTERS.get(options.vcov, "both units of a pair")
    return tables.describe_errors(options.vcov, level)


def offset_of(solution: NetworkSolution) -> str | None:
    text = with_offset(formula(solution)).offset
    return text and text.removeprefix("I(").removesuffix(") ~ 1")


def summarise_network(
    solution: NetworkSolution, estimates: pd.DataFrame, details: bool
) -> Document:
    """`estimates` is the table of `derived.estimates`."""
    layout = solution.layout
    sections = [
        Section(rows=[*_facts(solution, details), *left_out_facts(solution.panel)]),
        warning_section(solution),
        _coefficients(solution, estimates),
    ]
    if solution.groups.counts == (1, 1):
        return Document(_TITLE, sections)
    senders = partial(group_section, solution.sender_groups, layout.senders, "sender group")
    receivers = partial(group_section, solution.receiver_groups, layout.receivers, "receiver group")
    if not details:
        return at_a_glance(_TITLE, sections, senders, receivers)
    blocks = _paths(solution) if solution.options.time else _blocks(solution)
    return Document(_TITLE, [*sections, senders(), receivers(), blocks])


def interactions(solution: NetworkSolution) -> np.ndarray:
    """(T, G, H): the block effects over each period's geometric mean, and so free of units."""
    logs = solution.block_effects.reshape(-1, *solution.groups.counts)
    sizes = np.outer(*map(np.bincount, solution.groups)) * np.isfinite(logs)
    means = np.average(np.where(sizes, logs, 0), (1, 2), sizes, keepdims=True)
    return np.exp(logs - means)


def largest_blocks(solution: NetworkSolution) -> list[tuple[int, int]]:
    """All blocks, those with the most pairs first."""
    sizes = np.outer(*map(np.bincount, solution.groups))
    return [divmod(int(at), sizes.shape[1]) for at in np.argsort(-sizes.ravel(), kind="stable")]


def _facts(solution: NetworkSolution, details: bool) -> Iterator[Fact]:
    panel, layout, options = solution.panel, solution.layout, solution.options
    how = [" (given)" if given else " (found)" for given in options.n_groups]
    counts, zeros = solution.groups.counts, np.count_nonzero(panel.y == 0)
    groups = f"{counts[0]} of senders{how[0]}, {counts[1]} of receivers{how[1]}"
    rows = f"{np.count_nonzero(panel.observed):,}, of which {zeros:,} with a flow of zero"
    yield "Model", formula(solution)
    yield "Senders", f"{len(layout.senders):,} ({layout.senders.name})"
    yield "Receivers", f"{len(layout.receivers):,} ({layout.receivers.name})"
    if options.time:
        yield (
            "Periods",
            f"{len(periods := labels(panel.periods)):,}, from {periods[0]} to {periods[-1]}",
        )
        yield "Pairs", f"{len(panel.units):,}"
        yield "Effects", "pair; and sender, receiver and block by period"
    yield "Observations" if options.time else "Pairs", rows
    if options.weights:
        yield "Weights", f"{options.weights}, in the Poisson fit and not in the search for groups"
    if solution.n_clusters:
        yield "Clusters", f"{solution.n_clusters:,} ({options.cluster})"
    plain = f": this is {'three' if options.time else 'two'}-way PPML"
    yield "Groups", groups + plain * (counts == (1, 1) and not any(solution.n_factors))
    if options.is_robust:
        yield "Factors", "{} of senders, {} of receivers, taken out".format(*solution.n_factors)
    if details or not solution.converged:
        yield "Converged", "yes" if solution.converged else "NO"
    model = "the paper's model" + " over time" * bool(options.time)
    yield "Method", f"{model}, with an estimator beyond the paper"


def _coefficients(solution: NetworkSolution, estimates: pd.DataFrame) -> Section:
    options, is_split = solution.options, solution.options.vcov == "split"
    how = f", by refitting {options.splits} splits into halves" if is_split else ""
    notes = [f"Standard errors {describe_errors(options)}{how}.{df_note(solution.df)}"]
    if solution.noiseless:
        notes.append(
            f"Factors cannot be told from {first_few(solution.noiseless)}, whose slope rests on "
            "the groups alone."
        )
    notes += derived_notes(solution, estimates)
    return coefficients(estimates, solution.df, notes)


def _factor(value: float) -> str:
    return "-" if np.isnan(value) else figure(value, 3)


def _paths(solution: NetworkSolution) -> Section:
    paths, blocks = interactions(solution), largest_blocks(solution)
    periods = np.linspace(0, len(paths) - 1, min(len(paths), _MOST_PERIODS)).round().astype(int)
    shown = sorted(blocks[:_MOST_PATHS])
    rows = [(f"{g} to {h}", *map(_factor, paths[periods, g, h])) for g, h in shown]
    header = ["Groups", *labels(solution.panel.periods[periods])]
    notes = ["The factor on a block's flows, beyond the regressors and all other effects."]
    if len(shown) < len(blocks) or len(periods) < len(paths):
        notes.append("Not all blocks and periods are shown: block_effects has them.")
    title = "Block effects, over each period's mean"
    return Section(title, rows, "l".ljust(len(header), "r"), header, notes)


def _blocks(solution: NetworkSolution) -> Section:
    shown = interactions(solution)[0, :_MOST_BLOCKS, :_MOST_BLOCKS]
    rows = [(f"from {g}", *map(_factor, row)) for g, row in enumerate(shown)]
    header = ["Groups", *(f"to {h}" for h in range(shown.shape[1]))]
    notes = ["The factor on a block's flows, beyond the regressors and its units' own effects."]
    notes += ["Only the largest groups are shown."] * (shown.shape != solution.groups.counts)
    return Section(
        "Block effects, over their mean", rows, "l".ljust(len(header), "r"), header, notes
    )
