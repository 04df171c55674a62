"""`tpwd network`: a file of pairs and a formula to a summary, JSON or a folder of results."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import flags
from tpwd_jax.cli.delivery import COMMON_FILES, deliver
from tpwd_jax.cli.destination import Destination, png
from tpwd_jax.models.network.options import VCOVS, NetworkOptions

if TYPE_CHECKING:
    from tpwd_jax.models.network.fit import NetworkSolution

FILES = (*COMMON_FILES, "senders.csv", "receivers.csv", "block_effects.csv", "residuals.png")


def _counts(text: str) -> Any:
    sides = tuple(None if side.strip() == "auto" else int(side) for side in text.split(","))
    return sides[0] if len(sides) == 1 else sides


@click.command(short_help="Fit flows between senders and receivers in hidden groups.")
@flags.together(
    flags.file_and_formula,
    click.option("--sender", required=True, metavar="COL", help="The column of the senders."),
    click.option("--receiver", required=True, metavar="COL", help="The column of the receivers."),
    flags.derive,
    flags.output,
    click.option(
        "--n-groups",
        type=flags.Parsed(_counts, "one or two whole numbers, as in 3,2 or 3,auto"),
        metavar="G[,H]",
        help="Groups of senders and of receivers. By default both are found; 1 is two-way PPML.",
    ),
    click.option(
        "--vcov",
        type=flags.OneOf(VCOVS),
        default=NetworkOptions.vcov,
        show_default=True,
        help="Errors that count the uncertainty of the groups, or three that take them as known.",
    ),
    flags.splits,
    flags.running,
    flags.reading,
)
def network(
    file: Path,
    formula: str,
    sender: str,
    receiver: str,
    derive: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Fit a gravity model with sender, receiver and hidden block effects (beyond the paper).

    FILE has a row for each pair. FORMULA names the flow, not its logarithm, and the regressors.

    \b
    tpwd network trade.csv "trade ~ log(dist) + rta" --sender exporter --receiver importer
    """
    destination = Destination(out, FILES, overwrite, file) if out else None
    data = flags.read(file, settings, NetworkOptions)
    from tpwd_jax.api import solve_network_aloud
    from tpwd_jax.models.network.export import network_record
    from tpwd_jax.models.network.result import NetworkResult
    from tpwd_jax.models.network.summary import summarise_network
    from tpwd_jax.panel.pairs import panel_from_pairs
    from tpwd_jax.report import derived

    panel = panel_from_pairs(formula, data, sender, receiver)
    derived.resolve(panel, derive)  # a mistake in it should not wait for the fit
    solution = solve_network_aloud(panel, NetworkOptions(**settings))
    result = NetworkResult(solution)
    deliver(
        result, solution, derive, summarise_network, network_record, _files, destination, as_json
    )


def _files(solution: "NetworkSolution") -> dict[str, str | bytes]:
    from tpwd_jax.models.network.export import block_table, unit_table
    from tpwd_jax.models.network.result import NetworkResult
    from tpwd_jax.report.export import to_csv

    result = NetworkResult(solution)
    senders = unit_table(result.sender_groups, result.sender_effects, "sender")
    receivers = unit_table(result.receiver_groups, result.receiver_effects, "receiver")
    return {
        "senders.csv": to_csv(senders),
        "receivers.csv": to_csv(receivers),
        "block_effects.csv": to_csv(block_table(solution)),
        "residuals.png": png(result.plot_residuals),
    }
