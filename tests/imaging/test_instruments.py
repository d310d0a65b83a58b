"""What real instruments record: photons, bright nuclei and gratings; and the word that a wrong input gets."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal, special

import kronprec as kp
from benchmarks import faults
from benchmarks.harness import quietly
from kronprec import gallery
from kronprec.imaging.psf.photons import Photons
from kronprec.imaging.repairs.psf import without_pedestal
from kronprec.imaging.source_fit import PatchFit
from kronprec.inversion.parameter_choice.sky import Sky

SHAPE = (110, 140)


def spots(rng, count, sigma, shape=SHAPE):
    """Gaussians between the pixels, with peaks from 0.3 to 1."""
    rows, columns = np.indices(shape)
    places = rng.uniform([8, 8, 0.3], [shape[0] - 8, shape[1] - 8, 1], (count, 3))
    return sum(peak * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * sigma**2)) for y, x, peak in places)


def multiplied(rng, light):
    """What a photomultiplier with exponential pulses of mean 25 records."""
    return rng.gamma(rng.poisson(light) + 1e-12, 25) + rng.normal(40, 1, light.shape)


def noisy(capture, rng):
    return capture.image + 0.01 * capture.image.std() * rng.standard_normal(capture.image.shape)


def notes_of(image, psf, **options):
    return " ".join(quietly(kp.deblur, image, psf, full_output=True, **options).notes)


@pytest.mark.parametrize("shape", [(6000,), (90, 120), (5, 50, 70)])
@pytest.mark.parametrize("gain", [1e-30, 7.0])
def test_the_gain_is_the_variance_over_the_light(shape, gain, rng):
    counts = rng.poisson(np.broadcast_to(40.0 * (np.arange(shape[-1]) > shape[-1] // 3), shape))
    assert Photons.of(gain * (counts + 500), 0.0).gain / gain == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("peak", [2, 20])
def test_hot_pixels_go_and_a_multipliers_photons_stay(peak, rng):
    image = multiplied(rng, peak * spots(rng, 12, 5) + 0.01)
    assert "hot pixels" not in notes_of(image, gallery.gaussian(1.4), damp=0.3)
    image[20:100:20, 33] += 6000
    assert notes_of(image, gallery.gaussian(1.4), damp=0.3).startswith("4 of the image's pixels are hot")


def test_a_dark_tile_keeps_its_photons(rng):
    image = multiplied(rng, np.pad(4 * spots(rng, 20, 5), [(0, 0), (0, 280)]) + 0.004)
    tiled = quietly(kp.deblur(da.from_array(image, SHAPE), gallery.gaussian(1.4), damp=0.3).compute)
    assert np.sum(tiled[:, 280:] - 40) == pytest.approx(np.sum(image[:, 280:] - 40), rel=0.05)


def nucleus(flux, places):
    """Return a noiseless image of points on a galaxy, the galaxy, and a lopsided Airy PSF."""
    angle = np.hypot(*np.ogrid[-24:25, -30:27]) * np.pi / 5 + 1e-9
    psf = (special.j1(angle) / angle) ** 2
    rows, columns = np.indices(np.add(SHAPE, psf.shape) - 1)
    galaxy = 10 + 60 * np.exp(-np.hypot(rows - 75, 0.7 * (columns - 90)) / 14)
    scene = galaxy.copy()
    for place in places:
        scene[place] += flux
    return signal.fftconvolve(scene, psf / psf.sum(), "valid"), galaxy[24:-24, 26:-30], psf


@pytest.mark.parametrize(("flux", "unit"), [(3e4, 1.0), (2e6, 1e-12)])
@pytest.mark.parametrize("places", [[(75, 90)], [(75, 90), (75, 91), (80, 96), (40, 150)]])
def test_bright_points_sharpen_and_leave_their_galaxy_alone(flux, unit, places, rng):
    clean, galaxy, psf = nucleus(flux, places)
    image = clean + rng.standard_normal(SHAPE)
    full = kp.deblur(unit * image, psf, center=(24, 30), full_output=True)
    restored = full.image / unit
    points = np.zeros(SHAPE, bool)
    points[*(np.array(places) - (24, 26)).T] = True
    far = ndimage.distance_transform_edt(~points) > 8
    assert np.abs(restored / galaxy - 1)[far].max() < 0.3
    assert restored.max() > 2 * image.max()
    assert np.sum(restored - galaxy) == pytest.approx(flux * len(places), rel=0.03)
    assert_allclose(full.result.x[24:-24, 26:-30], full.image)


def on_a_glow(shape, psf, sources, rng):
    """Return a noisy image of these sources, its scene, and the diffuse light alone."""
    glow = 5 + 50 * np.exp(-np.linalg.norm((np.indices(shape).T / shape - 0.45).T, axis=0) / 0.2)
    scene = glow + sources
    blurred = signal.fftconvolve(np.pad(sources, psf.shape[0] // 2), psf / psf.sum(), "valid")
    image = blurred + ndimage.convolve(glow, psf / psf.sum(), mode="nearest") + 0.5 * rng.standard_normal(shape)
    return image, scene, glow


@pytest.mark.parametrize(
    ("shape", "places"),
    [
        ((600,), [(170,), (333,)]),
        ((26, 29), [(12, 15)]),
        ((70, 90), [(0, 89)]),
        ((130, 160), [(row, column) for row in (20, 63, 108) for column in (15, 55, 101, 140)]),
        ((20, 36, 40), [(9, 17, 22)]),
    ],
    ids=["signal", "cut-out", "corner", "a dozen", "volume"],
)
def test_strong_points_do_not_ring_over_the_light_round_them(shape, places, rng):
    points = np.zeros(shape)
    points[*np.transpose(places)] = 10.0 ** (3.5 + len(shape))
    psf = gallery.gaussian(1.5, shape=[13] * len(shape))
    image, scene, glow = on_a_glow(shape, psf, points, rng)
    restored = kp.deblur(image, psf)
    far = ndimage.distance_transform_edt(points == 0) > 5
    assert np.abs(restored / glow - 1)[far].max() < 0.5
    assert np.linalg.norm(restored - scene) < 0.8 * np.linalg.norm(image - scene)


def scattered(rng, count, flux):
    """Points whose fluxes span two decades."""
    points = np.zeros(SHAPE)
    points[*rng.integers(SHAPE, size=(count, 2)).T] = flux * np.geomspace(1, 0.01, count)
    return points


@pytest.mark.parametrize(
    ("psf", "tiled"),
    [
        (gallery.moffat(3.0, shape=19), False),
        (gallery.moffat(3.0, shape=19), True),
        (gallery.defocus(2.5), False),
        (gallery.shake(9, seed=1), False),
    ],
    ids=["Moffat", "tiled", "disc", "shake"],
)
def test_a_crowd_does_not_ring(psf, tiled, rng):
    image, scene, glow = on_a_glow(SHAPE, psf, scattered(rng, 30, 3e5), rng)
    restored = np.asarray(kp.deblur(da.from_array(image, (110, 70)) if tiled else image, psf))
    assert np.max(glow - restored) < 10
    assert np.linalg.norm(restored - scene) < 0.1 * np.linalg.norm(image - scene)


def test_points_on_a_flat_sky_do_not_ring_even_from_beyond_the_edge(rng):
    psf = gallery.gaussian(1.6, aspect=0.7, angle=25, shape=15)
    scene = np.pad(scattered(rng, 6, 1e6), 7) + 20
    scene[5, 60] = 1e6
    ideal = faults.clean(scene, psf)
    image = ideal.image + rng.standard_normal(SHAPE)
    restored = kp.deblur(image, psf)
    assert restored.min() > image.min()
    assert ideal.psnr(restored) > ideal.psnr(image) + 20


def test_sources_half_again_as_wide_as_the_psf_leave_the_light_round_them_quiet(rng):
    sources = 3e4 * spots(rng, 3, 1.7)
    psf = gallery.gaussian(1.5, shape=13)
    image, scene, _ = on_a_glow(SHAPE, psf, sources, rng)
    restored = kp.deblur(image, psf)
    far = ndimage.distance_transform_edt(sources < 1) > 4
    assert np.std((restored - scene)[far]) < np.std((image - scene)[far])
    assert np.linalg.norm(restored - scene) < 0.2 * np.linalg.norm(image - scene)


@pytest.mark.parametrize("seed", [0, 2])
def test_fitting_one_of_a_few_small_galaxies_does_not_make_the_sky_noisy(seed, fits):
    """The brightest passes for a point. What its fit leaves asks for a fifth of the whole image's damp, or less."""
    rows, columns = np.indices((46, 54))
    galaxies = [(20, 30, 2600, 1.1), (27, 13, 1040, 1.3), (35, 37, 520, 1.5)]
    scene = sum(peak * np.exp(-np.hypot(1.2 * (rows - y), columns - x) / size) for y, x, peak, size in galaxies)
    psf = gallery.moffat(4.2, shape=19)
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(scene.shape), 0.55)
    image = signal.fftconvolve(scene, psf, "same") + noise / noise.std()
    restored = quietly(kp.deblur, image, psf)
    assert fits
    assert restored[:8].std() < 4 * image[:8].std()
    assert np.linalg.norm(restored - scene) < np.linalg.norm(image - scene)


