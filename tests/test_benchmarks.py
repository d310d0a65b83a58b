"""Every benchmark runs in its quick form, and the peers solve the problem that we do."""

import itertools
import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from benchmarks import expert, picture, worked_example
from benchmarks.__main__ import NAMES, main
from benchmarks.cases import Case
from benchmarks.harness import Run
from benchmarks.peers import Finish
from tests.oracles import blur_matrix, input_shape, relative_error, tikhonov


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", NAMES)
def test_quick_run_reports_and_draws(name, request, tmp_path):
    """One that asks for real problems is run on those too."""
    with mock.patch.object(Run, "data", create=True, new_callable=mock.PropertyMock, return_value=None) as data:
        sources = quick_run(name, "", tmp_path / "generated")
    assert name != "corner" or "stand-in" in sources[0]
    if mock.call() in data.call_args_list:
        sources = quick_run(name, request.getfixturevalue("data"), tmp_path / "real")
        assert name != "corner" or "stand-in" not in sources[0]


def quick_run(name, data, folder):
    main(["--quick", name, f"--data={data}", f"--output={folder}"])
    report = json.loads((folder / f"{name}.json").read_text())
    assert any(report["tables"].values())
    assert report["versions"]["scipy"]
    assert (folder / f"{name}.png").exists() or "Not run" in report["tables"]
    return report["sources"]


@pytest.mark.examples
def test_the_command_lists_them():
    command = [sys.executable, "-m", "benchmarks", "--help"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True, cwd=Path(__file__).parents[1]).stdout
    assert all(name in printed for name in NAMES)


def test_the_expert_reaches_the_dense_solution(boundary, rng):
    psf, b = rng.random((4, 5)) / 10, rng.random((9, 12))
    x = next(
        itertools.islice(
            expert.iterates(Case("", psf, b, b, boundary, (1, 3)), 0.3), 3 if boundary == "periodic" else 60, None
        )
    )
    dims = input_shape(psf.shape, b.shape, boundary)
    assert relative_error(x, tikhonov(blur_matrix(psf, b.shape, boundary, (1, 3)), b.ravel(), dims, 0.3)) < 1e-6


def test_peers_stop_at_our_distance_from_the_solution(rng):
    psf, b = rng.random((4, 5)) / 10, rng.random((19, 22))
    case = Case("", psf, b, b, "zero", (1, 3))
    exact, ours = tikhonov(blur_matrix(psf, b.shape, "zero", (1, 3)), b.ravel(), b.shape, 0.1), case.solve(0.1).x
    finish = Finish(case, 0.1, ours)
    for _, solve in finish.expert(), finish.pylops():
        assert 0.2 < relative_error(solve(), exact) / relative_error(ours, exact) < 2


@pytest.mark.examples
@pytest.mark.parametrize("script", [picture, worked_example])
def test_the_manuals_pictures_are_drawn(script, tmp_path):
    script.main(str(tmp_path / "picture.png"))
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
