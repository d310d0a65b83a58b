"""Operators that are not our own blurs: PyLops expressions, SciPy operators and matrices."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from pylops import signalprocessing
from scipy import ndimage

import kronprec as kp
from benchmarks.other_problems import compositions
from kronprec import gallery
from kronprec.structure.penalty import read_penalty
from tests.oracles import blur_matrix, kron_sum, matrix_of, penalty, rearranged, relative_error

SHAPES = [(9, 12), (8, 7), (31,), (4, 5, 6)]


def dense(A):
    return matrix_of(A.matvec, (A.shape[1],))


def opaque(A, counts=None):
    def counted(product):
        return lambda x: (counts is None or counts.append(1), product(np.ravel(x)))[1]

    return spla.LinearOperator(A.shape, counted(A.matvec), counted(A.rmatvec), dtype=A.dtype)


def square_leaf(rng, dims):
    axis, psf = int(rng.integers(len(dims))), rng.random(rng.integers(2, 4, len(dims)))
    makers = [
        lambda: kp.BlurOperator(psf, dims, str(rng.choice(["zero", "periodic", "reflexive", "antireflective"]))),
        lambda: signalprocessing.ConvolveND(dims, psf, [1] * len(dims), tuple(range(len(dims)))),
        lambda: signalprocessing.Convolve1D(dims, rng.random(3), 1, axis),
        lambda: pylops.FirstDerivative(dims, axis=axis, edge=True),
        lambda: pylops.SecondDerivative(dims, axis=axis),
        lambda: pylops.Diagonal(rng.random(dims) + 0.5),
        lambda: pylops.Flip(dims, axis=axis),
        lambda: pylops.Roll(dims, axis=axis, shift=2),
        lambda: pylops.Identity(dims),
        lambda: kp.KroneckerSum([tuple(rng.random((n, n)) / n for n in dims) for _ in range(2)]),
    ]
    return makers[rng.integers(len(makers))]()


def square_tree(rng, dims, depth):
    if depth == 0:
        return square_leaf(rng, dims)
    A, B = square_tree(rng, dims, depth - 1), square_tree(rng, dims, int(rng.integers(depth)))
    return [A + B, A @ B, -1.5 * A, A.H, A - B.T, A**2][rng.integers(6)]


def tree(seed):
    """A random expression, and the shape of its image."""
    rng, dims = np.random.default_rng(seed), SHAPES[seed % 4]
    A, axis = square_tree(rng, dims, int(rng.integers(3))), int(rng.integers(len(dims)))
    heads = [
        lambda: A,
        lambda: pylops.Restriction(dims, [0, 2, 3], axis=axis) @ A,
        lambda: pylops.Pad(dims, [(1, 2)] * len(dims) if len(dims) > 1 else (1, 2)) @ A,
        lambda: pylops.VStack([A, square_tree(rng, dims, 1)]),
        lambda: kp.BlurOperator(rng.random([2] * len(dims)), np.subtract(dims, 1), "unknown") @ A,
    ]
    return heads[rng.integers(len(heads))](), dims


@pytest.mark.parametrize("seed", range(24, 48))
def test_random_expressions_reach_the_dense_solution(seed, rng):
    A, dims = tree(seed)
    L = [square_leaf(rng, dims), 0.1 * pylops.Identity(dims)] if seed % 3 else "gradient"
    matrix, b = dense(A), rng.standard_normal(A.shape[0])
    rows = penalty(dims, L) if seed % 3 == 0 else np.vstack([dense(block) for block in L])
    P = kp.preconditioner(A, 0.3, regularizer=L, dims=dims)
    expected = np.linalg.lstsq(np.vstack([matrix, 0.3 * rows]), np.append(b, np.zeros(len(rows))))[0]
    for x in (
        kp.pcgls(A, b, P, rtol=1e-12).x,
        P @ spla.lsqr(*kp.preconditioned_system(A, b, P), 0, 1e-14, 1e-14, 1e14, 5000)[0],
    ):
        assert np.linalg.norm(np.vstack([matrix, rows]) @ (x - expected)) < 1e-6 * np.linalg.norm(b)
    assert "no known structure" not in repr(P) or not matrix.any()


@pytest.mark.parametrize("seed", [seed for seed in range(24) if seed % 4 != 2])
def test_random_expressions_decompose_with_a_true_error(seed):
    A, dims = tree(seed)
    for options in {"rtol": 1e-10}, {"terms": 2}:
        S = kp.decompose(A, dims=dims, **options)
        assert S.error == pytest.approx(relative_error(kron_sum(S.factors), dense(A)), rel=0.15, abs=1e-9)
        assert "terms" in options or len(dims) == 3 or S.error < 1e-9


@pytest.mark.parametrize("problem", list(compositions.structured((60, 72))), ids=lambda problem: problem[0])
def test_compositions_take_a_fraction_of_the_iterations(problem):
    _, A, L, damp = problem
    b = A @ gallery.landscape(A.dims if len(A.dims) == 2 else (60, 72)).ravel()
    count = kp.pcgls(A, b, kp.preconditioner(A, damp, regularizer=L)).iterations
    with pytest.warns(kp.ConvergenceWarning):
        kp.pcgls(A, b, damp=damp, regularizer=L, maxiter=4 * count - 1)


@pytest.mark.parametrize("dims", [(30, 41), (9, 10, 11), (500,)])
@pytest.mark.parametrize("hidden", [False, True])
def test_two_kronecker_terms_are_inverted_exactly(dims, hidden, rng):
    A = pylops.Identity(dims)
    for axis in range(len(dims)):
        A = signalprocessing.Convolve1D(dims, rng.random(5), 1, axis) @ A
    L = pylops.SecondDerivative(dims, axis=0)
    P = kp.preconditioner(opaque(A) if hidden else A, 0.01, regularizer=L, dims=dims)
    assert kp.pcgls(A, rng.random(dims), P).iterations <= 3


@pytest.mark.parametrize("taps", [(6, 9), (40, 50), (75, 61)])
def test_convolve2d_is_detected_as_our_own_blur(taps):
    psf, center = gallery.moffat(4.0, aspect=0.6, angle=25, shape=taps), (taps[0] // 2 - 1, taps[1] // 2)
    K, A = kp.BlurOperator(psf, (40, 50), center=center), signalprocessing.Convolve2D((40, 50), psf, center)
    b = K @ gallery.landscape((40, 50)) + 0.01 * np.random.default_rng(0).standard_normal((40, 50))
    assert_allclose(kp.approximate_svd(A, 50).s, kp.approximate_svd(K, 50).s, rtol=1e-8)
    assert kp.choose_damp(A, b) == pytest.approx(kp.choose_damp(K, b), rel=0.05)


@pytest.mark.parametrize("mode", ["constant", "wrap", "reflect", "mirror"])
def test_a_users_own_convolution_is_detected_in_a_few_products(mode):
    psf, counts = gallery.gaussian(1.5, aspect=0.6), []
    boundary = {"constant": "zero", "wrap": "periodic", "reflect": "reflexive"}.get(mode, mode)
    K = kp.BlurOperator(psf, (50, 64), boundary)
    A = spla.LinearOperator(K.shape, lambda x: ndimage.convolve(x.reshape(50, 64), psf, mode=mode).ravel(), K.rmatvec)
    P = kp.preconditioner(opaque(A, counts), 0.01, dims=(50, 64))
    assert len(counts) < 10
    result = kp.pcgls(A, K @ gallery.landscape((50, 64)), P)
    assert (result.x.shape, result.iterations <= 3) == ((50, 64), True)


def test_an_opaque_kronecker_sum_is_recovered_without_its_matrix(rng):
    factors, counts = [(rng.standard_normal((33, 30)), rng.standard_normal((36, 40))) for _ in range(5)], []
    S = kp.decompose(opaque(spla.aslinearoperator(kron_sum(factors)), counts), dims=(30, 40), dimsd=(33, 36))
    assert len(S.factors) == 5
    assert relative_error(kron_sum(S.factors), kron_sum(factors)) < 1e-10
    assert len(counts) < 120


def test_an_operator_that_is_no_short_sum_reports_its_true_error(rng):
    matrix = rng.standard_normal((120, 120))
    S = kp.decompose(spla.aslinearoperator(matrix), 4, dims=(10, 12))
    assert S.error == pytest.approx(relative_error(kron_sum(S.factors), matrix), rel=0.03)
    assert S.error >= np.linalg.norm(np.linalg.svd(rearranged(matrix, (10, 12), (10, 12))).S[4:]) / np.linalg.norm(
        matrix
    )


@pytest.mark.parametrize("dims", [None, (30, 40)])
def test_no_structure_costs_a_few_products_and_says_why(dims, rng):
    matrix, counts = sp.random_array((1200, 1200), density=0.005, rng=rng), []
    P = kp.preconditioner(opaque(spla.aslinearoperator(matrix), counts), 0.5, dims=dims)
    assert len(counts) <= 6
    assert "not a convolution, a selection or a short Kronecker sum" in repr(P)


@pytest.mark.parametrize("count", [2, 5])
def test_frames_under_the_unknown_boundary(count, regularizer, rng):
    frames = [kp.BlurOperator(gallery.shake(9, seed=seed)[:, 1:], (40, 52), "unknown") for seed in range(count)]
    A = pylops.VStack(frames)
    P, y = kp.preconditioner(A, 0.02, regularizer=regularizer), rng.random(A.shape[1])
    assert relative_error(P.M @ y, P @ (P.H @ y)) < 1e-8
    assert kp.pcgls(A, A @ gallery.landscape(A.dims).ravel(), P, rtol=1e-6).iterations <= 40


@pytest.mark.parametrize(
    "build",
    [kp.CirculantPreconditioner, kp.EdgePreconditioner, lambda A, *a, **k: kp.TSVDPreconditioner(A, 9, *a, **k)],
)
def test_the_named_preconditioners_take_expressions_and_regularisers(build, rng):
    psf, weights = rng.random((4, 3)), 1 + rng.random((8, 9))
    A, L = pylops.Diagonal(weights) @ signalprocessing.Convolve2D((8, 9), psf, (2, 1)), rng.random((5, 72))
    P, b = build(A, 0.2, regularizer=["laplacian", L]), rng.random(72)
    matrix = np.vstack(
        [weights.reshape(-1, 1) * blur_matrix(psf, (8, 9), "zero"), 0.2 * penalty((8, 9), "laplacian"), 0.2 * L]
    )
    expected = np.linalg.lstsq(matrix, np.append(b, np.zeros(77)))[0]
    assert relative_error(kp.pcgls(A, b, pickle.loads(pickle.dumps(P)), rtol=1e-12).x, expected) < 1e-8


@pytest.mark.parametrize("name", ["super-resolution", "30% of pixels lost", "three frames", "Kronecker"])
def test_the_damp_chosen_for_a_composition_is_near_the_best(name, rng):
    _, A, L, _ = next(problem for problem in compositions.structured((48, 56)) if problem[0] == name)
    truth = gallery.landscape(A.dims if len(A.dims) == 2 else (48, 56)).ravel()
    b = A @ truth + 0.01 * rng.standard_normal(A.shape[0])

    def error(damp):
        return relative_error(kp.pcgls(A, b, kp.preconditioner(A, damp, regularizer=L)).x, truth)

    assert error(kp.choose_damp(A, b, regularizer=L)) < 1.15 * min(map(error, np.geomspace(0.003, 0.3, 7)))


def test_damp_follows_the_scale_of_the_regulariser():
    problem, L = gallery.problem("gaussian", (80, 90), scene="landscape", boundary="unknown"), 1e6
    damp = kp.choose_damp(problem.K, problem.b, regularizer="gradient")
    scaled = kp.choose_damp(problem.K, problem.b, regularizer=L * pylops.Gradient(problem.K.dims, kind="forward"))
    assert L * scaled == pytest.approx(damp, rel=0.05)


@pytest.mark.parametrize("dims", [(20, 24), (60,)])
def test_a_shared_null_vector_still_converges(dims, rng):
    A = pylops.FirstDerivative(dims, axis=0, kind="forward")
    b = rng.random(A.shape[0])
    x = kp.pcgls(A, b, kp.preconditioner(A, 0.1, regularizer="gradient"), rtol=1e-8).x
    matrix = np.vstack([dense(A), 0.1 * penalty(dims, "gradient")])
    assert relative_error(matrix.T @ matrix @ x, dense(A).T @ b) < 1e-7
    assert np.abs(x).max() < 100


BLUR = kp.BlurOperator(np.arange(6.0).reshape(2, 3), (6, 7))
ENTRIES = [
    lambda A, **options: kp.preconditioner(A, 0.1, **options),
    lambda A, **options: kp.choose_damp(A, np.ones(42), **options),
    lambda A, **options: kp.decompose(A, **options),
    lambda A, **options: kp.approximate_svd(A, 3, **options),
]


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("A", "dims", "message"),
    [
        (opaque(BLUR), (6, 8), "dims .* holds 48 pixels"),
        (spla.LinearOperator((42, 42), BLUR.matvec, BLUR.matvec), (6, 7), "fails the dot test"),
        (pylops.Diagonal(np.full((6, 7), np.nan)) @ BLUR, None, "returned NaN"),
    ],
)
def test_bad_operators_are_named(entry, A, dims, message):
    with pytest.raises(ValueError, match=message):
        entry(A, dims=dims)


@pytest.mark.parametrize(
    ("L", "message"),
    [
        (pylops.Identity(41), "regularizer has 41 columns"),
        ([np.eye(42), np.eye(5)], "regularizer has 5 columns"),
        ([], "empty list"),
        (spla.LinearOperator((42, 42), BLUR.matvec, BLUR.matvec), "regularizer's adjoint"),
    ],
)
def test_bad_regularisers_are_named(L, message):
    for call in lambda: kp.preconditioner(BLUR, 0.1, regularizer=L), lambda: kp.pcgls(BLUR, np.ones(42), regularizer=L):
        with pytest.raises(ValueError, match=message):
            call()


def test_complex_data_passes_through_real_pylops_operators(rng):
    A = pylops.Smoothing2D((3, 3), (6, 7)) @ pylops.FirstDerivative((6, 7))
    matrix, b = dense(A), rng.random(42) + 1j * rng.random(42)
    expected = np.linalg.solve(matrix.T @ matrix + 0.01 * np.eye(42), matrix.T @ b)
    assert relative_error(kp.pcgls(A, b, kp.preconditioner(A, 0.1), rtol=1e-12).x, expected) < 1e-9
    assert relative_error((BLUR @ A) @ b, dense(BLUR) @ matrix @ b) < 1e-12


def test_forceflat_is_obeyed():
    K, image = kp.BlurOperator(np.ones((2, 3)), (6, 7)), np.ones((6, 7))
    assert (K @ pylops.Identity((6, 7), forceflat=True) @ image).shape == (42,)
    K.forceflat = True
    assert {(A @ image).shape for A in (K, K.H, 2 * K)} == {(42,)}


def test_tosparse_holds_no_rounding(boundary, rng):
    psf = rng.random((4, 3)) * (rng.random((4, 3)) < 0.7)
    K, matrix = kp.BlurOperator(psf, (6, 7), boundary), blur_matrix(psf, (6, 7), boundary)
    varying = kp.VaryingBlurOperator(np.broadcast_to(psf, (2, 2, 4, 3)), (6, 7), boundary=boundary)
    for A, expected in (K, matrix), (K.H, matrix.T), (2 * K, 2 * matrix), (varying, matrix):
        assert A.tosparse().nnz == np.count_nonzero(expected)
        assert_allclose(A.tosparse().toarray(), expected, atol=1e-13)


@pytest.mark.parametrize("weights", [(1.0, 1.0, 1.0), (5e4, 1e3, 1e3), (0.0, 2.0, 0.5)])
@pytest.mark.parametrize("kind", ["forward", "backward", "centered"])
def test_pylops_differences_are_multiplied_by_our_own(rng, weights, kind):
    dims = (3, 7, 5)
    L = pylops.VStack([weight * pylops.FirstDerivative(dims, axis, kind=kind) for axis, weight in enumerate(weights)])
    gram = L.todense().T @ L.todense()
    X = rng.standard_normal((2, *dims))
    penalty = read_penalty(L, dims)
    penalty.gram(X)
    before = L.matvec_count + L.matmat_count
    assert relative_error(penalty.gram(X), X.reshape(2, -1) @ gram) < 1e-13
    assert (L.matvec_count + L.matmat_count == before) == (kind != "centered")
