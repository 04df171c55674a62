"""The functions that a formula may call, and which of them need care on a panel."""

import ast
import builtins
from functools import cache
from typing import Any

import numpy as np

from tpwd_jax.errors import TPWDError, suggestion

# Transforms that learn from the data, and summaries of a column: new units reuse their values.
LEARNING = {"center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"}
SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
SUMMARIES |= {f"nan{name}" for name in SUMMARIES}
# On the grid, these would run on from one unit into the next.
ACROSS_ROWS = {"shift", "diff", "pct_change", "roll", "rolling", "expanding", "ewm", "gradient"}
ACROSS_ROWS |= {"cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill", "interpolate"}
ACROSS_ROWS |= {"sort", "sort_values"}
# An expression with one of these decides for itself what is missing.
ABOUT_MISSING = {"nan", "isnan", "nan_to_num", "fillna", "isna", "notna", "isnull", "notnull"}
OPERATOR_HINTS = {
    "^": " A power is written x**2.",
    "max(": " The larger of two values is np.maximum(a, b).",
    "min(": " The smaller of two values is np.minimum(a, b).",
} | {sign: f" {sign} works on comparisons, such as (a == 1)." for sign in "&|~"}
_LABEL_METHODS = {"isin", "eq", "ne", "map", "str", "dt"}


@cache
def functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    ours = {"sqrt": np.sqrt, "log1p": np.log1p, "ln": np.log, "exp10": lambda x: 10.0**x}
    return {name: f for name, f in TRANSFORMS.items() if name not in ("hashed", "Q")} | ours


def needs_care(call: ast.Call) -> bool:
    """Whether the call depends on the grid or on the fitted data."""
    if isinstance(call.func, ast.Attribute):
        return call.func.attr in SUMMARIES and ast.unparse(call.func) != "contr.sum"
    return getattr(call.func, "id", "") in {"lag", "diff", "C", *LEARNING}


def reads_labels(node: ast.AST) -> bool:
    """Whether the columns right under this node are compared with text, not computed with."""
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)
    return isinstance(node, ast.Attribute) and node.attr in _LABEL_METHODS


def require_function(name: str) -> None:
    if name not in functions() and not hasattr(builtins, name):
        hint = f" Did you mean np.{name}?" if hasattr(np, name) else ""
        raise TPWDError(
            f"The formula calls {name!r}, which is not one of its functions."
            f"{hint or suggestion(name, [*functions(), 'diff'])} For a function of your own, "
            "add its result to the table as a column."
        )
