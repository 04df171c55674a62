import jax
import numpy as np
import pytest

from tpwd_jax.device import compiling
from tpwd_jax.device.compiler_options import OPTIONS, Effort, cpu_options, options_for


def test_an_option_that_xla_lacks_is_left_out_and_the_others_stay():
    known = {"xla_backend_optimization_level": 0}
    assert cpu_options(xla_no_such_option=1, **known) == known


@pytest.mark.parametrize("effort", Effort)
def test_the_installed_xla_takes_the_options_that_speed_rests_on(effort):
    # Newer versions have one kind of emitter, and so no switch for it.
    assert set(OPTIONS[effort]) - set(options_for(effort)) <= {"xla_cpu_use_fusion_emitters"}


def test_a_long_sum_in_float32_keeps_its_digits():
    values = np.full(100_000, 0.1, np.float32)
    assert compiling.run(lambda values: values.sum(), values) == pytest.approx(10_000, rel=1e-6)


def test_other_backends_get_no_options(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert cpu_options.__wrapped__(xla_cpu_prefer_vector_width=512) is None
