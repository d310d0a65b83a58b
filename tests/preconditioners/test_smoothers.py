"""Smoothers with sparse penalties, uneven times, a long axis or slopes for data, against direct solves."""

import pickle
from functools import reduce

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.interpolate import BSpline

import kronprec as kp
from kronprec._util.bands import banded_qr
from kronprec.preconditioners import long_axis, weighted
from kronprec.structure.penalty import read_penalty
from tests.oracles import relative_error


def differences(times, order):
    times = np.arange(times) if np.ndim(times) == 0 else times
    D = sp.eye_array(len(times), format="csr")
    for k in range(1, order + 1):
        D = sp.diags_array(k / (times[k:] - times[:-k])) @ (D[1:] - D[:-1])
    return sp.csr_array(D)


def on_each_axis(*matrices):
    units = [sp.eye_array(D.shape[1]) for D in matrices]
    return [sp.csr_array(reduce(sp.kron, [*units[:at], D, *units[at + 1 :]])) for at, D in enumerate(matrices)]


def minimizer(A, b, weights, L):
    """Solve the augmented system, which does not square L, with one step of refinement."""
    weighted_rows = A.T @ sp.diags_array(weights.ravel())
    system = sp.block_array([[weighted_rows @ A, L.T], [L, -sp.eye_array(L.shape[0])]], format="csc")
    rhs = np.append(weighted_rows @ b.ravel(), np.zeros(L.shape[0]))
    factors = spla.splu(system)
    x = factors.solve(rhs)
    return (x + factors.solve(rhs - system @ x))[: A.shape[1]]


def assert_smooths(rng, dims, L, holes, names, A=None):
    b = rng.standard_normal(dims if A is None else A.dimsd)
    weights = rng.uniform(0.5, 2, b.shape) * (rng.random(b.shape) < 0.7) if holes else np.ones(b.shape)
    result = kp.solve(pylops.Identity(dims) if A is None else A, b, 1.0, regularizer=L, weights=weights, maxiter=12)
    assert result.converged
    assert result.plan.preconditioner.removesuffix("Preconditioner") in names
    matrix = sp.eye_array(b.size) if A is None else sp.kron(*A.factors[0])
    stacked = sp.vstack(L) if isinstance(L, list) else sp.csr_array(L)
    assert relative_error(result.x.ravel(), minimizer(matrix, b, weights, stacked)) < 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_a_sparse_penalty_is_read_exactly(seed):
    rng = np.random.default_rng(seed)
    dims = tuple(int(size) for size in rng.integers(8, 12, 2 + seed % 2))
    lines = [differences(np.cumsum(rng.uniform(0.1, 2, size)), rng.integers(1, 4)) for size in dims]
    blocks = [10.0 ** rng.integers(-5, 6) * D for D in on_each_axis(*lines)]
    if seed % 3 == 0:
        blocks.append(sum(on_each_axis(*(D.T @ D for D in lines))))
    else:
        blocks = [sp.diags_array(rng.lognormal(size=D.shape[0])) @ D for D in blocks]
    if seed % 3 == 1:
        blocks.append(reduce(sp.kron, lines))
    L = sp.vstack(blocks, format="csr")
    L = L[rng.permutation(L.shape[0])[5 * (seed % 3) :]]
    found = sum(summand.block() for summand in read_penalty(L, dims).summands)
    assert abs(found - L.T @ L).max() < 1e-12 * abs(L.T @ L).max()


@pytest.mark.parametrize("holes", [False, True], ids=["complete", "holes"])
@pytest.mark.parametrize("kind", ["stacked", "listed", "kronsum", "volume", "uneven"])
def test_sparse_penalties_take_a_few_steps(rng, kind, holes):
    dims = (7, 9, 8) if kind == "volume" else (23, 17)
    scales = (3e6, 0.2, 40.0)
    L = on_each_axis(
        *(scale * differences(size, 2 + at % 2) for at, (scale, size) in enumerate(zip(scales, dims, strict=False)))
    )
    if kind == "kronsum":
        D, E = (differences(size, 1) for size in dims)
        L = [sp.kronsum(0.3 * E.T @ E, 2e4 * D.T @ D)]
    if kind == "uneven":
        times = np.sort(np.append(rng.uniform(0, 20, 20), 7 + 1e-5 * np.arange(3)))
        L = on_each_axis(3 * differences(times, 2), differences(17, 2))
    names = ("Banded", "Corner") if holes else ("Pencil",)
    assert_smooths(rng, dims, L if kind == "listed" else sp.vstack(L), holes, names)


