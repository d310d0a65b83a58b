"""Weights, the noise norm and the reuse of a preconditioner, against dense solves."""

import gc
import pickle
import weakref

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla
from numpy.testing import assert_array_equal

import kronprec as kp
from tests.combinations import all_pairs
from tests.oracles import blur_matrix, matrix_of, relative_error, tikhonov

RNG = np.random.default_rng(0)
SHAPE = (12, 15)
PSF = RNG.random((3, 5))
K = kp.BlurOperator(PSF, SHAPE)
MATRIX = blur_matrix(PSF, SHAPE, "zero")
B = 3e4 * RNG.random(SHAPE)
W = 1e-6 * RNG.uniform(0.2, 5, SHAPE) * (RNG.random(SHAPE) > 0.1)
DAMP = 4e-4


def weighted(matrix, b, weights, dims, damp, regularizer="identity"):
    roots = np.sqrt(np.ravel(weights))
    return tikhonov(roots[:, None] * matrix, roots * np.nan_to_num(b).ravel(), dims, damp, regularizer)


def by_lsqr(A, b, P, **options):
    return P @ spla.lsqr(*kp.preconditioned_system(A, b, P, **options), atol=1e-9, btol=1e-9, iter_lim=2000)[0]


def answers(A, b, P, **options):
    """Return x from each of the three calls that take a preconditioner."""
    solved = kp.solve(A, b, preconditioner=P, rtol=1e-9, **options)
    return [kp.pcgls(A, b, P, rtol=1e-9, **options).x, solved.x, by_lsqr(A, b, P, **options)]


@all_pairs(boundary=["zero", "periodic", "unknown"], regularizer=["identity", "gradient"], phase=[1, 1 + 2j])
def test_every_solver_takes_the_weights_of_a_pickled_preconditioner(boundary, regularizer, phase):
    A = kp.BlurOperator(PSF, SHAPE, boundary)
    given = W.flatten()
    P = kp.preconditioner(A, DAMP, regularizer=regularizer, weights=given)
    given[:] = 1
    Q = pickle.loads(pickle.dumps(P))
    assert_array_equal(Q.weights, W)
    assert not Q.weights.flags.writeable
    assert relative_error(Q @ np.ones(Q.shape[1]), P @ np.ones(P.shape[1])) < 1e-12
    b = np.where(W > 0, phase * B, np.nan)
    expected = weighted(blur_matrix(PSF, SHAPE, boundary), b, W, A.dims, DAMP, regularizer)
    assert max(relative_error(x, expected) for x in answers(A, b, Q)) < 1e-5


@pytest.mark.parametrize("weights", [1, 3e-6, W[::-1]], ids=["none", "number", "image"])
def test_given_weights_overrule_the_preconditioners(weights):
    expected = weighted(MATRIX, B, np.broadcast_to(weights, SHAPE), SHAPE, 0.5 * np.max(weights) ** 0.5)
    P = kp.preconditioner(K, 0.5 * np.max(weights) ** 0.5, weights=W / W.max() * np.max(weights))
    assert max(relative_error(x, expected) for x in answers(K, B, P, weights=weights)) < 1e-5


def test_a_batch_in_single_precision_shares_its_weights_and_its_norms_are_weighted():
    b = np.stack([B, np.where(W > 0, B[::-1], 1e30)], -1).astype(np.float32)
    A = kp.BlurOperator(np.float32(PSF), SHAPE)
    result = kp.pcgls(A, b, damp=DAMP, regularizer="gradient", weights=W)
    assert result.x.dtype == np.float32
    assert relative_error(result.x[..., 1], weighted(MATRIX, B[::-1], W, SHAPE, DAMP, "gradient")) < 1e-3
    noise = 1.5 * result.residual_norms[-1, 0]
    early = kp.pcgls(K, B, weights=W, noise_norm=noise)
    misfit = np.linalg.norm(np.sqrt(W).ravel() * (MATRIX @ early.x.ravel() - B.ravel()))
    assert early.residual_norms[-2] > noise >= misfit == pytest.approx(early.residual_norms[-1])


def test_a_lazy_set_up_keeps_its_weights(rng):
    A, b, weights = rng.random((400, 150)), rng.random(400), rng.random(400)
    P = kp.preconditioner(pylops.FunctionOperator(A.dot, A.T.dot, *A.shape), 0.01, weights=weights)
    assert "lazy" in repr(P)
    for each in P, pickle.loads(pickle.dumps(P)):
        assert relative_error(kp.pcgls(A, b, each).x, weighted(A, b, weights, (150,), 0.01)) < 1e-3


