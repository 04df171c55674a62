import jax
import numpy as np
import pytest

from tpwd_jax import TPWDError
from tpwd_jax.device.precision import precision
from tpwd_jax.inference.intervals import delta_method
from tpwd_jax.linear.covariance import Covariance


@pytest.mark.parametrize(("has_float64", "tolerance"), [(True, 1e-14), (False, 1e-6)])
def test_delta_needs_no_cpu_backend(monkeypatch, has_float64, tolerance):
    present = jax.local_devices

    def without_cpu(*arguments, backend=None):
        return present(*arguments, backend=backend and "absent")

    def ratio(b):
        assert b.dtype == ("float64" if has_float64 else "float32")
        return b[1] / (1 - b[0])

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    monkeypatch.setattr("tpwd_jax.device.precision._has_float64", lambda: has_float64)
    row = delta_method(ratio, np.array([0.3, 0.1]), Covariance(np.eye(2), np.full(2, np.inf)), 0.95)
    assert row["estimate"] == pytest.approx(1 / 7, rel=tolerance)
    assert row["std_error"] == pytest.approx(np.hypot(0.1 / 0.49, 1 / 0.7), rel=tolerance)


def test_float64_work_goes_to_the_cpu_where_the_device_has_none(monkeypatch):
    monkeypatch.setattr("tpwd_jax.device.precision._has_float64", lambda: False)
    with precision("float32"):
        assert jax.default_device.value is None
    with precision("float64"):
        assert jax.default_device.value.platform == "cpu"
    monkeypatch.setattr("tpwd_jax.device.precision.local_cpu", lambda: None)
    with pytest.raises(TPWDError, match="Add cpu to JAX_PLATFORMS"), precision("float64"):
        pass
