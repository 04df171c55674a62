import jax
import pytest

from tpwd_jax.device import compiling
from tpwd_jax.device.compiler_options import cpu_options


def test_an_option_that_xla_lacks_is_left_out_and_the_others_stay():
    known = {"xla_backend_optimization_level": 0}
    assert cpu_options(xla_no_such_option=1, **known) == known


@pytest.mark.parametrize("options", [compiling._HASTY, compiling._WIDE])
def test_the_installed_xla_takes_the_options_that_speed_rests_on(options):
    # Newer versions have one kind of emitter, and so no switch for it.
    assert set(options) - set(cpu_options(**options)) <= {"xla_cpu_use_fusion_emitters"}


def test_other_backends_get_no_options(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert cpu_options.__wrapped__(xla_cpu_prefer_vector_width=512) is None
