"""`approximate_svd` with nothing named, against dense SVDs."""

import pickle
from functools import cache

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import kronprec as kp
from kronprec import gallery
from kronprec._util import memory as _memory
from tests.oracles import blur_matrix, kron_sum, relative_error

SHAPE = (23, 29)
PSFS = {
    "tilted": gallery.gaussian(2.0, aspect=0.5, angle=30, shape=(8, 11)),
    "shake": gallery.shake(9, seed=1),
    "line": gallery.motion(7, angle=50),
    "signed": np.random.default_rng(0).standard_normal((3, 4)),
}


@cache
def shake():
    matrix = blur_matrix(PSFS["shake"], SHAPE, "zero")
    return matrix, np.linalg.svdvals(matrix)


def assert_accurate(svd, s):
    """At the default tolerance, the estimate does not tell apart values within a thousandth of each other."""
    miss = np.abs(svd.s / s[: len(svd.s)] - 1).max()
    assert miss <= 0.05
    assert miss / 2.5 - 1e-3 <= svd.error <= 0.05


@pytest.mark.parametrize(
    ("name", "boundary", "unit"),
    [("tilted", "zero", 1e-12), ("shake", "reflexive", 1e12), ("line", "unknown", 1.0), ("signed", "periodic", 1e12)],
)
def test_values_and_restorations_are_near_the_true_ones(name, boundary, unit, rng):
    K = kp.BlurOperator(unit * PSFS[name], SHAPE, boundary)
    matrix = blur_matrix(unit * PSFS[name], SHAPE, boundary)
    U, s, Vt = np.linalg.svd(matrix)
    x = gallery.landscape(K.dims).ravel()
    b = matrix @ x + 0.003 * unit * rng.standard_normal(len(matrix))
    for rank in 7, 45, 160:
        svd = pickle.loads(pickle.dumps(kp.approximate_svd(K, rank)))
        assert_accurate(svd, s)
        assert relative_error(svd.solve(b), x) < 1.25 * relative_error(b @ U[:, :rank] / s[:rank] @ Vt[:rank], x)


def test_the_papers_corner_is_kept_where_it_suffices():
    K = kp.BlurOperator(gallery.defocus(2.0), (40, 50))
    assert_allclose(kp.approximate_svd(K, 20).s, kp.approximate_svd(K, 20, method="reordering").s, rtol=1e-14)


@pytest.mark.parametrize("options", [{"method": "reordering"}, {"oversample": 0}, {"terms": 99}], ids=list)
def test_any_option_of_the_papers_names_its_method(options):
    K = kp.BlurOperator(PSFS["shake"], (30, 40))
    named = kp.approximate_svd(K, 60, **options)
    default = kp.approximate_svd(K, 60)
    assert named.origin.startswith("reordering")
    assert default.origin.startswith("a corner")
    assert named.s[-1] < 0.95 * default.s[-1]


def test_one_product_takes_any_rank(rng):
    A = rng.standard_normal((150, 140))
    B = rng.standard_normal((130, 160))
    exact = np.sort(np.outer(np.linalg.svdvals(A), np.linalg.svdvals(B)), axis=None)[::-1]
    assert_allclose(kp.approximate_svd(kp.KroneckerSum([(A, B)]), 17_000).s, exact[:17_000], rtol=1e-9)


def test_values_at_the_edges_of_an_image_are_found():
    """A reflection at the ends of a slanted line gives a few values above all those of the interior."""
    K = kp.BlurOperator(np.eye(5) / 5, (90, 100), "reflexive")
    svd = kp.approximate_svd(K, 4)
    assert "values above it" in svd.origin
    assert_accurate(svd, sp.linalg.svds(K.tosparse(), 4, tol=1e-2, rng=0)[1][::-1])


def test_close_values_are_told_apart_as_finely_as_rtol_asks():
    psf = np.eye(3) / 3
    exact = np.linalg.svdvals(blur_matrix(psf, (27, 30), "zero"))
    assert_allclose(kp.approximate_svd(kp.BlurOperator(psf, (27, 30)), 4, rtol=3e-4).s, exact[:4], rtol=3e-4)


@pytest.mark.parametrize("boundary", ["zero", "reflexive"])
def test_a_flat_top_keeps_the_smooth_vectors(boundary):
    psf = np.array([0.2, 0.5, 0.3])
    matrix = blur_matrix(psf, (700,), boundary)
    _, s, Vt = np.linalg.svd(matrix)
    x = np.exp(-(np.linspace(-1, 2, 700) ** 2))
    svd = kp.approximate_svd(kp.BlurOperator(psf, 700, boundary), 8)
    assert "leading cluster" in svd.origin
    assert_accurate(svd, s)
    assert relative_error(svd.solve(matrix @ x), x) < 1.25 * relative_error(x @ Vt[:8].T @ Vt[:8], x)


