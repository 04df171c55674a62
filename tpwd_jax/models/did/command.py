"""`tpwd did`: a file, a formula and a treatment to a summary, JSON or a folder of results."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import flags
from tpwd_jax.cli.delivery import COMMON_FILES, deliver
from tpwd_jax.cli.destination import Destination, png
from tpwd_jax.models.did.options import CONTROLS, PERIOD_WEIGHTS, DidOptions

if TYPE_CHECKING:
    from tpwd_jax.models.did.result import DidResult

FILES = (
    *COMMON_FILES,
    "by_event_time.csv",
    "by_cohort.csv",
    "by_group.csv",
    "pretrends.csv",
    "counterfactual.csv",
    "memberships.csv",
    "memberships.dta",
    "event_study.png",
    "counterfactual.png",
)


@click.command(short_help="Estimate a treatment's effect, with trends that differ by group.")
@flags.together(
    flags.model,
    click.option("--treatment", metavar="COL", help="The column that is 1 or Yes under treatment."),
    click.option(
        "--first-treated",
        metavar="COL",
        help="Or the column with each unit's first treated period. Never is 0, empty or inf.",
    ),
    flags.weights,
    flags.derive,
    flags.output,
    click.option("--n-groups", type=int, help="By default, found in the untreated cells."),
    click.option(
        "--period-weights",
        type=flags.OneOf(PERIOD_WEIGHTS),
        default=DidOptions.period_weights,
        show_default=True,
        help="Fitted to how the errors persist, or equal as in a plain difference in differences.",
    ),
    click.option(
        "--holdout",
        type=int,
        help="Leads to hold out and test. By default all are shown, and up to 3 tested.",
    ),
    click.option(
        "--anticipation",
        default=DidOptions.anticipation,
        show_default=True,
        help="Periods before treatment in which units may react to it already.",
    ),
    click.option(
        "--controls",
        type=flags.OneOf(CONTROLS),
        default=DidOptions.controls,
        show_default=True,
        help="Units that are never or not yet treated, or only the former.",
    ),
    click.option(
        "--bin-ends",
        type=(int, int),
        metavar="FIRST LAST",
        help="Pool the event times beyond these two into them, as in -5 5.",
    ),
    click.option(
        "--min-periods",
        type=int,
        help="Leave out units with fewer untreated periods. By default 3, or 1 in a short panel.",
    ),
    flags.errors_and_subsample,
    flags.running,
    flags.reading,
)
def did(
    file: Path,
    formula: str,
    unit: str,
    time: str,
    treatment: str | None,
    first_treated: str | None,
    derive: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """A difference in differences where trends are parallel only within hidden groups.

    FILE is as for `tpwd fit`. FORMULA names the outcome and any covariates, but not the treatment.
    The estimator is beyond the paper.

    \b
    tpwd did prop99.csv "packs ~ 1" --unit state --time year --treatment treated
    """
    if treatment is None and first_treated is None:
        raise click.UsageError("Missing option '--treatment' or '--first-treated'.")
    destination = Destination(out, FILES, overwrite, file) if out else None
    data = flags.read(file, settings, DidOptions)
    from tpwd_jax import api

    result = api.did(formula, data, unit, time, treatment, first_treated=first_treated, **settings)
    deliver(result, derive, partial(_files, data), destination, as_json)


def _files(data: Any, result: "DidResult") -> dict[str, str | bytes]:
    from tpwd_jax.models.did.frames import unit_table
    from tpwd_jax.report.dta import to_dta
    from tpwd_jax.report.export import to_csv

    tables = result._frames() | {"memberships": unit_table(result._solution)}
    return {
        **{f"{name}.csv": to_csv(table) for name, table in tables.items()},
        "memberships.dta": to_dta(
            tables["memberships"].set_index("unit"), result._solution.panel, data
        ),
        "event_study.png": png(result.plot_event_study),
        "counterfactual.png": png(result.plot_counterfactual),
    }
