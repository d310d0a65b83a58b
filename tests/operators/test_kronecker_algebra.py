"""Sums, multiples, products and adjoints of Kronecker sums, and factors that are complex or operators."""

import pickle
from functools import reduce

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import kronprec as kp
from tests.oracles import penalty

KINDS = [np.asarray, sp.csr_array, sp.coo_matrix, aslinearoperator, lambda A: pylops.MatrixMult(A, dtype=A.dtype)]


def random_sum(rng, dimsd, dims, count, is_complex):
    """Return a sum whose factors are of every kind, and its matrix."""
    terms = [[rng.standard_normal(shape) for shape in zip(dimsd, dims, strict=True)] for _ in range(count)]
    if is_complex:
        terms[-1][-1] = terms[-1][-1] * np.exp(1j * rng.random(terms[-1][-1].shape))
    S = kp.KroneckerSum([[KINDS[rng.integers(len(KINDS))](A) for A in term] for term in terms])
    return S, sum(reduce(np.kron, term) for term in terms)


@pytest.mark.parametrize("seed", range(12))
def test_the_algebra_is_that_of_the_matrices(seed):
    rng = np.random.default_rng(seed)
    rows, middle, columns = map(tuple, rng.integers(1, 5, (3, 1 + seed % 3)))
    rows = middle if seed % 4 == 0 else rows
    S, A = random_sum(rng, rows, middle, 2, seed % 2)
    T, B = random_sum(rng, rows, middle, 1, False)
    U, C = random_sum(rng, middle, columns, 3, seed > 7)
    pairs = [
        (S + T, A + B),
        (S - T * 3e-7, A - 3e-7 * B),
        (np.float64(2) * -S, -2 * A),
        (1j * T, 1j * B),
        (S @ U, A @ C),
        (S.H @ T, A.conj().T @ B),
        (S.T, A.T),
        (S.conj(), A.conj()),
    ]
    for found, expected in pairs:
        assert type(found) is kp.KroneckerSum
        assert_allclose(found.todense(), expected, atol=1e-12)
        assert_allclose(found.rmatvec(np.ones(len(expected))), expected.conj().sum(axis=0), atol=1e-12)
        assert_allclose(found.diagonal(), np.diag(expected), atol=1e-12)
        assert_allclose(np.linalg.norm(found.weights), np.linalg.norm(expected))
        assert_allclose(pickle.loads(pickle.dumps(found)).todense(), expected, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_norm_of_one_term_takes_no_product_with_an_image(rng, monkeypatch, form):
    monkeypatch.setattr(kp.KroneckerSum, "apply", lambda *_: pytest.fail("it multiplied an image"))
    factors = [1e-7 * rng.standard_normal((9, 6)) * 1j, np.eye(4), np.diag([3.0, -50, 2])]
    exact = np.linalg.norm(np.kron(np.kron(*factors[:2]), factors[2]), 2)
    assert 0.7 * exact < kp.KroneckerSum([tuple(map(form, factors))]).norm <= (1 + 1e-12) * exact


def test_single_precision_is_kept():
    S = kp.KroneckerSum([(np.ones((2, 2), np.float32), sp.eye_array(3, dtype=np.float32))])
    assert (2.5 * S.H @ S - np.float64(2) * S).dtype == np.float32


@pytest.mark.parametrize(("counts", "is_sum"), [((4, 8), True), ((3, 11), False), ((1, 40), True)])
def test_a_product_of_many_terms_stays_lazy(rng, counts, is_sum):
    (S, A), (T, B) = (random_sum(rng, (3, 4), (3, 4), count, False) for count in counts)
    assert isinstance(S @ T, kp.KroneckerSum) == is_sum
    assert_allclose((S @ T).todense(), A @ B, atol=1e-10)


def test_the_gram_matrix_of_a_tall_factor_is_not_formed(rng):
    tall = rng.standard_normal((100_000, 2))
    S = kp.KroneckerSum([(tall, np.eye(2))])
    assert isinstance(S.H @ S, kp.KroneckerSum)
    X = rng.standard_normal((100_000, 2))
    assert_allclose((S @ S.H) @ X, tall @ (tall.T @ X), atol=1e-8)


def test_factors_that_split_the_image_differently_still_compose(rng):
    S, A = random_sum(rng, (3, 4), (3, 4), 1, False)
    T, B = random_sum(rng, (4, 3), (4, 3), 1, False)
    assert_allclose((S + T).todense(), A + B, atol=1e-12)
    assert_allclose((S @ T).todense(), A @ B, atol=1e-12)


def test_factors_of_the_wrong_sizes_are_named():
    S = kp.KroneckerSum([(np.eye(3), np.eye(4))])
    T = kp.KroneckerSum([(np.eye(3), np.eye(5))])
    with pytest.raises(ValueError, match=r"3×3 ⊗ 4×4 and 3×3 ⊗ 5×5 cannot be added"):
        S - T
    with pytest.raises(ValueError, match="cannot be multiplied"):
        S @ T


def test_a_subclass_keeps_its_own_product():
    class Doubled(kp.KroneckerSum):
        def _matvec(self, x):
            return 2 * super()._matvec(x)

        def _rmatvec(self, x):
            return 2 * super()._rmatvec(x)

    S = Doubled([(np.eye(2), np.eye(3))])
    assert_allclose((S.H @ S + 3 * S) @ np.ones(6), 10)


def test_a_combination_of_blurs_is_still_known_as_a_blur(rng):
    K = kp.BlurOperator(kp.gallery.moffat(2.0, aspect=0.5, angle=30, shape=7), (30, 34))
    S = kp.decompose(K, 3)
    assert (2 * S).error == S.H.error == S.error
    b = rng.random(K.dimsd)
    for combination in 2 * S, S.H, S + S, S @ S:
        P = kp.CirculantPreconditioner(combination, 0.03)
        assert kp.pcgls(combination, b, P).iterations < 0.7 * kp.pcgls(combination, b, damp=0.03).iterations


def test_a_long_operator_is_never_formed(rng):
    size = 50_000
    widths = []

    def shifted(X, step):
        widths.append(X.size // size)
        return X + 0.5 * np.roll(X, step, axis=0)

    long = LinearOperator((size, size), lambda x: shifted(x, 1), lambda x: shifted(x, -1), dtype=float)
    short = rng.standard_normal((2, 3))
    S = kp.KroneckerSum([(short, long)])
    X = rng.standard_normal((3, size))
    Y = short @ shifted(X.T, 1).T
    assert_allclose((2 * S - S).H.H @ X, Y, atol=1e-12)
    x = kp.solve(S, Y, 0.1).x
    assert_allclose(short.T @ shifted((Y - short @ shifted(x.T, 1).T).T, -1).T, 0.01 * x, atol=1e-3)
    assert sum(widths) < 1000


@pytest.mark.parametrize(
    ("count", "regularizer", "most"), [(1, "identity", 2), (2, "identity", 40), (1, "gradient", 60)]
)
def test_a_complex_sum_is_preconditioned(rng, count, regularizer, most):
    def graded(rows, columns):
        Q = np.linalg.qr(rng.standard_normal((columns, 2 * columns)).view(complex)).Q
        return np.geomspace(1e4, 1e2, rows)[:, None] * Q[:rows]

    A = graded(30, 34)
    B = graded(36, 36)
    terms = [(A, B), (0.05j * np.roll(A, 1, axis=0), np.roll(B, 1, axis=0))][:count]
    matrix = sum(np.kron(*term) for term in terms)
    b = rng.standard_normal(len(matrix))
    result = kp.solve(kp.KroneckerSum(terms), b, 1e5, regularizer=regularizer)
    L = penalty((34, 36), regularizer)
    expected = np.linalg.solve(matrix.conj().T @ matrix + 1e10 * L.T @ L, matrix.conj().T @ b)
    assert np.linalg.norm(result.x - expected) < 1e-3 * np.linalg.norm(expected)
    assert result.plan.preconditioner == "TSVDPreconditioner"
    assert result.iterations <= most


def test_a_real_linear_factor_is_refused():
    with pytest.raises(TypeError, match=r"factors\[0\]\[1\] is linear over the reals only"):
        kp.KroneckerSum([(np.eye(2), pylops.Conj(3))])
