"""Random formulas on unbalanced panels, against the same columns made in pandas.

The oracle uses pandas' nullable types, in which a missing value spreads by itself.
"""

import operator
from itertools import product

import numpy as np
import pandas as pd
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.panel.samples import build, long_table
from tpwd_jax.panel import to_input_layout
from tpwd_jax.panel.from_table import panel_like

ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def ragged_table(rng):
    frame = long_table(range(25), range(7))[["id", "t", "y"]]
    n = len(frame)
    frame = frame.assign(x=rng.normal(size=n), w=rng.normal(size=n), d=rng.random(n) < 0.5)
    frame = frame.assign(g=rng.choice(list("abc"), n))
    for name in "ywg":
        frame.loc[rng.random(n) < 0.07, name] = np.nan
    return frame.sample(frac=0.9, random_state=rng)


def lagged(frame, values, steps):
    by_cell = values.set_axis(pd.MultiIndex.from_frame(frame[["id", "t"]]))
    wanted = pd.MultiIndex.from_arrays([frame["id"], frame["t"] - steps])
    return by_cell.reindex(wanted).set_axis(frame.index)


def expression(frame, rng, depth, may_lag=True):
    """Its text, and its values as Float64."""
    if depth == 0:
        name = rng.choice(["x", "w", "d"])
        return name, frame[name].astype(float).astype("Float64")
    kind = rng.integers(0 if may_lag else 2, 13)
    # pandas' lag of a lag would need a row in the period between.
    (a, u), (b, v) = (expression(frame, rng, depth - 1, kind > 1) for _ in "ab")
    steps, sign = int(rng.integers(1, 3)), rng.choice(list(ARITHMETIC))
    whole, cut = u.notna() & v.notna(), 0.123
    text, values = [
        lambda: (f"lag({a}, {steps})", lagged(frame, u, steps)),
        lambda: (f"diff({a}, {steps})", u - lagged(frame, u, steps)),
        lambda: (f"({a} {sign} {b})", ARITHMETIC[sign](u, v)),
        lambda: (f"({a} > {cut})", u > cut),
        lambda: (f"(-({a} < {cut}))", -(u < cut).astype("Float64")),
        lambda: (f"(({a} > {cut}) & ~d)", ((u > cut) & ~frame["d"]).where(u.notna())),
        lambda: (f"({a}.fillna(0) * ({b} < {cut}))", u.fillna(0) * (v < cut).astype("Float64")),
        lambda: (f"log(1 + abs({a}))", np.log1p(u.abs())),
        lambda: (f"center({a})", u - u.mean()),
        lambda: (f"({a} - np.average(w) * (d == 1).mean())", u - frame.w.mean() * frame.d.mean()),
        lambda: (f"({a} * len(w) / 100)", u * len(frame) / 100),
        lambda: (f"np.where(d, {a}, {b})", u.where(frame["d"], v).where(whole)),
        lambda: (f"({a} * (g != 'b'))", u * (frame["g"].astype("string") != "b").astype("Float64")),
    ][kind]()
    return text, values.astype("Float64")


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_random_formulas_give_the_columns_that_pandas_makes(seed):
    rng = np.random.default_rng(seed)
    frame = ragged_table(rng)
    drawn = [expression(frame, rng, rng.integers(1, 4)) for _ in range(3)]
    factors = {f"I({text})": values.to_numpy(float, na_value=np.nan) for text, values in drawn}
    assume(len(factors) == 3)
    a, b, c = factors
    terms = [[(a,), (b,), (c,)], [(a, b), (c,)], [("C(g)",), (a, "C(g)"), (b, c)]][rng.integers(3)]

    used = frame["y"].notna() & np.isfinite([*factors.values()]).all(axis=0)
    used &= frame["g"].notna() if len(terms[0]) == 1 and terms[0][0] == "C(g)" else True
    assume(frame["g"][used].nunique() == 3)
    expected = {}
    for term in terms:
        levels = {"T.b": "b", "T.c": "c"} if len(term) == 1 else {k: k for k in "abc"}
        dummies = {f"C(g)[{name}]": frame["g"] == level for name, level in levels.items()}
        choices = [dummies.items() if f == "C(g)" else [(f, factors[f])] for f in term]
        for choice in product(*choices):
            names, columns = zip(*choice, strict=True)
            expected[":".join(names)] = np.where(used, np.prod(columns, axis=0), np.nan)

    panel = build(frame, "y ~ " + " + ".join(map(":".join, terms)))
    assert panel.terms == tuple(expected)
    assert sum(part.rows for part in panel.left_out) == (~used).sum()
    few = frame["id"].isin(panel.units[:3])
    new = panel_like(panel, frame[few])
    for j, column in enumerate(expected.values()):
        assert_allclose(to_input_layout(panel, panel.x[:, :, j]), column, atol=1e-12)
        assert_allclose(to_input_layout(new, new.x[:, :, j]), column[few], atol=1e-12)
