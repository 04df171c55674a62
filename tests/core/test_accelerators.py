"""Every step that a float32 fit sends to the device lowers for GPUs and TPUs."""

import re
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests import points
from tpwd_jax import core
from tpwd_jax.core.clustering import Dendrogram
from tpwd_jax.core.distances.square import distances_here
from tpwd_jax.core.estimator import conclude
from tpwd_jax.core.paths import sweep
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.rounds import iterate
from tpwd_jax.core.settings import Settings, settings_of, values_of
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.effect_errors import effect_variances
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture import likelihood
from tpwd_jax.mixture.em import Mixture
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.mixture.membership import Classifier, classify, fit_error_model, group_chances
from tpwd_jax.models.gfe import exploration
from tpwd_jax.options import Estimator

N, T, K, G = 20, 6, 2, 4


def floats(*shape):
    return jax.numpy.ones(shape, np.float32)


Y, X, BETA, PSI, LABELS = floats(N, T), floats(N, T, K), floats(K), floats(), np.zeros(N, np.int32)
WHOLE = np.ones((N, 1), bool)
NOISE = ErrorModel(floats(), floats(), np.int32(0))


def device_steps(observed, effects, **options):
    options = Estimator(effects=effects, dtype="float32", **options)
    effects, cells = options.effects, Cells(Y, X, observed)
    settings, values = settings_of(options, N, K, 0, "device"), values_of(options, N, T, K)
    found = iterate(cells, jax.tree.map(jax.numpy.asarray, values), settings).best
    kinds = Kinds((1, 0), (False, False), (False, True), False) if options.is_robust else None
    data, level = cells[:3], effects.by_unit
    tree = Dendrogram(LABELS, LABELS[1:], LABELS[1:], LABELS[1:], None)
    return [
        conclude(
            cells, cells, found.partition, LABELS, True, values, kinds, settings, options.refine
        ),
        effect_variances(Y, observed, LABELS, floats(N, K), floats(G, T, K), None, None, effects),
        sweep(*data, tree, effects),
        fit_error_model(Y, observed, floats(N), level),
        classify(*data, LABELS, Classifier(BETA, floats(T), floats(G, T), floats(G), NOISE), level),
    ]


def soft_steps():
    seen, effects = np.ones((1, N, T), bool), Effects.GROUP_TIME_UNIT
    blocks = likelihood.Units(floats(1, N, T, K + 1), seen, X[None], floats(1, N, T * K))
    objective = likelihood.Objective(blocks, floats(K, K), PSI, np.True_)
    mixture = Mixture(BETA, floats(G, T, K + 1), floats(G), NOISE)
    model = Classifier(BETA, floats(T), floats(G, T), floats(G), NOISE)
    maximum = likelihood.maximise(objective, mixture, PSI, effects)
    return [
        maximum,
        likelihood.infer(objective, maximum, effects),
        group_chances(Y, X, seen[0], model, True),
    ]


def public_steps():
    return [
        jax.hessian(core.nnr_objective)(BETA, Y, X, PSI),
        jax.grad(lambda y: core.nn(y, X).beta[0])(Y),
        core.project(Y, X, LABELS, G),
        exploration._first_steps(Cells(Y, X, jax.numpy.asarray(WHOLE)), floats(3), Settings()),
    ]


def check_lowering(text, with_svd=False):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert with_svd or not re.search("gesdd|gesvd", text)
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []
    assert not re.search(r"\bf64\b|xf64", text)


@pytest.mark.parametrize(
    "program",
    [
        public_steps,
        soft_steps,
        lambda: device_steps(jax.numpy.asarray(WHOLE), "group_time", tuning="paper"),
        lambda: device_steps(jax.numpy.ones((N, T), bool), "group_time+unit"),
        lambda: device_steps(jax.numpy.asarray(WHOLE), "group"),
    ],
    ids=["core", "soft", "paper", "unbalanced with unit effects", "time-invariant"],
)
@pytest.mark.slow
def test_steps_lower_at_full_precision_without_float64(program):
    check_lowering(jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])().mlir_module())


def test_the_distances_take_an_accelerators_tiles_there():
    def loops(platform):
        triads = jax.jit(lambda v: distances_here(v, v, np.int32(4096), "triad"))
        v = jax.ShapeDtypeStruct((4096, 20), np.float32)
        return jax.export.export(triads, platforms=[platform])(v).mlir_module()

    assert "x512x512x" in loops("cuda")
    assert "x512x512x" not in loops("cpu")


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("level", [0, 1000])
@pytest.mark.slow
def test_float32_gives_the_partition_and_slope_of_float64(level, refine):
    drawn = tpwd.simulate(90, 20, 3)
    y = drawn.y + level * drawn.y.std()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "float32")
        single = points.fit_arrays(y, drawn.x, dtype="float32", refine=refine)
    double = points.fit_arrays(y, drawn.x, refine=refine)
    assert_array_equal(single.groups, double.groups)
    assert_allclose(single.params, double.params, atol=1e-4)


@pytest.mark.slow
def test_float32_warns_where_rounding_swamps_the_noise():
    drawn = tpwd.simulate(90, 20, 3)
    with pytest.warns(tpwd.TPWDWarning, match="float32 cannot be trusted"):
        points.fit_arrays(drawn.y + 1e5, drawn.x, dtype="float32")


@pytest.mark.slow
def test_a_device_without_float64_defaults_to_float32(monkeypatch):
    drawn = tpwd.simulate(90, 20, 3)
    expected = points.fit_arrays(drawn.y, drawn.x, dtype="float32").params
    monkeypatch.setattr("tpwd_jax.device.precision._has_float64", lambda: False)
    assert_array_equal(points.fit_arrays(drawn.y, drawn.x).params, expected)
    with pytest.raises(tpwd.TPWDError, match="no float64"):
        points.fit_arrays(drawn.y, drawn.x, dtype="float64")
    assert not jax.config.jax_enable_x64
