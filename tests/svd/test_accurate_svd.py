"""`rtol`, `error` and the warning, against dense SVDs."""

import pickle
import warnings
from functools import cache

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import kronprec as kp
from benchmarks.harness import quietly
from kronprec import gallery
from kronprec._util import memory as _memory
from kronprec.svd import lanczos
from kronprec.svd import refinement as accurate
from tests.oracles import blur_matrix, matrix_of, relative_error

SHAPE = (27, 32)


def blur(psf, boundary="zero"):
    return kp.BlurOperator(psf, SHAPE, boundary)


OPERATORS = {
    "random": lambda rng: blur(rng.random((4, 7)), "reflexive"),
    "signed": lambda rng: blur(rng.standard_normal((5, 4))),
    "Moffat": lambda rng: blur(gallery.moffat(4.0, aspect=0.6, angle=25, shape=(14, 17))),
    "defocus": lambda rng: blur(gallery.defocus(3.0)),
    "shake": lambda rng: blur(gallery.shake(9), "unknown"),
    "diagonal": lambda rng: blur(np.eye(9) / 9),
    **{f"line at {angle}": lambda rng, a=angle: blur(gallery.motion(9, angle=a)) for angle in (0, 15, 40, 70, 120)},
    "repeated": lambda rng: kp.BlurOperator(gallery.gaussian(1.5), (30, 30), "periodic"),
    "masked": lambda rng: pylops.Diagonal(1.0 * (rng.random(SHAPE) < 0.5)) @ blur(gallery.moffat(2.5)),
    "gradient": lambda rng: pylops.Gradient(SHAPE),
    "derivative": lambda rng: pylops.FirstDerivative(SHAPE, axis=1),
}
UNSTRUCTURED = {
    "mask": lambda rng: pylops.Restriction(1500, np.flatnonzero(rng.random(1500) < 0.6)),
    "sparse": lambda rng: sp.linalg.aslinearoperator(sp.random_array((700, 800), density=0.01, rng=rng)),
    "complex": lambda rng: pylops.MatrixMult(
        (rng.standard_normal((750, 620, 2)) @ [1, 1j]) / np.arange(1, 621), dtype=complex
    ),
    "small, complex and wide": lambda rng: pylops.MatrixMult(rng.standard_normal((45, 60, 2)) @ [1, 1j], dtype=complex),
}


@cache
def problem(name):
    K = (OPERATORS | UNSTRUCTURED)[name](np.random.default_rng(0))
    matrix = matrix_of(lambda x: K.matvec(x.astype(K.dtype)), K.shape[1:])
    return K, matrix, np.linalg.svd(matrix, compute_uv=False)


@pytest.mark.parametrize("rtol", [0.02, 1e-7])
@pytest.mark.parametrize("name", OPERATORS | UNSTRUCTURED)
def test_each_value_is_within_rtol(name, rtol):
    K, matrix, s = problem(name)
    svd = kp.approximate_svd(K, 30, rtol=rtol)
    U, V = svd.U @ np.eye(30), svd.V @ np.eye(30)
    assert_allclose(svd.s, s[:30], rtol=rtol)
    assert_allclose([U.conj().T @ U, V.conj().T @ V], [np.eye(30)] * 2, atol=1e-8)
    for residuals in matrix @ V - U * svd.s, matrix.conj().T @ U - V * svd.s:
        assert np.linalg.norm(residuals, axis=0).max() < 2 * rtol**0.5 * s[0]
    assert svd.error <= rtol


@pytest.mark.parametrize(("method", "rank"), [("reordering", 8), ("reordering", 120), ("baseline", 40)])
@pytest.mark.parametrize("name", OPERATORS)
def test_the_error_is_told_and_a_wrong_first_value_is_warned_of(name, method, rank):
    K, _, s = problem(name)
    with warnings.catch_warnings(record=True, action="always") as caught:
        svd = kp.approximate_svd(K, rank, method=method)
    errors = np.abs(svd.s / s[:rank] - 1)
    assert errors.max() / 3 - 1e-13 <= svd.error <= 30 * errors.max() + 1e-13
    assert f"{svd.error:.1g}" in repr(svd)
    warned = [
        warning for warning in caught if warning.category is kp.AccuracyWarning and "rtol" in str(warning.message)
    ]
    assert bool(warned) == (errors[0] > 0.05) or 0.04 < errors[0] < 0.06


@pytest.mark.parametrize(("name", "rtol"), [("Moffat", 0.05), ("diagonal", 1e-9), ("small, complex and wide", 1e-9)])
def test_everything_works_on_the_result(name, rtol, rng):
    K, matrix, _ = problem(name)
    svd, b = kp.approximate_svd(K, 20, rtol=rtol), matrix @ rng.standard_normal(K.shape[1])
    first = pickle.loads(pickle.dumps(svd)).truncate(1)
    assert first.error == svd.error
    assert relative_error(first.solve(b, 0.1), first.V @ (first.s / (first.s**2 + 0.01) * (first.U.H @ b))) < 1e-12
    assert relative_error(svd.pinv() @ b, np.linalg.pinv(svd.todense(), 1e-10) @ b) < 1e-8
    assert 1 <= kp.choose_rank(svd, b) <= 20
    assert kp.error_bounds(K, svd, b).residuals.max() < 2 * rtol**0.5 * svd.s[0]


def test_the_vectors_stay_implicit_while_a_corner_suffices():
    svd = kp.approximate_svd(kp.BlurOperator(np.float32(gallery.moffat(5.0)), (90, 100)), 50, rtol=0.01)
    assert (svd.dtype, svd.s.dtype) == (np.float32, np.float32)
    assert len(pickle.dumps(svd)) < 4 * 9000 * 50 / 4


