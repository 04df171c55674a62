"""`tpwd network`: a file of pairs and a formula to a summary, JSON or a folder of results."""

from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import flags
from tpwd_jax.cli.delivery import COMMON_FILES, deliver
from tpwd_jax.cli.destination import png
from tpwd_jax.cli.values import Parsed
from tpwd_jax.models.network.options import NetworkOptions

if TYPE_CHECKING:
    from tpwd_jax.models.network.result import NetworkResult

FILES = (
    *COMMON_FILES,
    "senders.csv",
    "receivers.csv",
    "senders.dta",
    "receivers.dta",
    "block_effects.csv",
    "residuals.png",
    "pair_effects.csv",
    "blocks.png",
)


def _counts(text: str) -> Any:
    sides = tuple(None if side.strip() == "auto" else int(side) for side in text.split(","))
    return sides[0] if len(sides) == 1 else sides


_N_GROUPS = {
    "type": Parsed(_counts, "one or two whole numbers, as in 3,2 or 3,auto"),
    "default": None,
    "metavar": "G[,H]",
    "help": "Groups of senders and of receivers. By default both are found; 1 is two-way PPML.",
}


@click.command(short_help="Fit flows between senders and receivers in hidden groups.")
@flags.together(
    flags.file_and_formula,
    click.option("--sender", required=True, metavar="COL", help="The column of the senders."),
    click.option("--receiver", required=True, metavar="COL", help="The column of the receivers."),
    flags.derive,
    flags.details,
    flags.output,
    flags.options_of(NetworkOptions, n_groups=_N_GROUPS),
    flags.reading,
)
def network(**settings: Any) -> None:
    """Fit a gravity model with sender, receiver and hidden block effects (beyond the paper).

    FILE has a row for each pair, or with --time for each pair and period. FORMULA names the flow,
    not its logarithm, and the regressors.

    \b
    tpwd network trade.csv "trade ~ log(dist) + rta" --sender exporter --receiver importer
    """
    deliver("fit_network", NetworkOptions, FILES, _files, settings)


def _files(data: Any, result: "NetworkResult") -> dict[str, str | bytes]:
    import pandas as pd

    from tpwd_jax.models.network.result import labelled_pairs
    from tpwd_jax.report.dta import to_dta
    from tpwd_jax.report.export import to_csv

    solution, effects, pairs = result._solution, result.block_effects, result.pair_effects
    by_block = effects.stack().to_frame("effect")
    n_pairs = solution.groups.sums(solution.layout.spread(solution.panel.observed))
    by_block["n_pairs"] = n_pairs.transpose(1, 2, 0).ravel().astype(int)
    in_time = [] if pairs is None else ["period"]
    tables = {"block_effects": by_block.rename_axis(["sender_group", "receiver_group", *in_time])}
    files: dict[str, str | bytes] = {"residuals.png": png(result.plot_residuals)}
    for axis, side in enumerate(("sender", "receiver")):
        groups, effects = (getattr(result, f"{side}_{what}") for what in ("groups", "effects"))
        by_unit = table = pd.concat([groups] if in_time else [groups, effects], axis=1)
        if in_time:
            table = effects.stack().to_frame("effect")
            table.insert(0, "group", groups.to_numpy().repeat(effects.shape[1]))
        tables[f"{side}s"] = table.rename_axis([side, *in_time])
        files[f"{side}s.dta"] = to_dta(by_unit.rename_axis(side), solution.panel, data, axis)
    if pairs is not None:
        files["pair_effects.csv"] = to_csv(labelled_pairs(pairs))
        files["blocks.png"] = png(result.plot_blocks)
    return files | {f"{name}.csv": to_csv(table.reset_index()) for name, table in tables.items()}
