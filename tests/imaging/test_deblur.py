import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from scipy.sparse.linalg import LinearOperator, cg

import kronprec as kp
from kronprec import gallery
from tests.combinations import BOUNDARIES, REGULARIZERS, all_pairs
from tests.oracles import blur, blur_matrix, penalty, penalty_gram, relative_error, tikhonov


@pytest.fixture(scope="module")
def problem():
    return gallery.problem(gallery.shake(11, seed=4), (60, 75), scene="landscape", noise=0.005)


def test_solves_the_stated_problem(boundary, regularizer, rng):
    psf = rng.random((4, 5))
    image = 100 + 20 * rng.random((9, 11))
    restored = kp.deblur(image, 7 * psf, boundary=boundary, regularizer=regularizer, damp=0.1, center=(1, 3))
    dims = (12, 15) if boundary == "unknown" else (9, 11)
    x = tikhonov(blur_matrix(psf / psf.sum(), (9, 11), boundary, (1, 3)), image.ravel(), dims, 0.1, regularizer)
    assert relative_error(restored, x.reshape(dims)[2:11, 1:12] if boundary == "unknown" else x) < 1e-3


@pytest.mark.parametrize("psf", ["shake", "defocus", "gaussian", "motion"])
@pytest.mark.parametrize("noise", [0.002, 0.02])
def test_no_settings_come_close_to_the_best_damp(psf, noise):
    problem = gallery.problem(psf, (90, 110), scene="landscape", noise=noise, seed=2)
    best = min(problem.error(kp.deblur(problem.b, problem.psf, damp=damp)) for damp in np.geomspace(0.003, 0.3, 7))
    assert problem.error(kp.deblur(problem.b, problem.psf)) < min(1.12 * best, problem.error(problem.b))


