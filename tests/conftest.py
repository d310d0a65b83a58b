import os
from pathlib import Path

import numpy as np
import pytest

from tests.oracles import PAD_MODES


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=[*PAD_MODES, "unknown"])
def boundary(request):
    return request.param


@pytest.fixture(params=["identity", "gradient", "laplacian"])
def regularizer(request):
    return request.param


@pytest.fixture
def data():
    folder = os.environ.get("KRONPREC_DATA")
    if not folder or not (Path(folder) / "satellite.mat").exists():
        pytest.skip("KRONPREC_DATA does not name the folder of real problems")
    return Path(folder)
