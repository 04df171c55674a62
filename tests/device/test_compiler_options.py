import jax

from tpwd_jax.device.compiler_options import cpu_options


def test_an_option_that_xla_lacks_is_left_out():
    assert cpu_options(xla_no_such_option=1) is None


def test_other_backends_get_no_options(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert cpu_options.__wrapped__(xla_cpu_prefer_vector_width=512) is None
