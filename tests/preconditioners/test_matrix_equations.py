"""Matrix equations and square systems in awkward units, against dense and sparse direct solves."""

import pickle
from functools import reduce

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import kronprec as kp
from kronprec.preconditioners.square import inverse
from tests.oracles import kron_sum, relative_error


def diffusion(conductivities):
    """Return the terms of ``−∇·a∇``, where a is the product of one profile for each axis."""
    steps = [np.diff(np.eye(len(a) + 1)[:, 1:-1], axis=0) for a in conductivities]
    pairs = list(zip(steps, conductivities, strict=True))
    return [
        [D.T * a @ D if at == axis else np.diag(a[1:]) for at, (D, a) in enumerate(pairs)] for axis in range(len(steps))
    ]


@pytest.mark.parametrize("contrast", [1e5, 1e9])
def test_an_inclusion_of_high_contrast_is_not_taken_for_singular(rng, contrast):
    boxes = [1.0 * (abs(np.linspace(0, 1, size + 1) - 0.45) < 0.2) for size in (9, 13, 11)]
    terms = diffusion([np.ones_like(box) for box in boxes]) + diffusion([contrast * boxes[0], *boxes[1:]])
    K = kp.KroneckerSum(terms)
    b = rng.standard_normal(K.shape[0])
    exact = np.linalg.solve(kron_sum(terms), b)
    M = kp.approximate_inverse(K)
    assert relative_error(spla.cg(K, b, M=M, rtol=1e-9, maxiter=40)[0], exact) < 1e-3
    assert b @ (M @ exact) == pytest.approx(exact @ (M.H @ b))
    result = kp.solve(K, b, 0, maxiter=40)
    assert (result.plan.method, result.converged) == ("inverse", True)
    assert relative_error(result.x, exact) < 1e-3


def companion(size):
    T = np.eye(size, k=-1)
    T[0] = 0.35 * (-0.6) ** np.arange(size)
    return T


def equations(rng):
    """Return each one's terms, and a word from how it is inverted."""

    def rotated(*matrices):
        U, V = (np.linalg.qr(rng.standard_normal(matrices[0].shape))[0] for _ in range(2))
        return [U @ A @ V for A in matrices]

    def banded(size, *entries):
        return sp.diags_array(entries, offsets=[-1, 0, 1], shape=(size, size), format="csr")

    shift = np.eye(45, k=1)
    # Only combinations near 5A − 4C are well conditioned, and the other axis asks for just those.
    A, C = rotated(np.eye(45) + 4 * shift, np.eye(45) + 5 * shift)
    B, D = rotated(5 * np.eye(6) + 0.01 * np.eye(6, k=1), -4 * np.eye(6))
    small = 0.3 * rng.standard_normal((5, 5))
    long = (banded(4300, -1.0, 4.0, -2.0), banded(4300, 0.1, 0.3, 0.0))
    return {
        "Stein": ([(np.eye(90), np.eye(71)), (-companion(90), companion(71))], "exact"),
        "no good divisor": ([(A, B), (C, D)], "QZ"),
        "long rows": ([(long[0], np.eye(5) + 0.1 * small.T), (long[1], small)], "QZ on the short axis"),
        "long columns": ([(np.eye(5) + 0.1 * small.T, long[0]), (small, long[1])], "QZ on the short axis"),
    }


def assert_exact(terms, how, rng):
    K = kp.KroneckerSum(terms)
    A = sum(reduce(sp.kron, map(sp.csr_array, term)) for term in terms)
    M = pickle.loads(pickle.dumps(kp.approximate_inverse(K)))
    b = rng.standard_normal((K.shape[0], 2))
    assert M.exact
    assert how in repr(M)
    assert relative_error(A @ (M @ b), b) < 1e-9
    assert relative_error(A.conj().T @ (M.H @ b), b) < 1e-9
    result = kp.solve(K, b[:, 0], 0)
    assert (result.plan.method, result.converged, result.iterations) == ("inverse", True, 1)
    assert relative_error(A @ result.x, b[:, 0]) < 1e-9


@pytest.mark.parametrize("name", equations(np.random.default_rng(0)))
def test_two_terms_are_inverted_exactly(rng, name):
    assert_exact(*equations(rng)[name], rng)


