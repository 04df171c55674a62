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
)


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
    from tpwd_jax.api import aloud
    from tpwd_jax.models.network.fit import solve_network
    from tpwd_jax.models.network.result import NetworkResult
    from tpwd_jax.panel.pairs import panel_from_pairs
    from tpwd_jax.report.derived import resolve

    panel = panel_from_pairs(formula, data, sender, receiver)
    resolve(panel, derive)  # a mistake in it should not wait for the fit
    result = aloud(NetworkResult(solve_network(panel, NetworkOptions(**settings))))
    deliver(result, derive, partial(_files, data), destination, as_json)


def _files(data: Any, result: "NetworkResult") -> dict[str, str | bytes]:
    import pandas as pd

    from tpwd_jax.report.dta import to_dta
    from tpwd_jax.report.export import to_csv

    solution, effects = result._solution, result.block_effects
    blocks = pd.MultiIndex.from_product([effects.index, effects.columns])
    n_pairs = solution.groups.sums(solution.panel.observed).astype(int)
    by_block = {"effect": effects.to_numpy().ravel(), "n_pairs": n_pairs.ravel()}
    tables = {"block_effects": pd.DataFrame(by_block, blocks)}
    files: dict[str, str | bytes] = {}
    for axis, side in enumerate(("sender", "receiver")):
        by_unit = [getattr(result, f"{side}_{what}") for what in ("groups", "effects")]
        tables[f"{side}s"] = pd.concat(by_unit, axis=1).rename_axis(side)
        files[f"{side}s.dta"] = to_dta(tables[f"{side}s"], solution.panel, data, axis)
    files |= {f"{name}.csv": to_csv(table.reset_index()) for name, table in tables.items()}
    return {**files, "residuals.png": png(result.plot_residuals)}
