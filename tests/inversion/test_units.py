"""In any units, a result is right by an exact oracle or is not called converged."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from scipy import fft, optimize, special

import kronprec as kp
from kronprec.inversion import qr_fallback
from tests.combinations import all_pairs
from tests.oracles import blur_matrix, exact_least_squares, exact_non_negative, penalty, relative_error

FORMS = {
    "dense": np.array,
    "sparse": sp.csr_array,
    "MatrixMult": pylops.MatrixMult,
    "opaque": lambda A: spla.LinearOperator(A.shape, A.dot, A.T.dot),
}
#: The decades that the rows and the columns span.
DECADES = [(0, 12), (12, 0), (12, 12), (5, 3)]


def units(rng, count, decades):
    return rng.permutation(np.logspace(-decades / 2, decades / 2, count))


def scaled_problem(seed, shape, decades):
    """A well-conditioned matrix in awkward units, data with 10% noise, and the units of the columns."""
    rng = np.random.default_rng(seed)
    rows, columns = units(rng, shape[0], decades[0]), units(rng, shape[1], decades[1])
    core = rng.standard_normal(shape) + 2 * np.eye(*shape)
    b = core @ rng.standard_normal(shape[1]) + 0.1 * rng.standard_normal(shape[0])
    return rows[:, None] * core * columns, rows * b, columns


def quietly(solver, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=kp.ConvergenceWarning):
        return solver(*arguments, **options)


def miss(x, exact, columns):
    """The greater of the errors in the user's units and in those that make the columns alike."""
    if not exact.any():
        return float(np.any(x))
    return max(relative_error(x, exact), relative_error(columns * np.ravel(x), columns * exact))


def stacked(A, b, damp):
    if not damp:
        return A, b
    return np.vstack([A, damp * np.eye(A.shape[1])]), np.append(b, np.zeros(A.shape[1]))


@all_pairs(form=FORMS, decades=DECADES, shape=[(14, 6), (7, 7), (4, 7)], damp=[0, 1e-3])
def test_solve_finds_the_solution(form, decades, shape, damp):
    A, b, columns = scaled_problem(1, shape, decades)
    result = kp.solve(FORMS[form](A), b, damp)
    assert result.converged
    assert miss(result.x, exact_least_squares(*stacked(A, b, damp)), columns) < 3e-3


@all_pairs(method=["pcgls", "direct", "inverse", "alone", "preconditioned"], decades=DECADES, seed=range(4))
def test_each_quadratic_method_is_right_or_says_that_it_is_not(method, decades, seed):
    A, b, columns = scaled_problem(seed, (7, 7) if method == "inverse" else (14, 6), decades)
    if method in ("alone", "preconditioned"):
        result = quietly(kp.pcgls, A, b, None if method == "alone" else kp.preconditioner(A, 0), maxiter=300)
    else:
        result = quietly(kp.solve, A, b, 0, method=method, maxiter=300)
    assert not result.converged or miss(result.x, exact_least_squares(A, b), columns) < 3e-3
    assert result.converged or decades[0] or method == "alone"


@all_pairs(method=[None, "interior", "lbfgs", "admm"], decades=DECADES, damp=[0, 1e-3], seed=range(2))
def test_each_method_within_bounds_is_right_or_says_that_it_is_not(method, decades, damp, seed):
    A, b, columns = scaled_problem(seed, (14, 6), decades)
    result = quietly(kp.solve, A, b, damp, bounds=(0, None), method=method, maxiter=300)
    assert result.x.min() >= 0
    assert not result.converged or miss(result.x, exact_non_negative(*stacked(A, b, damp)), columns) < 0.03
    assert result.converged or decades[0] or method in ("lbfgs", "admm")


