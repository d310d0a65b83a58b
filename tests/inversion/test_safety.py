"""No run loses a file."""

import errno
import io
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from kronprec import plots
from kronprec.imaging.io import files


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "abw":
        np.save(name, np.random.default_rng(0).uniform(50, 200, (40, 44)))


def names():
    return sorted(path.name for path in Path().rglob("*") if path.is_file())


@pytest.mark.parametrize("suffix", [suffix for suffix, kind in files.FORMATS.items() if kind.write])
def test_a_full_disk_spares_the_old_file(run, suffix, monkeypatch):
    def write(self, data):
        if (room := 600 - self._file.tell()) <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        return self._file.write(bytes(data)[:room])

    monkeypatch.setattr(files._Guarded, "write", write)
    (old := Path(f"old{suffix}")).write_bytes(b"good")
    assert "damaged" not in run(f"deblur a.npy --psf gaussian:1 --damp 0.1 -o {old} --force", 1).err
    assert old.read_bytes() == b"good"
    assert len(names()) == 4


def test_a_replaced_file_keeps_its_permissions(run):
    Path("b.npy").chmod(0o640)
    run("deblur a.npy --psf gaussian:1 -o b.npy --force")
    assert Path("b.npy").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    "more", ["-o a.npy", "-o link.npy", "-o w.npy --weights w.npy", "-o o.npy --uncertainty a.npy"]
)
def test_no_input_is_replaced(run, more):
    os.link("a.npy", "link.npy")
    assert "would replace an input" in run(f"deblur a.npy --psf gaussian:1 {more} --force", 1).err


def test_a_request_to_end_leaves_no_temporary_file(run, monkeypatch):
    monkeypatch.setattr(files._Guarded, "write", lambda *_: signal.raise_signal(signal.SIGTERM))
    run("deblur a.npy --psf gaussian:1 -o o.npy", 128 + signal.SIGTERM)
    assert names() == ["a.npy", "b.npy", "w.npy"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_wildcard_batch_outlasts_its_reader(run, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with io.TextIOWrapper(io.FileIO(writer, "w")) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        run("deblur [ab].npy --psf gaussian:1 -o out/")
    assert sorted(os.listdir("out")) == ["a.npy", "b.npy"]


def test_a_plot_that_fails_keeps_the_result(run, monkeypatch):
    monkeypatch.setattr(plots, "images", lambda images: 1 / 0)
    assert "o-comparison.png" in run("deblur a.npy --psf gaussian:1 -o o.npy --plot", 1).err
    assert np.load("o.npy").shape == (40, 44)


def test_each_input_has_a_plot_of_its_own(run):
    np.savez("a", np.load("b.npy"))
    run("deblur a.npy a.npz --psf gaussian:1 -o out/ --plot --force")
    assert len(os.listdir("out")) == 4
