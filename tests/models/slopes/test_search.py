"""The groups that are found, their intervals, and the test of equal slopes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests.core.test_accelerators import check_lowering
from tests.models.slopes.samples import QUICK, SLOPES, N, T, drawn, fitted, table
from tests.warned import may_warn
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.error_model import gaussian_errors
from tpwd_jax.mixture.regressions import Regressions, Rules, run_regressions
from tpwd_jax.models.slopes import fit as slope_solution
from tpwd_jax.models.slopes.given_groups import _regressed
from tpwd_jax.models.slopes.search import standardise
from tpwd_jax.models.slopes.std_errors import match


def test_the_fit_is_free_of_the_datas_units_and_order():
    truth, order = drawn(noise=0.6), np.random.default_rng(0).permutation(N)
    options = QUICK | {"vcov": "split", "splits": 2}
    first = tpwd.fit_arrays(truth.y, truth.x, **options)
    scales = np.array([1e-4, 1e5])
    second = tpwd.fit_arrays(1e3 * truth.y[order] + 7, (truth.x[order] + 50) * scales, **options)
    assert first.diagnostics.misclassified_share > 0.01
    for name in ("group_params", "group_params_se"):
        ours, moved = (getattr(r, name).to_numpy()[r.groups] for r in (first, second))
        assert_allclose(moved * scales / 1e3, ours[order], rtol=1e-6)
    assert_allclose(second.equal_slopes_test, first.equal_slopes_test, rtol=1e-6)


@pytest.mark.slow
@may_warn("The test of equal slopes")
def test_paths_a_listed_slope_and_holes_are_found_together():
    slopes = np.column_stack([np.ones(3), SLOPES[:, 0]])
    truth = drawn(slope=slopes, paths="random", missing=0.15, tail_df=3)
    options = QUICK | {"effects": "group_time+unit", "slopes": ["x1"]}
    result = tpwd.fit_arrays(truth.y, truth.x, **options)
    assert_array_equal(result.groups, truth.groups)
    assert_allclose(result.group_params, slopes, atol=0.25)
    assert_array_equal(result.group_params["x0"], result.group_params.loc[0, "x0"])
    assert_allclose(result.group_params_se["x0"], result.std_errors["x0"])
    assert list(result.tidy().index[2:]) == [f"x1 [group {group}]" for group in range(3)]
    assert_array_equal(result.predict(truth.y, truth.x), truth.groups)
    assert result.equal_slopes_test["pvalue"] < 0.01

    # Slopes too close to tell one unit's from another's still differ among the paths' groups.
    truth = drawn(slope=1 + slopes / 15, paths="random", missing=0.15)
    test = tpwd.fit_arrays(truth.y, truth.x, **options).equal_slopes_test
    assert test["between_df"] == 2
    assert test["between_statistic"] > 6

    # The regressors follow the paths, and place the units where the outcome is too noisy to.
    truth, new = (
        drawn(s, slope=slopes / 4, paths=truth.alpha, noise=1.5, missing=0.15) for s in (0, 1)
    )
    result = tpwd.fit_arrays(truth.y, truth.x, n_groups=3, refine=True, **options)
    assert_array_equal(result.groups, truth.groups)
    assert_array_equal(result.predict(new.y, new.x), new.groups)

    # Free paths that happen to be equal must not hide the slopes.
    truth = drawn(slope=slopes / 2, missing=0.15)
    assert tpwd.fit_arrays(truth.y, truth.x, **options).n_groups == 3


def test_probabilities_and_new_units_follow_the_mixture_that_made_the_groups():
    truth, new = drawn(noise=0.6), drawn(1)
    result = tpwd.fit_arrays(truth.y, truth.x, **QUICK)
    chances = result.group_probabilities
    assert_array_equal(chances.idxmax(axis=1), result.groups)
    assert 1 - chances.max(axis=1).mean() == pytest.approx(result.diagnostics.misclassified_share)
    slopes = result.group_params.to_numpy()[result.predict(new.y, new.x)]
    assert_allclose(slopes, SLOPES[new.groups], atol=0.7)


@pytest.mark.parametrize("noise", [0, 1e-6])
@may_warn("No standard error")
def test_data_without_noise_give_the_true_slopes(noise):
    truth = drawn(noise=noise)
    assert_allclose(tpwd.fit_arrays(truth.y, truth.x, **QUICK).group_params, SLOPES, atol=1e-5)


def test_a_subsample_places_every_unit():
    assert_array_equal(fitted(vcov="known_groups", subsample=25).groups, drawn().groups)


def test_soft_slopes_are_those_of_least_squares_weighted_by_the_probabilities():
    truth = drawn(noise=0.7)
    hard, soft = (tpwd.fit_arrays(truth.y, truth.x, refine=r, **QUICK) for r in (False, "soft"))
    y, x = (v - v.mean(1, keepdims=True) for v in (truth.y, truth.x))
    chances = soft.group_probabilities.to_numpy()
    moments = np.einsum("ig,itk,itl->gkl", chances, x, x)
    weighted = np.linalg.solve(moments, np.einsum("ig,itk,it->gk", chances, x, y)[..., None])[
        ..., 0
    ]
    gaps = [np.abs(result.group_params.to_numpy() - weighted).max() for result in (soft, hard)]
    assert gaps[0] < 0.15 * gaps[1]


def test_splits_widen_the_errors_where_groups_are_in_doubt_and_only_there():
    clear, truth = fitted(), drawn(noise=0.8)
    assert_allclose(clear.group_params_se, fitted(vcov="known_groups").group_params_se, rtol=0.25)
    assert clear.group_stability.min() > 0.9
    split, known = (
        tpwd.fit_arrays(truth.y, truth.x, splits=6, **QUICK | {"vcov": vcov}).group_params_se
        for vcov in ("split", "known_groups")
    )
    assert (split >= known).all(axis=None)
    assert (split / known).mean(axis=None) > 1.3


def test_a_part_is_matched_by_its_members_and_not_by_its_labels():
    groups, labels = np.array([0, 0, 0, 1, 1, 3]), np.array([2, 2, 0, 0, 0, 1])
    found = match(groups, labels, np.array([[10.0], [11], [12]]), 4)
    assert_array_equal(found[:, 0], [12, 10, np.nan, 11])


def test_equal_slopes_are_not_rejected_for_unrelated_series_that_trend():
    pvalues = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        walks = np.cumsum(rng.normal(size=(N, T, 3)) + rng.normal(size=(N, 1, 3)), axis=1)
        result = tpwd.fit_arrays(walks[..., 0], walks[..., 1:], n_groups=1, **QUICK)
        pvalues.append(result.equal_slopes_test["pvalue"])
    assert np.mean(np.array(pvalues) < 0.05) <= 0.1
    assert fitted().equal_slopes_test["pvalue"] < 1e-4


def test_a_trend_that_the_model_lacks_does_not_pass_for_unequal_slopes():
    rng, trend = np.random.default_rng(0), np.linspace(0, 3, T)
    x = trend[:, None] + rng.normal(size=(N, T, 2))
    y = (trend + 0.1 * rng.normal(size=(N, T))) * (np.arange(N) % 2)[:, None]  # half never move
    assert tpwd.fit_arrays(y, x, n_groups=1, **QUICK).equal_slopes_test["pvalue"] > 0.01


@may_warn("The groups are poorly")
def test_one_group_is_found_where_there_is_one_and_more_come_with_a_warning():
    truth = drawn(slope=[1.0, 1.0])
    assert tpwd.fit_arrays(truth.y, truth.x, **QUICK).n_groups == 1
    with pytest.warns(tpwd.TPWDWarning, match="test of equal slopes does not reject"):
        assert tpwd.fit_arrays(truth.y, truth.x, n_groups=3, **QUICK).n_groups == 3


def test_four_groups_of_democracies_fit_nearly_as_well_as_the_published_ones(
    democracy_csv, monkeypatch
):
    monkeypatch.setattr(slope_solution, "equality_test", lambda *_: None)  # to spare compiling it
    formula = "democracy ~ lag(democracy) + lag(log_income)"
    options = QUICK | {"effects": "group_time", "n_groups": 4}
    result = tpwd.fit(formula, democracy_csv, "country", "year", **options)
    assert 13.539 < (result.resids**2).sum() < 1.02 * 13.540
    assert result.diagnostics.misclassified_share > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slopes": ["x3"]}, "'x3', which is no term"),
        ({"slopes": "groups"}, "Did you mean 'group'"),
        ({"slopes": []}, "a list of the terms"),
        ({"slopes": True}, "a list of the terms"),
        ({"slopes": "group", "threshold": 1}, 'threshold does not apply with slopes="group"'),
        ({"slopes": ["x1"], "tuning": "paper"}, "tuning does not apply with a list of slopes"),
        ({"slopes": "group", "n_groups": 46}, "only 45 units"),
        ({"slopes": "group", "n_groups": 65}, "at most 64"),
        ({"effects": "unit", "n_groups": 2}, "n_groups does not apply.*no groups to find"),
        ({"effects": "time+unit", "refine": True}, "refine does not apply"),
    ],
)
def test_options_that_do_not_apply_say_so(options, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        tpwd.fit("y ~ x1 + x2", table(), "unit", "time", **options)


def test_the_steps_lower_for_accelerators():
    def floats(*shape):
        return np.ones(shape, np.float32)

    y, x, seen, own = floats(8, 4), floats(8, 4, 2), np.ones((8, 4), bool), (True, False)
    start = Regressions(floats(8, 3), floats(8, 3), gaussian_errors(np.float32(1)), floats())
    rules = Rules(floats(), floats(), np.True_, np.True_, np.False_)

    def steps(y, x, seen, groups):
        return [
            standardise(y, x, seen, Effects.TIME_UNIT, own),
            run_regressions(
                jax.numpy.ones((8, 4, 3)), seen, start, rules, Effects.GROUP_TIME_UNIT, own
            ),
        ]

    def projection(y, x, seen, groups):
        return _regressed(Cells(y, x, seen), groups, floats(2), 3, Effects.TIME_UNIT)

    def lowered(step):
        export = jax.export.export(jax.jit(step), platforms=["cuda", "tpu"])
        return export(y, x, seen, np.zeros(8, np.int32)).mlir_module()

    check_lowering(lowered(steps))
    # Its one SVD, outside any loop, tells which slopes the groups identify.
    check_lowering(lowered(projection), with_svd=True)
