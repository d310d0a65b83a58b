"""`pcgls` and `solve` on another library's b: the same x, where b is, and a plan that says where it was found."""

import gc
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls

import kronprec as kp
from kronprec.solvers.pcgls import MixedPrecisionPcgls
from tests.arrays import needs_a_library
from tests.combinations import BOUNDARIES, REGULARIZERS
from tests.oracles import blur, blur_matrix, penalty, penalty_gram, relative_error, tikhonov

pytestmark = needs_a_library
PSF = 2e-3 * np.random.default_rng(1).random((4, 5))
SHAPE = (13, 17)
CENTER = (1, 3)
DAMP = 0.05 * PSF.sum()


def problem(boundary="zero"):
    return kp.BlurOperator(PSF, SHAPE, boundary, center=CENTER), blur_matrix(PSF, SHAPE, boundary, CENTER)


def assert_stayed(result):
    assert result.converged
    assert "it iterated on" in result.plan.why
    assert "host" not in result.plan.why


@pytest.mark.parametrize(("boundary", "regularizer"), list(zip(BOUNDARIES, 2 * REGULARIZERS, strict=True)))
def test_pcgls_takes_the_hosts_steps_for_a_batch(eager_library, stays, rng, boundary, regularizer):
    K, dense = problem(boundary)
    B = 1e7 * rng.random((*SHAPE, 3)) * [1, 0, 1e-9]
    P = kp.EdgePreconditioner(K, DAMP, regularizer=regularizer)
    result = kp.pcgls(K, eager_library.put(B), P)
    assert_stayed(result)
    x = eager_library.get(result.x)
    for member in 0, 2:
        assert relative_error(x[..., member], tikhonov(dense, B[..., member].ravel(), K.dims, DAMP, regularizer)) < 2e-3
    host = kp.pcgls(K, B, P)
    assert not x[..., 1].any()
    assert abs(result.iterations - host.iterations) <= 2
    assert relative_error(result.residual_norms[:2], host.residual_norms[:2]) < 1e-9


def test_solve_with_weights_holes_a_reference_and_a_background(eager_library, rng):
    K, dense = problem("unknown")
    b, weights, reference = rng.random(SHAPE), rng.random(SHAPE), 50 * rng.random(K.dims)
    holed = np.where(rng.random(SHAPE) < 0.2, np.nan, b)
    put = eager_library.put
    options = {"weights": put(weights), "reference": put(reference), "background": 0.3, "x0": put(reference)}
    result = kp.solve(K, put(holed), DAMP, regularizer="gradient", rtol=1e-11, **options)
    roots = np.sqrt(weights * ~np.isnan(holed)).ravel()
    data = roots * (b.ravel() - 0.3 - dense @ reference.ravel())
    expected = reference.ravel() + tikhonov(roots[:, None] * dense, data, K.dims, DAMP, "gradient")
    assert "it iterated on" in result.plan.why
    assert relative_error(eager_library.get(result.x), expected) < 1e-7


def test_a_large_solve_keeps_its_mixed_precision(eager_library, stays, rng, monkeypatch):
    steps = []
    step = MixedPrecisionPcgls.step
    monkeypatch.setattr(MixedPrecisionPcgls, "step", lambda self: (steps.append(self.D.dtype), step(self)))
    psf = kp.gallery.moffat(2.0, aspect=0.6, angle=25, shape=(7, 8))
    b = rng.random((97, 120))
    result = kp.solve(kp.BlurOperator(psf, b.shape), eager_library.put(b), 0.05, rtol=1e-9)
    assert_stayed(result)
    assert set(steps) == {np.dtype(np.float32)}
    x = eager_library.get(result.x)
    adjoint = lambda y: blur(y, psf[::-1, ::-1], "zero", (3, 3))  # noqa: E731
    normal_residual = adjoint(b - blur(x, psf, "zero")) - 0.05**2 * penalty_gram(x, "identity")
    assert np.linalg.norm(normal_residual) < 2e-9 * np.linalg.norm(adjoint(b))


