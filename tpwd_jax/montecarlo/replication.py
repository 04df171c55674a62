"""The paper's Monte Carlo tables: run them, and set each figure beside the published one."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from functools import partial
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, suggestion
from tpwd_jax.montecarlo import columns
from tpwd_jax.montecarlo.designs import simulate
from tpwd_jax.montecarlo.runner import Design, Estimator, run

PUBLISHED_REPLICATIONS = 500
CELL = ["G", "N", "T"]

_ROUNDING = 0.0005  # of the published figures
_PAIRS = ("precision", "recall", "rand_index")
_SLOPE = ("bias", "rmse_beta", "coverage")
# The published figures for G = 4 and N = 180 come from the group boundaries of N = 90.
_PUBLISHED_SIZES = {(4, 180): (22, 22, 22, 114)}


class _Table(NamedTuple):
    slope: float | None
    estimators: Mapping[str, Estimator]
    metrics: tuple[str, ...]


_TABLES = {
    "1": _Table(None, columns.WITHOUT_REGRESSOR, ("n_groups", "rmse_alpha")),
    "2": _Table(None, columns.WITHOUT_REGRESSOR, _PAIRS),
    "3": _Table(1.0, columns.WITH_REGRESSOR, (*_SLOPE, "rmse_alpha", "n_groups")),
    "4": _Table(1.0, columns.WITH_REGRESSOR, _PAIRS),
    "linkage": _Table(None, columns.LINKAGES, ("n_groups", *_PAIRS)),
}


def replicate(
    table: int | str,
    replications: int = PUBLISHED_REPLICATIONS,
    *,
    estimators: Iterable[str] | None = None,
    n_groups: int | Iterable[int] | None = None,
    n_units: int | Iterable[int] | None = None,
    n_periods: int | Iterable[int] | None = None,
    balanced: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    out: str | os.PathLike | None = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Run table 1, 2, 3, 4 or "linkage". The last four arguments are those of `run`.

    Args:
        estimators: The table's columns by name, "published" for all of them (the default), and
            "tpwd_auto" or "tpwd_refined" for ours.
        n_groups, n_units, n_periods: Keep only the cells with these values.
        balanced: Equal groups at G = 4 and N = 180, as in the paper's text. The default takes
            the sizes that its figures match: 22, 22, 22 and 114.

    Returns:
        A row a figure: estimator, G, N, T, metric, value, std_error, published, differs,
        replications, failed and failure. `differs` marks a gap above rounding and three standard
        errors of the difference; `failure` is the message of the first failed draw.
    """
    [key] = _choose("table", str(table), _TABLES)
    slope, available, metrics = _TABLES[key]
    paper = published_figures().set_index("table").loc[key]
    in_paper = [name for name in available if name in set(paper["estimator"])]
    asked = _choose("estimator", estimators, ["published", *in_paper, *columns.OURS], ["published"])
    names = [name for one in asked for name in (in_paper if one == "published" else [one])]
    chosen = {name: {**available, **columns.OURS}[name] for name in names}
    selection = {"n_groups": n_groups, "n_units": n_units, "n_periods": n_periods}
    axes = [
        _choose(name, values, paper[axis].unique().tolist())
        for axis, (name, values) in zip(CELL, selection.items(), strict=True)
    ]
    cells = {(g, n, t): _design(g, n, t, slope, balanced) for g, n, t in itertools.product(*axes)}

    designs = dict(cells.values())
    study = run(designs, chosen, replications, seed=seed, jobs=jobs, out=out, progress=progress)
    keys = ["cell", "estimator"]
    summary = study.summary()
    status = summary.groupby(keys)[["replications", "failed"]].first()
    status["failure"] = study.draws.groupby(keys)["failure"].first()
    wanted = [
        (cell_name, name, *cell, metric)
        for name in chosen
        for cell, (cell_name, _) in cells.items()
        for metric in metrics
        if name in columns.OURS or metric in set(paper["metric"][paper["estimator"] == name])
    ]
    figures = (
        pd.DataFrame(wanted, columns=[*keys, *CELL, "metric"])
        .merge(summary[[*keys, "metric", "value", "std_error"]], how="left")
        .merge(paper.rename(columns={"value": "published"}), how="left")
        .join(status, on=keys)
        .drop(columns="cell")
    )
    figures.insert(figures.columns.get_loc("replications"), "differs", _differs(figures))
    return figures


