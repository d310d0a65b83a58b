import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pylops.utils import dottest

import kronprec as kp
from tests import oracles

METHODS = ["reordering", "baseline", "one-term"]


def formed(svd):
    identity = np.eye(len(svd.s))
    return svd.U @ identity, svd.s, svd.V @ identity


@pytest.mark.parametrize("seed", range(8))
def test_full_rank_is_the_exact_svd(boundary, seed):
    psf, shape, center = oracles.random_geometry(seed)
    K, dense = kp.BlurOperator(psf, shape, boundary, center=center), oracles.blur_matrix(psf, shape, boundary, center)
    U, s, V = formed(kp.approximate_svd(K, min(K.shape), method="reordering"))
    assert_allclose(s, np.linalg.svd(dense).S, atol=1e-10 * s[0])
    assert_allclose(U * s @ V.T, dense, atol=1e-10 * s[0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::kronprec.AccuracyWarning")
def test_each_method_is_its_dense_definition(rng, method):
    factors = [(0.6**t * rng.standard_normal((6, 6)), rng.standard_normal((5, 5))) for t in range(4)]
    dense, k = oracles.kron_sum(factors), 17
    u, w, vt = np.linalg.svd(oracles.rearranged(dense, (6, 5), (6, 5)))
    U1, s1, V1t = np.linalg.svd(w[0] * np.kron(u[:, 0].reshape(6, 6), vt[0].reshape(5, 5)))
    T = U1.T @ dense @ V1t.T
    kept = np.zeros_like(T)
    if method == "reordering":
        kept[:k, :k] = T[:k, :k]
    else:
        diagonal = T.diagonal() if method == "baseline" else s1
        top = np.argsort(-abs(diagonal))[:k]
        kept[top, top] = diagonal[top]
    svd = kp.approximate_svd(kp.KroneckerSum(factors), k, method=method)
    assert_allclose(svd @ np.eye(30), U1 @ kept @ V1t, atol=1e-10)
    assert_allclose(svd.s, np.linalg.svd(kept).S[:k])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rank", [7, 18])
@pytest.mark.filterwarnings("ignore::kronprec.AccuracyWarning")
def test_vectors_are_orthonormal_with_tall_and_wide_factors(rng, method, rank):
    S = kp.KroneckerSum([(rng.standard_normal((6, 3)), rng.standard_normal((4, 6))) for _ in range(3)])
    svd = pickle.loads(pickle.dumps(kp.approximate_svd(S, rank, method=method)))
    U, s, V = formed(svd)
    assert_allclose([U.T @ U, V.T @ V], [np.eye(rank)] * 2, atol=1e-12)
    assert np.all(np.diff(s) <= 0)
    assert s[-1] >= 0
    assert all(dottest(operator, rtol=1e-8) for operator in (svd, svd.U, svd.V, svd.pinv(0.1)))


@pytest.mark.parametrize("method", METHODS)
def test_truncate_and_filters(rng, method):
    K, b = kp.BlurOperator(rng.random((4, 3)), (7, 6), "mirror"), rng.random((7, 6))
    svd = kp.approximate_svd(K, 20, method=method)
    U, s, V = (part[..., :9] for part in formed(svd))
    dense, short = U * s @ V.T, svd.truncate(9)
    assert_allclose(short @ np.eye(42), dense, atol=1e-12)
    assert_allclose(short.pinv() @ np.eye(42), np.linalg.pinv(dense, rcond=1e-10), atol=1e-12)
    assert_allclose(short.solve(b, damp=0.7), oracles.tikhonov(dense, b.ravel(), (7, 6), 0.7).reshape(7, 6))
    assert_allclose(kp.approximate_svd(K, 9, method=method, oversample=11) @ np.eye(42), dense, atol=1e-12)


def test_pinv_of_a_singular_blur(rng):
    psf = np.ones((2, 2))
    svd = kp.approximate_svd(kp.BlurOperator(psf, (4, 6), "periodic"), 24)
    expected = np.linalg.pinv(oracles.blur_matrix(psf, (4, 6), "periodic"), rcond=1e-10)
    assert_allclose(svd.pinv() @ np.eye(24), expected, atol=1e-10)


def test_vectors_stay_implicit_and_in_single_precision():
    svd = kp.approximate_svd(kp.BlurOperator(kp.gallery.shake().astype("f4"), (128, 100)), 200, method="reordering")
    assert len(pickle.dumps(svd)) < 4 * 2 * (128**2 + 100**2 + 200**2)
    assert svd.s.dtype == svd.solve(np.ones((128, 100), "f4")).dtype == np.float32


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 0}, ValueError, "rank must be between 1 and 65536"),
        ({"rank": 65537}, ValueError, "rank must be between"),
        ({"rank": 2.5}, TypeError, "rank must be an integer"),
        ({"rank": 20000}, ValueError, "rank 20000.*limit of 2 GiB"),
        ({"rank": 5, "oversample": -1}, ValueError, "oversample"),
        ({"rank": 5, "method": "exact"}, ValueError, "method.*'one-term'"),
        ({"rank": 5, "terms": 0}, ValueError, "terms"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        kp.approximate_svd(kp.BlurOperator(np.tri(3), (256, 256)), **options)
