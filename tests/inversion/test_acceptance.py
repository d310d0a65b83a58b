"""The acceptance test, on problems whose weakest directions a small residual does not show."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy import ndimage
from scipy.optimize import nnls

import kronprec as kp
from kronprec.inversion import faces
from kronprec.solvers.pcgls import Pcgls
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import read_penalty
from tests.oracles import blur_matrix, penalty, relative_error
from tests.scanners import projections


@pytest.mark.parametrize("shape", [(40, 50), (4, 60), (1, 80), (200,), (7, 8, 9), (5, 30, 32)])
def test_an_uneven_penalty_is_never_taken_as_uniform(rng, shape):
    rough = rng.uniform(0.01, 1, shape)
    tapered = np.ones(shape)
    tapered[..., :2] = 1e-3
    differences = pylops.FirstDerivative(shape, kind="forward")
    penalties = [pylops.Diagonal(rough), pylops.Diagonal(tapered), sp.diags_array(rough.ravel())]
    for L in *penalties, differences @ pylops.Diagonal(rough):
        assert not read_penalty(L, shape).uniform


@pytest.mark.parametrize("shape", [(40, 50), (200,), (14, 15, 16)])
def test_a_stock_derivative_is_uniform(shape):
    for L in 3 * pylops.FirstDerivative(shape, kind="forward"), pylops.SecondDerivative(shape):
        assert read_penalty(L, shape).uniform


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(4, 60), (5, 6, 7)])
def test_a_thin_image_ends_within_two_percent(shape, seed):
    rng = np.random.default_rng(seed)
    psf = rng.random([3] * len(shape)) ** 3
    psf /= psf.sum()
    A = blur_matrix(psf, shape, "zero")
    b = A @ np.maximum(rng.standard_normal(len(A)), 0) + 0.01 * rng.standard_normal(len(A))
    field = ndimage.gaussian_filter(rng.standard_normal(shape), 1)
    strengths = 1000 ** ((field - field.max()) / np.ptp(field))

    K = kp.BlurOperator(psf, shape, "zero")
    result = kp.solve(K, b, 10.0, regularizer=pylops.Diagonal(strengths), bounds=(0, None), method="lbfgs")

    expected = nnls(np.vstack([A, 10 * np.diag(strengths.ravel())]), np.append(b, np.zeros(len(A))))[0]
    assert result.converged
    assert np.linalg.norm(result.x.ravel() - expected) < 0.02 * np.linalg.norm(expected - expected.mean())


@pytest.fixture
def on_faces(monkeypatch):
    """The names of the preconditioners of the solves on faces."""
    names = []
    run = faces.run_pcgls
    monkeypatch.setattr(faces, "run_pcgls", lambda face, *rest: names.append(face.P.traits.name) or run(face, *rest))
    return names


@pytest.mark.parametrize("at_once", [True, False])
@pytest.mark.parametrize(
    ("shape", "boundary"),
    [((19, 26), "zero"), ((26, 15), "unknown"), ((18, 21), "periodic"), ((7, 9, 8), "reflexive"), ((300,), "mirror")],
)
def test_stars_under_an_irregular_penalty_take_the_faces_factor(rng, monkeypatch, on_faces, shape, boundary, at_once):
    if not at_once:
        monkeypatch.setattr(faces, "_LEAST_SEARCH", 0)
    psf = 40 * rng.random((4, 5, 3)[: len(shape)])
    center = (1, 3, 0)[: len(shape)]
    K = kp.BlurOperator(psf, shape, boundary, center=center)
    A = blur_matrix(psf, shape, boundary, center)
    b = A @ (rng.random(A.shape[1]) < 0.05) + 0.3 * rng.standard_normal(len(A))
    weights = rng.uniform(0.5, 2, len(A)) * (rng.random(len(A)) > 0.1)
    scales = 10 ** rng.uniform(-2, 2, K.dims)
    D = sp.diags_array(scales.ravel(), format="lil")
    D[0, -1] = 0 if at_once else 1  # That leaves it no structure.
    options = {"regularizer": D.tocsr(), "weights": weights, "bounds": (0, None), "method": "lbfgs"}
    result = kp.solve(K, b, 2.0, **options)
    stacked = np.vstack([np.sqrt(weights)[:, None] * A, 2 * D.toarray()])
    expected = nnls(stacked, np.pad(np.sqrt(weights) * b, (0, scales.size)))[0]
    assert "FacePreconditioner" in on_faces
    assert (on_faces[0] == "FacePreconditioner") == at_once
    assert result.converged
    assert np.linalg.norm(result.x - expected) < 0.02 * np.linalg.norm(expected - expected.mean())


@pytest.mark.parametrize("shape", [(17, 30), (30, 17), (6, 7, 12)])
def test_a_faces_factor_inverts_its_block_away_from_the_edges(rng, shape):
    psf = rng.standard_normal((3, 4, 2)[: len(shape)])
    free = np.pad(rng.random(np.subtract(shape, 4)) < 0.4, 2).ravel()
    A = blur_matrix(psf, shape, "zero")[:, free]
    L = 0.3 * penalty(shape, "gradient")[:, free]
    P = faces.FaceBands.of(Normal.read(kp.BlurOperator(psf, shape), 0.3, "gradient"), None).factored(free)
    s = free * rng.standard_normal(free.size)
    expected = np.linalg.solve(A.T @ A + L.T @ L, s[free])
    assert relative_error(P.precondition(s.reshape(1, *shape)).ravel()[free], expected) < 1e-8


@pytest.mark.parametrize(("varies", "by_jacobi"), [("irregularly", True), ("by rows", False)])
def test_jacobi_takes_the_faces_only_where_no_basis_follows_the_penalty(rng, monkeypatch, on_faces, varies, by_jacobi):
    shape = (20, 24)
    field = rng.standard_normal(shape if varies == "irregularly" else (shape[0], 1))
    scales = np.broadcast_to(10 ** (0.7 * field), shape)
    psf = kp.gallery.moffat(2.0, shape=7)
    A = blur_matrix(psf, shape, "zero")
    b = A @ rng.standard_normal(A.shape[1]).clip(0) + 0.05 * rng.standard_normal(len(A))
    monkeypatch.setattr(faces.FaceBands, "cost", lambda *_: np.inf)
    result = kp.solve(kp.BlurOperator(psf, shape), b, 0.1, regularizer=pylops.Diagonal(scales), bounds=(0, None))
    expected = nnls(np.vstack([A, 0.1 * np.diag(scales.ravel())]), np.pad(b, (0, scales.size)))[0]
    assert on_faces
    assert ("Jacobi" in on_faces) == by_jacobi
    assert result.converged
    assert np.linalg.norm(result.x - expected) < 0.02 * np.linalg.norm(expected - expected.mean())


@pytest.mark.parametrize(("radius", "tie"), [(4, 1e-3), (2, 1e-4)])
def test_a_search_that_was_cut_short_does_not_pass_an_island(rng, radius, tie):
    """No data sees the island, and the penalty hardly ties it to its shore."""
    shape = (20, 24)
    island = (np.hypot(*(np.indices(shape) - 9)) < radius).ravel()
    A = projections(shape, np.linspace(0, np.pi, 40, endpoint=False)) * ~island
    D = penalty(shape, "gradient")
    L = np.where(D @ island != 0, tie, 1)[:, None] * D
    b = A @ (1 + ndimage.gaussian_filter(rng.standard_normal(shape), 2)).ravel()
    result = kp.pcgls(sp.csr_array(A), b, damp=0.1, regularizer=sp.csr_array(L))
    expected = np.linalg.lstsq(np.vstack([A, 0.1 * L]), np.pad(b, (0, len(L))))[0]
    assert result.converged
    assert np.linalg.norm(result.x - expected) < 1e-3 * np.linalg.norm(expected - expected.mean())


def test_an_unfinished_search_is_no_sign_of_a_null_space(rng):
    """A few singular values lie far below the rest, yet above rounding. The problem is too large for QR."""
    values = 10 ** rng.uniform(-0.3, 0, 4000)
    values[:8] = np.geomspace(1e-6, 2e-6, 8)
    cosines = pylops.signalprocessing.DCT(4000)
    K = cosines.H @ pylops.Diagonal(values) @ cosines
    x = rng.standard_normal(4000)
    result = kp.pcgls(K, K @ x)
    assert result.converged
    assert np.linalg.norm(result.x - x) < 1e-3 * np.linalg.norm(x)


def test_a_warm_start_that_is_wrong_only_in_a_wide_gap(rng):
    shape = (6, 120)
    psf = np.outer([1, 4, 2], [1, 5, 1]) / 49
    weights = 1.0 * (np.indices(shape)[1] < 60)
    A = weights.reshape(-1, 1) * blur_matrix(psf, shape, "zero")
    b = A @ ndimage.gaussian_filter(rng.standard_normal(shape), 3).ravel()
    L = 0.3 * penalty(shape, "laplacian")
    values, vectors = np.linalg.eigh(A.T @ A + L.T @ L)
    expected = vectors @ (b @ A @ vectors / values)
    start = expected + 0.03 * np.linalg.norm(expected) * vectors[:, 0]
    result = kp.solve(kp.BlurOperator(psf, shape), b, 0.3, regularizer="laplacian", weights=weights, x0=start)
    assert np.linalg.norm(result.x - expected) < 1e-3 * np.linalg.norm(expected - expected.mean())


@pytest.mark.parametrize("least_weight", [0.0, 1e-9])
@pytest.mark.parametrize("seed", range(4))
def test_the_smooth_modes_of_a_wide_gap_are_right_from_any_start(seed, least_weight):
    rng = np.random.default_rng(seed)
    shape = (3, 400)
    psf = np.outer([1, 4, 2], [1, 5, 1]) / 49
    weights = np.where(np.indices(shape)[1] < rng.integers(120, 280), 1.0, least_weight)
    roots = np.sqrt(weights).ravel()
    A = roots[:, None] * blur_matrix(psf, shape, "zero")
    b = ndimage.gaussian_filter(rng.standard_normal(shape), 2).ravel()
    L = 0.2 * penalty(shape, "gradient")
    expected = np.linalg.solve(A.T @ A + L.T @ L, A.T @ (roots * b))
    ramp = np.cumsum(weights < 1, axis=1).ravel() / 400
    for start in None, expected + 0.05 * expected.std() * ramp * (2 * ramp.max() - ramp):
        result = kp.solve(kp.BlurOperator(psf, shape), b, 0.2, regularizer="gradient", weights=weights, x0=start)
        assert np.linalg.norm(result.x - expected) < 1e-3 * np.linalg.norm(expected - expected.mean())
        assert result.plan.preconditioner == "MaskPreconditioner"


def test_the_search_is_as_short_as_the_solve_under_an_exact_preconditioner(rng, monkeypatch):
    steps = []
    step = Pcgls.step
    monkeypatch.setattr(Pcgls, "step", lambda state: (steps.append(1), step(state))[1])
    b = ndimage.gaussian_filter(rng.standard_normal((40, 50)), 2)
    L = sp.vstack([sp.kron(np.diff(np.eye(40), 2).T, np.eye(50)), sp.kron(np.eye(40), np.diff(np.eye(50), 2).T)])
    result = kp.solve(pylops.Identity(b.shape), b, 1.0, regularizer=L)
    assert result.iterations == 1
    assert len(steps) <= 3


@pytest.mark.parametrize(("decades", "is_factored"), [(0.1, False), (4, True)])
def test_a_small_blur_is_factored_if_its_weights_make_the_iteration_slow(rng, decades, is_factored):
    shape = (19, 27)
    psf = rng.random((4, 5))
    A = blur_matrix(psf, shape, "reflexive")
    roots = 10 ** (decades / 2 * rng.random(len(A)))
    b = A @ rng.random(len(A))
    damp = 0.03 if is_factored else 3.0
    result = kp.solve(kp.BlurOperator(psf, shape, "reflexive"), b, damp, weights=roots**2)
    expected = np.linalg.lstsq(np.vstack([roots[:, None] * A, damp * np.eye(len(A))]), np.pad(roots * b, (0, len(A))))[
        0
    ]
    assert (result.plan.preconditioner == "DensePreconditioner") == is_factored
    assert np.linalg.norm(result.x - expected) < 1e-3 * np.linalg.norm(expected - expected.mean())
