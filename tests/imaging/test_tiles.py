import dask
import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import kronprec as kp
from benchmarks import faults
from benchmarks.harness import quietly
from kronprec import gallery
from kronprec.solvers.capacitance import solver
from kronprec.solvers.capacitance.schur import FreeEdgeSolver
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
    monkeypatch.setattr(solver, "FreeEdgeSolver", lambda K, *rest: shapes.append(K.dims) or FreeEdgeSolver(K, *rest))
    kp.deblur(da.from_array(np.tile(problem.b[:70, :70], (4, 4)), 70), gallery.gaussian(1.0), damp=0.05).compute()
    assert len(shapes) == len(set(shapes)) == 4


def test_frames_keep_their_type_and_take_any_boundary(problem, boundary):
    frames = np.stack([problem.b[:40, :50], problem.b[-40:, -50:]], axis=1).astype(np.float32)
    options = {"channel_axis": 1, "boundary": boundary, "damp": 0.05}
    restored = kp.deblur(da.from_array(frames), problem.psf, **options)
    assert restored.dtype == restored.compute().dtype == np.float32
    assert_allclose(restored, kp.deblur(frames, problem.psf, **options), atol=1e-4)


def test_volumes_are_tiled(rng):
    psf = gallery.gaussian(0.8, shape=(3, 3, 4))
    volume = rng.random((6, 100, 8))
    restored = kp.deblur(da.from_array(volume, (6, 50, 8)), psf, damp=0.1)
    assert relative_error(restored.compute(), kp.deblur(volume, psf, damp=0.1)) < NO_SEAMS


def test_missing_pixels_warn_and_are_filled(problem):
    image = problem.b.copy()
    image[5, 5] = np.nan
    with pytest.warns(UserWarning, match="missing"):
        assert np.isfinite(kp.deblur(da.from_array(image, 150), problem.psf).compute()).all()


@pytest.mark.examples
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


@pytest.mark.parametrize("fault", ["clipped", "hot pixels", "zero margin", "enlarged", "dim channel"])
def test_tiles_repair_as_the_whole_image_does(fault):
    capture = faults.spoil(
        fault, faults.scene("astronaut", 260), faults.BLURS["Gaussian 1.3"], np.random.default_rng(1)
    )
    whole = quietly(kp.deblur, capture.image, capture.psf, **capture.options)
    tiled = quietly(kp.deblur(da.from_array(capture.image, 128), capture.psf, **capture.options).compute)
    assert capture.psnr(tiled) > capture.psnr(whole) - 0.7


def test_a_sample_that_is_all_missing_does_not_fail(problem):
    image = np.full((900, 900), np.nan)
    image[:60, :60] = problem.b[:60, :60]
    restored = kp.deblur(da.from_array(image, 60), gallery.gaussian(1.0))
    assert np.isfinite(quietly(restored.blocks[0, 0].compute)).all()


def test_weights_and_a_grid_of_psfs_are_tiled(rng):
    psfs = np.array(
        [[gallery.gaussian(0.8 + row / 2 + column / 4, shape=9) for column in range(3)] for row in range(2)]
    )
    b = kp.VaryingBlurOperator(psfs, (110, 130), boundary="reflexive") @ gallery.landscape((110, 130))
    weights = rng.uniform(1, 9, b.shape)
    tiled = kp.deblur(da.from_array(b, 65), psfs, weights=da.from_array(weights, 40), damp=0.05)
    assert relative_error(tiled.compute(), kp.deblur(b, psfs, weights=weights, damp=0.05)) < 2 * NO_SEAMS


@pytest.mark.parametrize(
    "options",
    [{"regularizer": "tv"}, {"bounds": (100, 600), "damp": 0.025}, {"noise": "poisson", "background": 5}],
    ids=str,
)
def test_priors_are_tiled(options, rng):
    psf = gallery.gaussian(1.2)
    b = rng.poisson(1000 * gallery.problem(psf, (120, 150), scene="landscape", noise=0).b + 5)
    assert (
        relative_error(kp.deblur(da.from_array(b, 75), psf, **options).compute(), kp.deblur(b, psf, **options)) < 0.02
    )


def test_an_overlap_at_its_cap_is_said():
    with pytest.warns(UserWarning, match="overlap has hit its cap of 512"):
        kp.deblur(da.zeros((4000, 4000), chunks=2000), gallery.motion(41.0), damp=0.005)


def test_a_background_and_weights_in_memory_are_tiled_with_the_image(rng):
    problem = gallery.problem(gallery.gaussian(1.0), (80, 170), scene="landscape")
    sky = rng.random(problem.b.shape)
    options = {"damp": 0.05, "weights": rng.uniform(1, 2, sky.shape)}
    tiled = kp.deblur(da.from_array(problem.b + sky, (80, 85)), problem.psf, background=sky, **options)
    assert relative_error(tiled.compute(), kp.deblur(problem.b, problem.psf, **options)) < NO_SEAMS


def test_a_tile_with_no_pixel_stays_nan_and_says_so():
    frames = np.stack([gallery.landscape((40, 48)), np.full((40, 48), np.nan)])
    lazy = kp.deblur(da.from_array(frames, (1, 40, 48)), gallery.gaussian(1.0), damp=0.05, channel_axis=0)
    with pytest.warns(UserWarning, match="stays NaN"):
        restored = lazy.compute(scheduler="synchronous")
    assert np.isnan(restored).all(axis=(1, 2)).tolist() == [False, True]
