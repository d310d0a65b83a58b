"""Batches with weights and gaps, against a dense least-squares solve for each member."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp

import kronprec as kp
from kronprec._util.bands import solve_by_blocks
from kronprec.inversion import batch_solver, batches, together
from tests.oracles import blur_matrix, penalty

TOGETHER = "one factor"


def expected_members(A, L, B, W, damp):
    columns = []
    for b, w in zip(B.T, np.broadcast_to(W, B.shape).T, strict=True):
        roots = np.sqrt(w * ~np.isnan(b))
        stacked = np.vstack([roots[:, None] * A, damp * L])
        columns.append(np.linalg.lstsq(stacked, np.append(roots * np.nan_to_num(b), np.zeros(len(L))))[0])
    return np.transpose(columns)


def assert_each_close(X, expected):
    errors = np.linalg.norm(X.reshape(expected.shape) - expected, axis=0)
    assert np.all(errors <= 1e-3 * np.linalg.norm(expected - expected.mean(axis=0), axis=0))


def problem_of(kind, rng):
    if kind == "series":
        D = np.diff(np.eye(31), 2, axis=0)
        return pylops.Identity(31), np.eye(31), sp.csr_array(D), D, 30.0
    if kind == "grid":
        return pylops.Identity((9, 13)), np.eye(117), "laplacian", penalty((9, 13), "laplacian"), 0.7
    if kind == "regression":
        A = rng.standard_normal((40, 5)) * np.geomspace(1, 1e6, 5)
        return A, A, "identity", np.eye(5), 0.0
    A = sp.diags_array([np.ones(25), 1j * rng.random(24)], offsets=[0, 1])
    return A, A.toarray(), "gradient", penalty((25,), "gradient"), 0.3


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize("kind", ["series", "grid", "regression", "complex"])
def test_a_batch_with_gaps_is_solved_by_one_factor(monkeypatch, rng, kind, is_shared):
    monkeypatch.setattr(together, "_GROUP_ENTRIES", 2**12)
    monkeypatch.setattr(together, "_SHARING_ENTRIES", 1)
    monkeypatch.setattr(together, "_SHARING", 7)
    K, A, regularizer, L, damp = problem_of(kind, rng)
    B = rng.standard_normal((len(A), 20)) * np.geomspace(1e-9, 1e9, 20)
    B[:, 3] = 0
    B[np.broadcast_to(rng.random((len(A), 1 if is_shared else 20)) < 0.3, B.shape)] = np.nan
    W = rng.uniform(0.1, 10, (len(A), 1 if is_shared else 20))
    result = kp.solve(K, B, damp, regularizer=regularizer, weights=W)
    assert TOGETHER in result.plan.why
    assert (result.converged, result.residual_norms.shape) == (True, (2, 20))
    expected = expected_members(A, L, B, W, damp)
    assert_each_close(result.x, expected)
    misfits = np.sqrt(np.nansum(W * np.abs(A @ expected - B) ** 2, axis=0))
    np.testing.assert_allclose(result.residual_norms[-1], misfits, rtol=1e-6)


@pytest.mark.parametrize("level", [0, 1e4])
def test_an_inexact_shared_factor_shows_in_the_error(monkeypatch, rng, level):
    exactly = together.divide
    monkeypatch.setattr(together, "divide", lambda C, rows: (1 - 5e-4) * exactly(C, rows))
    K, A, regularizer, L, damp = problem_of("grid", rng)
    B = rng.standard_normal((len(A), 20))
    B[:, 7] += level  # Its small residual then hides a large error.
    W = rng.uniform(0.1, 10, (len(A), 1))
    result = kp.solve(K, B, damp, regularizer=regularizer, weights=W)
    expected = expected_members(A, L, B, W, damp)
    errors = np.linalg.norm(result.x.reshape(B.shape) - expected, axis=0) / np.linalg.norm(
        expected - expected.mean(0), axis=0
    )
    assert TOGETHER in result.plan.why
    assert result.iterations == (3 if level else 2)
    assert errors.max() / 3 < result.error < 20 * errors.max()


def test_a_reference_and_a_background_hold_for_each_member(rng):
    K, A, regularizer, L, damp = problem_of("series", rng)
    B, reference, background = rng.standard_normal((3, 31, 4)).astype(np.float32)
    B[rng.random(B.shape) < 0.3] = np.nan
    K = pylops.Identity(31, dtype="float32")
    result = kp.solve(K, B, damp, regularizer=regularizer, reference=reference, background=background)
    assert (TOGETHER in result.plan.why, result.x.dtype) == (True, np.float32)
    assert_each_close(result.x, reference + expected_members(A, L, B - reference - background, 1.0, damp))


def test_one_member_with_too_few_points_is_refused(rng):
    K, _, regularizer, _, damp = problem_of("series", rng)
    B = rng.standard_normal((31, 3))
    B[1:, 1] = np.nan
    with pytest.raises(ValueError, match=r"(?s)null space.*member 1 of"):
        kp.solve(K, B, damp, regularizer=regularizer)
    B[0, 1] = np.nan
    with pytest.raises(ValueError, match=r"Member 1 of the batch .* no measured entry"):
        kp.solve(K, B, damp, regularizer=regularizer)


@pytest.mark.parametrize("count", [5, 15])
def test_members_under_one_mask_share_their_engine(monkeypatch, rng, count):
    shape = (14, 11)
    psf = rng.random((3, 4))
    B = 50 + rng.standard_normal((154, count))
    B[rng.random(154) < 0.2] = np.nan
    engines = []
    engine = batch_solver.Engine
    monkeypatch.setattr(batch_solver, "Engine", lambda *given: engines.append(given) or engine(*given))
    monkeypatch.setattr(batches, "_GROUP_ENTRIES", 4 * 154)
    result = kp.solve(kp.BlurOperator(psf, shape), B, 0.2, regularizer="gradient")
    assert len(engines) == 1
    assert_each_close(
        result.x, expected_members(blur_matrix(psf, shape, "zero"), penalty(shape, "gradient"), B, 1, 0.2)
    )


@pytest.mark.parametrize(("size", "width"), [(5, 3), (48, 9), (130, 70)])
def test_a_band_is_solved_by_blocks(rng, size, width):
    C = np.tril(np.triu(rng.standard_normal((size, 2 * size)).view(complex), -width)) + 30 * np.eye(size)
    bands = np.array([np.pad(np.diag(C, -below), (0, below)) for below in range(width + 1)])
    B = rng.standard_normal((size, 3))
    np.testing.assert_allclose(C @ solve_by_blocks(bands, B, adjoint=False), B, atol=1e-12)
    np.testing.assert_allclose(C.conj().T @ solve_by_blocks(bands, B, adjoint=True), B, atol=1e-12)
