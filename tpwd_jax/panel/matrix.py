"""The regressors, from the values of a formula's factors.

formulaic codes the categories, multiplies the factors and names the columns. Its model spec
follows from the formula and the fitted levels, so a result stores only those.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.panel.data import Expansion
from tpwd_jax.panel.formula import Formula
from tpwd_jax.panel.operands import as_time
from tpwd_jax.panel.values import Value
from tpwd_jax.reading.numerals import whole_if_possible

_MOST_LEVELS = 1000
_VALUES_AT_ONCE = 2**20  # formulaic copies each column several times
_MARK = "\0"  # starts each factor's part of a column's name; a label may hold any other sign


class Regressors(NamedTuple):
    x: np.ndarray  # (n, K), in the n usable rows
    labels: tuple[str, ...]
    expansions: tuple[Expansion, ...] = ()


class Categories(NamedTuple):
    values: pd.Categorical  # (rows,)
    contrasts: Any
    reference: str  # the label of the reference level's dummy


def categories(label: str, value: Value, usable: np.ndarray, state: dict[str, Any]) -> Categories:
    """A factor C(...), on the levels that the fit's usable rows have."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    coding: Any = value.coding
    codes, found = pd.factorize(pd.Series(value.data.array[usable], copy=False), sort=True)
    found = (whole_if_possible(found.to_numpy()) if found.dtype.kind == "f" else found).tolist()
    levels = state.setdefault(f"levels of {label}", list(coding.get("levels", found)))
    if not 2 <= len(levels) <= _MOST_LEVELS or len({*map(str, levels)}) < len(levels):
        raise TPWDError(
            f"{label!r} has {counted(len(levels), 'level')} in the usable rows "
            f"({first_few(levels)}). It needs from 2 to {_MOST_LEVELS:,}, each with its own name: "
            "with one, it is constant. Remove the term or regroup its levels."
            + " Effects of any number can be absorbed after '|', as in y ~ x | state[year]."
            * (len(levels) > _MOST_LEVELS)
        )
    position = {level: j for j, level in enumerate(levels)}
    if unknown := [repr(level) for level in found if level not in position]:
        raise TPWDError(
            f"{label!r} has the level {first_few(unknown)}, which the model does not know. Its "
            f"levels are {first_few([repr(level) for level in levels], 12)}."
        )
    by_row = np.zeros(len(usable), dtype=np.int16)
    by_row[usable] = np.array([position[level] for level in found], dtype=np.int16)[codes]
    index = pd.Index(levels, dtype=object, tupleize_cols=False)
    contrasts = coding.get("contrasts")
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    is_treatment = isinstance(contrasts, TreatmentContrasts)
    base = contrasts.get_drop_field(levels, False) if is_treatment else levels[0]
    if base not in position:  # "2008Q4" among dates, or 2004 among texts
        dtype = value.data.dtype
        is_time = dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)
        spelt = {str(level): level for level in levels}
        if (text := str(as_time(str(base), dtype) if is_time else base)) not in spelt:
            raise ValueError(f"{base!r} is no level of the usable rows: {first_few(levels)}")
        contrasts = replace(contrasts, base=(base := spelt[text]))
    coded = pd.Categorical.from_codes(by_row, index, validate=False)
    return Categories(coded, contrasts, f"{label}[{levels[position[base]]}]")


def most_columns(formula: Formula, factors: dict[str, Any]) -> int:
    """The number of regressors if no level is left out. A factor is an array or `Categories`."""
    widths = {
        label: len(f.values.categories) if isinstance(f, Categories) else math.prod(f.shape[1:])
        for label, f in factors.items()
    }
    return sum(math.prod(map(widths.__getitem__, term)) for term in formula.terms)


def model_matrix(formula: Formula, factors: dict[str, Any], usable: np.ndarray) -> Regressors:
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term
    from formulaic.transforms import C

    def part(factor: Any, block: slice) -> Any:
        if isinstance(factor, Categories):
            return C(factor.values[block][usable[block]], factor.contrasts)
        values = factor[block][usable[block]]
        return values if values.ndim == 1 else dict(enumerate(values.T, 1))

    n, most = int(np.count_nonzero(usable)), most_columns(formula, factors)
    if all(len(term) == 1 and getattr(factors[term[0]], "ndim", 0) == 1 for term in formula.terms):
        x = np.empty((n, most))  # nothing to code or multiply, and formulaic takes a millisecond
        for j, factor in enumerate(factors.values()):
            x[:, j] = factor if n == len(usable) else factor[usable]
        return Regressors(x, tuple(factors))

    terms = [Term(Factor(_MARK + f, eval_method="lookup") for f in term) for term in formula.terms]
    intercept = Term([Factor("1", eval_method="literal")])  # any fixed effects span it
    # formulaic sorts the terms by degree, so that `x:C(g) + x` gives up a level and not x.
    spec: Any = ModelSpec(SimpleFormula([intercept, *terms]), output="numpy", na_action="ignore")
    done, step = 0, max(_VALUES_AT_ONCE // (most + 1), 2**12)
    for block in (slice(start, start + step) for start in range(0, len(usable), step)):
        if size := int(np.count_nonzero(usable[block])):
            context = {_MARK + label: part(factor, block) for label, factor in factors.items()}
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(size)), context)
            if not done:
                spec = matrix.model_spec
                order, labels, expansions = _arrangement(formula, factors, spec)
                x = np.empty((n, len(order)))
            # Without "clip", `take` writes to a buffer first.
            np.asarray(matrix).take(order, axis=1, out=x[done : done + size], mode="clip")
            done += size
    return Regressors(x, labels, expansions)


def _arrangement(formula: Formula, factors: dict[str, Any], spec: Any) -> tuple[Any, Any, Any]:
    """formulaic's columns in the order of the terms as written, the last factor running fastest.

    Also their labels, and the expansions among the terms.
    """
    references = {k: f.reference for k, f in factors.items() if isinstance(f, Categories)}
    coded = [{*term} for term in formula.terms if references.keys() & term]
    names = [f":{name}".split(f":{_MARK}")[1:] for name in spec.column_names]
    rank = {part: j for j, part in enumerate(dict.fromkeys(p for name in names for p in name))}
    by_term = {tuple(f.expr[1:] for f in t.factors): js for t, js in spec.term_indices.items()}
    order, expansions = [], []
    for term in formula.terms:
        order += (
            js := sorted(by_term[term], key=lambda j: [len(names[j]), *map(rank.get, names[j])])
        )
        if any(other.issuperset(term) for other in coded):
            counts = {":".join(names[j]): len({*names[j]} & {*references.values()}) for j in js}
            expansions.append(Expansion(counts, frozenset(term) in formula.named))
    return order, tuple(":".join(names[j]) for j in order), tuple(expansions)
