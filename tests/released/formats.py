"""One small example of each stored format, with what it showed.

`python -m tests.released.formats FOLDER` stores them there. Never rewrite a release's folder.
"""

import json
import pickle
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import tpwd_jax as tpwd
from tests.released.cases import CASES, KEYS, pairs, panel
from tpwd_jax.cli import main

DESIGNS = {"small": partial(tpwd.simulate, 12, 4, 2)}
TABLE = {"estimators": ["tpwd", "oracle"], "n_groups": 3, "n_units": 90, "n_periods": 7}
FIT = ("y ~ x", "--unit", "unit", "--time", "time", "--tuning", "paper")


def specified():
    table, random = panel(), np.random.RandomState(0)
    z, u = random.standard_normal((2, len(table)))
    unit = table["unit"]
    table = table.assign(z=z, w=z + u, state=unit // 2, region=unit % 3, size=1 + unit % 4)
    formula = "y ~ x | region^time | w ~ z"
    return tpwd.fit(formula, table, *KEYS, weights="size", cluster="state", splits=12)


def over_time():
    table, random = pd.concat(pairs().assign(t=t) for t in range(3)), np.random.RandomState(1)
    change, noise = random.standard_normal((2, len(table)))
    table = table.assign(x=table["x"] + change, y=table["y"] * np.exp(change + 0.2 * noise))
    return tpwd.fit_network("y ~ x", table, "i", "j", time="t", splits=4)


RESULTS = {name: case for name, case in CASES.items() if name != "plain_did"} | {
    "soft": lambda: tpwd.fit("y ~ x", panel(), *KEYS, refine="soft", splits=4),
    "specified": specified,
    "network_over_time": over_time,
}


def pooled(draw, seed):
    return tpwd.comparators.oracle(draw.y, draw.x, np.zeros(len(draw.y), int))


def in_brief(value):
    """Numbers that stand for a table, an array or a number; None for anything else."""
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    if not isinstance(value, pd.DataFrame | pd.Series | np.ndarray | float | int):
        return None
    flat = pd.to_numeric(np.ravel(value), errors="coerce").astype(float)
    finite = np.where(np.isfinite(flat), flat, 0)
    return [flat.size, int(np.isfinite(flat).sum()), finite @ np.cos(np.arange(flat.size))]


def shown(result):
    names = [name for name in dir(result) if not name.startswith("_")]
    found = {name: in_brief(getattr(result, name)) for name in names}
    if robust := getattr(result, "factor_robust", None):
        found["factor_robust"] = in_brief(robust.tidy())
    return found | {"tidy": in_brief(result.tidy())}


def store(folder):
    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    found = {}
    for name, case in RESULTS.items():
        result = case()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))
        (folder / f"{name}.txt").write_text(f"{result.summary()}\n")
        found[name] = {"attributes": shown(result), "json": json.loads(result.to_json())}
    study = tpwd.montecarlo.run(DESIGNS, {"pooled": pooled}, 3, out=folder / "study")
    table = tpwd.montecarlo.replicate(3, 3, out=folder / "study", **TABLE)
    found |= {"study": in_brief(study.summary()), "table": in_brief(table)}
    (folder / "shown.json").write_text(json.dumps(found) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        panel().to_csv(f"{scratch}/panel.csv", index=False)
        main(["fit", f"{scratch}/panel.csv", *FIT, "--out", scratch], standalone_mode=False)
        for name in ("result.json", "memberships.dta"):
            (folder / name).write_bytes(Path(scratch, name).read_bytes())


if __name__ == "__main__":
    from tests.released import formats  # so that the study names its functions as the tests do

    formats.store(Path(sys.argv[1]))