@pytest.mark.parametrize("form", [kp.KroneckerSum, kron_sum])
def test_a_rank_beyond_the_operators_own_gives_zeros_and_no_warning(rng, form):
    factors = [[rng.standard_normal((size, 2)) @ rng.standard_normal((2, size)) for size in SHAPE] for _ in range(2)]
    s = np.linalg.svdvals(kron_sum(factors))
    svd = kp.approximate_svd(form(factors), 12)
    assert_allclose(svd.s, s[:12], rtol=0.05, atol=1e-13 * s[0])
    assert svd.error <= 0.05


def test_small_values_are_right_in_single_precision():
    psf = np.float32(gallery.gaussian(3.0, aspect=0.6, angle=30))
    s = np.linalg.svdvals(blur_matrix(np.float64(psf), SHAPE, "zero"))
    rank = int(np.sum(s > 2e-4 * s[0]))
    assert_allclose(kp.approximate_svd(kp.BlurOperator(psf, SHAPE), rank).s, s[:rank], rtol=0.05)


@pytest.mark.parametrize("options", [{}, {"method": "baseline"}], ids=list)
@pytest.mark.parametrize("shape", [(400, 400, 400), (4000, 10)])
def test_what_would_not_fit_is_refused_with_its_size(monkeypatch, shape, options):
    monkeypatch.setattr(_memory, "available", lambda: 2**28)
    with pytest.raises(ValueError, match=r"needs about .* GiB"):
        kp.approximate_svd(kp.BlurOperator(np.ones([3] * len(shape)), shape), 5, **options)


def test_bounds_that_would_not_fit_are_refused(monkeypatch):
    K = pylops.Identity((70, 80))
    svd = kp.approximate_svd(K, 5000, method="one-term")
    monkeypatch.setattr(_memory, "available", lambda: 2**28)
    with pytest.raises(ValueError, match=r"needs about .* GiB.*truncate"):
        kp.error_bounds(K, svd)


@pytest.mark.parametrize("unit", [1e-120, 1e-39, 1e39, 1e120])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_values_whose_fourth_powers_leave_double_precision(unit, as_matrix):
    matrix, s = shake()
    K = sp.csr_array(unit * matrix) if as_matrix else kp.BlurOperator(unit * PSFS["shake"], SHAPE, "zero")
    assert_accurate(kp.approximate_svd(K, 20, dims=SHAPE), unit * s)


@pytest.mark.parametrize(
    ("shape", "psf"),
    [
        ((6, 9), PSFS["signed"]),
        ((8, 12), np.ones((2, 3))),  # Whole rows and columns of its transform vanish.
        ((14,), np.array([1.0, -2.0, 0.5])),
        ((3, 4, 5), np.random.default_rng(1).random((2, 5, 3))),
    ],
    ids=["signed", "singular", "signal", "volume"],
)
def test_a_periodic_blur_has_its_exact_svd(shape, psf):
    matrix = blur_matrix(1e-7 * psf, shape, "periodic")
    size = len(matrix)
    svd = kp.approximate_svd(kp.BlurOperator(1e-7 * psf, shape, "periodic"), size)
    assert "Fourier" in svd.origin
    assert_allclose(svd.s, np.linalg.svd(matrix).S, atol=1e-20)
    for vectors in svd.U, svd.V:
        assert_allclose(vectors.H @ (vectors @ np.eye(size)), np.eye(size), atol=1e-13)
    assert_allclose(svd @ np.eye(size), matrix, atol=1e-20)
    first = svd.truncate(5)
    assert_allclose(matrix @ (first.V @ np.eye(5)), first.U @ np.diag(first.s), atol=1e-20)


@pytest.mark.parametrize("boundary", ["mirror", "antireflective"])
def test_a_motion_whose_edges_hold_the_largest_values(boundary):
    psf = gallery.motion(7, angle=25)
    svd = kp.approximate_svd(kp.BlurOperator(psf, (33, 38), boundary), 30)
    matrix = blur_matrix(psf, (33, 38), boundary)
    assert_accurate(svd, np.sqrt(np.linalg.eigvalsh(matrix.T @ matrix)[::-1][:30]))
