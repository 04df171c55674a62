"""`tpwd replicate`: the paper's Monte Carlo tables."""

from pathlib import Path
from typing import Any

import click

from tpwd_jax.cli import flags


@click.command()
@click.argument("table", type=click.Choice(["1", "2", "3", "4", "linkage"]))
@click.option("--replications", default=500, show_default=True, help="Draws in each cell.")
@click.option(
    "--estimator",
    "estimators",
    multiple=True,
    metavar="NAME",
    help="A column to run, such as tpwd or oracle; published for all the paper's (the default); "
    "tpwd_auto or tpwd_refined for ours. Repeat it for several.",
)
@click.option("--groups", "n_groups", type=int, multiple=True, help="Only cells with this G.")
@click.option("--units", "n_units", type=int, multiple=True, help="Only cells with this N.")
@click.option("--periods", "n_periods", type=int, multiple=True, help="Only cells with this T.")
@click.option(
    "--balanced",
    is_flag=True,
    help="Equal groups at G = 4, N = 180, where the published figures match 22, 22, 22 and 114.",
)
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same figures.")
@click.option("--jobs", default=1, show_default=True, help="Worker processes; -1 for one a core.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep finished cells and the table, as CSV, here. The same command resumes from it.",
)
@flags.progress
def replicate(table: str, out: Path | None, **settings: Any) -> None:
    """Run one of the paper's Monte Carlo tables beside its published figures.

    Tables 1 and 2 have no regressor, and 3 and 4 have one. Each pair shares its fits, so with
    the same --out the second of a pair takes no time.
    """
    from tpwd_jax import montecarlo
    from tpwd_jax.montecarlo.report import format_figures
    from tpwd_jax.report.atomic import write_atomically

    figures = montecarlo.replicate(table, out=out, **settings)
    click.echo(f"Table {table}, {settings['replications']:,} replications")
    click.echo(format_figures(figures))
    if out is not None:
        write_atomically(out.expanduser() / f"table-{table}.csv", figures.to_csv(index=False))
