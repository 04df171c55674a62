"""The default call on confounded designs: its RMSE, and how often its 5% test rejects the truth.

python benchmarks/robust.py static specified lags policies binary paper [--draws 100]
"""

import argparse
import warnings

import confounded_designs as confounded
import dynamic_designs as dynamic
import numpy as np
import pandas as pd
from designs import CELLS

import tpwd_jax as tpwd

SECTIONS = {
    "static": confounded.EXACT | confounded.BY_DEGREE | confounded.PLACEBOS | confounded.FURTHER,
    "specified": confounded.SPECIFIED,
    "lags": dynamic.LAGS,
    "policies": dynamic.POLICIES,
    "binary": confounded.BINARY,
    "paper": {str(cell): lambda s, c=cell: confounded.exact_groups(c, s) for cell in CELLS},
}


def intervals(draws, **options):
    """The estimates (B, K) and their 95% intervals (B, K, 2)."""
    y, x = np.array([draw.y for draw in draws]), np.array([draw.x for draw in draws])
    if draws[0].weights is not None:
        options["weights"] = np.array([draw.weights[:, None] + 0 * draw.y for draw in draws])
    if draws[0].instrument is None:
        fits = tpwd.fit_many(y, x, **options)
        return fits.params, fits.conf_int()
    cells = pd.MultiIndex.from_product(map(range, y.shape[1:]), names=["unit", "time"])
    tables = [
        pd.DataFrame({"y": d.y.ravel(), "x": d.x.ravel(), "z": d.instrument.ravel()}, cells)
        for d in draws
    ]
    fits = [tpwd.fit("y ~ 1 | 0 | x ~ z", table, **options) for table in tables]
    return np.array([fit.params for fit in fits]), np.array([fit.conf_int() for fit in fits])


def measure(design, n_draws, beside):
    draws = [design(seed) for seed in range(n_draws)]
    truth = np.array([draw.truth + np.zeros(draw.x.shape[-1]) for draw in draws])
    estimates, bounds = intervals(draws)
    row = {
        "bias": np.nanmean(estimates - truth, 0),
        "rmse": np.sqrt(np.nanmean((estimates - truth) ** 2, 0)),
        "reach": np.nanmedian(np.diff(bounds)[..., 0], 0) / 2,
        "rejects": np.mean((truth < bounds[..., 0]) | (truth > bounds[..., 1]), 0),
        "failed": np.isnan(bounds[..., 0]).mean(0),
    }
    if beside:
        plain = intervals(draws, projection="ols", vcov="known_groups")[0]
        row["ols"] = np.sqrt(np.nanmean((plain - truth) ** 2, 0))
    return pd.DataFrame(row)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--only", default="", help="Designs with one of these |-parted words.")
    parser.add_argument("--alone", action="store_true", help="Without least squares beside it.")
    given = parser.parse_args()
    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    for section in given.sections:
        tables = []
        for name, design in SECTIONS[section].items():
            if any(word in name for word in given.only.split("|")):
                tables.append(table := measure(design, given.draws, not given.alone))
                shown = (
                    f"{key} {' '.join(f'{v:.3g}' for v in table[key].round(4))}" for key in table
                )
                print(f"{name:36}", *shown, sep="  ", flush=True)
        if tables:
            whole = pd.concat(tables)
            line = (
                f"{section}: rejects {whole.rejects.mean():.1%}, at most {whole.rejects.max():.0%}"
            )
            if not given.alone:
                ratios = whole.rmse / whole.ols
                line += f"; RMSE over that of least squares {np.exp(np.log(ratios).mean()):.2f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
