"""`DataTerm` against dense algebra and under PyProximal's solvers, and `solve` with a reference."""

import numpy as np
import pylops
import pyproximal
import pytest
from numpy.testing import assert_allclose
from pyproximal.optimization.pnp import PlugAndPlay
from pyproximal.optimization.primal import ADMM, ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual
from scipy import ndimage

import kronprec as kp
from kronprec.inversion import engine
from tests.oracles import blur_matrix, penalty, relative_error

SHAPE = (11, 14)


@pytest.fixture
def parts(rng):
    psf = rng.random((4, 3)) / 6
    A = blur_matrix(psf, SHAPE, "zero")
    return kp.BlurOperator(psf, SHAPE), A, A @ (rng.random(A.shape[1]) < 0.1) + 0.01 * rng.standard_normal(len(A))


@pytest.mark.parametrize("z", [1, 1 + 2j])
@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_its_formulas(parts, weighted, z, rng):
    K, A, b = parts
    w, b = rng.random(len(b)) * (rng.random(len(b)) > 0.2) if weighted else np.ones(len(b)), z * b
    f = kp.DataTerm(K, np.where(w > 0, b, np.nan).reshape(SHAPE), weights=w + (w == 0) if weighted else None)
    for tau in 0.3, 40.0, 0.3:
        x = rng.standard_normal(len(b))
        assert f(x) == pytest.approx(w @ abs(A @ x - b) ** 2 / 2)
        assert_allclose(f.grad(x.reshape(SHAPE)), (A.T @ (w * (A @ x - b))).reshape(SHAPE), atol=1e-12)
        normal, rhs = A.T * w @ A, A.T @ (w * b)
        assert relative_error(f.prox(x, tau), np.linalg.solve(np.eye(len(x)) + tau * normal, x + tau * rhs)) < 1e-6
        dual = x - tau * np.linalg.solve(tau * np.eye(len(x)) + normal, x + rhs)
        assert relative_error(f.proxdual(x, tau), dual) < 1e-5


SOLVERS = {
    "ADMM": lambda f, g, x0: ADMM(f, g, x0=x0, tau=8.0, niter=300)[1],
    "PrimalDual": lambda f, g, x0: PrimalDual(f, g, pylops.Identity(len(x0)), x0, tau=8.0, mu=0.1, niter=300),
    "its dual": lambda f, g, x0: PrimalDual(g, f, pylops.Identity(len(x0)), x0, tau=8.0, mu=0.1, niter=300),
    "ProximalGradient": lambda f, g, x0: ProximalGradient(f, g, x0=x0, tau=0.5, niter=300),
    "PlugAndPlay": lambda f, g, x0: PlugAndPlay(
        f, lambda x, tau: ndimage.gaussian_filter(x, 0.5), SHAPE, x0=x0, solver=ADMM, tau=8.0, niter=60
    )[0],
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_it_stands_where_pyproximals_l2_would(parts, solver, monkeypatch):
    K, A, b = parts
    builds, plan = [], engine.make_plan
    monkeypatch.setattr(engine, "make_plan", lambda *given: builds.append(0) or plan(*given))
    terms = kp.DataTerm(K, b), pyproximal.L2(Op=pylops.MatrixMult(A), b=b, densesolver="factorize")
    ours, theirs = (SOLVERS[solver](f, pyproximal.L1(sigma=0.01), np.zeros(len(b))) for f in terms)
    assert relative_error(ours, theirs) < 2e-3
    assert len(builds) <= 1


def test_single_precision_stays_single(parts):
    f = kp.DataTerm(kp.BlurOperator(np.float32(parts[0].psf), SHAPE), np.float32(parts[2]))
    assert f.prox(np.ones(SHAPE, np.float32), 2).dtype == f.grad(np.ones(SHAPE, np.float32)).dtype == np.float32


@pytest.mark.parametrize(("x", "tau", "message"), [(SHAPE, 0, "tau"), (SHAPE, -1, "tau"), ((5,), 1, "x has shape")])
def test_bad_input_is_named(parts, x, tau, message):
    f = kp.DataTerm(parts[0], parts[2])
    for step in f.prox, f.proxdual:
        with pytest.raises(ValueError, match=message):
            step(np.ones(x), tau)


def test_the_penalty_acts_on_the_distance_from_the_reference(parts, regularizer, rng):
    (K, A, b), reference, L = parts, rng.random(SHAPE), 0.3 * penalty(SHAPE, regularizer)
    expected = np.linalg.solve(A.T @ A + L.T @ L, A.T @ b + L.T @ L @ reference.ravel())
    for x0 in None, rng.random(SHAPE):
        x = kp.solve(K, b, 0.3, regularizer=regularizer, reference=reference, x0=x0, rtol=1e-11).x
        assert relative_error(x, expected) < 1e-8
    with pytest.raises(ValueError, match="reference has shape"):
        kp.solve(K, b, 0.3, reference=reference.T)


@pytest.mark.parametrize("options", [{"regularizer": "l1"}, {"bounds": (0.2, 0.9)}, {"noise": "poisson"}], ids=list)
def test_a_heavy_damp_gives_the_reference_within_the_bounds(parts, options, rng):
    reference = rng.random(SHAPE)
    x = kp.solve(parts[0], abs(parts[2]).reshape(SHAPE), 300.0, reference=reference, **options).x
    assert_allclose(x, reference.clip(*options.get("bounds", (0, 1))), atol=2e-3)
    assert x.min() >= options.get("bounds", [0])[0]


def test_it_is_pylops_regularized_inversion(parts, rng):
    (K, _, b), reference = parts, rng.random(SHAPE)
    D, unit = pylops.FirstDerivative(SHAPE, axis=1), pylops.Identity(SHAPE)
    expected = pylops.optimization.leastsquares.regularized_inversion(
        K, b, [D, unit], dataregs=[D @ reference.ravel(), reference.ravel()], epsRs=[0.5, 0.1], atol=1e-12, btol=1e-12
    )[0]
    x = kp.solve(K, b, 1.0, regularizer=[0.5 * D, 0.1 * unit], reference=reference, rtol=1e-10).x
    assert relative_error(x, expected) < 1e-7
