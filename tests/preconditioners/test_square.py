"""Square Kronecker systems, against dense solves."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import kronprec as kp
from kronprec.preconditioners.square import inverse, many_terms
from tests.oracles import kron_sum, relative_error
from tests.structure.test_covariance import bell, matern

#: With this corner, the small systems below still have columns beyond it.
SMALL_CORNER = 256


@pytest.fixture
def small_corner(monkeypatch):
    monkeypatch.setattr(many_terms, "_CORNER", SMALL_CORNER)


def second(size, shift=0.0):
    return sp.diags_array([-1.0, 2.0 + shift, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def along_each(*matrices):
    return [[A if at == axis else np.eye(A.shape[0]) for at, A in enumerate(matrices)] for axis in range(len(matrices))]


def inclusion(dims):
    """Return diffusion whose coefficient is 1, plus a hill that is 60 high."""
    hills = [4 * np.sin(np.linspace(0, np.pi, size + 1)) ** 4 + 0.01 for size in dims]
    steps = [np.diff(np.eye(size + 2)[:, 1:-1], axis=0) for size in dims]
    fluxes = [D.T @ (hill[:, None] * D) for D, hill in zip(steps, hills, strict=True)]
    masses = [np.diag(hill[1:] + hill[:-1]) / 2 for hill in hills]
    return along_each(*map(second, dims)) + [[*masses[:at], A, *masses[at + 1 :]] for at, A in enumerate(fluxes)]


def covariances(rows, columns):
    return [
        (bell(rows, 9), bell(columns, 12)),
        (matern(rows, 2), bell(columns, 4)),
        (0.1 * np.eye(rows), np.eye(columns)),
    ]


def systems(rng):
    """Return each one's terms, and a word from how it is inverted."""

    def general(size):
        return rng.standard_normal((size, size)) / size**0.5 + 1.2 * np.eye(size)

    def definite(size):
        A = general(size)
        return A @ A.T

    def jordan(size):
        return np.eye(size) + 0.9 * np.eye(size, k=1)

    def indefinite(size):
        A = rng.standard_normal((size, size))
        return A + A.T

    def varying(size):
        return sp.diags_array(rng.uniform(0.5, 1.8, size))  # Too little for K to be scaled to its diagonal.

    wind = sp.csr_array(jordan(35) - jordan(35).T)
    hollow = [np.diag(np.arange(40) % 2 == k) + 0.0 for k in (0, 1)]
    fields = covariances(17, 21)
    volume = [*along_each(second(8), second(9), second(7)), (varying(8), second(9), varying(7))]
    return {
        "one term": ([(general(7), general(9))], "eigenvectors"),
        "Sylvester": (along_each(general(12), general(9)), "Schur"),
        "Sylvester, in several blocks": (along_each(general(101), general(13)), "Schur"),
        "Stein": ([(np.eye(11), np.eye(8)), (-0.2 * general(11), general(8))], "eigenvectors"),
        "two general terms": ([(general(9), general(7)), (general(9), general(7))], "exact"),
        "two definite terms": ([(definite(9), definite(7)), (definite(9), definite(7))], "eigenvectors"),
        "two indefinite terms": ([(indefinite(9), indefinite(7)), (indefinite(9), indefinite(7))], "exact"),
        "singular factors": ([(hollow[0], general(6)), (hollow[1], general(6))], "eigenvectors"),
        "two terms in a volume": ([[general(n) for n in (4, 6, 5)] for _ in range(2)], "eigenvectors"),
        "Poisson in a volume": (along_each(second(5), second(7), second(6)), "eigenvectors"),
        "negative Poisson": (along_each(-second(9), -second(7)), "eigenvectors"),
        "Helmholtz": (along_each(second(14, -1.3), second(11)), "eigenvectors"),
        "non-normal": (along_each(np.triu(general(40)) + np.eye(40, k=1), jordan(33) + 1e-30), "Schur"),
        "non-normal volume": (along_each(jordan(12), second(4), jordan(9).T), "Schur"),
        "convection": ([*along_each(second(35), second(20)), (wind, varying(20))], "SuperLU"),
        "a signal": ([(general(90),), (general(90),)], "dense LU"),
        "covariances": (fields, "corner"),
        "uneven volume": (volume, "corner"),
        "an inclusion": (inclusion((7, 9, 6)), "corner"),
        "windy volume": ([*volume, (wind[:8, :8], varying(9), varying(7))], "corner"),
        "indefinite volume": ([*volume, (-1.5 * np.eye(8), np.eye(9), np.eye(7))], "corner"),
    }