def test_holes_get_their_own_term(rng):
    A = kp.BlurOperator(kp.gallery.shake(5), (70, 80), "unknown")
    weights = np.pad(np.zeros((30, 35)), [(20, 20), (20, 25)], constant_values=1)
    P = kp.preconditioner(A, 0.02, regularizer="gradient", weights=weights)
    assert "holes" in repr(P)
    assert kp.pcgls(A, rng.random((70, 80)), P, maxiter=150).converged


def test_the_real_fft_takes_a_weight_for_each_complex_entry(rng):
    F = pylops.signalprocessing.FFT(10, real=True)
    b, weights = F @ rng.random(10), rng.random(6)
    matrix = matrix_of(F.matvec, (10,))
    expected = weighted(np.vstack([matrix.real, matrix.imag]), np.r_[b.real, b.imag], np.tile(weights, 2), (10,), 0.3)
    for P in kp.preconditioner(F, 0.3, weights=weights), kp.solve(F, b, 0.3, weights=weights).preconditioner:
        assert max(relative_error(x, expected) for x in answers(F, b, P)) < 1e-6


def test_an_expression_has_its_parts_weights_or_is_refused():
    P = kp.preconditioner(K, DAMP, weights=W)
    scaled = pylops.Diagonal(np.full(SHAPE, 2.0)) @ P
    assert relative_error(kp.pcgls(K, B, scaled).x, weighted(MATRIX, B, W, SHAPE, DAMP)) < 1e-3
    with pytest.raises(ValueError, match="different weights"):
        kp.pcgls(K, B, pylops.HStack([P, kp.preconditioner(K, DAMP)]))
    with pytest.raises(ValueError, match="weights=1 for none"):
        kp.solve(MATRIX[:100], B.ravel()[:100], preconditioner=P)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(-W, "non-negative"), (0, "all zero"), (W.T, "shape"), (W * np.nan, "finite"), (np.dstack([W, W]), "Only solve")],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        kp.preconditioner(K, DAMP, weights=weights)
    with pytest.raises(ValueError, match=message):
        kp.pcgls(K, B, weights=weights)


def test_pcgls_refuses_a_nan_that_has_a_weight():
    with pytest.raises(ValueError, match="weight is 0"):
        kp.pcgls(K, np.where(W > 0, np.nan, B), weights=W)


@pytest.mark.parametrize("weights", [None, np.geomspace(1e-3, 1e-1, 60)], ids=["plain", "weighted"])
def test_a_noise_norm_chooses_the_damp_as_choose_damp_does(weights, rng):
    A = rng.standard_normal((60, 25)) * np.geomspace(1e3, 1, 25)
    noise = 40 * rng.standard_normal((60, 2))
    b = A @ rng.standard_normal((25, 2)) + noise
    roots = 1 if weights is None else np.sqrt(weights)[:, None]
    norms = np.linalg.norm(roots * noise, axis=0)
    result = kp.solve(A, b, noise_norm=norms, weights=weights)
    assert np.linalg.norm(roots * (A @ result.x - b)) == pytest.approx(np.linalg.norm(norms), rel=0.02)
    chosen = kp.choose_damp(A, b, rule="discrepancy", noise_norm=norms, weights=weights)
    assert result.damp == pytest.approx(chosen, rel=0.1)
    again = kp.solve(A, b, noise_norm=norms, weights=weights, preconditioner=kp.preconditioner(A, 1.0))
    assert again.damp == result.damp


@pytest.mark.parametrize(
    "options", [{"damp": 0.1}, {"rule": "gcv"}, {"noise": "poisson"}, {"noise_norm": -1}, {"noise_norm": [1, 2]}]
)
def test_a_noise_norm_that_would_go_unused_or_is_bad_is_refused(options):
    with pytest.raises(ValueError, match="noise_norm"):
        kp.solve(K, B, **{"noise_norm": 1.0} | options)


