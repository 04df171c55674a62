"""`tpwd fit`: a file and a formula to a summary, JSON or a folder of results."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import flags
from tpwd_jax.cli.delivery import COMMON_FILES, deliver
from tpwd_jax.cli.destination import Destination, png
from tpwd_jax.cli.flags import NUMBERS, Parsed, Refine, numbers, option_flag, together
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.slopes.command import slopes
from tpwd_jax.options import COMMON, FIRST_STEPS

if TYPE_CHECKING:
    from tpwd_jax.models.gfe.result import Result

estimator_flags = together(
    option_flag("tuning", "The rule for psi and the threshold: free of units, or as printed."),
    option_flag("constant", "The threshold rule's leading factor.", type=float),
    option_flag("threshold", "Cut the dendrogram at this height.", type=float),
    option_flag("n_groups", "Cut the dendrogram into this many groups.", type=int),
    option_flag("psi", "The nuclear-norm penalty, in place of the rule's.", type=float),
    option_flag(
        "first_step",
        "The preliminary slope: a method, or one number a regressor.",
        type=Parsed(numbers, NUMBERS, **{name: name for name in FIRST_STEPS}),
        metavar="[nnr|nn|B1,B2,...]",
    ),
    option_flag("distance", "The distance between two units."),
    option_flag("linkage", "The distance between two clusters."),
    option_flag("iterations", "Rounds to run. By default, until the partition repeats.", type=int),
    option_flag(
        "refine",
        "Refine the partition by likelihood. soft: also take the mixture's own slope. Both are "
        "beyond the paper.",
        type=Refine(),
        metavar="[soft]",
    ),
    option_flag(
        "effects", "A path a group; that and a level a unit; a level a group; or none by group."
    ),
    slopes,
    flags.weights,
    option_flag("groups", "A column with known groups. None are then sought.", metavar="COL"),
    flags.errors_and_subsample,
    option_flag("min_periods", "Leave out units observed in fewer periods.", type=int),
    flags.running,
)


FILES = (
    *COMMON_FILES,
    "memberships.csv",
    "memberships.dta",
    "group_probabilities.csv",
    "group_effects.csv",
    "groups.png",
    "dendrogram.png",
    "distances.png",
    "path.png",
    "stability.png",
    "slopes.png",
    "slope_paths.csv",
    "slope_paths.png",
)


@click.command(short_help="Estimate the groups and the slope from a file.")
@flags.together(flags.model, flags.derive, flags.output, estimator_flags, flags.reading)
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

    FILE is a CSV, Stata, Excel, SPSS, SAS, R or Parquet file with a row for each unit and period.
    FORMULA names the outcome and the regressors; "y ~ 1" has none.

    \b
    tpwd fit panel.csv "y ~ lag(y) + log(income)" --unit country --time year
    """
    destination = Destination(out, FILES, overwrite, file) if out else None
    data, panel = flags.read_panel(file, formula, unit, time, settings)
    from tpwd_jax.api import fit_panel
    from tpwd_jax.report.derived import resolve

    resolve(panel, derive)  # a mistake in it should not wait for the fit
    files = partial(_files, data if out else None)
    del data  # which may be far larger than the panel
    deliver(fit_panel(panel, Options(**settings)), derive, files, destination, as_json)


def _files(data: Any, result: "Result") -> dict[str, str | bytes]:
    import pandas as pd

    from tpwd_jax.models.gfe.grouped_result import group_effects
    from tpwd_jax.report.dta import to_dta
    from tpwd_jax.report.export import to_csv

    solution, options = result._solution, result._solution.options
    by_unit = (result.groups, result.unit_effects, result.group_stability)
    tables = {
        "memberships": pd.concat(by_unit, axis=1).rename_axis("unit"),
        "group_probabilities": result.group_probabilities.add_prefix("group_").rename_axis("unit"),
        "group_effects": group_effects(result).set_index(["group", "period"]),
    }
    if solution.panel.source and solution.panel.source.curves:
        tables["slope_paths"] = result.slope_paths()
    applies = {
        "groups": options.effects.by_group,
        **dict.fromkeys(("dendrogram", "distances", "path"), not options.departure),
        "stability": solution.splits,
        "slopes": options.slopes != COMMON,
        "slope_paths": "slope_paths" in tables,
    }
    plots = (name for name, has_it in applies.items() if has_it)
    return {
        **{f"{name}.csv": to_csv(table.reset_index()) for name, table in tables.items()},
        "memberships.dta": to_dta(tables["memberships"], solution.panel, data),
        **{f"{name}.png": png(getattr(result, f"plot_{name}")) for name in plots},
    }
