"""The subcommands and their own flags."""

from pathlib import Path
from typing import Any

import click

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.flags import NUMBERS, option, parsed
from tpwd_jax.cli.output import Destination
from tpwd_jax.device.disk_cache import use_compilation_cache
from tpwd_jax.errors import TPWDError, suggestion
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.report.atomic import write_atomically

_GRID = parsed(flags.grid, f"{NUMBERS}, or FROM:TO:COUNT with 0 < FROM < TO", "GRID")
_SIDES = parsed(flags.sides, "one or two whole numbers, as in 3,2 or 3,auto", "G[,H]") | {
    "default": None,
    "help": "Groups of senders and of receivers. By default both are found; 1 is two-way PPML.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name = args[0]
        if name not in self.commands and not name.startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command {name!r}.{suggestion(name, self.commands)}")
        # Neither of these should create a cache folder.
        ctx.meta["compiles"] = name != "simulate" and set(args).isdisjoint(ctx.help_option_names)
        return super().resolve_command(ctx, flags.with_refine_value(args))

    def invoke(self, ctx: click.Context) -> Any:
        with console.plain_failures(), console.plain_warnings():
            return super().invoke(ctx)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="tpwd-jax", prog_name="tpwd")
@click.pass_context
def main(ctx: click.Context) -> None:
    """Grouped fixed effects for panel data, by triad pairwise differencing.

    Units fall into unknown groups, each with its own path over time. TPWD finds the groups, their
    number and the common slope. Start with `tpwd demo`.
    """
    if ctx.meta["compiles"]:
        use_compilation_cache()


@main.command(short_help="Fit a simulated panel, and show the estimate beside the truth.")
@option("--seed", "Another seed draws another panel.", default=0)
@flags.together(flags.details, flags.as_json)
def demo(**settings: Any) -> None:
    """Simulate a panel of the paper's design, fit it, and show the estimate beside the truth."""
    from tpwd_jax.cli.models import demonstrate

    demonstrate(**settings)


@main.command(short_help="Estimate the groups and the slope from a file.")
@flags.together(flags.panel, flags.derive, flags.details, flags.of_model(Options))
def fit(**settings: Any) -> None:
    """Estimate the groups, their number and the slope.

    FILE is a CSV, Stata, Excel, SPSS, SAS, R or Parquet file with a row for each unit and period.
    FORMULA names the outcome and the regressors; "y ~ 1" has none.

    \b
    tpwd fit panel.csv "y ~ lag(y) + log(income)" --unit country --time year
    """
    from tpwd_jax.cli.models import FIT

    FIT.run(settings)


@main.command(short_help="Show how the estimate moves with the threshold or with psi.")
@flags.panel
@option("--psis", "Values of psi: 0.01,0.05,0.1, or 0.01:1:9 for 9 in equal ratios.", **_GRID)
@option("--thresholds", "With --psis: each pair of psi and threshold.", **_GRID)
@option(
    "--max-groups",
    "Threshold path: print, and give standard errors for, cuts with up to so many groups.",
    type=click.IntRange(min=1),
    default=15,
)
@option("--term", "Print and plot only this slope. By default all, and the first.")
@flags.of_model(Options)
def path(**settings: Any) -> None:
    """Show the groups and the slope at every threshold, over --psis, or over both.

    FILE, FORMULA and the other options are those of `tpwd fit`.
    """
    from tpwd_jax.cli.path import show_path

    show_path(**settings)


@main.command(short_help="Set TPWD beside other estimators, in one table.")
@flags.panel
@flags.estimators(
    "nnr, nn, tpwd, gfe, gfe_bic, spectral, post_spectral, ife or ife_bc; a suffix gives the "
    "number of groups, as in gfe_3."
)
@flags.together(flags.derive, flags.of_model(Options))
def compare(**settings: Any) -> None:
    """Set TPWD beside grouped fixed effects, the spectral estimators and interactive effects.

    FILE, FORMULA and the options of TPWD are those of `tpwd fit`. Without --derive, the table has
    the long-run effects if a lag of the outcome is among the regressors.
    """
    from tpwd_jax.cli.models import show_comparison

    show_comparison(**settings)


@main.command(short_help="Estimate a treatment's effect, with trends that differ by group.")
@flags.panel
@option("--treatment", "The column that is 1 or Yes under treatment.", metavar="COL")
@option("--first-treated", "Or each unit's first treated period; 0 or empty: never.", metavar="COL")
@flags.together(flags.derive, flags.details, flags.of_model(DidOptions))
def did(**settings: Any) -> None:
    """A difference in differences where trends are parallel only within hidden groups.

    FILE is as for `tpwd fit`. FORMULA names the outcome and any covariates, but not the treatment.
    The estimator is beyond the paper.

    \b
    tpwd did prop99.csv "packs ~ 1" --unit state --time year --treatment treated
    """
    if settings["treatment"] is None and settings["first_treated"] is None:
        raise click.UsageError("Missing option '--treatment' or '--first-treated'.")
    from tpwd_jax.cli.models import DID

    DID.run(settings)


