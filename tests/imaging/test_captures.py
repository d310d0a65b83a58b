"""`deblur` on captures that are not a blur plus white noise."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

import kronprec as kp
from benchmarks import faults
from benchmarks.harness import quietly
from benchmarks.restoring import captures, quality
from kronprec import gallery
from kronprec.imaging import point_sources
from kronprec.imaging.repairs.hot import autocorrelation, leave_one_out_residual
from tests.combinations import all_pairs
from tests.oracles import blur_matrix, relative_error, tikhonov


def spoilt(fault, scene="astronaut", blur="Gaussian 1.3", width=1.0):
    return faults.spoil(fault, faults.scene(scene, 150), faults.scaled(blur, width), np.random.default_rng(7))


@pytest.mark.parametrize(
    ("fault", "blur"),
    list(zip([*faults.CLEAN, *faults.FAULTS], itertools.cycle(["Gaussian 1.3", "Gaussian 2.5"]))),
)
def test_each_fault_comes_close_to_the_informed_result(fault, blur):
    score = captures.score(spoilt(fault, blur=blur), trials=6)
    assert score["ours"] > score["informed"] - 3
    assert score["ours"] > min(score["input"], score["informed"]) - 1


def test_a_stack_thinner_than_its_psf_is_improved(rng):
    capture = faults.thin_stack(rng, 130)
    assert capture.psnr(kp.deblur(capture.image, capture.psf)) > capture.psnr(capture.image)


@pytest.mark.parametrize(
    ("fault", "word"),
    [("clipped", "clipped"), ("hot pixels", "cosmic rays"), ("zero margin", "margin"), ("pedestal", "pedestal")],
)
def test_a_repair_is_said_and_can_be_turned_off(fault, word):
    capture = spoilt(fault, blur="defocus")
    image = capture.image.copy()
    psf = capture.psf.copy()
    with pytest.warns(UserWarning, match=f"{word}.*repair=False") as caught:
        repaired = kp.deblur(image, psf, full_output=True)
    assert repaired.notes == tuple(str(warning.message) for warning in caught)
    kept = quietly(kp.deblur, image, psf, repair=False, full_output=True)
    assert not any("repair" in note for note in kept.notes)
    assert capture.psnr(repaired.image) > capture.psnr(kept.image) + 1
    assert_array_equal(image, capture.image)
    assert_array_equal(psf, capture.psf)


@pytest.mark.parametrize("blur", ["shake", "motion"])
@pytest.mark.parametrize("scene", ["coins", "astronaut"])
def test_cosmic_rays_are_told_from_a_thin_blur(scene, blur):
    capture = spoilt("hot pixels", scene, blur)
    ours, masked = (quietly(kp.deblur, image, capture.psf) for image in (capture.image, capture.known_image))
    assert capture.psnr(ours) > capture.psnr(masked) - 1


@pytest.mark.parametrize("sky", [0.3, 50])
@pytest.mark.parametrize("blur", ["Gaussian 1.3", "defocus", "shake", "motion"])
def test_hot_pixels_go_and_stars_stay(blur, sky, rng):
    psf = faults.BLURS[blur](1.0)
    stars = (rng.random((170, 190)) < 0.002) * 200 * 1000 ** rng.random((170, 190))
    counts = np.float64(rng.poisson(faults.clean(stars, psf).image.clip(0) + sky))
    hit = rng.random(counts.shape) < 0.001
    ours, masked, kept = (
        quietly(kp.deblur, np.where(hit, value, counts), psf, damp=0.02, repair=repair)
        for value, repair in ((counts + 2e4, True), (np.nan, False), (counts + 2e4, False))
    )
    assert relative_error(ours, masked) < 0.1 * relative_error(kept, masked)


@pytest.mark.parametrize(
    "case",
    [("astronaut", "Gaussian 1.3"), ("brick", "defocus", 0.9), ("text", "motion", 1.2), ("coins", "motion", 1.2)],
)
def test_a_psf_on_finer_pixels_is_said_and_held_down(case):
    capture = spoilt("PSF on finer pixels", *case)
    with pytest.warns(UserWarning, match="PSF does not fit"):
        restored = kp.deblur(capture.image, capture.psf)
    assert capture.psnr(restored) > capture.psnr(capture.image) - 4


@pytest.mark.parametrize("blur", ["Gaussian 1.3", "Moffat"])
def test_fine_print_under_a_slight_blur_is_not_taken_for_noise(blur):
    capture = spoilt("white noise", "scanned page", blur, 0.6)
    assert capture.psnr(kp.deblur(capture.image, capture.psf)) > capture.psnr(capture.image) + 6


def test_a_sparse_prior_on_a_photograph_is_said():
    capture = spoilt("white noise")
    with pytest.warns(UserWarning, match="expects a few sources on black"):
        kp.deblur(capture.image, capture.psf, regularizer="l1")


@pytest.mark.parametrize("fault", ["enlarged", "demosaiced", "JPEG", "hot pixels", "pedestal"])
@pytest.mark.parametrize("options", [{"regularizer": "tv"}, {"bounds": (0, None)}], ids=str)
def test_the_priors_weights_survive_the_faults(fault, options):
    capture = spoilt(fault)
    assert capture.psnr(quietly(kp.deblur, capture.image, capture.psf, **options)) > capture.psnr(capture.image)


def test_a_symmetric_psf_off_its_centre_is_said_with_the_shift():
    capture = spoilt("white noise")
    with pytest.warns(UserWarning, match=r"shifted by \(-2.0, -?0.0\)"):
        kp.deblur(capture.image, np.pad(capture.psf, [(4, 0), (0, 0)]))


@all_pairs(
    scene=["stars", "points", "page", "camera"],
    psf=["undersampled", "Moffat", "defocus", "shake"],
    noise=[0.0, 0.002, 0.02, "photons"],
)
def test_clean_problems_raise_no_alarm(scene, psf, noise, rng):
    kernel = gallery.gaussian(0.55) if psf == "undersampled" else faults.BLURS[psf](1.0)
    sharp = (rng.random((140, 160)) < 0.002) * rng.random((140, 160)) if scene == "points" else faults.scene(scene, 140)
    b = ndimage.convolve(sharp, kernel, mode="constant")[15:-15, 15:-15]  # Direct, so that black stays exact.
    b = rng.poisson(2000 * b / b.max()) if noise == "photons" else b + noise * b.max() * rng.standard_normal(b.shape)
    notes = quietly(kp.deblur, b, kernel, full_output=True).notes
    assert [note for note in notes if not (scene in ("stars", "points") and note.startswith("The blank sky"))] == []


@pytest.mark.parametrize("noise", [0.0, 0.002])
@pytest.mark.parametrize("seed", range(12))
def test_the_knots_and_tips_of_streaked_stars_are_no_hot_pixels(seed, noise):
    rng = np.random.default_rng(seed)
    psf = gallery.shake(9 + seed, seed=seed) if seed % 2 else gallery.motion(5 + seed, angle=17 * seed)
    b = faults.clean((rng.random((110, 130)) < 0.0005) * 100 ** rng.random((110, 130)), psf).image
    b += noise * b.max() * rng.standard_normal(b.shape)
    assert not any("hot pixels" in note for note in quietly(kp.deblur, b, psf, damp=0.1, full_output=True).notes)


def test_a_crowd_of_streaked_stars_raises_no_alarm(monkeypatch):
    monkeypatch.setattr(point_sources, "_BUDGET", 2**23)  # The fit runs out of its budget in any case.
    capture = dict(faults.captures("no noise", 256, seed=3, every=3))["stars, motion"]
    restored = quietly(kp.deblur, capture.image, capture.psf, full_output=True)
    assert restored.notes == ()
    assert capture.psnr(restored.image) > capture.psnr(capture.image) + 12


@pytest.mark.parametrize(("shape", "pixel"), [((200,), (3,)), ((30, 41), (12, 40)), ((9, 12, 15), (4, 6, 7))])
def test_a_spike_cannot_be_predicted_and_a_blurred_scene_can(shape, pixel, rng):
    psf = rng.uniform(0.5, 1, (6, 4, 5)[: len(shape)])
    psf = signal.convolve(psf, psf)
    b = 1e4 + signal.convolve(rng.standard_normal(np.add(shape, psf.shape) - 1), psf, "valid")
    b.flat[np.ravel_multi_index(pixel, shape) - 2] = np.nan
    correlation = autocorrelation(psf)
    spread = np.nanstd(b)
    before = leave_one_out_residual(b, np.array(pixel), correlation)
    b[pixel] += 5 * spread
    assert abs(before) < 0.5 * spread
    assert leave_one_out_residual(b, np.array(pixel), correlation) - before == pytest.approx(5 * spread, rel=0.01)


def test_a_psf_is_not_blamed_when_a_fine_scene_explains_the_data_as_well():
    psf = gallery.gaussian(2.0)
    b, truth = quality.photograph("rocket", psf, 0.005, 256)
    restored = quietly(kp.deblur, b, psf, full_output=True)
    assert restored.notes == ()
    assert quality.psnr(restored.image, truth) > quality.psnr(b, truth) + 1.4


def test_the_zeros_of_a_defocus_do_not_raise_the_damp_of_noiseless_data():
    capture = dict(faults.captures("no noise", 256, seed=3, every=3))["coins, defocus"]
    assert capture.psnr(kp.deblur(capture.image, capture.psf)) > capture.psnr(capture.image) + 10


def test_a_very_smooth_scene_does_not_put_its_psf_in_doubt():
    capture = dict(faults.captures("no noise", 256, seed=3, every=3))["cells, Gaussian 2.5"]
    restored = quietly(kp.deblur, capture.image, capture.psf, full_output=True)
    assert restored.notes == ()
    assert capture.psnr(restored.image) > capture.psnr(capture.image) + 25


@pytest.mark.parametrize("fault", ["enlarged", "denoised"])
def test_choose_damp_survives_smoothed_noise(fault):
    capture = spoilt(fault)
    K = kp.BlurOperator(capture.psf, capture.image.shape, "unknown")
    x = K.crop(kp.solve(K, capture.image, regularizer="gradient").x)
    assert capture.psnr(x) > capture.psnr(capture.image)


def test_a_crowded_field_of_photon_counts_keeps_a_small_damp(rng):
    psf = gallery.moffat(3.5, beta=3.0)
    scene = np.zeros((200, 220))
    scene[6::12, 6::12] = 100 * 300 ** rng.random((17, 18))
    assert kp.deblur(rng.poisson(ndimage.convolve(scene, psf) + 2), psf, full_output=True).damp < 0.03


def test_each_channel_gets_its_own_damp_unless_they_are_close():
    capture = spoilt("dim channel")
    full = kp.deblur(capture.image[[0, 1, 1]] * [[[1]], [[1]], [[3]]], capture.psf, channel_axis=0, full_output=True)
    assert 5 * full.damps[0] < full.damps[1] == full.damps[2] == full.damp
    assert isinstance(full.damp, float)


def test_weights_are_scaled_to_a_mean_of_one(boundary, rng):
    psf = rng.random((3, 4))
    image = rng.random((9, 11))
    weights = 50 * rng.uniform(0.2, 1, image.shape) * (rng.random(image.shape) > 0.1)
    root = np.sqrt(weights / weights[weights > 0].mean()).ravel()
    A = blur_matrix(psf / psf.sum(), (9, 11), boundary)
    dims = (11, 14) if boundary == "unknown" else (9, 11)
    x = tikhonov(root[:, None] * A, root * image.ravel(), dims, 0.1, "gradient").reshape(dims)
    restored = kp.deblur(image, psf, weights=weights, damp=0.1, boundary=boundary)
    assert relative_error(restored, x[1:10, 1:12] if boundary == "unknown" else x) < 1e-3


@pytest.mark.parametrize("axis", [0, -1])
def test_each_channel_may_have_its_own_psf(axis):
    psfs = [gallery.gaussian(1.0, shape=(9, 10)), gallery.defocus(3.0, shape=(9, 10))]
    frames = [gallery.problem(psf, (40, 50), scene="landscape").b for psf in psfs]
    full = kp.deblur(np.stack(frames, axis), np.stack(psfs, axis), channel_axis=axis, damp=0.05, full_output=True)
    restored = full.image
    assert_allclose(full.result.x[4:44, 4:54], np.moveaxis(restored, axis, -1))
    assert_allclose(restored, np.stack([kp.deblur(*pair, damp=0.05) for pair in zip(frames, psfs, strict=True)], axis))


@pytest.mark.filterwarnings("ignore:The blank sky")
def test_a_grid_of_psfs_beats_its_mean(rng):
    psfs = np.array([[gallery.moffat(1.5 + row + column / 3, shape=13) for column in range(3)] for row in range(2)])
    positions = ([10, 50], [5, 30, 70])
    truth = gallery.stars((60, 80))
    b = kp.VaryingBlurOperator(psfs, truth.shape, positions) @ truth + 1e-4 * rng.standard_normal(truth.shape)
    grid = kp.deblur(b, psfs, positions=positions, regularizer="identity")
    mean = quietly(kp.deblur, b, psfs.mean(axis=(0, 1)), regularizer="identity")
    assert relative_error(grid, truth) < 0.85 * relative_error(mean, truth)


def test_noiseless_data_is_solved_until_the_image_settles():
    capture = faults.clean(faults.scene("camera", 36), np.ones((5, 5)) / 25)
    A = blur_matrix(capture.psf, capture.image.shape, "unknown")
    x = tikhonov(A, capture.image.ravel(), (36, 43), 1e-4, "gradient").reshape(36, 43)
    assert relative_error(kp.deblur(capture.image, capture.psf, damp=1e-4), x[2:-2, 2:-2]) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones((5, 6))}, "non-negative"),
        ({"weights": np.full((5, 6), np.inf)}, "weights.*(finite|infinity)"),
        ({"weights": np.zeros((5, 6))}, "all zero"),
        ({"weights": np.ones((6, 5))}, "weights has shape"),
        ({"psf": np.ones((3, 3, 2))}, "2 PSFs.*3 channels"),
        ({"positions": ([1], [1])}, "grid of PSFs"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        kp.deblur(np.ones((5, 6, 3)), **{"psf": np.ones((3, 3)), "channel_axis": 2} | options)


def test_the_top_grey_level_of_a_smooth_plateau_is_not_clipped(rng):
    scene = np.pad(np.full((90, 110), 150.0), 25, constant_values=20)
    image = np.rint(ndimage.gaussian_filter(scene + 2.5 * rng.standard_normal(scene.shape), 1.5)).clip(max=152)
    image[tuple(rng.integers(40, 100, (2, 12)))] = 152
    notes = quietly(kp.deblur, image, gallery.defocus(12), full_output=True).notes
    assert not any("clipped" in note for note in notes)
