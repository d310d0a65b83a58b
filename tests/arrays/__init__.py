from importlib.util import find_spec

import pytest

needs_a_library = pytest.mark.skipif(
    not any(map(find_spec, ["torch", "jax", "cupy", "array_api_strict"])),
    reason="PyTorch, JAX and CuPy are not installed; `make test-arrays` installs the first two, and runs these",
)
