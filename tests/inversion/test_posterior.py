"""Error bars, against dense inverses and against the scatter of repeated captures."""

import pickle

import numpy as np
import pylops
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import kronprec as kp
from benchmarks.harness import quietly
from kronprec import gallery
from kronprec.inversion import determinant, factored_form, sampled_form
from tests.oracles import blur_matrix, normal_matrix

PSF = gallery.shake(5, seed=3)[:, 1:]


def rms(variances, exact):
    return np.sqrt(np.mean((np.sqrt(variances.ravel() / exact.ravel()) - 1) ** 2))


@pytest.mark.parametrize("boundary", ["zero", "mirror", "unknown"])
def test_everything_agrees_with_the_dense_inverse(boundary, rng, monkeypatch):
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    monkeypatch.setattr(determinant, "_DENSE", 0)
    monkeypatch.setattr(determinant, "MOST_DENSE", 0)
    shape = (17, 21)
    K = kp.BlurOperator(PSF, shape, boundary)
    weights = rng.uniform(0.3, 3, shape) * (rng.random(shape) > 0.2)
    A = np.sqrt(weights).reshape(-1, 1) * blur_matrix(PSF, shape, boundary)
    N = normal_matrix(A, K.dims, 0.2, "gradient")
    post, C = kp.posterior(K, 0.2, regularizer="gradient", weights=weights), np.linalg.inv(N)
    assert_allclose(post @ C[:, :2], C @ C[:, :2], atol=1e-5 * C.max() ** 2)
    assert rms(post.variance(0.1), np.diag(C)) < 0.11
    assert rms(post.noise_variance(0.1), np.diag(C @ A.T @ A @ C)) < 0.11
    assert abs(post.logdet() - np.linalg.slogdet(N)[1]) < 0.01 * len(N)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_matrix_with_no_structure(dtype, rng, monkeypatch):
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    A = rng.standard_normal((260, 400)).view(dtype)
    C = np.linalg.inv(A.conj().T @ A + 25 * np.eye(A.shape[1]))
    post = pickle.loads(pickle.dumps(kp.posterior(A, 5.0)))
    assert rms(post.variance(0.15), np.diag(C).real) < 0.16
    assert rms(post.variance(1e-3), np.diag(C).real) < 1e-3
    assert post.logdet() == pytest.approx(-np.linalg.slogdet(C)[1])
    X = post.sample(300, seed=1)
    assert np.mean(X.conj() * np.linalg.solve(C, X)).real == pytest.approx(1, abs=0.02)
    assert_array_equal(X, post.sample(300, seed=1))


def test_few_draws_serve_a_large_image():
    K, shares = kp.BlurOperator(PSF, (150, 170), "periodic"), []
    exact = np.mean(1 / (np.abs(np.fft.fft2(PSF, K.dims)) ** 2 + 0.01))
    assert rms(kp.posterior(K, 0.1).variance(), np.array(exact)) < 0.05
    kp.deblur(gallery.problem(PSF, K.dims, scene="landscape").b, PSF, full_output=True).uncertainty(
        progress=shares.append
    )
    assert shares[-1] == 1
    assert len(shares) < 9


def test_bad_input_is_named(monkeypatch):
    K = kp.BlurOperator(PSF, (30, 34))
    singular = [(pylops.Restriction(9, [1, 4]), 0.0, "identity"), (pylops.FirstDerivative(9), 1.0, "gradient")]
    for A, damp, regularizer in singular:
        with pytest.raises(ValueError, match="singular"):
            kp.posterior(A, damp, regularizer=regularizer)
    with pytest.raises(ValueError, match="quadratic"):
        kp.posterior(K, 0.1, regularizer="tv")
    with pytest.raises(ValueError, match="count"):
        kp.posterior(K, 0.1).sample(0)
    for rtol in 0, 1:
        with pytest.raises(ValueError, match="rtol"):
            kp.posterior(K, 0.1).variance(rtol)
    with pytest.raises(ValueError, match="quadratic"):
        quietly(kp.deblur, np.eye(12), PSF, bounds=(0, None), full_output=True).uncertainty()
    monkeypatch.setattr(sampled_form, "_MOST_DRAWS", 8)
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    with pytest.warns(kp.AccuracyWarning, match="above rtol"):
        kp.posterior(K, 0.1).variance(0.01)