def test_a_clipped_nucleus_gets_its_flux_from_its_wings(rng):
    clean, galaxy, psf = nucleus(1e6, [(75, 90)])
    image = np.minimum(clean + rng.standard_normal(SHAPE), np.round(clean.max() / 4))
    restored = quietly(kp.deblur, image, psf, center=(24, 30))
    assert np.min(restored / galaxy) > 0.7
    assert np.sum(restored - galaxy) == pytest.approx(1e6, rel=0.03)


def test_a_weak_line_is_fitted_with_its_strong_neighbour(rng):
    lines = np.zeros(650)
    lines[[140, 360, 371, 520]] = 6e5, 2e5, 1e4, 3e3
    psf = gallery.gaussian(2.4, shape=[21])
    image, scene, _ = on_a_glow(lines.shape, psf, lines, rng)
    assert np.linalg.norm(kp.deblur(image, psf) - scene) < 0.2 * np.linalg.norm(image - scene)


@pytest.mark.parametrize("sigma", [1.0, 1.6])
def test_a_slightly_resolved_nucleus_is_not_broken_into_spikes(sigma, rng):
    rows, columns = np.indices((70, 84))
    source = 1e5 * np.exp(-((rows - 33.3) ** 2 + (columns - 40.6) ** 2) / (2 * sigma**2))
    psf = gallery.gaussian(2.2, shape=19)
    image, scene, _ = on_a_glow(source.shape, psf, source, rng)
    assert np.linalg.norm(kp.deblur(image, psf) - scene) < 0.4 * np.linalg.norm(image - scene)


