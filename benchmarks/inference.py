"""The figures of docs/inference.md: `python benchmarks/inference.py [SECTION ...] [--draws N]`."""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import real_panels
from designs import CELLS, LAGGED_CELLS, paper_design, with_lagged_outcome

import tpwd_jax as tpwd


def scores(panels, truth, always_split, **options):
    """How the 5% test of the true slope fares over `panels`, each a pair y and x.

    Splits only widen an interval. So after the first `always_split` panels, which give the widths,
    they are run only where the known-groups interval misses.
    """
    rows = []
    for index, (y, x) in enumerate(panels):
        fit = partial(tpwd.fit_arrays, y, x, splits=12, projection="ols", **options)
        result = fit() if index < always_split else fit(vcov="known_groups")
        error, known = result.params.iloc[0] - truth, result.known_groups_std_errors.iloc[0]
        if index >= always_split and not abs(error) <= 1.96 * known:
            result = fit()
        row = result.tidy().iloc[0]
        rows.append([error, row.std_error, row.upper - row.estimate, known])
    error, std_error, reach, known = np.transpose(rows)
    rmse, first = np.sqrt(np.mean(error**2)), slice(always_split)
    return {
        "rejects": np.mean(~(np.abs(error) <= reach)),  # a missing interval counts against it
        "known_rejects": np.mean(np.abs(error) > 1.96 * known),
        "se_over_rmse": std_error[first].mean() / rmse,
        "width_over_known": reach[first].mean() / (1.96 * known[first].mean()),
        "rmse": rmse,
    }


def placebo(names, draws, refinements):
    for refine, name, effects in product(refinements, names, ["group_time", "group_time+unit"]):
        panels = (real_panels.placebo(name, seed) for seed in range(draws))
        case = {"panel": name, "effects": effects, "refine": refine}
        yield case | scores(panels, 0, draws, effects=effects, refine=refine)


def coverage(design, cells, draws, refinements):
    for refine, cell in product(refinements, cells):
        drawn = [design(cell, seed) for seed in range(draws)]
        case = dict(zip("GNT", cell, strict=True)) | {"refine": refine}
        panels = ((draw.y, draw.x) for draw in drawn)
        yield case | scores(panels, drawn[0].beta[0], -(-draws // 10), refine=refine)


SECTIONS = {
    "placebo": partial(placebo, real_panels.FOUR),
    "other_panels": partial(placebo, real_panels.OTHERS),
    "coverage": partial(coverage, lambda cell, seed: paper_design(*cell)(seed), CELLS),
    "lagged": partial(coverage, with_lagged_outcome, LAGGED_CELLS),
}
REFINEMENTS = {"no": False, "yes": True, "soft": "soft"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--refine", action="append", choices=REFINEMENTS, help="no and yes")
    given = parser.parse_args()
    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    refinements = [REFINEMENTS[name] for name in given.refine or ("no", "yes")]
    for section in given.sections or SECTIONS:
        found = []
        for row in SECTIONS[section](given.draws, refinements):
            found.append(row)
            shown = (f"{k} {v:.3f}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
            print(section, *shown, sep="  ", flush=True)
        summary = pd.DataFrame(found).select_dtypes(float).drop(columns="rmse")
        print(summary.agg(["mean", "min", "max"]).round(3), flush=True)
