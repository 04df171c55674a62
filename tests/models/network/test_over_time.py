"""Networks over time, and weights, offsets and clusters, against Poisson regression on dummies."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.linalg import qr

import tpwd_jax as tpwd
from tests.cli.running import run, strict_json
from tests.models.network.samples import BLOCKS, finds_the_groups, fit, network
from tpwd_jax.cli.models import NETWORK

# `fitted()` with split errors, written when the format came in. Never rewrite it.
STORED = Path(__file__).parent / "stored" / "network_over_time_2.pickle"
FORMULA = "y ~ x + offset(log(size))"
OPTIONS = {"time": "t", "weights": "w", "cluster": "i^j"}


@cache
def years():
    """15 by 12 units in three years, with holes. The blocks move, and x with them."""
    random = np.random.RandomState(0)
    t, i, j = np.indices(shape := (3, 15, 12))
    g, h = i % 3, j // 6
    block = BLOCKS[g, h] * (t - 1)
    x, size, w = block / 2 + random.randn(*shape) / 2, *random.uniform(1, 3, (2, *shape))
    effects = sum(random.randn(*shape).take([0], axis) / 2 for axis in range(3))
    y = size * np.exp(x + block + effects + random.randn(*shape) / 10)
    columns = {"i": i, "j": j, "t": 2000 + t, "g": g, "h": h, "x": x, "size": size, "w": w, "y": y}
    kept = (i != j) & (random.rand(*shape) > 0.05)
    return pd.DataFrame({name: values[kept] for name, values in columns.items()})


@cache
def fitted():
    return fit(years(), FORMULA, "known_groups", **OPTIONS)


def on_dummies(table, effects, clusters):
    """The slope, its clustered error without a small-sample factor, and the fitted flows."""
    dummies = np.hstack([pd.get_dummies(table.groupby(list(k)).ngroup()) for k in effects]) * 1.0
    _, triangle, order = qr(dummies, mode="economic", pivoting=True)
    columns = np.column_stack([table.x, dummies[:, order[abs(np.diagonal(triangle)) > 1e-8]]])
    given = {"exposure": table["size"], "var_weights": table.w}
    found = sm.GLM(table.y, columns, sm.families.Poisson(), **given).fit(tol=1e-12)
    mean, w = found.fittedvalues.to_numpy(), table.w.to_numpy()
    scores = np.linalg.solve(columns.T * (w * mean) @ columns, columns.T)[0] * w * (table.y - mean)
    return found.params.iloc[0], np.linalg.norm(scores.groupby(clusters).sum()), mean


@cache
def with_blocks():
    return on_dummies(years(), ["it", "jt", "ij", "ght"], years().i * 100 + years().j)


def check(result, slope, error, mean):
    assert_allclose(result.params, slope, atol=1e-8)
    assert_allclose(result.known_groups_std_errors, error, rtol=1e-6)
    assert_allclose(result.fitted_values.dropna(), mean, rtol=1e-6)


@pytest.mark.parametrize("stored", [False, True])
def test_it_finds_the_groups_and_is_the_regression_on_their_dummies(stored):
    table, result = years(), pickle.loads(STORED.read_bytes()) if stored else fitted()
    assert finds_the_groups(result, table)
    check(result, *with_blocks())
    assert "Block effects, over each period's mean" in str(result.summary(details=True))


@pytest.mark.slow
def test_halves_keep_the_weights_and_the_offset():
    table = years().assign(y=lambda r: r.y / np.exp(BLOCKS[r.g, r.h] * (r.t - 2001)))
    result = fit(table, FORMULA, "split", n_groups=1, splits=4, **OPTIONS)
    assert 1 <= result.std_errors["x"] / result.known_groups_std_errors["x"] < 1.5


def test_the_effects_are_normalised_and_multiply_to_the_fit():
    table, result = years(), fitted()
    i, j, t = table.i, table.j, table.t
    g, h = result.sender_groups[i], result.receiver_groups[j]
    parts = [
        result.sender_effects.stack()[list(zip(i, t, strict=True))],
        result.receiver_effects.stack()[list(zip(j, t, strict=True))],
        result.pair_effects[list(zip(i, j, strict=True))],
        result.block_effects.stack()[list(zip(g, h, t, strict=True))],
    ]
    expected = table["size"] * np.exp(table.x * result.params["x"]) * np.prod(parts, 0)
    assert_allclose(result.fitted_values, expected)
    for axis in (0, 1):
        assert_allclose(result.sender_effects.prod(axis=axis), 1)
    assert result.pair_effects.prod() == pytest.approx(1)
    paths = np.log(result.block_effects).sub(np.log(result.block_effects).mean())
    rows = list(zip(g, h, strict=True))
    assert_allclose(paths.loc[rows], np.outer(BLOCKS[table.g, table.h], [-1, 0, 1]), atol=0.1)


def test_one_period_takes_weights_in_any_scale_an_offset_and_clusters():
    table = network().assign(size=lambda r: np.exp(-r.z / 2), w=lambda r: 1.0 + r.i % 4 + r.z)
    table = table.assign(region=(table.i + table.j) % 30, w=table.w.mask(table.index == 50, 0))
    result = fit(table.assign(w=table.w * 1e9), FORMULA, weights="w", cluster="region")
    assert finds_the_groups(result, table)
    assert result.left_out.reason.tolist() == ["the weight is zero"]
    check(result, *on_dummies(kept := table[table.w > 0], ["i", "j", "gh"], kept.region))
    assert result.df["x"] == 29


def test_flows_without_a_finite_fit_are_left_out():
    table = years()
    lost = ((table.i == 1) & (table.j == 2)) | ((table.i == 4) & (table.t == 2001))
    table = table.assign(y=table.y.mask(lost, 0))
    with pytest.warns(tpwd.TPWDWarning, match="(pair's flows|flows in the period) are zero"):
        result = fit(table, FORMULA, time="t", weights="w", n_groups=1)
    assert result.fitted_values.isna().equals(lost)
    assert np.isnan(result.sender_effects.loc[4, 2001])
    check(result, *on_dummies(kept := table[~lost], ["it", "jt", "ij"], kept.i * 100 + kept.j))


def test_a_lag_is_that_of_the_pair():
    """With a year more, so that the three that remain share the other tests' programs."""
    table = pd.concat([years().query("t == 2002").assign(t=1999), years()], ignore_index=True)
    earlier = table.assign(t=table.t + 1)[[*"ijtx"]]
    table = table.merge(earlier, "left", [*"ijt"], suffixes=("", "0"))
    options = {"time": "t", "n_groups": 1}
    by_hand = fit(table.dropna(), "y ~ x0", **options)
    assert_allclose(fit(table, "y ~ lag(x)", **options).tidy(), by_hand.tidy())


