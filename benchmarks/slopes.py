"""The figures of docs/slopes.md: `python benchmarks/slopes.py [SECTION ...] [--draws N]`."""

import argparse
import re
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import real_panels
from scipy.optimize import linear_sum_assignment
from slope_designs import CONFOUNDED, DIFFERENT, EQUAL, Draw, curves, su_shi_phillips

import tpwd_jax as tpwd
from tpwd_jax.device.precision import precision
from tpwd_jax.linear.data import to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.slopes.given_groups import least_squares
from tpwd_jax.models.slopes.options import Model

SIZES = [(100, 15), (100, 25), (200, 15)]
QUICK = {"slopes": "group", "vcov": "known_groups"}
SAVINGS = "saving ~ lag_saving + inflation + interest + growth"


def matched(truth, found):
    """For each true group the found one, one to one where there are enough; and the share right."""
    overlaps = pd.crosstab(truth, found).to_numpy()
    rows, columns = linear_sum_assignment(overlaps, maximize=True)
    match = overlaps.argmax(1)
    match[rows] = columns
    return match, overlaps[rows, columns].sum() / len(truth)


def oracle(drawn, effects):
    """(G, K): least squares with the true groups."""
    model = Model(Effects(effects), (True,) * drawn.x.shape[-1], False)
    with precision("float64"):
        return least_squares(to_device(drawn.y, drawn.x, "float64"), drawn.groups, model).slopes


def scores(design, effects, draws, **options):
    """The RMSE is the first slope's, over groups weighted by their shares."""
    rows = []
    for drawn in map(design, range(draws)):
        result = tpwd.fit_arrays(drawn.y, drawn.x, effects=effects, **(QUICK | options))
        match, right = matched(drawn.groups, result.groups.to_numpy())
        shares = np.bincount(drawn.groups) / len(drawn.groups)
        ours, best = result.group_params.to_numpy()[match], oracle(drawn, effects)
        bounds = result.tidy()[len(result.params) :][["lower", "upper"]].to_numpy()
        lower, upper = bounds.reshape(len(result.params), -1, 2).T[:, match]
        rows.append(
            {
                "finds_G": result.n_groups == len(shares),
                "placed": right,
                "rmse": shares @ (ours - drawn.slopes)[:, 0] ** 2,
                "oracle": shares @ (best - drawn.slopes)[:, 0] ** 2,
                "covers": np.mean((lower <= drawn.slopes) & (drawn.slopes <= upper)),
                "std_error": shares @ result.group_params_se.to_numpy()[match, 0],
                "test_rejects": result.equal_slopes_test["pvalue"] < 0.05,
            }
        )
    found = pd.DataFrame(rows).mean()
    found[["rmse", "oracle"]] **= 0.5
    return found.to_dict() | {"over_oracle": found["rmse"] / found["oracle"]}


def first_design(draws):
    for n, t in SIZES:
        yield {"N": n, "T": t} | scores(su_shi_phillips(n, t), "unit", draws)


def many_units(draws):
    for refine in (False, "soft"):
        yield {"refine": refine} | scores(su_shi_phillips(2000, 15), "unit", draws, refine=refine)


def other_designs(draws):
    for name, (effects, design) in DIFFERENT.items():
        yield {"design": name} | scores(design, effects, draws)


def equal_slopes(draws):
    for name, (effects, design) in EQUAL.items():
        fits = (tpwd.fit_arrays(*design(s)[:2], effects=effects, **QUICK) for s in range(draws))
        rejects = [fit.equal_slopes_test["pvalue"] < 0.05 for fit in fits]
        yield {"design": name, "test_rejects": np.mean(rejects)}


def placebo(draws, names=real_panels.FOUR):
    for name, effects in product(names, ["unit", "time+unit", "group_time", "group_time+unit"]):
        # The test is the same for any number of groups, and quickest for one.
        panels = (real_panels.placebo(name, seed) for seed in range(draws))
        options = QUICK | {"effects": effects, "n_groups": 1}
        fits = (tpwd.fit_arrays(*two, **options) for two in panels)
        rejects = [fit.equal_slopes_test["pvalue"] < 0.05 for fit in fits]
        yield {"panel": name, "effects": effects, "test_rejects": np.mean(rejects)}


