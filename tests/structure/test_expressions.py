"""Complex, block, Fourier-domain and local operators, against dense solves."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from pylops import signalprocessing as sg
from pylops.waveeqprocessing import MDC

import kronprec as kp
from kronprec import gallery
from kronprec.preconditioners import adaptive
from kronprec.structure.detector import StructureDetector
from kronprec.structure.probes import Probe
from tests.oracles import blur_matrix, matrix_of, relative_error, tikhonov

SHAPE = (12, 16)
SIZE = 12 * 16


def convolution(rng, dtype=float, shape=SHAPE):
    psf = gallery.moffat(rng.uniform(2, 3), aspect=0.9, shape=(6, 7))
    return sg.Convolve2D(shape, psf, offset=(3, 2), dtype=dtype)


def phase(rng, shape=SHAPE):
    return pylops.Diagonal(np.exp(6j * rng.random(shape)), dtype=complex)


def sampled(rng, shape):
    kept = np.flatnonzero(rng.random(np.prod(shape)) < 0.4)
    F = sg.FFT(shape[0]) if len(shape) == 1 else sg.FFTND(shape, axes=range(len(shape)))
    return pylops.Restriction(int(np.prod(shape)), kept, dtype=complex) @ F


def mixing(rng):
    G = (rng.standard_normal((8, 5, 4)) + 1j * rng.standard_normal((8, 5, 4))) * np.logspace(0, -2, 4)
    return MDC(G, nt=15, nv=3)


def mesh(rng):
    edges = sp.random_array((300, 300), density=0.002, rng=rng)
    order = rng.permutation(300)
    return sp.csr_array(sp.diags_array([-1.0, 2.01, -1], offsets=[-1, 0, 1], shape=(300, 300)) + 0 * edges)[order][
        :, order
    ]


#: How to build it, what the preconditioner's repr holds, and the most iterations.
KINDS = {
    "phase": (lambda rng: phase(rng) @ convolution(rng, complex), "PencilPreconditioner", 25),
    "Fourier": (lambda rng: 2j * sg.FFT2D(SHAPE) @ convolution(rng, complex), "PencilPreconditioner", 25),
    "cosines": (lambda rng: convolution(rng) @ (3 * sg.DCT(SHAPE).H), "Basis", 25),
    "wavelets": (lambda rng: convolution(rng, shape=(16, 16)) @ sg.DWT2D((16, 16), level=2).H, "Basis", 25),
    "phase on the right": (lambda rng: convolution(rng, complex) @ phase(rng), "Basis", 25),
    "spectrum of a signal": (lambda rng: sampled(rng, (90,)), "Frequency", 1),
    "spectrum of an image": (lambda rng: sampled(rng, SHAPE), "Frequency", 1),
    "spectrum of a volume": (lambda rng: sampled(rng, (5, 6, 7)), "Frequency", 1),
    "each frequency": (mixing, "for each frequency", 1),
    "diagonal": (lambda rng: -2 * pylops.BlockDiag([convolution(rng), convolution(rng, shape=(9, 11))]), "Block", 25),
    "row": (lambda rng: pylops.HStack([convolution(rng), 2 * convolution(rng)]), "Dual", 25),
    "grid": (
        lambda rng: pylops.Block([[rng.random() * convolution(rng) for _ in range(2)] for _ in range(2)]),
        "grid",
        60,
    ),
    "dense": (lambda rng: rng.standard_normal((90, 70)) * np.logspace(0, -3, 70) * (1 + 1j), "small enough", 2),
    "points": (lambda rng: sg.Bilinear(rng.uniform(0, 10, (2, 40)), SHAPE), "N is", 2),
    "mesh": (mesh, "N is", 2),
}


def dense(A):
    A = spla.aslinearoperator(A) if not hasattr(A, "matvec") else A
    return matrix_of(lambda x: A.matvec(x.astype(A.dtype)), A.shape[1:])


def solution(A, b, damp, L=None):
    L = np.eye(A.shape[1]) if L is None else L
    return np.linalg.solve(A.conj().T @ A + damp**2 * L.conj().T @ L, A.conj().T @ b)


@pytest.mark.parametrize("kind", KINDS)
def test_each_structure_is_seen_and_solved(kind, rng):
    build, word, most = KINDS[kind]
    A = build(rng)
    matrix, P = dense(A), kp.preconditioner(A, 0.01, n_rhs=1000)
    b = matrix @ rng.standard_normal((A.shape[1], 2))
    result = kp.pcgls(A, b, P)
    assert word in repr(P)
    assert "Identity" not in repr(P)
    assert result.iterations <= most
    assert result.residual_norms[-1] == pytest.approx(np.linalg.norm(b - matrix @ result.x, axis=0), rel=1e-6)
    expected = solution(matrix, b, 0.01)
    assert relative_error(kp.solve(A, b, 0.01).x, expected) < 2e-3
    assert relative_error(kp.pcgls(A, b, P, x0=result.x, rtol=1e-11).x, expected) < 1e-6

    y = rng.standard_normal(A.shape[1]) + 1j * rng.standard_normal(A.shape[1])
    assert relative_error(P.M @ y, P @ (P.H @ y)) < 1e-7
    assert relative_error(pickle.loads(pickle.dumps(P)).M @ y, P.M @ y) < 1e-12
    stacked, rhs = kp.preconditioned_system(A, b[:, 0], P)
    assert relative_error(P @ spla.lsqr(stacked, rhs, atol=1e-12, btol=1e-12, iter_lim=5000)[0], expected[:, 0]) < 1e-5


def tree(rng, depth):
    """Return a random complex expression from images to images."""
    leaves = [convolution(rng, complex), phase(rng), sg.FFT2D(SHAPE), pylops.Flip(SHAPE, 0, dtype=complex)]
    if not depth:
        return leaves[rng.integers(len(leaves))]
    A, B = tree(rng, depth - 1), tree(rng, rng.integers(depth))
    return [A @ B, A + B, A.H, (0.5 - 1j) * A, pylops.HStack([A, B]) @ pylops.VStack([B, A])][rng.integers(5)]


@pytest.mark.parametrize("seed", range(12))
def test_random_complex_and_block_expressions(seed):
    rng = np.random.default_rng(seed)
    A, B = tree(rng, seed % 3), tree(rng, 1)
    A = [A, pylops.VStack([A, B]), pylops.HStack([A, B]), pylops.BlockDiag([A, B]), pylops.Block([[A, B], [B, A]])][
        seed % 5
    ]
    L = (
        pylops.FirstDerivative(A.shape[1], kind="forward", dtype=complex)
        + pylops.Identity(A.shape[1], dtype=complex) * 0.3
    )
    L = L if seed % 4 == 3 else 2 * pylops.Identity(A.shape[1], dtype=complex)
    b = rng.standard_normal(A.shape[0]) + 1j * rng.standard_normal(A.shape[0])
    x = kp.pcgls(A, b, kp.preconditioner(A, 0.1, regularizer=L), rtol=1e-11).x
    assert relative_error(x, solution(dense(A), b, 0.1, dense(L))) < 1e-6


@pytest.mark.parametrize(
    ("shape", "edge", "most"),
    [((70, 90), False, 30), ((70, 90), True, 60), ((14, 18, 16), False, 50), ((14, 18, 16), True, 230)],
)
def test_the_stock_laplacian_takes_few_iterations(shape, most, edge, rng):
    count = len(shape)
    L = pylops.Laplacian(shape, axes=range(count), weights=[1] * count, sampling=[1] * count, edge=edge)
    A = sg.Convolve1D(shape, np.array([1, 3, -3, -1.0]) / 8, offset=1, axis=0)
    P, y = kp.preconditioner(A, 1.0, regularizer=[20 * L, 0.01 * pylops.Identity(shape)]), rng.random(A.shape[1])
    assert relative_error(P.M @ y, P @ (P.H @ y)) < 1e-9
    assert kp.pcgls(A, A @ y, P, rtol=1e-6).iterations <= most


def counted(matrix, counts):
    def times(A):
        return lambda x: counts.append(0) or A @ x

    return spla.LinearOperator(matrix.shape, times(matrix), times(matrix.T), dtype=float)


@pytest.mark.parametrize(("decades", "built"), [(0.3, False), (5, True)])
def test_an_expensive_factor_is_built_only_for_a_slow_solve(decades, built, rng):
    matrix, counts = np.linalg.qr(rng.standard_normal((300, 300))).Q * np.logspace(0, -decades, 300), []
    A = counted(matrix @ np.linalg.qr(rng.standard_normal((300, 300))).Q, counts)
    P = kp.preconditioner(A, 1e-4)
    assert len(counts) < 12
    result = kp.pcgls(A, rng.standard_normal(300), P)
    assert result.converged
    assert ("DensePreconditioner" in repr(P)) == built
    assert len(counts) < (1300 if built else 60)


def test_a_preconditioner_that_hurts_is_dropped(rng):
    A = pylops.MatrixMult(rng.standard_normal((400, 400)) / 40)
    P = kp.preconditioner(pylops.Diagonal(np.logspace(0, -4, 400)) @ pylops.Identity(400), 1e-4)
    b, plain = rng.standard_normal(400), kp.pcgls(A, rng.standard_normal(400), damp=0.1).iterations
    assert kp.pcgls(A, b, P, damp=0.1).iterations > 10 * plain
    P = P.with_traits(plain_condition=1 + 1 / 0.1**2)
    assert kp.pcgls(A, b, P, damp=0.1).iterations < plain + 3 * adaptive._EVERY


def test_zero_rows_are_not_taken_for_a_short_sum(rng):
    rows = np.zeros((96, 100), bool)
    rows[1::2, 1::2] = True
    matrix = sp.diags_array(1.0 * rows.ravel()) @ sp.random_array((9600, 9600), density=0.002, rng=rng)
    assert "no known structure" in repr(kp.preconditioner(counted(matrix.tocsr(), []), 0.1, dims=(96, 100)))


def test_the_users_regulariser_is_applied_once_an_iteration(rng):
    counts, D = [], sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(79, 80))
    result = kp.pcgls(
        rng.standard_normal((60, 80)), rng.random(60), damp=0.5, regularizer=counted(D, counts), rtol=1e-6
    )
    assert len(counts) <= 2 * result.iterations + 4


def test_advice_is_given_only_where_it_can_help(rng):
    def said(rows, columns, **shapes):
        return repr(
            kp.preconditioner(counted(sp.random_array((rows, columns), density=0.002, rng=rng), []), 1, **shapes)
        )

    assert "pass dims" in said(4900, 4900)
    assert "pass" not in said(4903, 4903) + said(4900, 4900, dims=(4900,))
    assert "pass dimsd" in said(3010 - 4, 4900, dims=(70, 70))
    assert "pass" not in said(3006, 4900, dims=(70, 70), dimsd=(3006,))


def test_a_sum_of_blurs_under_the_unknown_boundary_keeps_its_edges(rng):
    psfs, b = rng.random((2, 4, 3)), rng.random(SHAPE)
    A = kp.BlurOperator(psfs[0], SHAPE, "unknown") + kp.BlurOperator(psfs[1], SHAPE, "unknown", center=(0, 1))
    P = kp.preconditioner(A, 0.1)
    assert isinstance(P, kp.EdgePreconditioner)
    exact = tikhonov(blur_matrix(psfs.sum(axis=0), SHAPE, "unknown"), b.ravel(), A.dims, 0.1)
    assert relative_error(kp.pcgls(A, b, P, rtol=1e-10).x, exact) < 1e-6


def test_a_kronecker_product_may_have_a_blur_as_a_factor(rng):
    mixing, psf = rng.random((4, 3)), rng.random((3, 2))
    A, b = pylops.Kronecker(pylops.MatrixMult(mixing), kp.BlurOperator(psf, (7, 8))), rng.random(224)
    result = kp.solve(A, b, 0.1)
    assert result.plan.preconditioner == "PencilPreconditioner"
    assert relative_error(result.x, tikhonov(np.kron(mixing, blur_matrix(psf, (7, 8), "zero")), b, (168,), 0.1)) < 1e-3


def test_a_diagonal_is_read_and_not_probed(rng, monkeypatch):
    monkeypatch.setattr(Probe, "selection", property(lambda _: pytest.fail("it was probed")))
    roots = rng.uniform(-3, 3, SHAPE)
    K = kp.BlurOperator(rng.random((3, 4)), SHAPE)
    (part,) = StructureDetector(pylops.Diagonal(roots) @ K).parts(SHAPE, SHAPE)
    assert part.form.equivalent is K
    assert relative_error(part.weights, roots**2) < 1e-15