@pytest.mark.parametrize(("step", "shape"), [(1.0, (5, 21, 21)), (0.15, (9, 15, 15)), (0.5, (5, 11, 11))])
def test_a_microscopes_haze_is_no_pedestal(step, shape):
    psf = gallery.microscope(1.4, 0.52, (step, 0.065, 0.065), index=1.515, shape=shape)
    assert without_pedestal(psf) is None


@pytest.mark.parametrize("width", [2, 4, 6, 9])
def test_diffraction_rings_are_no_pedestal_wherever_they_are_cut(width):
    for reach in range(4, 20):
        angle = np.hypot(*np.indices([2 * reach + 1] * 2) - reach) * np.pi / width + 1e-9
        assert without_pedestal((special.j1(angle) / angle) ** 2) is None


@pytest.mark.parametrize("noise", [0, 0.2])
def test_a_pedestal_under_a_stacks_psf_is_subtracted(noise, rng):
    psf = gallery.gaussian(1.6, shape=(15, 23, 25))
    measured = psf + (0.4 + noise * rng.standard_normal(psf.shape)) / psf.size
    assert without_pedestal(measured).sum() == pytest.approx(1, abs=0.03)


def galaxy(psf, nucleus, rng, shape=(90, 104)):
    """Photon counts of a galaxy on a sky of 20, with a nucleus of this profile."""
    rows, columns = np.indices(shape)
    radius = np.hypot(rows - 42, columns - 57)
    capture = faults.clean(20 + 200 * np.exp(-radius / 12) + nucleus(radius), psf / psf.sum())
    return rng.poisson(capture.image).astype(float)


