"""Quadratic problems within bounds: x itself, against SciPy's exact active-set solvers."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy import ndimage, optimize, special

import kronprec as kp
from benchmarks.harness import quietly
from kronprec.solvers import admm, interior_point, lbfgs
from tests.oracles import blur_matrix, penalty, relative_error


def decays(times, count):
    return np.exp(-np.geomspace(1e-3, 5, times)[:, None] / np.geomspace(1e-3, 3, count))


def peaks(rng, dims):
    grids = np.indices(dims).T
    return sum(np.exp(-np.sum((grids - rng.random(len(dims)) * dims) ** 2, axis=-1) / 4).T for _ in range(3))


def optimum(A, b, damp, dims, regularizer="identity", bounds=(0, np.inf), weights=1.0):
    L, roots = damp * penalty(dims, regularizer), np.sqrt(np.ravel(weights))
    stacked = np.column_stack([np.vstack([roots[:, None] * A, L]), np.append(roots * b.ravel(), np.zeros(len(L)))])
    triangle = np.linalg.qr(stacked, mode="r")[: A.shape[1]]
    R = triangle[:, :-1]
    right = triangle[:, -1]
    if np.ndim(bounds[1]) == 0 and bounds == (0, np.inf):
        return optimize.nnls(R, right, maxiter=10**5)[0]
    return optimize.lsq_linear(
        R, right, [np.ravel(side) if np.ndim(side) else side for side in bounds], "bvls", 1e-14
    ).x


@pytest.mark.parametrize("seed", range(24))
def test_a_severely_ill_conditioned_kernel(seed):
    rng = np.random.default_rng(seed)
    dims = [(14, 19), (60,), (21, 12), (6, 7, 5)][seed % 4]
    factors = [decays(rng.integers(8, 20) if len(dims) > 1 else 200, size) for size in dims]
    K, A = kp.KroneckerSum([factors]), np.kron(factors[0], 1)
    for F in factors[1:]:
        A = np.kron(A, F)
    b = K @ peaks(rng, dims)
    b += 1e-3 * b.max() * rng.standard_normal(b.shape)
    regularizer, damp = ["identity", "gradient", "laplacian"][seed % 3], 10 ** rng.uniform(-4, 0)
    weights = [None, rng.uniform(0.2, 5, b.shape) * (rng.random(b.shape) > 0.1)][rng.integers(2)]
    bounds = [(0, np.inf), (0, np.inf), (0.05, 0.6), (-np.inf, rng.uniform(0.2, 1, dims))][rng.integers(4)]
    given = {"A": K} if rng.integers(2) else {"A": A, "dims": dims, "dimsd": b.shape}
    result = kp.solve(**given, b=b, damp=damp, regularizer=regularizer, weights=weights, bounds=bounds)
    exact = optimum(A, b, damp, dims, regularizer, bounds, 1.0 if weights is None else weights)
    assert (result.plan.method, result.converged) == ("interior", True)
    assert result.iterations < 90
    assert relative_error(result.x, exact) < 1e-3
    assert result.error < 0.02


def test_the_active_set_is_exact_and_a_tall_factor_is_touched_once(rng, monkeypatch):
    factors, dims = [decays(9, 15), decays(400, 17)], (15, 17)
    K = kp.KroneckerSum([factors])
    b = K @ peaks(rng, dims) + 0.01 * rng.standard_normal(K.dimsd)
    monkeypatch.setattr(interior_point, "_sketched", None)
    result = kp.solve(K, b, 0.01, bounds=(0, None))
    np.testing.assert_array_equal(result.x.ravel() > 0, optimum(np.kron(*factors), b, 0.01, dims) > 0)
    assert result.residual_norms[-1] == pytest.approx(np.linalg.norm(K @ result.x - b), rel=1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("bounds", [(0, None), (None, -1e-3), (0.5, 0.5), (-1e9, 1e9), (50, None)])
def test_any_scale_and_any_box(rng, scale, bounds):
    A, b = rng.standard_normal((30, 12)), rng.standard_normal(30)
    box = [scale * side if side is not None else None for side in bounds]
    result = kp.solve(A, scale * b, 0, bounds=box)
    sides = [sign * np.inf if side is None else side for sign, side in zip((-1, 1), bounds, strict=True)]
    exact = np.full(12, 0.5) if bounds[0] == bounds[1] else optimize.lsq_linear(A, b, sides, "bvls").x
    np.testing.assert_allclose(result.x / scale, exact, atol=1e-5, rtol=1e-5)


def test_nothing_to_fit(rng):
    for K in kp.BlurOperator(np.ones((3, 2)), (40, 45)), decays(20, 9):
        for b in np.zeros(K.shape[0]), -np.ones(K.shape[0]):
            result = kp.solve(K, b, 0.1, bounds=(0, None))
            assert result.converged
            assert not result.x.any()


@pytest.mark.parametrize("seed", range(12))
def test_a_blur_ends_within_two_percent(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    shape, taps = [((17, 22), (4, 5)), ((6, 8, 7), (3, 4, 2))][seed % 2]
    psf, boundary = rng.random(taps) / np.prod(taps) * 2, ["unknown", "zero", "reflexive"][seed % 3]
    K, A = kp.BlurOperator(psf, shape, boundary), blur_matrix(psf, shape, boundary)
    b = K @ (peaks(rng, K.dims) + (rng.random(K.dims) < 0.02)) + 0.01 * rng.standard_normal(shape)
    regularizer, damp = ["identity", "gradient", "laplacian"][seed // 4], 10 ** rng.uniform(-2.3, -1)
    weights, bounds = rng.uniform(0.5, 2, shape) ** (seed % 5 == 0), (0, 0.8 if seed % 5 == 1 else np.inf)
    monkeypatch.setattr(lbfgs, "_single_resolves", lambda problem, gap: seed % 4 < 2)
    result = kp.solve(K, b, damp, regularizer=regularizer, weights=weights, bounds=bounds, method="lbfgs")
    assert (result.plan.method, result.converged, result.x.min()) == ("lbfgs", True, 0)
    assert result.error <= 0.02
    assert relative_error(result.x, optimum(A, b, damp, K.dims, regularizer, bounds, weights)) < 0.02


HOLES = {
    "at an edge": ((20, 31), np.s_[:, :13]),
    "inside": ((20, 31), np.s_[3:17, 8:26]),
    "across a thin image": ((3, 90), np.s_[:, :16]),
}


@pytest.mark.parametrize(
    ("place", "regularizer", "method"),
    [
        ("at an edge", "laplacian", "admm"),
        ("at an edge", "gradient", "lbfgs"),
        ("inside", "gradient", "lbfgs"),
        ("inside", "laplacian", "admm"),
        ("across a thin image", "laplacian", "lbfgs"),
        ("across a thin image", "gradient", "admm"),
    ],
)
def test_x_has_converged_in_a_wide_hole_too(rng, place, regularizer, method):
    shape, hole = HOLES[place]
    psf = rng.random((3, 4)) / 6
    b, weights = kp.gallery.landscape((20, shape[1]), seed=3)[-shape[0] :], np.ones(shape)
    b = b - np.quantile(b, 0.3)
    weights[hole] = 0
    options = {"regularizer": regularizer, "weights": weights, "bounds": (0, np.inf)}
    result = kp.solve(kp.BlurOperator(psf, shape, "reflexive"), b, 0.2, method=method, **options)
    assert result.converged
    assert relative_error(result.x, optimum(blur_matrix(psf, shape, "reflexive"), b, 0.2, shape, **options)) < 0.02


@pytest.mark.parametrize("method", ["lbfgs", "admm"])
@pytest.mark.parametrize(("width", "precision"), [(2, np.float32), (30, np.float64)])
def test_a_gap_that_single_precision_cannot_resolve_is_solved_in_double(rng, monkeypatch, width, precision, method):
    K, b, kinds = kp.BlurOperator(rng.random((3, 4)) / 6, (100, 110), "reflexive"), rng.random((100, 110)), []
    b[:, :width] = np.nan
    module, likelihood = {"lbfgs": lbfgs, "admm": admm}[method], lbfgs.likelihood
    monkeypatch.setattr(module, "likelihood", lambda problem, dtype: kinds.append(dtype) or likelihood(problem, dtype))
    with pytest.warns(kp.ConvergenceWarning):
        kp.solve(K, b, 0.02, regularizer="laplacian", bounds=(0, None), method=method, maxiter=1)
    assert kinds == [precision]


@pytest.mark.parametrize("seed", range(6))
def test_under_a_heavy_damp_the_smoothest_modes_converge_too(seed):
    rng, shape = np.random.default_rng(seed), (120,)
    psf, b = rng.random(4), rng.standard_normal(shape)
    psf /= psf.sum()
    options = {"regularizer": "laplacian", "bounds": (0, np.inf)}
    result = kp.solve(kp.BlurOperator(psf, shape, "reflexive"), b, 1.0, x0=rng.random(shape), **options)
    assert (result.plan.method, result.converged) == ("lbfgs", True)
    exact = optimum(blur_matrix(psf, shape, "reflexive"), b, 1.0, shape, **options)
    assert np.linalg.norm(result.x.ravel() - exact) < 0.02 * np.linalg.norm(exact - exact.mean())


def test_the_choice_of_method(rng, monkeypatch):
    psf, options = rng.random((3, 4)) / 6, {"bounds": (0, None)}

    def method(K, damp, **more):
        return quietly(kp.solve, K, K @ peaks(rng, K.dims), damp, maxiter=1, **options, **more).plan.method

    assert method(kp.BlurOperator(psf, (32, 32)), 0.003) == "interior"
    assert method(kp.BlurOperator(psf, (32, 32)), 0.03) == "lbfgs"
    assert method(kp.BlurOperator(psf, (32, 33)), 0.003) == "lbfgs"
    assert method(pylops.signalprocessing.Convolve2D((32, 33), psf, offset=(1, 2)), 0.03) == "lbfgs"
    assert method(kp.BlurOperator(psf, (32, 33)), 0.03, rtol=1e-2) == "admm"
    monkeypatch.setattr(interior_point, "_MOST_ROWS", 100)
    full = kp.KroneckerSum([[np.eye(size) + 0.1 * rng.random((size, size)) for size in (11, 12)]])
    assert method(full, 0.1) == "admm"
    with pytest.raises(ValueError, match="rank is too high"):
        method(full, 0.1, method="interior")


def test_admm_never_calls_a_wrong_x_converged(rng):
    factors, dims = [decays(12, 14), decays(40, 16)], (14, 16)
    K = kp.KroneckerSum([factors])
    b = K @ peaks(rng, dims) + 0.01 * rng.standard_normal(K.dimsd)
    result = kp.solve(K, b, 1.0, bounds=(0, None), method="admm")
    assert relative_error(result.x, optimum(np.kron(*factors), b, 1.0, dims)) < 0.02
    with pytest.warns(kp.ConvergenceWarning, match="x may still"):
        result = kp.solve(K, b, 1e-3, bounds=(0, None), method="admm", maxiter=300)
    assert result.error > 0.02


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, pylops.MatrixMult])
def test_a_real_x_from_an_impedance_spectrum(rng, kind):
    A = 1 / (1 + 1j * np.outer(np.geomspace(1e-2, 1e4, 45), np.geomspace(1e-5, 1e2, 60)))
    b, weights = A @ peaks(rng, (60,)) + 0.01 * rng.standard_normal((45, 2)) @ [1, 1j], rng.uniform(1, 2, 45)
    K = kind(A, dtype=complex)
    result = kp.solve(K, b, 0.01, bounds=(0, None), weights=weights)
    exact = optimum(np.vstack([A.real, A.imag]), np.append(b.real, b.imag), 0.01, (60,), weights=np.tile(weights, 2))
    assert result.x.dtype == np.float64
    assert relative_error(result.x, exact) < 1e-3
    assert kp.solve(K, b, bounds=(0, None)).x.min() == 0
    assert relative_error(kp.solve(A.real, b, 0.01, bounds=(0, None)).x, optimum(A.real, b.real, 0.01, (60,))) < 1e-3


@pytest.mark.parametrize("background", [0.0, 3.0])
def test_counts_in_a_volume(rng, background):
    shape, psf = (6, 8, 7), rng.random((3, 2, 4)) / 12
    K, A, L = (
        kp.BlurOperator(psf, shape, "unknown"),
        blur_matrix(psf, shape, "unknown"),
        penalty((8, 9, 10), "gradient"),
    )
    counts = 1.0 * rng.poisson((K @ (200 * peaks(rng, K.dims))).clip(0) + background).ravel()

    def deviance(x):
        m, rough = A @ x + background + 1e-9, 0.03 * (L @ x)
        return np.sum(m - counts + special.xlogy(counts, counts / m)) + rough @ rough / 2, A.T @ (
            1 - counts / m
        ) + 0.03 * L.T @ rough

    result = kp.solve(K, counts, 0.03, regularizer="gradient", noise="poisson", background=background)
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = optimize.minimize(deviance, result.x + 1, jac=True, bounds=optimize.Bounds(1e-7), options=options)
    assert (result.plan.method, result.converged) == ("lbfgs", True)
    assert deviance(result.x)[0] < 1.01 * best.fun
    assert relative_error(result.x, best.x) < 0.02


def test_bright_counts_do_not_wait_for_the_dark(rng):
    psf = kp.gallery.defocus(3.0)
    K, A = kp.BlurOperator(psf, (30, 36), "unknown"), sp.csr_array(blur_matrix(psf, (30, 36), "unknown"))
    counts, iterates = rng.poisson((A @ (1e4 * kp.gallery.satellite(K.dims).ravel())).clip(0) + 10), []

    def objective(z):
        m = 1e4 * (A @ z) + 10
        deviance = np.sum(m - counts + special.xlogy(counts, counts / m))
        return deviance + 4.5 * z @ z, 1e4 * A.T @ (1 - counts / m) + 9 * z

    options = {"regularizer": "identity", "noise": "poisson", "background": 10}
    result = kp.solve(K, counts, 3e-4, method="lbfgs", callback=iterates.append, **options)
    start, limits = result.x.ravel() / 1e4, optimize.Bounds(0)
    exact = 1e4 * optimize.minimize(objective, start, jac=True, bounds=limits, options={"ftol": 1e-14}).x
    errors = np.array([relative_error(iterate, exact) for iterate in iterates])
    assert errors[-1] < 0.02
    assert result.iterations < 2.2 * np.argmax(errors < 0.02)


@pytest.mark.parametrize(("shape", "boundary"), [((16, 21), "unknown"), ((25, 22), "zero"), ((6, 9, 10), "reflexive")])
def test_deflation_saves_steps(rng, monkeypatch, shape, boundary):
    psf = ndimage.gaussian_filter(rng.random((6, 9, 8)[-len(shape) :]) ** 4, 1.0, mode="constant")
    K = kp.BlurOperator(psf / psf.sum(), shape, boundary)
    A = blur_matrix(psf / psf.sum(), shape, boundary)
    b = K @ (peaks(rng, K.dims) + ndimage.gaussian_filter(rng.standard_normal(K.dims), 2).clip(-0.02))
    b += 0.003 * rng.standard_normal(shape)
    exact = optimum(A, b, 0.01, K.dims, "gradient")

    def steps_needed():
        errors = []
        options = {"regularizer": "gradient", "bounds": (0, None), "method": "lbfgs", "x0": np.zeros(K.dims)}
        result = kp.solve(K, b, 0.01, callback=lambda x: errors.append(relative_error(x, exact)), **options)
        assert result.converged
        assert errors[-1] < 0.02
        return np.argmax(np.array(errors) < 0.02)

    deflated = steps_needed()
    monkeypatch.setattr(lbfgs, "_USEFUL", 0)
    assert deflated < 0.8 * steps_needed()


def test_a_margin_that_only_the_laplacian_holds(rng):
    """It moves far more slowly than the rest, and so looks settled."""
    psf = kp.gallery.gaussian(1.5, shape=(13, 14))
    K = kp.BlurOperator(psf, (12, 15), "unknown")
    b = K @ ndimage.gaussian_filter(rng.standard_normal(K.dims), 2).clip(-0.02) + 1e-3 * rng.standard_normal(K.dimsd)
    exact = optimum(blur_matrix(psf, K.dimsd, "unknown"), b + 0.2, 0.01, K.dims, "laplacian")
    result = kp.solve(K, b + 0.2, 0.01, regularizer="laplacian", bounds=(0, None), method="lbfgs")
    assert result.converged
    assert relative_error(result.x, exact) < 0.02


def test_a_dense_regularizer_is_formed_by_its_products(rng):
    A, L, b = rng.random((10, 30)), rng.standard_normal((35, 30)), rng.standard_normal(10) + 1
    result = kp.solve(A, b, 0.1, regularizer=L, bounds=(0, None))
    assert result.plan.method == "interior"
    assert relative_error(result.x, optimize.nnls(np.vstack([A, 0.1 * L]), np.pad(b, (0, 35)))[0]) < 1e-4


def test_lbfgs_goes_on_where_admm_ends_a_blur_too_soon():
    problem = kp.gallery.problem(kp.gallery.moffat(shape=(9, 12)), (26, 33), boundary="zero", scene="landscape")
    A = blur_matrix(problem.psf, problem.b.shape, "zero")
    result = kp.solve(problem.K, problem.b, 0.02, bounds=(0.1, 0.7), method="admm")
    expected = optimum(A, problem.b, 0.02, problem.b.shape, bounds=(0.1, 0.7))
    assert result.converged
    assert "L-BFGS went on" in result.plan.why
    assert np.linalg.norm(result.x.ravel() - expected) < 0.02 * np.linalg.norm(expected - expected.mean())


@pytest.mark.parametrize("pedestal", [0.0, 1e4])
def test_a_pedestal_does_not_loosen_the_tolerance(pedestal, rng):
    psf, size = np.array([0.2, 0.5, 0.2, 0.1]), 240
    A = blur_matrix(psf, (size,), "reflexive")
    b = A @ rng.standard_normal(size).cumsum() / 20
    b -= b.mean()
    weights = 1.0 * (rng.random(size) > 0.4)
    expected = optimum(A, b, 3.0, (size,), "gradient", (-0.15, 0.15), weights)
    K, box = kp.BlurOperator(psf, size, "reflexive"), (pedestal - 0.15, pedestal + 0.15)
    result = kp.solve(K, b + pedestal, 3.0, regularizer="gradient", weights=weights, bounds=box)
    assert result.converged
    assert relative_error(result.x - pedestal, expected) < 0.025
