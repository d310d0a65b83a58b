"""The choice of damp finds its optimum anywhere, for any batch, and by a route whose cost suits the problem."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import linalg, ndimage

import kronprec as kp
from benchmarks.harness import allocated, quietly
from kronprec import gallery
from kronprec._util import memory as _memory
from kronprec.inversion.parameter_choice import bases, projection
from kronprec.operators import products as axes
from tests.combinations import all_pairs
from tests.oracles import blur_matrix

RULES = ["robust-gcv", "gcv", "discrepancy", "l-curve"]


class Exact:
    """The problem's generalised SVD, by way of the standard form. L has full row rank."""

    def __init__(self, A, b, L=None):
        null = np.empty((A.shape[1], 0)) if L is None else linalg.null_space(L)
        rest = linalg.null_space((A @ null).conj().T) if null.size else np.eye(len(A))
        U, s, _ = linalg.svd(rest.conj().T @ (A if L is None else A @ linalg.pinv(L)))
        self.s = np.pad(s, (0, len(U) - len(s)))
        self.energies = np.abs(U.conj().T @ (rest.conj().T @ b)) ** 2
        self.rows = len(A)

    def curves(self, damps):
        """Return the squared residuals, and the traces."""
        squares = np.reshape(damps, (-1, 1)) ** 2
        rejected = squares / (self.s**2 + squares)
        return rejected**2 @ self.energies, self.rows - rejected.sum(axis=1)

    def gcv(self, damps):
        residuals, traces = self.curves(damps)
        return residuals / (self.rows - traces) ** 2

    def excess(self, damp, damps):
        """Return how far GCV is above its least over the damps, in degrees of freedom."""
        return (self.gcv(damp)[0] / self.gcv(damps).min() - 1) * self.rows / 2


def differences(size, order):
    return np.diff(np.eye(size), order, axis=0)


def wave(size, rng):
    return np.sin(np.linspace(0, 5, size) + 1) + 0.4 * rng.standard_normal(size)


@pytest.fixture(params=["dense", "solves"])
def route(request, monkeypatch):
    """Send a small problem the way of a large one too, with no dense decomposition to fall back on."""
    if request.param == "solves":
        for name in "_SMALL", "SMALL_IF_DENSE", "_MOST_PLAIN", "_MOST_GENERALIZED":
            monkeypatch.setattr(projection, name, 0)
        monkeypatch.delattr(projection.Projection, "exact_spectrum")


@pytest.mark.parametrize("seed", range(2))
def test_an_optimum_far_above_the_norm_is_found_in_any_units(seed, route):
    rng = np.random.default_rng(seed)
    gain, level, stiffness, weight = 10.0 ** rng.uniform(-12, 12, 4)
    b, L, weights = level * wave(300, rng), stiffness * differences(300, 2), weight * rng.uniform(0.5, 2, 300)
    exact = Exact(np.diag(gain * weights**0.5), weights**0.5 * b, L)
    unit = gain * weight**0.5 / stiffness
    damp = kp.choose_damp(gain * sp.eye_array(300), b, rule="gcv", regularizer=sp.csr_array(L), weights=weights)
    assert damp > 30 * unit
    assert exact.excess(damp, unit * np.geomspace(1e-2, 1e6, 200)) < 1


@pytest.mark.parametrize(
    "A", [pylops.Identity(400), pylops.Flip(400), kp.BlurOperator([0.2, 0.5, 0.3], 400, "reflexive")]
)
def test_a_smoother_takes_no_solve(A, rng, monkeypatch):
    monkeypatch.delattr(projection.Projection, "search")
    b, D = wave(400, rng), differences(400, 1)
    exact = Exact(A @ np.eye(400), b, linalg.cholesky(D @ D.T) @ D)
    damp = kp.choose_damp(A, b, rule="gcv", regularizer="laplacian")
    assert damp > 100
    assert exact.excess(damp, np.geomspace(1, 1e6, 200)) < 0.2


