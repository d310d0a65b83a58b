"""Operators that are only close to a structure: scanners, Jacobians, supports and bands."""

import pickle

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, ndimage
from scipy.sparse.linalg import lsqr

import kronprec as kp
from kronprec.preconditioners import guesses
from kronprec.preconditioners.race import wins_race
from kronprec.solvers import eigenvalue_search
from kronprec.structure.normal import Normal
from tests.oracles import blur_matrix, penalty
from tests.scanners import Opaque, centred_pixels, fourier_samples, projections

DIMS = (18, 22)
PSF = kp.gallery.moffat(2.5, aspect=0.8, angle=20, shape=(7, 9))


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Problems that a dense oracle can solve would otherwise be factored."""
    monkeypatch.setattr(guesses, "cheapest_factorization", lambda N: None)


def smooth(rng, dims=DIMS):
    field = ndimage.gaussian_filter(rng.standard_normal(dims), 3)
    return (field - field.mean()) / field.std()


def data(rng, A):
    b = A @ (1 + rng.standard_normal(A.shape[1]))
    return (b + 0.01 * b.std() * rng.standard_normal(len(b))).astype(A.dtype)


def error(x, A, b, L):
    """Return the distance from the minimiser of ‖Ax − b‖² + ‖Lx‖², over its norm about its mean."""
    A = A.astype(np.result_type(A, float))
    expected = linalg.solve(A.conj().T @ A + L.T @ L, A.conj().T @ b, assume_a="pos")
    return np.linalg.norm(x.ravel() - expected) / np.linalg.norm(expected - expected.mean())


def saving(K, b, P):
    """Return by what factor P cuts the iterations of SciPy's own solver."""
    systems = [
        kp.preconditioned_system(K, b, P),
        kp.preconditioned_system(K, b, pylops.Identity(P.dimsd), damp=P.damp, regularizer=P.regularizer),
    ]
    ours, plain = (lsqr(*system, atol=1e-8, btol=1e-8, iter_lim=5000)[2] for system in systems)
    return plain / ours


@pytest.mark.parametrize(("regularizer", "unit"), [("gradient", 1e-7), ("identity", 1e9), ("laplacian", 1.0)])
def test_a_projector(rng, regularizer, unit):
    A = unit * projections(DIMS, np.linspace(0, np.pi, 40, endpoint=False))
    K = Opaque(A, DIMS)
    b = data(rng, A)
    P = kp.preconditioner(K, 0.6 * unit, regularizer=regularizer)
    assert K.products <= 14
    assert "ProbedPreconditioner: diagonal in the cosine basis" in repr(P)
    result = kp.pcgls(K, b, P)
    assert result.converged
    assert error(result.x, A, b, 0.6 * unit * penalty(DIMS, regularizer)) < 1e-3
    assert saving(K, b, P) > 1.5


def test_a_limited_range_of_angles_takes_the_fourier_basis():
    K = Opaque(projections(DIMS, np.linspace(0, np.pi / 2, 30)), DIMS)
    assert "Fourier basis" in repr(kp.preconditioner(K, 1.0))


def test_a_hidden_gain_is_fitted(rng):
    dims = (36, 40)
    gain = np.exp(centred_pixels(dims)[1] / 12)
    A = projections(dims, np.linspace(0, np.pi, 24, endpoint=False)) * gain
    K = Opaque(A, dims)
    P = kp.preconditioner(K, 1.0, regularizer="gradient")
    assert "with a gain for each pixel" in repr(P)
    assert saving(K, data(rng, A), P) > 1.5


def test_a_guess_that_does_not_help_is_dropped(rng):
    A = rng.standard_normal((150, 396)) * rng.random((150, 1)) ** 4
    P = kp.preconditioner(Opaque(A, DIMS), 0.05)
    assert "ProbedPreconditioner" not in repr(P)


@pytest.mark.parametrize(("detectors", "is_kept"), [(slice(None), True), (slice(20, 34), False)])
def test_a_truncated_detector_gets_no_guess(detectors, is_kept):
    dims = (32, 36)
    A = projections(dims, np.linspace(0, np.pi, 40, endpoint=False)).reshape(40, 54, -1)[:, detectors]
    P = kp.preconditioner(Opaque(np.vstack(A), dims), 0.3)
    assert ("ProbedPreconditioner" in repr(P)) == is_kept