@pytest.mark.parametrize("kind", ["pylops", "units", "square", "lazy"])
def test_the_results_preconditioner_holds_in_the_users_variables(kind, rng):
    core = rng.random((400, 150))
    A, matrix, damp, regularizer = {
        "pylops": (pylops.signalprocessing.Convolve2D(SHAPE, PSF, (1, 2)), MATRIX, 0.05, "gradient"),
        "units": (core[:, :9] * np.geomspace(1e-5, 1e5, 9), None, 0, None),
        "square": (core[:20, :20], None, 0, None),
        "lazy": (core * np.geomspace(1, 0.01, 150), None, 0.001, None),
    }[kind]
    matrix = A if matrix is None else matrix
    first, second = rng.random((2, A.shape[0]))
    method = "pcgls" if kind == "pylops" else None
    P = kp.solve(A, first, damp, regularizer=regularizer, method=method).preconditioner
    assert (P.damp, P.regularizer, P.traits.least, P.traits.successor) == (damp, regularizer or "identity", 0, None)
    expected = tikhonov(matrix, second, P.dimsd, damp, P.regularizer)
    assert max(relative_error(x, expected) for x in answers(A, second, P)) < 1e-4
    assert kp.pcgls(A, second, pickle.loads(pickle.dumps(P)), rtol=1e-6).iterations < (60 if method else 4)


def test_it_remembers_the_weights_and_not_the_gaps():
    gappy = np.where(B > 2.5e4, np.nan, B)
    for weights, damp in (None, 0.4), (W, DAMP):
        P = kp.solve(K, np.dstack([B, gappy]), damp, weights=weights, method="direct").preconditioner
        expected = weighted(MATRIX, B, np.ones(SHAPE) if weights is None else W, SHAPE, damp)
        assert max(relative_error(x, expected) for x in answers(K, B, P)) < 1e-5
        assert kp.solve(K, B, preconditioner=P).preconditioner is P


@pytest.mark.parametrize(
    "options",
    [
        {"method": "edges"},
        {"bounds": (0, None)},
        {"covariance": [np.ones((size, size)) for size in SHAPE]},
        {"b": np.dstack([B, B]), "weights": np.dstack([W, 2 * W]), "method": "direct"},
        {"A": MATRIX[:, :9].repeat(2, axis=1) * np.geomspace(1, 1e6, 18), "b": B.ravel(), "damp": 0},
    ],
    ids=["edges", "bounds", "covariance", "weights for each", "singular"],
)
def test_there_is_none_where_it_would_not_hold(options):
    assert kp.solve(**{"A": K, "b": B, "damp": 0.3} | options).preconditioner is None


def test_a_result_holds_neither_the_operator_nor_in_its_pickle_the_preconditioner():
    A = spla.LinearOperator(K.shape, lambda x: MATRIX @ x, lambda y: MATRIX.T @ y, dtype=float)
    L = spla.LinearOperator(K.shape, lambda x: 2 * x, lambda y: 2 * y, dtype=float)
    result = kp.solve(A, B.ravel(), 0.01, regularizer=L, dims=SHAPE, method="pcgls")
    assert result.preconditioner is not None
    assert pickle.loads(pickle.dumps(result)).preconditioner is None
    operator = weakref.ref(A)
    del A
    gc.collect()
    assert operator() is None


@pytest.mark.parametrize(("boundary", "regularizer"), [("reflexive", "laplacian"), ("antireflective", "identity")])
def test_the_residual_of_a_small_image_is_the_noise_norm(rng, boundary, regularizer):
    psf = rng.random((5, 8))
    A = blur_matrix(psf, (20, 22), boundary, (1, 4))
    noise = 0.01 * rng.standard_normal(len(A))
    b = A @ kp.gallery.landscape((20, 22)).ravel() + noise
    K = kp.BlurOperator(psf, (20, 22), boundary, center=(1, 4))
    result = kp.solve(K, b, noise_norm=np.linalg.norm(noise), regularizer=regularizer)
    assert np.linalg.norm(A @ result.x - b) == pytest.approx(np.linalg.norm(noise), rel=0.03)


def test_a_bare_matrix_takes_its_shapes_from_the_preconditioner(rng):
    shape = (7, 9)
    A = blur_matrix(rng.random((3, 2)), shape, "zero")
    b = rng.random(len(A))
    weights = rng.uniform(0.5, 2, shape)
    P = kp.preconditioner(A, 0.3, regularizer="gradient", dims=shape, dimsd=shape, weights=weights)
    roots = np.sqrt(weights).ravel()
    expected = tikhonov(roots[:, None] * A, roots * b, shape, 0.3, "gradient")
    options = {"regularizer": "gradient", "weights": P.weights}
    assert relative_error(kp.solve(A, b, 0.3, preconditioner=P, **options).x, expected) < 1e-3
    assert relative_error(kp.pcgls(A, b, P, **options).x, expected) < 1e-3