NUCLEI = {
    "point": lambda radius: 1e6 * (radius == 0),
    "resolved": lambda radius: 1e5 * np.exp(-(radius**2) / 4),
    "cusp": lambda radius: 1e5 / (1 + radius) ** 2,
}
CORE = gallery.gaussian(1.5, shape=(21, 25))
HALOED = CORE + 0.15 / CORE.size


@pytest.mark.parametrize("nucleus", ["point", "resolved"])
@pytest.mark.parametrize("psf", [gallery.speckle(3, shape=21), HALOED], ids=["speckle", "flat"])
def test_a_halo_that_the_image_shows_is_kept(psf, nucleus, rng):
    assert without_pedestal(psf) is not None
    image = galaxy(psf, NUCLEI[nucleus], rng)
    result = quietly(kp.deblur, image, psf, full_output=True)
    assert "pedestal" not in " ".join(result.notes)
    assert result.image.min() > 0


@pytest.mark.parametrize("nucleus", NUCLEI)
def test_a_pedestal_that_the_image_does_not_show_is_subtracted(nucleus, rng):
    image = galaxy(CORE, NUCLEI[nucleus], rng)
    assert "pedestal" in notes_of(image, HALOED, damp=0.1)


def test_a_psf_that_was_cut_from_the_image_loses_its_sky(rng):
    star = np.pad(1e5 * CORE, [(30, 20), (25, 40)])
    image = rng.poisson(star + 100).astype(float)
    assert "pedestal" in notes_of(image, image[30:51, 25:50], damp=0.1)


def test_each_psf_of_a_channel_is_judged_by_that_channel(rng):
    images = np.stack([galaxy(psf, NUCLEI["point"], rng) for psf in (CORE, HALOED)])
    together = quietly(kp.deblur, images, np.stack([HALOED, HALOED]), channel_axis=0, damp=0.1)
    informed = kp.deblur(images, np.stack([CORE, HALOED]), channel_axis=0, damp=0.1, repair=False)
    assert_allclose(together, informed, atol=1e-3 * informed.max())


def test_a_tile_keeps_a_halo_that_it_shows(rng):
    image = galaxy(HALOED, NUCLEI["point"], rng, (90, 230))
    with pytest.warns(UserWarning, match="pedestal"):
        lazy = kp.deblur(da.from_array(image, chunks=(70, 103)), HALOED)
    with pytest.warns(UserWarning, match="true halo"):
        assert lazy.compute(scheduler="synchronous").min() > 0


BROAD = {
    "speckle": gallery.speckle(3, shape=21),
    "halo": gallery.gaussian(1.2, shape=21) + gallery.gaussian(4.0, shape=21),
}


@pytest.mark.parametrize("name", BROAD)
def test_the_photon_noise_of_a_halo_is_not_fitted_as_sources(name, fits, rng):
    image = galaxy(BROAD[name], lambda radius: 1e7 * (radius == 0), rng)
    restored = kp.deblur(image, BROAD[name])
    assert 0 < len(fits) < 8
    assert restored.min() > -np.sqrt(image.max()) / 2