@all_pairs(
    method=["interior", "lbfgs", "admm"], held=["none", "all"], regularizer=["identity", "gradient", "laplacian"]
)
def test_empty_and_full_active_sets(rng, method, held, regularizer):
    psf, shape = rng.random((3, 4)), (7, 9)
    A = blur_matrix(psf, shape, "zero")
    b = A @ (5 + rng.random(63))
    L = 0.3 * penalty(shape, regularizer)
    free = np.linalg.lstsq(np.vstack([A, L]), np.append(b, np.zeros(len(L))))[0]
    bounds, expected = ((-1, 40), free) if held == "none" else ((-1, 0.25), np.full(63, 0.25))
    result = kp.solve(kp.BlurOperator(psf, shape), b, 0.3, regularizer=regularizer, bounds=bounds, method=method)
    assert (result.converged, result.plan.method) == (True, method)
    assert np.linalg.norm(result.x - expected) <= 0.02 * max(np.std(expected) * 8, np.linalg.norm(expected) / 100)


@pytest.mark.parametrize("method", ["lbfgs", "admm"])
def test_a_start_that_only_looks_settled_is_not_called_converged(method):
    # Three cells hang on their neighbours by links a thousand times weaker than the rest, and no data holds them.
    weights, links = np.ones(40), np.ones(39)
    weights[18:21] = 0
    links[[17, 20]] = 1e-3
    L = links[:, None] * np.diff(np.eye(40), axis=0)
    b = np.sin(np.arange(40) / 3)
    exact = optimize.nnls(np.vstack([np.diag(weights), 0.125 * L]), np.append(weights * b, np.zeros(39)))[0]
    start = np.where(weights > 0, exact, 2.0)
    options = {"regularizer": sp.csr_array(L), "weights": weights, "bounds": (0, None), "x0": start, "method": method}
    result = kp.solve(np.eye(40), b, 0.125, **options)
    assert "Newton's method went on" in result.plan.why
    assert result.converged
    assert relative_error(result.x, exact) < 0.02
    assert len(result.residual_norms) == result.iterations + 1


def test_a_large_sparse_regression_is_equilibrated_and_not_factored(rng):
    core = sp.vstack([sp.eye_array(5000), sp.random_array((7000, 5000), density=6e-4, rng=rng)]).tocsr()
    columns, b = units(rng, 5000, 12), rng.standard_normal(12000)
    result = kp.solve(core @ sp.diags_array(columns), b, 0)
    assert (result.plan.method, result.iterations < 100) == ("pcgls", True)
    assert relative_error(columns * result.x, spla.lsqr(core, b, atol=1e-12, btol=1e-12)[0]) < 1e-3


def test_a_tensor_polynomial_keeps_its_kronecker_terms(rng):
    spans, b = (3000.0, 2e-3), rng.standard_normal((40, 55))
    even = [np.vander(np.linspace(0, 1, size), 4) for size in b.shape]
    scales = [span ** np.arange(3.0, -1, -1) for span in spans]
    result = kp.solve(kp.KroneckerSum([tuple(V * s for V, s in zip(even, scales, strict=True))]), b, 0)
    assert result.iterations <= 3
    assert relative_error(result.x * np.outer(*scales), np.linalg.lstsq(np.kron(*even), b.ravel())[0]) < 1e-3


def test_a_fit_too_ill_conditioned_for_the_normal_equations_is_factored(rng):
    A = np.vander(np.linspace(0, 1, 40), 16)
    b = rng.standard_normal(40)
    result = kp.solve(A, b, 0)
    assert "QR factorisation" in result.plan.why
    assert relative_error(result.x, exact_least_squares(A, b)) < 1e-3


def test_dependent_columns_in_other_units_share_their_part_by_least_norm(rng):
    A, b, _ = scaled_problem(3, (14, 4), (0, 6))
    x = exact_least_squares(A, b)
    expected = np.append(x, 0)
    expected[[0, 4]] = x[0] * np.array([1, 8]) / 65
    assert_allclose(kp.solve(np.column_stack([A, 8 * A[:, 0]]), b, 0).x, expected, rtol=1e-4)


def test_a_matrix_that_leaves_no_digit_is_not_called_converged(rng):
    A = np.vander(np.linspace(0, 1, 60), 30)
    with pytest.warns(kp.ConvergenceWarning):
        assert not kp.solve(A, rng.standard_normal(60), 0).converged


