"""What keeps us level with what the user had: the choice for stock solvers, cheap detection, and bounded set-ups."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla
from pylops.optimization.basic import cgls

import kronprec as kp
from kronprec import gallery
from kronprec.preconditioners import cost_model, select
from kronprec.preconditioners.base import Target, Traits
from kronprec.preconditioners.edge import rim
from kronprec.preconditioners.edge.seam import Circulant, correction
from kronprec.structure.normal import Normal
from kronprec.structure.sizes import column_norms
from tests import oracles
from tests.combinations import BOUNDARIES, REGULARIZERS, all_pairs
from tests.oracles import blur_matrix, relative_error, tikhonov


def counted(function, calls):
    return lambda *given, **options: calls.append(1) or function(*given, **options)


@all_pairs(boundary=BOUNDARIES, regularizer=REGULARIZERS, shape=[(31, 38), (32, 37), (9, 12, 11)])
def test_the_stacked_operator_is_its_parts(rng, boundary, regularizer, shape):
    K = kp.BlurOperator(rng.random((4, 5, 3)[: len(shape)]), shape, boundary)
    P = kp.EdgePreconditioner(K, 0.5, regularizer=regularizer)
    A, rhs = kp.preconditioned_system(K, rng.random(shape), P)
    y, u = rng.standard_normal((A.shape[1], 2)) @ np.diag([1, 1j]), rng.standard_normal(len(rhs))
    x, image = P @ y, A @ y
    np.testing.assert_allclose(image[: K.shape[0]], K @ x, atol=1e-9)
    energy = x[:, 0].real @ oracles.penalty_gram(x[:, 0].real.reshape(K.dims), regularizer).ravel()
    assert np.linalg.norm(image[K.shape[0] :, 0]) ** 2 == pytest.approx(0.25 * energy)
    np.testing.assert_allclose(u @ image, (A.H @ u) @ y)
    np.testing.assert_allclose(P @ (P.H @ x), P.M @ x, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_under_the_unknown_boundary_k_shares_a_transform_with_p(rng, monkeypatch, dtype):
    psf, calls = rng.random((4, 5)).astype(dtype), []
    K = kp.BlurOperator(psf, (15, 22), "unknown")
    P = kp.preconditioner(K, 0.5)
    A, dense = kp.preconditioned_system(K, np.ones(K.dimsd, dtype), P)[0], P @ np.eye(P.shape[1])
    expected = np.vstack([oracles.blur_matrix(psf, K.dimsd, "unknown") @ dense, 0.5 * dense])
    monkeypatch.setattr(K, "apply", counted(K.apply, calls))
    for operator, matrix in (A, expected), (A.H, expected.T):
        found = operator @ np.eye(operator.shape[1], dtype=dtype)
        assert (found.dtype, calls) == (dtype, [])
        assert relative_error(found, matrix) < 1000 * np.finfo(dtype).eps


def test_cgls_takes_few_steps_under_the_zero_boundary():
    problem = gallery.problem(gallery.gaussian(2.5, aspect=0.5, angle=30), (100, 120), scene="landscape")
    K, b = problem.K, problem.b.ravel()
    P = kp.EdgePreconditioner(K, 0.02)
    # The set-up skipped the frequencies and the taps that do not matter.
    assert all(0 < len(seam.active) < 0.6 * 60 and len(seam.positions) < 30 for seam in P.edges.seams)
    exact = spla.lsqr(K, b, 0.02, atol=1e-9, btol=1e-9)[0]
    assert relative_error(P @ cgls(*kp.preconditioned_system(K, b, P), niter=22, tol=0)[0], exact) < 1e-4


FIXED = ["zero", "reflexive", "mirror", "antireflective"]


def patched(K, damp, regularizer="identity"):
    return select.CANDIDATES["patched"](Normal.read(K, damp, regularizer))


@pytest.mark.parametrize(("boundary", "damp"), [("reflexive", 0.1), ("mirror", 0.1), ("antireflective", 0.2)])
def test_what_a_stock_solver_would_lose_by_is_left_out(boundary, damp):
    assert "Identity" in repr(kp.preconditioner(kp.BlurOperator(gallery.shake(31, seed=4), (96, 120), boundary), damp))


@all_pairs(boundary=FIXED, regularizer=REGULARIZERS[:2], unit=[1e-9, 1e7])
def test_the_patches_are_solved_exactly_and_the_rest_nearly(rng, boundary, regularizer, unit):
    psf, shape, center = unit * rng.random((3, 4)) / 6, (17, 22), (0, 2)
    P = patched(kp.BlurOperator(psf, shape, boundary, center=center), 0.05 * unit, regularizer)
    N = oracles.normal_matrix(oracles.blur_matrix(psf, shape, boundary, center), shape, 0.05 * unit, regularizer)
    F, count = P @ np.eye(P.shape[1]), P.patches.pixels.size
    np.testing.assert_allclose(F.T @ N @ F[:, -count:], np.eye(P.shape[1])[:, -count:], atol=1e-8)
    assert relative_error(P.H @ np.eye(len(N)), F.T) < 1e-12
    assert relative_error(P.M @ np.eye(len(N)), F @ F.T) < 1e-12
    root = np.linalg.cholesky(N)
    low, high = np.quantile(np.linalg.eigvalsh(root.T @ F @ F.T @ root), [0.05, 0.95])
    assert 0.4 < low < high < 1.3


@pytest.mark.parametrize("boundary", FIXED)
def test_a_point_symmetric_psf_gets_the_same_rims_in_real_arithmetic(rng, monkeypatch, boundary):
    half, calls = rng.random((3, 5)), []
    K = kp.BlurOperator(half + np.flip(half), (17, 22), boundary)
    monkeypatch.setattr(rim, "_real_root", counted(rim._real_root, calls))
    real = patched(K, 0.5, "gradient")
    monkeypatch.setattr(rim, "is_point_symmetric", lambda K: False)
    y = rng.standard_normal(real.shape[1])
    assert relative_error(real @ y, patched(K, 0.5, "gradient") @ y) < 1e-11
    assert len(calls) == 2


@all_pairs(boundary=FIXED, axis=[0, 1], regularizer=REGULARIZERS[:2])
def test_a_rim_inverts_a_blur_along_its_axis(rng, boundary, axis, regularizer):
    psf, size = rng.random(5), 19
    K = kp.BlurOperator(np.expand_dims(psf, 1 - axis), np.roll((size, 6), axis), boundary, center=np.roll((1, 0), axis))
    N = Normal.read(K, 0.3, regularizer)
    G = Circulant(N, tuple(np.roll((24, 6), axis).tolist()), 0.01)
    rims, weights = [rim.Rim(N, axis, G)], G.weights.spectrum
    x = rng.standard_normal(size)
    Z = np.fft.rfft2(np.moveaxis(np.outer(x, np.ones(6)), 0, axis), G.grid)
    Z = weights * (Z + correction(rims, weights * Z))
    found = np.fft.irfft2(Z + weights * correction(rims, Z), G.grid)
    normal = oracles.normal_matrix(oracles.blur_matrix(psf, (size,), boundary, (1,)), (size,), 0.3, regularizer)
    assert relative_error(found.take(0, 1 - axis)[:size], np.linalg.solve(normal + 0.01 * np.eye(size), x)) < 1e-9


@pytest.mark.parametrize("boundary", FIXED)
def test_lsqr_takes_few_steps_on_a_motion_blur(boundary):
    problem = gallery.problem(gallery.motion(9, angle=55), (110, 140), scene="landscape", boundary=boundary)
    K, b = problem.K, problem.b.ravel()
    P = kp.preconditioner(K, 0.02)
    assert P.traits.name == "PatchedPreconditioner"
    exact = kp.solve(K, b, 0.02, rtol=1e-9).x
    y = spla.lsqr(*kp.preconditioned_system(K, b, P), atol=0, btol=0, iter_lim=24)[0]
    assert relative_error(P @ y, exact) < 1e-4
    assert relative_error(kp.pcgls(K, b, P, rtol=1e-9).x, exact) < 1e-5


def test_a_smooth_psf_gets_small_patches_and_hardly_a_shift():
    psfs = gallery.gaussian(1.6, aspect=0.6, angle=30), gallery.motion(9, angle=55)
    smooth, line = (patched(kp.BlurOperator(psf, (110, 140), "reflexive"), 0.02) for psf in psfs)
    assert smooth.traits.shift < 0.02**2 < line.traits.shift
    assert 2 * smooth.patches.pixels.size < line.patches.pixels.size


@pytest.mark.parametrize("psf", [[[2.0]], [[1, 2, 0, 0]], [[1], [-1]], np.pad([[1, 3], [2, 1]], (3, 0))])
@pytest.mark.parametrize("damp", [1e-5, 30.0])
def test_patches_take_a_degenerate_psf_in_single_precision_and_pickle(rng, psf, damp):
    P = patched(kp.BlurOperator(np.float32(psf), (9, 14), "mirror"), damp, "gradient")
    y = rng.standard_normal((P.shape[1], 2)).astype(np.float32)
    assert (P @ y).dtype == np.float32
    assert np.isfinite(P @ y).all()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(P)) @ y, P @ y)


@pytest.mark.parametrize(("taps", "offset"), [((4, 7), (0, 5)), ((5, 6), (2, 3)), ((3, 3), (2, 0))])
def test_a_stock_convolution_takes_one_product(rng, monkeypatch, taps, offset):
    psf, b, calls = rng.random(taps), rng.random((21, 26)), []
    A = pylops.signalprocessing.Convolve2D(b.shape, psf, offset=offset)
    exact = oracles.tikhonov(A.todense(), b.ravel(), b.shape, 0.5)
    for name in "convolve", "correlate":
        monkeypatch.setattr(A, name, counted(getattr(A, name), calls))
    assert relative_error(kp.solve(A, b, 0.5).x, exact) < 1e-3
    P = kp.preconditioner(A, 0.5)
    assert relative_error(kp.pcgls(A, b, P, rtol=1e-9).x, exact) < 1e-5
    assert relative_error(P @ spla.lsqr(*kp.preconditioned_system(A, b, P), atol=1e-9, btol=1e-9)[0], exact) < 1e-5
    assert len(calls) == 3


def test_a_stock_convolution_that_was_tampered_with_gets_its_own_solution(rng):
    A, b = pylops.signalprocessing.Convolve2D((21, 26), rng.random((4, 5)), offset=(1, 2)), rng.random((21, 26))
    A.convolve, A.correlate = A.correlate, A.convolve
    exact = oracles.tikhonov(A.todense(), b.ravel(), b.shape, 0.5)
    assert relative_error(kp.solve(A, b, 0.5).x, exact) < 1e-3
    assert relative_error(kp.pcgls(A, b, kp.preconditioner(A, 0.5), rtol=1e-9).x, exact) < 1e-5


def test_with_no_structure_probing_takes_a_tenth_of_the_products(rng):
    A, calls = rng.standard_normal((1200, 1050)) / np.arange(1, 1051) ** 0.5, []
    K = pylops.FunctionOperator(lambda x: calls.append(1) or A @ x, lambda y: calls.append(1) or A.T @ y, *A.shape)
    result = kp.pcgls(K, rng.random(1200), kp.preconditioner(K, 0.1))
    assert result.iterations > 100
    assert len(calls) < 1.1 * 2 * result.iterations


def test_a_cubic_set_up_is_refused_by_name_and_declined_by_the_choice():
    psf = gallery.shake(191)
    with pytest.raises(ValueError, match=r"matrices of order \d+, or about \d+ s; crop the PSF"):
        kp.EdgePreconditioner(kp.BlurOperator(psf, (1024, 1024)), 0.02)
    frames = pylops.VStack([kp.BlurOperator(each, (200, 220), "unknown") for each in (psf, psf.T)])
    assert "edges is not worth its cost" in repr(kp.preconditioner(frames, 0.02))


def every_kind(rng):
    """Yield an operator and its preconditioner, for each way that one is built."""
    psf, shape = kp.gallery.moffat(2.0, shape=(5, 7)), (9, 12)
    lopsided = rng.random((3, 4))
    for boundary in "zero", "periodic", "reflexive", "mirror", "unknown":
        for kernel in psf, lopsided:
            K = kp.BlurOperator(kernel, shape, boundary)
            for build in kp.preconditioner, kp.EdgePreconditioner, kp.CirculantPreconditioner:
                yield K, build(K, 0.1)
    K = kp.BlurOperator(lopsided, shape)
    yield K, patched(K, 0.1)
    K = kp.BlurOperator(psf, shape)
    for rank in 0, 20:
        yield K, kp.TSVDPreconditioner(K, rank, 0.1)
    periodic = kp.BlurOperator(lopsided, shape, "periodic")
    matrix = rng.standard_normal((300, 200))
    for A in (
        matrix,
        matrix[:40, :12],
        spla.aslinearoperator(matrix),
        2 * kp.BlurOperator(lopsided[0], 50),
        pylops.BlockDiag([K, periodic]),
        periodic @ pylops.signalprocessing.DCT(shape).H,
        pylops.Diagonal(1.0 * (rng.random(shape) > 0.3)) @ kp.KroneckerSum([(np.tri(9), np.tri(12))]),
    ):
        yield A, kp.preconditioner(A, 0.1)


def test_a_preconditioner_as_m_is_right_or_refused(rng):
    outcomes = set()
    for K, P in every_kind(rng):
        A = spla.aslinearoperator(K) @ np.eye(K.shape[1])
        N, right = A.T @ A + 0.01 * np.eye(A.shape[1]), A.T @ rng.standard_normal(len(A))
        outcomes.add(P.shape == N.shape)
        if P.shape == N.shape:
            assert relative_error(spla.minres(N, right, M=P, rtol=1e-12)[0], np.linalg.solve(N, right)) < 1e-6, P
        else:
            with pytest.raises(ValueError, match="shape"):
                spla.minres(N, right, M=P)
        assert relative_error(P @ (P.H @ right), P.M @ right) < 1e-9, P
    assert outcomes == {True, False}


def test_a_preconditioner_is_immutable(rng):
    K = kp.BlurOperator(rng.random((3, 4)), (9, 12))
    P = kp.TSVDPreconditioner(K, 5, 0.1)
    for name in "damp", "regularizer", "traits", "weights", "rank", "dims", "dimsd", "shape", "dtype":
        with pytest.raises(AttributeError):
            setattr(P, name, getattr(P, name))


class Jacobi(kp.Preconditioner):
    """A new class, which states no kind."""

    def __init__(self, N):
        super().__init__(Target.of(N), Traits("Jacobi", "the diagonal of N"))
        self.scales = 1 / column_norms(N, None)

    def _forward(self, X):
        return self.scales * X

    _backward = _forward


def test_a_preconditioner_of_a_new_class_is_chosen_and_pickles(rng, monkeypatch):
    monkeypatch.setattr(select, "RULES", [lambda N, n_rhs, choose: (Jacobi, "it is the only rule")])
    A = rng.standard_normal((200, 20)) * np.geomspace(1, 30, 20)
    b = rng.standard_normal(200)
    P = pickle.loads(pickle.dumps(kp.preconditioner(A, 0.1)))
    result = kp.pcgls(A, b, P, rtol=1e-10)
    assert (type(P), result.plan.preconditioner) == (Jacobi, "Jacobi")
    assert relative_error(result.x, oracles.tikhonov(A, b, (20,), 0.1)) < 1e-8
    with pytest.raises(AttributeError, match="immutable"):
        P.traits = None


@pytest.mark.parametrize("boundary", ["zero", "reflexive", "unknown"])
def test_lsqr_is_right_in_single_precision_at_a_tight_tolerance(rng, boundary):
    psf = (rng.random((7, 6)) ** 4 / 8).astype(np.float32)
    A = blur_matrix(psf.astype(float), (32, 35), boundary)
    b = (A @ rng.random(A.shape[1])).astype(np.float32)
    K = kp.BlurOperator(psf, (32, 35), boundary)
    P = kp.preconditioner(K, 0.01)
    x = P @ spla.lsqr(*kp.preconditioned_system(K, b, P), atol=1e-8, btol=1e-8)[0]
    assert relative_error(x, tikhonov(A, b, K.dims, 0.01)) < 1e-4


def test_many_right_hand_sides_make_room_for_larger_rims(monkeypatch):
    monkeypatch.setattr(cost_model, "_MOST_ENTRIES", 0)
    K = kp.BlurOperator(kp.gallery.moffat(5.0, aspect=0.6, angle=25, shape=21), (200, 240))
    names = [type(kp.preconditioner(K, 1e-3, n_rhs=count)).__name__ for count in (1, 100)]
    assert [name == "PatchedPreconditioner" for name in names] == [False, True]


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize(("boundary", "damp"), [("unknown", 0.08), ("zero", 0.02)])
def test_a_very_wide_psf_leaves_a_stock_solver_too_few_iterations_to_save(rng, boundary, damp, unit):
    def blur(shape):
        psf = rng.random(shape) ** 4
        return kp.BlurOperator(unit * psf / psf.sum(), (120, 90), boundary)

    assert kp.preconditioner(blur((7, 6)), damp * unit).traits.name != "IdentityPreconditioner"
    K = blur((70, 64))
    b = K @ rng.random(K.shape[1])
    P = kp.preconditioner(K, damp * unit)
    assert kp.preconditioned_system(K, b, P)[0].P is None
    # Our own solver's steps are cheaper, so it still takes a preconditioner, and P stays what it was.
    result = kp.pcgls(K, b, P)
    assert result.plan.preconditioner != "none"
    assert result.iterations < kp.pcgls(K, b, damp=damp * unit).iterations / 1.3
    for kept in P, pickle.loads(pickle.dumps(P)):
        np.testing.assert_array_equal(kept @ result.x, result.x)


@pytest.mark.parametrize(("regularizer", "damp"), [("identity", 1e-4), ("gradient", 1e-3)])
def test_a_very_wide_psf_keeps_its_preconditioner_where_plain_steps_are_many(regularizer, damp):
    K = kp.BlurOperator(kp.gallery.gaussian(10.0, shape=(47, 63)), (48, 64), "unknown")
    assert isinstance(kp.preconditioner(K, damp, regularizer=regularizer), kp.EdgePreconditioner)
