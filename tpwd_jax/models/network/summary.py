"""What the summary of a network says."""

from collections.abc import Iterator

import numpy as np

from tpwd_jax.errors import first_few
from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.report import sections
from tpwd_jax.report.digits import evenly, figure
from tpwd_jax.report.document import Section, figures
from tpwd_jax.report.sections import Fact, Groups, Outline
from tpwd_jax.report.text import labels

_TITLE = "Flows between hidden groups, by Poisson pseudo-likelihood"
_CLUSTERS = {"two_way": "sender and by receiver", "robust": "pair"}
_MOST_BLOCKS = 8  # a side
_MOST_PATHS, _MOST_PERIODS = 12, 7


def describe_errors(options: NetworkOptions) -> str:
    if options.vcov == "robust" and not (options.cluster or options.time):
        return "are robust to heteroskedasticity, and take the groups as known"
    level = options.cluster or _CLUSTERS.get(options.vcov, "both units of a pair")
    return sections.describe_errors(options.vcov, level)


def outline(solution: NetworkSolution) -> Outline:
    options, layout = solution.options, solution.layout
    how = f", by refitting {options.splits} splits into halves" * (options.vcov == "split")
    notes = [f"Standard errors {describe_errors(options)}{how}.{sections.df_note(solution.df)}"]
    if solution.noiseless:
        notes.append(
            f"Factors cannot be told from {first_few(solution.noiseless)}, whose slope rests on "
            "the groups alone."
        )
    facts = [*_facts(solution), *sections.left_out_facts(solution.panel)]
    if solution.groups.counts == (1, 1):
        return Outline(_TITLE, facts, notes)
    senders = Groups(solution.sender_groups, layout.senders, "sender group")
    receivers = Groups(solution.receiver_groups, layout.receivers, "receiver group")
    return Outline(_TITLE, facts, notes, groups=[senders, receivers], details=[_blocks(solution)])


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


def _facts(solution: NetworkSolution) -> Iterator[Fact]:
    panel, layout, options = solution.panel, solution.layout, solution.options
    how = [" (given)" if given else " (found)" for given in options.n_groups]
    counts, zeros = solution.groups.counts, np.count_nonzero(panel.y == 0)
    groups = f"{counts[0]} of senders{how[0]}, {counts[1]} of receivers{how[1]}"
    rows = f"{np.count_nonzero(panel.observed):,}, of which {zeros:,} with a flow of zero"
    yield "Senders", f"{len(layout.senders):,} ({layout.senders.name})"
    yield "Receivers", f"{len(layout.receivers):,} ({layout.receivers.name})"
    if options.time:
        periods = labels(panel.periods)
        yield "Periods", f"{len(periods):,}, from {periods[0]} to {periods[-1]}"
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
    model = "the paper's model" + " over time" * bool(options.time)
    yield "Method", f"{model}, with an estimator beyond the paper"


def _blocks(solution: NetworkSolution) -> Section:
    """A row a block and a column a period; without time, by the senders' and receivers' groups."""
    factors = interactions(solution)
    if solution.options.time:
        blocks = sorted(largest_blocks(solution)[:_MOST_PATHS])
        periods = evenly(np.arange(len(factors)), _MOST_PERIODS)
        shown = {f"{g} to {h}": factors[periods, g, h] for g, h in blocks}
        columns, mean = labels(solution.panel.periods[periods]), "each period's mean"
    else:
        corner = factors[0, :_MOST_BLOCKS, :_MOST_BLOCKS]
        shown = {f"from {g}": row for g, row in enumerate(corner)}
        columns, mean = [f"to {h}" for h in range(corner.shape[1])], "their mean"
    rows = [[name, *(figure(factor, 3) for factor in row)] for name, row in shown.items()]
    notes = ["The factor on a block's flows, beyond the regressors and all other effects."]
    if len(rows) * len(columns) < factors.size:
        notes.append("Not all are shown: block_effects has them.")
    return figures(f"Block effects, over {mean}", ["Groups", *columns], rows, notes)