@pytest.mark.parametrize("name", BROAD)
def test_a_crowd_whose_halos_fill_the_frame_does_not_ring(name, rng):
    psf = BROAD[name] / BROAD[name].sum()
    scene = np.full((84, 96), 20.0)
    scene[*rng.integers(10, (74, 86), (40, 2)).T] += np.geomspace(3e6, 1e4, 40)
    image = rng.poisson(signal.fftconvolve(scene, psf, "valid")).astype(float)
    restored = kp.deblur(image, psf, repair=False)
    assert restored.min() > -0.01 * image.max()
    assert np.linalg.norm(restored - scene[10:-10, 10:-10]) < 0.1 * np.linalg.norm(image - scene[10:-10, 10:-10])


def test_a_points_error_bar_is_its_scatter(rng):
    clean, _, psf = nucleus(1e5, [(75, 90)])
    images = clean + rng.standard_normal((8, *SHAPE))
    results = [kp.deblur(image, psf, center=(24, 30), full_output=True) for image in images]
    scatter = np.std([result.image[51, 64] for result in results], ddof=1)
    assert 1 / 4 < results[0].uncertainty(rtol=0.3)[51, 64] / scatter < 4


@pytest.mark.parametrize(("period", "angle"), [(6, 0.5), (11.3, 2.0), (25, 0.0)])
@pytest.mark.parametrize("psf", [gallery.gaussian(1.8), gallery.moffat(4.0, shape=19)], ids=["Gaussian", "Moffat"])
def test_a_grating_is_restored_with_no_note(psf, period, angle, rng):
    rows, columns = np.indices(SHAPE)
    ideal = faults.clean(5 + 3 * np.cos(2 * np.pi * (columns * np.cos(angle) + rows * np.sin(angle)) / period), psf)
    image = noisy(ideal, rng)
    assert ideal.psnr(kp.deblur(image, psf)) > ideal.psnr(image) + 8


@pytest.mark.parametrize("angle", [0, np.pi / 2, np.pi / 4, 0.5])
def test_a_fine_grating_is_no_blank_sky(angle, rng):
    rows, columns = np.indices(SHAPE)
    across = columns * np.cos(angle) + rows * np.sin(angle)
    for period in (2, 2.5, 3, 4, 5, 6, 9):
        wave = np.cos(2 * np.pi * across / period + 0.3)
        for pattern in (wave, ndimage.gaussian_filter(1.0 * (wave > 0.3), 0.6)):
            assert Sky.of(pattern + 0.002 * rng.standard_normal(SHAPE)).blank < 0.5


def test_a_grating_of_three_pixels_gets_no_note_on_the_sky(rng):
    psf = gallery.gaussian(0.8, shape=9)
    ideal = faults.clean(5 + 3 * np.cos(2 * np.pi * np.indices(SHAPE)[1] / 3 + 0.3), psf)
    assert notes_of(noisy(ideal, rng), psf) == ""


@pytest.mark.parametrize(
    ("true", "given"),
    [
        (gallery.gaussian(1.3), gallery.gaussian(8.0)),
        (gallery.motion(15, angle=70), gallery.motion(15, angle=115)),
        (gallery.moffat(2.6, shape=19), gallery.moffat(4.0, shape=29)),
    ],
    ids=["far too wide", "wrong angle", "halos"],
)
def test_a_wrong_psf_is_named_and_the_right_one_is_not(true, given, rng):
    image = noisy(faults.clean(gallery.landscape((140, 170), seed=4), true), rng)
    assert "PSF" in notes_of(image, given)
    assert notes_of(image, true) == ""


@pytest.mark.parametrize("defect", [0, 5000])
def test_a_mask_of_bad_pixels_is_no_weight(defect, rng):
    shape = (56, 70)
    bad = rng.random(shape) < 0.01
    image = 100 + 300 * spots(rng, 3, 3, shape) + rng.standard_normal(shape) + defect * bad
    assert "mask in which 1 is bad" in notes_of(image, gallery.gaussian(1.0), damp=1, weights=4 * bad)
    assert "mask" not in notes_of(image, gallery.gaussian(1.0), damp=1, weights=~bad)


