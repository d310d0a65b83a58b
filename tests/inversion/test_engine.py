"""`solve` and `deblur` share their solvers, and compute what costs work only when it is read."""

import pickle
import warnings

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kronprec as kp
from kronprec.imaging import channels
from kronprec.inversion import plan as methods
from kronprec.inversion.engine import Engine
from kronprec.solvers.capacitance.schur import FreeEdgeSolver
from kronprec.solvers.capacitance.solver import EdgeJob
from tests.oracles import blur, blur_matrix, input_shape, penalty_gram, random_geometry, relative_error, tikhonov


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail(f"{name} was called."))


@pytest.mark.parametrize(("seed", "regularizer"), list(enumerate(["identity", "gradient"] * 8)))
def test_solve_on_the_edges_gives_the_dense_solution(seed, regularizer, monkeypatch):
    psf, shape, center = random_geometry(seed)
    rng, dims = np.random.default_rng(seed), input_shape(psf.shape, shape, "unknown")
    b, seen = 5 + rng.random(shape), (rng.random(shape) > 0.2 * (seed % 3)) | (np.indices(shape).sum(axis=0) == 0)
    K, A = kp.BlurOperator(psf, shape, "unknown", center=center), blur_matrix(psf, shape, "unknown", center)
    expected = tikhonov(2 * A[seen.ravel()], 2 * b[seen], dims, 0.3, regularizer)
    result = kp.solve(K, b, 0.3, regularizer=regularizer, weights=4.0 * seen, rtol=1e-10)
    assert relative_error(result.x, expected) < 1e-5
    monkeypatch.setattr(Engine, "_by_fallback", lambda self, first, *_: first)  # PCGLS would hide a wrong answer.
    with warnings.catch_warnings(action="ignore"):
        unaided = kp.solve(K, b, 0.3, regularizer=regularizer, weights=4.0 * seen)
    assert unaided.plan.method == "edges"
    assert relative_error(unaided.x, expected) < 1e-3
    assert result.residual_norms[-1] == pytest.approx(
        2 * np.linalg.norm((A @ result.x.ravel() - b.ravel())[seen.ravel()])
    )


@pytest.mark.parametrize("shape", [(90, 100), (110, 130)], ids=["double", "single"])
@pytest.mark.parametrize("wrap", [lambda K: K, lambda K: 1.0 * pylops.LinearOperator(K)], ids=["ours", "wrapped"])
def test_it_meets_rtol_with_no_preconditioner_built(shape, wrap, monkeypatch):
    forbid(monkeypatch, methods, "choose_preconditioner")
    problem = kp.gallery.problem("shake", shape, scene="landscape", boundary="unknown")
    x = kp.solve(wrap(problem.K), problem.b, 0.02, regularizer="gradient").x
    residual = problem.K.H @ (problem.b - blur(x, problem.psf, "unknown")) - 0.02**2 * penalty_gram(x, "gradient")
    assert np.linalg.norm(residual) < 1e-6 * np.linalg.norm(problem.K.H @ problem.b)


def test_solve_takes_the_users_preconditioner(monkeypatch):
    problem = kp.gallery.problem("moffat", (30, 36), boundary="unknown")
    P = kp.CirculantPreconditioner(problem.K, 0.5)
    expected = kp.pcgls(problem.K, problem.b, P, damp=0.05)
    forbid(monkeypatch, methods, "choose_preconditioner")
    result = kp.solve(problem.K, problem.b, 0.05, preconditioner=P, rtol=1e-6)
    assert (result.iterations, result.damp) == (expected.iterations, 0.05)
    assert_array_equal(result.x, expected.x)
    with pytest.raises(ValueError, match="preconditioner is for quadratic"):
        kp.solve(problem.K, problem.b, 0.05, preconditioner=P, bounds=(0, None))
    with pytest.raises(ValueError, match="preconditioner returns shape"):
        kp.solve(problem.K, problem.b, 0.05, preconditioner=np.eye(3))


def test_full_output_waits_until_it_is_read(monkeypatch):
    psf = kp.gallery.defocus(3.0)
    psf = psf[np.ix_(psf.any(axis=1), psf.any(axis=0))]
    problem = kp.gallery.problem(psf, (100, 110), scene="landscape")
    image = problem.b.copy()
    with monkeypatch.context() as patch:
        forbid(patch, channels, "fixed_preconditioner")
        forbid(patch, EdgeJob, "residuals")
        full = kp.deblur(image, problem.psf, full_output=True)
        assert full.result.converged
    image[...] = 0
    misfit = np.linalg.norm(blur(full.result.x, psf, "unknown") - problem.b)
    assert_allclose(
        pickle.loads(pickle.dumps(full)).result.residual_norms[[0, -1]], [np.linalg.norm(problem.b), misfit]
    )
    assert isinstance(full.preconditioner, kp.Preconditioner)


def test_the_exported_types_are_those_returned():
    problem = kp.gallery.problem("moffat", (20, 24))
    K, b = problem.K, problem.b
    svd, full = kp.approximate_svd(K, 5), kp.deblur(b, problem.psf, damp=0.1, repair=False, full_output=True)
    returned = [svd, kp.error_bounds(K, svd), kp.pcgls(K, b, damp=1), kp.solve(K, b), full]
    assert list(map(type, returned)) == [kp.ApproximateSVD, kp.ErrorBounds, kp.Result, kp.Solution, kp.Restoration]


@pytest.mark.parametrize("regularizer", ["identity", "gradient"])
def test_a_signal_whose_grid_is_far_longer_has_two_strips(regularizer, rng):
    psf, b = rng.random(7), rng.random(41_600)
    K = kp.BlurOperator(psf, b.shape, "unknown")
    assert len(FreeEdgeSolver(K, 0.1, True, np.float64).strips) == 2
    x = kp.solve(K, b, 0.1, regularizer=regularizer, method="edges").x
    normal = np.correlate(b - np.convolve(x, psf, "valid"), psf, "full") - 0.01 * penalty_gram(x, regularizer)
    assert np.linalg.norm(normal) < 1e-6 * np.linalg.norm(np.correlate(b, psf, "full"))
