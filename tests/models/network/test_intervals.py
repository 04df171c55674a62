import numpy as np
import pytest
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests.models.network.samples import BLOCKS, dummy_regression, fit, fitted, network
from tpwd_jax.inference import splitting
from tpwd_jax.models.network.std_errors import Influence, dyadic


def test_the_dyadic_sandwich_sums_over_the_pairs_that_share_a_unit():
    random = np.random.RandomState(0)
    senders, receivers = np.arange(7), np.arange(3, 12)  # four are both, with flows to themselves
    levels = 3 + random.rand(1, 12)
    by_pair = levels[:, senders, None] + levels[:, None, receivers] + random.randn(1, 7, 9)
    pairs = [{i, j} for i in senders for j in receivers]
    linked = np.array([[bool(a & b) for a in pairs] for b in pairs])
    as_receiver = np.maximum(senders - 3, -1)
    found = dyadic(Influence(by_pair, by_pair, np.array([63.0])), as_receiver)
    assert_allclose(found.cov.item(), by_pair.ravel() @ linked @ by_pair.ravel())
    assert found.df == 6


def test_the_correction_for_leverage_is_near_hc2():
    table = network(24, 24, np.zeros((1, 1)), noise=1)
    table = table.assign(j=table["j"] + 100)
    exact = dummy_regression(table, blocks=False)
    columns, mean = exact.model.exog, exact.fittedvalues.to_numpy()
    weights = np.linalg.solve(columns.T * mean @ columns, columns.T)
    leverage = mean * np.einsum("kp,pk->p", weights, columns)
    scores = weights[:2] * (table["y"].to_numpy() - mean) / np.sqrt(1 - leverage)
    by_pair = np.zeros((2, 24, 24))
    by_pair[:, table["i"], table["j"] - 100] = scores
    expected = dyadic(Influence(by_pair, by_pair, np.full(2, 99)), np.full(24, -1)).cov
    result = fit(table, n_groups=1, vcov="auto")
    assert result.vcov == "known_groups"
    assert_allclose(result.std_errors, np.sqrt(np.diag(expected)), rtol=0.03)


def test_each_half_is_fitted_whole_and_the_sides_are_averaged(monkeypatch):
    table, sides, combine = network(blocks=BLOCKS / 2.5, noise=0.6), [], splitting.split_covariance

    def spy(slopes, shuffles, *rest):
        sides.append((slopes[0, 0], shuffles[0][0], combine(slopes, shuffles, *rest).cov))
        return combine(slopes, shuffles, *rest)

    monkeypatch.setattr(splitting, "split_covariance", spy)
    result = fit(table, vcov="split", splits=4)
    (slope, senders, by_senders), (other_slope, receivers, by_receivers) = sides
    # Regressors are scaled inside the fit, which leaves the dummy z as it is.
    assert_allclose(slope[1], fit(table[table["i"].isin(senders)]).params["z"])
    assert_allclose(other_slope[1], fit(table[table["j"].isin(receivers)]).params["z"])
    assert_allclose(result.cov.loc["z", "z"], (by_senders + by_receivers)[1, 1] / 2)
    assert (result.std_errors > result.known_groups_std_errors).any()


def test_by_default_the_halves_add_to_the_errors_with_known_groups():
    assert fitted().vcov == "split"
    assert_allclose(
        fitted().known_groups_std_errors, fit(network(), vcov="known_groups").std_errors
    )
    assert (fitted().std_errors >= fitted().known_groups_std_errors).all()


@pytest.mark.parametrize("vcov", ["split", "known_groups", "two_way", "robust"])
def test_a_dummy_for_one_pair_has_no_standard_error(vcov):
    table = network()
    table = table.assign(z=1.0 * (table.index == table.index[50]))
    with pytest.warns(tpwd.TPWDWarning, match="No standard error for 'z'.*single pair"):
        result = fit(table, vcov=vcov, splits=4)
    assert result.std_errors.isna().tolist() == [False, True]


def test_a_dummy_for_few_pairs_has_few_degrees_of_freedom():
    table = network()
    table = table.assign(z=1.0 * table.index.isin(table.index[[50, 400, 900, 1300]]))
    df = fit(table, vcov="known_groups").df
    assert df["z"] <= 3
    assert df["x"] > 20


def test_a_network_too_small_to_split_says_so():
    with pytest.warns(tpwd.TPWDWarning, match='too few halves.*vcov="known_groups"'):
        result = fit(network(7, 7, missing=0), vcov="split")
    assert result.std_errors.isna().all()
