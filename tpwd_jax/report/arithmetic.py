"""Arithmetic on the coefficients, written in the terms' names. Nothing in it is run as code."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from tpwd_jax.errors import TPWDError, first_few, suggestion

SlopeFunction = Callable[[Array], Any]

_OPERATIONS: dict[Any, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    "exp": jnp.exp,
    "log": jnp.log,
    "sqrt": jnp.sqrt,
    "abs": jnp.abs,
}
_LONGEST = 2000
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_PLAIN_NAME = re.compile(r"[^\W\d][\w .:]*")


def parse_expression(text: str, terms: Sequence[str]) -> SlopeFunction:
    """The function of the slope that `text` spells, each term standing for its coefficient."""
    stem = "_b"
    while stem in text:
        stem += "_"
    names = {f"{stem}{k}": k for k in range(len(terms))}

    def refuse(cause: str) -> TPWDError:
        return TPWDError(
            f"The expression {text!r} {cause} It may hold numbers, + - * / **, exp, log, sqrt, abs "
            f"and the terms ({first_few(terms, 10) or 'none'}), in backticks if they have signs."
        )

    def build(node: ast.expr) -> SlopeFunction:
        match node:
            case ast.Name(name) if name in names:
                return lambda beta: jnp.asarray(beta[names[name]])
            case ast.Constant(int(number) | float(number)) if not isinstance(number, bool):
                value = float(number)
                return lambda beta: jnp.asarray(value)
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATIONS:
                operation, parts = _OPERATIONS[type(sign)], [build(left), build(right)]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATIONS:
                operation, parts = _OPERATIONS[type(sign)], [build(operand)]
            case ast.Call(ast.Name(name), [argument], []) if name in _OPERATIONS:
                operation, parts = _OPERATIONS[name], [build(argument)]
            case _:
                piece = re.sub(rf"{stem}(\d+)", lambda at: terms[int(at[1])], ast.unparse(node))
                raise refuse(f"has {piece!r}, which is not a term.{suggestion(piece, terms)}")
        return lambda beta: operation(*(part(beta) for part in parts))

    order = sorted(range(len(terms)), key=lambda k: -len(terms[k]))
    pattern = "|".join(f"(?P<{stem}{k}>{_spellings(terms[k])})" for k in order)
    code = re.sub(pattern, lambda found: f" {found.lastgroup} ", text) if terms else text
    if unknown := re.search("`([^`]*)`", code):
        piece = re.sub(rf" {stem}(\d+) ", lambda at: terms[int(at[1])], unknown[1])
        raise refuse(f"has {piece!r}, which is not a term.{suggestion(piece, terms)}")
    if len(code) > _LONGEST:
        raise refuse("is too long.")
    try:
        return build(ast.parse(code.replace("^", "**").strip(), mode="eval").body)
    except TPWDError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        raise refuse("cannot be read.") from None


def _spellings(term: str) -> str:
    """A pattern for the term in backticks or, unless it looks like arithmetic itself, bare."""
    quoted = f"`{re.escape(term)}`"
    if not _PLAIN_NAME.fullmatch(_BRACKETED.sub("", term)):
        return quoted
    spaced = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", term)))
    return rf"{quoted}|(?<![\w.]){spaced}(?![\w(\[])"
