"""A result that is called converged is right, and `deblur` does not make things worse."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pylops import signalprocessing
from scipy import ndimage, signal

import kronprec as kp
from benchmarks import faults, small
from benchmarks.harness import quietly
from kronprec import gallery
from tests.oracles import blur_matrix, input_shape, matrix_of, relative_error, tikhonov


def distance(x, exact):
    return np.linalg.norm(x.ravel() - exact) / np.linalg.norm(exact - exact.mean())


@pytest.mark.parametrize(
    ("damp", "regularizer", "level"),
    [(3e-4, "identity", 1000), (3e-3, "gradient", 0), (3e-3, "gradient", 1000), (0.03, "laplacian", 1000)],
)
def test_the_default_is_within_a_few_thousandths_of_the_solution(boundary, damp, regularizer, level, rng):
    psf, shape = np.outer([1, 4, 6, 4], [1, 3, 5, 3, 1]) * rng.uniform(0.9, 1.1, (4, 5)) / 195, (17, 22)
    A, dims = blur_matrix(psf, shape, boundary), input_shape(psf.shape, shape, boundary)
    b = A @ (level + gallery.landscape(dims).ravel()) + 1e-3 * rng.standard_normal(len(A))
    result = kp.solve(kp.BlurOperator(psf, shape, boundary), b, damp, regularizer=regularizer)
    assert distance(result.x, tikhonov(A, b, dims, damp, regularizer)) < 3e-3


@pytest.mark.parametrize("regularizer", ["identity", "gradient"])
@pytest.mark.parametrize("boundary", ["zero", "reflexive", "unknown"])
def test_a_level_does_not_hide_the_image_in_single_precision(boundary, regularizer):
    problem = gallery.problem("shake", (100, 120), scene="landscape", boundary=boundary)
    b = problem.b + problem.K @ np.full(problem.K.dims, 500.0)
    exact = kp.pcgls(problem.K, b, kp.preconditioner(problem.K, 0.02, regularizer=regularizer), rtol=1e-13).x
    assert distance(kp.solve(problem.K, b, 0.02, regularizer=regularizer).x, exact.ravel()) < 2e-3


@pytest.mark.parametrize("near", [2e-4, 1e-4])
def test_a_warm_start_is_not_taken_on_trust(near, rng):
    psf = gallery.gaussian(1.5, shape=(8, 9))
    K, A = kp.BlurOperator(psf, (20, 24)), blur_matrix(psf, (20, 24), "zero")
    b = A @ gallery.landscape((20, 24)).ravel() + 1e-5 * rng.standard_normal(480)
    warm = kp.solve(K, b, 1e-4, regularizer="gradient", x0=tikhonov(A, b, K.dims, near, "gradient"))
    assert distance(warm.x, tikhonov(A, b, K.dims, 1e-4, "gradient")) < 2e-3


@pytest.mark.parametrize("decades", [2, 4, 9, 12])
def test_an_ill_conditioned_system_is_solved_or_said(decades, rng):
    U, V = (np.linalg.qr(rng.standard_normal((60, 60))).Q for _ in range(2))
    A, x = U * np.logspace(0, -decades, 60) @ V, rng.standard_normal(60)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = kp.solve(A, A @ x, 0)
    assert result.converged == (not caught)
    assert result.converged or decades > 8
    assert distance(result.x, x) < 3e-3 if result.converged else "ill-conditioned" in str(caught[0].message)
    assert kp.solve(A, A @ x, 0, rtol=1e-6).converged


@pytest.mark.parametrize(
    ("psf", "stock", "damp"),
    [
        ("gaussian", False, 0),
        ("moffat", True, 0),
        ("defocus", False, 1e-12),
        ("motion", True, 1e-12),
        ("shake", False, 0),
    ],
)
def test_with_no_damp_a_preconditioner_does_no_harm(psf, boundary, stock, damp):
    K = kp.BlurOperator(gallery.PSFS[psf](), (36, 40), boundary)
    A, x = (pylops.LinearOperator(K) * 1.5 if stock else K), gallery.landscape(K.dims)
    ours, plain = (quietly(kp.pcgls, A, A @ x, P, maxiter=120).x for P in (kp.preconditioner(A, damp), None))
    assert relative_error(ours, x) < 1.2 * relative_error(plain, x) + 1e-3


@pytest.mark.parametrize("express", [lambda P: 2 * P, lambda P: -P * 0.5, lambda P: P.H.H, pylops.LinearOperator])
def test_a_multiple_of_a_preconditioner_keeps_its_damp(express, regularizer, rng):
    psf, b = rng.random((3, 4)), rng.random((7, 9))
    K = kp.BlurOperator(psf, b.shape)
    P = express(kp.preconditioner(K, 0.3, regularizer=regularizer))
    expected = tikhonov(blur_matrix(psf, b.shape, "zero"), b.ravel(), b.shape, 0.3, regularizer)
    assert relative_error(kp.pcgls(K, b, P, rtol=1e-11).x, expected) < 1e-7


def test_any_other_expression_carries_the_damp_or_warns(rng):
    psf, b = rng.random((3, 4)), rng.random((7, 9))
    K, D = kp.BlurOperator(psf, b.shape), pylops.Diagonal(1 + b)
    expected = tikhonov(blur_matrix(psf, b.shape, "zero"), b.ravel(), b.shape, 0.3)
    for P in D @ kp.preconditioner(K, 0.3), pylops.HStack([kp.preconditioner(K, 0.3), D]):
        assert relative_error(kp.pcgls(K, b, P, rtol=1e-11).x, expected) < 1e-7
    P = D @ kp.preconditioner(K, 0.3, regularizer="gradient")
    with pytest.warns(UserWarning, match="pass both"):
        kp.preconditioned_system(K, b, P)
    assert kp.pcgls(K, b, P, damp=0.3, regularizer="gradient").converged


@pytest.mark.parametrize("call", [kp.solve, lambda A, b, damp, **more: kp.pcgls(A, b, damp=damp, **more)])
@pytest.mark.parametrize("kind", ["real model", "real data", "real FFT", "its adjoint", "conjugate"])
def test_operators_that_are_linear_over_the_reals_only(kind, call, rng):
    Z = pylops.MatrixMult(rng.standard_normal((9, 8)) + 1j * rng.standard_normal((9, 8)), dtype=complex)
    F = signalprocessing.FFT(8, real=True)
    A, fields = {
        "real model": (Z.toreal(forw=False, adj=True), [1]),
        "real data": (Z.toreal(forw=True, adj=False), [1, 1j]),
        "real FFT": (F, [1]),
        "its adjoint": (pylops.Restriction(8, [0, 3, 4, 6]) @ F.H, [1, 1j]),
        "conjugate": (Z + Z @ pylops.Conj(8) * 0.3, [1, 1j]),
    }[kind]
    columns = np.hstack([matrix_of(lambda x, z=z: A.matvec(z * x), A.shape[1:]) for z in fields])
    b = A.matvec(rng.standard_normal(A.shape[1]) * fields[-1] + 1)
    parts = tikhonov(np.vstack([columns.real, columns.imag]), np.append(b.real, b.imag), columns.shape[1:], 0.2)
    x = call(A, b, 0.2, rtol=1e-11).x
    assert_allclose(x, fields @ parts.reshape(len(fields), -1), atol=1e-8)
    assert kind != "real model" or x.dtype == np.float64


def test_a_real_model_of_complex_data_takes_bounds(rng):
    Z, x = rng.standard_normal((15, 6)) + 1j * rng.standard_normal((15, 6)), np.array([0, 2, 0, 1, 3, 0.0])
    A = pylops.MatrixMult(Z, dtype=complex).toreal(forw=False, adj=True)
    assert_allclose(kp.solve(A, Z @ x, 1e-3, bounds=(0, None)).x, x, atol=1e-2)


def test_a_sparse_matrix_on_a_signal(rng):
    T = sp.random_array((50, 40), density=0.2, rng=rng)
    assert_allclose(kp.decompose(T, dims=(40,), dimsd=(50,)).todense(), T.toarray())
    assert_allclose(kp.approximate_svd(T, 7, dims=(40,), dimsd=(50,)).s, np.linalg.svd(T.toarray()).S[:7])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(150,), (900,), (28, 30), (50, 44)])
def test_smooth_noise_on_little_data_is_not_magnified(shape, seed):
    rng, psf = np.random.default_rng(seed), gallery.gaussian(3.0 if len(shape) == 1 else 1.8, shape=(15,) * len(shape))
    scene = gallery.landscape((shape[0] + 14 if len(shape) == 2 else 64, shape[-1] + 14), seed=seed)
    ideal = faults.clean(scene if len(shape) == 2 else scene[7], psf)
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), 1.0)
    restored = quietly(kp.deblur, ideal.image + 0.004 * noise / noise.std(), psf)
    assert ideal.psnr(restored) > ideal.psnr(ideal.image) - 1


@pytest.mark.parametrize("seed", range(8))
def test_a_crowded_cut_out_with_resampled_noise_is_improved(seed):
    capture = small.galaxies(np.random.default_rng(seed + 100))
    assert capture.psnr(quietly(kp.deblur, capture.image, capture.psf)) > capture.psnr(capture.image) + 0.5


@pytest.mark.parametrize("blur", ["Gaussian 1.3", "Moffat"])
def test_a_smooth_error_of_the_model_is_damped_as_noise(blur, rng):
    capture = faults.spoil("model error", faults.scene("scanned page", 180), faults.scaled(blur, 1.0), rng)
    best = max(
        capture.psnr(quietly(kp.deblur, capture.image, capture.psf, damp=d)) for d in np.geomspace(1e-4, 0.03, 6)
    )
    assert capture.psnr(quietly(kp.deblur, capture.image, capture.psf)) > best - 1.5


def test_a_kernel_whose_taps_cancel_is_said(rng):
    with pytest.warns(UserWarning, match="sum is only 0.0099 of its magnitude"):
        kp.deblur(rng.random(60), [-1, 2.04, -1], damp=0.1, repair=False)


@pytest.mark.parametrize("shift", [0.0, 0.004])
def test_a_beads_clipped_noise_is_no_light(shift, rng):
    true = gallery.moffat(4.0, beta=4.0, shape=(57, 61))
    ideal = faults.clean(gallery.landscape((220, 240)), true)
    b, bead = ideal.image + 0.004 * rng.standard_normal(ideal.image.shape), true / true.max()
    bead += 0.008 * rng.standard_normal(true.shape)
    kept, clipped = (ideal.psnr(quietly(kp.deblur, b, psf)) for psf in (bead + 0.2, (bead - shift).clip(0)))
    assert clipped > kept - 0.5


@pytest.mark.parametrize(("call", "flux"), [("deblur", 1e3), ("admm", 1e3), ("lbfgs", 1e4)])
def test_one_bright_source_leaves_the_diffuse_light_smooth(call, flux, rng):
    rows, columns = np.indices((96, 110))
    x, psf = 0.3 + np.exp(-((rows - 40) ** 2 + (columns - 60) ** 2) / 900), gallery.gaussian(1.2)
    x[30, 50] += flux
    counts, far = rng.poisson(ndimage.convolve(x, psf)), np.hypot(rows - 30, columns - 50) > 14
    if call == "deblur":
        restored = quietly(kp.deblur, counts, psf, noise="poisson")
    else:
        K = kp.BlurOperator(psf, x.shape, "reflexive")
        restored = kp.solve(K, counts, regularizer="gradient", noise="poisson", method=call).x
    assert relative_error(restored[far], x[far]) < relative_error(counts[far], x[far])


def test_a_long_response_is_not_factored():
    K = kp.BlurOperator(signal.windows.exponential(600, tau=80), 1500, "unknown")
    assert isinstance(kp.preconditioner(K, 0.1, regularizer=["identity", "gradient"]), kp.EdgePreconditioner)
