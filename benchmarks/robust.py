"""The figures on the grouping test: `python benchmarks/robust.py [SECTION ...] [--draws N]`."""

import argparse
import warnings
from contextlib import suppress
from functools import partial
from itertools import product

import confounded_designs as designs
import numpy as np
import pandas as pd
from scipy import stats
from tpwd_jax.models.gfe.robust.slope import Inapplicable, robust_slope

import tpwd_jax as tpwd

MAIN = designs.EXACT | designs.BY_DEGREE | designs.PLACEBOS
REFINEMENTS = {"default": False, "refined": True, "soft": "soft"}


def oracle(draw):
    """Least squares on the true groups; NaN where there are none."""
    if draw.groups is None:
        return np.nan
    x = pd.DataFrame(draw.x[..., 0])
    x = (x - x.groupby(draw.groups).transform("mean")).to_numpy()
    return np.vdot(x, draw.y) / np.vdot(x, x)


def rmse(errors):
    return np.sqrt(pd.Series(errors).pow(2).mean())


def verdicts(draws, refine=False):
    """A star is a p-value below 5%, and each is false. The RMSEs are of the first term."""
    rows = []
    for draw in draws:
        result = tpwd.fit_arrays(draw.y, draw.x, refine=refine)
        robust, test = result.factor_robust, result.grouping_test
        rejects = test is not None and test["pvalue"] < 0.05
        warned = any("grouping test" in message for message in result.warnings)
        star = (result.pvalues < 0.05).mean()
        rows.append(
            {
                "grouped": result.params.iloc[0],
                "reported": (robust if warned else result).params.iloc[0],
                "star": star,
                "test_rejects": rejects,
                "star_and_no_rejection": star * (not rejects),
                "warned": warned,
                "star_and_no_warning": star * (not warned),
            }
        )
    table = pd.DataFrame(rows).astype(float)
    return {**table.iloc[:, :2].apply(rmse), **table.iloc[:, 2:].mean()}


def accuracy(draws):
    """The RMSE of each estimator. It runs no splits."""
    found = {}
    for (name, refine), unit in product(REFINEMENTS.items(), ("", "+unit")):
        options = {"refine": refine, "effects": f"group_time{unit}", "vcov": "known_groups"}
        fits = (tpwd.fit_arrays(draw.y, draw.x, **options) for draw in draws)
        found[name + unit] = rmse([result.params.iloc[0] for result in fits])
    return found | {"robust": robust_alone(draws)["robust"]}


def robust_alone(draws):
    """It needs no fit of groups, so many draws are cheap."""
    slopes, stars = [], []
    for draw in draws:
        with suppress(Inapplicable):
            found = robust_slope(draw.y, draw.x)
            reach = stats.t.isf(0.025, found.df) * np.linalg.norm(found.influence, axis=0)
            slopes.append(found.beta[0])
            stars.append(np.mean(np.abs(found.beta) > reach))
    return {
        "robust": rmse(slopes),
        "over_oracle": rmse(slopes) / rmse([oracle(draw) for draw in draws]),
        "robust_star": np.mean(stars),
        "no_robust": 1 - len(slopes) / len(draws),
    }


SECTIONS = {
    "test": (verdicts, MAIN),
    "further": (verdicts, designs.FURTHER),
    "soft": (partial(verdicts, refine="soft"), MAIN),
    "robust": (robust_alone, MAIN | designs.FURTHER),
    "accuracy": (accuracy, MAIN),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--draws", type=int, default=40)
    given = parser.parse_args()
    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    for section in given.sections or SECTIONS:
        measure, cases = SECTIONS[section]
        found = []
        for name, design in cases.items():
            found.append(measure([design(seed) for seed in range(given.draws)]))
            shown = (f"{key} {value:.3g}" for key, value in found[-1].items())
            print(section, name, *shown, sep="  ", flush=True)
        print(pd.DataFrame(found).agg(["mean", "max"]).round(3).to_string(), flush=True)
