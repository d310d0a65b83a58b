import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose, assert_array_equal
from pylops.optimization import basic

import kronprec as kp
from tests import oracles
from tests.combinations import BOUNDARIES, REGULARIZERS, all_pairs

SHAPE = (9, 11)
PSF = np.random.default_rng(4).random((4, 5)) / 10
DENSE = oracles.blur_matrix(PSF, SHAPE, "zero")
PRECONDITIONERS = {
    "tsvd": lambda K, *args, **options: kp.TSVDPreconditioner(K, 12, *args, **options),
    "edge": kp.EdgePreconditioner,
    "circulant": kp.CirculantPreconditioner,
    "automatic": lambda *args, **options: kp.preconditioner(*args, **options),
}
SOLVERS = {
    "scipy lsqr": lambda A, b: spla.lsqr(A, b, atol=1e-12, btol=1e-12, iter_lim=2000)[0],
    "scipy lsmr": lambda A, b: spla.lsmr(A, b, atol=1e-12, btol=1e-12, maxiter=2000)[0],
    "pylops cgls": lambda A, b: basic.cgls(A, b, niter=400, tol=1e-18)[0],
    "pylops lsqr": lambda A, b: basic.lsqr(A, b, atol=1e-12, btol=1e-12, niter=2000)[0],
}


@pytest.fixture
def K():
    return kp.BlurOperator(PSF, SHAPE)


@pytest.fixture
def b(rng):
    return rng.random(SHAPE)


@all_pairs(kind=PRECONDITIONERS, boundary=BOUNDARIES, regularizer=REGULARIZERS)
def test_every_solver_reaches_the_dense_solution(b, boundary, regularizer, kind):
    K = kp.BlurOperator(PSF, SHAPE, boundary, center=(1, 3))
    expected = oracles.tikhonov(oracles.blur_matrix(PSF, SHAPE, boundary, (1, 3)), b.ravel(), K.dims, 0.1, regularizer)
    P = PRECONDITIONERS[kind](K, 0.1, regularizer=regularizer)
    result = kp.pcgls(K, b, P, rtol=1e-11)
    assert result.converged
    assert_allclose(result.x, expected.reshape(K.dims), atol=1e-7)
    for name, solve in SOLVERS.items():
        assert_allclose(P @ solve(*kp.preconditioned_system(K, b, P)), expected, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    "form", [np.asarray, sp.csr_array, spla.aslinearoperator, lambda A: pylops.MatrixMult(A, dtype=A.dtype)]
)
@pytest.mark.parametrize("unit", [0, 1j])
def test_any_matrix_and_any_preconditioner(rng, form, unit):
    A, b = rng.random((20, 8)) + unit * rng.random((20, 8)), rng.random((20, 2))
    x = kp.pcgls(form(A), b, form(np.diag(1 + rng.random(8))), damp=0.3, rtol=1e-12).x
    assert_allclose(x, oracles.tikhonov(A, b, (8,), 0.3), atol=1e-9)


def test_an_operator_that_returns_its_input(b):
    assert_allclose(kp.pcgls(pylops.Identity(SHAPE), b, damp=1.0).x, b / 2)


def test_complex_data(K, b):
    x = kp.pcgls(K, b + 1j * b[::-1], kp.TSVDPreconditioner(K, 5, 0.1), rtol=1e-11).x
    assert_allclose(x.ravel(), oracles.tikhonov(DENSE, (b + 1j * b[::-1]).ravel(), SHAPE, 0.1), atol=1e-8)


def test_iterates_and_histories_are_those_of_lsqr(K, b):
    iterates = []
    result = kp.pcgls(K, b, damp=0.1, callback=iterates.append)
    assert len(iterates) == result.iterations == len(result.residual_norms) - 1
    for count in 1, 2, 5:
        x = spla.lsqr(DENSE, b.ravel(), damp=0.1, iter_lim=count)[0]
        residual = b.ravel() - DENSE @ x
        assert_allclose(iterates[count - 1].ravel(), x, atol=1e-10)
        assert_allclose(result.residual_norms[count], np.linalg.norm(residual))
        normal = np.linalg.norm(DENSE.T @ residual - 0.01 * x) / np.linalg.norm(DENSE.T @ b.ravel())
        assert_allclose(result.normal_residuals[count], normal)
    assert result.normal_residuals[-1] <= 1e-6 < result.normal_residuals[-2]


