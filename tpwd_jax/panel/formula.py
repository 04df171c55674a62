"""A formula's text to its outcome and terms. formulaic does the algebra of terms."""

import ast
import keyword
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

from tpwd_jax.errors import TPWDError
from tpwd_jax.panel.long_table import canonical

_EXAMPLE = "as in 'y ~ lag(y) + x'"
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_WORDS = re.compile(r"[^\W\d]\w*(?:[ .]+\w+)*")
_QUOTED = r"""`([^`]+)`|\bQ\(\s*(?:"([^"]+)"|'([^']+)')\s*\)|("[^"]*"|'[^']*')"""
_STATA = re.compile(r"#+|(?<![\w.])(?:[LlDd]\d*|[ic])\.(?=[^\W\d]\w*\b(?![(.]))")
_ALIAS = re.compile(r"_column_\d+_")


@dataclass(frozen=True)
class Factor:
    """A column or an expression; a term is a product of these."""

    label: str  # as written
    code: str  # Python, with aliases in place of awkward column names


@dataclass(frozen=True)
class Formula:
    """A parsed formula, without its intercept."""

    outcome: Factor
    terms: tuple[tuple[Factor, ...], ...]
    aliases: dict[str, str]  # an identifier in the factors' code, to the column it stands for

    def unaliased(self, code: str) -> str:
        """Code with the columns' own names."""
        return _ALIAS.sub(lambda alias: self.aliases.get(alias[0], alias[0]), code)


def parse_formula(text: object, columns: Iterable[str]) -> Formula:
    """Parse `text`, in which the names of `columns` may stand unquoted even with spaces."""
    if not isinstance(text, str):
        raise TPWDError(f"The formula must be text, {_EXAMPLE}, not {type(text).__name__}.")
    text = canonical(text)
    awkward = {name for name in columns if name in text and _is_awkward(name)}
    return _parse(text, tuple(sorted(awkward, key=lambda name: (-len(name), name))))


def _is_awkward(name: str) -> bool:
    """Whether the name is plain words, which no formula means otherwise, yet not one for Python."""
    if not _WORDS.fullmatch(name) or name in _OPERATOR_WORDS:
        return False
    return keyword.iskeyword(name) or not (name.isascii() and name.isidentifier())


@lru_cache(maxsize=64)
def _parse(text: str, awkward: tuple[str, ...]) -> Formula:
    import formulaic
    from formulaic.parser.algos.tokenize import tokenize

    code, aliases, written = _with_aliases(text, awkward)
    if stata := _STATA.search(re.sub(_QUOTED, "", code)):
        raise TPWDError(
            f"The formula {text!r} has Stata's {stata[0]!r}. Write lag(x) for L.x, diff(x) for "
            "D.x, C(g) for i.g, a:b for a#b and a*b for a##b."
        )

    def as_written(fragment: str) -> str:
        if fragment in aliases:
            return aliases[fragment]
        return _ALIAS.sub(lambda alias: written.get(alias[0], alias[0]), fragment)

    try:
        tokens = list(tokenize(code))
        _check_operators(tokens, text)
        parsed: Any = formulaic.Formula(code, _ordering="none")
        # formulaic respaces expressions; the tokens still have the user's spelling.
        spelling = {
            ast.unparse(ast.parse(token.token.strip())): token.token.strip()
            for token in tokens
            if token.kind is token.Kind.PYTHON
        }
    except TPWDError:
        raise
    except Exception as error:  # the parser lets errors of several kinds through
        cause = as_written(str(error).splitlines()[0]).rstrip(".")
        raise TPWDError(
            f"The formula {text!r} cannot be read: {cause}. Write it {_EXAMPLE}, and put a "
            "column name that has spaces or signs in backticks: `GDP (US$)`."
        ) from None

    def factor(parsed_factor: Any) -> Factor:
        expr = parsed_factor.expr
        label = as_written(spelling.get(expr, expr))
        if parsed_factor.eval_method.value == "lookup" and expr not in aliases:
            aliases[alias := f"_column_{len(aliases)}_"] = label
            return Factor(label, alias)
        return Factor(label, expr)

    factors = {f.expr: factor(f) for term in (*parsed.lhs, *parsed.rhs) for f in term.factors}
    _check_removals(tokens, as_written, text)
    terms = [tuple(factors[f.expr] for f in term.factors) for term in parsed.rhs if term != "1"]
    return Formula(factors[parsed.lhs[0].factors[0].expr], tuple(terms), aliases)


def _with_aliases(
    text: str, awkward: tuple[str, ...]
) -> tuple[str, dict[str, str], dict[str, str]]:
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


def _check_operators(tokens: list[Any], text: str) -> None:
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
        problem = "has a '|'. Fixed effects are set by the option 'effects', not in the formula"
    elif "." in signs or any(token.token == "." for token in tokens):
        problem = "has a '.'. Name each regressor"
    elif any(sign in ("^", "**") and before != ")" for before, sign in pairwise(signs)):
        problem = "has a power outside I(), where it would have no effect. Write I(x**2)"
    elif "/" in signs:
        problem = "has a '/' outside I(). Write I(a / b) for a ratio, or a + a:b for nesting"
    if problem:
        raise TPWDError(f"The formula {text!r} {problem}.")


def _check_removals(tokens: list[Any], as_written: Callable[[str], str], text: str) -> None:
    """Refuse `a - b` where b was never added: it is meant as a difference, and would give a."""
    seen = set()
    for before, token in pairwise(tokens):
        is_factor = token.kind in (token.Kind.NAME, token.Kind.PYTHON)
        if is_factor and before.token.endswith("-") and token.token not in seen:
            raise TPWDError(
                f"The formula {text!r} removes {as_written(token.token)!r}, which is not among "
                "its terms. For a difference, write I(a - b)."
            )
        seen.add(token.token)
