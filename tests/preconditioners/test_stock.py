"""What keeps us level with what the user had: the choice for stock solvers, quick readings, and bounded set-ups."""

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla
from pylops.optimization.basic import cgls

import kronprec as kp
from kronprec import gallery
from tests import oracles
from tests.oracles import relative_error


def counted(function, calls):
    return lambda *given, **options: calls.append(1) or function(*given, **options)


@pytest.mark.parametrize("shape", [(31, 38), (32, 37), (9, 12, 11)])
def test_the_stacked_operator_is_its_parts(rng, boundary, regularizer, shape):
    K = kp.BlurOperator(rng.random((4, 5, 3)[: len(shape)]), shape, boundary)
    P = kp.EdgePreconditioner(K, 0.5, regularizer=regularizer)
    A, rhs = kp.preconditioned_system(K, rng.random(shape), P)
    y, u = rng.standard_normal((A.shape[1], 2)) @ np.diag([1, 1j]), rng.standard_normal(len(rhs))
    x, image = P @ y, A @ y
    np.testing.assert_allclose(image[: K.shape[0]], K @ x, atol=1e-9)
    energy = x[:, 0].real @ oracles.penalty_gram(x[:, 0].real.reshape(K.dims), regularizer).ravel()
    assert np.linalg.norm(image[K.shape[0] :, 0]) ** 2 == pytest.approx(0.25 * energy)
    np.testing.assert_allclose(u @ image, (A.H @ u) @ y)
    np.testing.assert_allclose(P @ (P.H @ x), P.M @ x, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_under_the_unknown_boundary_k_shares_a_transform_with_p(rng, monkeypatch, dtype):
    psf, calls = rng.random((4, 5)).astype(dtype), []
    K = kp.BlurOperator(psf, (15, 22), "unknown")
    P = kp.preconditioner(K, 0.5)
    A, dense = kp.preconditioned_system(K, np.ones(K.dimsd, dtype), P)[0], P @ np.eye(P.shape[1])
    expected = np.vstack([oracles.blur_matrix(psf, K.dimsd, "unknown") @ dense, 0.5 * dense])
    monkeypatch.setattr(K, "apply", counted(K.apply, calls))
    for operator, matrix in (A, expected), (A.H, expected.T):
        found = operator @ np.eye(operator.shape[1], dtype=dtype)
        assert (found.dtype, calls) == (dtype, [])
        assert relative_error(found, matrix) < 1000 * np.finfo(dtype).eps


def test_cgls_takes_few_steps_under_the_zero_boundary():
    problem = gallery.problem(gallery.gaussian(2.5, aspect=0.5, angle=30), (100, 120), scene="landscape")
    K, b = problem.K, problem.b.ravel()
    P = kp.EdgePreconditioner(K, 0.02)
    assert all(0 < len(seam.active) < 0.6 * 60 and len(seam.positions) < 30 for seam in P.edges.seams)
    exact = spla.lsqr(K, b, 0.02, atol=1e-10, btol=1e-10)[0]
    assert relative_error(P @ cgls(*kp.preconditioned_system(K, b, P), niter=22, tol=0)[0], exact) < 1e-4


@pytest.mark.parametrize("boundary", ["reflexive", "mirror"])
def test_what_a_stock_solver_would_lose_by_is_left_out(boundary):
    assert "Identity" in repr(kp.preconditioner(kp.BlurOperator(gallery.motion(), (240, 300), boundary), 0.02))


@pytest.mark.parametrize(("taps", "offset"), [((4, 7), (0, 5)), ((5, 6), (2, 3)), ((3, 3), (2, 0))])
def test_a_stock_convolution_takes_one_product(rng, monkeypatch, taps, offset):
    psf, b, calls = rng.random(taps), rng.random((21, 26)), []
    A = pylops.signalprocessing.Convolve2D(b.shape, psf, offset=offset)
    exact = oracles.tikhonov(A.todense(), b.ravel(), b.shape, 0.5)
    for name in "convolve", "correlate":
        monkeypatch.setattr(A, name, counted(getattr(A, name), calls))
    assert relative_error(kp.solve(A, b, 0.5).x, exact) < 1e-3
    P = kp.preconditioner(A, 0.5)
    assert relative_error(kp.pcgls(A, b, P, rtol=1e-9).x, exact) < 1e-5
    assert relative_error(P @ spla.lsqr(*kp.preconditioned_system(A, b, P), atol=1e-9, btol=1e-9)[0], exact) < 1e-5
    assert len(calls) == 3


def test_a_stock_convolution_that_was_tampered_with_gets_its_own_solution(rng):
    A, b = pylops.signalprocessing.Convolve2D((21, 26), rng.random((4, 5)), offset=(1, 2)), rng.random((21, 26))
    A.convolve, A.correlate = A.correlate, A.convolve
    exact = oracles.tikhonov(A.todense(), b.ravel(), b.shape, 0.5)
    assert relative_error(kp.solve(A, b, 0.5).x, exact) < 1e-3
    assert relative_error(kp.pcgls(A, b, kp.preconditioner(A, 0.5), rtol=1e-9).x, exact) < 1e-5


def test_with_no_structure_the_reading_is_a_tenth_of_the_products(rng):
    A, calls = rng.standard_normal((1500, 1200)) / np.arange(1, 1201) ** 0.5, []
    K = pylops.FunctionOperator(lambda x: calls.append(1) or A @ x, lambda y: calls.append(1) or A.T @ y, *A.shape)
    result = kp.pcgls(K, rng.random(1500), kp.preconditioner(K, 0.1))
    assert result.iterations > 100
    assert len(calls) < 1.1 * 2 * result.iterations


def test_a_cubic_set_up_is_refused_by_name_and_declined_by_the_choice():
    psf = gallery.shake(191)
    with pytest.raises(ValueError, match=r"matrices of order \d+, or about \d+ s; crop the PSF"):
        kp.EdgePreconditioner(kp.BlurOperator(psf, (1024, 1024)), 0.02)
    frames = pylops.VStack([kp.BlurOperator(each, (200, 220), "unknown") for each in (psf, psf.T)])
    assert "too wide for the edges' set-up" in repr(kp.preconditioner(frames, 0.02))