@pytest.mark.parametrize("share", [0.3, 0.45])
@pytest.mark.parametrize("defect", ["dead", "hot", "offset", "noisy"])
def test_a_mask_of_many_defects_is_no_weight(defect, share, rng):
    scene = ndimage.gaussian_filter(gallery.landscape((56, 70)), 1.5)
    noise = rng.standard_normal(scene.shape)
    spoilt = {"dead": 0, "hot": rng.uniform(1, 3, scene.shape), "offset": scene + 0.3, "noisy": scene + 0.3 * noise}
    bad = rng.random(scene.shape) < share
    image = np.where(bad, spoilt[defect], scene + 0.01 * noise)
    assert "mask in which 1 is bad" in notes_of(image, gallery.gaussian(1.5), damp=1, weights=bad, repair=False)
    assert "mask" not in notes_of(image, gallery.gaussian(1.5), damp=1, weights=~bad, repair=False)


@pytest.mark.parametrize("gaps", ["measured", "zero", "read noise", "nearest"])
def test_a_sparse_sampling_is_no_inverted_mask(gaps, rng):
    image = ndimage.gaussian_filter(gallery.landscape((56, 70)), 1.5) + 0.01 * rng.standard_normal((56, 70))
    kept = rng.random(image.shape) < 0.3
    nearest = ndimage.distance_transform_edt(~kept, return_distances=False, return_indices=True)
    fills = {"measured": image, "zero": 0, "read noise": rng.normal(0, 0.01, image.shape), "nearest": image[*nearest]}
    assert "mask" not in notes_of(np.where(kept, image, fills[gaps]), gallery.gaussian(1.5), damp=1, weights=kept)


@pytest.mark.parametrize("sigma", [1.2, 2.2])
def test_stars_that_were_clipped_before_calibration_are_left_out(sigma, rng):
    light = spots(rng, 40, sigma, (260, 300))

    def calibrated(peak):
        raw = np.minimum(rng.poisson(peak * light + 200), 4095)
        return (raw - rng.normal(200, 3, raw.shape)) / rng.normal(1, 0.004, raw.shape)

    found, unclipped = (quietly(kp.estimate_psf, calibrated(peak), "points") for peak in (7500, 3500))
    assert_allclose(found.parameters["fwhm"], unclipped.parameters["fwhm"], rtol=0.05)
    with pytest.raises(ValueError, match="unsaturated"):
        kp.estimate_psf(calibrated(40_000), "points")


@pytest.mark.parametrize("record", [np.random.Generator.poisson, multiplied])
def test_stray_photons_are_no_beads(record, rng):
    found = kp.estimate_psf(record(rng, 150 * spots(rng, 14, 1.8, (180, 220)) + 0.03), "points")
    assert_allclose(found.parameters["fwhm"], 2.355 * 1.8, rtol=0.1)
    with pytest.raises(ValueError, match="no isolated"):
        kp.estimate_psf(record(rng, np.full(SHAPE, 0.03)), "points")


@pytest.fixture
def fits(monkeypatch):
    """A list that grows with each fit of a patch."""
    fit = PatchFit.of
    calls = []
    monkeypatch.setattr(PatchFit, "of", lambda *args: calls.append(1) or fit(*args))
    return calls


def test_points_that_dig_a_hole_are_soon_given_up(fits, rng):
    image, _, _ = on_a_glow(SHAPE, gallery.gaussian(1.5, shape=13), scattered(rng, 20, 1e6), rng)
    assert "PSF does not fit" in notes_of(image, gallery.gaussian(2.0))
    assert 0 < len(fits) < 150


@pytest.mark.parametrize("name", ["landscape", "cells", "hubble_deep_field", "rocket"])
def test_a_scene_of_resolved_objects_gets_no_fit(name, fits, rng):
    psf = gallery.gaussian(1.3)
    quietly(kp.deblur, noisy(faults.clean(faults.scene(name, 150), psf), rng), psf)
    assert not fits