def size(draws, only=""):
    """The first mean slope of the default call, and how often a 5% test rejects its true value."""

    def dealt(name, seed):
        y, x = real_panels.placebo(name, seed)
        return Draw(y, x[..., None], np.zeros(len(y), int), np.zeros((1, 1)))

    placebos = {f"placebo on {n}": ("group_time", partial(dealt, n)) for n in real_panels.FOUR}
    for name, (effects, design) in (CONFOUNDED | placebos | DIFFERENT).items():
        rows = []
        for drawn in map(design, range(draws) if re.search(only, name) else ()):
            result = tpwd.fit_arrays(drawn.y, drawn.x, effects=effects, slopes="group")
            truth, (lower, upper) = drawn.slopes[drawn.groups, 0].mean(), result.conf_int().iloc[0]
            slopes = np.array([result.params.iloc[0], result._solution.beside["least_squares"][0]])
            rows.append([*(slopes - truth) ** 2, not lower <= truth <= upper])
        if rows:
            robust, plain, rejects = np.mean(rows, 0)
            yield {"design": name, "rmse": robust**0.5, "ols": plain**0.5, "rejects": rejects}


def coverage(draws):
    yield {"N": 100, "T": 25} | scores(su_shi_phillips(100, 25), "unit", draws, vcov="split")


def warm(call):
    """The processor seconds of a second call, and its value."""
    call()
    start = time.process_time()
    value = call()
    return time.process_time() - start, value


def in_time(draws):
    """How often the band of `slope_paths` holds the true curve, over units and periods."""
    for slopes, df in (("group", 6), ("common", 6)):
        formula, rows = f"y ~ x:bs(t, df={df}, include_intercept=True) | unit", []
        for seed in range(draws):
            table, true = curves(seed, grouped=slopes == "group")
            options = QUICK | {"slopes": slopes, "vcov": "split", "splits": 12}
            result = tpwd.fit(formula, table, "unit", "t", **options)
            groups = table.groupby("unit").group.first()
            paths = result.slope_paths()[["estimate", "lower", "upper"]].to_numpy()
            paths = paths.reshape(-1, true.shape[1], 3)[result.groups * (slopes == "group")]
            (estimate, lower, upper), truth = np.moveaxis(paths, -1, 0), true[groups]
            rows.append(
                {
                    "finds_G": result.n_groups == 3,
                    "rand": tpwd.montecarlo.rand_index(groups, result.groups),
                    "rmse": np.sqrt(np.mean((estimate - truth) ** 2)),
                    "covers": np.mean((lower <= truth) & (truth <= upper)),
                    "half_width": np.nanmean(upper - estimate),
                }
            )
        yield {"slopes": slopes, "df": df} | pd.DataFrame(rows).mean().to_dict()


def speed(_):
    """Every time includes the test of equal slopes."""
    savings = pd.read_csv(real_panels.DEMOCRACY.with_name("savings.csv"))
    for vcov in ("known_groups", "split"):
        options = QUICK | {"effects": "unit", "vcov": vcov}
        seconds, _ = warm(lambda o=options: tpwd.fit(SAVINGS, savings, "country", "year", **o))
        yield {"panel": "savings", "vcov": vcov, "seconds": seconds}
    before = np.nan
    for n_units in (100, 1000, 10_000, 100_000):
        drawn = su_shi_phillips(n_units, 15)(0)
        seconds, fit = warm(lambda d=drawn: tpwd.fit_arrays(*d[:2], effects="unit", **QUICK))
        yield {"N": n_units, "groups": fit.n_groups, "seconds": seconds, "growth": seconds / before}
        before = seconds


SECTIONS = {
    "first_design": first_design,
    "many_units": many_units,
    "other_designs": other_designs,
    "equal_slopes": equal_slopes,
    "placebo": placebo,
    "other_panels": lambda draws: placebo(draws, real_panels.OTHERS),
    "size": lambda draws: size(draws, given.only),
    "coverage": coverage,
    "in_time": in_time,
    "speed": speed,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--only", default="", help="a pattern for the designs of size")
    parser.add_argument("--projection", default="auto", help="for all sections but size")
    given = parser.parse_args()
    QUICK["projection"] = given.projection
    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    for section in given.sections or SECTIONS:
        for row in SECTIONS[section](given.draws):
            shown = (f"{k} {v:.3f}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
            print(section, *shown, sep="  ", flush=True)
