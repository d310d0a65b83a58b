"""What `pcgls` and `solve` do with the arguments that are left out."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose

import kronprec as kp
from kronprec import gallery
from kronprec._util import memory as _memory
from tests.oracles import blur_matrix, tikhonov

SHAPE = (11, 14)


@pytest.fixture
def blurred(rng):
    psf = gallery.gaussian(1.3, aspect=0.7, angle=20, shape=(5, 7))
    matrix = blur_matrix(psf, SHAPE, "reflexive", (1, 4))
    b = matrix @ (3000 + rng.random(154)) + 0.01 * rng.standard_normal(154)
    return kp.BlurOperator(psf, SHAPE, "reflexive", center=(1, 4)), matrix, b


def test_pcgls_judges_x_unless_it_is_given_an_rtol(blurred, regularizer):
    K, matrix, b = blurred
    exact = tikhonov(matrix, b, SHAPE, 2e-3, regularizer)
    judged, plain = (kp.pcgls(K, b, damp=2e-3, regularizer=regularizer, rtol=rtol) for rtol in (None, 1e-6))
    assert np.linalg.norm(judged.x - exact) < 2e-3 * np.linalg.norm(exact - exact.mean())
    assert plain.normal_residuals[-1] <= 1e-6 < plain.normal_residuals[-2]
    assert plain.iterations < judged.iterations


@pytest.mark.parametrize("call", [kp.pcgls, kp.solve])
def test_a_count_of_steps_is_no_failure_only_with_an_rtol_of_zero(blurred, call):
    K, _, b = blurred
    result = call(K, b, damp=0, rtol=0, maxiter=7)
    assert (result.iterations, result.reason, result.converged, result.error) == (7, "maxiter", False, None)
    with pytest.warns(kp.ConvergenceWarning):
        call(K, b, damp=0, maxiter=7)


def test_the_error_after_an_early_stop_is_a_bound_or_is_none(blurred):
    K, matrix, b = blurred
    exact = tikhonov(matrix, b, SHAPE, 0.01)
    bounded, open_ended = (kp.pcgls(K, b, damp=damp, noise_norm=300.0) for damp in (0.01, 0))
    assert (bounded.reason, open_ended.reason, open_ended.error) == ("noise_norm", "noise_norm", None)
    assert bounded.error >= np.linalg.norm(bounded.x - exact) / np.linalg.norm(bounded.x - bounded.x.mean())


@pytest.mark.parametrize("as_matrix", [False, True])
def test_solve_takes_from_a_preconditioner_what_it_is_not_given(blurred, as_matrix):
    K, matrix, b = blurred
    P, A = kp.preconditioner(K, 0.07, regularizer="laplacian"), matrix if as_matrix else K
    for given, damp, regularizer in [
        ({}, 0.07, "laplacian"),
        ({"damp": 0.2}, 0.2, "laplacian"),
        ({"regularizer": "identity"}, 0.07, "identity"),
    ]:
        result = kp.solve(A, b, preconditioner=P, **given)
        assert result.damp == damp
        assert_allclose(result.x, tikhonov(matrix, b, SHAPE, damp, regularizer), rtol=1e-4)


def test_a_rule_or_a_preconditioner_of_the_users_leaves_the_damp_to_be_chosen():
    problem = gallery.problem("moffat", SHAPE, noise=0.05)
    K, b = problem.K, problem.b
    assert kp.solve(K, b, preconditioner=kp.preconditioner(K, 0.5), rule="gcv").damp == kp.solve(K, b, rule="gcv").damp
    assert kp.solve(K, b, preconditioner=sp.eye_array(154)).damp == kp.solve(K, b).damp


@pytest.mark.parametrize("start", [None, 1.0])
@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_pcgls_refuses_a_wrong_adjoint(rng, start, rtol):
    A = rng.standard_normal((20, 9))
    wrong = spla.LinearOperator(A.shape, A.dot, lambda y: 0.97 * A.T @ y)
    with pytest.raises(ValueError, match="dot test"):
        kp.pcgls(wrong, rng.random(20), damp=1.0, x0=start and np.ones(9), rtol=rtol)


@pytest.mark.parametrize("gaps", ["NaN", "Diagonal"])
def test_a_regularizer_with_no_damp_is_refused_where_it_would_decide_x(rng, gaps):
    b, seen = rng.random(SHAPE), rng.random(SHAPE) < 0.7
    A, data = (pylops.Identity(SHAPE), np.where(seen, b, np.nan)) if gaps == "NaN" else (pylops.Diagonal(1.0 * seen), b)
    with pytest.raises(ValueError, match="give a small damp"):
        kp.solve(A, data, 0, regularizer="gradient")
    assert_allclose(kp.solve(A, data, 0).x, b * seen, atol=1e-6)
    assert_allclose(kp.solve(pylops.Identity(SHAPE), b, 0, regularizer="gradient").x, b, atol=1e-6)


def test_an_empty_batch_is_refused(blurred):
    with pytest.raises(ValueError, match="b is empty"):
        kp.solve(blurred[0], np.zeros((*SHAPE, 0)), 0.1)


HUGE = (4000, 4100)
LINES = [sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in HUGE]
OUTSIZED = {
    "circulant": lambda K: kp.CirculantPreconditioner(K, 0.1),
    "edge": lambda K: kp.EdgePreconditioner(K, 0.1),
    "TSVD": lambda K: kp.TSVDPreconditioner(K, 0, 0.1),
    "automatic": lambda K: kp.preconditioner(K, 0.1),
    "expression": lambda K: kp.preconditioner(K @ K, 0.1),
    "product": lambda K: K @ np.broadcast_to(1.0, K.shape[1]),
    "todense": lambda K: kp.BlurOperator(K.psf, (80, 90)).todense(),
    "tosparse": lambda K: K.tosparse(),
    "inverse": lambda K: kp.approximate_inverse(kp.KroneckerSum([tuple(LINES)])),
    "covariance": lambda K: kp.posterior(K, 1.0, covariance=LINES),
    "scene": lambda K: gallery.problem("moffat", HUGE),
}


@pytest.mark.parametrize("call", OUTSIZED)
def test_what_would_not_fit_is_refused_with_its_size(monkeypatch, call):
    monkeypatch.setattr(_memory, "available", lambda: 2**28)
    with pytest.raises(ValueError, match=r"needs about [\d.]+ GiB of memory"):
        OUTSIZED[call](kp.BlurOperator(np.ones((3, 4)), HUGE))
