import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests import points
from tests.warned import may_warn
from tpwd_jax.montecarlo.metrics import precision, rand_index

factors = st.builds(
    lambda sign, power: sign * 10**power, st.sampled_from([-1, 1]), st.floats(-6, 6)
)
MODELS = [
    ({}, {}),
    ({}, {"refine": True}),
    ({}, {"linkage": "average_squared"}),
    ({"missing": 0.1}, {}),
    ({"missing": 0.1}, {"effects": "group_time+unit"}),
]


@pytest.mark.parametrize(("design", "options"), MODELS, ids=str)
@given(seed=st.integers(0, 99), scales=st.tuples(factors, factors, factors))
@pytest.mark.slow
@may_warn("The groups are poorly", "The iteration", "The slope moves")
def test_units_time_effects_and_order_change_nothing(design, options, seed, scales):
    drawn = tpwd.simulate(24, 8, 3, seed, slope=[1.0, -0.5], **design)
    rng = np.random.default_rng(seed)
    order, shifts = rng.permutation(24), 100 * rng.normal(size=(8, 3))
    y = scales[0] * (drawn.y + shifts[:, 0])
    x = scales[1:] * (drawn.x + shifts[:, 1:])
    plain = points.fit_arrays(drawn.y, drawn.x, **options)
    changed = points.fit_arrays(y[order], x[order][..., ::-1], **options)
    assert rand_index(changed.groups, plain.groups.loc[order[changed.groups.index]]) == 1
    signs = np.sign(scales[0] * np.array(scales[1:]))
    assert_allclose(changed.tstats.values[::-1] * signs, plain.tstats, rtol=1e-6)


@pytest.mark.parametrize("size", [3, 100, 1e6])
def test_one_outlying_unit_merges_no_groups(size):
    for seed in range(5):
        drawn = tpwd.simulate(90, 20, 3, seed)
        y = drawn.y.copy()
        y[0] += size * np.random.default_rng(seed).normal(size=20)
        result = points.fit_arrays(y, drawn.x)
        assert 0 in result.diagnostics.singletons
        assert precision(result.groups[1:], drawn.groups[1:]) > 0.95


def test_heavy_tails_merge_no_groups():
    for seed in range(20):
        drawn = tpwd.simulate(90, 20, 3, seed, tail_df=3)
        assert precision(points.fit_arrays(drawn.y, drawn.x).groups, drawn.groups) > 0.9


@pytest.mark.parametrize(
    "choice",
    [{"distance": name} for name in ("triad_mean", "euclidean")]
    + [{"linkage": name} for name in ("single", "complete", "average_squared")],
    ids=str,
)
@may_warn("The slope moves")
@pytest.mark.slow
def test_the_rule_suits_the_other_distances_and_linkages(choice):
    draws = [tpwd.simulate(90, 20, 3, seed) for seed in range(10)]
    scores = [
        rand_index(points.fit_arrays(1000 * d.y, d.x, **choice).groups, d.groups) for d in draws
    ]
    assert np.mean(scores) > 0.95


@pytest.mark.parametrize("refine", [False, True])
@may_warn("No standard error")
def test_data_without_noise_give_the_truth(refine):
    drawn = tpwd.simulate(90, 20, 3, noise=0)
    result = points.fit_arrays(drawn.y, drawn.x, refine=refine)
    assert_array_equal(result.groups, drawn.groups)
    assert_allclose(result.params, drawn.beta)


def test_copies_of_every_unit_keep_the_groups():
    drawn = tpwd.simulate(45, 20, 3)
    result = points.fit_arrays(np.vstack([drawn.y] * 2), np.vstack([drawn.x] * 2))
    assert_array_equal(result.groups[:45], result.groups[45:])
    assert rand_index(result.groups[:45], drawn.groups) > 0.9


@pytest.mark.parametrize("starts", [[0, 99], [10, 99], [5, 10, 15, 99]], ids=str)
@may_warn("The slope that you asked for")
def test_a_treatment_dummy_is_estimated_as_with_known_groups(starts):
    for seed in range(5):
        drawn = tpwd.simulate(90, 20, 3, seed)
        treated = np.arange(20) >= np.random.default_rng(seed).choice(starts, (90, 1))
        y, x = drawn.y + treated, np.dstack([drawn.x, treated])
        known = tpwd.comparators.oracle(y, x, drawn.groups)
        assert np.all(np.abs(points.fit_arrays(y, x).params - known.params) < known.std_errors)