def test_complex_data_and_an_expression(eager_library, stays, rng):
    K, dense = problem()
    d = np.exp(6j * rng.random(SHAPE))
    b = rng.random(SHAPE) + 1j * rng.random(SHAPE)
    result = kp.pcgls(pylops.Diagonal(d, dtype=complex) @ K, eager_library.put(b), damp=5 * DAMP, rtol=1e-10)
    assert_stayed(result)
    expected = tikhonov(d.reshape(-1, 1) * dense, b.ravel(), SHAPE, 5 * DAMP)
    assert relative_error(eager_library.get(result.x), expected) < 1e-7


@pytest.mark.parametrize("with_double", [True, False])
def test_jax_iterates_in_double_precision_whatever_its_setting(jax, stays, rng, with_double):
    K, dense = problem()
    b = rng.random(SHAPE).astype(np.float32)
    with jax.enable_x64(with_double):
        result = kp.solve(K, jax.numpy.asarray(b), DAMP, rtol=1e-10, preconditioner=kp.TSVDPreconditioner(K, 0, DAMP))
        assert jax.config.jax_enable_x64 == with_double
    assert_stayed(result)
    assert result.x.dtype == (np.float64 if with_double else np.float32)
    assert relative_error(result.x, tikhonov(dense, b.ravel(), SHAPE, DAMP)) < 2e-7


def test_the_plan_names_what_needed_the_host(eager_library, rng):
    K, dense = problem()
    b = rng.standard_normal(SHAPE)
    there = eager_library.put(b)
    expected = tikhonov(dense, b.ravel(), SHAPE, DAMP)
    L = sp.csr_array(penalty(SHAPE, "laplacian"))
    banded = kp.solve(sp.csr_array(dense), b.ravel(), DAMP, method="direct").preconditioner
    positive = nnls(np.vstack([dense, DAMP * np.eye(b.size)]), np.append(b, np.zeros(b.size)))[0]
    smooth = tikhonov(dense, b.ravel(), SHAPE, DAMP, "laplacian")
    for named, iterated, x, result in [
        ("the operator", False, expected, kp.solve(sp.csr_array(dense), eager_library.put(b.ravel()), DAMP)),
        ("this method", False, expected, kp.solve(K, there, DAMP, method="edges")),
        ("the covariance", False, expected, kp.solve(K, there, DAMP, covariance=list(map(np.eye, SHAPE)))),
        ("bounds", False, positive, kp.solve(K, there, DAMP, bounds=(0, None))),
        ("the preconditioner", True, expected, kp.pcgls(K, there, banded @ pylops.Flip(banded.shape[1]), damp=DAMP)),
        ("the regularizer", True, smooth, kp.pcgls(K, there, damp=DAMP, regularizer=L)),
    ]:
        if eager_library.name != "cupy" or named != "the preconditioner":  # PyLops takes CuPy's arrays.
            assert f"to the host and back for {named}" in result.plan.why
        assert ("it iterated on" in result.plan.why) == iterated
        assert relative_error(eager_library.get(result.x), x) < 0.02


def test_the_damp_is_chosen_on_the_host(eager_library):
    scene = kp.gallery.problem("moffat", (24, 31))
    result = kp.solve(scene.K, eager_library.put(scene.b))
    assert result.damp == kp.solve(scene.K, scene.b).damp
    assert "it iterated on" in result.plan.why
    assert "the choice of damp" in result.plan.why


def test_singular_and_badly_scaled_problems_end_as_on_the_host(eager_library, rng):
    singular = rng.random((30, 4)) @ rng.random((4, 9))
    scaled = rng.random((30, 9)) * np.geomspace(1e-6, 1e6, 9)
    b = rng.random(30)
    for A in singular, scaled, scaled.T @ rng.random((30, 30)).T[:, :9] + np.eye(9), rng.random((30, 70)):
        data = b[: len(A)]
        there = kp.solve(A, eager_library.put(data), 0.0)
        assert relative_error(eager_library.get(there.x), kp.solve(A, data, 0.0).x) < 1e-4


