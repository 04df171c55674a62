import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

import tpwd_jax as tpwd
from tests.core.test_accelerators import check_lowering
from tests.models.network.samples import (
    BLOCKS,
    dummy_regression,
    finds_the_groups,
    fit,
    fitted,
    network,
)
from tests.warned import may_warn
from tpwd_jax.linear.blocks import Members, within
from tpwd_jax.models.network.poisson import maximise

# From pyfixest 0.60's fepois, with ssc(k_adj=False, G_adj=False) and tolerances of 1e-12.
PYFIXEST = {
    "slope": [-0.853003024, 0.327327822, 0.20403598, -0.172294456, 0.122847883],
    "robust": [0.027722403, 0.066579311, 0.067337914, 0.096807005, 0.062017022],
    "two_way": [0.057898187, 0.103366911, 0.090694271, 0.123710402, 0.098321217],
}


@pytest.mark.parametrize("vcov", ["robust", "two_way"])
def test_one_group_is_two_way_ppml(trade_csv, vcov):
    formula = "trade ~ log(dist) + cntg + lang + clny + rta"
    result = tpwd.fit_network(formula, trade_csv, "exporter", "importer", n_groups=1, vcov=vcov)
    assert_allclose(result.params, PYFIXEST["slope"], atol=1e-8)
    assert_allclose(result.std_errors, PYFIXEST[vcov], atol=1e-8)


@pytest.mark.parametrize(
    "design",
    [{}, {"n": 21, "m": 48}, {"n": 48, "m": 48, "count": 2, "noise": 0}, {"blocks": 2 * np.eye(4)}],
    ids=["square", "rectangular", "counts", "four blocs"],
)
def test_it_finds_the_groups_and_is_the_regression_on_their_dummies(design):
    table = network(**design)
    result, expected = fit(table), dummy_regression(table)
    assert finds_the_groups(result, table)
    assert result.converged
    assert_allclose(result.params, expected.params.iloc[:2], atol=1e-8)
    assert_allclose(result.cov, expected.cov_params().iloc[:2, :2], rtol=1e-5)
    assert_series_equal(result.fitted_values, expected.fittedvalues, check_names=False, rtol=1e-6)


@pytest.mark.parametrize("blocks", [[[0]], [[1], [-1]]], ids=["no blocks", "one side"])
@pytest.mark.parametrize("count", [None, 1])
def test_without_an_interaction_there_is_one_group(blocks, count):
    assert fit(network(blocks=np.array(blocks), noise=0.7, count=count)).n_groups == (1, 1)


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("blocks", [BLOCKS, np.zeros((1, 1))], ids=["blocks", "none"])
@may_warn("No standard error")
def test_rounding_makes_no_groups_in_flows_without_noise(blocks, noise):
    table = network(blocks=blocks, noise=noise)
    assert finds_the_groups(fit(table), table)


def test_the_route_for_many_pairs_finds_the_groups(monkeypatch):
    monkeypatch.setattr("tpwd_jax.models.network.search._MANY_PAIRS", 0)
    for table in (network(), network(blocks=np.zeros((1, 1)))):
        assert finds_the_groups(fit(table), table)


@may_warn("No standard error")
def test_equal_flows_have_one_group():
    assert fit(network(missing=0).assign(y=3)).n_groups == (1, 1)


def test_excess_zeros_make_no_groups():
    tables = [network(blocks=np.zeros((1, 1)), seed=seed) for seed in range(5)]
    kept = np.random.RandomState(0).rand(42 * 42) > 0.3
    assert {fit(t.assign(y=t["y"] * kept[t.index])).n_groups for t in tables} == {(1, 1)}


@pytest.mark.parametrize(("given", "found"), [(2, (2, 2)), ((5, 3), (5, 3)), ((None, 2), (3, 2))])
def test_the_numbers_of_groups_may_be_given(given, found):
    assert fit(network(), n_groups=given).n_groups == found


def test_the_effects_are_normalised_and_multiply_to_the_fit():
    table, result = network(), fitted()
    assert np.prod(result.sender_effects) == pytest.approx(1)
    assert np.prod(result.receiver_effects) == pytest.approx(1)
    logs = np.log(result.block_effects.to_numpy())[result.sender_groups][:, result.receiver_groups]
    assert_allclose([*logs.mean(0), *logs.mean(1)], logs.mean(), atol=1e-10)
    i, j = table["i"].to_numpy(), table["j"].to_numpy()
    units = result.sender_effects.to_numpy()[i] * result.receiver_effects.to_numpy()[j]
    expected = np.exp(table[["x", "z"]] @ result.params + logs[i, j]) * units
    assert_allclose(result.fitted_values, expected)
    assert_allclose(result.resids, table["y"] - expected, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1e15])
def test_units_names_and_row_order_change_nothing(unit):
    table, expected = network().sample(frac=1, random_state=0), fitted()
    renamed = table.assign(i=99 - table["i"], j=99 - table["j"], y=table["y"] * unit)
    result = fit(renamed.assign(x=1e4 * (table["x"] + 50)), vcov="auto", splits=4)
    assert finds_the_groups(result, renamed)
    assert_allclose(result.params * [1e4, 1], expected.params, rtol=1e-7)
    assert_allclose(result.std_errors * [1e4, 1], expected.std_errors, rtol=1e-5)
    assert result.fitted_values.index.equals(table.index)
    assert_allclose(result.fitted_values.sort_index() / unit, expected.fitted_values, rtol=1e-6)


def test_a_model_without_regressors_still_has_groups():
    result = tpwd.fit_network("y ~ 1", network().set_index(["i", "j"]))
    assert finds_the_groups(result, network())
    assert isinstance(result.params, pd.Series)
    assert "no regressors" in str(result.summary())


def test_float32_agrees_with_float64():
    result = fit(network(), dtype="float32")
    assert finds_the_groups(result, network())
    assert_allclose(result.params, fitted().params, atol=1e-4)


@pytest.mark.parametrize("periods", [1, 3])
def test_the_steps_lower_for_accelerators(periods):
    y, x, beta = (np.ones(size, np.float32) for size in [(periods, 6, 5), (2, periods, 6, 5), 2])
    members = Members(y[0, :, :3], y[0, :5, :3])
    steps = jax.jit(lambda y: (maximise(y, x, y, members, beta, beta[0]), within(y, x, members)))
    exported = jax.export.export(steps, platforms=["cuda", "tpu"])(y)
    check_lowering(exported.mlir_module(), with_svd=True)  # of the design, as in any least-norm fit
