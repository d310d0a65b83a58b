import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronprec as kp
from kronprec import gallery
from tests.oracles import blur_matrix

RULES = ["robust-gcv", "gcv", "discrepancy", "l-curve"]


def solve(problem, damp, regularizer="identity"):
    return kp.pcgls(problem.K, problem.b, kp.preconditioner(problem.K, damp, regularizer=regularizer), rtol=1e-5).x


@pytest.fixture(scope="module", params=["zero", "periodic"])
def diagonal_problem(request):
    """A problem that our basis diagonalises exactly, with its dense SVD."""
    rng = np.random.default_rng(0)
    psf = np.outer(*(np.exp(-((np.arange(size) - 3.7) ** 2) / 5) for size in (10, 9))) / 15
    matrix = blur_matrix(psf, (20, 24), request.param)
    noise = 0.01 * rng.standard_normal(480)
    b = matrix @ gallery.landscape((20, 24)).ravel() + noise
    U, s, _ = np.linalg.svd(matrix)
    return kp.BlurOperator(psf, (20, 24), request.param), b, np.linalg.norm(noise), U.T @ b, s


@pytest.mark.parametrize("rule", RULES[:3])
def test_damp_follows_the_rule_on_the_dense_svd(diagonal_problem, rule):
    K, b, noise_norm, coefficients, s = diagonal_problem
    damps = np.geomspace(1e-4, 1, 2000)
    passed = s**2 / (s**2 + damps[:, None] ** 2)
    residuals = np.linalg.norm((1 - passed) * coefficients, axis=1)
    gcv = (residuals / np.sum(1 - passed, axis=1)) ** 2
    scores = {
        "gcv": gcv,
        "robust-gcv": gcv * (0.1 + 0.9 * np.mean(passed**2, axis=1)),
        "discrepancy": np.abs(residuals - noise_norm),
    }
    assert_allclose(kp.choose_damp(K, b, rule=rule, noise_norm=noise_norm), damps[scores[rule].argmin()], rtol=0.03)


@pytest.mark.parametrize("rule", ["gcv", "discrepancy"])
def test_rank_follows_the_rule_on_the_dense_svd(diagonal_problem, rule):
    K, b, noise_norm, _, _ = diagonal_problem
    svd, ranks = kp.approximate_svd(K, 480).truncate(300), np.arange(1, 301)
    residuals = np.array([np.linalg.norm(b - K @ svd.truncate(k).solve(b)) for k in ranks])
    expected = np.argmin(residuals / (480 - ranks)) if rule == "gcv" else np.argmax(residuals <= noise_norm)
    assert kp.choose_rank(svd, b, rule=rule, noise_norm=noise_norm) == ranks[expected]


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_restores_well(rule):
    problem = gallery.problem(gallery.gaussian(1.5), (32, 40), noise=0.02)
    svd, options = kp.approximate_svd(problem.K, 1100), {"rule": rule, "noise_norm": problem.noise_norm}
    best = min(problem.error(solve(problem, damp)) for damp in np.geomspace(0.003, 0.3, 9))
    assert problem.error(solve(problem, kp.choose_damp(problem.K, problem.b, **options))) < 1.3 * best
    assert problem.error(svd.truncate(kp.choose_rank(svd, problem.b, **options)).solve(problem.b)) < 1.4 * best


@pytest.mark.parametrize(
    ("psf", "scene", "boundary", "regularizer"),
    [
        (gallery.speckle(5.0, frames=10, shape=64), "satellite", "zero", "identity"),
        (gallery.shake(13), "landscape", "unknown", "gradient"),
        (gallery.defocus(3.0), "landscape", "unknown", "identity"),
    ],
)
def test_the_default_is_near_the_best_damp(psf, scene, boundary, regularizer):
    problem = gallery.problem(psf, (72, 90), scene=scene, boundary=boundary)
    best = min(problem.error(solve(problem, damp, regularizer)) for damp in np.geomspace(0.003, 0.3, 9))
    damp = kp.choose_damp(problem.K, problem.b, regularizer=regularizer)
    assert problem.error(solve(problem, damp, regularizer)) < 1.25 * best


def test_a_mildly_blurred_star_field_is_not_smoothed_away():
    problem = gallery.problem(gallery.moffat(1.5), (72, 90), scene="stars", boundary="unknown")
    assert problem.error(solve(problem, kp.choose_damp(problem.K, problem.b))) < 0.1


@pytest.mark.parametrize("rule", RULES)
def test_damp_ignores_the_scale_of_the_data_and_follows_that_of_the_psf(rule):
    problem = gallery.problem("moffat", (30, 36))
    damp = kp.choose_damp(problem.K, problem.b, rule=rule, noise_norm=problem.noise_norm)
    for scale in 1e-100, 1e100:
        K = kp.BlurOperator(8 * problem.psf, (30, 36))
        assert_allclose(
            kp.choose_damp(K, scale * problem.b, rule=rule, noise_norm=scale * problem.noise_norm), 8 * damp, rtol=0.02
        )


@pytest.mark.parametrize("shape", [(60,), (10, 12, 14)])
def test_signals_volumes_batches_and_zero_data_give_a_damp(shape, boundary, regularizer, rng):
    K = kp.BlurOperator(rng.random((4,) * len(shape)), shape, boundary)
    b = K @ rng.random((*K.dims, 2)) + 0.1 * rng.standard_normal((*shape, 2))
    for data in b, np.zeros(shape):
        assert 0 < kp.choose_damp(K, data, regularizer=regularizer) < np.inf


def test_an_unreachable_noise_norm_warns():
    problem = gallery.problem("gaussian", (20, 24))
    with pytest.warns(RuntimeWarning, match="noise_norm too small"):
        kp.choose_rank(kp.approximate_svd(problem.K, 10), problem.b, rule="discrepancy", noise_norm=1e-9)


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        (np.ones((4, 5)), {"rule": "guess"}, "rule must be one of"),
        (np.ones((4, 5)), {"rule": "discrepancy"}, "noise_norm is needed"),
        (np.ones((4, 5)), {"rule": "discrepancy", "noise_norm": -1}, "noise_norm must be non-negative"),
        (np.ones((5, 4)), {}, "b has shape"),
        (np.full((4, 5), np.nan), {}, "NaN"),
    ],
)
def test_bad_input_is_named(b, options, message):
    K = kp.BlurOperator(np.ones((2, 2)), (4, 5))
    for choose, first in (kp.choose_damp, K), (kp.choose_rank, kp.approximate_svd(K, 5)):
        with pytest.raises(ValueError, match=message):
            choose(first, b, **options)
