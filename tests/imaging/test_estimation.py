"""PSFs that are found from the data, and a microscope's against the textbook's patterns."""

import numpy as np
import pytest
import scipy.io
import skimage.data
import tifffile
from numpy.testing import assert_allclose
from scipy import ndimage, signal, special

import kronprec as kp
from benchmarks.harness import quietly
from benchmarks.restoring.estimation import correlation
from kronprec import gallery
from kronprec.imaging.repairs import width
from tests.oracles import relative_error


def photograph(psf, rng, shape=(150, 176)):
    image = signal.fftconvolve(gallery.landscape(shape, seed=9), psf, "valid")
    return image + 0.004 * ndimage.gaussian_filter(rng.standard_normal(image.shape), 0.5)


def sources(shape, sigmas, count, rng):
    """Return Gaussians off the pixels' centres on a sloping sky, and the one on a centre."""
    places = np.indices(shape, sparse=True)
    image = np.zeros(shape)
    for middle in rng.uniform(4, np.subtract(shape, 4), (count, len(shape))):
        squares = sum(((line - at) / sigma) ** 2 for line, at, sigma in zip(places, middle, sigmas, strict=True))
        image += rng.uniform(300, 900) * np.exp(-squares / 2)
    psf = np.exp(
        -sum(((line - 6) / s) ** 2 for line, s in zip(np.ogrid[(slice(13),) * len(shape)], sigmas, strict=True)) / 2
    )
    return image + 40 + 0.02 * places[-1] + rng.standard_normal(shape), psf / psf.sum()


@pytest.mark.parametrize(("shape", "sigmas"), [((170, 200), (1.2, 1.7)), ((30, 90, 100), (1.9, 1.1, 1.3))])
def test_points_give_the_psf_despite_hot_saturated_and_extended_sources(shape, sigmas, rng):
    image, psf = sources(shape, sigmas, 25, rng)
    image += 30 * (sources(shape, sigmas, 2, rng)[0] - 50).clip(0) + (sources(shape, [4] * len(shape), 2, rng)[0] - 40)
    image.flat[rng.integers(0, image.size, 30)] += 2000
    found = kp.estimate_psf(image.clip(max=3000), "points", shape=13)
    assert relative_error(found.psf, psf) < 0.03
    assert_allclose(found.parameters["fwhm"], 2.355 * np.array(sigmas), rtol=0.06)
    assert 10 <= found.parameters["sources"] <= 25


@pytest.mark.parametrize(
    ("model", "true", "within"),
    [
        ("defocus", {"radius": 5.3}, 0.03),
        ("motion", {"length": 13, "angle": 118}, 0.05),
        ("gaussian", {"sigma": 2}, 0.2),
    ],
)
def test_a_model_is_fitted_under_noise_that_is_not_white(model, true, within, rng):
    found = quietly(kp.estimate_psf, photograph(gallery.PSFS[model](**true), rng), model)
    assert {name: found.parameters[name] for name in true} == pytest.approx(true, rel=within)
    assert_allclose(found.psf, gallery.PSFS[model](**found.parameters))


@pytest.mark.parametrize(("model", "name", "size"), [("moffat", "fwhm", 3.5), ("gaussian", "sigma", 2.0)])
def test_the_knee_in_a_textures_spectrum_is_not_taken_for_blur(model, name, size, rng):
    image = signal.fftconvolve(skimage.data.brick()[100:330, 150:400] / 255, gallery.PSFS[model](size), "valid")
    found = quietly(kp.estimate_psf, image + 0.002 * rng.standard_normal(image.shape), model)
    assert 0.7 < found.parameters[name] / size < 1.3


def test_no_psf_is_made_up(rng):
    with pytest.raises(ValueError, match="no isolated"):
        kp.estimate_psf(rng.standard_normal((80, 90)), "points")
    with pytest.raises(ValueError, match="shows no blur"):
        kp.estimate_psf(photograph([[1.0]], rng), "defocus")
    with pytest.raises((ValueError, UserWarning), match='"motion" fits far better'):
        kp.estimate_psf(photograph(gallery.motion(15, angle=40), rng), "defocus")
    for image, model, cause in (np.ones((40, 40)), "points", "blank"), (rng.random(99), "motion", "32 pixels a side"):
        with pytest.raises(ValueError, match=cause):
            kp.estimate_psf(image, model)


def test_a_channel_axis_that_is_no_integer_is_named(rng):
    with pytest.raises(TypeError, match="channel_axis must be an integer"):
        kp.estimate_psf(rng.random((2, 40, 40)), "gaussian", channel_axis=0.0)


def scale_in(notes):
    (note,) = [note for note in notes if "times its width" in note]
    return float(note.partition(" at ")[2].split()[0])


def test_deblur_names_the_factor_on_a_wrong_radius(rng):
    image = photograph(gallery.defocus(5), rng, (220, 250))
    assert scale_in(quietly(kp.deblur, image, gallery.defocus(7), full_output=True).notes) == pytest.approx(5 / 7, 0.05)
    assert not any("fit" in note for note in quietly(kp.deblur, image, gallery.defocus(5), full_output=True).notes)


def test_a_motion_at_the_wrong_angle_is_not_blamed_on_its_length_alone(rng):
    image = ndimage.convolve(gallery.landscape((160, 180), seed=3), gallery.motion(11, angle=0), mode="mirror")
    image += 0.003 * rng.standard_normal(image.shape)
    notes = quietly(kp.deblur, image, gallery.motion(11, angle=90), full_output=True).notes
    assert any("times its width" in note and "angle" in note for note in notes)


