"""A formula's parts, as fixest writes them: `y ~ x | state + region^year + state[t] | w ~ z`."""

import re
from typing import Any, NamedTuple

from tpwd_jax.errors import TPWDError

_OPENING, _CLOSING, _QUOTES = "([{", ")]}", "`'\""
_EFFECT = re.compile(r"(.+?)\s*(?:\[\[(.+)]]|\[(.+)])?", re.DOTALL)
_EXAMPLE = "as in 'y ~ x | state + region^year + state[t] | w ~ z1 + z2'"


class Effect(NamedTuple):
    name: str  # as written
    factors: list[str]  # as C(...); a level for each combination of their values
    slopes: list[str]  # as terms
    has_level: bool


class FormulaParts(NamedTuple):
    """Each text is a formula with the outcome on its left."""

    regression: str  # on all regressors, the endogenous ones last
    effects: tuple[Effect, ...] = ()
    exogenous: str | None = None  # these two are None without instruments
    instruments: str | None = None
    offset: str | None = None  # its own outcome, as in "I(log(dist)) ~ 1"


def split_outside_brackets(text: str, mark: str) -> list[str]:
    pieces, depth, quote = [""], 0, ""
    for character in text:
        if character in _QUOTES and quote in ("", character):
            quote = "" if quote else character
        elif not quote:
            depth += (character in _OPENING) - (character in _CLOSING)
        if character == mark and not (depth or quote):
            pieces.append("")
        else:
            pieces[-1] += character
    return [piece.strip() for piece in pieces]


def formula_parts(text: Any) -> FormulaParts:
    if not isinstance(text, str) or len(parts := split_outside_brackets(text, "|")) == 1:
        return FormulaParts(text)
    main, *rest = (split_outside_brackets(part, "~") for part in parts)
    is_known = [len(part) for part in rest] in ([1], [2], [1, 2]) and len(main) == 2
    if not is_known or not all(side for part in (main, *rest) for side in part):
        raise TPWDError(
            f"The formula {text!r} cannot be read. After the regressors come the absorbed effects "
            f"and then the instruments, {_EXAMPLE}. Either may be left out. For 'or', write "
            "I((a > 0) | (b > 0))."
        )
    written = split_outside_brackets(rest[0][0], "+") if len(rest[0]) == 1 else []
    effects = tuple(_effect(name) for name in dict.fromkeys(written) if name != "0")
    if len(rest[-1]) == 1:
        return FormulaParts(parts[0], effects)
    endogenous, instruments = rest[-1]
    return FormulaParts(
        f"{parts[0]} + {endogenous}", effects, parts[0], f"{main[0]} ~ {instruments}"
    )


def with_offset(text: Any) -> FormulaParts:
    """A Poisson formula, whose terms offset(...) are added up apart from the regressors."""
    text = (parts := formula_parts(text)).regression
    if parts.instruments:
        raise TPWDError('family="poisson" does not cover instruments. Leave them out.')
    if not isinstance(text, str) or len(sides := split_outside_brackets(text, "~")) != 2:
        return parts
    terms, offsets = [], []
    for term in split_outside_brackets(sides[1], "+"):
        call, *removed = split_outside_brackets(term, "-")
        found = re.fullmatch(r"offset\s*\((.+)\)", call, re.DOTALL)
        if found and not _has_any(call, ":*/^"):
            offsets.append(found[1])
            term = " - ".join(["1", *removed])
        terms.append(term)
    if not offsets:
        return parts
    regression = f"{sides[0]} ~ {' + '.join(terms)}"
    return parts._replace(regression=regression, offset=f"I({' + '.join(offsets)}) ~ 1")


def _effect(name: str) -> Effect:
    found = _EFFECT.fullmatch(name)
    factors = split_outside_brackets(found[1], "^") if found else [""]
    if not found or not all(factors) or _has_any(name, ":*-/"):
        raise TPWDError(
            f"The absorbed effect {name!r} cannot be read. Write a^b for a level for each "
            "combination, a[t] for a level and a slope in t for each a, and a[[t]] for the slope."
        )
    slopes = split_outside_brackets(found[2] or found[3], ",") if found[2] or found[3] else []
    powers = ["**".join(split_outside_brackets(slope, "^")) for slope in slopes]  # as in fixest
    factors = [factor if factor.startswith("C(") else f"C({factor})" for factor in factors]
    return Effect(name, factors, [f"I({p})" if "**" in p else p for p in powers], not found[2])


def _has_any(text: str, signs: str) -> bool:
    return any(len(split_outside_brackets(text, sign)) > 1 for sign in signs)


def refuse_parts(formula: Any, function: str, own: str) -> None:
    if isinstance(formula, str) and _has_any(formula, "|"):
        raise TPWDError(
            f"{function} takes no absorbed effects or instruments after '|', and has {own} effects "
            "of its own. Remove that part, or write further effects as C(column)."
        )
