"""Every benchmark runs in its quick form, and the peers solve the problem that we do."""

import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from benchmarks import circulant_pcg, convergence, picture, worked_example
from benchmarks.__main__ import COMMAND as BENCHMARKS
from benchmarks.__main__ import PAPER
from benchmarks.cases import Case
from benchmarks.harness import Run
from benchmarks.peers import EqualAccuracy
from benchmarks.tuning.__main__ import COMMAND as TUNING
from tests.oracles import blur_matrix, input_shape, relative_error, tikhonov

COMMANDS = dict.fromkeys(BENCHMARKS.folders, BENCHMARKS) | dict.fromkeys(TUNING.folders, TUNING)
#: Makes an interpreter behave like a plain install: no extra can be imported, and none has a version.
PLAIN_INSTALL = """
import importlib.metadata, runpy, sys

extras = "matplotlib PIL tifffile imagecodecs astropy h5py dask zarr xarray pyproximal skimage numba threadpoolctl pywt"
sys.modules.update(dict.fromkeys([*extras.split(), "pybaselines", "pyamg", "finufft", "astra", "array_api_compat"]))
installed_version = importlib.metadata.version

def version(name):
    if name not in ("numpy", "scipy", "pylops"):
        raise importlib.metadata.PackageNotFoundError(name)
    return installed_version(name)

importlib.metadata.version = version
"""


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", COMMANDS)
def test_quick_run_reports_and_draws(name, request, tmp_path):
    """One that asks for real problems is run on those too."""
    if COMMANDS[name].folders[name] == "arrays":
        pytest.importorskip("torch", reason="PyTorch is not installed; `make test-arrays` installs it, and runs this")
    with mock.patch.object(Run, "data", create=True, new_callable=mock.PropertyMock, return_value=None) as data:
        sources = quick_run(name, "", tmp_path / "generated")
    assert name != "corner" or "stand-in" in sources[0]
    if mock.call() in data.call_args_list:
        sources = quick_run(name, request.getfixturevalue("data"), tmp_path / "real")
        assert name != "corner" or "stand-in" not in sources[0]


def quick_run(name, data, folder):
    COMMANDS[name].main(["--quick", name, f"--data={data}", f"--output={folder}"])
    report = json.loads((folder / f"{name}.json").read_text())
    assert any(report["tables"].values())
    assert report["versions"]["scipy"]
    assert (folder / f"{name}.png").exists() or "Not run" in report["tables"]
    return report["sources"]


def plain_python(code, *arguments):
    command = [sys.executable, "-c", PLAIN_INSTALL + code, *arguments]
    environment = os.environ | {"KRONPREC_DATA": "", "PYTHONUTF8": "1"}
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", cwd=Path(__file__).parents[1], env=environment
    )


def plain_module(module, *arguments):
    return plain_python(f"runpy.run_module({module!r}, run_name='__main__')", *arguments)


@pytest.mark.examples
@pytest.mark.parametrize(
    ("module", "arguments", "command"),
    [("benchmarks", [], BENCHMARKS), ("benchmarks", ["--help"], BENCHMARKS), ("benchmarks.tuning", [], TUNING)],
    ids=["no names", "help", "tuning"],
)
def test_a_plain_install_lists_the_names_and_runs_nothing(module, arguments, command, tmp_path):
    process = plain_module(module, *arguments, f"--output={tmp_path}")
    assert process.returncode == 0
    listing = process.stdout.partition("\nnames:\n")[2]
    assert re.findall(r"^  (\w+) +\S", listing, re.MULTILINE) == list(command.folders)
    assert not any(tmp_path.iterdir())


@pytest.mark.examples
def test_a_plain_install_prints_the_papers_tables(tmp_path):
    process = plain_module("benchmarks", "paper", "--quick", f"--output={tmp_path}")
    assert process.returncode == 0, process.stderr
    notice, *reports = process.stdout.split("\n## ")
    assert re.fullmatch(r'No figures .* pip install "\.\[plot\]"\n', notice)
    assert [report.partition(":")[0] for report in reports] == list(PAPER)
    assert all("\n| --" in report for report in reports)
    assert {path.name for path in tmp_path.iterdir()} == {f"{name}.json" for name in PAPER}


@pytest.mark.examples
@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("benchmarks", ["corner", "quality", "--quick"], "bench"),
        ("benchmarks.tuning", ["forecast", "--quick"], "plot"),
        ("benchmarks.worked_example", [], "plot"),
    ],
)
def test_a_missing_extra_is_named_in_one_line_before_anything_runs(module, arguments, extra):
    process = plain_module(module, *arguments)
    assert process.returncode == 1
    assert not process.stdout
    assert re.fullmatch(rf'\w+ needs .* pip install "\.\[{extra}\]"\n', process.stderr)


@pytest.mark.examples
def test_on_a_plain_install_every_benchmark_loads_or_names_an_extra():
    code = """
from benchmarks.__main__ import COMMAND

for name in COMMAND.folders:
    try:
        COMMAND._load(name)
    except SystemExit as stop:
        assert "pip install" in stop.code
    else:
        print(name)
"""
    process = plain_python(code)
    assert process.returncode == 0, process.stderr
    assert {*PAPER, "solve", "grid"} <= set(process.stdout.split())


def test_all_runs_each_benchmark_once_and_no_tuning_tool(tmp_path):
    script = mock.Mock()
    with mock.patch("benchmarks.command.Command._load", return_value=script):
        BENCHMARKS.main(["paper", "all", "--data=", f"--output={tmp_path}"])
    assert [call.args[0].name for call in script.main.call_args_list] == list(BENCHMARKS.folders)
    assert not set(TUNING.folders) & set(BENCHMARKS.folders)


def test_an_unknown_name_is_refused(capsys):
    with pytest.raises(SystemExit):
        BENCHMARKS.main(["corner", "coner"])
    assert "nothing is named coner" in capsys.readouterr().err


def test_circulant_pcg_reaches_the_dense_solution(boundary, rng):
    psf = rng.random((4, 5)) / 10
    b = rng.random((9, 12))
    iterates = circulant_pcg.iterates(Case("", psf, b, b, boundary, (1, 3)), 0.3)
    x = next(itertools.islice(iterates, 3 if boundary == "periodic" else 60, None))
    dims = input_shape(psf.shape, b.shape, boundary)
    assert relative_error(x, tikhonov(blur_matrix(psf, b.shape, boundary, (1, 3)), b.ravel(), dims, 0.3)) < 1e-6


def test_peers_stop_at_our_distance_from_the_solution(rng):
    psf = rng.random((4, 5)) / 10
    b = rng.random((19, 22))
    case = Case("", psf, b, b, "zero", (1, 3))
    exact = tikhonov(blur_matrix(psf, b.shape, "zero", (1, 3)), b.ravel(), b.shape, 0.1)
    ours = case.solve(0.1).x
    peers = EqualAccuracy(case, 0.1, ours)
    for _, solve in peers.circulant(), peers.pylops():
        assert 0.2 < relative_error(solve(), exact) / relative_error(ours, exact) < 2


@pytest.mark.examples
@pytest.mark.parametrize("script", [convergence, picture, worked_example])
def test_the_manuals_pictures_are_drawn(script, tmp_path):
    script.main(str(tmp_path / "picture.png"))
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