def test_a_pickle_is_built_again_by_its_own_rules(rng, monkeypatch):
    monkeypatch.setattr(inverse, "_can_factor", lambda *_, **__: False)
    terms = [(np.eye(12), np.eye(14)), (-companion(12), companion(14))]
    assert "corner" in repr(kp.unpickle(5, "ApproximateInverse", ((12, 14), np.dtype(float), terms, None, "")))
    assert kp.approximate_inverse(kp.KroneckerSum(terms)).exact


@pytest.mark.parametrize("rank", [150, 140], ids=["regular", "singular"])
def test_a_small_operator_is_formed_once_the_iteration_proves_slow(rng, rank):
    U, _, V = np.linalg.svd(rng.standard_normal((150, 150)))
    A = U[:, :rank] * np.geomspace(1, 1e-6 if rank == 150 else 0.02, rank) @ V[:rank]
    b = A @ rng.standard_normal(150)
    result = kp.solve(spla.LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=float), b, 0)
    assert result.converged
    assert relative_error(result.x, np.linalg.lstsq(A, b, rcond=1e-10)[0]) < 1e-3
    assert (result.plan.preconditioner == "InversePreconditioner") == (rank == 150)
    assert rank < 150 or result.iterations < 120


@pytest.mark.parametrize("kind", ["general", "Sylvester", "Hermitian", "defective", "no good divisor", "long rows"])
def test_complex_terms_are_inverted_exactly(rng, kind):
    def general(size):
        return (rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))) / size + np.eye(size)

    def definite(size):
        A = general(size)
        return A @ A.conj().T

    def jordan(size):
        return (1 + 0.5j) * np.eye(size) + 0.9j * np.eye(size, k=1)

    terms, how = {
        "general": ([(general(9), 1e6 * general(7)), (2e5j * general(9), general(7).real)], "eigenvectors"),
        "Sylvester": ([(general(53), 1j * np.eye(8)), (np.eye(53), general(8))], "Schur"),
        "Hermitian": ([(definite(9), definite(7)), (definite(9), definite(7))], "eigenvectors"),
        "defective": ([(np.eye(11), general(8)), (0.2 * jordan(11), jordan(8))], "Schur"),
    }.get(kind) or equations(rng)[kind]
    phase = 1 if kind == "Hermitian" else np.exp(0.3j)
    assert_exact([(phase * A, B) for A, B in terms], how, rng)


@pytest.mark.parametrize("seed", range(40))
def test_any_two_terms_are_exact_unless_singular(seed):
    rng = np.random.default_rng(seed)

    def factor(size):
        A = rng.standard_normal((size, size)) + (1j * rng.standard_normal((size, size)) if rng.random() < 0.3 else 0)
        kinds = [A, np.eye(size), np.eye(size, k=1), A[:, 1:] @ A[1:], A + A.conj().T, A @ A.conj().T]
        return kinds[rng.integers(len(kinds))]

    rows, columns = rng.integers(2, 9, 2)
    terms = [(factor(rows), np.eye(columns)), (np.eye(rows) if seed % 2 else factor(rows), factor(columns))]
    A = sum(np.kron(*term) for term in terms)
    condition = np.linalg.cond(A)
    if condition < 1e8:
        assert (
            relative_error(kp.approximate_inverse(kp.KroneckerSum(terms)).todense(), np.linalg.inv(A))
            < 1e-11 * condition
        )


def test_a_block_of_kronecker_products_is_formed(rng):
    def block(rows, columns):
        return [
            (rng.standard_normal((rows, rows)), np.eye(columns)),
            (np.eye(rows), rng.standard_normal((columns, columns))),
        ]

    terms = [block(13, 19), block(13, 19)]
    K = pylops.Block([[kp.KroneckerSum([term]) for term in row] for row in terms])
    x = rng.standard_normal(K.shape[1])
    result = kp.solve(K, np.block([[np.kron(*term) for term in row] for row in terms]) @ x, 0, maxiter=100)
    assert (result.converged, result.plan.preconditioner) == (True, "InversePreconditioner")
    assert relative_error(result.x, x) < 1e-6
