"""`solve` against optima that SciPy finds on dense matrices."""

import itertools

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import kronprec as kp
from tests.oracles import blur_matrix, input_shape, matrix_of, penalty, relative_error, tikhonov

SHAPES = {1: ((30,), (4,)), 2: ((7, 9), (2, 3)), 3: ((3, 4, 5), (2, 2, 3))}


class Dense:
    """A small problem in counts, with its objective written out."""

    def __init__(self, axes=2, boundary="zero", seed=0):
        rng, (self.shape, taps) = np.random.default_rng(seed), SHAPES[axes]
        self.psf, self.dims = rng.random(taps) / np.prod(taps) * 2, input_shape(taps, self.shape, boundary)
        self.K = kp.BlurOperator(self.psf, self.shape, boundary, center=[0] * axes)
        self.A = blur_matrix(self.psf, self.shape, boundary, [0] * axes)
        truth = 60 * (rng.random(self.dims) < 0.35)
        self.b = rng.poisson(self.A @ truth.ravel() + 2).reshape(self.shape).astype(float)
        self.weights = rng.uniform(0.3, 2, self.shape) * (rng.random(self.shape) > 0.1)

        def padded(x, axis):
            return np.diff(x, axis=axis, append=x.take([-1], axis))

        self.D = np.array([matrix_of(lambda x, axis=axis: padded(x, axis), self.dims) for axis in range(axes)])

    def objective(self, x, damp, regularizer, weights=None, noise="gaussian", background=0.0, smooth=0.0, **_):
        """Return the value and the gradient, with each kink rounded over `smooth`."""
        w, b, m = 1.0 if weights is None else weights.ravel(), self.b.ravel(), self.A @ x.ravel() + background
        if noise == "poisson":
            value, slope = np.sum(w * special.kl_div(b, m)), self.A.T @ (w * (1 - b / m))
        else:
            value, slope = np.sum(w * (m - b) ** 2) / 2, self.A.T @ (w * (m - b))
        if regularizer in ("tv", "l1"):
            B = self.D if regularizer == "tv" else np.eye(x.size)[None]
            lengths = np.sqrt(np.sum((B @ x.ravel()) ** 2, axis=0) + smooth**2 + 1e-300)
            return value + damp * lengths.sum(), slope + damp * np.einsum("aij,ai->j", B, B @ x.ravel() / lengths)
        L = damp * penalty(self.dims, regularizer)
        return value + np.sum((L @ x.ravel()) ** 2) / 2, slope + L.T @ (L @ x.ravel())

    def optimum(self, damp, bounds=None, **options):
        bounds = bounds or ((0, None) if options.get("noise") == "poisson" else (None, None))
        x = np.full(self.A.shape[1], 10.0)
        for smooth in (1.0, 0.03, 1e-3) if options["regularizer"] in ("tv", "l1") else (0.0,):
            x = optimize.minimize(
                lambda x, smooth=smooth: self.objective(x, damp, smooth=smooth, **options),
                x,
                jac=True,
                method="L-BFGS-B",
                bounds=[bounds] * len(x),
                options={"ftol": 1e-10},
            ).x
        return self.objective(x, damp, **options)[0]


COMBINATIONS = list(
    itertools.product(["identity", "gradient", "tv", "l1"], [None, (1, 45)], [False, True], ["gaussian", "poisson"])
)


@pytest.mark.parametrize("case", range(len(COMBINATIONS)), ids=lambda case: str(COMBINATIONS[case]))
def test_every_combination_comes_within_a_percent_of_the_optimum(case):
    regularizer, bounds, weighted, noise = COMBINATIONS[case]
    dense = Dense(1 + case % 3, ["zero", "unknown", "reflexive", "periodic", "unknown"][case % 5], case)
    options = {"regularizer": regularizer, "bounds": bounds, "noise": noise, "background": 2.0}
    options["weights"] = dense.weights if weighted else None
    damp = (1.0 if regularizer in ("tv", "l1") else 0.15) / (6 if noise == "poisson" else 1)
    result = kp.solve(dense.K, dense.b, damp, **options)
    assert (result.converged, result.reason, result.damp, result.x.shape) == (True, "rtol", damp, dense.dims)
    assert dense.objective(result.x, damp, **options)[0] == pytest.approx(dense.optimum(damp, **options), rel=0.01)
    if bounds or noise == "poisson":
        assert (bounds or (0,))[0] <= result.x.min() <= result.x.max() <= (bounds or (0, np.inf))[1]


