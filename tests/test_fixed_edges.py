"""The solve on the edges under the fixed boundaries, against dense matrices."""

import numpy as np
import pylops
import pytest

import kronprec as kp
from kronprec import gallery
from kronprec.inversion import minimize
from kronprec.solvers.edges import schur, solver
from tests.oracles import blur_matrix, relative_error, tikhonov


@pytest.fixture
def by_pcgls(monkeypatch):
    calls, original = [], minimize._by_pcgls
    monkeypatch.setattr(minimize, "_by_pcgls", lambda *given: calls.append(1) or original(*given))
    return calls


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setattr(solver, "repays_constraints", lambda N, count: True)


@pytest.mark.usefixtures("forced")
@pytest.mark.parametrize("boundary", ["zero", "reflexive", "mirror", "antireflective"])
@pytest.mark.parametrize("regularizer", ["identity", "gradient"])
@pytest.mark.parametrize(("shape", "taps"), [((30,), (6,)), ((15, 22), (4, 5)), ((19, 17), (1, 6))])
def test_it_finds_the_dense_solution_of_a_batch(boundary, regularizer, shape, taps, by_pcgls):
    rng, center = np.random.default_rng(0), [size // 3 for size in taps]
    psf, B = rng.random(taps), rng.random((*shape, 2)) + 2
    K = kp.BlurOperator(psf, shape, boundary, center=center)
    X = kp.solve(K, B, 0.1, regularizer=regularizer, rtol=1e-10).x
    exact = tikhonov(blur_matrix(psf, shape, boundary, center), B[..., 1].ravel(), shape, 0.1, regularizer)
    assert relative_error(X[..., 1], exact) < 1e-6
    assert not by_pcgls


@pytest.mark.usefixtures("forced")
def test_pcgls_finishes_where_gmres_gives_up(monkeypatch, by_pcgls):
    monkeypatch.setattr(schur, "MOST_STEPS", 2)
    psf, b = gallery.shake(7), np.random.default_rng(1).random((20, 26))
    result = kp.solve(kp.BlurOperator(psf, b.shape, "mirror"), b, 0.02, rtol=1e-9)
    assert result.converged
    assert by_pcgls
    assert relative_error(result.x, tikhonov(blur_matrix(psf, b.shape, "mirror"), b.ravel(), b.shape, 0.02)) < 1e-5


def test_a_stock_convolution_is_solved_there_and_checked_by_itself(by_pcgls):
    b = np.random.default_rng(2).random((90, 120))
    A = pylops.signalprocessing.Convolve2D(b.shape, gallery.shake(9), offset=(3, 5))
    x = kp.solve(A, b, 0.02).x.ravel()
    assert not by_pcgls
    assert np.linalg.norm(A.H @ (b.ravel() - A @ x) - 0.02**2 * x) < 2e-6 * np.linalg.norm(A.H @ b.ravel())


@pytest.mark.parametrize(
    ("psf", "damp"), [(gallery.shake(41), 0.02), (gallery.shake(7), 0.5), (gallery.gaussian(1.5), 0.02)]
)
def test_a_wide_psf_a_heavy_damp_and_a_separable_blur_go_to_pcgls(psf, damp, by_pcgls):
    assert kp.solve(kp.BlurOperator(psf, (40, 48)), np.random.default_rng(3).random((40, 48)), damp).converged
    assert by_pcgls
