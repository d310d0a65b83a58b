"""What SciPy, PyLops and PyProximal promise of an operator holds for ours."""

import copy
import pickle

import numpy as np
import pylops
import pyproximal
import pytest
import scipy
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose

import kronprec as kp
from tests.oracles import blur_matrix, matrix_of, relative_error, tikhonov

SHAPE = (9, 14)
PSF = np.arange(1.0, 13).reshape(4, 3) / 78
DENSE = blur_matrix(PSF, SHAPE, "zero")


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="batches came with SciPy 1.18")
def test_a_batch_on_the_leading_axis(rng):
    K, X = kp.BlurOperator(PSF, SHAPE), rng.random((2, 3, 126))
    assert_allclose(K.matvec(X), X @ DENSE.T)
    assert_allclose((spla.aslinearoperator(np.eye(126)) @ K).rmatvec(X), X @ DENSE)


class Tripled(kp.BlurOperator):
    def _matvec(self, x):
        return self.gain * super()._matvec(x)

    def _rmatvec(self, x):
        return self.gain * super()._rmatvec(x)


@pytest.mark.parametrize("twin", [lambda K: K, copy.copy, copy.deepcopy, lambda K: pickle.loads(pickle.dumps(K))])
def test_a_subclass_is_solved_as_it_multiplies(twin, rng):
    K, b = Tripled(PSF, SHAPE), rng.random(126)
    K.gain = 3.0
    assert relative_error(kp.solve(twin(K), b, 0.1).x, tikhonov(3 * DENSE, b, SHAPE, 0.1)) < 1e-3


def test_a_stack_of_one_operator(rng):
    b = rng.random(126)
    x = kp.solve(pylops.VStack([kp.BlurOperator(PSF, SHAPE, "unknown")]), b, 0.2).x
    assert relative_error(x, tikhonov(blur_matrix(PSF, SHAPE, "unknown"), b, (12, 16), 0.2)) < 1e-3


def test_a_posterior_owns_its_weights_and_keeps_its_precision(rng):
    weights, y = (1 + rng.random(126)).astype(np.float32), rng.random(126).astype(np.float32)
    expected = np.linalg.solve(DENSE.T * weights @ DENSE + 0.09 * np.eye(126), y)
    post = kp.posterior(kp.BlurOperator(PSF.astype(np.float32), SHAPE), 0.3, weights=weights)
    weights[:] = 0
    for each in post, copy.deepcopy(post):
        assert (each @ y).dtype == np.float32
        assert relative_error(each @ y, expected) < 1e-5


@pytest.mark.parametrize(
    "algebra",
    [
        lambda f: 2.5 * f,
        lambda f: f + np.arange(126.0) / 100,
        lambda f: f - np.ones(126),
        lambda f: f.H,
        lambda f: f.precomposition(2.0, 0.5),
        lambda f: f.chain(pyproximal.Box(0, 0.4)),
        lambda f: pickle.loads(pickle.dumps(f)),
    ],
)
def test_a_used_data_term_takes_the_algebra_of_l2(algebra, rng):
    b, x = rng.random((2, 126))
    ours = kp.DataTerm(pylops.signalprocessing.Convolve2D(SHAPE, PSF, offset=(2, 1)), b)
    theirs = pyproximal.L2(pylops.MatrixMult(DENSE), b, densesolver="numpy")
    ours.prox(5 * x, 1.0)
    assert relative_error(algebra(ours).prox(x, 0.7), algebra(theirs).prox(x, 0.7)) < 1e-5


def test_a_prior_of_the_wrong_shape_is_told_the_right_one(rng):
    with pytest.raises(ValueError, match=r"shape \(12, 16\) includes any margin"):
        kp.deblur(rng.random(SHAPE), PSF, regularizer=pyproximal.TV(SHAPE), damp=0.01, repair=False)


@pytest.fixture
def real_fft():
    """The operator, and its matrix onto the real and then the imaginary parts."""
    F = pylops.signalprocessing.FFT(30, real=True)
    matrix = matrix_of(F.matvec, (30,))
    return F, np.vstack([matrix.real, matrix.imag])


def test_weights_on_complex_data_of_a_real_x(real_fft, rng):
    (F, A), weights, b, v = real_fft, 1 + 3 * rng.random(16), [1, 1j] @ rng.random((2, 16)), rng.random(30)
    N, force = A.T * np.tile(weights, 2) @ A + np.eye(30), A.T @ np.append(weights * b.real, weights * b.imag)
    post = kp.posterior(F, 1.0, weights=weights)
    assert_allclose(post.variance(0.01), np.diag(np.linalg.inv(N)), rtol=0.05)
    assert post.sample(2).dtype == np.float64
    assert_allclose(kp.solve(F, b, 1.0, weights=weights).x, np.linalg.solve(N, force), atol=1e-4)
    assert_allclose(kp.DataTerm(F, b, weights=weights).prox(v, 1.0), np.linalg.solve(N, force + v), atol=1e-6)


def test_a_complex_x_has_the_variance_of_both_its_parts(real_fft):
    F, A = real_fft
    both = np.diag(np.linalg.inv(A @ A.T + 0.25 * np.eye(32))).reshape(2, 16).sum(axis=0)
    assert_allclose(kp.posterior(F.H, 0.5).variance(0.01), both, rtol=0.05)


def test_a_real_linear_regularizer(real_fft, rng):
    (F, A), gains, b = real_fft, np.arange(16.0), rng.random(30)
    x = kp.solve(np.eye(30), b, 0.2, regularizer=pylops.Diagonal(gains, dtype=complex) @ F).x
    assert relative_error(x, np.linalg.solve(np.eye(30) + 0.04 * A.T * np.tile(gains, 2) ** 2 @ A, b)) < 1e-3


def test_a_prior_under_a_real_linear_operator(real_fft, rng):
    F, x = real_fft[0], rng.standard_normal(30)  # F is orthogonal, so the answer is x, shrunk.
    found = kp.solve(F, F @ x, 0.4, regularizer="l1", rtol=1e-8).x
    assert_allclose(found, np.sign(x) * np.maximum(abs(x) - 0.4, 0), atol=1e-3)


def test_a_subclass_that_overrides_only_the_matrix_product_is_refused():
    with pytest.raises(TypeError, match="override _matvec"):
        type("ByColumns", (kp.BlurOperator,), {"_matmat": lambda self, X: X})


class ByVectors(kp.BlurOperator):
    def _matvec(self, x):
        return 2 * super()._matvec(x)

    def _rmatvec(self, x):
        return 2 * super()._rmatvec(x)


def test_a_subclasss_vector_products_serve_matrices_too(rng):
    psf, B = rng.random((3, 2)), rng.random((42, 2))
    K, matrix = ByVectors(psf, (6, 7)), 2 * blur_matrix(psf, (6, 7), "zero")
    assert_allclose(K @ B, matrix @ B)
    assert_allclose(K @ B[:, 0], matrix @ B[:, 0])
    assert_allclose(K.rmatmat(B), matrix.T @ B)
    assert relative_error(kp.solve(K, B, 0.1).x, tikhonov(matrix, B, (6, 7), 0.1)) < 1e-3