def test_a_tighter_tolerance_reaches_scipys_bounded_solution():
    dense = Dense()
    upper = np.random.default_rng(1).uniform(20, 50, dense.dims)
    stacked, rhs = np.vstack([dense.A, 0.1 * np.eye(63)]), np.append(dense.b, np.zeros(63))
    expected = optimize.lsq_linear(stacked, rhs, (0, upper.ravel()), tol=1e-12).x
    assert relative_error(kp.solve(dense.K, dense.b, 0.1, bounds=(0, upper), rtol=1e-9).x, expected) < 1e-4


def test_with_the_same_rtol_it_is_the_three_calls_in_one(regularizer):
    problem = kp.gallery.problem("moffat", (40, 52))
    result = kp.solve(problem.K, problem.b, regularizer=regularizer, rtol=1e-6)
    damp = kp.choose_damp(problem.K, problem.b, regularizer=regularizer)
    assert result.damp == pytest.approx(damp)
    expected = kp.pcgls(problem.K, problem.b, kp.preconditioner(problem.K, damp, regularizer=regularizer), rtol=1e-6).x
    assert_allclose(result.x, expected, atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, pylops.MatrixMult, sp.linalg.aslinearoperator])
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("regularizer", ["gradient", "tv"])
def test_any_operator_is_taken_with_dims(form, flat, regularizer):
    dense = Dense()
    result = kp.solve(form(dense.A), dense.b.ravel() if flat else dense.b, 0.5, regularizer=regularizer, dims=(7, 9))
    assert result.x.shape == ((63,) if flat else (7, 9))
    optimum = dense.optimum(0.5, regularizer=regularizer)
    assert dense.objective(result.x, 0.5, regularizer)[0] == pytest.approx(optimum, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"regularizer": "tv"}, {"bounds": (0, None)}, {"noise": "poisson"}], ids=str)
def test_a_composition_gets_a_damp_and_improves_on_its_data(options):
    problem = kp.gallery.problem(kp.gallery.gaussian(1.5), (48, 60), noise=0.0)
    A = pylops.Restriction((48, 60), np.arange(0, 60, 2), axis=1) @ problem.K
    b = np.random.default_rng(0).poisson(np.maximum(1e4 * (A @ problem.x_true), 0))
    assert problem.error(kp.solve(A, b, **options).x / 1e4) < 0.9 * problem.error(problem.b)


@pytest.mark.parametrize("options", [{}, {"regularizer": "l1"}, {"weights": np.linspace(1, 2, 63)}], ids=repr)
def test_a_batch_equals_its_members(options):
    dense = Dense()
    batch = np.stack([dense.b, dense.b[::-1], 0 * dense.b], axis=-1)
    result = kp.solve(dense.K, batch, 0.3, **options)
    for member in range(3):
        assert_allclose(result.x[..., member], kp.solve(dense.K, batch[..., member], 0.3, **options).x, atol=1e-3)
    assert result.residual_norms.shape == (result.iterations + 1, 3)


@pytest.mark.parametrize("masked", [False, True])
def test_unmeasured_entries_are_left_out(masked, regularizer):
    dense = Dense(boundary="unknown")
    seen = dense.weights > 0
    b = np.ma.array(np.where(seen, dense.b, 1e9), mask=~seen) if masked else np.where(seen, dense.b, np.nan)
    expected = tikhonov(dense.A[seen.ravel()], dense.b[seen], dense.dims, 0.2, regularizer)
    assert relative_error(kp.solve(dense.K, b, 0.2, regularizer=regularizer, rtol=1e-9).x, expected) < 1e-6


@pytest.mark.parametrize("regularizer", ["l1", "tv"])
def test_complex_data_turns_with_its_phase(regularizer):
    dense = Dense()
    real, turned = (kp.solve(dense.K, z * dense.b, 1.0, regularizer=regularizer, rtol=1e-6).x for z in (1, 0.6 + 0.8j))
    assert relative_error(turned, (0.6 + 0.8j) * real) < 1e-3


