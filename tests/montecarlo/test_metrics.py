import itertools
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpwd_jax import TPWDError
from tpwd_jax.montecarlo import precision, rand_index, recall


@given(st.lists(st.tuples(st.integers(-2, 3), st.sampled_from("abc")), min_size=2, max_size=40))
def test_against_a_count_of_the_pairs(units):
    pairs = Counter((a[0] == b[0], a[1] == b[1]) for a, b in itertools.combinations(units, 2))
    hits, false, missed = pairs[True, True], pairs[True, False], pairs[False, True]
    labels = list(zip(*units, strict=True))
    assert precision(*labels) == (hits / (hits + false) if hits + false else 1)
    assert recall(*labels) == (hits / (hits + missed) if hits + missed else 1)
    assert rand_index(*labels) == (hits + pairs[False, False]) / pairs.total()


def test_partitions_of_different_lengths():
    with pytest.raises(TPWDError, match="one label a unit"):
        rand_index([0, 1], [0, 1, 1])
