import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles
from scipy.sparse.linalg import LinearOperator

import kronprec as kp
from tests import oracles
from tests.combinations import BOUNDARIES, all_pairs


def true_errors(dense, svd, b):
    k = len(svd.s)
    U, s, Vt = np.linalg.svd(dense)
    left, right = svd.U @ np.eye(k), svd.V @ np.eye(k)
    exact, ours = Vt[:k].T / s[:k] @ U[:, :k].T, right / svd.s @ left.T
    return [
        np.sin(subspace_angles(U[:, :k], left).max()),
        np.sin(subspace_angles(Vt[:k].T, right).max()),
        np.linalg.norm(exact - ours, 2) * s[k - 1],
        oracles.relative_error(ours @ b, exact @ b),
    ]


def four(bounds):
    return np.array([bounds.signal, bounds.noise, bounds.pseudoinverse, bounds.solution])


@all_pairs(boundary=BOUNDARIES, method=["reordering", "baseline", "one-term"], terms=[None, 1, 2])
def test_no_bound_falls_below_the_truth(boundary, method, terms):
    finite = 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        psf = np.outer(rng.random(6), rng.random(5)) + 10.0 ** -(seed + 1) * rng.random((6, 5))
        K, dense = kp.BlurOperator(psf, (9, 7), boundary), oracles.blur_matrix(psf, (9, 7), boundary)
        svd, b = kp.approximate_svd(K, 20, method=method, terms=terms), dense @ rng.random(K.shape[1])
        for k in 1, 3, 9, 20:
            bounds = four(kp.error_bounds(K, svd.truncate(k), b))
            assert np.all(bounds >= true_errors(dense, svd.truncate(k), b))
            finite += np.isfinite(bounds).all()
    assert finite >= 4


def test_lanczos_path_is_the_papers_formula(rng):
    psf, shape = kp.gallery.moffat(3.0, shape=(8, 9)) + 1e-4 * rng.random((8, 9)), (26, 23)
    K, dense = kp.BlurOperator(psf, shape), oracles.blur_matrix(psf, shape, "zero")
    svd = kp.approximate_svd(K, 60, method="reordering").truncate(4)
    U, V = svd.U @ np.eye(4), svd.V @ np.eye(4)
    left, right = np.eye(598) - U @ U.T, np.eye(598) - V @ V.T
    W12, W21, W22 = (np.linalg.norm(W, 2) for W in (U.T @ dense @ right, left @ dense @ V, left @ dense @ right))
    bounds, s = kp.error_bounds(K, svd), svd.s[-1]
    assert_allclose(
        [bounds.signal, bounds.noise], np.divide([s * W21 + W12 * W22, s * W12 + W21 * W22], s**2 - W22**2), rtol=1e-3
    )
    assert bounds.solution == np.inf
    expected = np.linalg.norm(np.vstack([dense @ V - U * svd.s, dense.T @ U - V * svd.s]), axis=0)
    assert_allclose(bounds.residuals, expected)


def test_void_bounds_are_infinite():
    K = kp.BlurOperator(kp.gallery.shake(9), (12, 14))
    assert np.all(four(kp.error_bounds(K, kp.approximate_svd(K, 80, method="reordering"), np.ones((12, 14)))) == np.inf)


def test_exact_svd_has_tiny_bounds(rng):
    K = kp.BlurOperator(rng.random((2, 3)) + np.array([[0, 0, 0], [0, 5, 0]]), (5, 4))
    assert np.all(four(kp.error_bounds(K, kp.approximate_svd(K, 20), rng.random(20))) < 1e-10)


def test_bad_input():
    K = kp.BlurOperator(np.ones((2, 2)), (4, 5))
    with pytest.raises(ValueError, match="svd has shape"):
        kp.error_bounds(np.eye(3), kp.approximate_svd(K, 2))
    with pytest.raises(TypeError, match="svd must be"):
        kp.error_bounds(K, K)
    with pytest.raises(TypeError, match="no adjoint"):
        kp.error_bounds(LinearOperator(K.shape, K.matvec), kp.approximate_svd(K, 2))
    with pytest.raises(ValueError, match="dot test"):
        kp.error_bounds(LinearOperator(K.shape, K.matvec, K.matvec), kp.approximate_svd(K, 2))