NAMES = list(systems(np.random.default_rng(0)))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.usefixtures("small_corner")
def test_the_inverse_and_the_solve(rng, name):
    terms, how = systems(rng)[name]
    K, A = kp.KroneckerSum(terms), kron_sum(terms)
    M, b = pickle.loads(pickle.dumps(kp.approximate_inverse(K))), rng.standard_normal((len(A), 2))
    assert how in repr(M)
    exact = np.linalg.solve(A, b)
    assert np.vdot(b[:, 0], M @ b[:, 1]) == pytest.approx(np.vdot(M.H @ b[:, 0], b[:, 1]))
    if "exact" in repr(M):
        assert relative_error(M @ b, exact) < 1e-9
    assert not spla.gmres(K, b[:, 0], M=M, rtol=1e-8, restart=80, maxiter=2)[1]
    result = kp.solve(K, b + 1j * b[:, ::-1], 0)
    assert (result.plan.method, result.converged) == ("inverse", True)
    assert relative_error(result.x, exact + 1j * exact[:, ::-1]) <= max(result.error, 1e-9) <= 1e-3


def test_an_indefinite_sum_takes_the_eigenvectors_of_its_mean_slice():
    def kernel(size, length):
        return np.exp(-np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / length) + 0.1 * np.eye(size)

    terms = [(kernel(40, length) - np.eye(40), kernel(36, 9 / length)) for length in (1, 2, 7)]
    M = kp.approximate_inverse(kp.KroneckerSum(terms))
    b = np.cos(np.arange(1440) ** 1.1)
    assert "corner" in repr(M)
    assert relative_error(kron_sum(terms) @ (M @ b), b) < 0.04  # A pencil that is shifted to be definite leaves 0.08.


@pytest.mark.parametrize("name", ["two definite terms", "Poisson in a volume", "covariances", "uneven volume"])
@pytest.mark.usefixtures("small_corner")
def test_it_is_positive_definite_where_k_is(rng, name):
    K = kp.KroneckerSum(systems(rng)[name][0])
    M, b = kp.approximate_inverse(K), rng.standard_normal(K.shape[0])
    matrix = M.todense()
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-9 * np.abs(matrix).max())
    assert np.linalg.eigvalsh(matrix)[0] > 0
    for solver in spla.cg, spla.minres:
        assert relative_error(K @ solver(K, b, M=M, rtol=1e-10, maxiter=60)[0], b) < 1e-5


def test_the_default_corner_suits_a_sum_of_covariances(rng):
    K = kp.KroneckerSum(covariances(34, 41))
    M = kp.approximate_inverse(K)
    b = rng.standard_normal(K.shape[0])
    assert "corner of order 1024" in repr(M)
    assert relative_error(K @ spla.cg(K, b, M=M, rtol=1e-10, maxiter=60)[0], b) < 1e-5


def test_a_varying_coefficient_is_scaled_out(rng):
    terms = inclusion((24, 27, 22))
    K, steps = kp.KroneckerSum(terms), []
    M, (b, z) = kp.approximate_inverse(K), rng.standard_normal((2, K.shape[0]))
    assert "scaled to K's diagonal" in repr(M)
    assert z @ (M @ b) == pytest.approx(b @ (M @ z))
    A = sum(sp.kron(sp.kron(sp.csr_array(F), G), H) for F, G, H in terms)
    assert not spla.cg(A, b, M=M, rtol=1e-6, callback=steps.append)[1]
    assert len(steps) < 30
    assert relative_error(A @ kp.solve(K, b, 0).x, b) < 1e-6


def test_matrices_and_expressions(rng):
    terms = along_each(second(12), second(15))
    A, b, unit = kron_sum(terms), rng.standard_normal(180), pylops.Identity((12, 15))
    stencil = unit - pylops.Laplacian((12, 15))
    Z = A + 1j * np.diag(rng.random(180))
    for K, options, how in [
        (A, {}, "dense LU"),
        (np.float32(A), {}, "dense LU"),
        (A, {"dims": (12, 15)}, "exact, by"),
        (sp.csr_array(A), {}, "SuperLU"),
        (sp.csr_array(A), {"dims": (12, 15)}, "exact, by"),
        (Z, {}, "dense LU"),
        (sp.csr_array(Z), {"dims": (12, 15)}, "SuperLU"),
        (2 * kp.KroneckerSum(terms) + unit, {}, "exact, by"),
        (stencil, {}, "exact"),
        (pylops.Diagonal(1 + rng.random((12, 15))) @ stencil, {}, "SuperLU"),
    ]:
        M = kp.approximate_inverse(K, **options)
        assert how in repr(M)
        assert relative_error(K @ (M @ b), b) < 1e-9
        assert relative_error(M.H @ (spla.aslinearoperator(K).H @ b), b) < 1e-9
        assert relative_error(K @ kp.solve(K, b, 0, **options).x, b) < 1e-5


