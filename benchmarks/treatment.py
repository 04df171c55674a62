"""The figures of docs/treatment.md: `python benchmarks/treatment.py [TABLE ...] [--draws N]`.

It needs the extra `benchmarks`. No effect is added to a draw, so each estimate is its own error.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import treatment_placebos as placebos
from diff_diff import SyntheticDiD
from treatment_designs import AT_RANDOM, GROUPED, NOISE, RISERS, STAGGERED, UNGROUPED, three_groups

import tpwd_jax as tpwd

PLAIN = {"n_groups": 1, "period_weights": "equal"}
NO_INTERVAL = {"vcov": "known_groups", "holdout": 0}


def ours(draw, **options):
    weights = None if draw.weights is None else "weight"
    return tpwd.did(draw.formula, draw.frame, "unit", "time", "treated", weights=weights, **options)


def synthetic(frame, **options):
    frame = frame.assign(ever=frame.groupby("unit")["treated"].transform("max").astype(int))
    later = sorted(set(frame["time"][frame["treated"] == 1]))
    return SyntheticDiD(seed=0, **options).fit(frame, "y", "ever", "unit", "time", later)


def oracle(draw):
    """Plain DiD within each true group."""
    if draw.groups is None or draw.x is not None:
        return np.nan
    treated, later = draw.treated.any(1), draw.treated.any(0)
    changes = draw.y[:, later].mean(1) - draw.y[:, ~later].mean(1)
    of_controls = pd.Series(changes[~treated]).groupby(draw.groups[~treated]).mean()
    return np.mean(changes[treated] - of_controls[draw.groups[treated]].to_numpy())


def accuracy(design, seeds):
    """RMSE. Synthetic DiD needs a balanced panel and one starting date."""
    rows = []
    for draw in map(design, seeds):
        applies = np.isfinite(draw.y).all() and len(np.unique(draw.treated, axis=0)) == 2
        rows.append(
            {
                "plain": ours(draw, **PLAIN, **NO_INTERVAL).att,
                "synthetic": synthetic(draw.frame, n_bootstrap=2).att if applies else np.nan,
                "oracle": oracle(draw),
                "ours": ours(draw, **NO_INTERVAL).att,
            }
        )
    errors = np.sqrt((pd.DataFrame(rows) ** 2).mean())
    return {**errors, "ratio": errors["ours"] / errors["synthetic"]}


def coverage(design, seeds):
    """Of 95% intervals and bands, a missing one counting as a miss; the size of the 5% tests."""
    rows = []
    for result in map(ours, map(design, seeds)):
        parts = pd.concat([result.by_event_time, result.by_cohort, result.by_group])
        band = pd.concat([result.pretrends, result.by_event_time])
        rows.append(
            {
                "covers": result.pvalues["att"] > 0.05,
                "parts_cover": np.mean(parts["pvalue"] > 0.05),
                "band_covers": (band["band_lower"] * band["band_upper"] < 0).all(),
                **rejections(result),
            }
        )
    return pd.DataFrame(rows).mean().to_dict()


def rejections(result):
    return {
        "mean_rejects": result.pretrend_test["pvalue"] < 0.05,
        "joint_rejects": result.joint_pretrend_test["pvalue"] < 0.05,
    }


def power(shifts, seeds):
    """Of the tests, on three groups whose treated units shift in the three periods before."""
    rows = []
    for draw in map(three_groups, seeds):
        y = draw.y + np.outer(draw.treated.any(1), np.pad(shifts, (12, 5)))
        rows.append(rejections(ours(draw._replace(y=y), holdout=3)))
    return pd.DataFrame(rows).mean().to_dict()


def groups(design, seeds):
    found = np.array([ours(draw, **NO_INTERVAL).n_groups for draw in map(design, seeds)])
    return {"one_group": np.mean(found == 1), "most": found.max()}


def cpu_seconds(call, repeats):
    """The least over `repeats` calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times[1:])


def speed(n_units, _):
    """A warm default call over 20 periods, beside synthetic DiD with its placebo interval."""
    draw = three_groups(0, n_units=n_units)
    seconds = cpu_seconds(lambda: ours(draw), 2 if n_units < 1000 else 1)
    peer = cpu_seconds(lambda: synthetic(draw.frame), 1) if n_units < 1000 else np.nan
    return {"seconds": seconds, "synthetic": peer, "ratio": seconds / peer}


def length(n_periods, _):
    """A warm default call on 90 units, of which a fifth are treated in the last 30% of periods."""
    frame = tpwd.simulate(90, n_periods, 3, paths="random").to_frame()
    frame["d"] = (frame["unit"] % 5 == 0) & (frame["time"] > 0.7 * n_periods)
    return {"seconds": cpu_seconds(lambda: tpwd.did("y ~ x", frame, "unit", "time", "d"), 1)}


# Each table's measure, and its rows.
TABLES = {
    "published": (accuracy, placebos.designs(placebos.PUBLISHED)),
    "others": (accuracy, placebos.designs(placebos.OTHERS)),
    "unseen": (accuracy, placebos.designs(placebos.UNSEEN)),
    "grouped": (accuracy, GROUPED),
    "ungrouped": (accuracy, UNGROUPED),
    "risers": (accuracy, RISERS),
    "size": (coverage, AT_RANDOM | STAGGERED),
    "selected": (coverage, RISERS),
    "coverage": (coverage, GROUPED | UNGROUPED),
    "power": (power, {"drift": (0.1, 0.2, 0.3), "zigzag": (0.2, 0, -0.2)}),
    "noise": (groups, NOISE),
    "speed": (speed, {f"{n_units} units": n_units for n_units in (90, 1000, 10_000, 100_000)}),
    "length": (length, {f"{n_periods} periods": n_periods for n_periods in (20, 200)}),
}


def show(table, name, row):
    shown = (f"{key} {value:.3g}" for key, value in row.items() if not np.isnan(value))
    print(table, name, *shown, sep="  ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; all by default")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--design", action="append", help="a row's name; all by default")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    seeds = range(given.first_seed, given.first_seed + given.draws)
    for table in given.tables or TABLES:
        (measure, designs), rows = TABLES[table], []
        for name in filter(lambda name: name in (given.design or [name]), designs):
            rows.append(measure(designs[name], seeds))
            show(table, name, rows[-1])
        if rows and measure is accuracy:
            show(table, "geometric mean", np.exp(np.log(pd.DataFrame(rows)[["ratio"]]).mean()))
        elif rows and measure is coverage:
            show(table, "mean", pd.DataFrame(rows).mean())
