"""Data on a grid, with holes and non-uniform weights: the corner and the band, against dense matrices."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy import ndimage

import kronprec as kp
from kronprec.operators.contraction import weighted_block, weighted_diagonal
from kronprec.preconditioners import weighted
from kronprec.preconditioners.corner import DenseCorner
from kronprec.structure.normal import Normal
from tests.oracles import kron_sum, penalty, relative_error


def clouds(rng, shape, share=0.35, width=4):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width)
    return field > np.quantile(field, share)


def smear(rng, rows, columns):
    offsets = np.subtract.outer(np.linspace(0, columns - 1, rows), np.arange(columns))
    return np.exp(-np.abs(offsets - 0.7) / 3) * rng.uniform(0.9, 1.1, (rows, columns))


def differences(dims, order):
    """Return a penalty along each axis, as operators and as one sparse matrix."""
    terms = [
        [np.diff(np.eye(size), order * (axis == at), axis=0) for axis, size in enumerate(dims)]
        for at in range(len(dims))
    ]
    terms = [list(map(sp.csr_array, term)) for term in terms]
    return [kp.KroneckerSum([term]) for term in terms], sp.vstack([sparse_kron(term) for term in terms])


def sparse_kron(term):
    return sp.kron(term[0], sparse_kron(term[1:]), "csr") if len(term) > 1 else sp.csr_array(term[0])


def solution(A, L, weights, b, damp):
    N = A.T @ (sp.diags_array(weights.ravel()) @ A) + damp**2 * (L.T @ L)
    right = A.T @ (weights * b).ravel()
    return spla.spsolve(sp.csc_array(N), right) if sp.issparse(N) else np.linalg.solve(N, right)


@pytest.mark.parametrize("dims", [(7,), (5, 6), (4, 3, 5)])
@pytest.mark.parametrize("even", [False, True])
def test_the_contraction_gives_any_block(rng, dims, even):
    A, B = ([rng.standard_normal((size + 2, size)) for size in dims] for _ in range(2))
    W = 1.7 if even else rng.random([size + 2 for size in dims])
    whole = kron_sum([A]).T @ (np.reshape(W, (-1, 1)) * kron_sum([B]))
    rows, columns = np.sort(rng.permutation(len(whole))[:5]), rng.permutation(len(whole))[:6]
    block = weighted_block(A, W, B, np.unravel_index(rows, dims), np.unravel_index(columns, dims))
    np.testing.assert_allclose(block, whole[np.ix_(rows, columns)], atol=1e-12)
    np.testing.assert_allclose(weighted_diagonal(A, W, B).ravel(), whole.diagonal(), atol=1e-12)


@pytest.mark.parametrize("sizes", [(127,), (128, 129), (100, 300, 301)])
def test_a_corner_that_grew_factors_its_block(rng, sizes):
    F = rng.standard_normal((sizes[-1] + 9, sizes[-1]))
    N, corner = F.T @ F, DenseCorner()
    for size in sizes:
        corner = corner.extended(np.arange(size), lambda rows: N[rows, : rows.stop])
    np.testing.assert_allclose(corner.solve(corner.solve(N.copy(), False), True), np.eye(len(N)), atol=1e-8)
    assert corner.log_det == pytest.approx(np.linalg.slogdet(N)[1])


@pytest.mark.parametrize(
    ("given", "regularizer"),
    [
        ("weights", "gradient"),
        ("nan", "gradient"),
        ("diagonal", "gradient"),
        ("restriction", "gradient"),
        ("restriction", "laplacian"),
        ("weights", "whittaker"),
    ],
)
def test_holes_get_the_corner_however_they_are_given(rng, given, regularizer):
    dims = (130, 150)
    seen, b = clouds(rng, dims, width=8), ndimage.gaussian_filter(rng.standard_normal(dims), 6)
    operators, L = differences(dims, 2 if regularizer == "whittaker" else 1)
    L = L.T @ L if regularizer == "laplacian" else L
    A, data, options = {
        "weights": (pylops.Identity(dims), b, {"weights": seen}),
        "nan": (pylops.Identity(dims), np.where(seen, b, np.nan), {}),
        "diagonal": (pylops.Diagonal(1.0 * seen), seen * b, {}),
        "restriction": (pylops.Restriction(b.size, np.flatnonzero(seen)), b[seen], {"dims": dims}),
    }[given]
    result = kp.solve(A, data, 30.0, regularizer=operators if regularizer == "whittaker" else regularizer, **options)
    assert result.plan.preconditioner == "CornerPreconditioner"
    assert result.iterations < 25
    assert relative_error(result.x.ravel(), solution(sp.eye_array(b.size), L, 1.0 * seen, b, 30.0)) < 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_any_weighted_kronecker_sum_is_solved(seed):
    rng = np.random.default_rng(seed)
    dims = [(150,), (26, 31), (9, 12, 8)][seed % 3]
    dimsd = tuple(size + rng.integers(-2, 6) for size in dims)
    factors = [
        [smear(rng, *shape) * 0.3**term for shape in zip(dimsd, dims, strict=True)] for term in range(1 + seed % 2)
    ]
    W, b = clouds(rng, dimsd, width=2) * np.exp(rng.standard_normal(dimsd)), rng.standard_normal(dimsd)
    name, damp = rng.choice(["identity", "gradient", "laplacian"]), 10 ** rng.uniform(-1.5, 1)
    result = kp.solve(kp.KroneckerSum(factors), b, damp, regularizer=str(name), weights=W)
    assert len(dims) == 1 or result.plan.preconditioner == "CornerPreconditioner"
    assert relative_error(result.x.ravel(), solution(kron_sum(factors), penalty(dims, name), W, b, damp)) < 1e-3


@pytest.mark.parametrize("dims", [(30, 19), (17, 40), (6, 9, 7)])
def test_a_banded_normal_matrix_is_assembled_and_factored(rng, dims):
    hats = [
        sp.csr_array(np.maximum(1.5 - np.abs(np.linspace(0, n - 1, 3 * n)[:, None] - np.arange(n)), 0)) for n in dims
    ]
    K, (operators, L) = kp.KroneckerSum([hats]), differences(dims, 2)
    W, b = 1.0 * clouds(rng, K.dimsd), rng.standard_normal(K.dimsd)
    result = kp.solve(K, b, 0.3, regularizer=operators, weights=W)
    assert (result.plan.method, result.plan.preconditioner) == ("direct", "BandedPreconditioner")
    assert relative_error(result.x.ravel(), solution(sparse_kron(hats), L, W, b, 0.3)) < 1e-4


def kriging(rng, dims=(90, 110)):
    K = kp.KroneckerSum([[smear(rng, size, size) for size in dims]])
    return K, clouds(rng, dims, width=6), rng.standard_normal(dims)


def test_the_corner_grows_only_where_the_iteration_is_slow(rng, monkeypatch):
    K, seen, b = kriging(rng)
    ranks, step = [], weighted.RankDoubling.step
    monkeypatch.setattr(weighted.RankDoubling, "step", lambda *given: ranks.append(given[2]) or step(*given))
    kp.solve(K, b, 10.0, weights=seen)
    assert len(ranks) == 1
    ranks.clear()
    assert kp.solve(K, b, 0.1, weights=seen).converged
    assert len(ranks) > 1
    assert ranks == sorted(ranks)


def test_a_corner_that_would_not_fit_is_not_built(rng, monkeypatch):
    K, seen, b = kriging(rng)
    expected, room = kp.solve(K, b, 0.1, weights=seen), 8 * 600**2
    monkeypatch.setattr(weighted, "fits", lambda size: size < room)
    P = kp.preconditioner(pylops.Diagonal(1.0 * seen) @ K, 0.1)
    assert len(P.corner.columns) <= 512
    result = kp.solve(K, b, 0.1, weights=seen)
    assert result.iterations > expected.iterations
    assert relative_error(result.x, expected.x) < 2e-3


def test_the_corners_bound_holds(rng):
    dims = (22, 27)
    K = kp.KroneckerSum([[smear(rng, size, size) for size in dims]])
    W = clouds(rng, dims) * rng.uniform(0.5, 2, dims)
    P = weighted.RankDoubling(Normal.read(K, 0.5, "identity").weighted(W), 1).step(DenseCorner(), 128)
    A, M = kron_sum(K.factors), P.todense()[:, :-1]
    rotated = M.T @ (A.T @ (W.reshape(-1, 1) * A) + 0.25 * np.eye(len(A))) @ M
    assert 0 < P.traits.least <= np.linalg.eigvalsh(rotated)[0]
    np.testing.assert_allclose(rotated.diagonal(), 1)
    assert P.log_det() == pytest.approx(2 * np.linalg.slogdet(M)[1])


def test_stock_solvers_get_a_fixed_corner(rng):
    K, seen, b = kriging(rng)
    A = pylops.Diagonal(1.0 * seen) @ K
    P = kp.preconditioner(A, 1.0)
    assert "a corner of" in repr(P)
    y = rng.standard_normal(P.shape[1])
    before, expected = P @ y, kp.solve(K, b, 1.0, weights=seen, rtol=1e-10).x.ravel()
    kp.pcgls(A, seen * b, P)
    np.testing.assert_array_equal(P @ y, before)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(P)) @ y, before)

    system, right = kp.preconditioned_system(A, (seen * b).ravel(), P)
    found, _, count = spla.lsqr(system, right, atol=1e-9, btol=1e-9)[:3]
    assert relative_error(P @ found, expected) < 1e-4
    assert 3 * count < spla.lsqr(A, (seen * b).ravel(), damp=1.0, atol=1e-9, btol=1e-9)[2]
    N = spla.LinearOperator(P.M.shape, lambda x: A.rmatvec(A.matvec(x)) + x)
    x, failed = spla.cg(N, A.rmatvec((seen * b).ravel()), M=P.M, rtol=1e-9, maxiter=2 * count)
    assert not failed
    assert relative_error(x, expected) < 1e-4


@pytest.mark.parametrize("rank", [1, 50, 20 * 17])
def test_the_svd_of_one_term_needs_no_corner(rng, monkeypatch, rank):
    factors = [(rng.standard_normal((20, 23)), rng.standard_normal((19, 17)))]
    monkeypatch.setattr("kronprec.svd.basis.KroneckerBases.corner", None)
    svd, A = kp.approximate_svd(kp.KroneckerSum(factors), rank), kron_sum(factors)
    np.testing.assert_allclose(svd.s, np.linalg.svd(A, compute_uv=False)[:rank])
    np.testing.assert_allclose(A @ svd.V.todense(), svd.U.todense() * svd.s, atol=1e-10)


def test_scattered_holes_need_only_the_diagonal(rng):
    seen, b = 1.0 * (rng.random((190, 210)) < 0.3), rng.standard_normal((190, 210)).cumsum(axis=1)
    A, L = pylops.Diagonal(seen), differences(b.shape, 1)[1]
    P = kp.preconditioner(A, 0.1, regularizer="gradient")
    assert "HolePreconditioner: the diagonal" in repr(P)
    exact = spla.spsolve(sp.csc_array(sp.diags_array(seen.ravel()) + 0.01 * L.T @ L), (seen * b).ravel())
    assert relative_error(kp.pcgls(A, b, P, rtol=1e-9).x, exact) < 1e-6


@pytest.mark.parametrize("dims", [(140, 160), (24, 30, 27)])
@pytest.mark.parametrize("share", [0.0, 0.1])
def test_a_light_smoother_factors_its_holes(rng, dims, share):
    (operators, L), W = differences(dims, 2), clouds(rng, dims, share, 2) * rng.uniform(1, 2, dims) + (share == 0)
    A, b = pylops.Diagonal(np.sqrt(W)), rng.standard_normal(dims)
    P = pickle.loads(pickle.dumps(kp.preconditioner(A, 0.05, regularizer=operators, n_rhs=100)))
    assert ("pixels in the holes" in repr(P)) == (share > 0)
    np.testing.assert_allclose(P @ (P.H @ b), P.M @ b.ravel(), rtol=1e-6, atol=1e-6)
    result = kp.solve(pylops.Identity(dims), b, 0.05, regularizer=operators, weights=W)
    assert result.iterations < 100
    N = sp.diags_array(W.ravel()) + 0.05**2 * (L.T @ L)
    assert relative_error(result.x, spla.cg(N, (W * b).ravel(), rtol=1e-11)[0]) < 1e-3
    weak = P.corner.columns if P.corner else np.arange(0)
    inside = np.linalg.slogdet(N.tocsr()[weak][:, weak].toarray())[1]
    assert -P.log_det() == pytest.approx(inside + np.log(np.delete(N.diagonal(), weak)).sum())