def test_the_rounding_in_an_unseen_column_is_not_scaled_up(rng):
    # Through the FFT, the columns of the pixels that no frame sees hold rounding in place of zeros.
    K, seen = kp.BlurOperator(np.array([0.1, 1.0, 0.2]), 30), np.arange(30) < 20
    A = pylops.VStack([K, 2 * K]) @ kp.BlurOperator([1.0], 30) @ pylops.Diagonal(1.0 * seen) @ K
    b = rng.standard_normal(60)
    assert relative_error(kp.solve(A, b, 0).x, np.linalg.lstsq(A.todense(), b, rcond=1e-10)[0]) < 1e-3


@all_pairs(form=["dense", "sparse", "terms"], decades=DECADES, adjoint=[False, True])
def test_an_inverse_is_exact_in_any_units(rng, form, decades, adjoint):
    cores = [np.eye(n) * 4 + np.eye(n, k=1) - 2 * np.eye(n, k=-1) for n in (5, 8)]
    rows, columns = ([units(rng, n, each / 2) for n in (5, 8)] for each in decades)
    terms = [(cores[0], np.eye(8)), (np.eye(5), cores[1])]
    core = sum(np.kron(*term) for term in terms)
    scaled = [tuple(r[:, None] * A * c for A, r, c in zip(term, rows, columns, strict=True)) for term in terms]
    rows, columns = np.kron(*rows), np.kron(*columns)
    matrix = rows[:, None] * core * columns
    M = kp.approximate_inverse(kp.KroneckerSum(scaled) if form == "terms" else FORMS[form](matrix))
    z = rng.standard_normal(40)
    found = rows * (M.H @ (columns * (core.T @ z))) if adjoint else columns * (M @ (rows * (core @ z)))
    assert "exact" in repr(M)
    assert relative_error(found, z) < 1e-9


def test_a_volume_too_large_to_factor_takes_its_boundary_by_a_penalty(rng):
    size = 5000
    links = sp.random_array((size, size), density=8e-4, rng=rng)
    links = links + links.T
    K = sp.diags_array(links.sum(axis=1) + 0.5) - links
    held, x = np.arange(size) < 200, rng.standard_normal(size)
    K = sp.csr_array(K + sp.diags_array(1e14 * held))
    result = kp.solve(K, K @ x, 0)
    assert (result.plan.method, "scaling of K's rows" in result.plan.why) == ("inverse", True)
    assert relative_error(result.x, x) < 1e-3


@pytest.mark.parametrize("damp", [0, 1e-4])
def test_the_variances_of_a_regression_in_real_units(rng, damp):
    core, columns = rng.standard_normal((30, 5)), units(rng, 5, 10)
    expected = np.linalg.inv(core.T @ core + np.diag(damp / columns) ** 2)
    post = kp.posterior(core * columns, damp)
    assert_allclose(post.variance() * columns**2, expected.diagonal(), rtol=1e-4)
    assert_allclose(columns * (post @ columns), expected.sum(axis=1), rtol=1e-4)
    assert post.logdet() == pytest.approx(2 * np.log(columns).sum() - np.linalg.slogdet(expected)[1], abs=1e-4)


@pytest.mark.parametrize("form", ["factors", "matrix", "not a product"])
def test_a_covariance_in_any_units(rng, form):
    correlations = [np.exp(-np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / 3) for n in (6, 4)]
    lines = units(rng, 6, 12), np.ones(4)
    R, deviations = np.kron(*correlations), np.kron(*lines)
    if form == "not a product":
        R = R + np.diag((deviations < 1e-3) * rng.random(24))
    C = np.outer(deviations, deviations) * R
    given = [np.outer(d, d) * F for d, F in zip(lines, correlations, strict=True)] if form == "factors" else C
    z, A = rng.standard_normal(24), pylops.Identity((6, 4))
    options = {"weights": 4 / deviations**2, "covariance": given}
    x = kp.solve(A, deviations * z, 1.0, **options).x
    assert relative_error(x / deviations, R @ np.linalg.solve(R + np.eye(24) / 4, z)) < 3e-3
    expected = np.linalg.slogdet(np.linalg.inv(R) + 4 * np.eye(24))[1] - 2 * np.log(deviations).sum()
    assert kp.posterior(A, 1.0, **options).logdet() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("sizes", "fits"), [((4, 3, 2), True), ((12, 2), True), ((3, 4, 2), False), ((2, 12), False)])
