"""What `solve` does where neither the data nor the penalty sees some direction."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse as sp

import kronprec as kp
from tests.oracles import blur_matrix, refined_least_squares, relative_error
from tests.preconditioners.test_smoothers import differences, on_each_axis


@pytest.mark.parametrize("size", [40, 3000])
def test_one_point_does_not_fix_a_line(rng, size):
    L = differences(np.cumsum(rng.uniform(1e3, 3e3, size)), 2)
    with pytest.raises(ValueError, match=r"does not fix the regularizer's null space: of the 2 .* 1 can"):
        kp.solve(pylops.Restriction(size, [7]), [1.0], 1e6, regularizer=L)
    assert kp.solve(pylops.Restriction(size, [7, 30]), [1.0, 2.0], 1e6, regularizer=L).converged


@pytest.mark.parametrize("dims", [(12, 15), (90, 100)])
def test_points_on_a_line_do_not_fix_a_plane(rng, dims):
    b = np.full(dims, np.nan)
    np.fill_diagonal(b, rng.random(dims[0]))
    L = on_each_axis(*(differences(size, 2) for size in dims))
    with pytest.raises(ValueError, match="not all on one line"):
        kp.solve(pylops.Identity(dims), b, 100.0, regularizer=L)


@pytest.mark.parametrize("order", [1, 2])
def test_a_constant_that_both_ignore_is_left_out(rng, order):
    dims = (11, 14)
    G = pylops.Gradient(dims, kind="forward")
    L = sp.vstack(on_each_axis(*(differences(size, order) for size in dims)))
    b = rng.standard_normal(G.shape[0])
    roots = rng.random(len(b)) * (rng.random(len(b)) < 0.7)
    result = kp.solve(G, b, 2.0, regularizer=L if order > 1 else "gradient", weights=roots**2, maxiter=9)
    stacked = np.vstack([roots[:, None] * G.todense(), 2 * L.toarray()])
    exact = np.linalg.lstsq(stacked, np.append(roots * b, np.zeros(L.shape[0])), rcond=1e-10)[0]
    assert result.converged
    assert relative_error(result.x.ravel(), exact) < 1e-6


def test_a_light_axis_is_not_lost_beside_a_heavy_one(rng):
    b = rng.standard_normal((9, 12))
    D = differences(12, 1).toarray()
    L = sp.vstack(on_each_axis(1e8 * differences(9, 1), sp.csr_array(D)))
    exact = np.linalg.solve(np.eye(12) + D.T @ D, b.mean(axis=0))
    assert relative_error(kp.solve(pylops.Identity(b.shape), b, 1.0, regularizer=L).x, np.tile(exact, (9, 1))) < 1e-6


@pytest.mark.parametrize("damp", [0.1, 3.0])
def test_too_few_points_are_refused_where_the_differences_could_pass_for_another_grid(rng, damp):
    """The 12 × 8 differences along the rows are as many as the pixels of a grid of 8 × 12."""
    b = np.full((12, 12), np.nan)
    b.flat[rng.permutation(144)[:7]] = rng.random(7)
    L = on_each_axis(differences(12, 2), differences(12, 4))
    with pytest.raises(ValueError, match=r"of the 8 .* 1 can"):
        kp.solve(pylops.Identity((12, 12)), b, damp, regularizer=L)


@pytest.mark.parametrize("distance", [1e2, 1e13])
def test_a_far_start_leaves_no_rounding_in_x(rng, distance):
    b = 1e-8 * np.cos(np.arange(45) / 6)
    b[20:26] = np.nan
    L = differences(45, 2)
    expected = np.linalg.solve(np.diag(~np.isnan(b)) + 400 * (L.T @ L).toarray(), np.nan_to_num(b))
    result = kp.solve(pylops.Identity(45), b, 20.0, regularizer=L, x0=1e-8 * distance * rng.standard_normal(45))
    assert relative_error(result.x, expected) < 1e-6


@pytest.mark.parametrize("by_sampling", [False, True])
@pytest.mark.parametrize("points", [0, 1, 2])
def test_a_penalty_along_one_axis_needs_two_points_in_every_line(rng, points, by_sampling):
    dims = (5, 23, 7)
    L = 1e4 * sp.kron(sp.kron(sp.eye_array(5), differences(23, 2)), sp.eye_array(7))
    b = rng.standard_normal(dims)
    b[3, points:, 2] = np.nan
    kept = np.flatnonzero(~np.isnan(b))
    A, data = (pylops.Restriction(b.size, kept), b.flat[kept]) if by_sampling else (pylops.Identity(dims), b.ravel())
    if points < 2:
        with pytest.raises(ValueError, match=r"null space: it does not tie x\[3, :, 2\]"):
            kp.solve(A, data, 1e-4, regularizer=L, dims=dims)
        return
    x = kp.solve(A, data, 1e-4, regularizer=L, dims=dims).x.reshape(dims)
    assert relative_error(x[3, :, 2], b[3, 0, 2] + np.arange(23) * (b[3, 1, 2] - b[3, 0, 2])) < 1e-3


@pytest.mark.parametrize("island_is_measured", [False, True])
def test_an_island_needs_data_but_the_sea_does_not(rng, island_is_measured):
    dims = (24, 31)
    is_land = np.zeros(dims, bool)
    is_land[2:20, 1:14] = True
    is_land[9:15, 20:28] = True
    D = sp.vstack(on_each_axis(differences(24, 1), differences(31, 1)), "csr")
    L = D[np.flatnonzero(abs(D) @ is_land.ravel() == 2)]
    b = np.where(is_land, 5 + rng.random(dims), np.nan)
    b[:, 20:] = np.nan
    if not island_is_measured:
        with pytest.raises(ValueError, match="null space"):
            kp.solve(pylops.Identity(dims), b, 3.0, regularizer=L)
        return
    b[10, 22] = 7.0
    x = kp.solve(pylops.Identity(dims), b, 3.0, regularizer=L).x
    assert relative_error(x[9:15, 20:28], np.full((6, 8), 7.0)) < 1e-3


def test_a_blur_across_the_lines_does_not_make_up_for_an_empty_one(rng):
    K = kp.BlurOperator(np.outer([1, 7, 2], [2, 5, 3]), (14, 22), "reflexive")
    L = sp.kron(sp.eye_array(14), differences(22, 2))
    b = 3 + rng.random((14, 22))
    assert kp.solve(K, b, 50.0, regularizer=L).converged
    b[5] = np.nan
    with pytest.raises(ValueError, match=r"null space: .* largest at x\[5, "):
        kp.solve(K, b, 50.0, regularizer=L)


@pytest.mark.parametrize("boundary", ["periodic", "reflexive"])
def test_nor_does_one_that_no_preconditioner_inverts_exactly(rng, boundary):
    K = kp.BlurOperator([[1, 5, 0], [5, 30, 2], [0, 1, 5]], (37, 45), boundary)
    L = sp.kron(sp.eye_array(37), differences(45, 1))
    b = 3 + rng.random((37, 45))
    b[11, 1:] = np.nan
    stacked = np.vstack([K.todense()[~np.isnan(b.ravel())], 20 * L.toarray()])
    exact = np.linalg.solve(stacked.T @ stacked, K.H @ np.nan_to_num(b).ravel())
    result = kp.solve(K, b, 20.0, regularizer=L)
    assert result.plan.method == "pcgls"
    assert np.linalg.norm(result.x.ravel() - exact) < 1e-3 * np.linalg.norm(exact - exact.mean())
    b[11] = np.nan
    with pytest.raises(ValueError, match=r"null space: .* largest at x\[11, "):
        kp.solve(K, b, 20.0, regularizer=L)


@pytest.mark.parametrize("options", [{"bounds": (0, 9)}, {"noise": "poisson"}], ids=str)
def test_bounds_do_not_make_up_for_an_empty_line(rng, options):
    L = sp.kron(differences(13, 2), sp.eye_array(8))
    b = 3 + rng.random((13, 8))
    assert kp.solve(pylops.Identity(b.shape), b, 2.0, regularizer=L, **options).converged
    b[:, 6] = np.nan
    with pytest.raises(ValueError, match=r"null space: it does not tie x\[:, 6\]"):
        kp.solve(pylops.Identity(b.shape), b, 2.0, regularizer=L, **options)


@pytest.mark.parametrize("order", [1, 2])
def test_but_bounds_that_hold_its_ends_do(rng, order):
    L = sp.kron(differences(13, order), sp.eye_array(8))
    b = 3 + rng.random((13, 8))
    b[:, 6] = np.nan
    lower = np.zeros(b.shape)
    upper = np.full(b.shape, 9.0)
    lower[[0, -1], 6] = upper[[0, -1], 6] = 1, 7
    x = kp.solve(pylops.Identity(b.shape), b, 2.0, regularizer=L, bounds=(lower, upper)).x
    assert relative_error(x[:, 6], np.linspace(1, 7, 13)) < 0.02


def test_a_faint_line_under_a_blur_is_right_or_not_converged(rng):
    psf = np.outer([1, 2, 1], [1, 2, 1]) / 16 + 0.02 * np.eye(3)
    K = kp.BlurOperator(psf, (14, 17), "periodic")
    L = sp.kron(sp.eye_array(14), differences(17, 2))
    b = 5 + rng.random((14, 17))
    for faint in 1e-3, 1e-5, 1e-6:
        roots = np.ones(b.shape)
        roots[4] = faint
        stacked = np.vstack([roots.reshape(-1, 1) * blur_matrix(psf, b.shape, "periodic"), 100 * L.toarray()])
        exact = refined_least_squares(stacked, np.append(roots * b, np.zeros(L.shape[0])))
        with warnings.catch_warnings(action="ignore", category=kp.ConvergenceWarning):
            result = kp.solve(K, b, 100.0, regularizer=L, weights=roots**2)
        assert result.converged or faint < 1e-3
        assert not result.converged or relative_error(result.x.ravel() - exact.mean(), exact - exact.mean()) < 1e-3


@pytest.mark.parametrize("level", [0, 1e5])
@pytest.mark.parametrize("hole", [False, True])
def test_what_lies_outside_a_domain_is_no_null_vector_and_no_part_of_the_tolerance(rng, hole, level):
    rows, columns = np.indices((12, 17))
    inside = (columns <= 1.5 * rows).ravel()
    D = sp.kron(sp.eye_array(12), differences(17, 2), "csr")
    L = D[np.flatnonzero(abs(D) @ ~inside == 0)]
    weights = 1.0 * inside
    weights[8 * 17 + 5] = not hole
    b = rng.random(inside.size)
    N = np.diag(weights) + 0.09 * (L.T @ L).toarray()
    exact = np.linalg.solve(N[inside][:, inside], (weights * b)[inside])
    x = kp.solve(pylops.Identity((12, 17)), level + b, 0.3, regularizer=L, weights=weights).x
    assert np.linalg.norm(x[inside] - level - exact) < 1e-3 * np.linalg.norm(exact - exact.mean())


def test_even_differences_need_no_factor_to_show_their_null_space(monkeypatch):
    monkeypatch.setattr("kronprec.inversion.null_space.banded_qr", lambda *_: pytest.fail("it was factored"))
    with pytest.raises(ValueError, match=r"of the 3 .* 1 can"):
        kp.solve(pylops.Restriction(500, [7, 400]), [1.0, 2.0], 1.0, regularizer=differences(500, 3))


@pytest.mark.parametrize(("damp", "name"), [(1.0, "JacobiPreconditioner"), (3.0, "CornerPreconditioner")])
def test_unknowns_outside_the_domain_are_zero(rng, damp, name):
    dims = (120, 140)
    inside = np.hypot(*(np.indices(dims) - np.reshape([60, 70], (2, 1, 1)))) < 55
    D = sp.vstack(on_each_axis(differences(120, 1), differences(140, 1)), "csr")
    L = D[np.flatnonzero(abs(D) @ inside.ravel() == 2)]
    result = kp.solve(pylops.Identity(dims), np.where(inside, 1 + rng.random(dims), np.nan), damp, regularizer=L)
    assert result.plan.preconditioner == name
    assert result.iterations < 40
    assert not result.x[~inside].any()
    assert 1 < result.x[inside].min() < result.x[inside].max() < 2
