import numpy as np
import pytest
from numpy.testing import assert_allclose

from tpwd_jax.inference.splitting import deal, split_covariance
from tpwd_jax.inference.stability import stability
from tpwd_jax.linear.covariance import Covariance

RANDOM = np.random.default_rng(0)
KEYS = RANDOM.random(60)


def known(influence):
    return Covariance(influence.T @ influence, np.full(influence.shape[1], 59.0))


@pytest.mark.parametrize(("n_parts", "n_shuffles"), [(2, 12), (4, 4)])
def test_parts_hold_every_unit_once_and_clusters_whole(n_parts, n_shuffles):
    clusters = np.arange(60) // 3
    shuffles = deal(KEYS, clusters, n_parts, 12, seed=0)
    assert len(shuffles) == n_shuffles
    for parts in shuffles:
        assert sorted(np.concatenate(parts)) == list(range(60))
        assert [len(set(clusters[part])) for part in parts] == [20 // n_parts] * n_parts


def test_the_deal_follows_the_data_and_not_the_order():
    order = RANDOM.permutation(60)
    shuffled = deal(7 * KEYS[order], None, 2, 3, seed=0)
    assert np.array_equal(order[np.array(shuffled)], deal(KEYS, None, 2, 3, seed=0))


def test_for_a_mean_the_splits_add_nothing():
    values = RANDOM.normal(size=(60, 2))
    influence, shuffles = (values - values.mean(0)) / 60, deal(KEYS, None, 2, 12, seed=0)
    found = split_covariance(values[shuffles].mean(2), shuffles, influence, known(influence))
    assert_allclose(found.cov, np.cov(values.T, ddof=0) / 60)
    assert list(found.df) == [12, 12]


def test_where_the_known_part_is_slight_it_is_a_quarter_of_the_squared_gap():
    estimates, influence = RANDOM.normal(size=(12, 2, 2)), 1e-6 * RANDOM.normal(size=(60, 2))
    found = split_covariance(estimates, deal(KEYS, None, 2, 12, 0), influence, known(influence))
    gaps = estimates[:, 0] - estimates[:, 1]
    assert_allclose(found.cov, gaps.T @ gaps / 12 / 4, rtol=1e-6)


def test_it_is_never_below_the_known_covariance():
    influence = RANDOM.normal(size=(60, 3))
    estimates = RANDOM.normal(size=(12, 2, 3)) * [0, 1, 100]
    found = split_covariance(estimates, deal(KEYS, None, 2, 12, 0), influence, known(influence))
    assert np.linalg.eigvalsh(found.cov - influence.T @ influence).min() > -1e-9


def test_stability_is_the_share_of_companions_that_recur():
    groups = np.array([0, 0, 0, 1, 1, 2, 2])
    refits = [(np.arange(6), np.array([5, 5, 3, 3, 3, 0]))]
    assert_allclose(stability(groups, refits), [1 / 2, 1 / 2, 0, 1 / 2, 1 / 2, 1, np.nan])
