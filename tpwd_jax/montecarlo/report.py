"""A replicated table as text."""

import math
from typing import Any

import pandas as pd

from tpwd_jax.montecarlo.replication import CELL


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