def test_a_covariances_factors_must_follow_the_axes(sizes, fits):
    A, C = pylops.Identity((4, 3, 2)), [np.eye(n) + 1 for n in sizes]
    if fits:
        assert kp.solve(A, np.ones(24), 1.0, covariance=C).converged
    else:
        with pytest.raises(ValueError, match="in the order of the axes"):
            kp.solve(A, np.ones(24), 1.0, covariance=C)


@pytest.mark.parametrize("far", [1e20, 1e150, 1e160, np.finfo(float).max])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_far_bound_changes_nothing(rng, far, dtype):
    A, b = rng.standard_normal((12, 5)).astype(dtype), rng.standard_normal(12).astype(dtype)
    assert_allclose(kp.solve(A, b, 0, bounds=(0, far)).x, exact_non_negative(A, b), atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_lasso_or_a_fit_to_counts_is_near_its_least_or_is_not_called_converged(seed):
    rng = np.random.default_rng(seed)
    core, z, columns = rng.random((30, 3)), 20 + 30 * rng.random(3), np.array([1e-6, 1e5, 1e6])
    A, b = core * columns, rng.poisson(core @ z)
    lasso = quietly(kp.solve, A, b, 1e-9, regularizer="l1", maxiter=100)
    assert not lasso.converged or np.linalg.norm(A @ lasso.x - b) <= 1.01 * np.linalg.norm(core @ z - b)
    counted = kp.solve(A, b, 0, noise="poisson").x
    assert special.kl_div(b, A @ counted).sum() <= 1.01 * special.kl_div(b, core @ z).sum()


@pytest.mark.parametrize("shape", [(6000,), (150, 40)])
@pytest.mark.parametrize("damp", [3e3, 1e5, 2e7])
def test_a_stiff_smoother_stops_where_its_residual_is_rounding(rng, shape, damp):
    b = rng.standard_normal(shape) + np.linspace(0, 3, shape[-1])
    values = sum(np.ix_(*(4 * np.sin(np.pi * np.arange(n) / n / 2) ** 2 for n in shape)))
    exact = fft.idctn(fft.dctn(b) / (1 + (damp * values) ** 2))
    result = kp.solve(pylops.Identity(shape), b, damp, regularizer="laplacian")
    assert result.iterations < 10
    assert np.linalg.norm(result.x - exact) <= 1e-3 * np.linalg.norm(exact - exact.mean()) + 1e-9 * np.linalg.norm(
        exact
    )


@pytest.mark.parametrize("damp", [2e-6, 5e-7, 1e-9])
def test_a_periodic_blur_is_one_division_at_any_damp(rng, damp):
    psf = np.roll(kp.gallery.gaussian(2.5, shape=(31, 35)), 1, axis=0)
    H = np.fft.fft2(np.fft.ifftshift(psf))
    b = np.fft.ifft2(H * np.fft.fft2(rng.random(psf.shape))).real
    result = kp.solve(kp.BlurOperator(psf, psf.shape, "periodic"), b, damp)
    assert (result.plan.method, result.iterations) == ("direct", 1)
    assert relative_error(result.x, np.fft.ifft2(H.conj() * np.fft.fft2(b) / (abs(H) ** 2 + damp**2)).real) < 1e-5


@pytest.mark.parametrize("damp", [0, 1e-3])
def test_pcgls_has_its_x_checked_where_columns_are_nearly_dependent(damp):
    years = np.linspace(1985, 2021, 50)
    A, b = np.vander(years, 4), np.cos(years / 7)
    result = quietly(kp.pcgls, A, b, damp=damp)
    assert (result.iterations <= 400, result.plan.preconditioner) == (True, "none")
    assert not result.converged or relative_error(result.x, exact_least_squares(*stacked(A, b, damp))) < 3e-3


def test_pcgls_is_not_doubted_where_it_has_found_the_x_of_least_norm():
    A, b = np.array([[3.0, 2e5, -1e-3, 40.0]]), np.array([7.0])
    assert_allclose(kp.pcgls(A, b).x, exact_least_squares(A, b), rtol=1e-6)


def test_fixed_effects_beside_an_income_have_the_least_norm_without_a_factorisation(rng):
    effects = [sp.eye_array(levels, format="csr")[rng.integers(levels, size=2500)] for levels in (300, 12)]
    A, b = sp.hstack([*effects, rng.lognormal(11, 0.5, (2500, 1))]).tocsr(), rng.standard_normal(2500)
    result = kp.solve(A, b, 0)
    assert "QR" not in result.plan.why
    assert relative_error(result.x, np.linalg.lstsq(A.toarray(), b, rcond=1e-12)[0]) < 1e-3


@pytest.mark.parametrize("rows", [4, 30])
def test_a_posterior_with_a_dependent_column_is_refused(rng, rows):
    A = rng.standard_normal((rows, 6)) * units(rng, 6, 8)
    with pytest.raises(ValueError, match="singular"):
        kp.posterior(np.column_stack([A, A[:, 0] + 3 * A[:, 1]]), 0)


@pytest.mark.parametrize("seed", range(12))
def test_an_x_too_large_to_fit_b_is_not_converged(seed):
    rng = np.random.default_rng(seed)
    kernel = np.exp(-((np.linspace(0, 1, 33)[:, None] - np.linspace(0, 1, 57)) ** 2) / rng.uniform(0.01, 0.04))
    A = units(rng, 33, 8)[:, None] * kernel
    b = A @ rng.standard_normal(57)
    b += 0.02 * b.std() * rng.standard_normal(33)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kp.ConvergenceWarning)
        result = kp.solve(A, b, 0)
    least = np.linalg.norm(A @ np.linalg.lstsq(A, b)[0] - b)
    assert not result.converged or np.linalg.norm(A @ result.x - b) < least + 2e-3 * np.linalg.norm(b)