def test_the_race_tells_a_right_preconditioner_from_a_wrong_one(rng):
    K = kp.BlurOperator(PSF, DIMS, "periodic")
    N = Normal.read(Opaque(blur_matrix(PSF, DIMS, "periodic"), DIMS), 0.01, "identity")
    assert wins_race(N, kp.CirculantPreconditioner(K, 0.01))
    wrong = kp.BlurOperator(kp.gallery.defocus(5), DIMS, "periodic")
    assert not wins_race(N, kp.CirculantPreconditioner(wrong, 0.01))


@pytest.mark.parametrize("adapted", [False, True])
def test_a_smooth_vector_that_the_scanner_cannot_see_is_still_found(rng, monkeypatch, adapted):
    if not adapted:
        monkeypatch.setattr(eigenvalue_search, "stiffened", lambda *_: None)
    ramp = np.sin(np.pi * centred_pixels(DIMS)[1] / DIMS[1])
    A = 30 * projections(DIMS, np.linspace(0, np.pi, 40, endpoint=False))
    A -= np.outer(A @ ramp, ramp) / (ramp @ ramp)
    b = data(rng, A)
    K = Opaque(A, DIMS)
    result = kp.pcgls(K, b, kp.preconditioner(K, 1.0, regularizer="gradient"))
    assert result.converged
    assert error(result.x, A, b, penalty(DIMS, "gradient")) < 1e-3


def test_a_stiffer_penalty_shortens_the_search(rng, monkeypatch):
    A = projections(DIMS, np.linspace(0, np.pi, 40, endpoint=False))
    b = data(rng, A)
    P = kp.preconditioner(Opaque(A, DIMS), 0.3, regularizer="gradient")
    counts = []
    for name, switched_off in ("stiffened", lambda *_: None), ("_PENALTY_LEAD", 0), ("_PENALTY_LEAD", 0):
        K = Opaque(A, DIMS)
        steps = kp.pcgls(K, b, P).iterations
        counts.append(K.products - 2 * steps)
        monkeypatch.setattr(eigenvalue_search, name, switched_off)
    adapted, stiffer, plain = counts
    assert adapted < stiffer < 0.7 * plain


@pytest.mark.parametrize(
    ("dims", "regularizer", "unit"), [((300,), "identity", 1.0), (DIMS, "gradient", 1e-9), ((6, 7, 8), "identity", 1e7)]
)
def test_a_non_uniform_fourier_transform_is_iterated_on_in_its_toeplitz_form(rng, dims, regularizer, unit):
    A = fourier_samples(dims, 700, rng)
    A = unit * A * (1 + 1e-6 * rng.standard_normal(A.shape))
    b = data(rng, A)
    K = Opaque(A, dims)
    weights = rng.uniform(0.5, 2, len(b))
    result = kp.solve(K, b, 0.1 * unit, regularizer=regularizer, weights=weights)
    roots = np.sqrt(weights)
    assert result.converged
    assert error(result.x, roots[:, None] * A, roots * b, 0.1 * unit * penalty(dims, regularizer)) < 1e-3
    assert "Toeplitz" in result.plan.why
    assert K.products < 45 < 2 * result.iterations


def coil_problem(rng, how):
    samples = fourier_samples(DIMS, 200, rng)
    F = Opaque(samples, DIMS)
    coils = [np.exp(0.4 * smooth(rng) + 1j * smooth(rng)) for _ in range(3)]
    if how == "masked":
        coils = [coil * (np.hypot(*centred_pixels(DIMS)) < 9).reshape(DIMS) for coil in coils]
    scalings = [pylops.Diagonal(coil, dtype=complex) for coil in coils]
    K = (
        pylops.BlockDiag([F] * 3) @ pylops.VStack(scalings)
        if how == "blocks"
        else pylops.VStack([F @ C for C in scalings])
    )
    return F, K, np.vstack([samples * coil.ravel() for coil in coils])


@pytest.mark.parametrize("how", ["stacked", "blocks", "masked"])
def test_coils(rng, how):
    F, K, A = coil_problem(rng, how)
    B = np.column_stack([data(rng, A), 1e-5 * data(rng, A), np.zeros(len(A))])
    P = pickle.loads(pickle.dumps(kp.preconditioner(K, 0.05)))
    F.products = 0
    result = kp.pcgls(K, B, P)
    assert result.converged
    assert max(error(result.x[:, at], A, B[:, at], 0.05 * np.eye(A.shape[1])) for at in (0, 1)) < 1e-3
    assert not result.x[:, 2].any()
    assert F.products < 3 * result.iterations
    assert_allclose(result.residual_norms[-1], np.linalg.norm(A @ result.x - B, axis=0), rtol=1e-6)


