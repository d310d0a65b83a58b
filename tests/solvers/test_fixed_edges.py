"""The fixed boundaries: the solve on the edges, the edge preconditioner and ADMM, against dense matrices and SciPy."""

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from scipy import optimize

import kronprec as kp
from kronprec import gallery
from kronprec.solvers.capacitance import constrained
from kronprec.solvers.gmres import Gmres
from tests.oracles import blur, blur_matrix, normal_matrix, relative_error, tikhonov

FIXED = ["zero", "reflexive", "mirror", "antireflective"]


def finished(result):
    """Tell whether PCGLS had to go on from where the planned method stopped."""
    return "pcgls went on" in result.plan.why


@pytest.fixture
def krylov(monkeypatch):
    """Every GMRES that was started."""
    started = []
    monkeypatch.setattr(constrained, "Gmres", lambda *given: started.append(Gmres(*given)) or started[-1])
    return started


def lopsided(size=13):
    """A shake that dwells far from its centre, as recorded ones do. It hides pixels along two edges."""
    psf = 0.4 * gallery.shake(size, seed=3)
    psf[1:3, -3:-1] += 0.15
    return psf


def check_batch(boundary, regularizer, shape, taps):
    rng, center = np.random.default_rng(0), [size // 3 for size in taps]
    psf, B = rng.random(taps), rng.random((*shape, 2)) + 2
    K = kp.BlurOperator(psf, shape, boundary, center=center)
    result = kp.solve(K, B, 0.1, regularizer=regularizer, rtol=1e-10, method="edges")
    exact = tikhonov(blur_matrix(psf, shape, boundary, center), B[..., 1].ravel(), shape, 0.1, regularizer)
    assert relative_error(result.x[..., 1], exact) < 1e-6
    assert not finished(result)


@pytest.mark.parametrize("boundary", FIXED)
@pytest.mark.parametrize("regularizer", ["identity", "gradient"])
@pytest.mark.parametrize(
    ("shape", "taps"), [((30,), (6,)), ((15, 22), (4, 5)), ((19, 17), (1, 6)), ((21, 14), (6, 3)), ((1, 20), (1, 4))]
)
def test_it_finds_the_dense_solution_of_a_batch(boundary, regularizer, shape, taps):
    check_batch(boundary, regularizer, shape, taps)


@pytest.mark.parametrize("regularizer", ["identity", "gradient"])
@pytest.mark.parametrize(("shape", "taps"), [((6, 9, 8), (2, 4, 3)), ((9, 6, 7), (4, 1, 2)), ((7, 8, 10), (2, 3, 5))])
def test_and_of_volumes(regularizer, shape, taps):
    check_batch("zero", regularizer, shape, taps)


@pytest.mark.parametrize("seed", range(4))
def test_whatever_is_picked_is_within_the_promised_error(seed):
    rng = np.random.default_rng(seed)
    shape, taps, boundary = tuple(rng.integers(96, 130, 2)), rng.integers(2, 10, 2), FIXED[seed % 4]
    psf, damp = rng.random(taps) ** 6, 10 ** rng.uniform(-2, -1)
    K = kp.BlurOperator(psf / psf.sum(), shape, boundary, center=tuple(rng.integers(taps)))
    b, A = K @ gallery.landscape(shape) + 0.01 * rng.standard_normal(shape), K.tosparse()
    exact = spla.lsqr(A, b.ravel(), damp, atol=1e-8, btol=1e-8)[0]
    assert np.linalg.norm(kp.solve(K, b, damp).x.ravel() - exact) < 1e-3 * np.linalg.norm(exact - exact.mean())


@pytest.mark.parametrize("boundary", FIXED[:3])
def test_single_precision_takes_about_the_steps_of_double(boundary, krylov):
    psf, shape = lopsided(), (100, 120)
    K, b = kp.BlurOperator(psf, shape, boundary), blur(gallery.landscape(shape), psf, boundary)
    single, double = (kp.solve(K, b, 0.03, rtol=rtol, method="edges") for rtol in (1e-6, 0.99e-6))
    assert [each.basis.dtype for each in krylov] == [np.float32, np.float64]
    assert krylov[0].steps <= 1.1 * krylov[1].steps
    assert relative_error(single.x, double.x) < 1e-3
    assert not finished(single)


def test_double_precision_takes_over_at_once_where_single_would_stall(krylov):
    psf, shape, seen = lopsided(), (100, 120), []
    b = blur(gallery.landscape(shape), psf, "zero")
    result = kp.solve(kp.BlurOperator(psf, shape), b, 0.002, callback=seen.append, method="edges")
    assert [each.basis.dtype for each in krylov] == [np.float32, np.float64]
    assert krylov[0].steps < 10
    assert not finished(result)
    assert len(seen) == result.iterations == len(result.normal_residuals) - 1
    assert result.normal_residuals[-1] < 1e-6


@pytest.mark.parametrize("limits", [{"_MOST_STEPS": 2}, {"_PIXEL_BYTES": 16, "_FEW_BYTES": 0}], ids=["time", "memory"])
def test_pcgls_finishes_where_gmres_gives_up(limits, monkeypatch, krylov):
    for name, value in limits.items():
        monkeypatch.setattr(constrained, name, value)
    psf, b = gallery.shake(7), np.random.default_rng(1).random((20, 26))
    result = kp.solve(kp.BlurOperator(psf, b.shape, "mirror"), b, 0.02, rtol=1e-9, method="edges")
    assert result.converged
    assert finished(result)
    assert krylov[0].steps <= 4
    assert relative_error(result.x, tikhonov(blur_matrix(psf, b.shape, "mirror"), b.ravel(), b.shape, 0.02)) < 1e-5


def test_gmres_solves_for_a_new_residual_with_the_basis_that_it_has(rng):
    E, first, second = rng.standard_normal((12, 12)), *rng.standard_normal((2, 12))
    krylov = Gmres(lambda y: E @ y, 100)
    rough = krylov.reduce(first, 0.5)
    assert 0 < np.linalg.norm(first - rough - E @ rough) <= 0.5
    assert_allclose(krylov.reduce(second, 1e-10), np.linalg.solve(np.eye(12) + E, second), atol=1e-8)
    assert krylov.steps == 12


@pytest.mark.parametrize(("taps", "on_edges"), [(9, True), (71, False)])
def test_a_stock_convolution_is_only_read_and_asked_to_check(taps, on_edges):
    b, products = np.random.default_rng(2).random((90, 120)), []
    A = pylops.signalprocessing.Convolve2D(b.shape, gallery.shake(taps), offset=(taps // 2, taps // 2 + 1))
    counted = spla.LinearOperator(A.shape, lambda x: products.append(1) or A @ x, lambda y: A.H @ y, dtype=float)
    result = kp.solve(counted, b, 0.02, dims=b.shape)
    x = result.x.ravel()
    assert result.plan.method == ("edges" if on_edges else "pcgls")
    assert len(products) < 12
    assert np.linalg.norm(A.H @ (b.ravel() - A @ x) - 0.02**2 * x) < 2e-6 * np.linalg.norm(A.H @ b.ravel())


@pytest.mark.parametrize("method", ["edges", "pcgls"])
def test_an_operator_that_is_not_quite_its_reading_has_the_last_word(method, rng):
    psf, shape = gallery.shake(7), (24, 30)
    b, matrix = rng.random(shape), blur_matrix(psf, shape, "zero")
    matrix[5, 400] += 1e-6  # Too little for the reading to notice.
    result = kp.solve(spla.aslinearoperator(matrix), b, 0.05, dims=shape, rtol=1e-11, method=method)
    assert relative_error(result.x, tikhonov(matrix, b.ravel(), shape, 0.05)) < 1e-8
    assert finished(result)


@pytest.mark.parametrize(
    ("psf", "damp"), [(gallery.shake(61), 0.02), (gallery.shake(7), 1e-6), (gallery.gaussian(1.5), 0.02)]
)
def test_a_wide_psf_a_tiny_damp_and_a_separable_blur_go_to_pcgls(psf, damp, krylov):
    K = kp.BlurOperator(psf, (40, 48))
    assert kp.solve(K, K @ gallery.landscape(K.dims), damp, rtol=1e-4).converged
    assert not krylov


@pytest.mark.parametrize("boundary", FIXED)
@pytest.mark.parametrize(("size", "taps"), [(50, 6), (11, 8), (5, 9)])
def test_the_edge_preconditioner_inverts_a_signal(boundary, regularizer, size, taps, rng):
    psf = rng.random(taps) / taps
    P = kp.EdgePreconditioner(kp.BlurOperator(psf, size, boundary, center=(1,)), 0.1, regularizer=regularizer)
    normal = normal_matrix(blur_matrix(psf, (size,), boundary, (1,)), (size,), 0.1, regularizer)
    assert_allclose(P.M @ normal, np.eye(size), atol=1e-5)


def test_it_is_chosen_for_a_lopsided_shake_and_speeds_up_lsqr():
    psf, shape = lopsided(), (150, 200)
    K, b = kp.BlurOperator(psf, shape), blur(gallery.landscape(shape), psf, "zero").ravel()
    P = kp.preconditioner(K, 0.02)
    assert P.traits.name == "PatchedPreconditioner"
    assert P.shape[1] < 1.2 * P.shape[0]
    y, _, few = spla.lsqr(*kp.preconditioned_system(K, b, P), atol=1e-8, btol=1e-8)[:3]
    x, _, many = spla.lsqr(K, b, 0.02, atol=1e-8, btol=1e-8)[:3]
    assert few < many / 4
    assert relative_error(P @ y, x) < 1e-4


@pytest.mark.parametrize("boundary", FIXED)
def test_admm_converges_under_a_lopsided_shake(boundary, rng):
    psf, shape, damp = lopsided(9), (22, 25), 0.05
    matrix = blur_matrix(psf, shape, boundary)
    b = matrix @ (gallery.landscape(shape).ravel() - 0.4) + 0.005 * rng.standard_normal(len(matrix))
    stacked, rhs = np.vstack([matrix, damp * np.eye(len(b))]), np.pad(b, (0, len(b)))
    x = kp.solve(kp.BlurOperator(psf, shape, boundary), b, damp, bounds=(0, None), rtol=0.01, maxiter=150).x
    assert np.linalg.norm(stacked @ x - rhs) ** 2 < 1.01 * optimize.nnls(stacked, rhs, maxiter=10**5)[1] ** 2


@pytest.mark.parametrize("boundary", FIXED)
def test_and_total_variation_takes_tens_of_iterations_there(boundary, rng):
    psf, shape = lopsided(), (96, 110)
    b = blur(gallery.landscape(shape), psf, boundary) + 0.005 * rng.standard_normal(shape)
    result = kp.solve(kp.BlurOperator(psf, shape, boundary), b, 3e-4, regularizer="tv")
    # Under the antireflective boundary, rounding alone moves the count from 170 to 530.
    assert result.iterations < (1000 if boundary == "antireflective" else 80)