@pytest.mark.parametrize("psf", [gallery.defocus(5), gallery.shake(13, seed=2)])
def test_the_right_psf_costs_no_fit_under_smooth_noise(psf, rng, monkeypatch):
    monkeypatch.setattr(width, "best_scale", None)
    image = signal.fftconvolve(gallery.landscape((220, 250), seed=9), psf, "valid")
    image += 0.01 * ndimage.gaussian_filter(rng.standard_normal(image.shape), 0.7)
    assert kp.deblur(image, psf, full_output=True).notes == ()


@pytest.mark.parametrize("radius", [2.5, 3, 4])
def test_a_demosaiced_plane_does_not_put_the_right_psf_in_doubt(radius, rng):
    psf = gallery.defocus(radius)
    image = signal.fftconvolve(gallery.landscape((220, 250), seed=9), psf, "valid")
    image += 0.01 * rng.standard_normal(image.shape)
    red = ndimage.map_coordinates(image[::2, ::2], np.indices(image.shape) / 2, order=1, mode="nearest")
    assert not any("does not fit" in note for note in quietly(kp.deblur, red, psf, full_output=True).notes)
    assert (width.is_interpolated(red), width.is_interpolated(image)) == (True, False)


def test_stars_under_a_psf_that_is_too_wide_are_no_hot_pixels(rng):
    image = sources((140, 150), (0.75, 0.75), 150, rng)[0]
    notes = quietly(kp.deblur, image, gallery.gaussian(2.5), full_output=True).notes
    assert scale_in(notes) == pytest.approx(0.3, abs=0.06)
    assert not any("hot" in note for note in notes)


def test_a_microscope_has_airys_pattern_over_each_pixel():
    line = 0.1 * ((np.arange(15 * 20) + 0.5) / 20 - 7.5)
    radii = 2 * np.pi * 1.2 / 0.5 * np.hypot(*np.ix_(line, line))
    for power in 2, 4:
        airy = ((special.j1(radii) / radii) ** power).reshape(15, 20, 15, 20).sum(axis=(1, 3))
        psf = gallery.microscope(1.2, 0.5, (0.1, 0.1), index=1.33, shape=(15, 15), confocal=power == 4)
        assert relative_error(psf, airy / airy.sum()) < 0.01


def test_a_microscope_falls_as_a_squared_sinc_along_its_axis():
    axis = gallery.microscope(0.2, 0.5, (4.0, 0.05, 0.05), index=1.0, shape=(21, 1, 1)).ravel()
    assert_allclose(axis / axis.max(), np.sinc(4 * np.arange(-10, 11) * (1 - 0.96**0.5) / 0.5) ** 2, atol=2e-3)
    with pytest.raises(ValueError, match="less than the immersion's index"):
        gallery.microscope(1.4, 0.5, (0.1, 0.1), index=1.0)


def test_the_command_line_finds_a_psf(deblur_file, run, rng):
    np.save("photo.npy", photograph(gallery.defocus(4), rng))
    deblur_file("photo.npy", psf="defocus")
    assert float(deblur_file.printed.out.partition("radius ")[2][:3]) == pytest.approx(4, abs=0.15)
    image, psf = sources((120, 130), (1.3, 1.6), 15, rng)
    np.save("stars.npy", image)
    assert "sources" in run("psf stars.npy points -o found.npy --plot found.png").out
    assert correlation(np.load("found.npy"), psf) > 0.998


def test_a_microscope_takes_its_spacing_from_the_file(deblur_file, rng):
    stack = np.float32(rng.random((6, 14, 15)))
    described = {"axes": "ZYX", "unit": "um", "spacing": 0.3}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(8, 10), metadata=described)
    optics = "microscope:1.2,0.5,index=1.33,shape=5x7x7"
    psf = gallery.microscope(1.2, 0.5, (0.3, 0.1, 0.125), index=1.33, shape=(5, 7, 7))
    assert_allclose(deblur_file("a.tif", psf=optics), deblur_file("a.tif", psf=psf), rtol=1e-4)
    np.save("a.npy", stack)
    deblur_file("a.npy", "b.npy", optics, refused="no pixel size")


def test_hubbles_psf_from_its_stars(data):
    cluster = scipy.io.loadmat(data / "star_cluster.mat")
    assert correlation(quietly(kp.estimate_psf, cluster["b"], "points").psf, cluster["PSF1"].astype(float)) > 0.95


def test_an_oval_gaussian_is_found_with_its_angle(rng):
    b = signal.fftconvolve(skimage.data.camera() / 255, gallery.gaussian(3.0, aspect=0.5, angle=30), "valid")
    found = kp.estimate_psf(b + 0.004 * rng.standard_normal(b.shape), "gaussian").parameters
    assert found["aspect"] == pytest.approx(0.5, abs=0.1)
    assert found["angle"] == pytest.approx(30, abs=8)


def test_a_pixel_of_weight_zero_is_left_out():
    b = gallery.problem(gallery.defocus(4.0), (128, 150), scene="landscape").b
    weights = np.ones((128, 150))
    b[40:43, 50:54] = 1e3
    weights[40:43, 50:54] = 0
    assert kp.estimate_psf(b, "defocus", weights=weights).parameters["radius"] == pytest.approx(4, abs=0.1)
    with pytest.raises(ValueError, match="weights has shape"):
        kp.estimate_psf(b, "defocus", weights=weights.T)


@pytest.mark.parametrize("confocal", [False, True])
@pytest.mark.parametrize("spacing", [(0.1, 0.1), (0.3, 0.1, 0.1)])
def test_a_microscopes_own_shape_holds_its_bright_part(spacing, confocal):
    psf = gallery.microscope(1.2, 0.5, spacing, index=1.33, confocal=confocal)
    assert np.unravel_index(psf.argmax(), psf.shape) == tuple(size // 2 for size in psf.shape)
    assert max(psf.take(0, axis).max() for axis in range(psf.ndim)) < 2e-3 * psf.max()
