"""`tpwd simulate`: a simulated panel as a CSV file."""

from pathlib import Path
from typing import Any

import click

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.destination import Destination
from tpwd_jax.cli.values import NUMBERS, OneOf, Parsed, numbers
from tpwd_jax.errors import TPWDError

_SUFFIXES = (".csv", ".txt", "")


def _slopes(text: str) -> Any:
    return tuple(map(numbers, text.split("/"))) if "/" in text else numbers(text)


@click.command(short_help="Write a simulated panel, with its true groups, as CSV.")
@click.option("--units", default=90, show_default=True, help="N.")
@click.option("--periods", default=20, show_default=True, help="T.")
@click.option("--groups", default=3, show_default=True, help="G.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same panel.")
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="FILE", help="By default, standard output."
)
@flags.overwrite
@click.option(
    "--slope",
    type=Parsed(_slopes, NUMBERS, none=()),
    metavar="[B1,B2,...|none]",
    help="One number a regressor; by default, 1. For slopes by group, a list each: 0,1/1,1/2,0.",
)
@click.option(
    "--paths",
    type=OneOf(["paper", "random", "constant"]),
    help="The groups' paths. By default the paper's, and random above 4 groups.",
)
@click.option(
    "--sizes",
    type=Parsed(numbers, NUMBERS),
    metavar="N1,N2,...",
    help="The groups' counts or shares. By default, equal.",
)
@click.option("--noise", type=float, help="The errors' standard deviation. By default, 1/3.")
@click.option("--autocorrelation", type=float, help="The coefficient of AR(1) errors.")
@click.option("--variance-spread", type=float, help="The spread of the units' log variances.")
@click.option("--tail-df", type=float, help="Degrees of freedom of Student-t errors.")
@click.option("--unit-effects", type=float, help="The standard deviation of unit effects.")
@click.option("--missing", type=float, help="The chance that a cell is missing.")
@click.option("--attrition", type=float, help="The share of units that leave early.")
def simulate(
    units: int, periods: int, groups: int, out: Path | None, overwrite: bool, **design: Any
) -> None:
    """Write a simulated panel as CSV. The defaults are the paper's design.

    The columns are unit, time, y, x (or x1, x2, ...) and the true group.
    """
    if out and out.suffix.lower() not in _SUFFIXES:
        raise TPWDError(f"simulate writes CSV, not {out.suffix}. Give --out a name ending in .csv.")
    destination = out and Destination(out.parent, [out.name], overwrite)
    from tpwd_jax.montecarlo import designs

    given = {name: value for name, value in design.items() if value is not None}
    frame = designs.simulate(units, periods, groups, **given).to_frame()
    text = frame.to_csv(index=False, lineterminator="\n")
    if out and destination:
        destination.write({out.name: text})
    else:
        console.say(text.removesuffix("\n"))
