import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose

import kronprec as kp
from kronprec._util import memory as _memory
from tests import oracles


def assert_optimal(S, dense, terms):
    weights = np.linalg.svd(oracles.rearranged(dense, S.dims, S.dimsd), compute_uv=False)
    best = np.linalg.norm(weights[terms:]) / np.linalg.norm(weights)
    assert_allclose(S.weights[:terms], weights[: len(S.weights[:terms])], atol=1e-8 * weights[0])
    assert_allclose([S.error, oracles.relative_error(oracles.kron_sum(S.factors), dense)], best, atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_terms_of_a_blur(boundary, seed):
    psf, shape, center = oracles.random_geometry(seed)
    K, dense = kp.BlurOperator(psf, shape, boundary, center=center), oracles.blur_matrix(psf, shape, boundary, center)
    assert oracles.relative_error(oracles.kron_sum(kp.decompose(K, terms=999).factors), dense) < 1e-11
    S = kp.decompose(K, terms=2)
    assert_allclose(S.error, oracles.relative_error(oracles.kron_sum(S.factors), dense), atol=1e-11)
    if len(shape) == 2:
        assert_optimal(S, dense, 2)


def test_number_of_terms(rng, boundary):
    separable = np.outer(rng.random(5), rng.random(6))
    assert len(kp.decompose(kp.BlurOperator(separable, (9, 8), boundary), terms=4).factors) == 1
    K = kp.BlurOperator(rng.random((7, 6)), (9, 8), boundary)
    S = kp.decompose(K, rtol=0.05)
    assert S.error <= 0.05 < kp.decompose(K, len(S.factors) - 1).error
    assert_allclose(kp.decompose(S, 1).error, kp.decompose(K, 1).error)


def test_a_long_axis_keeps_sparse_factors(rng, boundary):
    psf = rng.random((4, 3))
    K = kp.BlurOperator(psf, (1500, 4), boundary, center=(1, 2))
    S, x = kp.decompose(K), rng.random(K.dims)
    assert sp.issparse(S.factors[0][0])
    assert_allclose(S @ x, oracles.blur(x, psf, boundary, (1, 2)), atol=1e-11)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_sum_of_given_factors(rng, form):
    factors = [(form(rng.random((4, 3))), rng.random((5, 6))) for _ in range(3)]
    S, dense = kp.KroneckerSum(factors), oracles.kron_sum(factors)
    assert_allclose(S @ np.eye(18), dense)
    assert_allclose(S.H @ np.eye(20), dense.T)
    assert_optimal(S, dense, 3)
    assert_optimal(kp.decompose(S, 2), dense, 2)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, sp.coo_array])
@pytest.mark.parametrize(("dims", "dimsd"), [((3, 4), (5, 2)), ((14, 13), (12, 15))])
def test_any_matrix(rng, form, dims, dimsd):
    shapes = list(zip(dimsd, dims, strict=True))
    dense = oracles.kron_sum([[0.7**t * rng.standard_normal(shape) for shape in shapes] for t in range(25)])
    S = kp.decompose(form(dense), dims=dims, dimsd=dimsd, terms=3)
    assert_optimal(S, dense, 3)
    assert sp.issparse(S.factors[0][0]) == (form is not np.asarray)
    assert kp.decompose(form(dense), dims=dims, dimsd=dimsd, rtol=1e-7).error <= 1e-7


def test_sparse_matrix_without_structure(rng):
    matrix = sp.random_array((400, 400), density=0.02, rng=rng)
    assert_optimal(kp.decompose(matrix, dims=(20, 20), terms=4), matrix.toarray(), 4)


def test_repeated_weights(rng):
    Q, W = (np.linalg.qr(rng.standard_normal((225, 40))).Q.T.reshape(40, 15, 15) for _ in range(2))
    dense = oracles.kron_sum(zip(Q * np.repeat(0.8 ** np.arange(10), 4)[:, None, None], W, strict=True))
    assert_optimal(kp.decompose(sp.csr_array(dense), dims=(15, 15), terms=5), dense, 5)


def test_three_factors_of_a_dense_matrix(rng):
    dense = rng.random((24, 24))
    S = kp.decompose(dense, dims=(2, 3, 4), terms=5)
    assert_allclose(S.error, oracles.relative_error(oracles.kron_sum(S.factors), dense))


@pytest.mark.parametrize("terms", [None, 5])
def test_laplacian_has_two_sparse_terms(rng, terms):
    T1, T2 = (sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in (300, 200))
    laplacian, x = sp.kronsum(T2, T1), rng.random(60000)
    S = kp.decompose(laplacian, dims=(300, 200), terms=terms)
    assert [(A.nnz, B.nnz) for A, B in S.factors] == [(898, 598)] * 2
    assert S.error < 1e-12
    assert_allclose(S @ x, laplacian @ x, atol=1e-11)