def test_a_restart_does_not_shorten_the_search_for_weak_directions():
    for seed in range(45, 62):
        rng = np.random.default_rng(seed)
        kernel = np.exp(-((np.linspace(0, 1, 33)[:, None] - np.linspace(0, 1, 57)) ** 2) / rng.uniform(0.01, 0.04))
        A = units(rng, 33, 8)[:, None] * kernel
        b = A @ rng.standard_normal(57)
        b += 0.02 * b.std() * rng.standard_normal(33)
        dropped = kp.preconditioner(A, 0).with_traits(plain_condition=1e7)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", kp.ConvergenceWarning)
            result = kp.pcgls(A, b, dropped, damp=0)
        least = np.linalg.norm(A @ np.linalg.lstsq(A, b)[0] - b)
        assert not result.converged or np.linalg.norm(A @ result.x - b) < least + 2e-3 * np.linalg.norm(b)


@pytest.mark.parametrize("maxiter", [400, 10_000, 10**6])
def test_a_generous_maxiter_leaves_the_qr_factorization_its_turn(maxiter):
    rng = np.random.default_rng(8)
    U, V = (np.linalg.qr(rng.standard_normal((rows, 60)))[0] for rows in (170, 60))
    A = U * np.logspace(0, -9, 60) @ V
    x = rng.standard_normal(60)
    result = kp.solve(FORMS["opaque"](A), A @ x, 0, maxiter=maxiter)
    assert "QR" in result.plan.why
    assert result.iterations == kp.solve(FORMS["opaque"](A), A @ x, 0).iterations
    assert relative_error(result.x, x) < 1e-5


def test_the_default_maxiter_given_by_hand_leaves_it_its_turn_too(monkeypatch):
    monkeypatch.setattr(qr_fallback, "DEFAULT_MAXITER", 300)
    rng = np.random.default_rng(9)
    U, V = (np.linalg.qr(rng.standard_normal((rows, 150)))[0] for rows in (400, 150))
    A = U * np.logspace(0, -9, 150) @ V
    x = rng.standard_normal(150)
    result = kp.solve(A, A @ x, 0, maxiter=300)
    assert result.iterations == 300
    assert relative_error(result.x, x) < 1e-5
