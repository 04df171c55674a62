import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.spatial.distance import squareform

from tests import naive
from tpwd_jax.core.clustering import agglomerate, count_groups, cut, relabel, threshold_range

SUMMARIES = {
    "average": np.mean,
    "complete": np.max,
    "single": np.min,
    "average_squared": lambda block: np.mean(block**2),
}


@pytest.mark.parametrize("linkage", SUMMARIES)
@given(seed=st.integers(0, 1000), n_units=st.integers(3, 12), threshold=st.floats(0, 1))
def test_cut_equals_the_papers_algorithm(linkage, seed, n_units, threshold):
    d = squareform(np.random.default_rng(seed).random(n_units * (n_units - 1) // 2))
    tree = agglomerate(squareform(d), linkage)
    n_groups = count_groups(tree, threshold)
    assert_array_equal(cut(tree, n_groups), naive.agglomerate(d, threshold, SUMMARIES[linkage]))
    low, high = threshold_range(tree, n_groups)
    assert low <= threshold < high


def test_tied_heights_still_give_the_number_asked_for():
    tree = agglomerate(np.ones(15), "average")
    assert [len(set(cut(tree, n))) for n in range(1, 7)] == [1, 2, 3, 4, 5, 6]
    assert count_groups(tree, 1.0) == 1


def test_groups_are_numbered_by_size_then_first_unit():
    assert_array_equal(relabel(np.array([9, 4, 4, 7, 7, 2, 2, 2])), [3, 1, 1, 2, 2, 0, 0, 0])