@pytest.mark.parametrize("fault", ["another K", "a thousandth", "single precision"])
def test_a_wrong_toeplitz_form_costs_only_time(rng, fault):
    A = fourier_samples(DIMS, 500, rng)
    P = kp.preconditioner(Opaque(A, DIMS), 0.02)
    assert "Toeplitz" in repr(P)
    if fault == "another K":
        A = fourier_samples(DIMS, 300, rng)
    elif fault == "a thousandth":
        A = A * (1 + 1e-3 * rng.standard_normal(A.shape))
    else:
        A = A.astype(np.complex64)
    b = data(rng, A)
    result = kp.pcgls(Opaque(A, DIMS), b, P)
    assert result.converged
    assert error(result.x, A, b, 0.02 * np.eye(A.shape[1])) < 1e-3


def test_an_indefinite_toeplitz_form_is_given_up(rng):
    A = fourier_samples(DIMS, 250, rng)
    A *= 1 + 3e-3 * smooth(rng).ravel()
    b = data(rng, A)
    K = Opaque(A, DIMS)
    P = kp.preconditioner(K, 0.01)
    result = kp.pcgls(K, b, P)
    assert "Toeplitz" in repr(P)
    assert K.products > result.iterations
    assert result.converged
    assert error(result.x, A, b, 0.01 * np.eye(A.shape[1])) < 1e-3


def test_the_discrepancy_principle_sees_the_true_residual(rng):
    A = fourier_samples(DIMS, 500, rng)
    A *= 1 + 1e-4 * rng.standard_normal(A.shape)
    b = data(rng, A)
    K = Opaque(A, DIMS)
    result = kp.pcgls(K, b, kp.preconditioner(K, 0.02), noise_norm=0.02 * np.linalg.norm(b))
    assert result.reason == "noise_norm"
    assert result.residual_norms[-1] == pytest.approx(np.linalg.norm(A @ result.x.ravel() - b))


@pytest.mark.parametrize(
    "kind", ["positive", "signed", "complex", "tiny", "separable", "mask", "down to the damp", "dead pixels"]
)
def test_a_scaling_on_the_right(rng, kind):
    scales = np.exp(0.4 * smooth(rng))
    scales = {
        "positive": scales,
        "signed": scales * rng.choice([-1, 1], DIMS),
        "complex": scales * np.exp(1j * smooth(rng)),
        "tiny": 1e-11 * scales,
        "separable": np.outer(np.geomspace(1, 3, DIMS[0]), np.geomspace(2, 1, DIMS[1])),
        "mask": 1.0 * (np.hypot(*centred_pixels(DIMS)) < 9).reshape(DIMS),
        "down to the damp": np.exp(1.3 * smooth(rng)) * np.geomspace(0.03, 1, DIMS[1]),
        "dead pixels": np.where(rng.random(DIMS) < 0.01, 1e-5, 1),
    }[kind]
    damp = 0.01 * np.abs(scales).mean()
    K = kp.BlurOperator(PSF, DIMS, "reflexive") @ pylops.Diagonal(scales, dtype=scales.dtype)
    A = blur_matrix(PSF, DIMS, "reflexive") * scales.ravel()
    b = data(rng, A)
    P = kp.preconditioner(K, damp)
    assert "ends in a scaling" in repr(P) or kind == "complex"
    assert error(kp.pcgls(K, b, P).x, A, b, damp * np.eye(scales.size)) < 1e-3
    assert saving(K, b, P) > 2


def smooth_gain(dims, deviation):
    field = ndimage.gaussian_filter(np.random.default_rng(3).standard_normal(dims), 7)
    return np.exp(deviation * (field - field.mean()) / field.std())


