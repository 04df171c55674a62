"""What a Poisson result shows and stores, and what is refused."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import tpwd_jax as tpwd
from tests.cli.running import run
from tests.models.counts.samples import draw, table
from tests.test_docs import blocks

FORMULA = "y ~ x + offset(log(people))"


@pytest.fixture(scope="module")
def result():
    return tpwd.fit(FORMULA, table(), "unit", "year", family="poisson")


def test_the_effects_add_up_to_the_fitted_counts(result):
    data = table()
    paths = result.group_effects.to_numpy()[result.groups[data.unit], data.year - 2000]
    index = result.params["x"] * data.x + paths + result.unit_effects[data.unit].to_numpy()
    np.testing.assert_allclose(result.fitted_values, data.people * np.exp(index), rtol=1e-6)
    np.testing.assert_allclose(result.fitted_values + result.resids, data.y, atol=1e-9)
    np.testing.assert_allclose(result.resids.groupby(data.unit).sum(), 0, atol=1e-5)
    assert (result.group_probabilities.idxmax(axis=1) == result.groups).all()


def test_text_json_and_plot(result):
    two_way = tpwd.fit(FORMULA, table(), "unit", "year", family="poisson", effects="time+unit")
    for details in (False, True):
        assert "Two-way Poisson" in str(result.summary(details=details))
        assert "group" not in str(two_way.summary(details=details))
    stored = json.loads(result.to_json())
    assert stored["options"]["family"] == "poisson"
    assert stored["beside"]["two_way_poisson"]["x"] == pytest.approx(two_way.params["x"])
    assert "log(people)" in tpwd.table([result, two_way], "markdown")
    assert "log mean of y" in result.plot_groups().get_ylabel()


def test_a_stored_result_opens(result):
    assert pickle.loads(pickle.dumps(result)).to_json() == result.to_json()
    stored = pickle.loads((Path(__file__).parent / "stored/counts_2.pickle").read_bytes())
    assert stored.params["x"] == pytest.approx(0.52882656)
    assert "Poisson" in str(stored.summary(details=True))
    assert json.loads(stored.to_json())
    np.testing.assert_allclose(stored.fitted_values.sum(), table().y.sum())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y - 1e4 * (unit == 3)) ~ x", {}, "negative .* unit 3 in year 2000 .* first of 8"),
        ("y ~ x + offset(1e4 * people)", {}, "offset spans"),
        ("y ~ 1 | 0 | x ~ w", {}, "does not cover instruments"),
        ("y ~ lag(log1p(y))", {}, "does not cover a lagged outcome"),
        ("y ~ x", {"slopes": "group"}, 'slopes does not apply with family="poisson"'),
        ("y ~ x", {"refine": "soft"}, 'refine does not apply with family="poisson"'),
        ("y ~ x", {"tuning": "paper"}, 'tuning does not apply with family="poisson"'),
        ("y ~ x", {"effects": "group"}, 'does not cover effects="group"'),
        ("y ~ x", {"dtype": "float32"}, 'needs dtype="float64"'),
        (FORMULA, {"family": "gaussian"}, 'family="poisson"'),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        tpwd.fit(formula, table(), "unit", "year", **{"family": "poisson"} | options)


def test_what_only_a_linear_fit_has_is_refused_by_name(result):
    y, x = draw(0)
    for call in (
        result.plot_dendrogram,
        result.threshold_path,
        lambda: result.predict(table()),
        lambda: tpwd.fit_many(y[None], x[None], family="poisson"),
        lambda: tpwd.core.fit(y, x[..., None], family="poisson"),
        lambda: tpwd.compare("y ~ x", table(), "unit", "year", family="poisson"),
        lambda: tpwd.fit_arrays(y, x, offset=x),
    ):
        with pytest.raises(tpwd.TPWDError, match="family"):
            call()


def test_the_command_writes_its_files(tmp_path):
    table().to_csv(tmp_path / "panel.csv", index=False)
    keys = ("--unit", "unit", "--time", "year", "--family", "poisson")
    done = run("fit", tmp_path / "panel.csv", FORMULA, *keys, "--out", tmp_path / "out")
    assert "Poisson" in done.output
    assert (tmp_path / "out" / "groups.png").exists()


def test_the_manuals_example_finds_its_slope():
    exec(blocks("docs/counts.md", "python")[0], names := {})
    assert names["result"].params["x"] == pytest.approx(0.2, abs=0.04)
