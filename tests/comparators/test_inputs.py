import jax
import numpy as np
import pytest

from tpwd_jax import TPWDError
from tpwd_jax.comparators import gfe, gfe_bic, ife, oracle, post_spectral, spectral


@pytest.mark.parametrize("estimator", [gfe, gfe_bic, spectral, post_spectral, ife])
def test_shared_refusals(estimator, draw):
    for n_groups in (0, 2.5, True, None):
        with pytest.raises(TPWDError, match="n_groups must be a whole number"):
            estimator(draw.y, draw.x, n_groups)
    with pytest.raises(TPWDError, match="seed"):
        estimator(draw.y, draw.x, 3, seed=-1)
    with pytest.raises(TPWDError, match="fewer"):
        estimator(draw.y, draw.x, 90)
    with pytest.raises(TPWDError, match="'x1' is collinear"):
        estimator(draw.y, draw.x[..., [0, 0]], 3)
    with pytest.raises(TPWDError, match="shape"):
        estimator(draw.y, draw.x[1:], 3)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("estimator", [spectral, post_spectral, ife])
def test_missing_cells_are_refused_by_name(estimator, gappy):
    with pytest.raises(TPWDError, match=f"^{estimator.__name__} needs a balanced panel"):
        estimator(gappy.y, gappy.x, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: spectral(d.y, d.x, 4), "at least 9 periods"),
        (lambda d: post_spectral(d.y, d.x, 4), "at least 9 periods"),
        (lambda d: post_spectral(d.y, None, 8), "an eigenvector a group"),
        (lambda d: spectral(d.y, None, 3), "only a slope"),
        (lambda d: ife(d.y, None, 3), "only a slope"),
        (lambda d: ife(d.y, d.x, 7), "exactly"),
        (lambda d: ife(d.y, d.x, 3, starts="random"), "number of random starts"),
        (lambda d: gfe(d.y, d.x, 3, starts=0), "starts must be"),
        (lambda d: gfe(d.y, d.x, 3, starts=[1.0, 2.0]), "2 columns"),
        (lambda d: gfe_bic(d.y, d.x, 80), "no estimate of the variance"),
        (lambda d: oracle(d.y, d.x, d.groups[1:]), "one label for each"),
        (lambda d: oracle(d.y, d.x, np.where(d.groups, 1, np.nan)), "Unit 0 has no group"),
        (lambda d: oracle(d.y, d.x, d.groups, n_groups=2), "holds 3 groups"),
        (lambda d: oracle(d.y, d.x, np.arange(90)), "absorb the regressor x0"),
    ],
)
def test_what_one_comparator_cannot_take(call, message, draw):
    with pytest.raises(TPWDError, match=message):
        call(draw)


@pytest.mark.parametrize("estimator", [gfe, spectral, post_spectral, ife])
def test_a_nearby_size_compiles_nothing(estimator, draw, caplog):
    estimator(draw.y, draw.x, 3)
    with jax.log_compiles():
        estimator(draw.y[:-7], draw.x[:-7], 3)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("estimator", "module", "starts"), [(gfe, "grouped", 1000), (ife, "interactive", 20)]
)
def test_an_accelerators_batches_of_starts_give_the_same_slope(
    estimator, module, starts, draw, monkeypatch
):
    expected = estimator(draw.y, draw.x, 3, starts=starts).params
    monkeypatch.setattr(f"tpwd_jax.comparators.{module}.on_cpu", lambda: False)
    np.testing.assert_allclose(estimator(draw.y, draw.x, 3, starts=starts).params, expected, 1e-7)