@pytest.mark.parametrize(
    ("boundary", "regularizer", "factor"),
    [
        ("zero", "identity", 1e-7),
        ("zero", "gradient", -1.0),
        ("reflexive", "identity", 1e5j),
        ("unknown", "gradient", 1),
    ],
)
def test_a_smooth_wide_gain_gets_a_damp_for_each_level(rng, boundary, regularizer, factor):
    psf = kp.gallery.gaussian(1.5, aspect=0.8, shape=(9, 11))
    B = kp.BlurOperator(psf, (34, 44), boundary)
    gain = factor * smooth_gain(B.dims, 0.9)
    K = B @ pylops.Diagonal(gain, dtype=gain.dtype)
    A = blur_matrix(psf, B.dimsd, boundary) * gain.ravel()
    b = data(rng, A)
    damp = 0.02 * abs(factor)
    P = pickle.loads(pickle.dumps(kp.preconditioner(K, damp, regularizer=regularizer)))
    assert "levels of the scaling" in repr(P)
    result = kp.pcgls(K, b, P)
    assert result.iterations < 30  # One damp for the whole image takes over a hundred.
    assert error(result.x, A, b, damp * penalty(B.dims, regularizer)) < 1e-3
    assert lsqr(*kp.preconditioned_system(K, b, P), atol=1e-8, btol=1e-8)[2] < 45


@pytest.mark.parametrize("kind", ["narrow gain", "rough gain", "mask", "inseparable", "no stop band"])
def test_levels_are_left_out_where_they_would_not_pay(rng, kind):
    dims = (40, 52)
    psfs = {"inseparable": kp.gallery.motion(9), "no stop band": kp.gallery.gaussian(0.4, shape=3)}
    gains = {
        "narrow gain": smooth_gain(dims, 0.15),
        "rough gain": np.exp(0.5 * rng.standard_normal(dims)),
        "mask": 1.0 * (smooth_gain(dims, 1) > 0.7),
    }
    B = kp.BlurOperator(psfs.get(kind, kp.gallery.gaussian(1.5, shape=9)), dims)
    P = kp.preconditioner(B @ pylops.Diagonal(gains.get(kind, smooth_gain(dims, 0.6))), 0.005)
    assert P.traits.name == ("PencilPreconditioner" if kind == "narrow gain" else "BasisPreconditioner")
    assert "levels" not in repr(P)


def test_a_support_by_a_restriction(rng):
    inside = np.flatnonzero(np.hypot(*centred_pixels(DIMS)) < 9)
    psf = kp.gallery.gaussian(1.2, shape=7)
    blur = pylops.signalprocessing.Convolve2D(DIMS, psf, offset=(3, 3))
    K = 3 * blur @ pylops.Restriction(396, inside).H
    A = 3 * blur_matrix(psf, DIMS, "zero")[:, inside]
    b = data(rng, A)
    P = kp.preconditioner(K, 0.02)
    assert "after a change of variables" in repr(P)
    assert error(kp.pcgls(K, b, P).x, A, b, 0.02 * np.eye(len(inside))) < 1e-3
    assert saving(K, b, P) > 2


@pytest.mark.parametrize("seed", range(4))
def test_a_masked_scan_keeps_a_guess_only_if_it_saves_iterations(seed):
    rng = np.random.default_rng(seed)
    dims = (26, 32)
    # Half of the plane, which cosines cannot tell from the other half.
    k = np.pi * rng.random(500) * np.exp(1j * np.pi * rng.random(500))
    down, across = centred_pixels(dims)
    F = Opaque(np.exp(-1j * (np.outer(k.imag, down) + np.outer(k.real, across))) / 500**0.5, dims)
    mask = np.hypot(down, across) < 11
    coils = [mask * np.exp(side * (0.03 + 0.1j) * across).reshape(mask.shape) for side in (-1, 1)]
    K = pylops.VStack([F @ pylops.Diagonal(coil.reshape(dims), dtype=complex) for coil in coils])
    b = data(rng, K)
    P = kp.preconditioner(K, 0.08)
    assert P.traits.name == "BasisPreconditioner"
    assert saving(K, b, P) > 1.3
    P = kp.preconditioner(K, 0.8)
    assert P.traits.name == "ToeplitzForm"
    # It is the identity, which a stock solver is spared.
    A, rhs = kp.preconditioned_system(K, b, P)
    assert A.P is None
    assert_allclose(P @ lsqr(A, rhs, atol=1e-10, btol=1e-10)[0], kp.pcgls(K, b, P, rtol=1e-10).x, atol=1e-6)


@pytest.mark.parametrize("kind", ["mask", "smooth"])
def test_probing_a_scaled_operator_as_a_whole_does_no_harm(rng, kind):
    dims = (40, 50)
    F = Opaque(projections(dims, np.linspace(0, np.pi, 50, endpoint=False)) / 6, dims)
    gain = smooth_gain(dims, 0.4) / 2
    K = F @ pylops.Diagonal(1.0 * (gain > 0.4) if kind == "mask" else gain)
    b = data(rng, K)
    for damp in 0.7, 1.0, 1.4:
        P = kp.preconditioner(K, damp, regularizer="identity" if kind == "mask" else "gradient")
        assert saving(K, b, P) > 0.98


