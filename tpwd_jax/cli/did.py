"""`tpwd did`: a file, a formula and a treatment to a summary, JSON or a folder of results."""

from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import flags
from tpwd_jax.cli.delivery import COMMON_FILES, deliver
from tpwd_jax.cli.destination import png
from tpwd_jax.models.did.options import DidOptions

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
    flags.derive,
    flags.details,
    flags.output,
    flags.options_of(DidOptions),
    flags.reading,
)
def did(**settings: Any) -> None:
    """A difference in differences where trends are parallel only within hidden groups.

    FILE is as for `tpwd fit`. FORMULA names the outcome and any covariates, but not the treatment.
    The estimator is beyond the paper.

    \b
    tpwd did prop99.csv "packs ~ 1" --unit state --time year --treatment treated
    """
    if settings["treatment"] is None and settings["first_treated"] is None:
        raise click.UsageError("Missing option '--treatment' or '--first-treated'.")
    deliver("did", DidOptions, FILES, _files, settings)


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
