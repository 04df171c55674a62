"""Which slope to report: the rule of docs/guide.md, as a warning and as part of the summary."""

from collections.abc import Iterator

import numpy as np

from tpwd_jax.errors import counted, first_few
from tpwd_jax.inference.intervals import two_sided
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.gfe.diagnostics import MUCH_BIAS
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.robust.comparison import Comparison
from tpwd_jax.models.gfe.robust.slope import FEEDBACK, NO_NOISE
from tpwd_jax.options import SOFT
from tpwd_jax.report.digits import estimate_format, p_value, with_error
from tpwd_jax.report.document import Section
from tpwd_jax.report.sections import OURS

TITLE = f"Which slope to report ({OURS})"
_LEVEL = 0.05
# With exact groups the robust slope's error is about 1.3 times that of known groups. At twice,
# most of the grouped slope's precision comes from assuming that the groups are exact.
_WIDER = 2


def grouping_warnings(solution: Solution) -> Iterator[str]:
    """The test rejects; or it cannot, and a significant slope rests on the groups alone."""
    robust = solution.robust
    if not isinstance(robust, Comparison) or robust.test is None:
        return
    terms, pvalue = solution.panel.terms, robust.test.pvalue
    advice = "Report the factor-robust slope, which is in the summary and in factor_robust."
    if pvalue < _LEVEL:
        errors = np.hypot(solution.covariance.std_errors, robust.covariance.std_errors)
        k = np.nan_to_num(np.abs(solution.beta - robust.beta) / errors).argmax()
        yield (
            f"The grouping test rejects ({_p(pvalue)}): the slope of {terms[k]!r} is "
            f"{solution.beta[k]:.3g} with groups, and {robust.beta[k]:.3g} without assuming them. "
            f"Units may differ by degree, and what the groups leave over confounds it. {advice}"
        )
        return
    unconfirmed = (
        (_pvalues(solution.beta, solution.covariance) < _LEVEL)
        & (_pvalues(robust.beta, robust.covariance) >= _LEVEL)
        & (robust.covariance.std_errors > _WIDER * solution.known_std_errors)
    )
    if unconfirmed.any():
        yield (
            f"The grouping test is too weak here ({_p(pvalue)}) to confirm the slope of "
            f"{_named(terms, unconfirmed)}, which is significant only if the groups are exact. "
            f"{advice}"
        )


def verdict(solution: Solution) -> Section:
    """The grouped, robust and two-way slopes side by side. It is empty where no splits ran."""
    robust = solution.robust
    if robust is None:
        return Section()
    if isinstance(robust, str):
        note = f"There is no factor-robust slope and no test of the groups, since {robust}."
        return Section(TITLE, notes=[note, _advice(solution)])
    errors, pvalues = robust.covariance.std_errors, _pvalues(robust.beta, robust.covariance)
    columns = (solution.beta, solution.covariance.std_errors, robust.beta, errors, robust.two_way)
    rows = [_row(*row) for row in zip(solution.panel.terms, pvalues, *columns, strict=True)]
    header = ("Term", "Grouped (s.e.)", "Factor-robust (s.e.)", "p", "Two-way")
    return Section(TITLE, rows, "lrrrr", header, list(_notes(solution, robust)))


def _row(
    term: str, p: float, grouped: float, error: float, robust: float, own: float, two_way: float
) -> list[str]:
    return [
        term,
        " ".join(with_error(grouped, error)),
        "-" if np.isnan(robust) else " ".join(with_error(robust, own)),
        p_value(p),
        "-" if np.isnan(two_way) else format(two_way, estimate_format(two_way, error)),
    ]


def _notes(solution: Solution, robust: Comparison) -> Iterator[str]:
    yield (
        f"Factor-robust: with unit and period effects and {counted(robust.n_factors, 'factor')} "
        "in place of groups. It rests on short-run changes, and p is its p-value. Two-way: with "
        "those effects alone."
    )
    if robust.n_units:
        yield f"It rests on a random {robust.n_units:,} of the units, which its error allows for."
    if (lost := np.isnan(robust.beta)).any():
        yield f"It only controls for {_named(solution.panel.terms, lost)}: each {NO_NOISE}."
    if test := robust.test:
        yield f"Grouping test: Wald {test.statistic:.2f} on {test.df} df, {_p(test.pvalue)}."
    yield _advice(solution)


def _advice(solution: Solution) -> str:
    robust, refine = solution.robust, solution.options.refine
    if any(grouping_warnings(solution)):
        return "Report the factor-robust slope: see the warnings."
    if isinstance(robust, Comparison) and robust.test is None:
        return "The two cannot be compared. Report the factor-robust slope."
    if robust == FEEDBACK or solution.diagnostics.misclassification_bias > MUCH_BIAS:
        slope = "this slope" if refine == SOFT else 'the slope from refine="soft"'
    elif refine == SOFT:
        return "Report this slope if the summary of the default fit says so, and else follow that."
    elif refine:
        return "For the slope to report, fit without refine and follow its summary."
    else:
        slope = "the grouped slope"
    heed = " Heed the warnings first." * bool(solution.warnings)
    if isinstance(robust, Comparison):
        return f"No difference shows. Report {slope}, with the factor-robust one beside it.{heed}"
    return f"Report {slope}, and say that it assumes exact groups.{heed}"


def _pvalues(beta: np.ndarray, covariance: Covariance) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return two_sided(beta / covariance.std_errors, covariance.df)


def _p(pvalue: float) -> str:
    text = p_value(pvalue)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def _named(terms: tuple[str, ...], chosen: np.ndarray) -> str:
    return first_few([repr(terms[k]) for k in np.flatnonzero(chosen)])
