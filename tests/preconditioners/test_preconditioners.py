import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz

import kronprec as kp
from kronprec import gallery
from kronprec.preconditioners.block_spectral import column_preconditioner
from kronprec.preconditioners.edge.toeplitz import ToeplitzInverses
from kronprec.preconditioners.transforms import cosine_preconditioner
from kronprec.structure.normal import Normal
from tests.combinations import BOUNDARIES, REGULARIZERS, all_pairs
from tests.oracles import blur_matrix, kron_sum, normal_matrix, penalty_gram, random_geometry, relative_error, tikhonov

BUILDERS = {
    "rank 0": lambda K, damp, **options: kp.TSVDPreconditioner(K, 0, damp, **options),
    "corner": lambda K, damp, **options: kp.TSVDPreconditioner(K, K.shape[1] // 2, damp, **options),
    "baseline": lambda K, damp, **options: kp.TSVDPreconditioner(K, 2, damp, method="baseline", **options),
    "one-term": lambda K, damp, **options: kp.TSVDPreconditioner(K, 2, damp, method="one-term", **options),
    "circulant": kp.CirculantPreconditioner,
    "edge": kp.EdgePreconditioner,
    "automatic": kp.preconditioner,
}


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


def dense(operator):
    return operator @ np.eye(operator.shape[1])


@all_pairs(name=BUILDERS, boundary=BOUNDARIES, regularizer=REGULARIZERS, seed=range(4))
def test_every_preconditioner_is_consistent_and_leads_to_the_dense_solution(name, boundary, regularizer, seed, rng):
    psf, shape, center = random_geometry(seed)
    K, matrix = (make(psf / psf.sum(), shape, boundary, center=center) for make in (kp.BlurOperator, blur_matrix))
    P, b = BUILDERS[name](K, 0.05, regularizer=regularizer), rng.standard_normal(K.shape[0])
    factor = dense(P)
    assert relative_error(dense(P.H), factor.T) < 1e-10
    assert relative_error(dense(P.M), factor @ factor.T) < 1e-8
    assert np.linalg.eigvalsh(dense(P.M))[0] > 0
    assert relative_error(kp.pcgls(K, b, P, rtol=1e-12).x, tikhonov(matrix, b, K.dims, 0.05, regularizer)) < 1e-6


@all_pairs(name=BUILDERS, boundary=BOUNDARIES, regularizer=REGULARIZERS)
def test_stock_solvers_reach_the_dense_solution(name, boundary, regularizer, rng):
    psf = rng.random((4, 3)) / 6
    K, b = kp.BlurOperator(psf, (7, 9), boundary), rng.standard_normal(63)
    P = BUILDERS[name](K, 0.1, regularizer=regularizer)
    A, rhs = kp.preconditioned_system(K, b, P)
    expected = tikhonov(blur_matrix(psf, (7, 9), boundary), b, K.dims, 0.1, regularizer)
    assert pylops.utils.dottest(P, rtol=1e-8)
    assert relative_error(P @ spla.lsqr(A, rhs, atol=1e-13, btol=1e-13, iter_lim=2000)[0], expected) < 1e-7


def test_pickles_and_keeps_single_precision(build, boundary, rng):
    P = build(kp.BlurOperator(rng.random((4, 3), np.float32), (7, 9), boundary), 0.3)
    y = rng.standard_normal(P.shape[1], np.float32)
    assert_array_equal(pickle.loads(pickle.dumps(P)) @ y, P @ y)
    assert (P @ y).dtype == (P.H @ (P @ y)).dtype == (P.M @ (P @ y)).dtype == np.float32


@pytest.mark.parametrize(
    ("name", "boundary", "regularizer", "psf"),
    [
        ("circulant", "periodic", "identity", np.arange(12.0).reshape(3, 4)),
        ("edge", "periodic", "identity", np.arange(12.0).reshape(3, 4)),
        ("rank 0", "zero", "identity", np.outer([1, 3, 2], [4, 1, 2, 1])),
        ("automatic", "reflexive", "gradient", gallery.defocus(2.0)),
        ("edge", "unknown", "identity", np.arange(1.0, 5.0).reshape(4, 1)),
    ],
)
def test_is_the_exact_inverse_where_theory_says_so(name, boundary, regularizer, psf):
    K = kp.BlurOperator(psf, (7, 9), boundary)
    normal = normal_matrix(blur_matrix(psf, (7, 9), boundary), K.dims, 0.2, regularizer)
    assert_allclose(dense(BUILDERS[name](K, 0.2, regularizer=regularizer).M) @ normal, np.eye(len(normal)), atol=1e-6)


@all_pairs(shape=[(3, 5, 6), (5, 3, 6), (6, 5, 3)], boundary=BOUNDARIES, regularizer=REGULARIZERS)
def test_a_volumes_columns_are_inverted_exactly(shape, boundary, regularizer, rng):
    psf = rng.random((3, 4, 2))
    K = kp.BlurOperator(psf, shape, boundary)
    normal = normal_matrix(blur_matrix(psf, shape, boundary), K.dims, 0.01, regularizer)
    P = column_preconditioner(Normal.read(K, 0.01, regularizer))
    factor, index = dense(P), np.moveaxis(np.arange(K.shape[1]).reshape(K.dims), np.argmin(K.dims), -1)
    assert relative_error(dense(P.H), factor.T) < 1e-10
    assert relative_error(dense(P.M), factor @ factor.T) < 1e-10
    blocks = (factor.T @ normal @ factor)[index[..., None], index[..., None, :]]
    assert_allclose(blocks - np.eye(min(K.dims)), 0, atol=1e-4)


def test_a_full_corner_is_exact(boundary, regularizer, rng):
    psf = rng.random((4, 3))
    K = kp.BlurOperator(psf, (5, 6), boundary)
    normal = normal_matrix(blur_matrix(psf, (5, 6), boundary), K.dims, 0.2, regularizer)
    P = kp.TSVDPreconditioner(K, K.shape[1], 0.2, regularizer=regularizer)
    assert_allclose(dense(P.M) @ normal, np.eye(len(normal)), atol=1e-8)


def test_columns_outside_the_corner_are_scaled_by_their_true_norms(boundary, regularizer, rng):
    psf = rng.random((4, 3))
    K = kp.BlurOperator(psf, (5, 6), boundary)
    P = dense(kp.TSVDPreconditioner(K, 0, 0.2, regularizer=regularizer))
    normal = normal_matrix(blur_matrix(psf, (5, 6), boundary), K.dims, 0.2, regularizer)
    assert_allclose(np.diag(P.T @ normal @ P)[:-1], 1)


@pytest.mark.parametrize("method", ["reordering", "baseline", "one-term"])
def test_without_damp_the_small_values_are_held_at_the_kth(method):
    psf = gallery.gaussian(2.0)
    P = kp.TSVDPreconditioner(kp.BlurOperator(psf, (12, 10)), 15, method=method)
    s = np.linalg.svd(blur_matrix(psf, (12, 10), "zero"), compute_uv=False)
    assert_allclose(np.linalg.norm(dense(P), 2), 1 / s[14], rtol=1e-8)


@all_pairs(name=BUILDERS, boundary=BOUNDARIES, damp=[0.0, 0.02], disk=[False, True])
def test_survives_zeros_in_the_transform(name, boundary, damp, disk, rng):
    psf = gallery.defocus(3.0) > 0 if disk else np.ones((4, 4))
    K = kp.BlurOperator(psf / psf.sum(), (12, 16), boundary)
    b = K @ rng.random(K.dims)
    assert relative_error(K @ kp.pcgls(K, b, BUILDERS[name](K, damp), rtol=1e-5).x, b) < 0.02


@pytest.mark.parametrize(
    "psf", [gallery.shake(seed=5), gallery.defocus(6.0), gallery.gaussian(3, aspect=0.4, angle=30)]
)
def test_the_unknown_boundary_takes_few_iterations(psf, regularizer):
    problem = gallery.problem(psf, (100, 130), scene="landscape", boundary="unknown")
    result = kp.pcgls(problem.K, problem.b, kp.preconditioner(problem.K, 0.02, regularizer=regularizer), rtol=1e-6)
    assert result.iterations <= (40 if regularizer == "laplacian" else 20)


@pytest.mark.parametrize("boundary", ["zero", "reflexive", "mirror"])
def test_the_edge_preconditioner_saves_iterations_on_closed_boundaries(boundary):
    problem = gallery.problem(gallery.shake(11, seed=5), (60, 70), scene="landscape", boundary=boundary)
    plain = kp.pcgls(problem.K, problem.b, damp=0.02)
    assert kp.pcgls(problem.K, problem.b, kp.EdgePreconditioner(problem.K, 0.02)).iterations < 0.6 * plain.iterations


@all_pairs(name=["rank 0", "automatic"], boundary=BOUNDARIES, regularizer=REGULARIZERS)
def test_the_shortcuts_for_large_images_keep_the_true_tolerance(name, boundary, regularizer):
    psf = gallery.speckle(4.0, frames=8, shape=(24, 31))
    problem = gallery.problem(psf, (100, 110), scene="landscape", boundary=boundary)
    K, b = problem.K, problem.b
    x = kp.pcgls(K, b, BUILDERS[name](K, 0.03, regularizer=regularizer)).x
    residual = K.H @ (b - K @ x) - 0.03**2 * penalty_gram(x, regularizer)
    assert np.linalg.norm(residual) <= 1e-6 * np.linalg.norm(K.H @ b)


def test_m_speeds_up_scipys_cg():
    problem = gallery.problem("moffat", (40, 50))
    K, steps = problem.K, []
    normal = K.H @ K + 0.02**2 * pylops.Identity(K.shape[1])
    for M in None, kp.TSVDPreconditioner(K, 50, 0.02).M:
        iterates = []
        assert spla.cg(normal, K.H @ problem.b.ravel(), M=M, rtol=1e-8, callback=iterates.append)[1] == 0
        steps.append(len(iterates))
    assert steps[1] < steps[0] / 4


@pytest.mark.parametrize(
    ("psf", "boundary", "expected"),
    [
        (gallery.shake(), "periodic", "Circulant"),
        (gallery.shake(), "unknown", "Edge"),
        (gallery.defocus(), "reflexive", "Cosine"),
        (gallery.moffat(), "zero", "TSVD"),
    ],
)
def test_the_choice_is_named_and_explained(psf, boundary, expected):
    K = kp.BlurOperator(psf, (128, 100), boundary)
    description = repr(kp.preconditioner(K, 0.005))
    assert description.startswith(f"<{expected}Preconditioner")
    assert "chosen because" in description
    assert description == repr(kp.preconditioner(K, 0.005))


def test_the_choice_ignores_the_scale_of_the_psf(boundary):
    choices = [
        type(kp.preconditioner(kp.BlurOperator(scale * gallery.motion(), (64, 80), boundary), 0.02 * scale))
        for scale in (1e-6, 1, 1e6)
    ]
    assert len(set(choices)) == 1


def test_an_operator_without_structure_gets_the_identity_with_its_damp(rng):
    matrix, b = rng.standard_normal((9, 6)), rng.standard_normal(9)
    P = kp.preconditioner(matrix, 0.5)
    assert "no known structure" in repr(P)
    assert relative_error(kp.pcgls(matrix, b, P, rtol=1e-12).x, tikhonov(matrix, b, (6,), 0.5)) < 1e-10


@pytest.mark.parametrize("kind", ["sum", "varying"])
def test_sums_and_varying_blurs_are_preconditioned_like_blurs(build, kind, rng):
    blur = kp.VaryingBlurOperator(rng.random((2, 3, 3, 4)) / 6, (8, 9))
    K, b = kp.decompose(blur, 3) if kind == "sum" else blur, rng.standard_normal(72)
    assert relative_error(kp.pcgls(K, b, build(K, 0.1), rtol=1e-12).x, tikhonov(dense(K), b, K.dims, 0.1)) < 1e-8


def test_toeplitz_inverses_match_dense_solves(rng):
    lags = np.fft.fft(rng.random((16, 3)) + 0.1, axis=0)[:5]
    X = rng.standard_normal((2, 5, 3)) + 1j * rng.standard_normal((2, 5, 3))
    expected = np.stack([np.linalg.solve(toeplitz(lags[:, f]), X[..., f].T).T for f in range(3)], axis=-1)
    inverses = ToeplitzInverses(lags)
    assert_allclose(inverses.solve(X), expected)
    assert_allclose(inverses.root(inverses.root_adjoint(X)), expected)


@pytest.mark.parametrize(
    ("damp", "options", "message"),
    [(-1.0, {}, "damp"), (np.nan, {}, "damp"), (0.1, {"regularizer": "curvature"}, "'identity', 'gradient'")],
)
def test_bad_options_are_named(build, damp, options, message):
    with pytest.raises(ValueError, match=message):
        build(kp.BlurOperator(np.ones((2, 2)), (4, 5)), damp, **options)


@pytest.mark.parametrize(("rank", "message"), [(-1, "rank"), (256**2 + 1, "rank"), (30_000, "memory limit")])
def test_bad_ranks_are_named(rank, message):
    with pytest.raises(ValueError, match=message):
        kp.TSVDPreconditioner(kp.BlurOperator(np.ones((2, 2)), (256, 256)), rank, 0.1)


def test_the_edge_preconditioner_needs_a_psf():
    with pytest.raises(TypeError, match="no PSF"):
        kp.EdgePreconditioner(kp.KroneckerSum([(np.eye(2), np.eye(3))]), 0.1)


@pytest.mark.parametrize("shape", [(9, 13), (8, 14), (3, 700)], ids=["fast", "awkward", "long"])
def test_cosines_leave_little_to_do_under_the_mirror_boundary(shape, rng):
    K = kp.BlurOperator(gallery.defocus(1.0), shape, "mirror")
    P, b = cosine_preconditioner(Normal.read(K, 0.01, "identity")), rng.random(shape)
    assert pylops.utils.dottest(P, rtol=1e-10)
    assert kp.pcgls(K, b, P).iterations < kp.pcgls(K, b, damp=0.01).iterations / 3


@pytest.mark.parametrize("explicit", [False, True])
def test_with_no_psf_the_circulant_is_the_nearest_to_the_normal_matrix(explicit, rng):
    terms = [(rng.random((6, 6)), rng.random((5, 5))) for _ in range(2)]
    matrix, waves = kron_sum(terms), np.kron(*(np.fft.fft(np.eye(size), norm="ortho") for size in (6, 5)))
    damp = np.linalg.norm(matrix, 2)  # One so large gets no shift.
    eigenvalues = np.sum(np.abs(matrix @ waves) ** 2, axis=0) + damp**2
    P = kp.CirculantPreconditioner(matrix if explicit else kp.KroneckerSum(terms), damp, dims=(6, 5))
    assert relative_error(P.M @ np.eye(30), (waves / eigenvalues) @ waves.conj()) < 1e-10


def test_a_sum_in_which_no_term_dominates_gets_fast_diagonalisation(rng):
    terms = [(rng.standard_normal((20, 12)), rng.standard_normal((18, 14))) for _ in range(4)]
    K, b = kp.KroneckerSum(terms), rng.random(360)
    P = kp.preconditioner(K, 0.1)
    assert repr(P).startswith("<PencilPreconditioner")
    assert relative_error(kp.pcgls(K, b, P, rtol=1e-10).x, tikhonov(kron_sum(terms), b, K.dims, 0.1)) < 1e-7


@pytest.mark.parametrize("stored", [False, True])
def test_a_deferred_one_is_built_for_a_stock_solver_or_a_pickle(stored, rng):
    A, b = rng.standard_normal((300, 200)) * np.logspace(0, -3, 200), rng.standard_normal(300)
    K = spla.LinearOperator(A.shape, A.dot, A.T.dot)
    P = kp.preconditioner(K, 0.01)
    assert repr(P).startswith("<DeferredPreconditioner")
    P = pickle.loads(pickle.dumps(P)) if stored else P
    y, _, iterations = spla.lsqr(*kp.preconditioned_system(K, b, P), atol=1e-10, btol=1e-10)[:3]
    assert iterations <= 3
    assert relative_error(P @ y, tikhonov(A, b, (200,), 0.01)) < 1e-6
