"""The choice of damp and its curve depend on what the operator does, and agree with dense matrices."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal

import kronprec as kp
from benchmarks.harness import quietly
from kronprec import gallery, plots
from kronprec.inversion.parameter_choice.sky import Sky
from tests.oracles import blur_matrix

PSF, DAMPS = gallery.shake(7, seed=4)[1:], np.geomspace(0.01, 1, 5)


def noisy(K, rng):
    return K @ gallery.landscape(K.dims) + 0.01 * rng.standard_normal(K.dimsd)


@pytest.mark.parametrize("shape", [(9, 12), (21, 25)])
@pytest.mark.parametrize(("boundary", "weighted"), [("zero", False), ("reflexive", True), ("unknown", False)])
def test_the_curve_is_the_dense_svds(shape, boundary, weighted, rng):
    K = kp.BlurOperator(PSF, shape, boundary, center=(2, 4))
    b, weights = noisy(K, rng), rng.uniform(0.3, 2, shape) * (rng.random(shape) > 0.1) if weighted else None
    root = np.sqrt(weights).ravel() if weighted else np.ones(b.size)
    U, s, _ = np.linalg.svd(root[:, None] * blur_matrix(PSF, shape, boundary, (2, 4)), full_matrices=False)
    along, filters = U.T @ (root * b.ravel()), s / (s**2 + DAMPS[:, None] ** 2)
    curve = kp.damp_curve(K, b, DAMPS, weights=weights)
    assert_allclose(curve.residual_norms, np.linalg.norm((1 - filters * s) * along, axis=1), rtol=0.02)
    assert_allclose(curve.penalty_norms, np.linalg.norm(filters * along, axis=1), rtol=0.02)
    assert_allclose(curve.freedom, filters @ s, rtol=0.05)
    assert_allclose(curve.gcv, (curve.residual_norms / (np.count_nonzero(root) - curve.freedom)) ** 2, rtol=1e-6)


def test_the_curve_chooses_as_the_rules_do_and_is_drawn(rng):
    A = np.linalg.qr(rng.standard_normal((60, 40))).Q * np.geomspace(1, 1e-4, 40)
    b = A @ np.ones(40) + 0.01 * rng.standard_normal(60)
    curve = kp.damp_curve(A, b)
    assert curve.choose("gcv") == pytest.approx(curve.damps[np.argmin(curve.gcv)], rel=0.3)
    assert kp.solve(A, b, rule="gcv").damp == pytest.approx(curve.choose("gcv"), rel=0.1)
    fitted = kp.solve(A, b, curve.choose("discrepancy", 0.09)).x
    assert np.linalg.norm(A @ fitted - b) == pytest.approx(0.09, rel=0.03)
    assert len(plots.damp_curve(curve).axes) == 2


@pytest.mark.parametrize("damps", [[0.1, 0], [-1], [np.inf], [np.nan], [[0.1], [0.2]]])
def test_bad_damps_are_refused(damps):
    with pytest.raises(ValueError, match="damps"):
        kp.damp_curve(np.eye(3), np.ones(3), damps)


def test_bad_rules_are_refused():
    with pytest.raises(ValueError, match="rule must be"):
        kp.solve(np.eye(3), np.ones(3), rule="best")
    with pytest.raises(ValueError, match=r"rule.*damp"):
        kp.solve(np.eye(3), np.ones(3), 0.1, rule="gcv")


def test_one_matrix_gets_one_damp_whatever_its_class(rng):
    A, B = (np.exp(-np.outer(np.geomspace(0.01, 5, m), np.geomspace(0.1, 30, n))) for m, n in [(20, 14), (45, 18)])
    b = A @ ndimage.gaussian_filter(rng.random((14, 18)), 2) @ B.T + 0.01 * rng.standard_normal((20, 45))
    forms = kp.KroneckerSum([(A, B)]), pylops.Kronecker(pylops.MatrixMult(A), pylops.MatrixMult(B)), np.kron(A, B)
    damps = [kp.choose_damp(K, b.ravel(), dims=(14, 18), dimsd=b.shape) for K in forms]
    assert_allclose(damps, damps[2], rtol=0.05)


def test_a_damp_that_explains_nothing_warns(rng):
    with pytest.warns(RuntimeWarning, match="takes all of the data for noise"):
        kp.solve(kp.BlurOperator(gallery.gaussian(2.0), (60, 70)), rng.standard_normal((60, 70)))


@pytest.mark.parametrize("seed", [5, 6])
def test_a_bright_star_does_not_set_the_damp_of_a_nebula(seed):
    rng, psf = np.random.default_rng(seed), gallery.moffat(2.6, shape=19)
    scene = 50 + 300 * ndimage.gaussian_filter(gallery.landscape((180, 200), seed=seed), 2)
    scene[150, 40] = 4e5
    image = rng.poisson(8 * signal.fftconvolve(np.pad(scene, 9, "edge"), psf, "valid")) / 8
    error = (quietly(kp.deblur, image, psf) - scene)[:100]
    assert error.std() < 0.5 * scene[:100].std()


def test_a_sky_that_grows_noisy_is_measured_and_the_named_option_quiets_it(rng):
    psf, sky = gallery.moffat(3.0, shape=17), np.zeros((110, 120))
    sky[rng.integers(55, 100, 25), rng.integers(10, 110, 25)] = 3000
    image = signal.fftconvolve(sky, psf, "same") + rng.standard_normal(sky.shape)
    result = quietly(kp.deblur, image, psf, full_output=True)
    (note,) = [note for note in result.notes if "sky" in note]
    assert float(note.split()[5]) == pytest.approx(result.image[:35].std(), rel=0.3)
    assert quietly(kp.deblur, image, psf, bounds=(0, None))[:35].std() < 4


@pytest.mark.parametrize(("gap", "notes"), [(np.s_[::9, ::7], 1), (np.s_[:, 100:300], 0)], ids=["scattered", "middle"])
def test_the_sky_is_measured_round_missing_pixels_if_any_of_its_middle_is_left(rng, gap, notes):
    psf, sky = gallery.moffat(3.0, shape=17), np.zeros((110, 400))
    sky[rng.integers(55, 100, 80), rng.integers(10, 390, 80)] = 3000
    image = signal.fftconvolve(sky, psf, "same") + rng.standard_normal(sky.shape)
    image[gap] = np.nan
    result = quietly(kp.deblur, image, psf, full_output=True)
    growths = [float(note.split()[5]) for note in result.notes if "sky" in note]
    assert growths == pytest.approx([result.image[:35].std()] * notes, rel=0.3)


@pytest.mark.parametrize("sky", ["sloping", "rounded"])
def test_a_sky_with_no_structure_leaves_the_damp_to_its_sources(sky, rng):
    psf, scene = gallery.gaussian(1.5), np.zeros((200, 240))
    scene[tuple(rng.integers(20, 180, (2, 3)))] = 4000
    light, noise = ndimage.convolve(scene, psf), rng.standard_normal(scene.shape)
    flat, (rows, columns) = light + 0.3 * noise, np.indices(scene.shape)
    b = flat + columns / 80 if sky == "sloping" else np.rint(light + 0.1 * noise + 2.5 + 0.3 * np.sin(rows / 25))
    damps = [quietly(kp.deblur, image, psf, full_output=True).damp for image in (b, flat)]
    assert damps[0] < 2 * damps[1]


def test_a_cut_out_of_sky_shows_how_correlated_its_noise_is(rng):
    def weights(width):
        return [Sky.of(ndimage.gaussian_filter(rng.standard_normal((48, 54)), width)).correlated for _ in range(12)]

    white, slight, smooth = map(weights, (0.0, 0.4, 0.55))
    assert np.mean(white) < np.mean(slight) < np.mean(smooth)
    assert max(white) < min(smooth)


@pytest.mark.parametrize("explicit", [False, True])
def test_solve_takes_the_discrepancy_from_the_weights(explicit, rng):
    shape = (24, 30)
    matrix, sigma = blur_matrix(PSF, shape, "zero"), rng.uniform(0.01, 0.04, 720)
    b = matrix @ gallery.landscape(shape).ravel() + sigma * rng.standard_normal(720)
    b[::17] = np.nan
    x = kp.solve(matrix if explicit else kp.BlurOperator(PSF, shape), b, weights=sigma**-2, rule="discrepancy").x
    assert np.nanmean(((matrix @ x - b) / sigma) ** 2) == pytest.approx(1, abs=0.05)
    with pytest.raises(ValueError, match="needs the size of the noise"):
        kp.solve(matrix, b, rule="discrepancy")


def test_a_trace_of_a_few_components_is_found_densely(rng):
    """Probes would scatter by as much as it is."""
    values, damps = 0.5 ** np.arange(500), np.array([3, 1, 0.1, 0.01])
    U, V = (np.linalg.qr(rng.standard_normal((rows, 500))).Q for rows in (600, 500))
    curve = kp.damp_curve(U * values @ V, U @ values + 1e-3 * rng.standard_normal(600), damps)
    assert_allclose(curve.freedom, np.sum(values**2 / (values**2 + damps[:, None] ** 2), axis=1), rtol=1e-6)
