"""Exact variances, degrees of freedom and restricted likelihoods, against dense algebra and decimal arithmetic."""

import math
import pickle
from decimal import Decimal, localcontext
from functools import reduce

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, optimize

import kronprec as kp
from kronprec.inversion import diagonal_form, factored_form, posterior, pseudodeterminant, sampled_form
from tests.oracles import blur_matrix


@pytest.fixture
def no_iteration(monkeypatch):
    monkeypatch.setattr(sampled_form.SampledForm, "_engine", None)


def differences(size, order):
    taps = [(-1.0) ** k * math.comb(order, k) for k in range(order + 1)]
    return sp.diags_array(taps, offsets=range(order + 1), shape=(size - order, size), format="csr")


def basis(points, count):
    return interpolate.BSpline.design_matrix(points, np.arange(-3, count + 1) / (count - 3), 3, extrapolate=True)


def kron(factors):
    return reduce(np.kron, [F.toarray() if sp.issparse(F) else F for F in factors])


def axis_terms(dims, orders, weights):
    return [
        [
            weights[axis] * differences(size, orders[axis]) if at == axis else np.eye(size)
            for at, size in enumerate(dims)
        ]
        for axis in range(len(dims))
    ]


def opaque(A):
    return spla.LinearOperator(A.shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=A.dtype)


def covariance_of(A, weights, L):
    inverse = linalg.inv(np.linalg.qr(np.vstack([np.sqrt(weights).reshape(-1, 1) * A, L]), "r"))
    return inverse @ inverse.conj().T


def diagonal(B, Z):
    return np.sum(B @ Z * B.conj(), axis=1).real


def restricted_likelihood(A, weights, L, b, nullity):
    """The mixed model's form, on the side of the measurements, with the null space as fixed effects."""
    seen = weights.ravel() > 0
    A, y = A[seen], b.ravel()[seen]
    _, values, Vh = np.linalg.svd(L)
    rank = L.shape[1] - nullity
    X, Z = A @ Vh[rank:].conj().T, A @ Vh[:rank].conj().T / values[:rank]
    V = Z @ Z.conj().T + np.diag(1 / weights.ravel()[seen])
    information = X.conj().T @ np.linalg.solve(V, X)
    misfit = y - X @ np.linalg.solve(information, X.conj().T @ np.linalg.solve(V, y))
    logs = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1] + np.vdot(misfit, np.linalg.solve(V, misfit))
    parts = 1 + np.iscomplexobj(misfit)
    return -parts / 2 * (logs.real + (len(y) - nullity) * np.log(2 * np.pi / parts))


@pytest.mark.parametrize(
    ("shape", "dims", "unit"), [((300,), (170,), 1e-9), ((75, 90), (11, 24), 1e7), ((9, 8, 31), (5, 4, 16), 1.0)]
)
def test_splines_are_exact_in_any_units(shape, dims, unit, rng, no_iteration):
    factors = [basis(np.sort(rng.random(m)), n) for m, n in zip(shape, dims, strict=True)]
    terms = axis_terms(dims, (2, 1, 3), (1.0, 7.0, 0.2))
    weights = rng.uniform(0.1, 9, shape) * (rng.random(shape) > 0.3) / unit**2
    A, L = kron(factors), 0.4 / unit * np.vstack(list(map(kron, terms)))
    K = kp.KroneckerSum([factors])
    post = kp.posterior(K, 0.4 / unit, regularizer=[kp.KroneckerSum([term]) for term in terms], weights=weights)
    post, Z = pickle.loads(pickle.dumps(post)), covariance_of(A, weights, L)
    assert_allclose(post.variance(), Z.diagonal().reshape(dims), rtol=1e-8)
    assert_allclose(post.variance(of=K), diagonal(A, Z).reshape(shape), rtol=1e-8)
    assert post.freedom() == pytest.approx(weights.ravel() @ diagonal(A, Z), 1e-8)
    assert post.logdet() == pytest.approx(-np.linalg.slogdet(Z)[1], abs=1e-7)
    assert_allclose(post @ A[5], Z @ A[5], atol=1e-9 * Z.max())
    # Short rows, empty rows, and sums over everything.
    mixed = np.vstack([A[::-40], np.zeros(len(Z)), L[:9], rng.random((2, len(Z)))])
    for B in mixed, sp.csr_array(mixed), opaque(mixed), opaque(mixed * (1 + 2j)) * 5**-0.5:
        assert_allclose(post.variance(of=B), diagonal(mixed, Z), rtol=1e-7, atol=1e-300)


