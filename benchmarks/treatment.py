"""The figures of docs/treatment.md: `python benchmarks/treatment.py [SECTION ...] [--draws N]`.

It needs the extra `benchmarks`. No effect is added to a draw, so each estimate is its own error.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from diff_diff import SyntheticDiD
from real_panels import DEMOCRACY
from treatment_designs import DESIGNS, three_groups

import tpwd_jax as tpwd

PLAIN = {"n_groups": 1, "period_weights": "equal"}
NO_INTERVAL = {"vcov": "known_groups", "holdout": 0}


def ours(draw, **options):
    return tpwd.did(draw.formula, draw.frame, "unit", "time", "treated", **options)


def synthetic(frame, outcome="y", unit="unit", period="time", **options):
    frame = frame.assign(ever=frame.groupby(unit)["treated"].transform("max").astype(int))
    later = sorted(set(frame[period][frame["treated"] == 1]))
    return SyntheticDiD(seed=0, **options).fit(frame, outcome, "ever", unit, period, later)


def oracle(draw):
    """Plain DiD within each true group."""
    if draw.groups is None or draw.x is not None:
        return np.nan
    treated, later = draw.treated.any(1), draw.treated.any(0)
    changes = draw.y[:, later].mean(1) - draw.y[:, ~later].mean(1)
    of_controls = pd.Series(changes[~treated]).groupby(draw.groups[~treated]).mean()
    return np.mean(changes[treated] - of_controls[draw.groups[treated]].to_numpy())


def accuracy(names, seeds):
    """RMSE. Synthetic DiD needs a balanced panel and one starting date."""
    for name in names:
        rows = []
        for draw in map(DESIGNS[name], seeds):
            applies = np.isfinite(draw.y).all() and len(np.unique(draw.treated, axis=0)) == 2
            rows.append(
                {
                    "plain": ours(draw, **PLAIN, **NO_INTERVAL).att,
                    "synthetic": synthetic(draw.frame, n_bootstrap=2).att if applies else np.nan,
                    "oracle": oracle(draw),
                    "one_group": ours(draw, n_groups=1, **NO_INTERVAL).att,
                    "ours": ours(draw, **NO_INTERVAL).att,
                }
            )
        yield {"design": name, **np.sqrt((pd.DataFrame(rows) ** 2).mean()).dropna()}


def coverage(names, seeds):
    """Of 95% intervals, a missing one counting as a miss; and the size of the 5% test."""
    for name in names:
        rows = []
        for result in map(ours, map(DESIGNS[name], seeds)):
            parts = pd.concat([result.by_event_time, result.by_cohort, result.by_group])
            rows.append(
                {
                    "covers": result.pvalues["att"] > 0.05,
                    "parts_cover": np.mean(parts["pvalue"] > 0.05),
                    "test_rejects": result.pretrend_test["pvalue"] < 0.05,
                    "se": result.std_error,
                    "rmse": result.att**2,
                }
            )
        means = pd.DataFrame(rows).mean()
        means["rmse"] **= 0.5
        yield {"design": name, **means}


def power(_, seeds):
    """Of the test, on three groups whose treated units drift in the three periods before."""
    for step in (0.05, 0.1):
        rejects = []
        for draw in map(three_groups, seeds):
            drift = step * np.outer(draw.treated.any(1), (np.arange(20) - 11).clip(0))
            rejects.append(ours(draw._replace(y=draw.y + drift)).pretrend_test["pvalue"] < 0.05)
        yield {"drift": step, "test_rejects": np.mean(rejects)}


def cpu_seconds(call, repeats):
    """The least over `repeats` calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times[1:])


def speed(*_):
    data = pd.read_csv(DEMOCRACY.with_name("prop99.csv"))
    own = cpu_seconds(lambda: tpwd.did("packs ~ 1", data, "state", "year", "treated"), 5)
    peer = cpu_seconds(lambda: synthetic(data, "packs", "state", "year"), 5)
    yield {"data": "Proposition 99", "seconds": own, "synthetic": peer, "ratio": own / peer}
    earlier = np.nan
    for n_units in (100, 1000, 10_000, 100_000):
        draw = three_groups(0, n_units=n_units)
        seconds = cpu_seconds(lambda draw=draw: ours(draw), 1)
        yield {"units": n_units, "seconds": seconds, "growth": seconds / earlier}
        earlier = seconds


SECTIONS = {section.__name__: section for section in (accuracy, coverage, power, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--design", action="append", choices=DESIGNS, help="all by default")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for section in given.sections or SECTIONS:
        for row in SECTIONS[section](given.design or DESIGNS, range(given.draws)):
            shown = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
            print(section, *shown, sep="  ", flush=True)