def test_no_structure_gives_the_identity(rng, monkeypatch):
    A, b = rng.standard_normal((60, 60)) + 20 * np.eye(60), rng.standard_normal(60)
    opaque = spla.LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=float)
    assert relative_error(A @ (kp.approximate_inverse(opaque) @ b), b) < 1e-12
    monkeypatch.setattr(inverse, "_SMALL", 50)
    M = kp.approximate_inverse(opaque)
    assert "the identity, as K is no short Kronecker sum" in repr(M)
    np.testing.assert_array_equal(M @ b, b)
    scattered = sp.random_array((3000, 3000), density=0.002, rng=rng) + 9 * sp.eye_array(3000)
    assert "too large to factor" in repr(kp.approximate_inverse(scattered))
    result = kp.solve(scattered, np.ones(3000), 0)
    assert result.plan.method == "pcgls"
    assert relative_error(scattered @ result.x, np.ones(3000)) < 1e-5


def singular_systems():
    def free(size):
        return sp.csr_array(second(size) - sp.diags_array(1.0 * np.isin(np.arange(size), [0, size - 1])))

    plane = along_each(free(9), free(12))
    return {
        "Neumann": plane,
        "uneven Neumann": [*plane, (np.diag(np.arange(9.0)), free(12)), (free(9), np.diag(np.arange(12.0)))],
        "a shared eigenvalue": along_each(np.diag([1.0, 2, 3]) + np.eye(3, k=1), -np.diag([3.0, 5])),
        "a singular factor": [(np.ones((4, 4)), np.eye(3))],
        "zero": [(np.zeros((4, 4)), np.eye(3))],
    }


@pytest.mark.parametrize("name", singular_systems())
def test_a_singular_k_is_refused_and_left_to_pcgls(rng, name):
    terms = singular_systems()[name]
    K, A = kp.KroneckerSum(terms), kron_sum(terms)
    with pytest.raises(ValueError, match=r"singular.*solve\(K, b, damp\)"):
        kp.approximate_inverse(K)
    b = A @ rng.standard_normal(len(A))
    with pytest.raises(ValueError, match=r"singular.*'pcgls'"):
        kp.solve(K, b, 0, method="inverse")
    result = kp.solve(K, b, 0)
    assert result.plan.method == "pcgls"
    np.testing.assert_allclose(A @ result.x, b, atol=1e-4)


def test_a_null_space_that_the_basis_misses_is_still_found(rng, monkeypatch):
    monkeypatch.setattr(many_terms, "_CORNER", 5)
    D = [np.diff(np.eye(size), axis=0) for size in (5, 6, 7)]
    terms = [
        [
            F.T @ (rng.uniform(1, 9, (len(F), 1)) * F) if at == axis else np.diag(rng.random(len(F.T)))
            for at, F in enumerate(D)
        ]
        for axis in range(3)
    ]
    A = kron_sum(terms)
    b = A @ rng.standard_normal(len(A))
    result = kp.solve(kp.KroneckerSum(terms), b, 0)
    assert result.plan.method == "pcgls"
    assert relative_error(A @ result.x, b) < 1e-4


def test_what_is_not_square_is_refused():
    with pytest.raises(ValueError, match=r"not square.*solve\(K, b, damp\)"):
        kp.approximate_inverse(np.ones((3, 4)))
    with pytest.raises(ValueError, match="not square"):
        kp.solve(np.ones((3, 4)), np.ones(3), 0, method="inverse")
    with pytest.raises(ValueError, match="damp of 0"):
        kp.solve(np.eye(3), np.ones(3), 0.1, method="inverse")


def test_an_ill_posed_k_keeps_pcgls(rng):
    for K in kp.KroneckerSum([(bell(20, 3), bell(24, 4))]), kp.BlurOperator(kp.gallery.gaussian(2.0), (20, 24)):
        b = K @ rng.random(K.dims)
        result = kp.solve(K, b, 0, rtol=1e-5)
        assert result.plan.method == "pcgls"
        np.testing.assert_array_equal(result.x, kp.solve(K, b, 0, rtol=1e-5, method="pcgls").x)


@pytest.mark.usefixtures("small_corner")
def test_the_controls(rng):
    K, seen = kp.KroneckerSum(systems(rng)["covariances"][0]), []
    b = K @ np.ones(K.dims)
    result = kp.solve(K, b, 0, callback=seen.append)
    np.testing.assert_allclose(result.x, 1, rtol=1e-8)
    assert len(seen) == result.iterations == len(result.residual_norms) - 1
    b = rng.standard_normal(K.dims)
    loose = kp.solve(K, b, 0, rtol=1e-4)
    assert loose.normal_residuals[-1] == pytest.approx(
        np.linalg.norm(K.H @ (b - K @ loose.x)) / np.linalg.norm(K.H @ b)
    )
    assert loose.normal_residuals[-1] <= 1e-4
    assert kp.solve(K, b, 0, rtol=1e-4, x0=loose.x).iterations == 0
    assert not kp.solve(K, 0 * b, 0).x.any()
    with pytest.warns(kp.ConvergenceWarning):
        assert kp.solve(K, b, 0, maxiter=1).reason == "maxiter"


