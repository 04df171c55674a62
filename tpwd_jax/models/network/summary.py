"""What the summary of a network says."""

import numpy as np
import pandas as pd

from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.report.digits import figure
from tpwd_jax.report.document import Document, Section
from tpwd_jax.report.sections import (
    closing_sections,
    coefficients,
    derived_notes,
    df_note,
    formula,
    group_section,
)

ERRORS = {
    "split": "are clustered by both units of a pair, and allow for estimated groups",
    "known_groups": "are clustered by both units of a pair, and take the groups as known",
    "two_way": "are clustered by sender and by receiver, and take the groups as known",
    "robust": "are robust to heteroskedasticity, and take the groups as known",
}
_MOST_BLOCKS = 8  # a side


def summarise_network(solution: NetworkSolution, estimates: pd.DataFrame) -> Document:
    """`estimates` is the table of `derived.estimates`."""
    panel = solution.panel
    sections = [Section(rows=_facts(solution)), _coefficients(solution, estimates)]
    if solution.groups.counts != (1, 1):
        sections += [
            group_section(solution.sender_groups, panel.units, "sender group"),
            group_section(solution.receiver_groups, panel.periods, "receiver group"),
            _blocks(solution),
        ]
    sections += closing_sections(solution)
    return Document("Flows between hidden groups, by Poisson pseudo-likelihood", sections)


def interactions(solution: NetworkSolution) -> np.ndarray:
    """(G, H): the block effects over their geometric mean, and so free of the flows' units."""
    logs = solution.block_effects
    sizes, known = np.outer(*map(np.bincount, solution.groups)), np.isfinite(logs)
    return np.exp(logs - np.average(logs[known], weights=sizes[known]))


def _facts(solution: NetworkSolution) -> list[tuple[str, str]]:
    panel, counts = solution.panel, solution.groups.counts
    how = [" (given)" if given else " (found)" for given in solution.options.n_groups]
    groups = f"{counts[0]} of senders{how[0]}, {counts[1]} of receivers{how[1]}"
    zeros = np.count_nonzero(panel.y == 0)
    return [
        ("Model", formula(solution)),
        ("Senders", f"{len(panel.units):,} ({panel.units.name})"),
        ("Receivers", f"{len(panel.periods):,} ({panel.periods.name})"),
        ("Pairs", f"{np.count_nonzero(panel.observed):,}, of which {zeros:,} with a flow of zero"),
        ("Groups", groups + (": this is two-way PPML" if counts == (1, 1) else "")),
        ("Converged", "yes" if solution.converged else "NO"),
        ("Method", "the paper's model, with an estimator beyond the paper"),
    ]


def _coefficients(solution: NetworkSolution, estimates: pd.DataFrame) -> Section:
    options, is_split = solution.options, solution.options.vcov == "split"
    how = f", by refitting {options.splits} splits into halves" if is_split else ""
    notes = [f"Standard errors {ERRORS[options.vcov]}{how}.{df_note(solution.df)}"]
    notes += ["Known: the standard error before the halves add to it."] * is_split
    notes += derived_notes(solution, estimates)
    known = solution.known_std_errors if is_split else None
    return coefficients(estimates, solution.df, known, notes)


def _blocks(solution: NetworkSolution) -> Section:
    shown = interactions(solution)[:_MOST_BLOCKS, :_MOST_BLOCKS]
    rows = [
        (f"from {g}", *("-" if np.isnan(value) else figure(value, 3) for value in row))
        for g, row in enumerate(shown)
    ]
    header = ["Groups", *(f"to {h}" for h in range(shown.shape[1]))]
    notes = ["The factor on a block's flows, beyond the regressors and its units' own effects."]
    notes += ["Only the largest groups are shown."] * (shown.shape != solution.groups.counts)
    return Section(
        "Block effects, over their mean", rows, "l".ljust(len(header), "r"), header, notes
    )
