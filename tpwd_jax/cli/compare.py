"""`tpwd compare`: TPWD beside the other estimators."""

from pathlib import Path
from typing import Any

import click

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.destination import Destination
from tpwd_jax.models.gfe.options import Options

FILES = ("comparison.csv", "comparison.txt", "comparison.json")


@click.command(short_help="Set TPWD beside other estimators, in one table.")
@flags.model
@click.option(
    "--estimator",
    "estimators",
    multiple=True,
    metavar="NAME",
    help="nnr, nn, tpwd, gfe, gfe_bic, spectral, post_spectral, ife or ife_bc; a suffix gives the "
    "number of groups, as in gfe_3. Repeat it for several.",
)
@flags.together(flags.derive, flags.output, flags.options_of(Options), flags.reading)
def compare(
    file: Path,
    estimators: tuple[str, ...],
    derive: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Set TPWD beside grouped fixed effects, the spectral estimators and interactive effects.

    FILE, FORMULA and the options of TPWD are those of `tpwd fit`. Without --derive, the table has
    the long-run effects if a lag of the outcome is among the regressors.
    """
    destination = out and Destination(out, FILES, overwrite, file)
    data = flags.read(file, settings, Options)
    from tpwd_jax import comparators
    from tpwd_jax.report import export
    from tpwd_jax.report.text import printable

    comparison = comparators.compare(
        data=data, estimators=estimators or None, derived=derive or None, **settings
    )
    text = "\n".join(map(printable, console.in_flags(str(comparison)).split("\n")))
    record = export.to_json(comparison.to_dict())
    if destination:
        contents = export.to_csv(comparison.tidy()), f"{text}\n", f"{record}\n"
        destination.write(dict(zip(FILES, contents, strict=True)))
    console.say(record if as_json else text)
    if not as_json:
        console.already_shown(note.removeprefix("Warning: ") for note in comparison.notes)
