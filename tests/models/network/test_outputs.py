import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests.cli.running import run, strict_json
from tests.models.network.samples import (
    FORMULA,
    dummy_regression,
    finds_the_groups,
    fit,
    fitted,
    network,
)
from tests.report.labels import foreign_names
from tests.report.test_plots import texts
from tpwd_jax.cli.models import NETWORK

# `pickle.dumps(fit(SMALL, vcov="auto"))`, written when the format came in. Never rewrite it.
STORED = Path(__file__).parent / "stored" / "network_2.pickle"
SMALL = network(15, 12, noise=0.1)
OVER_TIME = {"pair_effects.csv", "blocks.png"}
KEYS = """format_version version formula params std_errors tstats pvalues conf_int cov df derived
nobs left_out absorbed warnings vcov known_groups_std_errors converged n_groups sender_groups
receiver_groups sender_effects receiver_effects block_effects options"""


def test_a_pickle_holds_plain_values_and_restores_the_result():
    stored = pickle.dumps(fitted())
    assert foreign_names(stored) == {"tpwd_jax.models.network.result.NetworkResult"}
    assert str(pickle.loads(stored).summary()) == str(fitted().summary())


def test_the_stored_format_opens_whole():
    result, expected = pickle.loads(STORED.read_bytes()), dummy_regression(SMALL)
    for name in dir(result):
        getattr(result, name)
    assert finds_the_groups(result, SMALL)
    assert_allclose(result.params, expected.params.iloc[:2])
    assert_allclose(result.fitted_values, expected.fittedvalues)
    assert "3 of senders (found), 2 of receivers (found)" in str(result.summary())


def test_a_table_sets_networks_side_by_side():
    lines = tpwd.table([fit(network(), n_groups=1), fitted()], "markdown").splitlines()
    groups = next(line for line in lines if "Sender groups" in line)
    assert groups.replace("|", " ").split()[-2:] == ["1", "3"]
    assert f"{fitted().params['x']:.3f}" in next(line for line in lines if line.startswith("| x"))


def test_the_plot_shows_the_blocks_and_keeps_names_as_text():
    table = SMALL.assign(i=SMALL["i"].map("<b>$x_{:02}$".format))
    result, ax = fit(table), Figure(figsize=(8, 5)).add_subplot()
    assert result.plot_residuals(ax=ax) is ax
    assert "x_03" in texts(ax)
    shown = np.ma.log(ax.images[0].get_array())
    assert shown.count() == len(table)
    by_block = shown.reshape(3, 5, 2, 6).mean((1, 3))
    assert_allclose(np.sort(by_block.ravel()), [-0.8, -0.8, 0, 0, 0.8, 0.8], atol=0.15)
    assert "<b>" not in result._repr_html_()


@pytest.fixture
def command(tmp_path):
    network().to_csv(tmp_path / "pairs.csv", index=False)
    return "network", tmp_path / "pairs.csv", FORMULA, "--sender", "i", "--receiver", "j"


def test_the_command_prints_json_and_writes_files(command, tmp_path):
    more = (
        "--projection=ols",
        "--splits",
        4,
        "--derive",
        "twice=2 * x",
        "--json",
        "--out",
        tmp_path / "out",
    )
    record = strict_json(run(*command, *more).stdout)
    assert set(KEYS.split()) <= set(record)
    assert record["std_errors"] == pytest.approx(fitted().std_errors.to_dict())
    assert record["derived"]["twice"]["estimate"] == pytest.approx(2 * fitted().params["x"])
    assert record["n_groups"] == [3, 2]
    assert {file.name for file in (tmp_path / "out").iterdir()} == set(NETWORK.names) - OVER_TIME
    senders, blocks = (
        pd.read_csv(tmp_path / "out" / f"{n}.csv") for n in ("senders", "block_effects")
    )
    assert senders.columns.tolist() == ["sender", "group", "effect"]
    assert_allclose(senders["effect"], fitted().sender_effects)
    assert_allclose(blocks["effect"], np.ravel(record["block_effects"]))
    assert blocks["n_pairs"].sum() == fitted().nobs


def test_the_command_takes_the_numbers_of_groups(command):
    shown = run(*command, "--n-groups", "2,auto", "--vcov", "robust").stdout
    assert "2 of senders (given), 2 of receivers (found)" in shown
    assert "3,2" in run(*command, "--n-groups", "many", code=2).stderr
