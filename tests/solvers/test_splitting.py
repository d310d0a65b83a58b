"""Every prior on operators that are no blur, against optima that SciPy finds."""

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla
from scipy import optimize, special

import kronprec as kp
from kronprec import gallery
from tests.oracles import blur_matrix

KINDS = ["signed", "wide", "columns", "rows", "decay", "wavelet", "tiny", "huge"]


def operator(kind, rng):
    rows, columns = rng.integers(45, 70), rng.integers(25, 40)
    A = rng.standard_normal((columns // 2 if kind == "wide" else rows, columns))
    if kind == "decay":
        return np.exp(-np.geomspace(1e-3, 10, rows)[:, None] / np.geomspace(1e-3, 10, columns))
    if kind == "wavelet":
        t = np.subtract.outer(range(rows), range(rows)) / rng.uniform(1.5, 4)
        return (1 - t**2) * np.exp(-(t**2) / 2)
    scales = {"columns": 10 ** rng.uniform(-1.5, 1.5, columns), "rows": 10 ** rng.uniform(-1.5, 1.5, (rows, 1))}
    return A * (scales | {"tiny": 1e-7, "huge": 1e7}).get(kind, 1.0)


def least(A, b, damp, prior):
    """Return the objective as a function, and its least value."""
    size = A.shape[1]
    if prior == "bounds":
        stacked, rhs = np.vstack([A, damp * np.eye(size)]), np.append(b, np.zeros(size))
        return lambda x: np.sum((stacked @ x - rhs) ** 2) / 2, optimize.nnls(stacked, rhs, maxiter=10**4)[1] ** 2 / 2
    # In terms of x or of its steps, each split into its two signs, the penalty is linear.
    synthesis, cost = (np.tri(size), np.minimum(np.arange(size), 1)) if prior == "tv" else (np.eye(size), np.ones(size))
    B, scale = A @ synthesis, np.linalg.norm(A @ synthesis, axis=0) / np.linalg.norm(b)
    S, c = np.hstack([B, -B]) / np.tile(scale, 2), np.tile(damp * cost / scale, 2)

    # The dual of min ½‖Sz − b‖² + cᵀz over z ≥ 0 is a least-distance problem, which one NNLS solves exactly.
    h = (S.T @ b - c) / (b @ b)
    E = np.vstack([S / np.linalg.norm(b), h])
    u = optimize.nnls(E, np.eye(len(E))[-1], maxiter=10**5)[0]
    z = u / (1 - h @ u)
    optimum = np.sum((S @ z - b) ** 2) / 2 + c @ z
    penalty = np.diff if prior == "tv" else np.asarray
    return lambda x: np.sum((A @ x - b) ** 2) / 2 + damp * np.abs(penalty(x)).sum(), optimum


def case(kind, prior, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    A = operator(kind, rng)
    x = rng.standard_normal(A.shape[1]) * (rng.random(A.shape[1]) < 0.25) + np.eye(A.shape[1])[3]
    b = A @ {"tv": np.cumsum(x), "l1": x, "bounds": abs(x)}[prior]
    b += 0.02 * b.std() * rng.standard_normal(len(b))
    share = 10 ** rng.uniform(-3.5, -1)
    damp = share * (np.linalg.norm(A, 2) if prior == "bounds" else np.abs(A.T @ b).max())
    return A, b, damp, {"bounds": (0, None)} if prior == "bounds" else {"regularizer": prior}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("prior", ["bounds", "l1", "tv"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_comes_within_two_percent_of_the_optimum(kind, prior, seed):
    A, b, damp, options = case(kind, prior, seed)
    objective, optimum = least(A, b, damp, prior)
    result = kp.solve(spla.aslinearoperator(A) if seed else A, b, damp, **options)
    assert objective(result.x) < 1.02 * optimum


@pytest.mark.parametrize("kind", ["signed", "columns", "decay", "tiny"])
def test_poisson_noise_on_any_positive_operator(kind, rng):
    A = np.abs(operator(kind, rng))
    scale = 50 / A.sum(axis=0).mean()
    counts, damp = rng.poisson(A @ (scale * rng.exponential(size=A.shape[1])) + 1), 0.1 / scale

    def value(z):
        m = A @ z * scale + 1
        return special.kl_div(counts, m).sum() + 0.005 * z @ z, scale * A.T @ (1 - counts / m) + 0.01 * z

    best = optimize.minimize(value, np.ones(A.shape[1]), jac=True, bounds=[(0, None)] * A.shape[1], tol=1e-13)
    x = kp.solve(A, counts, damp, noise="poisson", background=1.0).x
    assert value(x / scale)[0] == pytest.approx(best.fun, rel=0.02)


@pytest.mark.parametrize("width", [1.7, 3.3])
def test_spikes_are_found_under_a_wavelet_that_sums_to_zero(width, rng):
    t = np.arange(-18, 20) / width
    wavelet, spikes = (1 - t**2) * np.exp(-(t**2) / 2), np.zeros(150)
    spikes[[25, 70, 111]] = 0.9, -0.6, 0.4
    K = kp.BlurOperator(wavelet - wavelet.mean(), 150)
    b = K @ spikes + 0.005 * rng.standard_normal(150)
    objective, optimum = least(K.todense(), b, 0.02, "l1")
    assert objective(kp.solve(K, b, 0.02, regularizer="l1").x) == pytest.approx(optimum, rel=0.01)


@pytest.mark.parametrize("prior", ["l1", "tv"])
def test_a_prior_takes_complex_pixels_whole_where_only_a_real_part_is_measured(prior, rng):
    A, b = rng.standard_normal((20, 24)).view(complex), rng.standard_normal(20)

    def objective(pairs):
        x = pairs.view(complex)
        sizes = np.hypot(np.abs(np.diff(x) if prior == "tv" else x), 1e-5)
        return np.sum(((A @ x).real - b) ** 2) / 2 + 0.5 * sizes.sum()

    x = kp.solve(pylops.Real(20) @ pylops.MatrixMult(A, dtype=complex), b, 0.5, regularizer=prior, rtol=1e-6).x
    assert objective(x.view(float)) < 1.001 * optimize.minimize(objective, np.zeros(24)).fun


def test_rough_x_steps_are_tightened_before_they_keep_admm_from_converging():
    problem = gallery.problem(gallery.shake(9, seed=18), (20, 24), scene="landscape", boundary="antireflective")
    A, b = blur_matrix(problem.psf, (20, 24), "antireflective"), problem.b.ravel()
    objective, optimum = least(A, b, 3e-5, "l1")
    result = kp.solve(problem.K, b, 3e-5, regularizer="l1", maxiter=800)
    assert result.converged
    assert objective(result.x) < 1.01 * optimum