def test_the_posterior_with_no_damp(rng):
    K = kp.KroneckerSum(along_each(second(7), second(9)))
    b = rng.standard_normal(K.dims)
    assert relative_error(K.H @ (K @ (kp.posterior(K, 0) @ b)), b) < 1e-5


@pytest.mark.parametrize("condition", [1e3, 1e6])
@pytest.mark.parametrize("extra", [0, 4], ids=["square", "tall"])
def test_no_damp_still_gets_a_preconditioner(rng, condition, extra):
    def factor(size):
        U, _, V = np.linalg.svd(rng.standard_normal((size + extra, size)), full_matrices=False)
        return U * np.geomspace(1, condition**-0.5, size) @ V

    K, x = kp.KroneckerSum([(factor(15), factor(18))]), rng.standard_normal((15, 18))
    P = pickle.loads(pickle.dumps(kp.preconditioner(K, 0)))
    assert np.linalg.cond((K @ P).todense()[:, :-1]) < 1.1
    assert relative_error(kp.pcgls(K, K @ x, P, rtol=1e-13).x, x) < 1e-4


@pytest.mark.parametrize("kind", ["rotations", "reflections", "well conditioned"])
def test_a_guess_that_is_slower_than_none_is_dropped(kind, rng, small_corner):
    def leading(size):
        Q = np.linalg.qr(rng.standard_normal((size, size)))[0]
        block = {"rotations": [[0, 1], [-1, 0]], "reflections": [[1, 0], [0, -1]], "well conditioned": np.eye(2)}[kind]
        return Q @ np.kron(np.eye(size // 2), block) @ Q.T

    def small(size):
        A = 0.1 * rng.standard_normal((size, size)) / size**0.5
        return A if kind == "rotations" else A + A.T

    first = (1e7 * leading(30), np.eye(40) if kind == "rotations" else leading(40))
    K = kp.KroneckerSum([first, *((1e7 * small(30), small(40)) for _ in range(3))])
    M = kp.approximate_inverse(K)
    b = rng.standard_normal(1200)
    for each in M, pickle.loads(pickle.dumps(M)):
        assert "the identity, as a trial" in repr(each)
        assert np.array_equal(each @ b, b)


def test_a_guess_that_only_cg_gains_from_is_kept(rng):
    def terms(*coefficients):
        sizes = (10, 12, 14)
        lines = [
            (np.diff(np.eye(n + 2), axis=0)[:, 1:-1], a(np.linspace(0, 1, n + 1)))
            for n, a in zip(sizes, coefficients, strict=True)
        ]
        return [
            [D.T @ (a[:, None] * D) if at == axis else np.diag(a[1:]) for at, (D, a) in enumerate(lines)]
            for axis in range(3)
        ]

    inclusion = terms(lambda t: 1e4 * (abs(t - 0.5) < 0.2), *[lambda t: 1.0 * (abs(t - 0.4) < 0.2)] * 2)
    K = kp.KroneckerSum(terms(*[np.ones_like] * 3) + inclusion)
    b = rng.standard_normal(K.shape[0])
    assert spla.cg(K, b, M=kp.approximate_inverse(K), maxiter=100)[1] == 0
    assert spla.cg(K, b, maxiter=200)[1] > 0


@pytest.mark.parametrize(("contrast", "is_kept"), [(1e2, True), (1e7, False)])
def test_an_inverse_under_which_the_residual_itself_does_not_fall_is_dropped(contrast, is_kept):
    dims = (17, 16, 18)
    terms = []
    for axis, size in enumerate(dims):
        D = sp.eye_array(size + 1, size) - sp.eye_array(size + 1, size, k=-1)
        terms.append([D.T @ D if other == axis else sp.eye_array(n) for other, n in enumerate(dims)])
        for box in [(2, 7), (3, 11), (8, 15)], [(10, 14), (6, 14), (2, 10)]:
            inside = [
                1.0 * ((low <= np.arange(n)) & (np.arange(n) <= high)) for n, (low, high) in zip(dims, box, strict=True)
            ]
            faces = (contrast - 1) * np.append(0, inside[axis]) * np.append(inside[axis], 0)
            terms.append([sp.diags_array(each) for each in inside])
            terms[-1][axis] = D.T @ sp.diags_array(faces) @ D
    assert ("the identity" not in repr(kp.approximate_inverse(kp.KroneckerSum(terms)))) == is_kept
