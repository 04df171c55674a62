import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests.models.network.samples import dummies, fit, network
from tpwd_jax.models.network import projection


def confounded(seed=0, in_x=0.5, in_y=0.2):
    """One factor c in x and in the flows, with no blocks."""
    table = network(blocks=np.zeros((1, 1)), seed=seed)
    senders, receivers = np.random.RandomState(seed + 100).randn(2, 42)
    c = senders[table["i"]] * receivers[table["j"]]
    return table.assign(c=c, x=table["x"] + in_x * c, y=table["y"] * np.exp((in_x + in_y) * c))


def default(table, formula="y ~ x + z", **options):
    return tpwd.fit_network(formula, table, "i", "j", **options)


def test_a_factor_leaves_the_default_slope_and_its_interval_right():
    tables = [confounded(seed, in_y=0.1) for seed in range(8)]
    found = pd.DataFrame(default(table).tidy().loc["x"] for table in tables)
    errors = found["estimate"] - 1
    assert abs(errors.mean()) < 3 * found["std_error"].mean() / np.sqrt(len(tables))
    assert (errors.abs() < 3 * found["std_error"]).all()
    assert np.mean([fit(table).params["x"] for table in tables]) > 1 + 2 * errors.abs().mean()


def test_the_slope_leaves_nothing_to_a_regression_with_a_dummy_for_each_loading(monkeypatch):
    seen, find = [], projection.find_factors
    monkeypatch.setattr(projection, "find_factors", lambda *a: seen.append(find(*a)) or seen[0])
    table = confounded()
    result = default(table, n_groups=2, vcov="robust")
    i, j, mean = table["i"], table["j"], result.fitted_values
    table = table.assign(g=result.sender_groups[i].values, h=result.receiver_groups[j].values)
    loadings = [np.eye(42)[i] * factor[j, None] for factor in seen[0].receivers.T]
    loadings += [np.eye(42)[j] * factor[i, None] for factor in seen[0].senders.T]
    columns = np.hstack([table[["x", "z"]], dummies(table, True), *loadings])
    basis = np.linalg.svd(columns[:, 2:], full_matrices=False)[0]
    columns = np.hstack([columns[:, :2], basis[:, : np.linalg.matrix_rank(columns[:, 2:])]])
    step = sm.WLS(table["y"] / mean - 1, columns, mean).fit(cov_type="HC0")
    assert min(result.n_factors) > 0
    assert_allclose(step.params.iloc[:2], 0, atol=result.std_errors.min() / 50)
    assert_allclose(result.cov, step.cov_params().iloc[:2, :2], rtol=1e-4)
    assert_allclose(result.resids.groupby(i).sum(), 0, atol=1e-4)


def test_a_regressor_that_is_all_factor_keeps_its_slope_and_the_summary_says_on_what():
    result = default(confounded(), "y ~ x + c")
    assert (abs(result.params - [1, 0.2]) < 3 * result.std_errors).all()
    assert result.std_errors["c"] < 0.1
    assert "Factors cannot be told from c" in str(result.summary())


@pytest.mark.parametrize(("change", "tolerance"), [({}, 1e-6), ({"dtype": "float32"}, 1e-2)])
def test_units_names_and_precision_change_nothing(change, tolerance):
    table = confounded()
    other = table.assign(
        i=99 - table["i"], j=99 - table["j"], y=1e9 * table["y"], x=100 * table["x"] + 7
    )
    found, expected = default(other, **change), default(table)
    assert_allclose(found.params * [100, 1], expected.params, rtol=tolerance)
    assert_allclose(found.std_errors * [100, 1], expected.std_errors, rtol=tolerance)


def test_auto_is_plain_ppml_only_with_one_group_and_needs_no_splits():
    table = confounded()
    assert default(table).vcov == "known_groups"
    assert default(table, n_groups=1).n_factors == (0, 0)
    assert min(default(table, n_groups=1, projection="robust").n_factors) > 0