@pytest.mark.parametrize("shape", [(11, 13), (90,)])
def test_a_psf_for_each_band(rng, shape):
    psfs = [kp.gallery.moffat(2 + band / 2, shape=(7,) * len(shape)) for band in range(4)]
    K = 1e4 * pylops.BlockDiag([kp.BlurOperator(psf, shape) for psf in psfs])
    A = 1e4 * linalg.block_diag(*(blur_matrix(psf, shape, "zero") for psf in psfs))
    b = data(rng, A)
    P = kp.preconditioner(K, 200.0, regularizer="gradient", dims=(4, *shape))
    result = kp.pcgls(K, b, P)
    assert "exact across 4 bands" in repr(P)
    assert error(result.x, A, b, 200 * penalty((4, *shape), "gradient")) < 1e-3
    assert result.iterations < 25


def test_a_surface_from_weighted_slopes(rng):
    K = pylops.Diagonal(rng.uniform(0.2, 1, (2, *DIMS))) @ pylops.Gradient(DIMS, kind="forward")
    A = K.todense()
    b = data(rng, A)
    result = kp.solve(K, b, 1e-3)
    assert error(result.x, A, b, 1e-3 * np.eye(396)) < 1e-3
    assert result.iterations <= 3


def test_uneven_weights_on_a_wide_expression_do_not_harm_a_stock_solver(rng):
    K = pylops.HStack([kp.BlurOperator(psf, DIMS, "reflexive") for psf in (PSF, kp.gallery.gaussian(1.0, shape=5))])
    K = pylops.Diagonal(10 ** rng.uniform(-1, 0, 396)) @ K
    assert saving(K, rng.standard_normal(396), kp.preconditioner(K, 0.02, dimsd=DIMS)) > 0.9


@pytest.mark.parametrize("dtype", [complex, float])
def test_samples_along_lines_take_the_kronecker_basis(rng, dtype):
    lines = [np.outer(np.pi * rng.uniform(-1, 1, size) ** 3, np.arange(size)) for size in DIMS]
    factors = [np.exp(1j * line) if dtype is complex else np.vstack([np.cos(line), np.sin(line)]) for line in lines]
    A = rng.permutation(np.kron(*factors))
    b = data(rng, A)
    result = kp.solve(Opaque(A, DIMS), b, 0.3)
    assert "Kronecker basis" in repr(result.preconditioner)
    assert result.iterations <= 3
    assert error(result.x, A, b, 0.3 * np.eye(396)) < 1e-3


def test_a_stock_solver_pays_for_no_factor_that_costs_more_than_the_plain_solve(rng):
    K = Opaque(rng.standard_normal((300, 400)) / 20, (400,))
    b = rng.standard_normal(300)
    lsqr(*kp.preconditioned_system(K, b, kp.preconditioner(K, 0.3)))
    assert K.products < 150
    assert saving(K, b, kp.preconditioner(K, 1e-3)) > 5


def test_a_masked_blur_with_no_damp_is_not_taken_for_invertible(rng):
    dims = (44, 48)
    inside = (np.hypot(*centred_pixels(dims)) < 18).reshape(dims)
    K = kp.BlurOperator(kp.gallery.moffat(2.5, shape=9), dims) @ pylops.Diagonal(1.0 * inside)
    x = kp.pcgls(K, K @ rng.random(dims), kp.preconditioner(K, 0), maxiter=15, rtol=0).x
    assert np.abs(x).max() < 2


@pytest.mark.parametrize(("noise", "name"), [(0.0, "PencilPreconditioner"), (0.05, "BasisPreconditioner")])
def test_a_vignette_takes_the_kronecker_basis_unless_it_is_rough(rng, noise, name):
    shape = (70, 54)
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    gain = (1 + noise * rng.standard_normal(shape)) / (1 + 2 * (x**2 + y**2)) ** 2
    A = kp.BlurOperator(kp.gallery.gaussian(1.5, shape=7), shape) @ pylops.Diagonal(gain)
    result = kp.solve(A, A @ rng.random(shape), 0.01, regularizer="gradient")
    assert result.plan.preconditioner == name
    assert result.iterations < 60