@all_pairs(kind=["graded", "gap", "quiet", "complex"], rule=["gcv", "robust-gcv"], solves_first=[False, True])
def test_an_optimum_far_below_the_norm_is_found(kind, rule, solves_first, rng, monkeypatch):
    if solves_first:
        monkeypatch.setattr(projection, "SMALL_IF_DENSE", 0)
    scales = np.repeat([1, 1e-8], 40) if kind == "gap" else np.geomspace(1, 1e-11, 80)
    A = rng.standard_normal((300, 80)) * scales * (np.exp(1j * rng.random((300, 80))) if kind == "complex" else 1)
    x, noise = (np.ones(80), 1e-9) if kind == "quiet" else (rng.standard_normal(80) / scales, 1e-2)
    b = A @ x + noise * rng.standard_normal(300)
    damp = kp.choose_damp(1e7 * A, 1e-5 * b, rule=rule) / 1e7
    assert damp < 1e-7
    assert Exact(A, b).excess(damp, np.geomspace(1e-14, 10, 400)) < (0.05 if rule == "gcv" else 3)


@pytest.mark.parametrize("taps", [31, 151])
def test_a_small_blur_is_decomposed_where_its_basis_ends(taps, rng):
    K = kp.BlurOperator(np.exp(-((np.arange(taps) - taps // 2) ** 2) / (taps / 3)), 160)
    b = K @ ndimage.gaussian_filter(rng.standard_normal(160), 1) + 1e-10 * rng.standard_normal(160)
    damp = kp.choose_damp(K, b, rule="gcv")
    assert damp < 1e-7
    assert Exact(K.todense(), b).excess(damp, np.geomspace(1e-11, 1, 300)) < 0.05


@pytest.mark.parametrize(("noise", "order"), [(3.0, 2), (1e-9, 0)])
def test_the_discrepancy_is_met_at_either_extreme(noise, order, rng):
    A = np.exp(-(np.subtract.outer(np.linspace(0, 1, 260), np.linspace(0, 1, 240)) ** 2) / 0.002)
    A[::9] = 0
    errors, L = noise * rng.standard_normal(260), differences(240, order)
    b = A @ np.sin(np.linspace(0, 5, 240)) + errors
    damp = kp.choose_damp(A, b, rule="discrepancy", noise_norm=1.05 * np.linalg.norm(errors), regularizer=L)
    assert_allclose(Exact(A, b, L).curves(damp)[0] ** 0.5, 1.05 * np.linalg.norm(errors), rtol=0.01)


def test_the_l_curve_finds_a_corner_above_the_usual_range(rng):
    assert kp.choose_damp(pylops.Identity(3000), wave(3000, rng), rule="l-curve", regularizer="laplacian") > 100


@pytest.mark.parametrize("rule", [None, *RULES])
@pytest.mark.parametrize(
    ("kind", "bounds"), [("blur", None), ("blur", (0, None)), ("matrix", None), ("complex", (0, 9))]
)
def test_a_batch_of_copies_gets_the_damp_of_one(rule, kind, bounds, rng):
    A = kp.BlurOperator(gallery.shake(5, seed=1), (7, 9), center=(1, 3))
    if kind != "blur":
        A = rng.standard_normal((60, 20)) * np.geomspace(1, 1e-3, 20)
        A = A * np.exp(6j * rng.random(A.shape)) if kind == "complex" else A
    b = A @ rng.random(A.shape[1]) + 0.05 * rng.standard_normal(A.shape[0])
    for weights in [400, rng.uniform(200, 600, len(b))] + [None] * (rule != "discrepancy"):
        options = {"rule": rule, "weights": weights, "bounds": bounds, "maxiter": 0}
        one, two = (quietly(kp.solve, A, data, **options).damp for data in (b, np.stack([b, b], axis=-1)))
        assert two == pytest.approx(one, rel=0.01)


def test_copies_of_a_frame_with_a_bright_star_do_too(rng):
    K = kp.BlurOperator(gallery.moffat(2.6, shape=19), (150, 170), "reflexive")
    scene = 50 + 300 * ndimage.gaussian_filter(gallery.landscape(K.dims, seed=5), 2)
    scene[120, 40] = 4e5
    b = rng.poisson(8 * (K @ scene)) / 8
    one, two = (kp.choose_damp(K, data, regularizer="gradient") for data in (b, np.stack([b, b], axis=-1)))
    assert two == pytest.approx(one, rel=0.01)


@pytest.mark.parametrize("rule", ["gcv", "discrepancy"])
def test_members_with_their_own_weights_follow_the_rule_together(rule, route, rng):
    A = rng.standard_normal((150, 50)) * np.geomspace(1, 1e-4, 50)
    deviations = np.array([0.003, 0.3]) * rng.uniform(0.7, 1.4, (150, 2))
    B = A @ (rng.standard_normal((50, 2)) * [30, 0.3]) + deviations * rng.standard_normal((150, 2))
    damp = kp.solve(A, B, rule=rule, weights=deviations**-2).damp
    exact = Exact(linalg.block_diag(*(A / each[:, None] for each in deviations.T)), (B / deviations).T.ravel())
    if rule == "gcv":
        assert exact.excess(damp, np.geomspace(1e-4, 100, 200)) < 1
    else:
        assert_allclose(exact.curves(damp)[0], B.size, rtol=0.03)


def test_a_real_fit_to_complex_data_counts_each_entry_once(rng):
    A = (rng.standard_normal((200, 30)) + 1j * rng.standard_normal((200, 30))) * np.geomspace(1, 1e-2, 30)
    b = A @ rng.random(30) + 0.1 * np.exp(2j * np.pi * rng.random(200))
    x = kp.solve(A, b, weights=100, rule="discrepancy", bounds=(-50, 50)).x
    assert 100 * np.mean(np.abs(A @ x - b) ** 2) == pytest.approx(1, abs=0.05)


def test_a_few_weights_of_next_to_nothing_act_as_gaps(rng):
    problem, ignored = gallery.problem(gallery.gaussian(1.5), (18, 22)), rng.random((18, 22)) < 0.03
    soft, hard = (kp.choose_damp(problem.K, problem.b, weights=np.where(ignored, low, 1.0)) for low in (1e-12, 0))
    assert 0.5 < soft / hard < 2


@pytest.mark.parametrize("regularizer", ["identity", "gradient"])
@pytest.mark.parametrize(("shape", "boundary"), [((3, 110), "zero"), ((150, 2), "reflexive")])
def test_a_strip_gets_a_damp_near_gcvs(shape, boundary, regularizer, rng, monkeypatch):
    monkeypatch.setattr(axes, "_SHORT_AXIS", 100)
    monkeypatch.delattr(bases, "InFirstTermBasis")
    psf = gallery.gaussian(1.6, shape=(9, 11))[1:]
    A = blur_matrix(psf, shape, boundary)
    x = ndimage.gaussian_filter(rng.standard_normal(shape), 1.5).ravel()
    b = A @ x + 0.003 * rng.standard_normal(len(x))
    damp = kp.choose_damp(kp.BlurOperator(psf, shape, boundary), b, rule="gcv", regularizer=regularizer)
    L = np.eye(len(x)) if regularizer == "identity" else pylops.Gradient(shape, kind="forward").tosparse().toarray()
    values, V = linalg.eigh(A.T @ A, A.T @ A + L.T @ L)
    damps = np.append(damp, np.geomspace(1e-3, 1, 40))[:, None]
    along, denominators = V.T @ (A.T @ b), values + damps**2 * (1 - values)
    residuals = np.sum(((along / denominators) @ (A @ V).T - b) ** 2, axis=1)
    scores = residuals / (len(b) - np.sum(values / denominators, axis=1)) ** 2
    assert scores[0] < 1.02 * scores.min()


@pytest.mark.parametrize("short", [100, 512], ids=["strip basis", "dense basis"])
@pytest.mark.parametrize(("size", "seed", "upright"), [(9, 0, False), (7, 2, False), (9, 0, True)])
def test_gcv_sees_the_small_singular_values_of_a_shake_on_a_strip(size, seed, upright, short, rng, monkeypatch):
    """The row norms of one set of vectors across the strip show none, and ask for no damp."""
    monkeypatch.setattr(axes, "_SHORT_AXIS", short)
    psf, x = gallery.shake(size, seed=seed), ndimage.gaussian_filter(rng.standard_normal((8, 110)), 0.7)
    if upright:
        psf, x = psf.T, x.T
    A = blur_matrix(psf, x.shape, "zero")
    b = A @ x.ravel() + 0.002 * rng.standard_normal(x.size)
    damp = kp.choose_damp(kp.BlurOperator(1e-5 * psf, x.shape, "zero"), 1e7 * b, rule="gcv") / 1e-5
    values, V = np.linalg.eigh(A.T @ A)
    damps = np.append(damp, np.geomspace(1e-4, 1, 30))[:, None]
    errors = np.linalg.norm(V.T @ (A.T @ b) / (values + damps**2) - V.T @ x.ravel(), axis=1)
    assert errors[0] < 2 * errors.min()


@pytest.mark.parametrize("regularizer", ["identity", "laplacian"])
def test_a_strip_with_no_small_singular_values_and_no_noise_is_hardly_damped(regularizer, rng):
    psf = np.zeros((3, 3, 3))
    psf[[1, 0, 1], [1, 2, 0], [1, 1, 0]] = [0.7, 0.2, 0.1]
    K = kp.BlurOperator(psf, (3, 600, 4), "zero")
    x = ndimage.gaussian_filter(rng.standard_normal(K.dims) + 1j * rng.standard_normal(K.dims), 1)
    assert kp.choose_damp(K, K @ x, rule="gcv", regularizer=regularizer) < 1e-4


@pytest.mark.parametrize(("shape", "taps"), [((5, 3000), (5, 5)), ((3, 2500, 4), (3, 5, 3)), ((3000,), (1501,))])
def test_a_long_axis_takes_no_dense_basis(shape, taps, rng):
    K = kp.BlurOperator(rng.random(taps), shape, "reflexive")
    b = K @ rng.random(shape) + 0.1 * rng.standard_normal(shape)
    assert allocated(lambda: kp.choose_damp(K, b)) < 8 * max(shape) ** 2 / 4


def test_the_default_curve_of_a_smoother_is_true_and_holds_the_optimum(route, rng):
    """Its trace is of a few components, which plain probes would miss by a tenth."""
    b, L = wave(250, rng), differences(250, 2)
    curve, exact = kp.damp_curve(sp.eye_array(250), b, regularizer=sp.csr_array(L)), Exact(np.eye(250), b, L)
    residuals, traces = exact.curves(curve.damps)
    assert_allclose(curve.residual_norms, residuals**0.5, rtol=0.02)
    assert_allclose(curve.freedom, traces, rtol=0.05)
    assert 100 < curve.choose("gcv") < curve.damps[-1] / 2


def test_the_curve_counts_the_residual_in_empty_rows(route, rng):
    A, b, damps = rng.standard_normal((90, 30)) * (np.arange(90) % 3 > 0)[:, None], rng.standard_normal(90), [0.1, 5]
    assert_allclose(kp.damp_curve(A, b, damps).residual_norms, Exact(A, b).curves(damps)[0] ** 0.5, rtol=0.02)


@pytest.mark.parametrize("room", [True, False])
def test_a_curve_whose_solves_fail_is_true_or_warns(room, rng, monkeypatch):
    monkeypatch.setattr(projection, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(projection, "_MOST_PLAIN", 1000 * room)
    K = kp.BlurOperator(gallery.shake(7, seed=2), (19, 23))
    b, weights = K @ rng.random(K.dims) + 0.01 * rng.standard_normal(K.dims), rng.uniform(0.01, 2, K.dims)
    with warnings.catch_warnings(record=True, action="always") as caught:
        curve = kp.damp_curve(K, b, weights=weights)
    assert [each.category for each in caught] == [kp.ConvergenceWarning] * (not room)
    if room:
        root = np.sqrt(weights).ravel()
        exact = Exact(root[:, None] * K.todense(), root * b.ravel())
        assert_allclose(curve.freedom, exact.curves(curve.damps)[1], rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda K, b: kp.choose_damp(K, b),
        lambda K, b: kp.choose_damp(K, b, weights=2.0),
        lambda K, b: kp.damp_curve(K, b),
        lambda K, b: kp.damp_curve(K, b[..., 0], np.geomspace(1e-100, 1e100, 30)),
        lambda K, b: kp.choose_rank(kp.approximate_svd(K, 3, method="reordering"), b),
    ],
)
def test_what_will_not_fit_is_refused_before_it_is_allocated(call, monkeypatch):
    K = kp.BlurOperator(np.ones((3, 4)), (200, 300))
    b = np.broadcast_to(np.float32(1), (200, 300, 2000))
    monkeypatch.setattr(_memory, "available", lambda: 100 * 2**20)

    def refuse():
        with pytest.raises(ValueError, match=r"Choosing the \w+ needs about [\d.]+ GiB"):
            call(K, b)

    assert allocated(refuse) < 30 * 2**20
