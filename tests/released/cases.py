"""Each model as users run it: default errors, holes, and XLA's optimisation.

`python -m tests.released.cases FOLDER` stores the results there. It runs under any release, and
the folders beside this file are named for the commit that wrote them. Never rewrite one.
"""

import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tpwd_jax as tpwd

KEYS = ("unit", "time")


def panel(**design):
    return tpwd.simulate(40, 10, 2, missing=0.05, **design).to_frame()


def treated():
    table = panel(paths="random").assign(d=lambda t: (t["unit"] % 5 == 0) & (t["time"] > 7))
    return table.assign(y=table["y"] + table["d"])


def pairs():
    random, (i, j) = np.random.RandomState(0), np.indices((16, 16)).reshape(2, -1)
    x = random.standard_normal(256)
    y = np.exp(x + (i % 2 == j % 2) + 0.2 * random.standard_normal(256))
    return pd.DataFrame({"i": i, "j": j, "x": x, "y": y})[random.rand(256) > 0.05]


def earlier(function):
    """What gives the estimator that was the default before the robust projection."""
    return {"projection": "ols"} if "projection" in inspect.signature(function).parameters else {}


CASES = {
    "fit": lambda: tpwd.fit("y ~ x", panel(), *KEYS, splits=12, **earlier(tpwd.fit)),
    "paper": lambda: tpwd.fit("y ~ x", panel(), *KEYS, tuning="paper"),
    "slopes": lambda: tpwd.fit(
        "y ~ x", panel(slope=[[1], [2]]), *KEYS, slopes="group", **earlier(tpwd.fit)
    ),
    "did": lambda: tpwd.did("y ~ x", treated(), *KEYS, "d"),
    "plain_did": lambda: tpwd.did("y ~ x", treated(), *KEYS, "d", period_weights="equal"),
    "network": lambda: tpwd.fit_network("y ~ x", pairs(), "i", "j", **earlier(tpwd.fit_network)),
}


def numbers(result):
    table = result.tidy()
    return {"estimate": table["estimate"].tolist(), "std_error": table["std_error"].tolist()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    folder, found = Path(sys.argv[1]), {}
    for name, case in CASES.items():
        result = case()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))
        public = [word for word in dir(result) if not word.startswith("_")]
        found[name] = numbers(result) | {"names": public}
    (folder / "numbers.json").write_text(json.dumps(found) + "\n")
