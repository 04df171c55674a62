"""The first stage of two-stage least squares, its strength, and the test of surplus instruments.

All take the groups as known, and are clustered as the slope's errors are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import fdtrc, fdtri, stdtrit

from tpwd_jax.device.buckets import padded
from tpwd_jax.linear.covariance import count_clusters, covariance_of, go_by_cell
from tpwd_jax.linear.data import Data, absorbed_columns
from tpwd_jax.linear.effects import Effects

WEAK = 10  # the customary bound on the first stage's F
_TEST_LEVEL = 0.05
# How often irrelevant instruments may reach `WEAK` if errors are normal and alike. Real ones are
# not, and the margin keeps them under 5%.
_PASS_RATE = 0.01


class FirstStage(NamedTuple):
    """For E endogenous regressors and L instruments. NaN where there are too few clusters."""

    coefficients: np.ndarray  # (E, L); NaN for an instrument that is absorbed or repeats others
    std_errors: np.ndarray  # (E, L)
    f: np.ndarray  # (E,): Sanderson and Windmeijer's, which for E = 1 is the usual one
    statistic: float  # Hansen's J; NaN if no instrument is to spare
    df: int
    pvalue: float


def first_stage(
    data: Data,
    groups: np.ndarray,
    errors: np.ndarray,
    clusters: np.ndarray | None,
    effects: Effects,
) -> FirstStage | None:
    """Given the `groups` (N,) and the residuals (N, T). None without instruments."""
    if data.instruments is None:
        return None
    n_endogenous = data.specification.n_endogenous
    z = np.asarray(data.instruments)[..., data.n_terms - n_endogenous :]
    within, floors = absorbed_columns(
        data, groups, effects, np.dstack([data.x, z, padded(errors, len(z))])
    )
    return first_stage_of(within, floors, n_endogenous, z.shape[-1], clusters)


def first_stage_of(
    within: np.ndarray,
    floors: np.ndarray,
    n_endogenous: int,
    n_excluded: int,
    clusters: np.ndarray | None,
) -> FirstStage:
    """From `within` (N, T, K + L + 1): the regressors, the excluded instruments and the residuals.

    They are less the fixed effects, times the root of the weights, and zero in missing cells.
    A column no longer than its entry of `floors` is only rounding error. `clusters` are as for
    `covariance_of`.
    """
    columns = within.reshape(-1, within.shape[-1]).astype(float)
    n_exogenous = columns.shape[1] - 1 - n_excluded - n_endogenous
    given = np.r_[:n_exogenous, n_exogenous + n_endogenous : columns.shape[1] - 1]
    span, kept = independent(columns[:, given], floors[given])
    exogenous, basis = np.hsplit(span, [np.count_nonzero(kept[:n_exogenous])])
    columns = columns[:, n_exogenous:] - exogenous @ (exogenous.T @ columns[:, n_exogenous:])
    w, z, y = np.hsplit(columns, [n_endogenous, -1])
    kept, moved, n_clusters = kept[n_exogenous:], basis.T @ w, count_clusters(clusters, len(within))
    on_cells = (*within.shape[:2], -1)

    def cov(directions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of the coefficients of `values` (n,) on the instruments, along `directions` (n, D)."""
        scores = (directions * (values - basis @ (values @ basis))[:, None]).reshape(on_cells)
        return covariance_of(scores if go_by_cell(clusters) else scores.sum(1), clusters)

    def beside(values: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What two-stage least squares on some `terms` leaves of the instruments and `values`."""
        slopes = np.linalg.lstsq(moved[:, terms] / lengths[terms], values @ basis)[0]
        directions = basis @ null_space((moved[:, terms] / lengths[terms]).T)
        return directions, values - w[:, terms] @ (slopes / lengths[terms])

    def strength(term: int) -> float:
        directions, values = beside(w[:, term], np.arange(n_endogenous) != term)
        if n_clusters <= (size := directions.shape[1]) or not size:
            return np.nan
        shares, axes = _concentration(directions.reshape(on_cells), clusters)
        directions = directions @ axes
        variance = cov(directions, values)
        # Irrelevant instruments together follow Hotelling's distribution.
        df = n_clusters - size
        reach = max(fdtri(size, df, 1 - _PASS_RATE) * n_clusters / df, WEAK)
        # Along an axis that c clusters carry, the statistic is a Student's t with c - 1.
        df = np.maximum(1 / shares - 1, 0.1)
        along = stdtrit(df, _PASS_RATE / size / 2) ** 2 * (df + 1) / df / size
        variance[np.diag_indices(size)] *= np.maximum(along / reach, 1)
        return _wald(values @ directions, variance) / size * WEAK / reach

    lengths = np.linalg.norm(moved, axis=0) + np.finfo(float).tiny
    directions, errors = beside(y[:, 0], np.ones(n_endogenous, bool))
    statistic, surplus = np.nan, directions.shape[1]
    if 0 < surplus < n_clusters:
        statistic = _wald(errors @ directions, cov(directions, errors))
    scaled = statistic * (n_clusters - surplus) / max(surplus * (n_clusters - 1), 1)
    pvalue = float(fdtrc(surplus, n_clusters - surplus, scaled))

    dual = basis @ np.linalg.inv(basis.T @ z[:, kept]).T
    coefficients, std_errors = np.full((2, n_endogenous, n_excluded), np.nan)
    coefficients[:, kept] = w.T @ dual
    std_errors[:, kept] = np.sqrt([np.diagonal(cov(dual, values)) for values in w.T])
    f = np.array([strength(term) for term in range(n_endogenous)])
    return FirstStage(coefficients, std_errors, f, statistic, surplus, pvalue)


def independent(columns: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of `columns` (n, P), and which of them add to the earlier ones."""
    basis, kept = np.zeros(columns.shape, order="F"), np.zeros(len(floors), bool)
    for j, rest in enumerate(columns.T):
        for _ in range(2):  # the second pass takes out the first one's rounding error
            rest = rest - basis[:, :j] @ (rest @ basis[:, :j])
        kept[j] = (length := np.linalg.norm(rest)) > floors[j]
        basis[:, j] = rest / length if kept[j] else 0
    return basis[:, kept], kept


def _concentration(basis: np.ndarray, clusters: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Axes (D, D) of an orthonormal `basis` (N, T, D), after the shares (D,) that belong to them.

    A share is 1 / c if c clusters carry an axis in equal parts: an eigenvalue of the sum over the
    clusters of their squared moments. Of two ways to cluster, the more concentrated counts.
    """
    cells, totals = basis.reshape(-1, basis.shape[-1]), []
    clusters = np.arange(len(basis)) if clusters is None else clusters
    ways = clusters if clusters.ndim > 1 else clusters.repeat(basis.shape[1])
    for codes in ways.reshape(len(cells), -1).T:
        total, order = np.zeros((cells.shape[1],) * 2), np.argsort(codes, kind="stable")
        sizes = np.bincount(codes)[codes[order]]
        for size in np.unique(sizes):
            blocks = cells[order[sizes == size]].reshape(-1, size, cells.shape[1])
            blocks = np.asarray(np.linalg.qr(blocks, "r"))  # the same moments, in at most D rows
            total += np.tensordot(blocks, blocks @ blocks.mT @ blocks, ((0, 1), (0, 1)))
        totals.append(total)
    return np.linalg.eigh(max(totals, key=np.trace))


def _wald(estimates: np.ndarray, cov: np.ndarray) -> float:
    scales = np.sqrt(np.diagonal(cov))
    if not scales.all():  # an exact fit
        return np.inf
    ratios = estimates / scales
    return float(ratios @ np.linalg.pinv(cov / np.outer(scales, scales), hermitian=True) @ ratios)


def instrument_warnings(stage: FirstStage | None, terms: tuple[str, ...]) -> Iterator[str]:
    if stage is None:
        return
    for term, f in zip(terms[-len(stage.f) :], stage.f, strict=True):
        if np.isnan(f):
            yield (
                f"The first stage of {term!r} has no F: the instruments are as many as the "
                "clusters, or more. Use fewer."
            )
        elif f < WEAK:
            yield (
                f"The instruments are weak for {term!r}, or vary in too few clusters to tell: the "
                f"first stage's F is {f:.1f}, below {WEAK}. Its slope is then biased toward least "
                "squares, and its interval is too narrow. Report the F, and the regression of the "
                "outcome on the instruments."
            )
    if stage.pvalue < _TEST_LEVEL and stage.f.min() >= WEAK:  # the test needs strong instruments
        yield (
            f"The test of the surplus instruments rejects (p = {stage.pvalue:.2g}): they point to "
            "different slopes, so one may not be exogenous. Compare the fit with each alone."
        )