@pytest.mark.parametrize("damp", [0.1, 0.003])
def test_the_tolerance_is_truly_met_on_the_fast_path(regularizer, damp):
    problem = kp.gallery.problem(kp.gallery.moffat(3.0, aspect=0.7, angle=20), (100, 120))
    P = kp.TSVDPreconditioner(problem.K, 0, damp, regularizer=regularizer)
    x = kp.pcgls(problem.K, problem.b, P, rtol=1e-9).x.ravel()
    K = pylops.signalprocessing.Convolve2D((100, 120), problem.psf, offset=problem.K.center)
    normal = (
        K.H @ (problem.b.ravel() - K @ x) - damp**2 * oracles.penalty_gram(x.reshape(100, 120), regularizer).ravel()
    )
    assert np.linalg.norm(normal) <= 1.01e-9 * np.linalg.norm(K.H @ problem.b.ravel())


def test_each_member_of_a_batch_stops_on_its_own(K, b):
    easy = np.linalg.svd(DENSE).U[:, 0].reshape(SHAPE)
    batch = np.stack([1e-8 * b, np.zeros(SHAPE), 1e8 * easy], axis=-1)
    result = kp.pcgls(K, batch, damp=0.3)
    alone = [kp.pcgls(K, batch[..., member], damp=0.3) for member in range(3)]
    assert [single.iterations for single in alone] == [result.iterations, 0, 1]
    assert result.residual_norms.shape == (result.iterations + 1, 3)
    for member, single in enumerate(alone):
        assert_allclose(result.x[..., member], single.x, atol=1e-5 * abs(single.x).max())


@pytest.mark.parametrize("scale", [1e-100, 1e100, 1e-250])
def test_scaling_b_scales_x_only(K, b, scale):
    P = kp.TSVDPreconditioner(K, 30, 0.3)
    plain, scaled = kp.pcgls(K, b, P), kp.pcgls(K, scale * b, P)
    assert scaled.iterations == plain.iterations
    assert_allclose(scaled.x / scale, plain.x, atol=1e-9)


def test_first_guess(K, b):
    x0 = oracles.tikhonov(DENSE, b.ravel(), SHAPE, 0.1).reshape(SHAPE)
    x0.flags.writeable = b.flags.writeable = False
    assert kp.pcgls(K, b, damp=0.1, x0=x0).iterations == 0
    assert_allclose(kp.pcgls(K, 2 * b, damp=0.1, x0=x0, rtol=1e-10).x, 2 * x0, atol=1e-7)
    assert_array_equal(kp.pcgls(K, 0 * b, damp=0.1, x0=x0).x, 0)


def test_arguments_override_the_preconditioners(K, b):
    x = kp.pcgls(K, b.ravel(), kp.TSVDPreconditioner(K, 0, 0.1), damp=0.4, regularizer="gradient", rtol=1e-11).x
    assert_allclose(x, oracles.tikhonov(DENSE, b.ravel(), SHAPE, 0.4, "gradient"), atol=1e-8)


def test_noise_norm_stops_at_the_first_iterate_within_it(K, b):
    result = kp.pcgls(K, b, noise_norm=1.5)
    assert (result.reason, result.converged) == ("noise_norm", True)
    assert np.linalg.norm(b.ravel() - DENSE @ result.x.ravel()) <= 1.5 < result.residual_norms[-2]


def test_failures_are_loud(K, b):
    with pytest.warns(kp.ConvergenceWarning, match="Raise maxiter"):
        result = kp.pcgls(K, b, maxiter=2)
    assert (result.converged, result.reason, result.iterations) == (False, "maxiter", 2)
    with pytest.warns(kp.ConvergenceWarning, match="full rank"):
        assert kp.pcgls(K, b, np.zeros((99, 1))).reason == "breakdown"
    with pytest.raises(ValueError, match="returned NaN"):
        kp.pcgls(pylops.Diagonal(np.array([1, np.nan])), [1, 1])


