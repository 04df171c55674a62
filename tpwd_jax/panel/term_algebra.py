"""Refusal of what is meant as arithmetic, where the algebra of terms would lose a part of it."""

from collections.abc import Callable
from typing import Any

from tpwd_jax.errors import TPWDError

_PRODUCTS, _POWERS = (":", "*", "in"), ("**", "^")


def named_terms(tree: Any, as_written: Callable[[str], str]) -> set[frozenset[str]]:
    """Check formulaic's tree of a right-hand side, and return the terms that stand in it alone."""

    def terms(node: Any) -> set[frozenset[str]]:
        return {frozenset(as_written(f.expr) for f in term.factors) for term in node.to_terms()}

    def named(node: Any) -> set[frozenset[str]]:
        return {min(found) for part in _summands(node) if len(found := terms(part)) == 1}

    def spelt(node: Any, outer: float = 0) -> str:
        if not (sign := _sign(node)):
            return as_written(node.token)
        parts = [spelt(arg, node.operator.precedence + j) for j, arg in enumerate(node.args)]
        sign = "**" if sign in _POWERS else " * " if sign in _PRODUCTS else f" {sign} "
        text = sign.join(parts) if len(parts) > 1 else sign.strip() + parts[0]
        return f"({text})" if node.operator.precedence < outer else text

    pending = [(tree, False)]
    while pending:
        node, multiplied = pending.pop()
        sign, problem = _sign(node), None
        sides = [terms(arg) for arg in node.args] if sign not in ("", "+") else []
        if sign == "-" and (multiplied or sides[-1] != {frozenset("1")}):
            if len(sides) == 1 or not sides[1] <= sides[0] - named(node.args[0]):
                problem = f"removes {spelt(node.args[-1])!r} and subtracts nothing"
        elif sign in _POWERS and terms(node) == sides[0]:
            problem = "has a power that has no effect outside I(), as in I(x**2)"
        elif sign in _PRODUCTS:
            shared = frozenset().union(*sides[0]) & frozenset().union(*sides[1])
            if repeated := sorted(name for name in shared if not name.startswith("C(")):
                problem = f"multiplies {repeated[0]!r} by itself, which gives no square"
        elif sign == "+" and multiplied and any(_is_number(arg) for arg in node.args):
            problem = "has a number among terms, and adds nothing"
        if problem:
            raise TPWDError(f"{problem}. For arithmetic, write I({spelt(node)})")
        pending += [(arg, multiplied or sign not in "+-") for arg in getattr(node, "args", ())]
    return named(tree)


def _sign(node: Any) -> str:
    return node.operator.symbol if hasattr(node, "operator") else ""


def _is_number(node: Any) -> bool:
    return not _sign(node) and node.kind is node.Kind.VALUE


def _summands(node: Any) -> list[Any]:
    parts = [node]
    for part in parts:  # grows as it goes: a recursion would stop at some hundred terms
        parts += (
            {"+": part.args, "-": part.args[:-1]}[_sign(part)] if _sign(part) in ("+", "-") else []
        )
    return [part for part in parts if _sign(part) not in ("+", "-")]
