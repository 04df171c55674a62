"""What makes an estimate of `did` doubtful, in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted, first_few
from tpwd_jax.inference.intervals import inference_table
from tpwd_jax.inference.splitting import REMEDY, TOO_SMALL, Parts
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.did.counterfactuals import Averages, Counterfactual
from tpwd_jax.models.did.leads import JointTest
from tpwd_jax.models.did.std_errors import Breakdown, Measured
from tpwd_jax.models.did.timing import named
from tpwd_jax.models.did.trends import Trends
from tpwd_jax.panel import Panel

_TEST_LEVEL = 0.05
_MOST_GROUPS = 3
_WORTH_NAMING = 0.1  # of a comparison


def groups_without_controls(
    panel: Panel, averages: Averages, trends: Trends, imputed: Counterfactual
) -> Iterator[str]:
    own, cases = trends.groups[averages.units], []
    alone = averages.cells & ~trends.informed[own]
    groups = np.unique(own[alone.any(1)])
    for group in groups[:_MOST_GROUPS]:
        cells = alone & (own == group)[:, None]
        shares = np.array([imputed.chances(g)[cells].mean() for g in range(len(trends.paths))])
        ranked = np.argsort(-shares)[: max(np.sum(shares >= _WORTH_NAMING), 1)]
        cases.append(
            f"Group {group} has none in {named(panel.periods[cells.any(0)], 'period')}, where "
            f"{named(panel.units[averages.units[cells.any(1)]])} had to be compared with the "
            f"controls of {' and '.join(f'group {g} ({shares[g]:.0%})' for g in ranked)}."
        )
    if len(rest := groups[_MOST_GROUPS:]):
        cases.append(f"Likewise for {named(pd.Index(rest), 'more group')}.")
    if cases:
        yield (
            f"The unit's own group has no control for {alone.sum():,} of the "
            f"{counted(averages.cells.sum(), 'treated cell')}, so the nearest groups that have one "
            f"stand in. {' '.join(cases)} Trends may not be parallel there, and the intervals do "
            "not allow for that: see the effects by group."
        )


def missing_errors(
    terms: tuple[str, ...], df: np.ndarray, measured: Measured, parts: Parts | None
) -> Iterator[str]:
    if parts is not None and not parts.shuffles:
        yield TOO_SMALL
        return
    lost = [repr(term) for term, value in zip(terms, df, strict=True) if np.isnan(value)]
    if n_rows := np.isnan(measured.covariance.df[1 : len(measured.by_placebo)]).sum():
        lost.append(f"{counted(n_rows, 'effect')} by event time, cohort or group")
    if lost:
        halves = f", or too few halves of the units identify it. {REMEDY}" if parts else "."
        yield f"No standard error for {first_few(lost)}: too few controls show the noise{halves}"
    elif parts is not None and (n_failed := sum(fit is None for fit in parts.fits)):
        yield (
            f"{n_failed} of the {len(parts.fits)} parts of the units could not be fitted. The "
            "standard errors rest on the others. Ask for fewer groups, or raise splits."
        )


def missing_leads(holdout: int | None, n_leads: int, has_failed: bool) -> Iterator[str]:
    if has_failed:
        yield (
            "Some leads are missing: without their cells, the groups cannot be found. Ask for "
            "fewer groups, or for a smaller holdout."
        )
    elif holdout is not None and n_leads < holdout:
        yield (
            f"holdout is {holdout}, but the data allow {counted(n_leads, 'lead')}: each is "
            "forecast from an earlier period of its unit. Leave holdout out to see every lead."
        )


def failed_tests(mean: Breakdown | None, joint: JointTest | None) -> Iterator[str]:
    if mean is None or joint is None:
        return
    covariance = Covariance(np.diag(mean.variances), mean.df)
    test = inference_table(pd.Series(mean.estimates), covariance, 0.95).iloc[0]
    if test.pvalue < _TEST_LEVEL:
        found = f"(p = {test.pvalue:.2g})", f"lie {test.estimate:.3g} from"
    elif joint.pvalue < _TEST_LEVEL:
        found = f"(jointly, p = {joint.pvalue:.2g})", "stray from"
    else:
        return
    yield (
        f"The test of earlier trends fails {found[0]}: in the periods held out before treatment, "
        f"the treated units {found[1]} their counterfactual. The effect may be biased. If units "
        "react before treatment starts, set anticipation to that number of periods."
    )
