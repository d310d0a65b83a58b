"""Complex PSFs, against matrices made of the real oracle's two parts."""

import pickle
from functools import partial

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla

import kronprec as kp
from kronprec._util import fourier as _fourier
from tests import oracles
from tests.combinations import BOUNDARIES, all_pairs
from tests.oracles import relative_error

SHAPE = (14, 17)
ROWS, COLUMNS = np.ogrid[-3:3, -2:5]
CHIRP = np.exp((0.3j - 0.2) * ROWS**2 + (0.1j - 0.3) * COLUMNS**2 + 0.02j * ROWS * COLUMNS) / 10


def matrix(psf, shape, boundary, center=None):
    return sum(
        unit * oracles.blur_matrix(part, shape, boundary, center) for unit, part in [(1, psf.real), (1j, psf.imag)]
    )


def tikhonov(A, b, dims, damp, regularizer="identity"):
    L = oracles.penalty(dims, regularizer)
    return np.linalg.solve(A.conj().T @ A + damp**2 * L.T @ L, A.conj().T @ b)


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("seed", range(6))
def test_the_operator_and_its_adjoint(rng, boundary, seed):
    psf, shape, center = oracles.random_geometry(seed)
    psf = psf * noise(rng, *psf.shape)
    K, A = (
        pickle.loads(pickle.dumps(kp.BlurOperator(psf, shape, boundary, center=center))),
        matrix(psf, shape, boundary, center),
    )
    np.testing.assert_allclose(K @ np.eye(K.shape[1]), A, atol=1e-10)
    np.testing.assert_allclose(K.H @ (1j * np.eye(K.shape[0])), 1j * A.conj().T, atol=1e-10)
    np.testing.assert_allclose(K.tosparse().toarray(), A, atol=1e-10)


@all_pairs(boundary=BOUNDARIES, regularizer=["identity", "laplacian"], kind=["TSVD", "Circulant"])
def test_each_preconditioner_gives_the_dense_solution(rng, boundary, regularizer, kind):
    psf = CHIRP if kind == "TSVD" else np.abs(CHIRP) * noise(rng, 6, 7)
    K, b = kp.BlurOperator(psf, SHAPE, boundary), noise(rng, *SHAPE).ravel()
    exact = tikhonov(matrix(psf, SHAPE, boundary), b, K.dims, 0.03, regularizer)
    P = pickle.loads(pickle.dumps(kp.preconditioner(K, 0.03, regularizer=regularizer)))
    if regularizer == "identity" and boundary in ("zero", "periodic"):
        assert f"{'Circulant' if boundary == 'periodic' else kind}" in repr(P)
        assert kp.pcgls(K, b, P).iterations < 0.7 * kp.pcgls(K, b, damp=0.03).iterations
    np.testing.assert_allclose(P @ (P.H @ exact), P.M @ exact, rtol=1e-9, atol=1e-9)
    y = spla.lsqr(*kp.preconditioned_system(K, b, P), atol=1e-11, btol=1e-11, iter_lim=5000)[0]
    assert relative_error(P @ y, exact) < 1e-6
    assert relative_error(kp.solve(K, b, 0.03, regularizer=regularizer).x, exact) < 1e-3


@pytest.mark.parametrize("form", ["Convolve2D", "opaque", "a multiple", "single"])
def test_it_is_read_from_other_operators(rng, form):
    A, b = matrix(CHIRP, SHAPE, "zero", (2, 3)), noise(rng, *SHAPE).ravel()
    stock = pylops.signalprocessing.Convolve2D(SHAPE, CHIRP, offset=(2, 3), dtype=complex)
    K = {
        "Convolve2D": stock,
        "opaque": spla.aslinearoperator(A),
        "a multiple": 1j * pylops.signalprocessing.Convolve2D(SHAPE, CHIRP / 1j, offset=(2, 3), dtype=complex),
        "single": kp.BlurOperator(np.complex64(CHIRP), SHAPE, center=(2, 3)),
    }[form]
    result = kp.solve(K, b.astype(K.dtype), 0.03, dims=SHAPE)
    assert (result.plan.preconditioner, result.x.dtype) == ("TSVDPreconditioner", K.dtype)
    assert relative_error(result.x, tikhonov(A, b, SHAPE, 0.03)) < 1e-3


def test_the_rest_of_the_toolkit_takes_it(rng):
    K, A = kp.BlurOperator(CHIRP, SHAPE), matrix(CHIRP, SHAPE, "zero")
    b, weights = A @ rng.random(K.shape[1]) + 0.01 * noise(rng, K.shape[0]), rng.random(K.shape[0])
    roots = np.sqrt(weights)
    assert (
        relative_error(kp.solve(K, b, 0.1, weights=weights).x, tikhonov(roots[:, None] * A, roots * b, SHAPE, 0.1))
        < 1e-3
    )
    assert kp.solve(K, b, 0.1, bounds=(0, None)).x.real.min() >= 0
    assert 1e-3 < kp.choose_damp(K, b) < 1
    assert kp.posterior(K, 0.1).logdet() == pytest.approx(np.linalg.slogdet(A.conj().T @ A + 0.01 * np.eye(len(A)))[1])
    for refused in (
        lambda: kp.decompose(K),
        lambda: kp.TSVDPreconditioner(K, 5, 0.1),
        lambda: kp.deblur(np.ones(SHAPE), CHIRP),
    ):
        with pytest.raises(TypeError, match="real"):
            refused()


def test_the_edge_preconditioner_says_why_it_refuses():
    with pytest.raises(TypeError, match="PSF must be real"):
        kp.EdgePreconditioner(kp.BlurOperator(CHIRP, SHAPE), 0.03)


def test_the_public_circulant_takes_it(rng):
    K, b = kp.BlurOperator(CHIRP, SHAPE, "periodic"), noise(rng, *SHAPE)
    assert kp.pcgls(K, b, kp.CirculantPreconditioner(K, 0.03)).iterations == 1


@pytest.mark.parametrize("kind", [kp.CirculantPreconditioner, partial(kp.TSVDPreconditioner, rank=0)])
def test_single_precision_keeps_the_true_tolerance(rng, monkeypatch, kind):
    shape, types, convolved = (96, 101), set(), _fourier.convolved
    K, b = kp.BlurOperator(CHIRP, shape, center=(2, 3)), noise(rng, *shape).ravel()
    monkeypatch.setattr(_fourier, "convolved", lambda X, *more: types.add(X.dtype.name) or convolved(X, *more))
    x = kp.pcgls(K, b, kind(K, damp=0.03), rtol=1e-10).x
    assert types == {"complex64", "complex128"}
    A = pylops.signalprocessing.Convolve2D(shape, CHIRP, offset=(2, 3), dtype=complex)
    assert relative_error(A.H @ (A @ x) + 0.03**2 * x, A.H @ b) < 1.1e-10
