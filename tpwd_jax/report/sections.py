"""The section of a summary that shows estimates with their errors, for every model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tpwd_jax.report.digits import estimate_format, p_value, with_error
from tpwd_jax.report.document import Section


def coefficients(
    estimates: pd.DataFrame, df: np.ndarray, known: np.ndarray | None, notes: Sequence[str]
) -> Section:
    """`estimates` is an `inference_table`. Its first rows may have `known`-groups errors too."""
    if estimates.empty:
        return Section("Coefficients", notes=["None: the model has no regressors."])
    header = ["Term", "Estimate (s.e.)", "z" if np.isinf(df).all() else "t", "p", "95% interval"]
    rows = [_cells(str(name), row) for name, row in estimates.iterrows()]
    if known is not None:
        header.append("Known")
        for position, (cells, value) in enumerate(zip(rows, estimates["estimate"], strict=True)):
            cells.append(with_error(value, known[position])[1] if position < len(known) else "")
    return Section("Coefficients", rows, "l".ljust(len(header), "r"), header, notes)


def df_note(df: np.ndarray) -> str:
    """A sentence, with a space before it, on the tests' Student t; empty for the normal."""
    finite = df[np.isfinite(df)]
    if not finite.size:
        return ""
    low, high = f"{finite.min():,.0f}", f"{finite.max():,.0f}"
    return f" Student's t has {low if low == high else f'{low} to {high}'} degrees of freedom."


def _cells(name: str, row: pd.Series) -> list[str]:
    both = " ".join(with_error(row.estimate, row.std_error))
    if np.isnan(row.std_error):
        return [name, both, "-", "-", "-"]
    style = estimate_format(row.estimate, row.std_error)
    t = f"{row.tstat:z.2f}" if abs(row.tstat) < 1e4 else f"{row.tstat:.1e}"
    return [name, both, t, p_value(row.pvalue), f"[{row.lower:{style}}, {row.upper:{style}}]"]
