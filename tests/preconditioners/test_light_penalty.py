"""Smoothing under a penalty so light that Jacobi's preconditioner does."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import kronprec as kp
from tests.oracles import relative_error
from tests.preconditioners.test_smoothers import differences, on_each_axis

DIMS = (43, 58)
L = sp.vstack(on_each_axis(*(differences(size, 2) for size in DIMS)), "csr")


def smoothed(b, damp, L, weights):
    N = sp.diags_array(weights.ravel()) + damp**2 * L.T @ L
    return spsolve(sp.csc_array(N), (weights * b).ravel()).reshape(b.shape)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e7])
@pytest.mark.parametrize(("damp", "is_light"), [(1e-3, True), (0.8, True), (0.95, False)])
def test_either_side_of_the_limit_is_right_in_any_units(rng, damp, is_light, unit):
    b = rng.standard_normal(DIMS)
    weights = unit**2 * 10 ** rng.uniform(0, 3, DIMS)
    result = kp.solve(pylops.Identity(DIMS), b, unit * damp, regularizer=L, weights=weights)
    assert (result.plan.preconditioner == "JacobiPreconditioner") == is_light
    assert result.iterations <= 30
    assert relative_error(result.x, smoothed(b, unit * damp, L, weights)) < 1e-3


def test_the_penalty_is_not_read(rng, monkeypatch):
    monkeypatch.setattr("kronprec.structure.detector.stencil_blocks", lambda *_: pytest.fail("it was read"))
    assert kp.solve(pylops.Identity(DIMS), rng.standard_normal(DIMS), 0.1, regularizer=L).converged


def test_a_heavy_patch_that_the_mean_hides_does_no_harm(rng):
    scales = np.ones(L.shape[0])
    scales[500:520] = 100
    heavy = sp.diags_array(scales) @ L
    b = rng.standard_normal(DIMS)
    result = kp.solve(pylops.Identity(DIMS), b, 0.1, regularizer=heavy)
    assert result.iterations < 100
    assert relative_error(result.x, smoothed(b, 0.1, heavy, np.ones(DIMS))) < 1e-3


def test_a_batch_pays_for_the_basis(rng):
    result = kp.solve(pylops.Identity(DIMS), rng.standard_normal((*DIMS, 8)), 0.1, regularizer=L)
    assert result.plan.preconditioner == "PencilPreconditioner"
