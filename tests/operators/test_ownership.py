"""No input is changed, nothing kept is shared with the caller, and no library is handed what it cannot take."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose, assert_array_equal

import kronprec as kp
from tests.combinations import all_pairs
from tests.oracles import exact_non_negative, relative_error

SHAPE, SIZE = (3, 4), 12
WRAPS = {"bare": lambda A: A, "MatrixMult": pylops.MatrixMult, "SciPy": spla.aslinearoperator}


def untidy(rng, dtype, layout):
    """A nonsingular matrix of small whole numbers, and its read-only arrays. A sparse one is unsorted, with repeats."""
    matrix = np.tril(rng.integers(0, 4, (SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.25), -1) + 3 * np.eye(
        SIZE, dtype=int
    )
    matrix = matrix.astype(dtype)
    if layout == "dense":
        A, arrays = matrix, [matrix]
    else:
        entries = [np.flatnonzero(line)[::-1] for line in (matrix if layout == "csr" else matrix.T)]
        indices = np.concatenate([np.append(line, line[0]) for line in entries])
        starts = np.cumsum([0] + [len(line) + 1 for line in entries])
        lines = np.repeat(np.arange(SIZE), np.diff(starts))
        data = matrix[lines, indices] if layout == "csr" else matrix[indices, lines]
        data[starts[1:] - 1] = 0
        A = (sp.csr_matrix if layout == "csr" else sp.csc_array)((data, indices, starts), (SIZE, SIZE))
        arrays = [A.data, A.indices, A.indptr]
    return A, matrix.astype(float), arrays


def damped(M, b):
    return np.linalg.solve(M.T @ M + 0.25 * np.eye(SIZE), M.T @ b)


CALLS = {
    "square": (lambda A, b: kp.solve(A, b, 0).x, np.linalg.solve),
    "damped": (lambda A, b: kp.solve(A, b, 0.5, dims=SHAPE).x, damped),
    "direct": (lambda A, b: kp.solve(A, b, 0.5, method="direct").x, damped),
    "bounded": (lambda A, b: kp.solve(A, b, 0, bounds=(0, None)).x, exact_non_negative),
    "pcgls": (lambda A, b: kp.pcgls(A, b, kp.preconditioner(A, 0.5, n_rhs=50)).x, damped),
    "inverse": (lambda A, b: kp.approximate_inverse(A, dims=SHAPE) @ b, np.linalg.solve),
    "decompose": (lambda A, b: kp.decompose(A, rtol=1e-6, dims=SHAPE) @ b, np.matmul),
    "regularizer": (
        lambda A, b: kp.solve(np.eye(SIZE), b, 0.5, regularizer=A).x,
        lambda M, b: np.linalg.solve(np.eye(SIZE) + 0.25 * M.T @ M, b),
    ),
}


@all_pairs(call=CALLS, dtype=[bool, np.uint8, np.int64, np.float32], layout=["dense", "csr", "csc"], wrap=WRAPS)
def test_an_untidy_matrix_gives_the_right_answer_and_is_left_alone(rng, call, dtype, layout, wrap):
    A, matrix, arrays = untidy(rng, dtype, layout)
    b = rng.standard_normal(SIZE)
    arrays = [*arrays, b]
    before = [array.copy() for array in arrays]
    ours, oracle = CALLS[call]
    for writeable in True, False:
        for array in arrays:
            array.flags.writeable = writeable
        assert relative_error(ours(WRAPS[wrap](A), b), oracle(matrix, b)) < 3e-3
        for array, copy in zip(arrays, before, strict=True):
            assert_array_equal(array, copy)


class Buffered(pylops.LinearOperator):
    """It hands out the same two arrays for all its products, and checks that nobody has written to them."""

    def __init__(self, matrix):
        super().__init__(dtype=float, shape=matrix.shape)
        self.matrices = matrix, matrix.T
        self.buffers = [np.zeros(size) for size in matrix.shape]
        self.copies = [buffer.copy() for buffer in self.buffers]

    def multiply(self, x, side):
        assert_array_equal(self.buffers[side], self.copies[side])
        self.copies[side] = self.matrices[side] @ x
        self.buffers[side][:] = self.copies[side]
        return self.buffers[side]

    def _matvec(self, x):
        return self.multiply(x, 0)

    def _rmatvec(self, y):
        return self.multiply(y, 1)

    def _matmat(self, X, pool=None):
        return self.matrices[0] @ X

    def _rmatmat(self, Y, pool=None):
        return self.matrices[1] @ Y


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "pcgls"},
        {"regularizer": "l1"},
        *({"bounds": (0, 1), "method": m} for m in ("admm", "lbfgs", None)),
    ],
    ids=str,
)
def test_an_operator_may_reuse_the_arrays_that_it_returns(rng, options):
    matrix, b = rng.standard_normal((30, 12)), rng.standard_normal(30)
    plain = spla.LinearOperator(matrix.shape, matrix.dot, matrix.T.dot)
    assert_allclose(kp.solve(Buffered(matrix), b, 0.3, **options).x, kp.solve(plain, b, 0.3, **options).x, atol=1e-9)


KEEPERS = {
    "inverse": kp.approximate_inverse,
    "inverse of MatrixMult": lambda A: kp.approximate_inverse(pylops.MatrixMult(A)),
    "posterior": lambda A: kp.posterior(A, 0.5),
    "penalty": lambda A: kp.posterior(np.eye(SIZE), 0.5, regularizer=[A, "identity"]),
    "sum": lambda A: kp.KroneckerSum([(A,)]),
}


@pytest.mark.parametrize("keeper", KEEPERS)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_what_is_kept_does_not_change_with_the_callers_matrix(rng, keeper, form):
    matrix, x = rng.standard_normal((SIZE, SIZE)) + 4 * np.eye(SIZE), rng.standard_normal(SIZE)
    A = form(matrix)
    kept = KEEPERS[keeper](A)
    A *= 3
    for each in kept, pickle.loads(pickle.dumps(kept)):
        assert_allclose(each @ x, KEEPERS[keeper](form(matrix)) @ x, rtol=1e-6)


def test_a_history_does_not_change_with_the_callers_arrays(rng):
    K, b = kp.BlurOperator(rng.random((3, 4)), (12, 15), "unknown"), rng.random((12, 15))
    for call in kp.solve, kp.pcgls:
        data, start = b.copy(), np.ones(K.dims)
        late = call(K, data, damp=0.1, regularizer="gradient", x0=start)
        early = call(K, data, damp=0.1, regularizer="gradient", x0=start).normal_residuals
        data[...], start[...] = rng.random(b.shape), 7
        assert_array_equal(late.normal_residuals, early)


def operators(rng):
    K = kp.BlurOperator(rng.random((3, 4)), (14, 17))
    square = rng.standard_normal((200, 200)) + 20 * np.eye(200)
    band = sp.diags_array([1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(300, 300))
    return {
        "blur": K,
        "dense inverse": kp.approximate_inverse(square),
        "sparse inverse": kp.approximate_inverse(band),
        "Sylvester": kp.approximate_inverse(
            kp.KroneckerSum([(square[:9, :9], np.eye(7)), (np.eye(9), square[:7, :7])])
        ),
        "banded": kp.preconditioner(2 * kp.BlurOperator([0.2, 1.0, 0.4], 300), 0.1),
        "deferred": kp.preconditioner(square, 0.1).M,
        "TSVD": kp.TSVDPreconditioner(K, 20, 0.1),
        "edge": kp.EdgePreconditioner(K, 0.1).M,
        "posterior": kp.posterior(kp.BlurOperator(K.psf, (5, 6)), 0.1, regularizer="gradient"),
    }


def test_threads_may_share_an_operator_from_its_first_product():
    shared, alone = (operators(np.random.default_rng(1)) for _ in range(2))
    for name, A in shared.items():
        X = np.random.default_rng(2).standard_normal((6 if name == "posterior" else 60, alone[name].shape[1]))
        with ThreadPoolExecutor(3) as pool:
            products = list(pool.map(A.matvec, X))
        assert_allclose(products, (alone[name] @ X.T).T, atol=1e-6, err_msg=name)


def test_every_operator_takes_an_empty_batch_and_a_list(rng):
    for name, A in operators(rng).items():
        assert (A @ np.zeros((A.shape[1], 0))).shape == (A.shape[0], 0), name
        y = rng.random(A.shape[0])
        assert_allclose(A.rmatvec(y.tolist()), A.rmatvec(y), err_msg=name)
        assert_allclose(A.rmatmat(y[:, None].tolist())[:, 0], A.rmatvec(y), atol=1e-9, err_msg=name)


SINGULAR = """
import numpy as np, scipy.sparse as sp, kronprec as kp
for seed in range(120):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 60))
    A = rng.integers(-1, 2, (n, n)) * (rng.random((n, n)) < 3 / n) + seed % 2 * np.eye(n)
    A[rng.integers(n)] = A[rng.integers(n)] * (seed % 3 > 0)
    try:
        kp.approximate_inverse(sp.csr_array(A))
        refused = False
    except ValueError:
        refused = True
    assert refused == (np.linalg.matrix_rank(A) < n), seed
"""


def test_a_singular_sparse_matrix_is_refused_and_python_lives():
    done = subprocess.run([sys.executable, "-c", SINGULAR], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_weak_diagonal_does_not_get_the_symmetric_ordering(rng):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(24, 24))
    constraints = sp.kron(sp.eye_array(24), sp.eye_array(23, 24, k=1) - sp.eye_array(23, 24))
    K = sp.block_array([[sp.kronsum(line, line), constraints.T], [constraints, None]], format="csc")
    M, x = kp.approximate_inverse(K), rng.standard_normal(K.shape[0])
    assert M.nbytes <= 12 * spla.splu(K).nnz
    assert_allclose(M @ (K @ x), x, atol=1e-8)


def test_a_matrixmult_with_products_of_its_own_is_taken_by_them(rng):
    matrix, b = rng.standard_normal((9, 9)) + 4 * np.eye(9), rng.standard_normal(9)
    A = pylops.MatrixMult(matrix)
    A._matvec, A._rmatvec = matrix.T.dot, matrix.dot
    assert_allclose(kp.solve(A, b, 0).x, np.linalg.solve(matrix.T, b), atol=1e-4)
