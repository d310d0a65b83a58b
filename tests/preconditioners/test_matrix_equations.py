"""Matrix equations and square systems in awkward units, against dense and sparse direct solves."""

import pickle
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import kronprec as kp
from kronprec.preconditioners.square import inverse
from tests.oracles import kron_sum, relative_error


def diffusion(conductivities):
    """Return the terms of ``−∇·a∇``, where a is the product of one profile for each axis."""
    steps = [np.diff(np.eye(len(a) + 1)[:, 1:-1], axis=0) for a in conductivities]
    pairs = list(zip(steps, conductivities, strict=True))
    return [
        [D.T * a @ D if at == axis else np.diag(a[1:]) for at, (D, a) in enumerate(pairs)]
        for axis in range(len(steps))
    ]


@pytest.mark.parametrize("contrast", [1e5, 1e9])
def test_an_inclusion_of_high_contrast_is_not_taken_for_singular(rng, contrast):
    boxes = [1.0 * (abs(np.linspace(0, 1, size + 1) - 0.45) < 0.2) for size in (9, 13, 11)]
    terms = diffusion([np.ones_like(box) for box in boxes]) + diffusion([contrast * boxes[0], *boxes[1:]])
    K = kp.KroneckerSum(terms)
    b = rng.standard_normal(K.shape[0])
    exact = np.linalg.solve(kron_sum(terms), b)
    M = kp.approximate_inverse(K)
    assert relative_error(spla.cg(K, b, M=M, rtol=1e-9, maxiter=40)[0], exact) < 1e-3
    assert b @ (M @ exact) == pytest.approx(exact @ (M.H @ b))
    result = kp.solve(K, b, 0, maxiter=40)
    assert (result.plan.method, result.converged) == ("inverse", True)
    assert relative_error(result.x, exact) < 1e-3
