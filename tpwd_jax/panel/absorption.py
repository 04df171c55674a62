"""The levels of a formula's categories that the fixed effects leave nothing to estimate from."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tpwd_jax.errors import first_few
from tpwd_jax.linear.effects import Effects
from tpwd_jax.panel.data import Panel

_SCREENED_UNITS = 1000
_VALUES_AT_ONCE = 2**20
_ROUNDING = 1e-10  # of a column's length


def leave_out_absorbed(panel: Panel, effects: Effects) -> Panel:
    """The panel without those columns of each expanded term that the effects absorb.

    Where only a sum of its columns is absorbed, the reference level goes. A term that was named
    and would lose every column stays, for the estimator to refuse.
    """
    if not panel.expansions:
        return panel
    absorbed, arbitrary = [], []
    for term in panel.expansions:
        # The later a column comes, the sooner it is given up.
        labels = sorted(term.references, key=term.references.__getitem__, reverse=True)[::-1]
        columns = [panel.terms.index(label) for label in labels]
        # What varies in some units varies in all, so a large panel is seldom read whole.
        alone, in_sum = _dependent(panel.x[:_SCREENED_UNITS], columns, effects)
        if in_sum.any() and len(panel.x) > _SCREENED_UNITS:
            alone, in_sum = _dependent(panel.x, columns, effects)
        gone = in_sum if any(term.references.values()) else alone
        if not (term.named and gone.all()):
            absorbed += [labels[j] for j in np.flatnonzero(gone)]
            arbitrary += [
                labels[j] for j in np.flatnonzero(gone & ~alone) if not term.references[labels[j]]
            ]
    messages = [
        f"Besides the reference level, the fixed effects absorb {first_few(arbitrary[::-1])}. The "
        "other levels' slopes depend on which are left out: merge levels to choose for yourself."
    ]
    return replace(
        with_terms(panel, tuple(label for label in panel.terms if label not in absorbed)),
        absorbed=tuple(label for label in panel.terms if label in absorbed),
        warnings=(*panel.warnings, *(messages if arbitrary else ())),
    )


def with_terms(panel: Panel, terms: tuple[str, ...]) -> Panel:
    """The panel with only these regressors."""
    x = panel.x if terms == panel.terms else panel.x.take([*map(panel.terms.index, terms)], axis=2)
    return replace(panel, x=x, terms=terms, expansions=())


def _dependent(
    x: np.ndarray, columns: list[int], effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the effects explain each of these columns of x alone, and with the earlier ones."""
    rest: Any = np.empty((0, len(columns)))
    squares = np.zeros(len(columns))
    for block, within in _within(x, columns, effects):
        squares += np.einsum("itk,itk->k", block, block)
        rest = np.linalg.qr(np.vstack([rest, within.reshape(-1, len(columns))]), mode="r")
    floor = _ROUNDING * np.sqrt(np.nan_to_num(squares, posinf=0))
    alone, in_sum = np.hypot.reduce(rest, initial=0) <= floor, np.zeros(len(columns), dtype=bool)
    for j in range(len(columns)):
        in_sum[j] = (length := np.hypot.reduce(rest[:, j], initial=0)) <= floor[j]
        if not in_sum[j]:
            direction = rest[:, j] / length
            rest -= np.outer(direction, direction @ rest)
    return alone, in_sum


def _within(x: np.ndarray, columns: list[int], effects: Effects) -> Iterator[tuple[Any, Any]]:
    """Blocks of units of x (N, T, K), each with what a single group's effects leave of it."""
    by_unit, by_period = effects.by_unit, effects.by_period
    step = _VALUES_AT_ONCE // (x.shape[1] * len(columns)) + 1

    def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(x), step):
            block = x[start : start + step].take(columns, axis=2)
            yield np.nan_to_num(block), 1.0 - np.isnan(block[:, :, :1])

    def centred(block: np.ndarray, present: np.ndarray) -> np.ndarray:
        means = block.sum(1, keepdims=True) / present.sum(1, keepdims=True) if by_unit else 0
        return block - present * means

    sums: Any = sum(centred(block, present).sum(0) for block, present in blocks())
    counts: Any = sum(present.sum(0) for _, present in blocks())
    if by_unit and by_period:
        shared = sum(p[:, :, 0].T @ (p[:, :, 0] / p.sum(1)) for _, p in blocks())
        path = np.linalg.pinv(np.diag(counts[:, 0]) - shared, _ROUNDING, hermitian=True) @ sums
    else:
        path = sums / np.maximum(counts, 1) if by_period else sums.sum(0) / counts.sum()
    for block, present in blocks():
        yield block, centred(block - present * path, present)
