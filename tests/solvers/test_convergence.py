"""With its defaults, "converged" means that x is right, and `error` says how right."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy import linalg, ndimage

import kronprec as kp
from kronprec.preconditioners.bases import KroneckerBasis
from kronprec.solvers import error_estimate
from tests.oracles import blur_matrix, penalty, relative_error, tikhonov


def miss(x, exact):
    return np.linalg.norm(np.ravel(x) - exact) / np.linalg.norm(exact - exact.mean())


def least_squares(A, L, b):
    return linalg.lstsq(np.vstack([A, L]), np.append(b, np.zeros(len(L))), lapack_driver="gelsy")[0]


@pytest.mark.parametrize("seed", range(24))
def test_planted_weak_directions_are_found(seed):
    rng = np.random.default_rng(seed)
    rows, columns, weak = rng.integers(200, 400), rng.integers(40, 180), rng.integers(1, 5)
    U, V = (linalg.qr(rng.standard_normal((size, columns)), mode="economic")[0] for size in (rows, columns))
    s = np.append(rng.uniform(0.5, 1, columns - weak), 10 ** rng.uniform(-5, -2, weak))
    A, damp, regularizer = U * s @ V.T, [0, 1e-6, 1e-4][seed % 3], ["identity", "gradient"][seed % 2]
    b = A @ (rng.standard_normal(columns) + 3 * V[:, -weak:].sum(axis=1))
    result = kp.solve(spla.aslinearoperator(A) if seed % 4 < 2 else A, b, damp, regularizer=regularizer)
    assert result.converged
    assert result.error <= 1e-3
    assert miss(result.x, least_squares(A, damp * penalty((columns,), regularizer), b)) < 1e-3


@pytest.mark.parametrize("method", ["edges", "pcgls"])
@pytest.mark.parametrize("boundary", ["zero", "mirror", "unknown"])
def test_a_pedestal_does_not_hide_the_error(boundary, method, rng):
    psf, shape = (rng.standard_normal((6, 3)) + 0.5) / 12, (22, 37)
    K, A = kp.BlurOperator(psf, shape, boundary), blur_matrix(psf, shape, boundary)
    scene = ndimage.gaussian_filter(rng.standard_normal(K.dims), 2).ravel()
    result = kp.solve(K, A @ (scene + 3000), 0.003, regularizer="gradient", method=method)
    assert result.converged
    assert miss(result.x - 3000, least_squares(A, 0.003 * penalty(K.dims, "gradient"), A @ scene)) < 1e-3


@pytest.mark.parametrize("flaw", [1e-3, 1e-5, 1e-7])
def test_a_matrix_that_is_nearly_a_blur_gets_its_own_solution(flaw, rng):
    shape = (26, 29)
    A = blur_matrix(kp.gallery.gaussian(1.3, shape=(7, 6)), shape, "reflexive")
    A[300] *= 1 + flaw
    scene = rng.random(A.shape[1])
    result = kp.solve(sp.csr_array(A), A @ (scene + 2000), 1e-3, dims=shape, regularizer="gradient")
    assert result.converged
    assert miss(result.x - 2000, least_squares(A, 1e-3 * penalty(shape, "gradient"), A @ scene)) < 1e-3


@pytest.mark.parametrize(("shape", "damp", "seed"), [((100, 2500), 1e-5, 3), ((120, 500), 1e-2, 0)])
def test_variances_hold_in_a_null_space_and_under_the_users_seed(shape, damp, seed):
    A = np.random.default_rng(seed).standard_normal(shape) / shape[1] ** 0.5
    _, s, Vt = linalg.svd(A, full_matrices=False)
    exact = (1 - (s**2 / (s**2 + damp**2)) @ Vt**2) / damp**2
    assert np.median(kp.posterior(A, damp).variance() / exact) == pytest.approx(1, abs=0.08)


def test_a_hole_under_an_opaque_operator(rng):
    rows, columns = (ndimage.uniform_filter1d(np.eye(size), 3, axis=0) for size in (66, 70))
    A = sp.kron(sp.csr_array(rows), columns, "csr")
    K, b = spla.LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=float), rng.random((66, 70))
    b[10:30, 25:50] = np.nan
    seen = A[np.flatnonzero(~np.isnan(b))]
    exact = spla.spsolve(seen.T @ seen + 0.05**2 * sp.eye_array(b.size), seen.T @ b[~np.isnan(b)])
    assert miss(kp.solve(K, b, 0.05, dims=b.shape).x, exact) < 1e-3


@pytest.mark.parametrize("after", [1, 2, 5])
def test_an_interrupted_step_leaves_no_stale_state(after, rng):
    A, left = rng.standard_normal((1150, 1060)) / 33, [-1]

    def product(x):
        left[0] -= 1
        if not left[0]:
            raise KeyboardInterrupt
        return A @ x

    b, v = rng.random(1150), rng.random(1060)
    f = kp.DataTerm(spla.LinearOperator(A.shape, product, A.T.__matmul__, dtype=float), b)
    f.prox(v, 0.5)
    left[0] = after
    with pytest.raises(KeyboardInterrupt):
        f.prox(v, 2.0)
    assert relative_error(f.prox(v, 2.0), linalg.solve(np.eye(1060) + 2 * A.T @ A, v + 2 * A.T @ b)) < 1e-5


@pytest.mark.parametrize("copies", [2, 3])
def test_a_repeated_singular_value_is_counted(copies):
    values = np.append(np.linspace(0, 1.99, 900), [2.0] * copies)
    assert kp.approximate_svd(sp.diags_array(values), copies, rtol=1e-4).s == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("after", [10, 30, 60])
def test_an_interrupt_of_the_svd_is_an_interrupt(after):
    values, calls = np.geomspace(1, 1e-3, 800), iter(range(after))

    def product(x):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return values * x.ravel()

    with pytest.raises(KeyboardInterrupt):
        kp.approximate_svd(spla.LinearOperator((800, 800), product, product, dtype=float), 8, rtol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_a_null_space_is_no_reason_to_warn(seed):
    rng = np.random.default_rng(seed)
    rows, rank, columns = rng.integers(3, 60), rng.integers(1, 30), rng.integers(31, 60)
    A = rng.standard_normal((rows + rank, rank)) @ rng.standard_normal((rank, columns))
    b = rng.standard_normal(len(A))
    result = kp.solve(A, b, 0)
    assert result.converged
    np.testing.assert_allclose(result.x, np.linalg.pinv(A, 1e-10) @ b, atol=1e-3 * np.abs(result.x).max())


@pytest.mark.parametrize("seed", [1, 2])
def test_a_bound_that_will_soon_be_met_is_waited_for(seed, monkeypatch):
    problem = kp.gallery.problem(kp.gallery.shake(11, seed=seed), (36, 42), scene="landscape", boundary="zero")
    K, b, P = problem.K, problem.b, kp.EdgePreconditioner(problem.K, 0.001)
    monkeypatch.setattr(error_estimate, "EigenvalueSearch", lambda *_: pytest.fail("It searched for a weak direction."))
    result = kp.solve(K, b, 0.001, preconditioner=P, x0=kp.pcgls(K, b, P, rtol=2e-6).x)
    A = blur_matrix(problem.psf, b.shape, "zero")
    exact = linalg.solve(A.T @ A + 0.001**2 * np.eye(b.size), A.T @ b.ravel(), assume_a="pos")
    assert miss(result.x, exact) <= result.error <= 1e-3


def test_a_blur_that_no_preconditioner_repays_is_multiplied_in_single_precision(rng, monkeypatch):
    psf, shape, kinds = np.eye(9)[:, 1:] / 8, (200, 220), []
    K, b, product = kp.BlurOperator(psf, shape, "mirror"), rng.random(shape), kp.BlurOperator.apply_real
    monkeypatch.setattr(
        kp.BlurOperator, "apply_real", lambda K, X, *rest: kinds.append(X.dtype) or product(K, X, *rest)
    )
    result = kp.solve(K, b, 0.09, method="pcgls")
    assert result.plan.preconditioner == "none"
    assert kinds.count(np.float32) >= 2 * result.iterations - 2
    assert relative_error(result.x, spla.lsqr(K, b.ravel(), 0.09, atol=1e-10, btol=1e-10)[0]) < 1e-3


@pytest.mark.parametrize(("tilt", "precision"), [(0, np.float64), (25, np.float32)], ids=["exact", "inexact"])
def test_only_an_inexact_pencil_is_applied_in_single_precision(rng, monkeypatch, tilt, precision):
    psf, shape, kinds = kp.gallery.gaussian(1.5, aspect=0.7, angle=tilt, shape=(8, 9)), (96, 110), set()
    K = pylops.signalprocessing.Convolve2D(shape, psf, offset=(3, 5))
    A, b = pylops.Restriction(shape, range(0, 110, 2), axis=1) @ K, rng.random((96, 55))
    analyze = KroneckerBasis.analyze
    monkeypatch.setattr(KroneckerBasis, "analyze", lambda P, X: kinds.add(X.dtype.type) or analyze(P, X))
    result = kp.solve(A, b, 0.03, rtol=1e-10)
    assert kinds == {precision}
    assert tilt or result.iterations == 1
    exact = spla.lsqr(spla.aslinearoperator(A), b.ravel(), 0.03, atol=1e-13, btol=1e-13)[0]
    assert relative_error(result.x, exact) < 1e-7


def mild_blur_with_gaps(seed):
    """A blur that passes every wave, so that only the penalty holds what a missing pixel would have told."""
    rng, shape = np.random.default_rng(seed), (19, 24)
    psf, boundary = rng.random((2, 3)), ["zero", "periodic", "reflexive", "antireflective"][seed % 4]
    psf[1, 1] += 2
    psf /= psf.sum()
    matrix = blur_matrix(psf, shape, boundary)
    b = matrix @ kp.gallery.landscape(shape, seed=seed).ravel()
    seen, damp = rng.random(b.size) > 0.02, 10 ** rng.uniform(-4.3, -3.3)
    exact = tikhonov(matrix[seen], b[seen], shape, damp, "gradient")
    return psf, boundary, np.where(seen, b, np.nan).reshape(shape), damp, exact


@pytest.mark.parametrize("seed", range(8))
def test_a_missing_pixel_is_a_lone_weak_direction_that_solve_finds(seed):
    psf, boundary, b, damp, exact = mild_blur_with_gaps(seed)
    x = kp.solve(kp.BlurOperator(psf, b.shape, boundary), b, damp, regularizer="gradient").x
    assert np.linalg.norm(x.ravel() - exact) < 2e-3 * np.linalg.norm(exact - exact.mean())


@pytest.mark.parametrize("seed", range(8))
def test_and_deblur_does_not_settle_before_it_has(seed):
    psf, boundary, b, damp, exact = mild_blur_with_gaps(seed)
    with pytest.warns(UserWarning, match="missing"):
        x = kp.deblur(b, psf, boundary=boundary, damp=damp, repair=False)
    assert relative_error(x, exact) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_nor_under_a_penalty_that_varies_from_pixel_to_pixel(seed):
    psf, boundary, b, damp, _ = mild_blur_with_gaps(seed)
    L, seen = penalty(b.shape, "gradient"), ~np.isnan(b).ravel()
    L = np.random.default_rng(seed).uniform(0.3, 1.3, (len(L), 1)) * L
    with pytest.warns(UserWarning, match="missing"):
        x = kp.deblur(b, psf, boundary=boundary, damp=damp, regularizer=sp.csr_array(L), repair=False)
    assert relative_error(x, least_squares(blur_matrix(psf, b.shape, boundary)[seen], damp * L, b.ravel()[seen])) < 1e-3
