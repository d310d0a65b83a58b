"""Each library that is installed, on a GPU where it has one. NumPy cannot read array-api-strict's second device."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

WHY = "{} is not installed; `make test-arrays` installs the CPU builds"


def needed(module):
    pytest.importorskip("array_api_compat", reason=WHY.format("array-api-compat"))
    return pytest.importorskip(module, reason=WHY.format(module))


@dataclass
class Library:
    name: str
    put: Callable
    fetch: Callable
    #: Runs a function as fast as the library can. JAX compiles each operation of an eager call.
    compiled: Callable = lambda function: function

    def get(self, array):
        """Return it in NumPy, having checked that it is this library's and on its device."""
        sample = self.put(np.zeros(1))
        assert (type(array), array.device) == (type(sample), sample.device)
        return self.fetch(array)


@pytest.fixture
def torch():
    return needed("torch")


@pytest.fixture
def jax():
    jax = needed("jax")
    with_double = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield jax
    jax.config.update("jax_enable_x64", with_double)


@pytest.fixture
def strict_library():
    xp = needed("array_api_strict")
    device = xp.Device("device1")
    host = xp.Device("CPU_DEVICE")
    return Library("strict", lambda x: xp.asarray(x, device=device, copy=True), lambda x: np.asarray(x.to_device(host)))


@pytest.fixture
def torch_library(torch):
    device = "cuda" if torch.cuda.is_available() else "cpu"
    return Library("torch", lambda x: torch.tensor(np.array(x), device=device), lambda x: x.numpy(force=True))


@pytest.fixture
def jax_library(jax):
    return Library("jax", jax.numpy.asarray, np.asarray, jax.jit)


@pytest.fixture
def cupy_library():
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed; it needs a GPU")
    return Library("cupy", cupy.asarray, cupy.asnumpy)


@pytest.fixture(params=["strict", "torch", "jax", "cupy"])
def library(request):
    return request.getfixturevalue(f"{request.param}_library")


@pytest.fixture(params=["strict", "torch", "cupy"])
def eager_library(request):
    """Those whose every small operation is quick. JAX's iteration has a few tests of its own."""
    return request.getfixturevalue(f"{request.param}_library")


@pytest.fixture
def stays(monkeypatch):
    """Fail if any product is repeated on the host."""

    def refuse(self, what):
        pytest.fail(f"{what} went to the host")

    monkeypatch.setattr("kronprec._util.libraries.NeedsHost.__init__", refuse)
