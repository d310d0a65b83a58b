"""`covariance=`, the exact posterior and the evidence, against the dense formulas of kriging."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy import optimize, stats

import kronprec as kp
from kronprec.inversion import determinant, factored_form, sampled_form
from tests.oracles import blur_matrix, kron_sum, normal_matrix, relative_error
from tests.preconditioners.test_grids import clouds, smear

DIMS = (13, 18)


def matern(size, length):
    r = np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / length
    return (1 + r) * np.exp(-r)


def bell(size, length):
    return np.exp(-((np.subtract.outer(np.arange(size), np.arange(size)) / length) ** 2))


def kriged(A, C, weights, b, damp):
    """Return the mean and the covariance of x, and the covariance of the measured b. C is not inverted."""
    seen = weights.ravel() > 0
    A, C = A[seen], C / damp**2
    S = A @ C @ A.conj().T + np.diag(1 / weights.ravel()[seen])
    gain = np.linalg.solve(S, A @ C).conj().T
    return gain @ b.ravel()[seen], C - gain @ A @ C, S


FORMS = {
    "sum": lambda F, G: kp.KroneckerSum([(F, G)]),
    "negated": lambda F, G: kp.KroneckerSum([(-F, -G)]),
    "list": lambda F, G: [F, G],
    "pylops": lambda F, G: 2 * pylops.Kronecker(pylops.MatrixMult(F / 2), pylops.MatrixMult(G)),
    "matrix": np.kron,
    "sparse": lambda F, G: sp.csr_array(np.kron(F, G)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kernel", [matern, bell])
def test_a_kronecker_covariance_in_any_form(rng, form, kernel):
    factors = kernel(DIMS[0], 8), kernel(DIMS[1], 10)
    W, b = clouds(rng, DIMS, width=2) * rng.uniform(10, 100, DIMS), 50 + rng.standard_normal(DIMS)
    expected = kriged(np.eye(b.size), np.kron(*factors), W, b, 0.7)[0].reshape(DIMS)
    for method, why in ("pcgls", "Kronecker basis"), (None, "measurements"):
        result = kp.solve(pylops.Identity(DIMS), b, 0.7, weights=W, covariance=FORMS[form](*factors), method=method)
        assert why in result.plan.why
        assert np.linalg.norm(result.x - expected) < 1e-3 * np.linalg.norm(expected - expected.mean())


def covariances(rng, size):
    F = rng.standard_normal((size, size // 2))
    Z = rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))
    variances = rng.random(size) * (rng.random(size) < 0.8)
    two = [(matern(DIMS[0], 3), matern(DIMS[1], 2)), (np.eye(DIMS[0]), bell(DIMS[1], 4))]
    return {
        "singular": (F @ F.T, F @ F.T),
        "complex": (Z @ Z.conj().T / size, Z @ Z.conj().T / size),
        "diagonal": (pylops.Diagonal(variances), np.diag(variances)),
        "two terms": (kp.KroneckerSum(two), kron_sum(two)),
        "one term": (kp.KroneckerSum(two[:1]), kron_sum(two[:1])),
    }


@pytest.mark.parametrize("kind", ["singular", "complex", "diagonal", "two terms", "one term"])
@pytest.mark.parametrize("holes", [False, True])
def test_the_posterior_of_a_blur_under_any_covariance(rng, kind, holes):
    psf, (given, C) = rng.random((4, 3)), covariances(rng, 13 * 18)[kind]
    K, A = kp.BlurOperator(psf, DIMS), blur_matrix(psf, DIMS, "zero")
    W, b = np.where(clouds(rng, DIMS) | (not holes), 3.0, 0.0), rng.standard_normal(DIMS)
    mean, spread, S = kriged(A, C, W, b, 1.3)
    assert relative_error(kp.solve(K, b, 1.3, weights=W, covariance=given).x.ravel(), mean) < 1e-3
    post = pickle.loads(pickle.dumps(kp.posterior(K, 1.3, weights=W, covariance=given)))
    assert relative_error(post @ b.ravel(), spread @ b.ravel()) < 1e-6
    assert relative_error(post.variance(0.002).ravel(), spread.diagonal().real) < 0.005
    assert post.sample(2).shape == (*DIMS, 2)
    seen, halves = b[W > 0], 1 + (kind == "complex")
    logs = seen @ np.linalg.solve(S, seen) + np.linalg.slogdet(S)[1] + len(seen) * np.log(2 * np.pi / halves)
    assert post.log_evidence(b) == pytest.approx(-halves / 2 * logs.real, abs=1e-4)


def test_the_other_options_of_solve_act_on_x(rng):
    factors, A = [matern(DIMS[0], 3), matern(DIMS[1], 2)], pylops.Identity(13 * 18, dtype="float32")
    b, origin, seen = rng.standard_normal((13 * 18, 2)).astype("f4"), rng.standard_normal(13 * 18), []
    expected = [origin + kriged(np.eye(len(b)), np.kron(*factors), np.ones(len(b)), y - origin, 2)[0] for y in b.T]
    options = {"reference": origin, "x0": b[:, 0], "callback": seen.append}
    for P in None, pylops.MatrixMult(np.linalg.cholesky(np.kron(*factors))):
        result = kp.solve(A, b, 2, covariance=factors, preconditioner=P, **options)
        assert result.x.dtype == np.float32
        assert relative_error(result.x, np.transpose(expected)) < 1e-3
        np.testing.assert_allclose(seen[-1], result.x, atol=1e-5)
    with pytest.warns(RuntimeWarning, match="all of the data for noise"):
        assert kp.solve(A, b, covariance=factors).damp > 0


def test_bounds_with_a_covariance(rng):
    factors, b = [matern(DIMS[0], 1), matern(DIMS[1], 2)], rng.standard_normal(DIMS)
    L = np.linalg.inv(np.linalg.cholesky(np.kron(*factors)))
    expected = optimize.nnls(np.vstack([np.eye(b.size), 0.3 * L]), np.append(b, 0 * b))[0]
    result = kp.solve(pylops.Identity(DIMS), b, 0.3, covariance=factors, bounds=(0, None), rtol=1e-6)
    assert relative_error(result.x.ravel(), expected) < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": np.ones((6, 5))}, "must be square"),
        ({"covariance": np.eye(5)}, "must be square, 6"),
        ({"covariance": [np.ones((2, 3)), np.ones((3, 2))]}, "square factors"),
        ({"covariance": np.tri(6)}, "must be symmetric"),
        ({"covariance": [np.eye(2), np.tri(3)]}, "must be symmetric"),
        ({"covariance": -np.eye(6)}, "positive semidefinite"),
        ({"covariance": [np.eye(2), np.ones((3, 3)) - 0.1 * np.eye(3)]}, "positive semidefinite"),
        ({"covariance": np.zeros((6, 6))}, "is zero"),
        ({"covariance": np.full((6, 6), np.nan)}, "covariance.*NaN"),
        ({"covariance": [np.eye(2), np.full((3, 3), np.nan)]}, "covariance.*NaN"),
        ({"covariance": np.eye(6), "regularizer": "gradient"}, "place of a regularizer"),
    ],
)
def test_a_bad_covariance_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        kp.solve(np.eye(6), np.ones(6), 1.0, **options)
    with pytest.raises(ValueError, match=message):
        kp.posterior(np.eye(6), 1.0, **options)


def test_what_a_singular_or_improper_prior_cannot_give():
    with pytest.raises(ValueError, match=r"singular.*log_evidence"):
        kp.posterior(np.eye(6), 1.0, covariance=np.ones((6, 6))).logdet()
    with pytest.raises(ValueError, match=r"singular.*bounds"):
        kp.solve(np.eye(6), np.ones(6), 1.0, covariance=np.ones((6, 6)), bounds=(0, None))
    with pytest.raises(ValueError, match="proper prior"):
        kp.posterior(np.eye(6), 0.0, regularizer="gradient").log_evidence(np.ones(6))


def diagonal_problems(rng):
    factors, volume = [smear(rng, 15, 13), smear(rng, 16, 18)], [smear(rng, size, size) for size in (4, 6, 5)]
    psf, even = rng.random((4, 5)), np.outer([1, 3, 1], [1, 2, 5, 2, 1]) + np.pad([[4.0]], [(1, 1), (2, 2)])
    product = np.outer(rng.random(4), rng.random(3))
    return {
        "product": (kp.KroneckerSum([factors]), kron_sum([factors]), "identity"),
        "volume": (kp.KroneckerSum([volume]), kron_sum([volume]), "identity"),
        "smoother": (pylops.Identity(DIMS), np.eye(13 * 18), "laplacian"),
        "signal": (pylops.Identity(50), np.eye(50), "gradient"),
        "periodic": (kp.BlurOperator(psf, DIMS, "periodic"), blur_matrix(psf, DIMS, "periodic"), "identity"),
        "reflexive": (kp.BlurOperator(even, DIMS, "reflexive"), blur_matrix(even, DIMS, "reflexive"), "gradient"),
        "separable": (kp.BlurOperator(product, DIMS, "unknown"), blur_matrix(product, DIMS, "unknown"), "identity"),
        "matrix": (factors[0], factors[0], "gradient"),
    }


@pytest.mark.parametrize("name", diagonal_problems(np.random.default_rng(0)))
def test_a_diagonal_form_needs_no_solve(rng, monkeypatch, name):
    K, A, regularizer = diagonal_problems(rng)[name]
    post = kp.posterior(K, 0.4, regularizer=regularizer, weights=2.5)
    monkeypatch.setattr(sampled_form.SampledForm, "solve", None)
    monkeypatch.setattr(determinant, "dense_normal", None)
    inverse = np.linalg.inv(normal_matrix(2.5**0.5 * A, post.dims, 0.4, regularizer))
    np.testing.assert_allclose(post.variance().ravel(), inverse.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(post.noise_variance().ravel(), 2.5 * np.sum((A @ inverse) ** 2, axis=0), rtol=1e-6)
    assert post.logdet() == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-6)
    white = np.linalg.solve(np.linalg.cholesky(inverse), post.sample(3000, 1).reshape(-1, 3000))
    assert np.abs(white @ white.T / 3000 - np.eye(len(white))).max() < 0.12


def test_a_full_grid_under_a_covariance_is_exact_too(rng, monkeypatch):
    factors, W = [matern(DIMS[0], 2), matern(DIMS[1], 3)], np.outer(rng.random(DIMS[0]), rng.random(DIMS[1]))
    post = kp.posterior(pylops.Identity(DIMS), 0.5, covariance=factors, weights=W)
    monkeypatch.setattr(sampled_form.SampledForm, "solve", None)
    spread = kriged(np.eye(W.size), np.kron(*factors), W, W, 0.5)[1]
    np.testing.assert_allclose(post.variance().ravel(), spread.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(post.noise_variance().ravel(), spread**2 @ W.ravel(), rtol=1e-6)
    assert post.logdet() == pytest.approx(-np.linalg.slogdet(spread)[1])


@pytest.mark.parametrize("regularizer", ["identity", "gradient"])
def test_the_preconditioned_log_det_of_a_blur(rng, monkeypatch, boundary, regularizer):
    psf, dims = rng.random((4, 5)) / 10, (12, 15)
    K = kp.BlurOperator(psf, dims, boundary)
    expected = np.linalg.slogdet(normal_matrix(blur_matrix(psf, dims, boundary), K.dims, 0.1, regularizer))[1]
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    monkeypatch.setattr(determinant, "_factored", None)
    monkeypatch.setattr(determinant, "_DENSE", 0)
    monkeypatch.setattr(determinant, "MOST_DENSE", 0)
    assert kp.posterior(K, 0.1, regularizer=regularizer).logdet() == pytest.approx(expected, abs=2)


def test_the_evidence_with_holes_is_close_and_smooth(rng, monkeypatch):
    dims = (36, 45)
    roots = [np.linalg.cholesky(matern(size, 3.0)) for size in dims]
    seen = clouds(rng, dims)
    b = np.where(seen, roots[0] @ rng.standard_normal(dims) @ roots[1].T + 0.3 * rng.standard_normal(dims), np.nan)
    monkeypatch.setattr(factored_form, "MOST_WORK", 0)
    monkeypatch.setattr(determinant, "_factored", None)
    monkeypatch.setattr(determinant, "_DENSE", 0)
    monkeypatch.setattr(determinant, "MOST_DENSE", 0)
    steps, quadrature = [], determinant._of_logarithm
    monkeypatch.setattr(determinant, "_of_logarithm", lambda *given: steps.append(1) or quadrature(*given))

    def evidence(length):
        covariance = [matern(size, length) for size in dims]
        return kp.posterior(pylops.Identity(dims), 1.0, weights=0.3**-2, covariance=covariance).log_evidence(b)

    def exact(length):
        C = np.kron(*(matern(size, length) for size in dims))[np.ix_(seen.ravel(), seen.ravel())]
        factor = stats.Covariance.from_cholesky(np.linalg.cholesky(C + 0.09 * np.eye(len(C))))
        return stats.multivariate_normal(cov=factor).logpdf(b[seen])

    assert evidence(2.5) == pytest.approx(exact(2.5), abs=1)
    assert steps
    slope = (exact(2.501) - exact(2.499)) / 0.002
    assert (evidence(2.5 + 1e-7) - evidence(2.5)) / 1e-7 == pytest.approx(slope, abs=1)
    assert optimize.minimize_scalar(lambda length: -evidence(length), bounds=(1, 8)).x == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("dims", [(50, 60), (50, 61)])
def test_the_evidence_is_exact_where_probes_would_be_noisy(rng, dims):
    factors, seen, b = [matern(size, 0.5) for size in dims], clouds(rng, dims), rng.standard_normal(dims)
    S = np.kron(*factors)[np.ix_(seen.ravel(), seen.ravel())] + np.eye(seen.sum()) / 100
    expected = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(S))).logpdf(b[seen])
    post = kp.posterior(pylops.Identity(dims), 1.0, weights=100.0 * seen, covariance=factors)
    assert post.log_evidence(b) == pytest.approx(expected, abs=1e-4)
