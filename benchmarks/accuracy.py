"""Regenerate the accuracy figures: `python benchmarks/accuracy.py [SECTION ...] [--out DIR]`."""

import argparse
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from designs import (
    CELLS,
    LAGGED_CELLS,
    OTHER_DESIGNS,
    REGRESSORS,
    paper_design,
    with_lagged_outcome,
    with_regressor,
    with_unit_effects,
)

import tpwd_jax as tpwd
from tpwd_jax.montecarlo import run

UNIT = "group_time+unit"
WARNINGS = {
    "poorly separated": "poorly separated",
    "most alone": "Most units are alone",
    "threshold": "when the threshold changes",
    "N large for T": "N is large for T",
    "refinement": "Refinement merges",
    "no repeat": "The iteration",
}


def fitted(draw, seed, **options):
    return tpwd.fit_arrays(draw.y, draw.x, vcov="known_groups", projection="ols", **options)


def oracle(draw, seed, effects="group_time"):
    """Least squares on the true groups. The other two kinds of effects need a balanced panel."""
    if effects == "group_time":
        return tpwd.comparators.oracle(draw.y, draw.x, draw.groups)
    z = np.stack([draw.x[..., 0], draw.y])
    if effects == UNIT:
        z -= z.mean(2, keepdims=True)
    for group in np.unique(draw.groups):
        members = z[:, draw.groups == group]
        z[:, draw.groups == group] -= members.mean(1 if effects == UNIT else (1, 2), keepdims=True)
    return SimpleNamespace(params=np.sum(z[0] * z[1]) / np.sum(z[0] ** 2))


ESTIMATORS = {
    "paper": partial(fitted, tuning="paper", iterations=4),
    "auto": fitted,
    "refined": partial(fitted, refine=True),
    "oracle": oracle,
}


def figures(study):
    """A row a cell, and a column for each (metric, estimator)."""
    summary = study.summary()
    assert not summary["failed"].any(), summary[summary["failed"] > 0]
    table = summary.pivot(index="cell", columns=["metric", "estimator"], values="value")
    return table.loc[summary["cell"].unique()]


def relative(table, metric, to):
    return table[metric].drop(columns=to).div(table[metric][to], axis=0)


def show(title, parts):
    print(f"\n{title}\n{pd.concat(parts, axis=1).to_string(float_format='{:.3f}'.format)}")


def with_mean_and_worst(ratios):
    return pd.concat([ratios, ratios.agg(["mean", "max"])])


def paper_cells(study_of):
    study = study_of({"G={} N={} T={}".format(*c): paper_design(*c) for c in CELLS}, ESTIMATORS)
    table = figures(study)
    refined = study.draws[study.draws["estimator"] == "refined"]
    exact = refined["n_groups"] == refined["cell"].str[2].astype(int)
    ratios = {
        m: with_mean_and_worst(relative(table, m, "paper")) for m in ("rmse_alpha", "rmse_beta")
    }
    others = {metric: table[metric] for metric in ("coverage", "n_groups")}
    right = exact.groupby(refined["cell"]).mean().to_frame("refined")
    show("With a regressor: RMSE over the printed rule's", ratios | others | {"right G": right})


def pure_cells(study_of):
    designs = {"pure G={} N={} T={}".format(*c): paper_design(*c, slope=None) for c in CELLS}
    table = figures(study_of(designs, {name: ESTIMATORS[name] for name in ("paper", "auto")}))
    ratios = with_mean_and_worst(relative(table, "rmse_alpha", "paper"))
    show("Without a regressor: RMSE over the printed rule's", {"rmse_alpha": ratios})


def other_designs(study_of):
    fired = []

    def counting(draw, seed, name):
        result = ESTIMATORS[name](draw, seed)
        text = " ".join(result.warnings)
        fired.append({"estimator": name} | {k: words in text for k, words in WARNINGS.items()})
        return result

    counted = {name: partial(counting, name=name) for name in ("auto", "refined")}
    table = figures(study_of(OTHER_DESIGNS, counted | {"oracle": oracle}, jobs=1, out=None))
    others = {metric: table[metric].drop(columns="oracle") for metric in ("rand_index", "n_groups")}
    ratios = {"rmse_beta": relative(table, "rmse_beta", "oracle")}
    show("Other designs, N = 90, T = 20: RMSE over the oracle's", ratios | others)
    warned = pd.DataFrame(fired)
    warned["cell"] = np.repeat(list(OTHER_DESIGNS), len(warned) // len(OTHER_DESIGNS))
    rates = warned.groupby(["estimator", "cell"], sort=False).mean().sort_index(level=0)
    show("Share of draws with each warning", {"warning": rates})


def other_models(study_of):
    for name, design, effects in [
        ("10% missing", paper_design(3, 90, 20, missing=0.1), "group_time"),
        ("40% drop out", paper_design(3, 90, 20, attrition=0.4), "group_time"),
        ("unit effects", with_unit_effects, UNIT),
        ("time-invariant", paper_design(3, 90, 20, paths="constant"), "group"),
    ]:
        chosen = {n: partial(ESTIMATORS[n], effects=effects) for n in ("auto", "refined", "oracle")}
        table = figures(study_of({name: design}, chosen))
        rand = table["rand_index"][["auto", "refined"]]
        show(name, {"rmse_beta": relative(table, "rmse_beta", "oracle"), "rand_index": rand})


def show_soft(title, study_of, designs, rivals=()):
    """Coverage is that without splits, which only widen an interval."""
    chosen = {name: ESTIMATORS[name] for name in (*rivals, "oracle")}
    table = figures(study_of(designs, {"soft": partial(fitted, refine="soft")} | chosen))
    ratios = with_mean_and_worst(relative(table, "rmse_beta", "oracle"))
    others = {metric: table[metric][["soft", *rivals]] for metric in ("coverage", "n_groups")}
    show(f"{title}: RMSE over the oracle's", {"rmse_beta": ratios} | others)


def soft_cells(study_of):
    designs = {"soft G={} N={} T={}".format(*c): paper_design(*c) for c in CELLS}
    show_soft("The soft slope on the paper's designs", study_of, designs)
    print("\nN = 20,000, T = 7, G = 4: the slope's error, and its standard error without splits")
    for seed in range(3):
        draw = tpwd.simulate(20_000, 7, 4, seed)
        row = fitted(draw, seed, refine="soft").tidy().iloc[0]
        print(f"seed {seed}: {row.estimate - 1:+.4f} ({row.std_error:.4f})")


def soft_designs(study_of):
    families = {
        "A lagged outcome": {str(c): partial(with_lagged_outcome, c) for c in LAGGED_CELLS},
        "Other regressors": {k: partial(with_regressor, k, (4, 180, 10)) for k in REGRESSORS},
        "Other designs": OTHER_DESIGNS,
    }
    for title, designs in families.items():
        show_soft(title, study_of, {f"soft {k}": d for k, d in designs.items()}, ["refined"])


SECTIONS = {
    "models": other_models,
    "designs": other_designs,
    "paper": paper_cells,
    "pure": pure_cells,
    "soft": soft_cells,
    "soft_designs": soft_designs,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", help="a directory that keeps finished cells, to resume from")
    given = parser.parse_args()
    study_of = partial(run, replications=given.replications, jobs=given.jobs, out=given.out)
    for section in given.sections or SECTIONS:
        SECTIONS[section](study_of)