@pytest.mark.parametrize(
    ("matrix", "options", "error", "message"),
    [
        (np.eye(6), {}, ValueError, "dims is needed"),
        (np.eye(6), {"dims": (2, 2)}, ValueError, "dims.*6 columns"),
        (np.ones((4, 6)), {"dims": (2, 3)}, ValueError, "dimsd is needed"),
        (np.ones((4, 6)), {"dims": (2, 3), "dimsd": (2, 3)}, ValueError, "dimsd.*4 rows"),
        (np.eye(6), {"dims": (2, 3), "terms": 0}, ValueError, "terms"),
        (np.eye(6), {"dims": (2, 3), "rtol": -1}, ValueError, "rtol"),
        (sp.eye_array(6) * np.nan, {"dims": (2, 3)}, ValueError, "K.*NaN"),
        (np.broadcast_to(1.0, (40000, 40000)), {"dims": (200, 200)}, ValueError, "limit of 2 GiB"),
        (pylops.Identity(6), {"dims": (2, 4)}, ValueError, "holds 8 pixels"),
    ],
)
def test_bad_matrices(matrix, options, error, message):
    with pytest.raises(error, match=message):
        kp.decompose(matrix, **options)


@pytest.mark.parametrize(
    ("factors", "error", "message"),
    [
        ([], ValueError, "empty"),
        ([np.eye(2), np.eye(2)], TypeError, "tuple of matrices"),
        ([(np.eye(2), np.eye(3)), (np.eye(2), np.eye(2))], ValueError, "do not match"),
        ([(np.eye(2), [[np.nan]])], ValueError, r"factors\[0\]\[1\].*NaN"),
    ],
)
def test_bad_factors(factors, error, message):
    with pytest.raises(error, match=message):
        kp.KroneckerSum(factors)


def opaque(matrix):
    return spla.LinearOperator(matrix.shape, matrix.__matmul__, matrix.T.__matmul__, dtype=matrix.dtype)


ROUTES = [np.asarray, sp.csr_array, opaque, lambda A: 2 * pylops.MatrixMult(A) - pylops.MatrixMult(A)]


@pytest.mark.parametrize("rtol", [None, 0.3, 0])
@pytest.mark.parametrize("form", ROUTES)
def test_a_small_matrix_without_structure_meets_its_tolerance(rng, form, rtol):
    dense = 1e-9 * rng.standard_normal((12 * 14, 13 * 15))
    S = kp.decompose(form(dense), rtol=rtol, dims=(13, 15), dimsd=(12, 14))
    miss = oracles.relative_error(oracles.kron_sum(S.factors), dense)
    assert miss <= (1e-4 if rtol is None else rtol) + 1e-12
    assert S.error == pytest.approx(miss, abs=1e-12)


@pytest.mark.parametrize(("form", "dims"), [(np.asarray, (4, 5, 6)), (opaque, (2, 4, 3))])
def test_a_volume_without_structure_meets_its_tolerance(rng, form, dims):
    dense = rng.standard_normal((np.prod(dims),) * 2)
    assert oracles.relative_error(oracles.kron_sum(kp.decompose(form(dense), dims=dims).factors), dense) <= 1e-4


@pytest.mark.parametrize("form", [sp.csr_array.toarray, opaque])
def test_a_large_matrix_without_structure_is_refused_unless_terms_is_given(rng, form):
    side = 46 if form is opaque else 34
    K = form(sp.random_array((side**2, side**2), density=0.01, rng=rng, format="csr"))
    with pytest.raises(ValueError, match=r"no short Kronecker sum.*Pass terms"):
        kp.decompose(K, dims=(side, side))
    assert len(kp.decompose(K, 2, dims=(side, side)).factors) == 2


def test_the_error_that_a_sum_inherits_is_no_reason_to_refuse(rng):
    S = kp.decompose(kp.BlurOperator(rng.random((5, 6)), (50, 52)), 2)
    assert [len(kp.decompose(K).factors) for K in (S, 1 * S)] == [2, 2]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", [*ROUTES, None])
def test_the_nearest_product_to_a_definite_matrix_has_definite_factors(form, seed):
    rng = np.random.default_rng(seed)
    dims = (5, 6) if seed % 2 or form is sp.csr_array else (3, 4, 5)
    roots = [[rng.standard_normal((size, size + 3)) for size in dims] for _ in range(2)]
    factors = [[0.5**t * R @ R.T for R in term] for t, term in enumerate(roots)]
    K = kp.KroneckerSum(factors) if form is None else form(oracles.kron_sum(factors))
    for A in kp.decompose(K, 1, dims=dims).factors[0]:
        assert np.linalg.eigvalsh(sp.csr_array(A).toarray()).min() > 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: kp.decompose(kp.BlurOperator(np.tri(9), (10**6, 20))),
        lambda: kp.decompose(kp.BlurOperator(np.tri(201, 3), (10**5, 20), "mirror")),
        lambda: kp.decompose(pylops.Laplacian((3000, 3000))),
        lambda: kp.decompose(np.ones((1600, 1600), np.float32), 1600, dims=(40, 40), rtol=0),
    ],
)
def test_what_would_not_fit_is_refused_with_its_size(monkeypatch, call):
    monkeypatch.setattr(_memory, "available", lambda: 2**27)
    with pytest.raises(ValueError, match=r"needs about .* GiB"):
        call()
