"""A constant level that costs no penalty moves the solution by that constant, however high it is."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

import kronprec as kp
from tests.oracles import blur_matrix, relative_error

DIMS = (13, 19)
SIZE = 13 * 19
LEVELS = [0.0, 20.0, 500.0, -3e6, 1e8]


def differences(order):
    down, across = (np.diff(np.eye(size), order, axis=0) for size in DIMS)
    return np.vstack([np.kron(down, np.eye(DIMS[1])), np.kron(np.eye(DIMS[0]), across)])


def scene(kind):
    """Return an operator, its matrix, and noisy data with no level."""
    rng = np.random.default_rng(3)
    psf = rng.random((4, 3))
    rows, columns = np.indices(DIMS)
    x = np.sin(rows / 3) * np.cos(columns / 4)
    A = 0.003 * np.eye(SIZE) if kind == "samples" else blur_matrix(psf, DIMS, kind)
    K = sp.csr_array(A) if kind == "samples" else kp.BlurOperator(psf, DIMS, kind)
    return K, A, A @ (x.ravel() + 0.05 * rng.standard_normal(SIZE))


def deviation_error(x, expected):
    return np.linalg.norm(x.ravel() - expected) / np.linalg.norm(expected - expected.mean())


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("kind", ["samples", "reflexive", "zero"])
@pytest.mark.parametrize(("order", "damp"), [(1, 0.05), (1, 10), (2, 10)])
@pytest.mark.parametrize("bounded", [False, True])
def test_a_penalty_of_ones_own(level, kind, order, damp, bounded):
    K, A, data = scene(kind)
    L = differences(order)
    damp *= np.linalg.norm(A, 2)
    is_seen = np.arange(SIZE) % 7 > 0
    stacked = np.vstack([A[is_seen], damp * L])
    rhs = np.append(data[is_seen], np.zeros(len(L)))
    expected = np.linalg.lstsq(stacked, rhs)[0]
    bounds = None
    if bounded:
        lower, upper = np.quantile(expected, [0.2, 0.9])
        expected = lsq_linear(stacked, rhs, (lower, upper), method="bvls", tol=1e-14).x
        bounds = (level + lower, level + upper)
    b = np.where(is_seen, data + level * A.sum(axis=1), np.nan)
    result = kp.solve(K, b, damp, regularizer=sp.csr_array(L), dims=DIMS, bounds=bounds)
    assert result.converged
    assert deviation_error(result.x - level, expected) < (0.02 if bounded else 1e-3)
    assert not bounded or bounds[0] <= result.x.min() <= result.x.max() <= bounds[1]


@pytest.mark.parametrize("level", LEVELS[2:])
@pytest.mark.parametrize("lower", [None, -0.5])
def test_total_variation(level, lower):
    K, A, data = scene("reflexive")
    expected = kp.solve(K, data, 0.5, regularizer="tv", bounds=(lower, None), rtol=1e-5).x
    bounds = (None if lower is None else level + lower, None)
    result = kp.solve(K, data + level * A.sum(axis=1), 0.5, regularizer="tv", bounds=bounds)
    assert result.converged
    assert relative_error(result.x - level, expected) < 0.05


def test_a_penalty_that_sees_the_level_keeps_it():
    K, A, data = scene("reflexive")
    L = np.vstack([differences(1), 1e-3 * np.eye(1, SIZE)])
    b = data + 1e4 * A.sum(axis=1)
    expected = np.linalg.lstsq(np.vstack([A, 30 * L]), np.append(b, np.zeros(len(L))))[0]
    assert deviation_error(kp.solve(K, b, 30, regularizer=L).x, expected) < 1e-3


def test_a_level_outside_the_bounds_costs_x_no_digits():
    K, A, data = scene("reflexive")
    x = kp.solve(K, data + 1e12 * A.sum(axis=1), 1.0, regularizer="gradient", bounds=(0, 0.1)).x
    assert np.all(x == 0.1)


def test_pcgls_shows_the_level_in_its_callback_and_its_histories():
    K, A, data = scene("zero")
    L = differences(2)
    B = np.stack([data + 1e7 * A.sum(axis=1), data], axis=1)
    seen = []
    result = kp.pcgls(K, B, damp=2.0, regularizer=L, callback=seen.append)
    expected = np.linalg.solve(A.T @ A + 4 * L.T @ L, A.T @ data)
    assert deviation_error(result.x[:, 0] - 1e7, expected) < 1e-3
    assert deviation_error(result.x[:, 1], expected) < 1e-3
    np.testing.assert_array_equal(seen[-1], result.x)
    np.testing.assert_allclose(result.residual_norms[0], np.linalg.norm(B, axis=0))
    np.testing.assert_allclose(result.residual_norms[-1], np.linalg.norm(B - A @ result.x, axis=0), rtol=1e-5)


def test_an_unknown_in_no_equation_gets_no_level():
    _, A, data = scene("samples")
    L = differences(1)
    L = L[L[:, 0] == 0]
    b = data + 1e7 * A.sum(axis=1)
    b[0] = np.nan
    expected = np.linalg.solve((A.T @ A + 1e-4 * L.T @ L)[1:, 1:], (A.T @ data)[1:])
    x = kp.solve(sp.csr_array(A), b, 0.01, regularizer=sp.csr_array(L)).x
    assert x[0] == 0
    assert deviation_error(x[1:] - 1e7, expected) < 1e-3


@pytest.mark.parametrize("boundary", ["zero", "reflexive", "periodic", "unknown"])
@pytest.mark.parametrize("noise", [0.0, 1e-13, 1e-7])
@pytest.mark.parametrize(("damp", "lower"), [(0.3, None), (1e6, None), (0.3, -7000.0), (None, None)])
def test_total_variation_keeps_a_constant(boundary, noise, damp, lower):
    rng = np.random.default_rng(5)
    K = kp.BlurOperator(rng.random((3, 5)), DIMS, boundary)
    b = K @ np.full(K.dims, -7000.0) * (1 + noise * rng.standard_normal(DIMS))
    result = kp.solve(K, b, damp, regularizer="tv", bounds=(lower, None))
    assert result.converged
    np.testing.assert_allclose(result.x, -7000.0, rtol=1e-12 + 20 * noise)


def test_total_variation_chooses_a_damp_for_data_of_zeros():
    result = kp.solve(kp.BlurOperator(np.ones((3, 2)), DIMS, "unknown"), np.zeros(DIMS), regularizer="tv")
    assert result.converged
    assert not result.x.any()


@pytest.mark.parametrize(
    ("level", "bounds", "expected"),
    [(256, (0, 255), 255), (1000, (1005, None), 1005), (-1, (0, None), 0), (0, (0, 0), 0)],
)
@pytest.mark.parametrize(("regularizer", "damp"), [("identity", 0.01), ("gradient", 0.3)])
def test_an_x_that_is_all_on_a_bound_converges(level, bounds, expected, regularizer, damp):
    b = level + 0.01 * np.random.default_rng(6).standard_normal(DIMS)
    K = sp.eye_array(SIZE, format="csr")
    result = kp.solve(K, b.ravel(), damp, regularizer=regularizer, dims=DIMS, bounds=bounds, method="admm")
    assert result.converged
    assert result.iterations < 100
    assert np.all(result.x == expected)


@pytest.mark.parametrize(
    ("shape", "boundary"), [((60, 75), "zero"), ((14, 19), "zero"), ((3, 200), "zero"), ((14, 19), "reflexive")]
)
@pytest.mark.parametrize("regularizer", ["gradient", "tv"])
def test_a_high_level_does_not_sway_the_choice_of_damp(shape, boundary, regularizer):
    rng = np.random.default_rng(7)
    K = kp.BlurOperator(rng.random((3, 5)) ** 2, shape, boundary)
    rows, columns = np.indices(shape)
    x = np.sin(rows / 2.5) * np.cos(columns / 3) + 0.7 * np.sign(rows / shape[0] - columns / shape[1])
    noise = 0.1 * rng.standard_normal(shape)
    damps = [kp.solve(K, K @ (x + level) + noise, regularizer=regularizer).damp for level in (0, 300, -1e6)]
    np.testing.assert_allclose(damps, damps[0], rtol=0.15 if shape[0] == 3 else 0.1)
    assert damps[1] == pytest.approx(damps[2], rel=1e-3)


def test_data_without_the_zero_boundarys_dark_rim_keeps_its_damp():
    rng = np.random.default_rng(8)
    psf = np.outer([1, 2, 1], [1, 3, 1]) / 20
    rows, columns = np.indices((300, 340))
    x = np.sin(rows / 7) * np.cos(columns / 9)
    b = kp.BlurOperator(psf, x.shape, "reflexive") @ x + 0.05 * rng.standard_normal(x.shape)
    low, high = (kp.choose_damp(kp.BlurOperator(psf, x.shape), b + level, regularizer="gradient") for level in (0, 1e4))
    assert high == pytest.approx(low, rel=0.01)


@pytest.mark.parametrize(
    ("boundary", "regularizer"), [("reflexive", "laplacian"), ("unknown", "gradient"), ("zero", "laplacian")]
)
@pytest.mark.parametrize(("noise", "damp", "lower"), [(0.0, 0.1, 7.0), (0.0, None, 7.0), (0.007, 1e4, 0.0)])
def test_an_x_that_is_nearly_constant_converges_within_bounds(boundary, regularizer, noise, damp, lower):
    rng = np.random.default_rng(9)
    psf = rng.random((3, 5))
    K = kp.BlurOperator(psf / psf.sum(), (24, 33), boundary)
    b = K @ np.full(K.dims, 7.0) + noise * rng.standard_normal(K.dimsd)
    result = kp.solve(K, b, damp, regularizer=regularizer, bounds=(lower, None), maxiter=100)
    assert result.converged
    np.testing.assert_allclose(result.x, 7.0, atol=1e-12 + noise / 5)


@pytest.mark.parametrize(("shape", "taps"), [((5, 60), (5, 5)), ((16, 20), (15, 15))])
def test_total_variation_under_a_wide_psf_with_gaps(shape, taps):
    rng = np.random.default_rng(10)
    K = kp.BlurOperator(rng.random(taps) ** 8, shape)
    data = K @ (np.indices(shape)[1] > 9).astype(float) + 0.05 * rng.standard_normal(shape)
    data[rng.random(shape) < 0.25] = np.nan
    expected = kp.solve(K, data, 0.1, regularizer="tv", rtol=1e-4).x
    result = kp.solve(K, data + K @ np.full(shape, 1e8), 0.1, regularizer="tv")
    assert result.converged
    assert relative_error(result.x - 1e8, expected) < 0.05


def test_a_huge_constant_in_single_precision_overflows_nothing():
    K = kp.BlurOperator(np.full((3, 5), 1 / 16, np.float32), (24, 33))
    b = (K @ np.full(K.dims, 1e30)).astype(np.float32)
    np.testing.assert_allclose(kp.solve(K, b, regularizer="gradient").x, 1e30, rtol=1e-5)
