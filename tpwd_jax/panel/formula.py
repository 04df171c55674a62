"""A formula's text to its outcome and terms. formulaic does the algebra of terms."""

import ast
import keyword
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading.marks import canonical

_EXAMPLE = "as in 'y ~ lag(y) + x'"
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_WORDS = re.compile(r"[^\W\d]\w*(?:[ .]+\w+)*")
_QUOTED = r"""`([^`]+)`|\bQ\(\s*(?:"([^"]+)"|'([^']+)')\s*\)|("[^"]*"|'[^']*')"""
_STATA = re.compile(r"#+|(?<![\w.])((?:[LDF]\d*)+|[ldfc]\d*|L\([\d/ ]+\)|ib?n?\d*)\.(?=(\w+|\())")
_LAG_RANGE = re.compile(r"\b(l|f|lag|lead)\(((?:[^,()]|\([^()]*\))+),\s*(-?\d+)\s*:\s*(-?\d+)\s*\)")
_SIGNED = re.compile(r"(?!I\()(.*\w\W*[-+*/:^]\W*\w|-\w)")
_ALIAS = re.compile(r"_column_\d+_")
_PRODUCTS, _POWERS = (":", "*", "in"), ("**", "^")


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed formula, without its intercept. A factor is labelled as it was written."""

    outcome: str
    terms: tuple[tuple[str, ...], ...]  # each a product of factors
    named: set[frozenset[str]]  # the terms that were written out, and not made by `*`
    factors: dict[str, ast.expr]  # the outcome first
    aliases: dict[str, str]  # an identifier in the factors' code, to the column it stands for

    def unaliased(self, code: str) -> str:
        """Code with the columns' own names."""
        return _ALIAS.sub(lambda alias: self.aliases.get(alias[0], alias[0]), code)

    @contextmanager
    def computing(self, label: str, part: str = "") -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):  # results that are not finite are reported by row
                yield
        except (TPWDError, MemoryError):
            raise
        except Exception as error:  # a formula is code, and can fail in any way
            cause = self.unaliased(str(error)).replace("\0", "").rstrip(".")
            if "truth value" in cause:
                cause = (
                    "write (a > 0) & (b > 0) for 'and', | for 'or', ~ for 'not', np.where() for "
                    "'if', np.maximum(a, b) for max and np.minimum(a, b) for min"
                )
            stop = "" if cause.endswith("?") else "."
            raise TPWDError(f"{part}{label!r} cannot be computed: {cause}{stop}") from error


def parse_formula(text: object, columns: Iterable[str]) -> Formula:
    """Parse `text`, in which the names of `columns` may stand unquoted even with spaces."""
    if not isinstance(text, str):
        raise TPWDError(f"The formula must be text, {_EXAMPLE}, not {type(text).__name__}.")
    text = canonical(text)
    # As the text spells them, which may be in another letter case.
    found = (name for name in columns if name.casefold() in text.casefold())
    names = {own for name in found for own in re.findall(re.escape(name), text, re.IGNORECASE)}
    return _parse(text, tuple(sorted(names, key=lambda name: (-len(name), name))))


def _is_awkward(name: str) -> bool:
    """Whether the name is plain words, which no formula means otherwise, yet not one for Python."""
    if not _WORDS.fullmatch(name) or name in _OPERATOR_WORDS:
        return False
    return keyword.iskeyword(name) or not (name.isascii() and name.isidentifier())


@lru_cache(maxsize=64)
def _parse(text: str, names: tuple[str, ...]) -> Formula:
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos.tokenize import tokenize

    code, aliases, written = _with_aliases(text, [name for name in names if _is_awkward(name)])
    code = re.sub(r"(?<![\w.\"'])(as|is)\.(?=\w+\()", r"\1_", code)  # R's, to reach their hints
    spelling: dict[str, str] = {}

    def as_written(fragment: str) -> str:
        fragment = spelling.get(fragment, fragment)
        return aliases.get(fragment) or _ALIAS.sub(lambda a: written.get(a[0], a[0]), fragment)

    try:
        _check_names(re.sub(_QUOTED, "", code), names)
        _check_operators(tokens := list(tokenize(code)))
        # formulaic respaces expressions; the tokens still have the user's spelling.
        expressions = [token.token.strip() for token in tokens if token.kind is token.Kind.PYTHON]
        spelling |= {ast.unparse(ast.parse(expression)): expression for expression in expressions}
        parser = DefaultFormulaParser(include_intercept=False)
        tree: Any = parser.get_ast(code)
        named = _named_terms(tree.args[1], as_written)
        parsed: Any = parser.get_terms(code)
    except TPWDError as error:
        raise TPWDError(f"The formula {text!r} {as_written(str(error))}.") from None
    except Exception as error:  # the parser lets errors of several kinds through
        cause = as_written(str(error).splitlines()[0]).rstrip(".")
        raise TPWDError(
            f"The formula {text!r} cannot be read: {cause}. Write it {_EXAMPLE}, with arithmetic "
            "inside I(), as in I(2 * x), and a name that has signs in backticks: `GDP (US$)`."
        ) from None

    terms = [term.factors for term in (*parsed.lhs, *parsed.rhs) if term != "1"]
    factors = {factor.expr: factor.eval_method.value for term in terms for factor in term}
    code_of: dict[str, Any] = {
        as_written(expr): ast.Name(expr) if how == "lookup" else ast.parse(expr, mode="eval").body
        for expr, how in factors.items()
    }
    if len(code_of) < len(factors):
        raise TPWDError(f"The formula {text!r} has a name both with and without backticks.")
    (outcome,), *labels = (tuple(as_written(factor.expr) for factor in term) for term in terms)
    return Formula(outcome, tuple(labels), named, code_of, aliases)