@main.command(short_help="Fit flows between senders and receivers in hidden groups.")
@flags.keyed_by("sender", "receiver")
@flags.together(flags.derive, flags.details, flags.of_model(NetworkOptions, n_groups=_SIDES))
def network(**settings: Any) -> None:
    """Fit a gravity model with sender, receiver and hidden block effects (beyond the paper).

    FILE has a row for each pair, or with --time for each pair and period. FORMULA names the flow,
    not its logarithm, and the regressors.

    \b
    tpwd network trade.csv "trade ~ log(dist) + rta" --sender exporter --receiver importer
    """
    from tpwd_jax.cli.models import NETWORK

    NETWORK.run(settings)


@main.command(short_help="Write a simulated panel, with its true groups, as CSV.")
@option("--units n_units", "N.", default=90)
@option("--periods n_periods", "T.", default=20)
@option("--groups n_groups", "G.", default=3)
@option("--seed", "The same seed gives the same panel.", default=0)
@option("--out", "By default, standard output.", type=click.Path(path_type=Path), metavar="FILE")
@flags.overwrite
@option(
    "--slope",
    "One number a regressor; by default, 1. For slopes by group, a list each: 0,1/1,1/2,0.",
    **parsed(flags.slopes, NUMBERS, "B1,B2,...", none=()),
)
@option("--paths", "The groups' paths: paper (the default up to 4 groups), random or constant.")
@option("--sizes", "The groups' counts or shares.", **parsed(flags.numbers, NUMBERS, "N1,N2,..."))
@option("--noise", "The errors' standard deviation. By default, 1/3.", type=float)
@option("--autocorrelation", "The coefficient of AR(1) errors.", type=float)
@option("--variance-spread", "The spread of the units' log variances.", type=float)
@option("--tail-df", "Degrees of freedom of Student-t errors.", type=float)
@option("--unit-effects", "The standard deviation of unit effects.", type=float)
@option("--missing", "The chance that a cell is missing.", type=float)
@option("--attrition", "The share of units that leave early.", type=float)
def simulate(out: Path | None, overwrite: bool, **design: Any) -> None:
    """Write a simulated panel as CSV. The defaults are the paper's design.

    The columns are unit, time, y, x (or x1, x2, ...) and the true group.
    """
    if out and out.suffix.lower() not in (".csv", ".txt", ""):
        raise TPWDError(f"simulate writes CSV, not {out.suffix}. Give --out a name ending in .csv.")
    destination = out and Destination(out.parent, [out.name], overwrite)
    from tpwd_jax.montecarlo import designs

    given = {name: value for name, value in design.items() if value is not None}
    text = designs.simulate(**given).to_frame().to_csv(index=False, lineterminator="\n")
    if out and destination:
        destination.write({out.name: text})
    else:
        console.say(text.removesuffix("\n"))


@main.command()
@click.argument("table", type=click.Choice(["1", "2", "3", "4", "linkage"]))
@option("--replications", "Draws in each cell.", default=500)
@flags.estimators(
    "A column to run, such as tpwd or oracle; published for all the paper's (the default); "
    "tpwd_auto or tpwd_refined for ours."
)
@option("--groups n_groups", "Only cells with this G.", type=int, multiple=True)
@option("--units n_units", "Only cells with this N.", type=int, multiple=True)
@option("--periods n_periods", "Only cells with this T.", type=int, multiple=True)
@option("--balanced", "Equal groups at G = 4, N = 180, not 22, 22, 22 and 114.", is_flag=True)
@option("--seed", "The same seed gives the same figures.", default=0)
@option("--jobs", "Worker processes; -1 for one a core.", default=1)
@option(
    "--out",
    "Keep finished cells and the table, as CSV, here. The same command resumes from it.",
    type=click.Path(file_okay=False, path_type=Path),
)
@flags.progress
def replicate(table: str, out: Path | None, **settings: Any) -> None:
    """Run one of the paper's Monte Carlo tables beside its published figures.

    Tables 1 and 2 have no regressor, and 3 and 4 have one. Each pair shares its fits, so with
    the same --out the second of a pair takes no time.
    """
    from tpwd_jax.montecarlo import replication

    figures = replication.replicate(table, out=out, **settings)
    click.echo(f"Table {table}, {settings['replications']:,} replications")
    click.echo(replication.format_figures(figures))
    if out is not None:
        write_atomically(out.expanduser() / f"table-{table}.csv", figures.to_csv(index=False))


@main.command(short_help="Check this machine's device against the CPU, and time the kernel.")
@option("--units", "N. SciPy's time grows with its cube.", type=click.IntRange(30), default=2048)
@flags.as_json
def device(units: int, as_json: bool) -> None:
    """Check that JAX's default device agrees with the CPU, and time the distance kernel on it.

    The exit code is 3 if a check fails.
    """
    from tpwd_jax.cli.device import check_device

    if not check_device(units, as_json):
        raise click.exceptions.Exit(console.DISAGREES)
