"""The summary, plots, tables, pickles and the command."""

import pickle
import pickletools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import tpwd_jax as tpwd
from tests.cli.running import run, strict_json
from tests.models.did.samples import (
    MAY_FAIL_ITS_TEST,
    PLAIN,
    did,
    frame,
    quick_study,
    weighted,
    without_search,
)
from tpwd_jax.cli.models import DID

pytestmark = MAY_FAIL_ITS_TEST

STORED = Path(__file__).parent / "stored" / "did_2.pickle"
KEYS = ("--unit", "unit", "--time", "time", "--treatment", "d")
EVERY_OPTION = PLAIN | {
    "first_treated": "first",
    "weights": "w",
    "controls": "never",
    "anticipation": 1,
    "bin_ends": (-5, 2),
}


def test_the_summary_and_the_table_show_the_effect():
    result = quick_study()
    text, shown = str(result.summary("double=2 * att", details=True)), f"{result.att:.3f}"
    assert max(map(len, text.splitlines())) <= 80
    for part in (shown, "double", "Test of earlier trends", "By cohort", "By group", "placebo"):
        assert part in text
    assert shown in result._repr_html_()
    assert shown in repr(result)
    rows = tpwd.table([result, did(frame(), **PLAIN)], labels={"att": "Effect"}).splitlines()
    assert [cell.strip() for cell in rows[2].split("|")[1:3]] == ["Effect", shown]


def test_the_event_study_draws_every_estimate():
    result = quick_study()
    ax = result.plot_event_study(Figure().add_subplot())
    for bars, table in zip(ax.containers, (result.pretrends, result.by_event_time), strict=True):
        assert_allclose(bars[0].get_xydata(), table.estimate.reset_index())
        assert_allclose(np.array(bars[2][0].get_segments())[..., 1], table[["lower", "upper"]])
    both = pd.concat([result.pretrends, result.by_event_time])
    band = np.array(ax.collections[-1].get_segments())[..., 1]
    assert_allclose(band, both[["band_lower", "band_upper"]])
    assert "0\n(12)" in [label.get_text() for label in ax.get_xticklabels()]


def test_a_lead_that_rests_on_one_unit_does_not_set_the_scale():
    found = quick_study()._solution
    leads = found.breakdowns["lead"]
    wild = np.arange(len(leads.labels)) == 0
    leads = leads._replace(
        estimates=leads.estimates + 50 * wild, n_units=np.where(wild, 1, leads.n_units)
    )
    result = type(quick_study())(replace(found, breakdowns=found.breakdowns | {"lead": leads}))
    ax = result.plot_event_study(Figure().add_subplot())
    assert result.by_event_time["band_upper"].max() < ax.get_ylim()[1] < 10
    assert ax.lines[-1].get_xydata().tolist() == [[leads.labels[0], ax.get_ylim()[1]]]


def test_the_counterfactual_plot_draws_a_unit_and_its_own_groups_controls():
    result, rows = quick_study(), frame().query("unit == 3")
    ax = result.plot_counterfactual(Figure().add_subplot(), units=3)
    outcome, guessed, _ = (pd.Series(line.get_ydata(), line.get_xdata()) for line in ax.lines[:3])
    assert_allclose(outcome[rows.time], rows.y)
    assert_allclose(guessed[rows.time[rows.d == 1]], result.counterfactual[rows.index].dropna())
    assert len(ax.collections[0].get_segments()) == 14
    with pytest.raises(tpwd.TPWDError, match="4 is not a treated unit"):
        result.plot_counterfactual(units=[3, 4])


def test_a_pickle_holds_plain_values_and_gives_the_same_result():
    result = quick_study()
    copy = pickle.loads(stored := pickle.dumps(result))
    assert str(copy.summary()) == str(result.summary())
    assert_series_equal(copy.counterfactual, result.counterfactual)
    texts = {text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)}
    named = {text for text in texts if text.startswith(("tpwd_jax", "pandas", "jax", "scipy"))}
    assert named == {"tpwd_jax.models.did.result"}


