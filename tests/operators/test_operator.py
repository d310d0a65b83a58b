import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose

import kronprec as kp
from tests import oracles

SHAPE = (5, 7)
PSF = np.random.default_rng(1).random((4, 3))
DENSE = oracles.blur_matrix(PSF, SHAPE, "reflexive")


@pytest.fixture
def K():
    return kp.BlurOperator(PSF, SHAPE, "reflexive")


def assert_acts_as(operator, matrix):
    X, Y = np.random.default_rng(2).random((matrix.shape[1], 3)), np.random.default_rng(3).random((len(matrix), 3))
    assert_allclose(operator.matvec(X[:, 0]), matrix @ X[:, 0], atol=1e-11)
    assert_allclose(operator.rmatvec(Y[:, 0]), matrix.conj().T @ Y[:, 0], atol=1e-11)
    assert_allclose(operator.matmat(X), matrix @ X, atol=1e-11)
    assert_allclose(operator.H.matmat(Y), matrix.conj().T @ Y, atol=1e-11)


@pytest.mark.parametrize("family", [spla.aslinearoperator, pylops.MatrixMult])
@pytest.mark.parametrize(
    "combine",
    [
        lambda K, A: K @ A,
        lambda K, A: A @ K,
        lambda K, A: K + A,
        lambda K, A: A + K,
        lambda K, A: K - A,
        lambda K, A: A - K,
        lambda K, A: A @ K.T,
        lambda K, A: K.T + A,
        lambda K, A: A @ (2 * K @ K + K),
    ],
)
def test_mixes_with_either_family(K, rng, family, combine):
    A = rng.random((35, 35))
    assert_acts_as(combine(K, family(A)), combine(DENSE, A))


@pytest.mark.parametrize(
    "derive",
    [lambda K: K, lambda K: K.T, lambda K: -K, lambda K: np.float64(3) * K, lambda K: K / 2, lambda K: (1j * K).T],
)
def test_derived_operators_belong_to_both_families_and_pickle(K, derive):
    operator = pickle.loads(pickle.dumps(derive(K)))
    assert isinstance(operator, pylops.LinearOperator)
    assert isinstance(operator, spla.LinearOperator)
    assert_acts_as(operator, derive(DENSE))
    assert_acts_as(operator.conj(), derive(DENSE).conj())


def test_stacks(K):
    assert_acts_as(pylops.VStack([K, K.H]), np.vstack([DENSE, DENSE.T]))
    assert_acts_as(pylops.HStack([K, K**2]), np.hstack([DENSE, DENSE @ DENSE]))
    assert_acts_as(pylops.BlockDiag([K, K.H]), sp.block_diag([sp.coo_array(DENSE), DENSE.T]).toarray())


def test_every_layout(K, rng):
    X = rng.random((*SHAPE, 3))
    expected = DENSE @ X.reshape(35, 3)
    assert_allclose(K @ X, expected.reshape(*SHAPE, 3))
    assert_allclose(K @ X.reshape(35, 3), expected)
    assert_allclose(K @ X[..., 0].tolist(), expected[:, 0].reshape(SHAPE))
    assert_allclose(K @ X[..., 0].ravel(), expected[:, 0])
    assert_allclose(K @ sp.csr_array(X.reshape(35, 3)), expected)
    assert_allclose(X.reshape(35, 3).T @ K, X.reshape(35, 3).T @ DENSE)
    with pytest.raises(ValueError, match=r"x has shape \(7, 5\)"):
        K @ X[..., 0].T


@pytest.mark.parametrize(
    ("psf_type", "x_type", "expected"),
    [("f4", "f4", "f4"), ("f4", "f8", "f8"), (">f4", ">f4", "f4"), ("u1", "i2", "f8"), ("f4", "c8", "c8")],
)
def test_types(rng, psf_type, x_type, expected):
    psf, x = rng.integers(1, 9, (4, 3)), rng.integers(1, 9, SHAPE) * (1 + 2j if x_type == "c8" else 1)
    y = kp.BlurOperator(psf.astype(psf_type), SHAPE) @ x.astype(x_type)
    assert y.dtype == expected
    assert_allclose(y, oracles.blur(x, psf, "zero"), rtol=1e-5)
