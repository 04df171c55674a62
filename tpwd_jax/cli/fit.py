"""`tpwd fit`: a file and a formula to a summary, JSON or a folder of results."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.destination import Destination, png

if TYPE_CHECKING:
    import pandas as pd

    from tpwd_jax.results.document import Document
    from tpwd_jax.results.result import Result

FILES = (
    "coefficients.csv",
    "memberships.csv",
    "group_effects.csv",
    "summary.txt",
    "result.json",
    "table.md",
    "table.tex",
    "groups.png",
    "dendrogram.png",
    "distances.png",
    "path.png",
)


@click.command(short_help="Estimate the groups and the slope from a file.")
@flags.together(flags.model, flags.derive, flags.output, flags.estimator, flags.reading)
def fit(
    file: Path,
    formula: str,
    unit: str,
    time: str,
    derive: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Estimate the groups, their number and the slope.

    FILE is a CSV, TSV, Stata, Excel or Parquet file with a row for each unit and period. FORMULA
    names the outcome and the regressors; "y ~ 1" has none.

    \b
    tpwd fit panel.csv "y ~ lag(y) + log(income)" --unit country --time year
    """
    destination = out and Destination(out, FILES, overwrite, file)
    data = flags.read(file, settings)
    from tpwd_jax.api import fit_panel
    from tpwd_jax.estimator.options import Options
    from tpwd_jax.panel import panel_from_table
    from tpwd_jax.results import derived, export

    panel = panel_from_table(formula, data, unit, time)
    del data
    functions = derived.resolve(panel, derive)
    result = fit_panel(panel, Options(**settings))
    estimates = derived.estimates(result._solution, functions)
    # Files first: a reader that closes the pipe early must not cost them.
    if destination:
        destination.write(_files(result, estimates, functions))
    if as_json:
        console.say(export.to_json(export.fit_record(result, estimates)))
    else:
        console.say(summary(result, estimates))
        console.already_shown(result.warnings)


def summary(result: "Result", estimates: "pd.DataFrame") -> "Document":
    """The result's summary, with its advice in terms of flags."""
    from tpwd_jax.results.summary import summarise

    reworded = tuple(map(console.in_flags, result.warnings))
    return summarise(replace(result._solution, warnings=reworded), estimates)


def _files(result: "Result", estimates: "pd.DataFrame", functions: Any) -> dict[str, str | bytes]:
    from tpwd_jax.results import export
    from tpwd_jax.results.tables import table

    return {
        "coefficients.csv": export.to_csv(estimates.reset_index()),
        "memberships.csv": export.to_csv(export.memberships(result)),
        "group_effects.csv": export.to_csv(export.group_effects(result)),
        "summary.txt": f"{summary(result, estimates)}\n",
        "result.json": export.to_json(export.fit_record(result, estimates)) + "\n",
        "table.md": table(result, "markdown", derived=functions) + "\n",
        "table.tex": table(result, "latex", derived=functions) + "\n",
        "groups.png": png(result.plot_groups),
        "dendrogram.png": png(result.plot_dendrogram),
        "distances.png": png(result.plot_distances),
        "path.png": png(result.plot_path),
    }