@pytest.mark.parametrize("missing", ["none", "scattered", "hole"])
@pytest.mark.parametrize(
    ("shape", "psf"),
    [
        ((640, 700), gallery.shake(13, seed=1)[1:]),
        ((130, 171), gallery.defocus(4.0)),
        ((20_001,), gallery.shake(15).sum(axis=0)[1:]),
        ((14, 30, 37), gallery.gaussian(1.2, aspect=0.6, angle=30, shape=(6, 7, 8))),
    ],
    ids=["threaded", "image", "signal", "volume"],
)
def test_a_large_solve_stops_within_a_thousandth_of_the_converged_image(shape, psf, missing, rng):
    psf = psf + 1e-6  # An empty border would be dropped from the result.
    scene = ndimage.gaussian_filter(rng.random(np.add(shape, psf.shape) - 1), 1.5)
    b = signal.fftconvolve((scene - scene.min()) / np.ptp(scene), psf, "valid")
    seen = np.ones(shape, bool)
    b += 0.005 * rng.standard_normal(shape)
    seen &= rng.random(shape) > 0.1 * (missing == "scattered")
    seen[
        tuple(
            slice(size // 3, size // 3 + min(2 * taps, size // 3)) for size, taps in zip(shape, psf.shape, strict=True)
        )
    ] &= missing != "hole"
    full = kp.deblur(b, psf, damp=0.05, weights=seen, full_output=True)
    kernel = psf / psf.sum()
    dims = scene.shape

    def normal(x):
        blurred = seen * signal.fftconvolve(x.reshape(dims), kernel, "valid")
        return signal.correlate(blurred, kernel, "full", "fft") + 0.05**2 * penalty_gram(x.reshape(dims), "gradient")

    rhs = signal.correlate(seen * b, kernel, "full", "fft").ravel()
    x = cg(LinearOperator((scene.size,) * 2, normal, dtype=float), rhs, full.result.x.ravel(), rtol=3e-7)[0].reshape(
        dims
    )
    view = tuple(slice((taps - 1) // 2, (taps - 1) // 2 + size) for size, taps in zip(shape, psf.shape, strict=True))
    assert relative_error(full.image, x[view]) < 1e-3
    assert full.result.iterations <= 40


@pytest.mark.filterwarnings("ignore:The blank sky")
def test_stars_are_not_taken_for_noise():
    problem = gallery.problem(gallery.moffat(1.5), (90, 110), scene="stars")
    assert problem.error(kp.deblur(problem.b, problem.psf)) < 0.15


@pytest.mark.parametrize(("scale", "offset"), [(1e-100, 0), (1e100, 0), (255, -3000)])
def test_keeps_the_units_and_the_level(problem, scale, offset):
    expected = kp.deblur(problem.b, problem.psf)
    assert_allclose((kp.deblur(scale * problem.b + offset, problem.psf) - offset) / scale, expected, atol=1e-4)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_flat_image_stays_flat(level):
    assert_allclose(kp.deblur(np.full((20, 30), level), gallery.shake(7)), level)


@all_pairs(boundary=BOUNDARIES, regularizer=REGULARIZERS, dtype=["f4", "f8"])
def test_a_flat_image_large_enough_for_the_noise_fits_is_solved_with_no_warning(boundary, regularizer, dtype):
    image = np.full((64, 64), 3.3, dtype)
    psf = gallery.moffat(2.0, shape=(9, 8))
    restored = kp.deblur(image, psf, boundary=boundary, regularizer=regularizer)
    assert_allclose(restored[24:-24, 24:-24], 3.3, rtol=0.01)


@pytest.mark.parametrize(("stored", "returned"), [("u1", "f8"), (">i2", "f8"), ("f4", "f4"), (">f8", "f8")])
def test_any_number_type_is_ordinary_input(problem, stored, returned):
    pixels = np.round(200 * problem.b)
    image = np.asfortranarray(pixels.astype(stored))
    image.flags.writeable = False
    restored = kp.deblur(image, np.round(1000 * problem.psf).astype(int))
    assert restored.dtype == returned
    assert_allclose(restored, kp.deblur(pixels, np.round(1000 * problem.psf)), atol=1e-3)


def test_the_image_is_not_modified(problem):
    image = problem.b.copy()
    kp.deblur(image, problem.psf)
    assert_array_equal(image, problem.b)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_channels_share_a_damp_and_are_solved_apart(problem, axis):
    frames = [problem.b, 1 - problem.b, problem.b / 3]
    full = kp.deblur(np.stack(frames, axis), problem.psf, channel_axis=axis, full_output=True)
    expected = np.stack([kp.deblur(frame, problem.psf, damp=full.damp) for frame in frames], axis)
    assert_allclose(full.image, expected, atol=1e-6)
    assert full.result.converged
    assert full.preconditioner.damp == full.damp


@pytest.mark.parametrize("masked", [False, True])
def test_missing_pixels_are_left_out_of_the_fit(masked, rng):
    psf = rng.random((3, 4))
    image = rng.random((9, 11))
    missing = rng.random(image.shape) < 0.15
    data = np.ma.array(np.where(missing, 1e9, image), mask=missing) if masked else np.where(missing, np.nan, image)
    with pytest.warns(UserWarning, match=f"^{missing.sum()} of"):
        restored = kp.deblur(data, psf, damp=0.1)
    matrix = blur_matrix(psf / psf.sum(), image.shape, "unknown")[~missing.ravel()]
    x = tikhonov(matrix, image[~missing], (11, 14), 0.1, "gradient").reshape(11, 14)
    assert relative_error(restored, x[1:10, 1:12]) < 1e-3


def test_a_hole_wider_than_the_psf_is_solved_in_few_iterations(regularizer, rng):
    psf = gallery.gaussian(1.0, aspect=0.6, angle=30, shape=5)
    image = rng.random((30, 34))
    image[:14, 8:] = np.nan
    with pytest.warns(UserWarning, match="missing"):
        restored = kp.deblur(image, psf, damp=0.05, regularizer=regularizer, full_output=True)
    seen = ~np.isnan(image)
    x = tikhonov(blur_matrix(psf, image.shape, "unknown")[seen.ravel()], image[seen], (34, 38), 0.05, regularizer)
    assert relative_error(restored.result.x, x) < 5e-3
    assert restored.result.iterations < 100


def test_holes_that_differ_by_channel_cost_little_quality(problem, rng):
    image = np.stack([problem.b] * 3)
    image[0, 20:26, 30:38] = image[2][rng.random(problem.b.shape) < 0.02] = np.nan
    with pytest.warns(UserWarning, match="missing"):
        restored = kp.deblur(image, problem.psf, channel_axis=0)
    assert max(map(problem.error, restored)) < 1.5 * problem.error(kp.deblur(problem.b, problem.psf))


def test_an_empty_border_changes_nothing_and_adds_no_unknowns(problem):
    tight, wide = (kp.deblur(problem.b, psf, full_output=True) for psf in (problem.psf, np.pad(problem.psf, 200)))
    assert_allclose(wide.image, tight.image, atol=1e-8)
    assert wide.result.x.shape == tight.result.x.shape


@pytest.mark.parametrize("shift", [np.fft.ifftshift, lambda psf: psf[10:, 10:], lambda psf: np.pad(psf, (0, 30))])
def test_a_misplaced_psf_warns(problem, shift):
    with pytest.warns(UserWarning, match="center"):
        kp.deblur(problem.b, shift(gallery.gaussian(1.5, shape=21)), damp=0.1)


@pytest.mark.parametrize("shape", [(300,), (14, 20, 24)])
def test_signals_and_volumes(shape, rng):
    psf = gallery.gaussian(1.0, shape=(5,) * len(shape))
    scene = np.kron(rng.random([size // 4 + 2 for size in shape]), np.ones((4,) * len(shape)))
    scene = scene[tuple(slice(size + 4) for size in shape)]
    truth = scene[(slice(2, -2),) * len(shape)]
    b = blur(scene, psf, "unknown") + 1e-3 * rng.standard_normal(shape)
    assert relative_error(kp.deblur(b, psf), truth) < 0.6 * relative_error(b, truth)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3)])
def test_tiny_images_stay_finite(shape, rng):
    assert np.isfinite(kp.deblur(rng.random(shape), gallery.gaussian(1.0))).all()


@pytest.mark.parametrize(
    ("image", "psf", "options", "message"),
    [
        (np.ones((5, 6, 3)), np.ones((3, 3)), {}, "channel_axis.*3-D PSF"),
        (np.ones((5, 6)), np.ones((3, 3)), {"channel_axis": 0}, "besides channel_axis"),
        (np.ones((5, 6, 3)), np.ones((3, 3)), {"channel_axis": 3}, "channel_axis"),
        (np.ones((5, 6)), np.zeros((3, 3)), {}, "all zero"),
        (np.ones((5, 6)), [[1, -1]], {}, "positive sum"),
        (np.ones((5, 6)), np.ones((3, 3)), {"damp": -1}, "damp"),
        (np.ones((5, 6)), np.ones((3, 3)), {"boundary": "reflect"}, "NumPy and SciPy"),
        (np.full((5, 6), np.inf), np.ones((3, 3)), {}, "infinity"),
        (np.full((5, 6), np.nan), np.ones((3, 3)), {}, "no valid pixel"),
        (np.ones((0, 6)), np.ones((3, 3)), {}, "empty"),
    ],
)
def test_bad_input_is_named(image, psf, options, message):
    with pytest.raises(ValueError, match=message):
        kp.deblur(image, psf, **options)


@pytest.mark.parametrize("name", ["identity", "gradient", "laplacian"])
def test_a_regularizer_for_the_field_of_view_leaves_the_margin_to_the_gradient(name, rng):
    psf = rng.random((4, 3))
    b = rng.random((9, 12))
    L = penalty(b.shape, name)
    inside = np.pad(np.ones(b.shape, bool), [(1, 2), (1, 1)])
    D = penalty(inside.shape, "gradient")
    crop = np.eye(inside.size)[inside.ravel()]
    margin = np.sqrt(np.mean(np.sum(L**2, axis=0)) / 4) * D[np.abs(D) @ ~inside.ravel() > 0]
    stacked = np.vstack([blur_matrix(psf / psf.sum(), b.shape, "unknown"), 0.1 * L @ crop, 0.1 * margin])
    x = np.linalg.lstsq(stacked, np.pad(b.ravel(), (0, len(stacked) - b.size)))[0]
    # The margin's weight is measured from one random product with L.
    assert relative_error(kp.deblur(b, psf, regularizer=L, damp=0.1, repair=False), crop @ x) < 0.01