@pytest.mark.parametrize(("gap", "unit", "dense"), [(0.1, 1e9, True), (1e-3, 1e-7, False), (1e-5, 3600, False)])
def test_samples_may_nearly_coincide(rng, gap, unit, dense):
    times = unit * np.sort(np.append(np.arange(300) + rng.uniform(0, 0.5, 300), 99.7 + gap * np.arange(3)))
    L = unit**2 * differences(times, 2)
    assert_smooths(rng, (303,), L.toarray() if dense else L, False, ("Banded",))
    assert ("by QR" in repr(kp.preconditioner(pylops.Identity(303), 1.0, regularizer=L))) == (gap < 0.1)


@pytest.mark.parametrize(("size", "width"), [(5, 1), (97, 3), (150, 70)])
def test_the_banded_qr_factors_the_gram_matrix(rng, size, width):
    S = np.vstack([np.triu(np.tril(rng.standard_normal((size, size)), width)) for _ in range(2)])
    S[size // 3 : size] = 0
    shifts = rng.random(size)
    bands = banded_qr(sp.csr_array(rng.permutation(S)), shifts)
    factor = sum(np.diag(band[: size - k], -k) for k, band in enumerate(bands))
    np.testing.assert_allclose(factor, np.linalg.cholesky(S.T @ S + np.diag(shifts)), atol=1e-10)


@pytest.mark.parametrize("holes", [False, True], ids=["complete", "holes"])
@pytest.mark.parametrize("dims", [(4300, 4), (3, 600, 4)])
def test_a_long_axis_needs_no_basis(rng, dims, holes):
    L = on_each_axis(*(scale * differences(size, 2) for scale, size in zip((0.7, 2, 3), dims, strict=False)))
    assert_smooths(rng, dims, L, holes, ("Banded",) if holes else ("Line",))


def test_splines_along_a_long_axis(rng):
    def design(points, count):
        return BSpline.design_matrix(np.linspace(0, count - 3, points), np.arange(-3.0, count + 1), 3)

    A = kp.KroneckerSum([(design(9, 5), design(1500, 600))])
    assert_smooths(rng, A.dims, on_each_axis(differences(5, 2), differences(600, 2)), True, ("Banded",), A)


def test_the_lines_serve_until_a_factor_is_worth_its_cost(rng, monkeypatch):
    monkeypatch.setattr(long_axis, "_AT_ONCE", 0)
    D, E = (differences(size, 1) for size in (530, 6))
    L = sp.kronsum(E.T @ E, 5 * D.T @ D)
    assert_smooths(rng, (530, 6), L, False, ("Line",))
    P = kp.preconditioner(pylops.Identity((530, 6)), 1.0, regularizer=on_each_axis(D, E))
    x = rng.standard_normal(3180)
    assert relative_error(pickle.loads(pickle.dumps(P)).M @ (x + sp.kronsum(E.T @ E, D.T @ D) @ x), x) < 1e-9


@pytest.mark.parametrize("kind", ["uniform", "weighted", "islands", "islands by SuperLU", "centred"])
def test_a_surface_from_its_slopes_has_the_least_norm(rng, monkeypatch, kind):
    dims = (13, 16)
    G = sp.vstack(on_each_axis(1e4 * differences(13, 1), 3e3 * differences(16, 1)))
    if kind == "centred":
        G = pylops.Gradient(dims)
    if kind.endswith("SuperLU"):
        monkeypatch.setattr(weighted, "BLOCK_LIMIT", 0)
    b = rng.standard_normal(G.shape[0])
    weights = np.ones(len(b)) if kind == "uniform" else rng.lognormal(size=len(b))
    if kind.startswith("islands"):
        weights *= rng.random(len(b)) < 0.55
    result = kp.solve(G, b, 0, weights=weights, dims=dims, maxiter=6)
    name = {"uniform": "Pencil", "islands by SuperLU": "Sparse"}.get(kind, "Banded")
    assert (result.converged, result.plan.preconditioner) == (True, f"{name}Preconditioner")
    roots = np.sqrt(weights)
    exact = np.linalg.lstsq(roots[:, None] * G.todense(), roots * b, rcond=1e-10)[0]
    assert relative_error(result.x.ravel(), exact) < 1e-4