@pytest.mark.slow
def test_one_group_is_three_way_ppml(gravity_csv):
    with pytest.warns(tpwd.TPWDWarning, match="330 rows left out"):
        result = tpwd.fit_network(
            "trade ~ rta",
            gravity_csv,
            "exporter",
            "importer",
            time="year",
            n_groups=1,
            vcov="robust",
        )
    # From pyfixest 0.60's fepois, clustered by pair, with ssc(k_adj=False, G_adj=False).
    assert_allclose([*result.params, *result.std_errors], [0.567106, 0.081489], atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "Duplicate.*time="),
        ("y ~ I(i * j)", {"time": "t"}, "pair, sender-by-period.*absorb 'I"),
        ("y ~ x", {"time": "t", "cluster": "t"}, "'t' does not nest"),
        ("y ~ x", {"time": "t", "cluster": "g", "vcov": "two_way"}, "give one of them"),
        ("y ~ x", {"time": "t", "weights": "x"}, r"weight 'x' is -.* at i-j \(0, \d+\), t 200"),
        ("y ~ x", {"time": "i"}, "sender and time both name"),
        ("y ~ x", {"time": "year"}, "no column 'year'"),
        ("y ~ x + offset(1e4 * size)", {"time": "t"}, r"offset\(log"),
        ("y ~ x:offset(size)", {"time": "t"}, "a term of its own"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, options, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        fit(years(), formula, **options)


def test_periods_that_were_stacked_by_hand_are_pointed_out():
    table = years()
    by_name = table.assign(i="c" + table.i.astype(str) + "_" + table.t.astype(str))
    by_code = table.assign(i=table.i * 3 + table.t, j=table.j * 3 + table.t)
    for stacked in (by_name, by_code):
        with pytest.warns(tpwd.TPWDWarning, match="standard errors are too small.*time="):
            fit(stacked, "y ~ x + size", n_groups=1)


def test_it_is_shown_in_tables_and_plots():
    result, (left, right) = fitted(), Figure().subplots(1, 2)
    lines = {" ".join(line.split()) for line in tpwd.table(result).splitlines()}
    assert {"| Pair effects | Yes |", "| Weights | w |", "| Offset | log(size) |"} <= lines
    drawn = [line.get_ydata() for line in result.plot_blocks(left).lines[1:]]
    assert_allclose(np.sort(np.array(drawn)[:, -1]), np.sort(BLOCKS.ravel()), atol=0.1)
    shown = result.plot_residuals(right, period=2000).images[0].get_array()
    assert shown.count() == (years().t == 2000).sum()
    with pytest.raises(tpwd.TPWDError, match="the fit has 2000, 2001"):
        result.plot_residuals(period=1999)


def test_the_command_takes_the_flags_and_writes_the_paths(tmp_path):
    years().to_csv(tmp_path / "years.csv", index=False)
    given = {
        "sender": "i",
        "receiver": "j",
        "vcov": "known_groups",
        "projection": "ols",
        "out": tmp_path / "out",
        **OPTIONS,
    }
    flags = (f"--{name}={value}" for name, value in given.items())
    record = strict_json(run("network", tmp_path / "years.csv", FORMULA, "--json", *flags).stdout)
    assert record["std_errors"] == pytest.approx(fitted().std_errors.to_dict())
    assert {file.name for file in (tmp_path / "out").iterdir()} == set(NETWORK.names)
    blocks = pd.read_csv(tmp_path / "out" / "block_effects.csv")
    assert_allclose(blocks["effect"], np.ravel(record["block_effects"]))
    assert blocks["n_pairs"].sum() == fitted().nobs
    receivers = pd.read_stata(tmp_path / "out" / "receivers.dta").set_index("j")
    assert receivers["group"].to_dict() == fitted().receiver_groups.to_dict()