def test_iterating_past_convergence_does_no_harm(K, b):
    x = kp.pcgls(K, b, kp.TSVDPreconditioner(K, 99, 0.1), rtol=0, maxiter=300).x
    assert_allclose(x.ravel(), oracles.tikhonov(DENSE, b.ravel(), SHAPE, 0.1), atol=1e-11)


def test_single_precision(b):
    K = kp.BlurOperator(PSF.astype("f4"), SHAPE)
    x = kp.pcgls(K, b.astype(">f4"), kp.TSVDPreconditioner(K, 10, 0.1)).x
    assert x.dtype == np.float32
    assert oracles.relative_error(x, oracles.tikhonov(DENSE, b.ravel(), SHAPE, 0.1)) < 1e-3


def test_show(K, b, capsys):
    result = kp.pcgls(K, b, damp=0.1, show=True)
    *_, last, reason = capsys.readouterr().out.splitlines()
    assert (int(last.split()[0]), reason) == (result.iterations, "stopped by rtol")


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"b": np.ones((11, 9))}, ValueError, "b has shape"),
        ({"b": np.full(99, np.nan)}, ValueError, "b must be finite"),
        ({"b": np.ma.masked_less(np.arange(99), 3)}, ValueError, "b has masked"),
        ({"damp": -1}, ValueError, "damp"),
        ({"damp": np.nan}, ValueError, "damp"),
        ({"damp": "0.1"}, TypeError, "damp"),
        ({"regularizer": "tv"}, ValueError, "regularizer.*'gradient'"),
        ({"x0": np.ones(5)}, ValueError, "x0 has shape"),
        ({"x0": np.ones((99, 2))}, ValueError, "x0 holds 2"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"maxiter": 1.5}, TypeError, "maxiter"),
        ({"noise_norm": -1}, ValueError, "noise_norm"),
        ({"callback": 3}, TypeError, "callback"),
        ({"preconditioner": np.eye(5)}, ValueError, "preconditioner returns shape"),
        ({"preconditioner": "auto"}, TypeError, "preconditioner"),
    ],
)
def test_bad_input(K, b, change, error, message):
    with pytest.raises(error, match=message):
        kp.pcgls(**{"K": K, "b": b, **change})


@pytest.mark.parametrize("shape", [(8, 12), (13, 17), (19,), (3, 4, 5)])
def test_the_exact_circulant_takes_one_step_and_reports_true_norms(shape, rng):
    psf = rng.random((4, 3, 2)[: len(shape)])
    K, matrix = kp.BlurOperator(psf, shape, "periodic"), oracles.blur_matrix(psf, shape, "periodic")
    B = rng.standard_normal((K.shape[0], 3)) * [1e100, 0, 1]
    result = kp.pcgls(K, B, kp.CirculantPreconditioner(K, 0.1))
    expected = oracles.tikhonov(matrix, B, shape, 0.1)
    assert result.iterations == 1
    assert_allclose(result.x, expected, rtol=1e-8)
    assert_allclose(result.residual_norms, np.linalg.norm([B, B - matrix @ expected], axis=1), rtol=1e-8)
    other_damp = kp.pcgls(K, B, kp.CirculantPreconditioner(K, 0.1), damp=0.5, rtol=1e-11)
    assert_allclose(other_damp.x, oracles.tikhonov(matrix, B, shape, 0.5), rtol=1e-5)


@pytest.mark.parametrize("threads", ["1", "2"])
def test_a_batch_large_enough_to_be_split_matches_separate_solves(threads, monkeypatch, rng):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    K = kp.BlurOperator(kp.gallery.shake(8), (150, 170), "zero")
    P, B = kp.preconditioner(K, 0.2), rng.random((150, 170, 17)) * (np.arange(17) != 4)
    x0, noise = rng.random(B.shape), np.where(np.arange(17) == 15, 45.0, 0)
    batch = kp.pcgls(K, B, P, x0=x0, noise_norm=noise)
    for index in 0, 4, 15, 16:
        alone = kp.pcgls(K, B[..., index], P, x0=x0[..., index], noise_norm=noise[index])
        assert_allclose(batch.x[..., index], alone.x, atol=1e-4)
        assert_allclose(batch.residual_norms[-1, index], alone.residual_norms[-1], rtol=1e-5)
