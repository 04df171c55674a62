"""The figures of docs/inference.md: `python benchmarks/inference.py [SECTION ...] [--draws N]`."""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import real_panels
from designs import CELLS, paper_design

import tpwd_jax as tpwd


def scores(panels, truth, **options):
    """How the 5% test of the true slope fares over `panels`, each a pair y and x."""
    rows = []
    for y, x in panels:
        result = tpwd.fit_arrays(y, x, **options)
        row = result.tidy().iloc[0]
        known = result.known_groups_std_errors.iloc[0]
        rows.append([row.estimate - truth, row.std_error, row.upper - row.estimate, known])
    error, std_error, reach, known = np.transpose(rows)
    rmse = np.sqrt(np.mean(error**2))
    return {
        "rejects": np.mean(~(np.abs(error) <= reach)),  # a missing interval counts against it
        "known_rejects": np.mean(np.abs(error) > 1.96 * known),
        "se_over_rmse": std_error.mean() / rmse,
        "width_over_known": reach.mean() / (1.96 * known.mean()),
        "rmse": rmse,
    }


def placebo(names, draws, refinements):
    for refine, name, effects in product(refinements, names, ["group_time", "group_time+unit"]):
        panels = (real_panels.placebo(name, seed) for seed in range(draws))
        case = {"panel": name, "effects": effects, "refine": refine}
        yield case | scores(panels, 0, effects=effects, refine=refine)


def coverage(draws, refinements):
    for refine, cell in product(refinements, CELLS):
        panels = ((drawn.y, drawn.x) for drawn in map(paper_design(*cell), range(draws)))
        case = dict(zip("GNT", cell, strict=True)) | {"refine": refine}
        yield case | scores(panels, 1, refine=refine)


SECTIONS = {
    "placebo": partial(placebo, real_panels.FOUR),
    "other_panels": partial(placebo, real_panels.OTHERS),
    "coverage": coverage,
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
