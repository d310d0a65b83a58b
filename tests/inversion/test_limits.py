"""What would not fit in memory is refused before it is tried, and what users really bring is solved."""

import subprocess
import sys

import numpy as np
import pytest

import kronprec as kp
from kronprec import gallery
from kronprec._util import memory as _memory
from tests.oracles import relative_error

CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
import numpy as np
import kronprec as kp
for call in (
    lambda: kp.deblur(np.ones((100, 300, 300), "f4"), np.ones((99, 299, 299), "f4")),
    lambda: kp.EdgePreconditioner(kp.BlurOperator(np.eye(301), (1024, 1024)), 0.01),
    lambda: kp.approximate_svd(kp.BlurOperator(np.tri(3), (128, 128)), 16_000),
    lambda: kp.TSVDPreconditioner(kp.BlurOperator(np.ones((3, 3)), (128, 128)), 16_000),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on the address space")
def test_work_beyond_the_processs_own_cap_is_refused_with_its_size_and_a_way_out():
    lines = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    remedies = ["Dask array", "use preconditioner", "lower rank", "lower rank"]
    for line, remedy in zip(lines, remedies, strict=True):
        assert "GiB of memory, but this process can get only" in line
        assert remedy in line


@pytest.mark.parametrize(
    ("groups", "folder", "limit", "stat"),
    [
        ("0::/job/step", "job", "memory.max", "anon 70\nfile 900\nshmem 30"),
        ("4:memory:/job/step\n3:cpu:/", "memory/job", "memory.limit_in_bytes", "total_rss 60\ntotal_shmem 40"),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limit_is_read_from_any_parent_group(tmp_path, groups, folder, limit, stat):
    (tmp_path / folder / "step").mkdir(parents=True)
    for name, text in {"groups": groups, f"{folder}/{limit}": "5000\n", f"{folder}/memory.stat": stat}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / folder / "step" / limit).write_text("max\n")
    assert _memory._container(tmp_path, tmp_path / "groups") == 4900


@pytest.mark.parametrize(
    ("taps", "message"), [((1, 5_000_000), "78126 times the pixels"), ((1100, 1100), "limit of 256")]
)
def test_a_psf_that_dwarfs_the_image_is_refused_unless_the_boundary_is_zero(taps, message):
    # Each pixel sees the whole scene along a long axis, and the gradient penalty leaves a flat scene as it is.
    scene = np.full((64, 64), 7.0)
    image = scene * np.prod(np.minimum(taps, 64)) / np.prod(taps)
    with pytest.raises(ValueError, match=message):
        kp.deblur(image, np.ones(taps))
    assert relative_error(kp.deblur(image, np.ones(taps), boundary="zero", damp=0.1), scene) < 1e-3


def test_a_psf_a_few_times_the_images_size_is_solved(rng):
    psf, b = gallery.moffat(3.0, aspect=0.7, shape=(16, 33, 38)), rng.random((5, 10, 12))
    K = kp.BlurOperator(psf, b.shape, "unknown")
    expected = K.crop(kp.pcgls(K, b, damp=0.1, regularizer="gradient", rtol=1e-8).x)
    assert relative_error(kp.deblur(b, psf, damp=0.1), expected) < 1e-3