def test_a_null_space_that_the_penalty_shares_is_left_out(eager_library, rng):
    K = kp.BlurOperator([[1.0, -1.0], [2.0, -2.0]], SHAPE, "reflexive")
    b = rng.random(SHAPE)
    x = eager_library.get(kp.solve(K, eager_library.put(b), 0.5, regularizer="gradient").x)
    stacked = np.vstack([blur_matrix(K.psf, SHAPE, "reflexive"), 0.5 * penalty(SHAPE, "gradient")])
    assert relative_error(x, np.linalg.pinv(stacked)[:, : b.size] @ b.ravel()) < 2e-3


def test_a_callback_sees_the_librarys_arrays_and_a_result_pickles(eager_library, rng):
    K, _ = problem()
    seen = []

    def callback(x):
        seen.append(eager_library.get(x))
        if len(seen) == 3:
            raise StopIteration

    result = kp.solve(K, eager_library.put(rng.random(SHAPE)), DAMP, regularizer="gradient", callback=callback)
    assert (result.reason, result.iterations) == ("callback", 3)
    assert np.array_equal(seen[-1], eager_library.get(result.x))
    assert not np.array_equal(seen[0], seen[-1])
    if eager_library.name != "strict":
        assert b"DeviceArray" not in pickle.dumps(result)


@pytest.mark.parametrize(("bad", "message"), [(np.nan, "b has masked entries or NaN"), (np.inf, "b must be finite")])
def test_bad_data_is_named(eager_library, bad, message):
    b = np.ones(SHAPE)
    b[3, 4] = bad
    with pytest.raises(ValueError, match=message):
        kp.pcgls(problem()[0], eager_library.put(b))


@pytest.mark.filterwarnings("ignore:Attempting to run cu")  # PyTorch says so in each new thread.
def test_a_gpu_replays_the_preconditioner_as_a_graph(torch, rng, monkeypatch):
    if not torch.cuda.is_available():
        pytest.skip("it needs a GPU")
    replays = []
    replay = torch.cuda.CUDAGraph.replay
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda graph: (replays.append(graph), replay(graph)))
    K, dense = problem()
    P = kp.EdgePreconditioner(K, DAMP)
    data = rng.random((6, *SHAPE))
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda b: kp.pcgls(K, torch.tensor(b, device="cuda"), P, rtol=1e-10), data))
    assert len(set(replays)) == 1
    for b, result in zip(data, results, strict=True):
        assert abs(result.iterations - kp.pcgls(K, b, P, rtol=1e-10).iterations) <= 1
        assert relative_error(result.x.cpu().numpy(), tikhonov(dense, b.ravel(), SHAPE, DAMP)) < 1e-7


def test_holes_under_a_penalty_that_ignores_the_level(library, rng):
    b = np.where(rng.random(SHAPE) < 0.2, np.nan, 40 + rng.random(SHAPE))
    result = kp.solve(pylops.Identity(SHAPE), library.put(b), 0.7, regularizer="gradient")
    expected = tikhonov(np.diag(1.0 * ~np.isnan(b.ravel())), np.nan_to_num(b).ravel(), SHAPE, 0.7, "gradient")
    assert relative_error(library.get(result.x), expected) < 1e-6


@pytest.mark.parametrize("kind", ["band", "equation"])
def test_no_array_of_another_library_reaches_lapack(eager_library, rng, kind):
    """Each one that did would cost NumPy's type a reference, until Python crashed."""
    if kind == "band":
        K = sp.diags_array([rng.random(299) * 1j, 3 + rng.random(300)], offsets=[1, 0], format="csr")
        M = kp.preconditioner(K, 0.1, n_rhs=1000).M
    else:
        M = kp.approximate_inverse(kp.KroneckerSum([[rng.random((n, n)) for n in (6, 9)] for _ in range(2)]))
    x = eager_library.put(rng.random(M.shape[1]) + 1j)
    counts = []
    for _ in range(4):
        M @ x
        gc.collect()
        counts.append([sys.getrefcount(np.dtype(each)) for each in (float, complex)])
    assert np.all(np.diff(counts, axis=0) >= 0)