def _with_aliases(text: str, awkward: list[str]) -> tuple[str, dict[str, str], dict[str, str]]:
    """The text with identifiers for quoted and awkward names, so that no name is run as code.

    Also each identifier's column, and how the text spelt it.
    """
    aliases: dict[str, str] = {}
    written: dict[str, str] = {}

    def substitute(match: re.Match[str]) -> str:
        if match[4]:  # a string in an expression
            return match[0]
        name = match[1] or match[2] or match[3] or match[0]
        known = [alias for alias, column in aliases.items() if column == name]
        alias = known[0] if known else f"_column_{len(aliases)}_"
        aliases[alias] = name
        written.setdefault(alias, match[0])
        return alias

    bare = "".join(rf"|(?<![\w.]){re.escape(name)}(?![\w(])" for name in awkward)
    return re.sub(_QUOTED + bare, substitute, text), aliases, written


def _check_names(code: str, names: tuple[str, ...]) -> None:
    """Refuse unquoted text that would not be read as the columns that it names."""
    for name in filter(_SIGNED.match, names):
        escaped = re.escape(name)
        if re.search(rf"(?<![\w.])(?<!\bI\((?={escaped}\))){escaped}(?!\w)", code):
            raise TPWDError(f"is ambiguous. Write `{name}` in backticks for a column, or I({name})")
    if found := _LAG_RANGE.search(code):
        sign, x = -1 if found[1] in ("f", "lead") else 1, found[2]
        low, high = sorted(sign * int(end) for end in found.group(3, 4))
        steps = range(low, min(high, low + 20) + 1)
        terms = [f"{'lag' if k > 0 else 'lead'}({x}, {abs(k)})" if k else x for k in steps]
        each = " + ".join(terms).replace(", 1)", ")")
        raise TPWDError(f"has a range of lags. Write each by itself: {each}")
    for found in _STATA.finditer(code):
        if not (found[1] in names and hasattr(pd.Series, found[2])):
            kind = {"L.": "lag", "D.": "diff", "F.": "lead", "I.": "C"}.get(found[0].upper())
            own = f" Write {kind}({found[2]})." if kind and found[2] in names else ""
            raise TPWDError(
                f"has Stata's {found[0]!r}.{own} Here lag(x, 2) stands for L2.x, diff(x) for D.x, "
                "x for c.x, C(g) for i.g, C(g, contr.treatment(3)) for ib3.g, a:b for a#b and a*b "
                "for a##b, and lead(x) for F.x"
            )


def _check_operators(tokens: list[Any]) -> None:
    """Refuse what the formula language would take, but not as the arithmetic it looks like."""
    signs = [
        "" if token.kind in (token.Kind.NAME, token.Kind.PYTHON) else token.token
        for token in tokens
    ]
    tildes = [position for position, sign in enumerate(signs) if "~" in sign]
    problem = None
    if len(tildes) != 1 or tildes[0] == 0:
        problem = f"needs an outcome, one '~' and the regressors, {_EXAMPLE}"
    elif tildes[0] == len(signs) - 1:
        problem = "has nothing after '~'. Write 'y ~ 1' for a model without regressors"
    elif [sign for sign in signs[: tildes[0]] if sign not in ("(", ")")] != [""]:
        problem = "must have one outcome before '~'. Put arithmetic inside I(), as in I(a - b)"
    elif any("|" in sign for sign in signs):
        problem = "has a '|' inside brackets. For 'or', write I((a > 0) | (b > 0))"
    elif "." in signs or any(token.token == "." for token in tokens):
        problem = "has a '.'. Name each regressor"
    elif "/" in signs:
        problem = "has a '/' outside I(). Write I(a / b) for a ratio, or a + a:b for nesting"
    if problem:
        raise TPWDError(problem)


def _named_terms(tree: Any, as_written: Callable[[str], str]) -> set[frozenset[str]]:
    """The terms that stand alone in formulaic's tree of a right-hand side.

    What is meant as arithmetic is refused, where the algebra of terms would lose a part of it.
    """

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
        if _sign(part) in ("+", "-"):
            parts += part.args if _sign(part) == "+" else part.args[:-1]
    return [part for part in parts if _sign(part) not in ("+", "-")]