def test_a_tolerance_that_is_not_reached_warns(monkeypatch):
    monkeypatch.setattr(accurate, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(accurate, "block_lanczos", lambda *_: None)
    monkeypatch.setattr(accurate.spla, "svds", lambda *_, **__: np.linalg.cholesky(-np.eye(1)))
    with pytest.warns(kp.AccuracyWarning, match="not rtol=1e-06"):
        kp.approximate_svd(problem("sparse")[0], 5, rtol=1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_block_lanczos_bounds_its_own_error(rng, dtype):
    psf = gallery.moffat(4.0, aspect=0.6, angle=25, shape=(8, 11)) * (
        1 + 1j * rng.random((8, 11)) if dtype is complex else 1
    )
    K = blur(psf)
    svd, exact = kp.approximate_svd(K, 40, rtol=1e-9), np.linalg.svdvals(K.todense())[:40]
    assert svd.origin == "block Lanczos"
    assert np.abs(svd.s / exact - 1).max() <= svd.error <= 1e-9
    U, V = svd.U.todense(), svd.V.todense()
    assert_allclose(U.conj().T @ U, np.eye(40), atol=1e-9)
    assert np.linalg.norm(K.H @ U - V * svd.s, axis=0).max() < 1e-9**0.5 * svd.s[0]


def test_clustered_values_settle_within_the_basis():
    psf = gallery.motion(5, angle=40)
    A = sp.csr_array(blur_matrix(psf, (44, 50), "zero"))
    exact = np.sort(sp.linalg.eigsh(A.T @ A, 24, v0=np.random.default_rng(0).random(44 * 50), ncv=80)[0])[::-1]
    svd = kp.approximate_svd(kp.BlurOperator(psf, (44, 50)), 20, rtol=1e-6)
    assert svd.origin == "block Lanczos"
    assert np.abs(svd.s / np.sqrt(exact[:20]) - 1).max() <= svd.error <= 1e-6


def test_more_copies_of_a_value_than_a_block_holds_are_found():
    values = np.concatenate([[3.0], np.full(30, 2.0), np.linspace(1.5, 0.1, 900)])
    assert_allclose(kp.approximate_svd(sp.diags_array(values), 35, rtol=1e-6).s, values[:35], rtol=1e-6)


def test_values_whose_squares_are_lost_go_to_propack():
    values = 0.4 ** np.arange(700.0)
    svd = kp.approximate_svd(sp.diags_array(values), 18, rtol=1e-6)
    assert svd.origin != "block Lanczos"
    assert_allclose(svd.s, values[:18], rtol=1e-6)


@pytest.mark.parametrize(("flat", "origin"), [(False, "a corner"), (True, "a polynomial filter")])
def test_a_flat_top_is_not_told_apart(flat, origin):
    """A diagonal line blurs each diagonal of the image by itself."""
    K = kp.BlurOperator(np.eye(5) / 5, (70, 80))
    svd = kp.approximate_svd(K.tosparse() if flat else K, 50, rtol=0.05)
    lengths = [len(np.zeros((70, 80)).diagonal(k)) for k in range(-69, 80)]
    exact = np.sort(np.concatenate([np.linalg.svd(np.tri(n, k=2) - np.tri(n, k=-3)).S / 5 for n in lengths]))
    assert svd.origin.startswith(origin)
    assert_allclose(svd.s, exact[::-1][:50], rtol=0.05)


def test_vectors_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr(_memory, "available", lambda: 2**28)
    with pytest.raises(ValueError, match="singular vectors needs about"):
        kp.approximate_svd(pylops.Flip(10**6), 500, rtol=0.1)


@pytest.mark.parametrize(
    ("dtype", "options", "message"),
    [
        (float, {"rtol": 0}, "between 0 and 1"),
        (float, {"rtol": 1}, "between 0 and 1"),
        (np.float32, {"rtol": 1e-7}, "float32"),
        (float, {"rtol": 0.1, "method": "baseline"}, "does not apply"),
    ],
)
def test_bad_input_is_named(dtype, options, message):
    with pytest.raises(ValueError, match=message):
        quietly(kp.approximate_svd, blur(np.ones((2, 3), dtype)), 4, **options)


def test_lanczos_starts_from_a_good_guess_and_finds_what_it_lacks(monkeypatch):
    psf = kp.gallery.gaussian(1.5, aspect=0.6, angle=20, shape=(6, 7))
    K, sizes, gram = kp.BlurOperator(psf, (26, 31)), [], lanczos.gram
    monkeypatch.setattr(lanczos, "_TEST_COST", 0)  # So that it stops as soon as it can.
    U, s, Vh = np.linalg.svd(blur_matrix(psf, (26, 31), "zero"))
    monkeypatch.setattr(lanczos, "gram", lambda K, rows: sizes.append(len(rows)) or gram(K, rows))
    products = []
    for kept, error in (np.arange(40), 1.0), (np.arange(40), 1e-6), (np.delete(np.arange(41), 7), 1e-6):
        guess = accurate._explicit(K, U.T[kept], s[kept], Vh[kept], "a test")
        guess.error = error
        sizes.clear()
        assert_allclose(np.sqrt(lanczos.block_lanczos(K, 40, 1e-8, 600, guess).values), s[:40], rtol=1e-8)
        products.append(sum(sizes))
    assert products[1] < products[0]


def test_values_too_far_apart_to_be_squared_go_to_bidiagonalisation():
    psf = gallery.gaussian(4.0, aspect=0.6, angle=30)
    svd = kp.approximate_svd(kp.BlurOperator(psf, SHAPE), 120, rtol=1e-9)
    assert "bidiagonalisation" in repr(svd)
    assert_allclose(svd.s, np.linalg.svdvals(blur_matrix(psf, SHAPE, "zero"))[:120], rtol=1e-9)
