"""The functions that a formula may call, and the hints for those that it may not."""

import ast
import builtins
import re
from functools import cache
from typing import Any

import numpy as np

from tpwd_jax.errors import suggestion

LEARNING = {"center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"}
_ACROSS_ROWS = re.compile(
    r"(^|^np.*)\.(shift|e?diff(1d)?|pct_change|roll(ing)?|expanding|ewm|gradient|(nan)?cum\w+|accumulate"
    r"|[fb]fill|interpolate|(arg)?sort(_values)?|flip)$"
)
# What R and Stata call a function, and how it is written here.
_HABITS = {
    "l|L|Lag": "Write lag({all}).",
    "d|D": "Write diff({all}).",
    "f|F|Lead": "Write lead({all}).",
    "i|c|(as_)?factor": "Write C({first}), or C({first}):x for a slope at each level.",
    "offset": 'It is a term of its own, in fit_network or with family="poisson". '
    "In a linear model, write I(y - {first}) ~.",
    "relevel": "Write C(g, contr.treatment(level)).",
    "ifelse|cond": "Write np.where({all}).",
    "pmax|pmin": "Write np.maximum({all}) or np.minimum({all}).",
    "is_na|missing": "Write {first}.isna().",
    "(np.)?(log|ln)": "It takes no base: write log10({first}), or I(log({first}) / log(base)).",
}


@cache
def functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    ours: dict[str, Any] = {"sqrt": np.sqrt, "log1p": np.log1p, "ln": np.log}
    ours |= {"exp10": lambda x: 10.0**x, "int": int, "float": float, "str": str, "bool": bool}
    return {name: f for name, f in TRANSFORMS.items() if name not in ("hashed", "Q")} | ours


def operation(node: Any) -> str:
    """What a node does: "lag", "np.where", ".mean", "Add", "Lt", "Name", "Constant", ..."""
    named = getattr(node, "func", node)
    if isinstance(named, ast.Attribute):
        dotted = ast.unparse(named)
        return dotted if re.fullmatch(r"(np|contr)(\.\w+)+", dotted) else f".{named.attr}"
    if isinstance(node, ast.Call):
        return ast.unparse(named)
    return type(node.ops[0] if hasattr(node, "ops") else getattr(node, "op", node)).__name__


def check_call(name: str, arguments: list[str], keywords: int) -> None:
    """Refuse a call that is unknown, or that would not do what it seems to."""
    if _ACROSS_ROWS.search(name):
        raise TypeError(f"{name} would run from unit to unit; use lag(), lead() or diff()")
    in_numpy = getattr(np, name.removeprefix("np."), None)
    function = functions().get(name, in_numpy if "." in name else getattr(builtins, name, None))
    hint = next((text for names, text in _HABITS.items() if re.fullmatch(names, name)), "")
    hint = hint.format(first=[*arguments, "x"][0], all=", ".join(arguments))
    if function is None and name != "diff" and (hint or "." not in name):
        guess = f"Did you mean np.{name}?" if in_numpy else suggestion(name, [*functions(), "diff"])
        own = "For a function of your own, add its result to the table as a column"
        raise TypeError(f"it calls {name!r}, which is unknown. {hint or guess.strip() or own}")
    # A ufunc would write its result into the extra argument.
    if isinstance(function, np.ufunc) and len(arguments) + keywords * bool(hint) > function.nin:
        raise TypeError(f"{name}() has too many arguments. {hint}".strip())
