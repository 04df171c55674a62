"""The soft slope. Most tests share one shape, and so one set of programs."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests import naive, points
from tests.warned import may_warn
from tpwd_jax.device.compiling import run
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture import likelihood
from tpwd_jax.mixture.covariates import responds_to_errors
from tpwd_jax.models.gfe import soft as soft_slope

N, T = 90, 7


def soft(y, x=None, **options):
    return points.fit_arrays(y, x, refine="soft", **options)


def oracle(y, x, groups, effects="group_time"):
    beta, cov, *_ = naive.dummy_regression(y, x, groups, effects)
    return beta[0], np.sqrt(cov[0, 0])


@pytest.mark.parametrize(
    ("design", "effects"),
    [
        ({"paths": "random"}, "group_time"),
        ({"paths": "random", "unit_effects": 1, "missing": 0.05}, "group_time+unit"),
        ({"paths": "constant"}, "group"),
    ],
)
@pytest.mark.slow
def test_clear_groups_give_the_slope_and_error_of_least_squares(design, effects):
    drawn = tpwd.simulate(N, T, 3, noise=0.1, **design)
    result = soft(drawn.y, drawn.x, effects=effects)
    slope, error = oracle(drawn.y, drawn.x, drawn.groups, effects)
    assert result.n_groups == 3
    # The mixture also fits a correlation and a tail, which reweigh the cells a little.
    assert result.params.iloc[0] == pytest.approx(slope, abs=error / 3)
    assert result.std_errors.iloc[0] == pytest.approx(error, rel=0.1)
    rest = (
        drawn.y
        - drawn.x @ result.params.to_numpy()
        - result.group_effects.to_numpy()[result.groups]
    )
    if effects == "group_time+unit":
        rest -= result.unit_effects.to_numpy()[:, None]
    assert_allclose(result.resids, rest, atol=1e-10)


@pytest.mark.slow
def test_the_influence_is_the_score_times_the_whole_hessians_inverse(monkeypatch, x64):
    asked, soften = [], soft_slope.soften
    monkeypatch.setattr(soft_slope, "soften", lambda *given: asked.append(given) or soften(*given))
    drawn = tpwd.simulate(N, T, 3, paths="random", noise=0.3)
    soft(drawn.y, drawn.x, n_groups=3)
    [(_, mixtures)] = asked
    objective, maximum, effects = mixtures.objective, mixtures.candidates[0].fit, Effects.GROUP_TIME
    whole = likelihood.Likelihood(objective, maximum.frame, False)
    hessian = jax.jit(jax.hessian(whole.loss))(maximum.ascent.point)
    row = np.linalg.pinv(hessian)[0] * objective.slope_axes[0, 0] * maximum.frame.steps.slope[0]
    expected = jax.jit(partial(jax.jvp, whole.of_units))((maximum.ascent.point,), (row,))[1][0]
    error = run(likelihood.infer, objective, maximum, effects=effects)[1][:, 0] - expected
    assert np.linalg.norm(error) < 2 * likelihood._RESIDUAL * np.linalg.norm(expected)


@may_warn("The iteration")
@pytest.mark.slow
def test_close_groups_bias_it_less_than_hard_labels():
    gaps = []
    for seed in range(12):
        drawn = tpwd.simulate(N, T, 4, seed)
        fits = (soft(drawn.y, drawn.x), points.fit_arrays(drawn.y, drawn.x))
        known = oracle(drawn.y, drawn.x, drawn.groups)[0]
        gaps.append([fit.params.iloc[0] - known for fit in fits])
    bias, of_hard_labels = np.abs(np.mean(gaps, axis=0))
    assert bias < of_hard_labels / 2


@pytest.mark.parametrize("slope", [0.5, 0.8])
@pytest.mark.slow
def test_a_lagged_outcome_is_estimated_about_as_well_as_with_known_groups(slope):
    errors = []
    for seed in range(12):
        drawn = tpwd.simulate(N, T + 1, 3, seed, slope=None)
        y = drawn.y.copy()
        y[:, 0] += drawn.alpha[drawn.groups, 0] * slope / (1 - slope)
        for period in range(T):
            y[:, period + 1] += slope * y[:, period]
        y, x = y[:, 1:], y[:, :-1, None]
        errors.append([soft(y, x).params.iloc[0] - slope, oracle(y, x, drawn.groups)[0] - slope])
    rmse, of_oracle = np.sqrt(np.mean(np.square(errors), axis=0))
    assert rmse < 1.5 * of_oracle


@pytest.mark.slow
def test_a_units_influence_is_what_the_slope_loses_without_it(monkeypatch):
    drawn, fits = tpwd.simulate(N, T, 3, noise=0.45), []
    soften = soft_slope.soften
    monkeypatch.setattr(
        soft_slope, "soften", lambda *given: fits.append(soften(*given)) or fits[-1]
    )
    whole, some = soft(drawn.y, drawn.x, n_groups=3), np.arange(0, N, 5)
    assert whole.diagnostics.misclassified_share > 0.005
    losses = [
        whole.params - soft(np.delete(drawn.y, i, 0), np.delete(drawn.x, i, 0), n_groups=3).params
        for i in some
    ]
    influence = fits[0].fit.influence
    assert np.linalg.norm(losses - influence[some]) < 0.25 * np.linalg.norm(influence[some])
    assert_allclose(whole.cov, influence.T @ influence)


def test_only_a_regressor_that_follows_earlier_errors_is_said_to():
    rng = np.random.default_rng(0)
    errors, noise = rng.normal(size=(2, 2000, T))
    overlooked = np.outer(rng.choice([-1, 1], 2000), np.linspace(0, 2, T))
    x = np.dstack([noise + overlooked, noise + 0.4 * np.roll(errors, 2, 1) * (np.arange(T) > 1)])
    residuals = errors + overlooked - 0.5 * x[..., 0]  # of a group too few, and a wrong slope
    assert list(responds_to_errors(x, residuals, lagged_outcome=False)) == [False, True]


def test_row_order_and_units_of_measurement_change_nothing():
    drawn, rng = tpwd.simulate(N, T, 4), np.random.default_rng(0)
    order, result = rng.permutation(N), soft(drawn.y, drawn.x)
    other = soft(1e4 * drawn.y[order] + rng.normal(size=T), 7 - drawn.x[order] / 100)
    assert_allclose(other.params, -1e6 * result.params, rtol=1e-6)
    assert_allclose(other.tstats, -result.tstats, rtol=1e-6)
    assert_allclose(
        np.sort(other.group_probabilities, axis=1),
        np.sort(result.group_probabilities, axis=1)[order],
        atol=1e-6,
    )


@pytest.mark.slow
def test_clusters_and_splits_follow_the_soft_slope():
    frame = tpwd.simulate(N, T, 4).to_frame()
    frame["own"], frame["trio"] = -frame["unit"], (frame["unit"] - 1) // 3
    fit = partial(tpwd.fit, "y ~ x", frame, "unit", "time", refine="soft")
    plain, own = (fit(vcov="known_groups", cluster=level) for level in (None, "own"))
    split = fit(cluster="trio", splits=2)
    assert_allclose(own.cov, plain.cov)
    assert_array_equal(split.params, plain.params)
    assert split.known_groups_std_errors["x"] != pytest.approx(plain.std_errors["x"])
    assert split.std_errors["x"] >= split.known_groups_std_errors["x"]
    assert split.split_params.notna().all(axis=None)


def test_a_subsample_only_starts_the_mixture_of_all_units():
    """A spare group, which counts a little in the slope, depends on the sample that is drawn."""
    drawn = tpwd.simulate(N, T, 3)
    whole = soft(drawn.y, drawn.x)
    sampled = [soft(drawn.y, drawn.x, subsample=70, seed=seed) for seed in range(5)]
    assert list(sampled[0].history["stage"][-2:]) == ["assign", "refine"]
    slope, error = np.median([[each.params.item(), each.std_errors.item()] for each in sampled], 0)
    assert_allclose(slope, whole.params, atol=0.1 * whole.std_errors.iloc[0])
    assert_allclose(error, whole.std_errors, rtol=0.05)


def test_groups_are_the_most_probable_and_the_summary_names_the_slope():
    drawn = tpwd.simulate(N, T, 4)
    result = soft(drawn.y, drawn.x, n_groups=5)
    chances = result.group_probabilities
    assert chances.shape == (N, 5)
    assert_array_equal(chances.idxmax(axis=1), result.groups)
    assert 1 - chances.max(axis=1).mean() == pytest.approx(result.diagnostics.misclassified_share)
    assert "each unit counts in each group" in " ".join(str(result.summary()).split())


def test_a_mixture_that_stops_short_of_its_maximum_says_so(monkeypatch):
    for name in ("_GRADIENT_A_GROUP", "_GRADIENT_A_ROOT_UNIT"):
        monkeypatch.setattr(soft_slope, name, 0.0)
    drawn = tpwd.simulate(90, 7, 3)
    with pytest.warns(tpwd.TPWDWarning, match="mixture was still changing"):
        assert not points.fit_arrays(drawn.y, drawn.x, refine="soft").converged
