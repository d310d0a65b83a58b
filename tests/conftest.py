import os
from pathlib import Path

import numpy as np
import pytest

from kronprec.cli import main
from tests import commands
from tests.combinations import BOUNDARIES, REGULARIZERS


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=BOUNDARIES)
def boundary(request):
    return request.param


@pytest.fixture(params=REGULARIZERS)
def regularizer(request):
    return request.param


@pytest.fixture
def data():
    folder = os.environ.get("KRONPREC_DATA")
    if not folder or not (Path(folder) / "satellite.mat").exists():
        pytest.skip("KRONPREC_DATA does not name the folder of real problems")
    return Path(folder)


@pytest.fixture
def run(capsys):
    """Run a command line, check its exit status, and return what it printed."""

    def command(line, status=0):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return command


@pytest.fixture
def deblur_file(run, tmp_path, monkeypatch):
    """Deblur in an empty folder at the damp of `commands.restored`. With `refused`, expect that error and no output."""
    monkeypatch.chdir(tmp_path)

    def command(source, output="out.npy", psf=commands.PSF, more="", refused=None):
        if not isinstance(psf, str):
            np.save("psf.npy", psf)
        line = f"deblur {source} --psf {psf if isinstance(psf, str) else 'psf.npy'} -o {output} --damp 0.08 {more}"
        before = set(Path().iterdir())
        printed = run(line if refused else f"{line} --force", status=int(bool(refused)))
        if refused:
            assert refused in printed.err
            assert printed.err.count("\n") == 1
            assert set(Path().iterdir()) == before
        command.printed = printed
        return np.load(output) if output.endswith(".npy") and not refused else None

    return command
