"""`tpwd network`: a file of pairs and a formula to a summary, JSON or a folder of results."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import flags
from tpwd_jax.cli.delivery import COMMON_FILES, deliver
from tpwd_jax.cli.destination import Destination, png
from tpwd_jax.models.network.options import VCOVS, NetworkOptions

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


@click.command(short_help="Fit flows between senders and receivers in hidden groups.")
@flags.together(
    flags.file_and_formula,
    click.option("--sender", required=True, metavar="COL", help="The column of the senders."),
    click.option("--receiver", required=True, metavar="COL", help="The column of the receivers."),
    click.option("--time", metavar="COL", help="The column of the periods, if there are several."),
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
    click.option("--cluster", metavar="COL", help="Cluster errors by this column, or by A^B."),
    flags.weights,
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

    FILE has a row for each pair, or with --time for each pair and period. FORMULA names the flow,
    not its logarithm, and the regressors.

    \b
    tpwd network trade.csv "trade ~ log(dist) + rta" --sender exporter --receiver importer
    """
    destination = Destination(out, FILES, overwrite, file) if out else None
    data = flags.read(file, settings, NetworkOptions)
    from tpwd_jax.api import with_warnings
    from tpwd_jax.models.network.fit import solve_network
    from tpwd_jax.models.network.result import NetworkResult
    from tpwd_jax.panel.pairs import panel_from_pairs
    from tpwd_jax.report.derived import resolve

    columns = {name: settings[name] for name in ("time", "weights", "cluster")}
    panel = panel_from_pairs(formula, data, sender, receiver, **columns)
    resolve(panel, derive)  # a mistake in it should not wait for the fit
    result = with_warnings(NetworkResult(solve_network(panel, NetworkOptions(**settings))))
    deliver(result, derive, partial(_files, data), destination, as_json)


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
