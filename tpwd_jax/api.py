"""The ways in: a formula with a table, or arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tpwd_jax.errors import TPWDError, warn
from tpwd_jax.models.counts.fit import solve_counts
from tpwd_jax.models.counts.result import CountResult
from tpwd_jax.models.did.adoption import treated_panel
from tpwd_jax.models.did.fit import run_study
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.did.result import DidResult
from tpwd_jax.models.gfe.fit import solve
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.result import Result
from tpwd_jax.models.gfe.wild_cells import checking_wild_cells
from tpwd_jax.models.many import ManyResults, solve_many, stack_of, stacks_of
from tpwd_jax.models.network.fit import solve_network
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.models.network.result import NetworkResult
from tpwd_jax.models.slopes.fit import solve_slopes
from tpwd_jax.models.slopes.result import SlopesResult
from tpwd_jax.options import SPLITS, suggests_options
from tpwd_jax.panel import Panel, panel_from_arrays
from tpwd_jax.panel.from_table import panel_from_table
from tpwd_jax.panel.pairs import panel_from_pairs
from tpwd_jax.reading.marks import NaValues
from tpwd_jax.report.result import BaseResult

AnyResult = TypeVar("AnyResult", bound=BaseResult)


@suggests_options
def fit(
    formula: str,
    data: Any,
    unit: str | None = None,
    time: str | None = None,
    *,
    na_values: NaValues = None,
    family: str = "gaussian",
    tuning: str = "auto",
    constant: float | None = None,
    threshold: float | None = None,
    n_groups: int | None = None,
    psi: float | None = None,
    first_step: str | Iterable[float] | Mapping[str, float] = "nnr",
    distance: str = "triad",
    linkage: str = "average",
    iterations: int | None = None,
    refine: bool | str = "auto",
    projection: str = "auto",
    effects: str = "group_time",
    slopes: str | Iterable[str] = "common",
    vcov: str = "auto",
    splits: int | str = "auto",
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    groups: str | pd.Series | None = None,
    subsample: int | str | None = "auto",
    min_periods: int = 3,
    dtype: str | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
) -> Result:
    """Estimate y_it = x_it'b + a_{g(i),t} + v_it, the groups and their number included.

    Args:
        formula: As in `"y ~ lag(y) + log(income)"`; `"y ~ 1"` has no regressors. Absorbed
            effects and instruments follow, as in `"y ~ x | region^year + state[year] | w ~ z"`.
        data: A long pandas or polars frame, or the path of a file that `read_table` reads.
        unit, time: The columns that identify a row. A (unit, time) MultiIndex can replace them.
        na_values: More marks for a missing value, such as `[-99, "refused"]`, in every column but
            those two; or a dict of them by column.

    Options, with the default first:
        family: `"gaussian"`, or `"poisson"` for counts: the model is then that of log E y, with
            unit effects, and a term such as `offset(log(population))` has a slope of one.
        tuning: `"auto"`, a rule for psi and the threshold that is free of the data's units, or
            `"paper"`, the rule as printed.
        constant: The threshold rule's leading factor.
        threshold, n_groups: Cut the dendrogram at this height, or into this many groups.
        psi: The nuclear-norm penalty, in place of the rule's.
        first_step: `"nnr"`, `"nn"`, or the preliminary slope as one number a regressor, in
            their order or by their names.
        distance: `"triad"`, `"triad_mean"` or `"euclidean"`.
        linkage: `"average"`, `"complete"`, `"single"` or `"average_squared"`.
        iterations: `None`, until the partition repeats, or a number of rounds.
        refine: `"auto"`, which is `True` under the robust projection unless `threshold` or
            `constant` sets the cut; `True`, to refine the partition by likelihood; `False`; or
            `"soft"`, for the mixture's own slope.
        projection: `"auto"`; `"robust"`, which takes factors out beside the groups, and allows for
            lagged outcomes, policies and binary outcomes; or `"ols"`, the paper's least squares.
            `"auto"` is `"ols"` under `tuning="paper"` and for a plain regression.
        effects: `"group_time"`, `"group_time+unit"` or `"group"`; or `"unit"` or `"time+unit"`,
            under which groups can differ by their slopes alone.
        slopes: `"common"`; `"group"`, for slopes that all differ by group; or a list of the terms
            whose slopes differ. A mixture then finds the groups, and of the options above only
            `n_groups`, `refine` and `effects` apply.
        vcov: `"auto"`: the robust projection's own sandwich where that holds its size, and else
            splits; under `tuning="paper"`, `"known_groups"`. `"split"` refits halves of the units.
            `"known_groups"` is the sandwich alone, and under `"ols"` too small on most real panels.
        splits: `"auto"`, which is 12 pairs of halves, and on a small panel up to 200 if the errors
            would depend on the seed; or their number.
        cluster: `None`, or a column that nests the units, such as the state of a county;
            `"a^b"`, for a cluster for each pair of values; or a list of two, to cluster both ways.
        weights: `None`, or a column of weights for the regression. The search for groups is
            unweighted. A zero leaves its row out.
        groups: `None`; or a column, or a Series by unit, with groups that are known. None are then
            sought, and the standard errors take them as given.
        subsample: `"auto"`, above 5,000 units; a number of units to cluster, the rest being
            assigned; or `None`, never.
        min_periods: 3. Units with fewer observed periods are left out, and named.
        dtype: `"float64"` where the device has it, or `"float32"`.
        seed: 0. It draws the subsample and the splits; nothing else is random.
        progress: `"auto"`, a bar for long work at a terminal or in a notebook; `True`; `False`.

    Raises:
        TPWDError: For bad input, with its cause and remedy.

    Warns:
        TPWDWarning: For a doubtful result. The summary repeats each warning.
    """
    options = Options.among(locals() | ({} if isinstance(groups, str) else _named(groups=groups)))
    columns: Any = {"weights": options.weights, "cluster": options.cluster, "groups": groups}
    given = (formula, data, unit, time, na_values)
    return fit_panel(panel_from_table(*given, **columns, takes_offset=options.is_poisson), options)


@suggests_options
def fit_arrays(
    y: Any,
    x: Any = None,
    *,
    family: str = "gaussian",
    offset: Any = None,
    tuning: str = "auto",
    constant: float | None = None,
    threshold: float | None = None,
    n_groups: int | None = None,
    psi: float | None = None,
    first_step: str | Iterable[float] | Mapping[str, float] = "nnr",
    distance: str = "triad",
    linkage: str = "average",
    iterations: int | None = None,
    refine: bool | str = "auto",
    projection: str = "auto",
    effects: str = "group_time",
    slopes: str | Iterable[str] = "common",
    vcov: str = "auto",
    splits: int | str = "auto",
    cluster: Any = None,
    weights: Any = None,
    groups: Any = None,
    subsample: int | str | None = "auto",
    min_periods: int = 3,
    dtype: str | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
) -> Result:
    """`fit` for y (N, T) and x (N, T, K), (N, T) or None. NaN marks a missing cell.

    `cluster` and `groups` have a label for each row of y. `weights` is (N,) or (N, T), as is the
    `offset` of a Poisson fit.
    """
    options = Options.among(locals() | _named(cluster=cluster, weights=weights, groups=groups))
    if offset is not None and not options.is_poisson:
        raise TPWDError('offset needs family="poisson". In a linear model, subtract it from y.')
    panel = panel_from_arrays(y, x, weights, cluster, groups, offset, borrow=True)
    return fit_panel(panel, options)


@suggests_options
def fit_many(
    y: Any,
    x: Any = None,
    *,
    family: str = "gaussian",
    tuning: str = "auto",
    constant: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    n_groups: int | None = None,
    psi: ArrayLike | None = None,
    first_step: str | Iterable[float] | Mapping[str, float] = "nnr",
    distance: str = "triad",
    linkage: str = "average",
    iterations: int | None = None,
    refine: bool | str = "auto",
    projection: str = "auto",
    effects: str = "group_time",
    slopes: str | Iterable[str] = "common",
    vcov: str = "auto",
    splits: int | str = "auto",
    cluster: Any = None,
    weights: Any = None,
    groups: Any = None,
    subsample: int | str | None = "auto",
    min_periods: int = 3,
    dtype: str | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
) -> ManyResults:
    """`fit_arrays` on each of B panels, y (B, N, T) and x (B, N, T, K), in batches on the device.

    `psi`, `threshold` and `constant` may each be B numbers, and one panel may then stand for all.
    `weights` is (N,) or (N, T) for all panels, or (B, N, T). A panel that fails is marked, with one
    warning for all. The diagnostics and warnings of single fits are not worked out.
    """
    given = locals() | _named(cluster=cluster, weights=weights, groups=groups) | {"progress": False}
    progress = Options(progress=progress).progress
    ys, xs, own = stacks_of(y, x, given)
    options = [Options.among(given | each) for each in (own if own[0] else own[:1])]
    if options[0].is_poisson:
        raise TPWDError('fit_many does not take family="poisson". Call fit_arrays on each panel.')
    weights = None if weights is None else stack_of("weights", weights)
    if np.ndim(weights) == 3 and len(weights) != len(own):
        raise TPWDError(f"weights has {len(weights):,} panels. Give one for each of {len(own):,}.")

    def panel(row: int) -> Panel:
        own = weights[row] if np.ndim(weights) == 3 else weights
        return panel_from_arrays(ys[row], xs[row], own, cluster, groups, borrow=True)

    shape = len(ys[0]), 0 if x is None else np.atleast_3d(xs[0]).shape[-1]
    return solve_many(panel, options * (len(own) // len(options)), shape, progress)


@suggests_options
def did(
    formula: str,
    data: Any,
    unit: str | None = None,
    time: str | None = None,
    treatment: str | None = None,
    *,
    first_treated: str | None = None,
    na_values: NaValues = None,
    weights: str | None = None,
    n_groups: int | None = None,
    period_weights: str = "fitted",
    controls: str = "not_yet",
    anticipation: int = 0,
    holdout: int | None = None,
    bin_ends: tuple[int, int] | None = None,
    min_periods: int | None = None,
    vcov: str = "auto",
    splits: int | str = SPLITS,
    cluster: str | None = None,
    subsample: int | str | None = "auto",
    dtype: str | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
) -> DidResult:
    """Estimate a treatment's effect where trends are parallel only within hidden groups.

    The idea is the paper's, and the estimator ours. Groups, slopes and weights come from untreated
    cells alone, and each treated cell is compared with what they predict for it.

    Args:
        formula: The outcome and any covariates, as in `"y ~ 1"`, without the treatment.
        data, unit, time, na_values: As for `fit`.
        treatment: The column that is 0 or No until a unit is treated, and 1 or Yes from then on.
        first_treated: In its place, the column with each unit's first treated period. Never is 0,
            missing, inf or a period after the last.

    Options, with the default first:
        weights: `None`, or a column. It weights the trends and every average of effects.
        n_groups: `None`, to find their number, or a number.
        period_weights: `"fitted"` to how the errors persist, or `"equal"`, for least squares.
            With one group, the latter is the estimator of Borusyak, Jaravel and Spiess.
        controls: `"not_yet"`, for all untreated cells, or `"never"`, for units never treated.
        anticipation: 0 periods before treatment in which units may react to it. They get effects
            of their own, outside the average, and the leads come before them.
        holdout: `None`, to show every lead and test up to three, or the number to show and test.
            With 0 there are none. The effect uses these periods either way.
        bin_ends: `None`, or two event times, as in `(-5, 5)`, which take in those beyond them.
        min_periods: `None`, for 3, or 1 if no treated unit has 3; or a number. Units with fewer
            untreated periods are left out, and named.
        vcov: `"auto"` or `"split"`, which counts the uncertainty of the groups and the weights; or
            `"known_groups"`, which does not. With five treated units or fewer, both use placebos.
        splits: 12 pairs of halves.
        cluster, subsample, dtype, seed, progress: As for `fit`.

    Raises:
        TPWDError: For bad input, with its cause and remedy.

    Warns:
        TPWDWarning: For a doubtful result, and for treated cells that have no comparison.
    """
    options = DidOptions.among(locals())
    keys, columns = (unit, time), (treatment, first_treated)
    panel, adoption, options = treated_panel(formula, data, keys, columns, options, na_values)
    study = checking_wild_cells(lambda cells: run_study(cells, adoption, options), panel)
    return with_warnings(DidResult(study))


@suggests_options
def fit_network(
    formula: str,
    data: Any,
    sender: str | None = None,
    receiver: str | None = None,
    *,
    time: str | None = None,
    na_values: NaValues = None,
    n_groups: int | tuple[int | None, int | None] | None = None,
    projection: str = "auto",
    vcov: str = "auto",
    splits: int | str = SPLITS,
    cluster: str | None = None,
    weights: str | None = None,
    dtype: str | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
) -> NetworkResult:
    """Estimate E y_ij = exp(x_ij'b) a_i c_j w_{g(i),h(j)}, the groups and their numbers included.

    The model is the paper's, and the estimator ours: Poisson pseudo-likelihood with found groups.

    Args:
        formula: As in `"trade ~ log(dist) + rta"`. The outcome is the flow, zero or more. A term
            such as `offset(log(population))` has a slope of one.
        data: A frame or a file, as for `fit`, with a row for each pair. A pair may be missing.
        sender, receiver: The columns that identify a row. A MultiIndex of the two can replace them.
        time: The column of the periods, if a pair has several rows. Senders, receivers and blocks
            then have an effect in each period, and each pair has one of its own.
        na_values: More marks for a missing value, as for `fit`.

    Options, with the default first:
        n_groups: `None`, to find both numbers; one number for both sides; or a pair such as
            `(3, 2)` or `(3, None)`, the senders first. With 1 it is two-way PPML.
        projection: `"auto"`, which is `"ols"` with `n_groups=1` and else `"robust"`. `"robust"`
            also takes out factors, on which units differ by degree; `"ols"` has the blocks alone.
        vcov: `"auto"` is `"split"` for found groups under `"ols"`, and else `"known_groups"`.
            `"known_groups"` clusters by both units of a pair, and corrects for leverage. `"split"`
            adds the uncertainty of the groups, by refitting halves of the network. `"two_way"`
            and `"robust"` are the customary sandwiches, and too small on real flows.
        splits: 12 pairs of halves, half of them of the senders and half of the receivers.
        cluster: `None`; or a column, or several as in `"a^b"`, for the customary one-way sandwich
            in place of that by both units. It must be fixed for each pair.
        weights: `None`, or a column of weights for the Poisson fit, as for `fit`.
        dtype, seed, progress: As for `fit`. The seed draws the splits alone.

    Raises:
        TPWDError: For bad input, with its cause and remedy.

    Warns:
        TPWDWarning: For a doubtful result, and for zeros that have no finite fit and are left out.
    """
    options = NetworkOptions.among(locals())
    columns = {"time": options.time, "weights": options.weights, "cluster": options.cluster}
    panel = panel_from_pairs(formula, data, sender, receiver, na_values, **columns)
    return with_warnings(NetworkResult(solve_network(panel, options)))


def fit_panel(panel: Panel, options: Options) -> Result:
    """The model that the options call for."""
    model: Any = (solve_slopes, SlopesResult) if options.departure else (solve, Result)
    solver, result = (solve_counts, CountResult) if options.is_poisson else model
    found = checking_wild_cells(partial(solver, options=options), panel).lean()
    # Only now, when the work's own arrays are gone, are the caller's copied.
    return with_warnings(result(replace(found, panel=found.panel.owned())))


def with_warnings(result: AnyResult) -> AnyResult:
    """The result, after raising its warnings."""
    warn(*result.warnings)
    return result


def _named(**values: Any) -> dict[str, str | None]:
    """Among the options, values that came as arrays stand under the option's own name."""
    return {name: None if value is None else name for name, value in values.items()}
