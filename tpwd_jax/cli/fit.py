"""`tpwd fit`: a file and a formula to a summary, JSON or a folder of results."""

from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import flags
from tpwd_jax.cli.delivery import COMMON_FILES, deliver
from tpwd_jax.cli.destination import png
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.options import COMMON

if TYPE_CHECKING:
    from tpwd_jax.models.gfe.result import Result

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
@flags.together(
    flags.model, flags.derive, flags.details, flags.output, flags.options_of(Options), flags.reading
)
def fit(**settings: Any) -> None:
    """Estimate the groups, their number and the slope.

    FILE is a CSV, Stata, Excel, SPSS, SAS, R or Parquet file with a row for each unit and period.
    FORMULA names the outcome and the regressors; "y ~ 1" has none.

    \b
    tpwd fit panel.csv "y ~ lag(y) + log(income)" --unit country --time year
    """
    deliver("fit", Options, FILES, _files, settings)


def _files(data: Any, result: "Result") -> dict[str, str | bytes]:
    import pandas as pd

    from tpwd_jax.models.gfe.grouped_result import group_effects
    from tpwd_jax.report.dta import to_dta
    from tpwd_jax.report.export import to_csv

    solution, options = result._solution, result._solution.options
    stability = None if result.vcov == "known_groups" else result.group_stability
    by_unit = (result.groups, result.unit_effects, stability)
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
        "stability": stability is not None,
        "slopes": options.slopes != COMMON,
        "slope_paths": "slope_paths" in tables,
    }
    plots = (name for name, has_it in applies.items() if has_it)
    return {
        **{f"{name}.csv": to_csv(table.reset_index()) for name, table in tables.items()},
        "memberships.dta": to_dta(tables["memberships"], solution.panel, data),
        **{f"{name}.png": png(getattr(result, f"plot_{name}")) for name in plots},
    }