@pytest.mark.parametrize("kind", ["white", "smooth", "stated", "colour", "hole", "volume"])
def test_uncertainty_is_the_scatter_of_repeated_captures(kind, rng):
    psf = gallery.gaussian(1.0, shape=(5, 5, 5)) if kind == "volume" else gallery.defocus(2.5)
    scene = (
        ndimage.gaussian_filter(rng.random((16, 24, 28)), 2) * 5 if kind == "volume" else gallery.landscape((90, 100))
    )
    clean, sigma, options = ndimage.convolve(scene, psf), 0.01, {"repair": False}
    if kind == "colour":
        clean, sigma, options = np.dstack([clean, clean]), np.array([0.01, 0.02]), options | {"channel_axis": 2}
    elif kind == "stated":
        sigma = np.broadcast_to(np.linspace(0.01, 0.03, 100), clean.shape)
    elif kind == "hole":
        clean[30:36, 40:48] = np.nan

    def capture(**more):
        noise = ndimage.gaussian_filter(rng.standard_normal(clean.shape), 0.7 * (kind == "smooth"))
        image = clean + sigma * noise / noise.std()
        image = CCDData(image, unit="adu", uncertainty=StdDevUncertainty(sigma)) if kind == "stated" else image
        return quietly(kp.deblur, image, psf, damp=0.1, **options, **more)

    deviation = pickle.loads(pickle.dumps(capture(full_output=True))).uncertainty(rtol=0.1)
    assert deviation.shape == clean.shape
    assert np.mean(np.var([capture() for _ in range(4)], axis=0, ddof=1) / deviation**2) ** 0.5 == pytest.approx(
        1, 0.15
    )


def test_the_command_line_puts_it_where_ccddata_looks(deblur_file):
    image = CCDData(gallery.landscape((30, 36)), unit="adu", uncertainty=StdDevUncertainty(np.full((30, 36), 0.5)))
    image.write("a.fits")
    deblur_file("a.fits", "b.fits", PSF, "--uncertainty sigma.fits")
    expected = quietly(kp.deblur, image, PSF, damp=0.08, full_output=True).uncertainty()
    assert_allclose(CCDData.read("b.fits").uncertainty.array, expected, rtol=0.02)
    assert_allclose(fits.getdata("sigma.fits"), expected, rtol=0.02)
    deblur_file("a.fits", "c.fits", more="--uncertainty c.npy --nonnegative", refused="quadratic")
    deblur_file("a.fits", "c.fits", more="--uncertainty c.png", refused="floating point")


def test_a_real_posterior_multiplies_a_complex_vector(rng):
    N, z = normal_matrix(blur_matrix(PSF, (6, 7), "zero"), (6, 7), 0.1, "identity"), rng.random(84).view(complex)
    assert_allclose(kp.posterior(kp.BlurOperator(PSF, (6, 7)), 0.1) @ z, np.linalg.solve(N, z), rtol=1e-5)


@pytest.mark.parametrize("regularizer", ["gradient", "laplacian"])
def test_variances_whose_errors_move_together(regularizer, monkeypatch):
    """With these seeds, an estimate that ignored the correlation between the pixels would be 8% and 16% off."""
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    psf = np.random.default_rng(0).random((3, 4)) / 6
    shape = (7, 10)
    expected = np.diag(np.linalg.inv(normal_matrix(blur_matrix(psf, shape, "zero"), shape, 200.0, regularizer)))
    posterior = kp.posterior(kp.BlurOperator(psf, shape), 200.0, regularizer=regularizer)
    errors = [np.sqrt(posterior.variance(seed=seed).ravel() / expected) - 1 for seed in range(2)]
    assert np.sqrt(np.mean(np.square(errors))) < 0.05