def test_a_stored_result_still_opens():
    stored = pickle.loads(STORED.read_bytes())
    fresh = did(frame().query("unit < 16"), **PLAIN)
    assert stored.pretrends.tested.tolist() == [True] * 3
    assert stored.joint_pretrend_test is None
    assert (stored.by_event_time.band_upper > stored.by_event_time.upper).all()
    assert strict_json(stored.to_json())["treatment"] == "d"
    stored.plot_event_study(Figure().add_subplot())
    for name in ("by_event_time", "by_cohort", "by_group"):
        assert_frame_equal(getattr(stored, name).iloc[:, :1], getattr(fresh, name).iloc[:, :1])
    assert_series_equal(stored.counterfactual, fresh.counterfactual)
    assert "Placebo" not in str(stored.summary())
    stored.plot_counterfactual(Figure().add_subplot())


def test_a_stored_event_study_still_opens():
    stored = pickle.loads(STORED.with_name("did_2_event_study.pickle").read_bytes())
    fresh = tpwd.did("y ~ x", weighted().query("unit < 16"), "unit", "time", **EVERY_OPTION)
    for name in ("by_event_time", "by_cohort", "pretrends"):
        assert_frame_equal(getattr(stored, name).iloc[:, :1], getattr(fresh, name).iloc[:, :1])
    assert stored.joint_pretrend_test["df"] == fresh.joint_pretrend_test["df"]
    assert "<=-5" in str(stored.summary(details=True))


def test_every_option_is_a_flag_and_is_shown(tmp_path):
    weighted().to_csv(file := tmp_path / "panel.csv", index=False)
    flags = [
        part
        for name, value in EVERY_OPTION.items()
        for part in (f"--{name.replace('_', '-')}", *np.atleast_1d(value))
    ]
    record = strict_json(run("did", file, "y ~ x", *KEYS[:4], *flags, "--json").stdout)
    result = tpwd.did("y ~ x", file, "unit", "time", **EVERY_OPTION)
    assert record == strict_json(result.to_json())
    assert record["joint_pretrend_test"] == result.joint_pretrend_test.to_dict()
    cells = pd.DataFrame(record["counterfactual"])
    assert np.average(cells.effect, weights=cells.weight) == pytest.approx(result.att)
    for text in (str(result.summary()), tpwd.table([result])):
        for part in ("Weights", "Anticipation", "never treated", "oint"):
            assert part in text
    result.plot_counterfactual(Figure().add_subplot())
    assert "--first-treated" in run("did", file, "y ~ x", *KEYS[:4], code=2).stderr


def test_the_command_gives_the_same_as_json_and_as_files(tmp_path):
    data, file, out = frame(), tmp_path / "panel.csv", tmp_path / "out"
    data.assign(unit=data.unit.replace({3: "=1+$x_$"})).to_csv(file, index=False)
    with without_search():
        printed = run("did", file, "y ~ x", *KEYS, "--splits", 4, "--json", "--out", out).stdout
    record, result = strict_json(printed), quick_study()
    assert set(record) == {
        *("format_version", "version", "formula", "params", "std_errors", "tstats", "pvalues"),
        *("conf_int", "cov", "df", "derived", "nobs", "left_out", "absorbed", "warnings"),
        *("treatment", "att", "std_error", "inference", "pretrend_test", "n_groups", "groups"),
        *("by_event_time", "by_cohort", "by_group", "pretrends", "counterfactual", "options"),
        *("vcov", "first_treated", "joint_pretrend_test"),
    }
    assert [record["att"], record["std_error"]] == pytest.approx([result.att, result.std_error])
    assert [row["cohort"] for row in record["by_cohort"]] == ["2007", "2009", "2010"]
    assert {path.name for path in out.iterdir()} == set(DID.names)
    assert (out / "result.json").read_text() == printed
    cells = pd.read_csv(out / "counterfactual.csv")
    assert cells.effect.mean() == pytest.approx(result.att)
    assert "'=1+$x_$" in set(cells.unit)
    assert pd.read_csv(out / "memberships.csv").cohort.count() == 12
    assert set(pd.read_stata(out / "memberships.dta").cohort.dropna()) == {2007, 2009, 2010}


def test_the_command_gives_its_advice_in_flags(tmp_path):
    frame().query("unit < 7").to_csv(file := tmp_path / "panel.csv", index=False)
    printed = run("did", file, "y ~ x", *KEYS, "--n-groups", 1).stdout
    assert "--vcov known_groups" in " ".join(printed.split())
    assert "uses the treatment" in run("did", file, "y ~ d", *KEYS, code=2).stderr