def published_figures() -> pd.DataFrame:
    """Every Monte Carlo figure in the paper: table, estimator, G, N, T, metric and value."""
    with resources.files(__package__).joinpath("published.txt").open() as file:
        wide = pd.read_csv(file, sep=r"\s+", comment="#", na_values="-", dtype={"table": str})
    figures = wide.melt(["table", "estimator", "metric"], var_name="cell").dropna()
    figures[CELL] = figures["cell"].str.split("/", expand=True).astype(int)
    return figures[["table", "estimator", *CELL, "metric", "value"]]


def _differs(figures: pd.DataFrame) -> pd.Series:
    """Whether ours and the published figure, which has a Monte Carlo error too, are far apart."""
    ours, theirs, count = figures["value"], figures["published"], figures["replications"]
    # Draws that all agree have no variance, but allow a rare exception.
    variance = (figures["std_error"] ** 2 * count).replace(0, np.nan).fillna(1 / count)
    share = (ours * count + theirs * PUBLISHED_REPLICATIONS) / (count + PUBLISHED_REPLICATIONS)
    variance = variance.mask(figures["metric"] == "coverage", share * (1 - share))
    spread = np.sqrt(variance * (1 / count + 1 / PUBLISHED_REPLICATIONS))
    return (ours - theirs).abs() > 3 * spread + _ROUNDING


def _design(
    n_groups: int, n_units: int, n_periods: int, slope: float | None, balanced: bool
) -> tuple[str, Design]:
    """A cell's name, which sets its seeds, and its design. Tables of one model share both."""
    sizes = None if balanced else _PUBLISHED_SIZES.get((n_groups, n_units))
    name = f"{'pure' if slope is None else 'full'} G={n_groups} N={n_units} T={n_periods}"
    design = partial(simulate, n_units, n_periods, n_groups, slope=slope, sizes=sizes)
    return name + (" unequal" if sizes else ""), design


def _choose(name: str, given: Any, known: Iterable, default: list | None = None) -> list:
    """The known values that are given, each once."""
    known = list(known)
    many = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(given) if many else [] if given is None else [given]
    for value in values:
        if value not in known:
            hint = suggestion(value, known) if isinstance(value, str) else ""
            raise TPWDError(
                f"{name} {value!r} is not on offer.{hint} Choose from {', '.join(map(str, known))}."
            )
    return [known[known.index(value)] for value in dict.fromkeys(values)] or default or known


def format_figures(figures: pd.DataFrame) -> str:
    """What `replicate` returns, as a block an estimator, a row a cell and a column a metric."""
    blocks = ["Each entry: ours (its Monte Carlo standard error) [published]"]
    for estimator, rows in figures.groupby("estimator", sort=False):
        entries = rows.assign(entry=[_entry(row) for row in rows.itertuples()])
        grid = entries.pivot(index=CELL, columns="metric", values="entry")
        grid = grid[rows["metric"].unique()].reset_index()
        lines = [str(estimator), grid.to_string(index=False)]
        for row in rows[rows["failed"] > 0].drop_duplicates(CELL).itertuples():
            lines.append(
                f"G={row.G} N={row.N} T={row.T}: {row.failed} of {row.failed + row.replications} "
                f"draws failed and are left out. {row.failure}"
            )
        blocks.append("\n".join(line.rstrip() for line in "\n".join(lines).splitlines()))
    compared = figures[["value", "published"]].notna().all(axis=1).sum()
    blocks.append(
        f"* More than three standard errors from the published figure: "
        f"{figures['differs'].sum()} of {compared}."
    )
    return "\n\n".join(blocks)


def _entry(row: Any) -> str:
    ours = "-" if math.isnan(row.value) else f"{row.value:z.3f} ({row.std_error:.4f})"
    published = "-" if math.isnan(row.published) else f"{row.published:z.3f}"
    return f" {ours} [{published}]{'*' if row.differs else ' '}"