@pytest.mark.parametrize("bounds", [None, (2, 40)])
def test_pyproximals_operators_are_priors(bounds):
    dense = Dense()
    result = kp.solve(dense.K, dense.b, 0.5, regularizer=pyproximal.L1(sigma=3.0), bounds=bounds)
    optimum = dense.optimum(1.5, bounds, regularizer="l1")
    assert dense.objective(result.x, 1.5, "l1")[0] == pytest.approx(optimum, rel=0.01)


def test_pyproximals_box_is_a_constraint():
    dense = Dense()
    x = kp.solve(dense.K, dense.b, 1.0, regularizer=pyproximal.Box(0, 30)).x
    assert 0 <= x.min() <= x.max() <= 30
    assert dense.objective(x, 0, "identity")[0] <= 1.01 * dense.optimum(0, (0, 30), regularizer="identity")


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("options", [{"regularizer": "tv"}, {"regularizer": "l1"}, {"bounds": (0, None)}], ids=str)
def test_the_chosen_weight_follows_the_units(scale, options):
    problem = kp.gallery.problem("moffat", (40, 52))
    expected = kp.solve(problem.K, problem.b, **options).x
    rtol = 0.03 if "bounds" in options else 1e-3  # Rounding sends L-BFGS along another path, to end within 2%.
    assert relative_error(kp.solve(problem.K, scale * problem.b, **options).x / scale, expected) < rtol


def test_single_precision_stays_single_and_within_bounds():
    problem = kp.gallery.problem("moffat", (100, 110))
    K, b = kp.BlurOperator(np.float32(problem.psf), (100, 110)), np.float32(problem.b)
    before, x = b.copy(), kp.solve(K, b, regularizer="tv", bounds=(0.1, 0.3)).x
    assert x.dtype == np.float32
    assert 0.1 <= float(x.min()) <= float(x.max()) <= 0.3
    assert_array_equal(b, before)


def test_running_out_of_iterations_warns_and_can_be_resumed(capsys):
    dense, seen = Dense(), []
    with pytest.warns(kp.ConvergenceWarning, match="Raise maxiter"):
        early = kp.solve(dense.K, dense.b, 1.0, regularizer="tv", maxiter=3, callback=seen.append, show=True)
    assert (early.converged, early.reason, len(seen)) == (False, "maxiter", 3)
    assert_array_equal(seen[-1], early.x)
    assert "stopped by maxiter" in capsys.readouterr().out
    resumed = kp.solve(dense.K, dense.b, 1.0, regularizer="tv", x0=early.x).x
    assert dense.objective(resumed, 1.0, "tv")[0] <= 1.01 * dense.optimum(1.0, regularizer="tv")


class Returning:
    def __init__(self, function):
        self.prox = lambda x, tau: function(x)


@pytest.mark.parametrize(
    ("factor", "options", "message"),
    [
        (1, {"bounds": (2, 1)}, "crossed"),
        (1, {"bounds": 0}, "pair"),
        (1, {"bounds": (np.nan, 1)}, "bounds"),
        (1, {"bounds": (np.zeros((2, 2)), None)}, "bounds has shape"),
        (-1, {"noise": "poisson"}, "non-negative counts"),
        (1, {"noise": "poisson", "background": -1}, "background"),
        (1, {"noise": "shot"}, "poisson"),
        (1j, {"noise": "poisson"}, "complex"),
        (np.nan, {}, "no measured entry"),
        (1, {"weights": -np.ones((7, 9))}, "non-negative"),
        (1, {"weights": np.ones((9, 7))}, "weights has shape"),
        (1, {"regularizer": "tikhonov"}, "tv"),
        (1, {"regularizer": Returning(np.copy)}, "damp is needed"),
        (1, {"regularizer": Returning(lambda x: x * np.nan), "damp": 1}, "prox returned NaN"),
        (1, {"regularizer": Returning(lambda x: x[1:]), "damp": 1}, "prox returned the shape"),
    ],
)
def test_bad_input_is_named(factor, options, message):
    dense = Dense()
    with pytest.raises(ValueError, match=message):
        kp.solve(dense.K, factor * dense.b, **options)
