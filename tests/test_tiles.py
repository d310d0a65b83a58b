import dask
import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import kronprec as kp
from kronprec import gallery
from kronprec.restore import restorer
from kronprec.solvers.edges import EdgeSolver
from tests.oracles import relative_error

NO_SEAMS = 10 ** (-55 / 20)


@pytest.fixture(scope="module")
def problem():
    return gallery.problem(gallery.shake(9, seed=2)[:, 1:], (230, 300), scene="landscape")


@pytest.fixture(scope="module")
def whole(problem):
    return kp.deblur(problem.b, problem.psf, full_output=True)


def counting(image, chunks, reads):
    def read(block):
        reads.append(block.shape)
        return block

    return da.from_array(image, chunks).map_blocks(read, meta=image[:0, :0])


@pytest.mark.parametrize("chunks", [100, (230, 90), (7, 11), ((200, 29, 1), (3, 297))])
def test_tiles_agree_with_the_whole_image(problem, whole, chunks):
    image = da.from_array(problem.b, chunks)
    restored = kp.deblur(image, problem.psf, damp=whole.damp)
    assert restored.chunks == image.chunks
    assert relative_error(restored.compute(), whole.image) < NO_SEAMS


@pytest.mark.parametrize("psf", [gallery.defocus(4.0), gallery.motion(7.0, angle=10)], ids=["defocus", "motion"])
def test_the_overlap_follows_the_echoes_of_a_psf_with_zeros(psf):
    b = gallery.problem(psf, (150, 2400), scene="landscape").b
    restored = kp.deblur(da.from_array(b, (150, 800)), psf, damp=0.04).compute()
    assert 0 < relative_error(restored, kp.deblur(b, psf, damp=0.04)) < NO_SEAMS


def test_nothing_is_read_until_computed_and_damp_reads_only_a_sample(problem):
    reads = []
    restored = kp.deblur(counting(np.tile(problem.b, (3, 3)), 75, reads), gallery.gaussian(1.0))
    assert not reads
    restored.blocks[0, 0].compute()
    assert 0 < len(reads) < restored.npartitions / 4


def test_the_sampled_damp_restores_as_well_as_the_whole_images(problem, whole):
    restored = kp.deblur(da.from_array(problem.b, 64), problem.psf).compute()
    assert problem.error(restored) < 1.05 * problem.error(whole.image)


def test_set_up_is_shared_by_tiles_of_one_shape(problem, monkeypatch):
    shapes = []
    monkeypatch.setattr(restorer, "EdgeSolver", lambda K, *more: shapes.append(K.dims) or EdgeSolver(K, *more))
    kp.deblur(da.from_array(np.tile(problem.b[:70, :70], (4, 4)), 70), gallery.gaussian(1.0), damp=0.05).compute()
    assert len(shapes) == len(set(shapes)) == 4


def test_frames_keep_their_type_and_take_any_boundary(problem, boundary):
    frames = np.stack([problem.b[:40, :50], problem.b[-40:, -50:]], axis=1).astype(np.float32)
    options = {"channel_axis": 1, "boundary": boundary, "damp": 0.05}
    restored = kp.deblur(da.from_array(frames), problem.psf, **options)
    assert restored.dtype == restored.compute().dtype == np.float32
    assert_allclose(restored, kp.deblur(frames, problem.psf, **options), atol=1e-4)


def test_volumes_are_tiled(rng):
    psf, volume = gallery.gaussian(0.8, shape=(3, 3, 4)), rng.random((6, 100, 8))
    restored = kp.deblur(da.from_array(volume, (6, 50, 8)), psf, damp=0.1)
    assert relative_error(restored.compute(), kp.deblur(volume, psf, damp=0.1)) < NO_SEAMS


def test_missing_pixels_warn_and_are_filled(problem):
    image = problem.b.copy()
    image[5, 5] = np.nan
    with pytest.warns(UserWarning, match="missing"):
        assert np.isfinite(kp.deblur(da.from_array(image, 150), problem.psf).compute()).all()


def test_zarr_to_zarr_on_a_cluster_of_two_processes(problem, tmp_path):
    da.from_array(problem.b, 100).to_zarr(tmp_path / "in.zarr")
    restored = kp.deblur(da.from_zarr(tmp_path / "in.zarr"), problem.psf)
    expected = restored.compute()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with dask.config.set(temporary_directory=tmp_path), LocalCluster(**options) as cluster, Client(cluster):
        restored.to_zarr(tmp_path / "out.zarr")
    assert_allclose(da.from_zarr(tmp_path / "out.zarr").compute(), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"), [({"boundary": "zero"}, "several chunks"), ({"full_output": True}, "in memory")]
)
def test_what_tiles_cannot_do_is_refused_at_once(problem, options, message):
    with pytest.raises(ValueError, match=message):
        kp.deblur(da.from_array(problem.b, 100), problem.psf, **options)
