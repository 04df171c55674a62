import numpy as np
import pytest

import tpwd_jax as tpwd
from tests import points
from tests.warned import may_warn


def test_well_separated_groups_raise_no_warning():
    for seed in range(10):
        drawn = tpwd.simulate(90, 20, 3, seed, paths="random")
        result = points.fit_arrays(drawn.y, drawn.x)
        assert result.warnings == ()
        assert result.diagnostics.misclassified_share < 0.05


def test_the_threshold_range_is_exactly_where_the_partition_holds():
    drawn = tpwd.simulate(90, 20, 3, slope=None)
    result = points.fit_arrays(drawn.y)
    low, high = result.diagnostics.threshold_range
    edges = [np.nextafter(low, 0), low, np.nextafter(high, 0), high]
    counts = [
        points.fit_arrays(drawn.y, threshold=edge).n_groups - result.n_groups for edge in edges
    ]
    assert counts == [1, 0, 0, -1]


def test_a_unit_halfway_between_two_groups_is_named():
    drawn = tpwd.simulate(90, 20, 3, slope=None, paths="random")
    y = drawn.y.copy()
    y[0] = (y[1:30].mean(0) + y[30:60].mean(0)) / 2
    assert list(points.fit_arrays(y, n_groups=3).diagnostics.between) == [0]


def test_poor_separation_warns():
    drawn = tpwd.simulate(90, 20, 1, slope=None)
    with pytest.warns(tpwd.TPWDWarning, match="poorly separated"):
        points.fit_arrays(drawn.y, n_groups=3, linkage="complete")


@may_warn("The groups only absorb", "The iteration")
def test_lone_units_warn_and_have_no_standard_errors():
    drawn = tpwd.simulate(90, 20, 3)
    with pytest.warns(tpwd.TPWDWarning, match="Most units are alone"):
        result = points.fit_arrays(drawn.y, drawn.x, n_groups=80)
    alone = result.groups[result.diagnostics.singletons]
    assert result.group_effects_se.isna().all(axis=1).sum() == len(alone) > 45


@pytest.mark.slow
def test_a_threshold_near_a_merge_of_real_groups_shows():
    drawn = tpwd.simulate(90, 20, 3)
    options = {"first_step": 1.0, "iterations": 1}
    _, merge = points.fit_arrays(
        drawn.y, drawn.x, n_groups=3, **options
    ).diagnostics.threshold_range
    result = points.fit_arrays(drawn.y, drawn.x, threshold=0.95 * merge, **options)
    assert result.diagnostics.threshold_sensitivity > 2


def test_many_units_with_overlapping_groups_show_the_bias():
    drawn = tpwd.simulate(10_000, 20, 3, noise=0.6)
    result = points.fit_arrays(drawn.y, drawn.x, subsample=90, refine=True)
    assert result.diagnostics.misclassification_bias > 1
    table = np.histogram2d(result.groups, drawn.groups, bins=(result.n_groups, 3))[0]
    wrong = 1 - table.max(1).sum() / 10_000
    assert result.diagnostics.misclassified_share == pytest.approx(wrong, rel=0.3)


@may_warn("The groups are poorly")
@pytest.mark.slow
def test_cohorts_that_share_no_period_warn():
    drawn = tpwd.simulate(90, 20, 3)
    y = drawn.y.copy()
    y[::2, :10] = y[1::2, 10:] = np.nan
    with pytest.warns(tpwd.TPWDWarning, match="2 sets that no unit links, starting in 0, 10"):
        points.fit_arrays(y, drawn.x)
    y[0] = drawn.y[0]
    assert "no unit links" not in " ".join(points.fit_arrays(y, drawn.x).warnings)


@pytest.mark.slow
def test_a_dummy_that_the_groups_take_up_warns():
    drawn = tpwd.simulate(90, 20, 3, paths="random")
    dummy = np.repeat((drawn.groups == 0) ^ (np.arange(90) % 15 == 0), 20).reshape(90, 20)
    with pytest.warns(tpwd.TPWDWarning, match="Fixed in time and related to the groups: 'x1'"):
        points.fit_arrays(drawn.y, np.dstack([drawn.x, dummy]), first_step=[1, 0])


@pytest.mark.slow
@may_warn("Refinement merges")
def test_a_refined_fit_knows_how_many_units_it_misplaces():
    expected, wrong = 0, 0
    for seed in range(40):
        drawn = tpwd.simulate(90, 7, 3, seed)
        result = points.fit_arrays(drawn.y, drawn.x, refine=True)
        table = np.histogram2d(result.groups, drawn.groups, bins=(result.n_groups, 3))[0]
        wrong += 90 - table.max(1).sum()
        expected += 90 * result.diagnostics.misclassified_share
    assert abs(wrong - expected) < 3 * np.sqrt(expected)
