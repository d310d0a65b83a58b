"""A callback that raises `StopIteration` ends the solve, whatever the method."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import kronprec as kp
from tests.oracles import blur_matrix

RNG = np.random.default_rng(0)
SHAPE = (12, 15)
PSF = RNG.random((3, 4))
K = kp.BlurOperator(PSF, SHAPE)
MATRIX = blur_matrix(PSF, SHAPE, "zero")
B = 40 * RNG.random(SHAPE)
TALL = RNG.standard_normal((40, 12))
SQUARE = TALL[:12] + 5 * np.eye(12)


def stopped(function, *arguments, at, **options):
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == at:
            raise StopIteration
        return True  # What it returns means nothing.

    result = function(*arguments, callback=callback, **options)
    assert (len(seen), result.converged, result.reason) == (at, False, "callback")
    assert len(result.residual_norms) == len(result.normal_residuals) == result.iterations + 1
    return result, seen


@pytest.mark.parametrize(
    "options",
    [
        {"method": "edges"},
        {"method": "direct"},
        {"method": "pcgls", "regularizer": "gradient", "reference": B},
        {"method": "lbfgs", "bounds": (0, None)},
        {"method": "interior", "bounds": (0, None)},
        {"method": "admm", "bounds": (0, None)},
        {"regularizer": "tv"},
        {"covariance": [np.eye(size) + 1 for size in SHAPE]},
    ],
    ids=lambda options: options.get("method") or next(iter(options)),
)
def test_every_method_ends_with_the_x_that_was_seen(options):
    at = 1 if options.get("method") == "direct" or "covariance" in options else 2
    result, seen = stopped(kp.solve, K, B, 0.3, at=at, **options)
    assert_array_equal(result.x, seen[-1])
    assert result.iterations == at
    if "bounds" not in options and options.get("regularizer") != "tv":
        assert result.residual_norms[-1] == pytest.approx(np.linalg.norm(MATRIX @ result.x.ravel() - B.ravel()), 1e-4)


def weak_links():
    weights = 1.0 * (abs(np.arange(40) - 19) > 1)
    links = np.where(np.isin(np.arange(39), [17, 20]), 1e-3, 1)
    L = sp.csr_array(links[:, None] * np.diff(np.eye(40), axis=0))
    b = np.sin(np.arange(40) / 3)
    options = {"regularizer": L, "weights": weights, "bounds": (0, None)}
    settled = kp.solve(np.eye(40), b, 0.125, **options).x
    return (np.eye(40), b, 0.125), options | {"x0": np.where(weights, settled, 2.0), "method": "lbfgs"}


@pytest.mark.parametrize(
    ("case", "finisher"),
    [
        (weak_links, "Newton's method"),
        (lambda: ((np.vander(np.linspace(0, 1, 40), 16), TALL[:, 0], 0), {}), "QR factorisation"),
        (lambda: ((TALL * np.geomspace(1e-6, 1e6, 12), TALL[:, 0] ** 2, 0), {}), ""),
        (lambda: ((SQUARE, TALL[0], 0), {}), "K is square"),
    ],
    ids=["newton", "qr", "equilibrated", "inverse"],
)
def test_it_may_stop_at_the_first_step_or_at_a_finishers_last(case, finisher):
    arguments, options = case()
    steps = []
    kp.solve(*arguments, callback=steps.append, **options)
    for at in 1, len(steps):
        result, seen = stopped(kp.solve, *arguments, at=at, **options)
        assert_array_equal(result.x, seen[-1])
    assert finisher in result.plan.why


def test_pcgls_stops_a_whole_batch():
    result, seen = stopped(kp.pcgls, K, np.stack([B, B**2], -1), at=3, damp=0.1)
    assert_array_equal(result.x, seen[-1])


@pytest.mark.parametrize("options", [{"damp": 0}, {"damp": 1e-3, "weights": np.arange(1.0, 13)}])
def test_the_later_members_of_a_batch_keep_their_start(options):
    b = TALL[:4].T
    options = options | {"x0": np.full(12, 7.0)}
    steps = []
    kp.solve(SQUARE, b[:, [0] * 4], callback=steps.append, **options)
    result, seen = stopped(kp.solve, SQUARE, b, at=len(steps) // 4 + 1, **options)
    assert_allclose(result.x[:, 0], np.linalg.solve(SQUARE, b[:, 0]), rtol=1e-3)
    assert_array_equal(result.x[:, 1], seen[-1].ravel())
    assert_array_equal(result.x[:, 2:], 7)


def test_only_the_callbacks_own_stop_is_caught():
    with pytest.raises(KeyError):
        kp.pcgls(K, B, callback=lambda x: {}[0])