@pytest.mark.parametrize("dims", [(9, 30), (6, 7)], ids=["banded", "dense"])
def test_a_large_design_is_never_formed(dims, rng, monkeypatch, no_iteration):
    left, right = basis(rng.random(60), dims[0]), basis(rng.random(80), dims[1])
    terms = [(left, right), (left[::-1], 0.3 * right)]
    K, weights = kp.KroneckerSum(terms), rng.random((60, 80))
    A = sum(map(kron, terms))
    monkeypatch.setattr(factored_form, "expanded", None)
    monkeypatch.setattr(factored_form.FactoredForm, "_by_products", None)
    found = kp.posterior(K, 0.5, weights=weights).variance(of=K)
    assert_allclose(found.ravel(), diagonal(A, covariance_of(A, weights, 0.5 * np.eye(math.prod(dims)))), rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_random_banded_and_dense_problems(seed, no_iteration):
    rng = np.random.default_rng(seed)
    size = rng.integers(100, 160)
    rows, columns = np.indices((size + 9, size))
    A = rng.standard_normal(rows.shape) + (1j * rng.standard_normal(rows.shape) if seed % 2 else 0)
    A = A * (np.abs(rows - columns) <= (2, 5, size)[seed % 3])
    units = 10 ** rng.uniform(-5, 5, size) if seed % 3 else np.ones(size)
    weights, L = rng.random(len(A)) * (rng.random(len(A)) > 0.2), differences(size, 2).toarray()
    Z = covariance_of(A, weights, 3 * L)
    given = opaque(A * units) if seed in (0, 5) else sp.csr_array(A * units)
    post = kp.posterior(given, 3.0, regularizer=L * units, weights=weights)
    assert_allclose(post.variance() * units**2, Z.diagonal().real, rtol=1e-8)
    assert_allclose(post.variance(of=given), diagonal(A, Z), rtol=1e-8, atol=1e-300)
    assert_allclose(post.noise_variance() * units**2, np.abs(Z @ A.conj().T) ** 2 @ weights, rtol=1e-7)
    assert post.freedom() == pytest.approx(weights @ diagonal(A, Z), 1e-8)
    X = post.sample(100, seed) * units[:, None]
    assert np.mean(X.conj() * np.linalg.solve(Z, X)).real == pytest.approx(1, abs=0.06)
    b = rng.standard_normal(len(A)) + (1j * rng.standard_normal(len(A)) if seed > 0 else 0)
    found = kp.posterior(A, 3.0, regularizer=L, weights=weights).log_evidence(b)
    assert found == pytest.approx(restricted_likelihood(A, weights, 3 * L, b, 2), abs=1e-5)


def whittaker_in_decimals(weights, order, damp, b):
    """Return the variances, and ``log det N − bᵀW N⁻¹ W b``, from an LDLᵀ factorisation in 60 digits."""
    size, D = len(b), differences(len(b), order)
    penalty, offsets = (D.T @ D).todok(), range(1, order + 1)
    with localcontext(prec=60):
        N = {key: Decimal(damp) ** 2 * Decimal(value) for key, value in penalty.items()}
        y = [Decimal(w) * Decimal(value) for w, value in zip(weights, b, strict=True)]
        after = [[j + d for d in offsets if j + d < size] for j in range(size)]
        Z = {}
        for j in range(size):
            N[j, j] += Decimal(weights[j])
            for i in after[j]:
                y[i] -= N[i, j] / N[j, j] * y[j]
                for k in after[j]:
                    N[i, k] -= N[i, j] * N[k, j] / N[j, j]
        for j in reversed(range(size)):
            for i in [*after[j], j]:
                Z[i, j] = Z[j, i] = ((i == j) - sum(N[k, j] * Z[k, i] for k in after[j])) / N[j, j]
        rest = sum(N[j, j].ln() - y[j] ** 2 / N[j, j] for j in range(size))
        return [float(Z[j, j]) for j in range(size)], float(rest)


@pytest.mark.parametrize(("order", "damp"), [(1, 1e-4), (2, 30.0), (2, 1e3), (2, 1e8), (3, 1e7), (4, 1e6)])
def test_a_stiff_smoother_keeps_its_digits(order, damp, rng, no_iteration):
    size = 900
    weights, b = rng.random(size) * (np.abs(np.arange(size) - 300) > 60), rng.standard_normal(size)
    variances, rest = whittaker_in_decimals(weights, order, damp, b)
    post = kp.posterior(pylops.Identity(size), damp, regularizer=differences(size, order), weights=weights)
    assert_allclose(post.variance(), variances, rtol=1e-6)
    assert post.freedom() == pytest.approx(weights @ variances, 1e-6)
    # With a basis V of the polynomials whose first rows are a unit triangle, pdet(DᵀD) is det(VᵀV).
    V = np.array([[math.comb(i, k) for k in range(order)] for i in range(size)], float)
    prior = 2 * np.log(np.abs(np.linalg.qr(V, "r").diagonal())).sum() + 2 * (size - order) * np.log(damp)
    seen = weights[weights > 0]
    constant = np.log(seen).sum() - (len(seen) - order) * np.log(2 * np.pi)
    assert post.log_evidence(b) == pytest.approx((constant + prior - rest - weights @ b**2) / 2, abs=1e-5)


def test_the_roughness_of_a_stiff_fit_does_not_cancel(rng, no_iteration):
    dims, damp = (9, 40), 1e6
    terms = axis_terms(dims, (2, 2), (1.0, 1.0))
    weights, L = rng.random(dims), np.vstack(list(map(kron, terms)))
    post = kp.posterior(pylops.Identity(dims), damp, regularizer=sp.csr_array(L), weights=weights)
    Q = np.linalg.qr(np.vstack([damp * L, np.diag(np.sqrt(weights).ravel())])).Q
    expected = np.sum(Q[: 7 * 40] ** 2, axis=1).reshape(7, 40) / damp**2
    B = kp.KroneckerSum([(sp.vstack([terms[0][0]] * 12), terms[0][1])])
    assert_allclose(post.variance(of=B), np.tile(expected, (12, 1)), rtol=1e-6)


def test_draws_use_the_factor_for_an_operator_that_is_not_local(rng, monkeypatch, no_iteration):
    size = 400
    weights, L = rng.random(size), differences(size, 1)
    post = kp.posterior(pylops.Identity(size), 0.5, regularizer=L, weights=weights)
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    B = np.linalg.qr(rng.standard_normal((size, size))).Q
    expected = diagonal(B, covariance_of(np.eye(size), weights, 0.5 * L.toarray()))
    assert 1e-3 < np.sqrt(np.mean((np.sqrt(post.variance(of=opaque(B)) / expected) - 1) ** 2)) < 0.06


def penalties():
    dims, size = (7, 10), 70
    terms = axis_terms(dims, (3, 2), (0.3, 5.0))
    stacked = np.vstack(list(map(kron, terms)))
    first = list(map(kron, axis_terms(dims, (1, 1), (1.0, 1.0))))
    laplacian = sum(D.T @ D for D in first)
    derivatives = [pylops.SecondDerivative(dims, axis=0), 4 * pylops.FirstDerivative(dims, axis=1, kind="forward")]
    varying = np.linspace(1, 9, len(stacked))[:, None] * stacked
    cyclic = np.eye(size) - np.roll(np.eye(size), 1, axis=0)
    return {
        "gradient": ("gradient", np.vstack(first), 1, "_of_values"),
        "laplacian": ("laplacian", laplacian, 1, "_of_values"),
        "both": (["gradient", "laplacian"], np.vstack([*first, laplacian]), 1, "_by_null_space"),
        "proper": (["identity", "gradient"], np.vstack([*first, np.eye(size)]), 0, "_by_axes"),
        "terms": ([kp.KroneckerSum([term]) for term in terms], stacked, 6, "_by_axes"),
        "sparse": (sp.csr_array(stacked), stacked, 6, "_by_axes"),
        "pylops": (derivatives, np.vstack([D.todense() for D in derivatives]), 2, "_by_axes"),
        "one axis": (kp.KroneckerSum(terms[1:]), kron(terms[1]), 14, "_by_axes"),
        "uneven": (varying[:40], varying[:40], 30, "_of_independent_rows"),
        "varying": (varying, varying, 6, "_by_null_space"),
        "repeated": (np.vstack([varying[:40]] * 2), np.vstack([varying[:40]] * 2), 30, "_by_null_space"),
        "cyclic": (opaque(cyclic), cyclic, 1, "_by_null_space"),
        "line": (differences(size, 3), differences(size, 3).toarray(), 3, "_of_differences"),
    }


@pytest.mark.parametrize("name", penalties())
def test_the_restricted_likelihood_with_its_constant(name, rng, monkeypatch):
    regularizer, L, nullity, method = penalties()[name]
    results, original = [], getattr(pseudodeterminant, method)
    monkeypatch.setattr(pseudodeterminant, method, lambda *given: results.append(original(*given)) or results[-1])
    A, weights, b = rng.standard_normal((60, 70)), rng.random(60), rng.standard_normal(60)
    b[7] = np.nan
    found = kp.posterior(A, 2.5, regularizer=regularizer, weights=weights, dims=(7, 10)).log_evidence(b)
    assert found == pytest.approx(restricted_likelihood(A, weights * ~np.isnan(b), 2.5 * L, b, nullity), abs=1e-6)
    assert results[-1].rank == 70 - nullity


@pytest.mark.parametrize("weights", [(1e-6, 1e3), (1e5, 1e-4)])
@pytest.mark.parametrize("dims", [(9, 14), (126,)])
def test_a_weak_axis_is_not_taken_for_a_null_space(weights, dims):
    L = [sp.csr_array(kron(term)) for term in axis_terms((9, 14), (2, 3), weights)]
    spectra = [np.linalg.svd(differences(n, d).toarray())[1] ** 2 for n, d in ((9, 2), (14, 3))]
    values = np.add.outer(np.pad(spectra[0], (0, 2)) * weights[0] ** 2, np.pad(spectra[1], (0, 3)) * weights[1] ** 2)
    # With no signal, N = I + LᵀL leaves only the two determinants.
    expected = (np.log(values[values > 0]).sum() - np.log1p(values).sum() - 120 * np.log(2 * np.pi)) / 2
    found = kp.posterior(pylops.Identity(dims), 1.0, regularizer=L).log_evidence(np.zeros(dims))
    assert found == pytest.approx(expected, abs=1e-4)


def test_reml_fits_each_axis(rng):
    dims = (9, 13)
    b = np.sin(np.arange(9) / 3)[:, None] + np.cos(np.arange(13)) + 0.2 * rng.standard_normal(dims)
    weights = 25.0 * (rng.random(dims) > 0.2)

    def ours(logs):
        L = [kp.KroneckerSum([term]) for term in axis_terms(dims, (2, 2), np.exp(logs))]
        return -kp.posterior(pylops.Identity(dims), 1.0, regularizer=L, weights=weights).log_evidence(b)

    def dense(logs):
        L = np.vstack(list(map(kron, axis_terms(dims, (2, 2), np.exp(logs)))))
        return -restricted_likelihood(np.eye(b.size), weights, L, b, 4)

    fit = optimize.minimize(ours, [2.0, 0.5], method="L-BFGS-B", tol=1e-6)
    assert fit.x[0] > fit.x[1] + 1
    assert all(dense(fit.x + step) > fit.fun for step in 0.03 * np.vstack([np.eye(2), -np.eye(2)]))


@pytest.mark.parametrize("holes", [False, True])
def test_under_a_covariance(holes, rng, no_iteration):
    dims = (8, 11)
    factors = [linalg.toeplitz(np.exp(-np.arange(size) / 3)) for size in dims]
    weights = 4.0 * (rng.random(dims) > 0.3 * holes)
    post = kp.posterior(pylops.Identity(dims), 0.7, covariance=factors, weights=weights)
    Z = np.linalg.inv(np.diag(weights.ravel()) + 0.49 * np.linalg.inv(np.kron(*factors)))
    new = [rng.random((5, 8)), rng.random((3, 11))]
    assert_allclose(post.variance().ravel(), Z.diagonal(), rtol=1e-8)
    assert_allclose(post.variance(of=kp.KroneckerSum([new])), diagonal(kron(new), Z).reshape(5, 3), rtol=1e-8)
    assert_allclose(post.variance(of=kron(new)), diagonal(kron(new), Z), rtol=1e-8)
    assert post.freedom() == pytest.approx(weights.ravel() @ Z.diagonal())


@pytest.mark.parametrize(("boundary", "dims"), [("periodic", (9, 12)), ("periodic", (8, 2)), ("reflexive", (9, 12))])
def test_a_basis_gives_the_fit_of_a_blur(boundary, dims, rng, monkeypatch, no_iteration):
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    psf = rng.random((3, 2)) if boundary == "periodic" else np.array([[1, 0, 1], [2, 7, 2], [1, 0, 1.0]])
    K, A = kp.BlurOperator(psf, dims, boundary), blur_matrix(psf, dims, boundary)
    post, Z = kp.posterior(K, 0.3, weights=2.0), np.linalg.inv(2 * A.T @ A + 0.09 * np.eye(len(A)))
    assert_allclose(post.variance(of=K).ravel(), diagonal(A, Z), rtol=1e-8)
    assert post.freedom() == pytest.approx(2 * diagonal(A, Z).sum())


def test_draws_serve_where_nothing_is_exact(rng, monkeypatch):
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    psf, dims = rng.random((3, 4)) / 6, (15, 18)
    K, A, weights = kp.BlurOperator(psf, dims), blur_matrix(psf, dims, "zero"), rng.uniform(1, 3, dims)
    post, Z = kp.posterior(K, 0.3, weights=weights), covariance_of(A, weights, 0.3 * np.eye(len(A)))
    for B in A, A + 1j * A[::-1]:
        assert np.sqrt(np.mean((np.sqrt(post.variance(0.1, of=B) / diagonal(B, Z)) - 1) ** 2)) < 0.11
    assert_allclose(post.variance(of=A[:3] + 1j * A[3:6]), diagonal(A[:3] + 1j * A[3:6], Z), rtol=1e-4)
    assert post.freedom(rtol=0.03) == pytest.approx(weights.ravel() @ diagonal(A, Z), 0.04)


def test_an_operator_that_is_linear_over_the_reals_only(rng, no_iteration):
    F = pylops.signalprocessing.FFT(12, real=True, dtype=float)
    A = np.transpose([F @ unit for unit in np.eye(12)])
    weights = rng.random(len(A))
    Z = np.linalg.inv((A.conj().T @ (weights[:, None] * A)).real + np.eye(12))
    post = kp.posterior(F, 1.0, weights=weights)
    assert_allclose(post.variance(of=F), diagonal(A, Z))
    assert post.freedom() == pytest.approx(weights @ diagonal(A, Z))


def test_a_factor_decides_what_a_short_solve_does_not(monkeypatch):
    monkeypatch.setattr(posterior, "_QUICK_WORK", 0)
    dims = (20, 23)
    L = [kp.KroneckerSum([term]) for term in axis_terms(dims, (2, 2), (1.0, 1.0))]
    weights = np.eye(*dims)
    with pytest.raises(ValueError, match="does not fix the null space"):
        kp.posterior(pylops.Identity(dims), 1.0, regularizer=L, weights=weights)
    weights[3, 17] = 1
    assert kp.posterior(pylops.Identity(dims), 1e7, regularizer=L, weights=weights).freedom() == pytest.approx(4)


def test_bad_input_is_named():
    dims = (12, 15)
    L = [kp.KroneckerSum([term]) for term in axis_terms(dims, (2, 2), (1.0, 1e3))]
    one_line = np.zeros(dims)
    one_line[4] = 1
    with pytest.raises(ValueError, match="does not fix the null space"):
        kp.posterior(pylops.Identity(dims), 1.0, regularizer=L, weights=one_line)
    post = kp.posterior(pylops.Identity(dims), 1.0, regularizer=L)
    with pytest.raises(ValueError, match="of has 7 columns, but x has 180"):
        post.variance(of=np.ones((2, 7)))
    with pytest.raises(ValueError, match=r"of.*NaN"):
        post.variance(of=np.full((2, 180), np.nan))
    with pytest.raises(ValueError, match="rtol"):
        post.freedom(rtol=0)


def test_a_diagonal_n_needs_no_factor(rng, monkeypatch, no_iteration):
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    weights = rng.random((7, 9)) * (rng.random((7, 9)) > 0.3)
    post = kp.posterior(pylops.Identity((7, 9)), 0.5, weights=weights)
    assert_allclose(post.variance(), 1 / (weights + 0.25))
    assert post.freedom() == pytest.approx(np.sum(weights / (weights + 0.25)))


def test_a_long_complete_grid_takes_its_band_and_not_its_eigenvectors(monkeypatch):
    monkeypatch.setattr(diagonal_form, "inverts", None)
    L = [sp.kron(differences(1100, 2), sp.eye_array(4)), sp.kron(sp.eye_array(1100), differences(4, 2))]
    N = sp.eye_array(4400) + 9 * sum(D.T @ D for D in L)
    expected = np.log(np.abs(spla.splu(sp.csc_array(N)).U.diagonal())).sum()
    assert kp.posterior(pylops.Identity((1100, 4)), 3.0, regularizer=L).logdet() == pytest.approx(expected)


@pytest.mark.parametrize(("rtol", "is_exact"), [(None, True), (0.2, False), (0.002, True)])
def test_a_loose_rtol_takes_draws_where_the_band_is_not_quick(rng, monkeypatch, rtol, is_exact):
    monkeypatch.setattr(posterior, "_QUICK_WORK", 2**10)
    monkeypatch.setattr(posterior, "_DRAW_WORK", 1e-3)
    dims = (21, 26)
    weights = 3.0 * (rng.random(dims) > 0.2)
    L = np.vstack([kron(term) for term in axis_terms(dims, (1, 1), (0.7, 0.7))])
    expected = covariance_of(np.eye(weights.size), weights, L).diagonal()
    found = kp.posterior(pylops.Identity(dims), 0.7, regularizer="gradient", weights=weights).variance(rtol).ravel()
    error = np.sqrt(np.mean((np.sqrt(found / expected) - 1) ** 2))
    assert error < 1e-9 if is_exact else 0.01 < error < 1.5 * rtol
