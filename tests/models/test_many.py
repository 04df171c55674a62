"""`fit_many` and the results along a path are all `fit_arrays`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests.warned import may_warn

pytestmark = may_warn("The (groups|slope|iteration|grouping)", "Most units")

DRAWS = [tpwd.simulate(40, 7, 3, seed) for seed in range(6)]
Y, X = np.array([drawn.y for drawn in DRAWS]), np.array([drawn.x for drawn in DRAWS])


def assert_rows_equal(many, results):
    for row, result in enumerate(results):
        if result is not None:
            assert_allclose(many.params[row], result.params, rtol=1e-9)
            assert_allclose(many.std_errors[row], result.std_errors, rtol=1e-7)
            assert_allclose(many.conf_int()[row], result.conf_int(), rtol=1e-7)
            assert_array_equal(many.groups[row], result.groups)
            assert (many.n_groups[row], many.converged[row]) == (result.n_groups, result.converged)


@pytest.mark.parametrize(
    "options", [{}, {"projection": "ols", "splits": 3}, {"tuning": "paper", "iterations": 4}]
)
@pytest.mark.slow
def test_it_equals_a_loop_and_a_panel_that_fails_spoils_no_other(options):
    y, x = Y.copy(), X.copy()
    x[1], y[3, 0, 0] = 1, np.inf
    with pytest.warns(tpwd.TPWDWarning, match="2 of the 6 fits failed"):
        many = tpwd.fit_many(y, x, **options)
    assert "is constant" in many.failures[1]
    assert "finite" in many.failures[3]
    assert np.isnan(many.params[[1, 3]]).all()
    assert not many.converged[[1, 3]].any()
    loop = [None if b in (1, 3) else tpwd.fit_arrays(y[b], x[b], **options) for b in range(6)]
    assert_rows_equal(many, loop)


@pytest.mark.slow
def test_a_list_of_masked_arrays_keeps_its_masks():
    holes = np.random.default_rng(0).random(Y.shape) < 0.1
    masked = [[*np.ma.array(np.where(holes, 999, v), mask=holes)] for v in (Y, X[..., 0])]
    expected = tpwd.fit_many(np.where(holes, np.nan, Y), X, tuning="paper").params
    assert_array_equal(tpwd.fit_many(*masked, tuning="paper").params, expected)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ([Y[0], Y[1, 1:]], {}),
        (Y[0], {"psi": [0.1, [0.2, 0.3]]}),
        (Y, {"weights": [Y[0], Y[0, 1:]]}),
    ],
)
def test_ragged_input_is_refused_by_name(y, options):
    with pytest.raises(tpwd.TPWDError, match=f"parts of {[*options, 'y'][0]} differ in shape"):
        tpwd.fit_many(y, **options)


@may_warn("No standard error")
def test_one_panel_stands_for_all_tuning_values():
    psis, thresholds = [0.02, 0.05, 0.1], [0.05, 0.1, 0.2]
    many = tpwd.fit_many(Y[0], X[0], psi=psis, threshold=thresholds, splits=3, projection="ols")
    pairs = zip(psis, thresholds, strict=True)
    assert_rows_equal(
        many,
        [
            tpwd.fit_arrays(Y[0], X[0], psi=p, threshold=c, splits=3, projection="ols")
            for p, c in pairs
        ],
    )
    with pytest.raises(tpwd.TPWDError, match="one for each of B fits"):
        tpwd.fit_many(Y, X, psi=psis)
    with pytest.raises(tpwd.TPWDError, match="use fit_arrays"):
        tpwd.fit_many(Y[0], X[0])


def test_a_row_of_the_path_is_a_whole_result_with_the_errors_that_the_path_can_carry():
    result = tpwd.fit_arrays(Y[0], X[0], splits=3, projection="ols")
    known, split = (
        result.threshold_path(5, vcov=vcov).query("n_groups == 5").iloc[0]
        for vcov in ("known_groups", "split")
    )
    assert split["se(x0)"] >= known["se(x0)"]
    for other in result.at(n_groups=5), result.at(threshold=known.threshold):
        assert other.n_groups == 5
        assert_allclose([*other.params, *other.std_errors], split[["x0", "se(x0)"]].astype(float))
    at_psi = tpwd.fit_arrays(Y[0], X[0], splits=3, psi=0.05, projection="ols")
    assert_allclose(result.psi_path([0.05], vcov="split")["se(x0)"], at_psi.std_errors)
    with pytest.raises(tpwd.TPWDError, match="either n_groups or threshold"):
        result.at()
