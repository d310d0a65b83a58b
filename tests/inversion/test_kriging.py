"""Gaussian processes, against the dense formula of kriging: on the measurements' side, and for scattered points."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import kronprec as kp
from kronprec.preconditioners import measurements
from kronprec.structure import covariance, covariance_operator
from tests.oracles import blur_matrix, kron_sum, relative_error
from tests.preconditioners.test_grids import clouds
from tests.structure.test_covariance import bell, kriged, matern

DIMS = (17, 22)
SIZE = 17 * 22


def slanted(dims, length=2.0):
    """Return an exponential kernel whose axes are not the grid's, at every lag, and its matrix."""

    def value(down, across):
        return np.exp(-np.hypot(down + 0.5 * across, 0.7 * across) / length)

    i, j = np.indices(dims).reshape(2, -1)
    kernel = value(*np.ogrid[1 - dims[0] : dims[0], 1 - dims[1] : dims[1]])
    return kernel, value(i[:, None] - i, j[:, None] - j)


def covariance_of(kind, unit=1.0):
    kernel, stationary = slanted(DIMS)
    terms = [(unit * matern(17, 5), bell(22, 6)), (unit * np.eye(17), matern(22, 1))]
    lagged = [
        *terms,
        (0.2 * unit * np.eye(17, k=1), np.eye(22, k=2)),
        (0.2 * unit * np.eye(17, k=-1), np.eye(22, k=-2)),
    ]
    lagged.append((0.4 * unit * sp.eye_array(17), sp.eye_array(22)))
    bump = np.outer([1, 3, 1], [1, 2, 5, 2, 1]) + np.pad([[4.0]], [(1, 1), (2, 2)])
    blur = kp.BlurOperator(unit * kernel, DIMS)
    waves = np.exp(0.4j * np.subtract.outer(np.arange(22), np.arange(22)))
    turning = [terms[0], (terms[1][0], waves * matern(22, 2))]
    return {
        "terms": lambda: (kp.KroneckerSum(terms), kron_sum(terms)),
        "lagged": lambda: (kp.KroneckerSum(lagged), kron_sum([[sp.csr_array(F).toarray() for F in t] for t in lagged])),
        "complex": lambda: (kp.KroneckerSum(turning), sum(np.kron(*term) for term in turning)),
        "kernel": lambda: (blur, unit * stationary),
        "periodic": lambda: (
            kp.BlurOperator(unit * bump, DIMS, "periodic"),
            blur_matrix(unit * bump, DIMS, "periodic"),
        ),
        "mixture": lambda: (
            2 * blur + kp.KroneckerSum(terms) + 0.1 * unit * pylops.Identity(DIMS),
            2 * unit * stationary + kron_sum(terms) + 0.1 * unit * np.eye(SIZE),
        ),
        "opaque": lambda: (LinearOperator((SIZE, SIZE), (unit * stationary).dot, dtype=float), unit * stationary),
    }[kind]()


KINDS = ["terms", "lagged", "complex", "kernel", "periodic", "mixture", "opaque"]


def tents(points, dims):
    """Return the matrix of linear interpolation along each axis."""
    lines = [np.maximum(1 - np.abs(at[:, None] - np.arange(size)), 0) for at, size in zip(points, dims, strict=True)]
    rows = lines[0]
    for line in lines[1:]:
        rows = (rows[:, :, None] * line[:, None]).reshape(len(rows), -1)
    return rows


def operator_of(kind, rng):
    points = rng.random((2, 150)) * (np.array(DIMS)[:, None] - 1.01)
    if kind == "bilinear":
        return pylops.signalprocessing.Bilinear(points, DIMS), tents(points, DIMS)
    if kind == "triangles":
        matrix = tents(points, DIMS)
        matrix[np.arange(150), matrix.argmax(axis=1)] = 0
        return sp.csr_matrix(matrix), matrix
    if kind == "blur":
        psf = rng.random((3, 6))
        return kp.BlurOperator(psf, DIMS), blur_matrix(psf, DIMS, "zero")
    return pylops.Identity(DIMS), np.eye(SIZE)


def assert_close(x, expected):
    assert np.linalg.norm(x.ravel() - expected) < 1e-3 * np.linalg.norm(expected - expected.mean())


@pytest.fixture
def never_formed(monkeypatch):
    monkeypatch.delattr(covariance, "_eigenpairs")


@pytest.mark.usefixtures("never_formed")
@pytest.mark.parametrize("name", ["Cholesky", "Vecchia", "none"])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_each_preconditioner_gives_the_kriging_mean(monkeypatch, seed, kind, name):
    rng = np.random.default_rng([seed, len(name)])
    unit = 10.0 ** rng.integers(-9, 9)
    given, C = covariance_of(kind, unit)
    can_look_up = name == "Vecchia" and kind != "opaque"
    K, A = operator_of(rng.choice(["pixels", "bilinear", "triangles", "blur"][: 4 - can_look_up]), rng)
    if name != "Cholesky":
        monkeypatch.setattr(measurements, "BLOCK_LIMIT", 0)
        monkeypatch.setattr(measurements, "_VECCHIA_ITERATIONS", 0 if can_look_up else np.inf)
        monkeypatch.setattr(measurements, "_BLOCK_FLOPS", 0 if can_look_up else np.inf)
    W = rng.uniform(10, 300, len(A)) * (rng.random(len(A)) < 0.7) / unit
    B = np.sqrt(unit) * (3 + rng.standard_normal((len(A), 2))) * [1, 1e-5]
    result = kp.solve(K, np.where(W[:, None] > 0, B, np.nan), 0.8, weights=W, covariance=given, dims=DIMS)
    assert result.plan.method == "kriging"
    assert result.plan.preconditioner == (name if can_look_up or name == "Cholesky" else "none")
    for x, b in zip(result.x.T, B.T, strict=True):
        assert_close(x, kriged(A, C, W, b, 0.8)[0])


@pytest.mark.parametrize("kind", ["terms", "kernel"])
def test_vecchias_factor_saves_most_iterations(monkeypatch, rng, kind):
    given = kp.BlurOperator(slanted(DIMS, 6.0)[0], DIMS) if kind == "kernel" else covariance_of(kind)[0]
    b = np.where(clouds(rng, DIMS, width=2), rng.standard_normal(DIMS), np.nan)
    monkeypatch.setattr(measurements, "BLOCK_LIMIT", 0)
    result = kp.solve(pylops.Identity(DIMS), b, 0.01, covariance=given)
    monkeypatch.setattr(measurements, "_NEIGHBOURS", ())
    assert 4 * result.iterations < kp.solve(pylops.Identity(DIMS), b, 0.01, covariance=given).iterations


def test_many_points_under_a_kernel_take_a_factor_for_the_nodes(monkeypatch, rng):
    monkeypatch.setattr(measurements, "BLOCK_LIMIT", 0)
    monkeypatch.setattr(measurements, "_NEIGHBOURS", (14,))
    terms = [(matern(17, 6), matern(22, 5)), (0.5 * bell(17, 5), bell(22, 4))]
    given, C = kp.KroneckerSum(terms), kron_sum(terms)
    points = rng.random((2, 1200)) * (np.array(DIMS)[:, None] - 1.01)
    A = tents(points, DIMS)
    A = 1.1 * A - 0.1 * np.roll(A, 1, axis=1)
    W = rng.uniform(30, 100, 1200)
    b = np.sin(points[0]) + 0.05 * rng.standard_normal(1200)
    options = {"weights": W, "covariance": given}
    result = kp.solve(sp.csr_array(A), b, 1.0, method="kriging", **options)
    assert (result.plan.preconditioner, result.iterations < 60) == ("Vecchia on the nodes", True)
    mean, _, S = kriged(A, C, W, b, 1.0)
    assert_close(result.x, mean)
    evidence = -(b @ np.linalg.solve(S, b) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    assert kp.posterior(sp.csr_array(A), 1.0, **options).log_evidence(b) == pytest.approx(evidence, abs=1.5)


@pytest.mark.parametrize("starts_by_kriging", [False, True])
@pytest.mark.parametrize("weight", [1e2, 1e9])
def test_many_uneven_points_on_a_small_grid_end_with_a_dense_factor(monkeypatch, rng, weight, starts_by_kriging):
    monkeypatch.setattr("kronprec.inversion.batch_solver.prefers_measurements", lambda *_: starts_by_kriging)
    terms = [(matern(17, 6), matern(22, 5)), (0.5 * matern(17, 2), matern(22, 3))]
    points = rng.random((2, 5000)) * (np.array(DIMS)[:, None] - 1.01)
    A = sp.csr_array(tents(points, DIMS))
    W = weight * 10 ** rng.uniform(0, 4, 5000)
    b = np.sin(points[0]) + rng.standard_normal(5000) / np.sqrt(W)
    result = kp.solve(A, b, 1.0, weights=W, covariance=kp.KroneckerSum(terms))
    assert (result.plan.preconditioner, result.iterations < 150) == ("DensePreconditioner", True)
    N = A.T @ (A * W[:, None]) + np.linalg.inv(kron_sum(terms))
    assert_close(result.x, np.linalg.solve(N, A.T @ (W * b)))


def test_a_slow_solve_goes_on_with_a_better_preconditioner(monkeypatch, rng):
    given, C = covariance_of("terms")
    monkeypatch.setattr(measurements, "_ITERATIONS_PER_ROOT", 0)
    b = rng.standard_normal(SIZE)
    result = kp.solve(pylops.Identity(DIMS), b, 1e-3, covariance=given)
    assert (result.plan.preconditioner, 8 < result.iterations < 40) == ("Cholesky", True)
    assert_close(result.x, kriged(np.eye(SIZE), C, np.ones(SIZE), b, 1e-3)[0])


@pytest.mark.usefixtures("never_formed")
def test_a_large_kernel_is_never_formed(rng):
    dims = (130, 141)
    kernel = np.exp(-np.hypot(*np.ogrid[-129:130, -140:141]) / 9)
    b = np.where(rng.random(dims) < 0.6, rng.standard_normal(dims), np.nan)
    result = kp.solve(pylops.Identity(dims), b, 0.3, covariance=kp.BlurOperator(kernel, dims))
    assert result.plan.preconditioner == "Vecchia"
    # x is the kernel's sum over the residuals, which is checked at a few pixels.
    residuals = np.nan_to_num(b - result.x) / 0.3**2
    for i, j in (0, 0), (77, 3), (129, 90):
        assert np.sum(kernel[129 - i :, 140 - j :][:130, :141] * residuals) == pytest.approx(result.x[i, j], abs=1e-2)


@pytest.mark.parametrize("given", [[matern(17, 3), matern(22, 2)], covariance_of("kernel")[0]])
def test_with_no_damp_it_interpolates(rng, given):
    C = np.kron(*given) if isinstance(given, list) else given.todense()
    seen = rng.choice(SIZE, 40, replace=False)
    b = rng.standard_normal(40)
    result = kp.solve(pylops.Restriction(SIZE, seen), b, 0, covariance=given, dims=DIMS)
    assert result.plan.method == "kriging"
    assert_close(result.x, C[:, seen] @ np.linalg.solve(C[np.ix_(seen, seen)], b))
    # Two values at one place are met halfway.
    twice = sp.eye_array(SIZE, format="csr")[np.append(seen, seen[0])]
    b[0] -= 1
    assert_close(kp.solve(twice, np.append(b, b[0] + 2), 0, covariance=given, dims=DIMS).x, result.x)


def test_a_start_at_the_solution_needs_no_step(monkeypatch, rng):
    given, _ = covariance_of("kernel")
    monkeypatch.setattr(measurements, "BLOCK_LIMIT", 0)
    options = {"A": pylops.Identity(DIMS), "b": rng.standard_normal(DIMS), "damp": 0.5, "covariance": given}
    x = kp.solve(**options, rtol=1e-12).x
    assert kp.solve(**options, x0=x).iterations == 0
    assert_close(kp.solve(**options, x0=1e6 * rng.random(DIMS)).x, x.ravel())


@pytest.mark.parametrize("most_exact", [0, SIZE])
@pytest.mark.parametrize("rule", ["gcv", "discrepancy"])
def test_the_damp_is_chosen_on_the_measurements_side(monkeypatch, rng, rule, most_exact):
    monkeypatch.setattr("kronprec.inversion.parameter_choice.measured._MOST_EXACT", most_exact)
    given, C = covariance_of("terms", 1e6)
    seen = clouds(rng, DIMS, width=2).ravel()
    b = np.linalg.cholesky(C) @ rng.standard_normal(SIZE) + 300 * rng.standard_normal(SIZE)
    noise_norm = 300 * np.sqrt(seen.sum()) if rule == "discrepancy" else None
    result = kp.solve(
        pylops.Identity(DIMS), np.where(seen, b, np.nan), covariance=given, rule=rule, noise_norm=noise_norm
    )
    values, U = np.linalg.eigh(C[np.ix_(seen, seen)])

    def gcv(damp):
        shares = damp**2 / (values + damp**2)
        return np.sum((shares * (b[seen] @ U)) ** 2) / shares.sum() ** 2

    if noise_norm:
        assert np.linalg.norm((result.x - b)[seen]) == pytest.approx(noise_norm, rel=0.03)
    else:
        assert gcv(result.damp) < 1.02 * min(map(gcv, np.geomspace(1, 1e4, 100)))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (np.ones((5, 5)), "positive semidefinite"),
        (np.roll(slanted(DIMS)[0], 1, axis=1), "symmetric about its centre"),
        (np.outer([1, 2, 2, 1], [1, 4, 1]), "odd length"),
    ],
)
def test_a_kernel_that_is_no_covariance_is_refused(kernel, message):
    C = kp.BlurOperator(kernel, DIMS)
    for given in C, C + 1e-3 * covariance_of("terms")[0], LinearOperator(C.shape, C.matvec, dtype=float):
        with pytest.raises(ValueError, match=message):
            kp.solve(pylops.Identity(DIMS), np.ones(DIMS), 30.0, covariance=given)


def test_a_kernel_that_was_cut_off_serves_where_the_noise_outweighs_that(rng):
    line = np.exp(-(np.arange(-6, 7) ** 2) / 8)
    given = kp.BlurOperator(np.outer(line, line), DIMS)
    C = blur_matrix(np.outer(line, line), DIMS, "zero")
    assert -0.1 < np.linalg.eigvalsh(C)[0] < -1e-3
    b = rng.standard_normal(SIZE)
    expected = kriged(np.eye(SIZE), C, np.ones(SIZE), b, 0.5)[0]
    assert_close(kp.solve(pylops.Identity(DIMS), b, 0.5, covariance=given).x, expected)
    with pytest.raises(ValueError, match="outweigh the noise"):
        kp.solve(pylops.Identity(DIMS), b, 0.01, covariance=given)


def test_kriging_is_refused_without_a_covariance():
    with pytest.raises(ValueError, match=r"'kriging' does not apply.*with a covariance"):
        kp.solve(np.eye(3), np.ones(3), 1.0, method="kriging")


@pytest.mark.parametrize(
    ("dims", "as_pylops"), [((19, 14), True), ((19, 14), False), ((2, 30), False), ((5, 7, 6), False)]
)
def test_many_scattered_points_are_iterated_on_as_a_stencil(rng, dims, as_pylops):
    points = rng.random((len(dims), 1500)) ** 3 * (np.array(dims)[:, None] - 1.01)
    A = tents(points, dims)
    K = pylops.signalprocessing.Bilinear(points, dims) if as_pylops else sp.csr_array(A)
    factors = [1e-4 * matern(size, 3) for size in dims]
    W = rng.uniform(1, 100, 1500) * (rng.random(1500) < 0.9)
    b = np.sin(points.sum(axis=0)) + 0.1 * rng.standard_normal(1500)
    damp = 1e-2 ** len(dims)
    result = kp.solve(K, b, damp, weights=W, covariance=factors)
    assert "scattered points" in result.plan.why
    assert result.iterations < 25
    assert_close(result.x, kriged(A, kron_sum([factors]), W, b, damp)[0])


def test_the_stencil_spares_the_users_products_and_is_stored(rng):
    dims = (40, 50)
    points = rng.random((2, 4000)) ** 2 * (np.array(dims)[:, None] - 1.01)
    A = pylops.signalprocessing.Bilinear(points, dims)
    K = A @ kp.KroneckerSum([[np.linalg.cholesky(matern(size, 2)) for size in dims]])
    P = pickle.loads(pickle.dumps(kp.preconditioner(K, 0.1)))
    b = rng.standard_normal(4000)
    A.reset_count()
    result = kp.pcgls(K, b, P, rtol=1e-10)
    assert A.matvec_count < result.iterations / 3
    assert relative_error(K.H @ (b - K @ result.x.ravel()), 0.01 * result.x.ravel()) < 1e-5


def posterior_and_oracle(rng, kind, operator):
    given, C = covariance_of(kind, 1e-6)
    K, A = operator_of(operator, rng)
    W = 1e6 * rng.uniform(10, 50, len(A)) * (rng.random(len(A)) < 0.7)
    b = 1e-3 * rng.standard_normal(len(A))
    _, spread, S = kriged(A, C, W, b, 0.8)
    halves = 1 + (kind == "complex")
    seen = b[W > 0]
    logs = seen @ np.linalg.solve(S, seen) + np.linalg.slogdet(S)[1] + len(seen) * np.log(2 * np.pi / halves)
    post = pickle.loads(pickle.dumps(kp.posterior(K, 0.8, weights=W, covariance=given, dims=DIMS)))
    return post, A, W, b, spread, -halves / 2 * logs.real


@pytest.mark.usefixtures("never_formed")
@pytest.mark.parametrize(
    ("kind", "operator"), [("terms", "pixels"), ("lagged", "blur"), ("complex", "triangles"), ("mixture", "bilinear")]
)
def test_the_posterior_is_exact_where_the_measurements_are_few(rng, kind, operator):
    post, A, W, b, spread, evidence = posterior_and_oracle(rng, kind, operator)
    few = rng.standard_normal((3, SIZE))
    fit = np.diag(A @ spread @ A.T).real
    np.testing.assert_allclose(post.variance().ravel(), spread.diagonal().real, rtol=1e-8)
    np.testing.assert_allclose(post.variance(of=A), fit, rtol=1e-8)
    np.testing.assert_allclose(post.variance(of=few), np.diag(few @ spread @ few.T).real, rtol=1e-8)
    assert relative_error(post @ few.T, spread @ few.T) < 1e-7
    assert post.freedom() == pytest.approx(W @ fit)
    assert post.log_evidence(b) == pytest.approx(evidence, abs=1e-6)


@pytest.mark.parametrize("kind", ["terms", "kernel", "mixture", "lagged"])
def test_the_posterior_of_many_measurements_comes_from_draws(monkeypatch, rng, kind):
    monkeypatch.setattr(measurements, "BLOCK_LIMIT", 0)
    monkeypatch.setattr("kronprec.inversion.posterior.MOST_DENSE", 0)
    if kind != "lagged":  # Its terms are no covariances by themselves.
        monkeypatch.delattr(covariance_operator, "formed_covariance")
    post, _, W, b, spread, evidence = posterior_and_oracle(rng, kind, "pixels")
    ratios = np.sqrt(post.variance(0.1).ravel() / spread.diagonal())
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.12
    draws = post.sample(20, seed=1).reshape(SIZE, -1)
    assert np.mean(draws * np.linalg.solve(spread, draws)) == pytest.approx(1, abs=0.06)
    assert post.freedom(rtol=0.05) == pytest.approx(W @ spread.diagonal(), rel=0.08)
    assert post.log_evidence(b) == pytest.approx(evidence, abs=1)


def test_gaps_in_b_are_left_out_of_the_evidence(rng):
    post, _, W, b, spread, _ = posterior_and_oracle(rng, "kernel", "pixels")
    assert post.logdet() == pytest.approx(-np.linalg.slogdet(spread)[1])
    W[:50] = 0
    fewer = kp.posterior(pylops.Identity(DIMS), 0.8, weights=W, covariance=covariance_of("kernel", 1e-6)[0])
    assert post.log_evidence(np.where(np.arange(SIZE) < 50, np.nan, b)) == pytest.approx(fewer.log_evidence(b))


@pytest.mark.parametrize("share", [0.2, 0.9])
@pytest.mark.parametrize("scatter", [0.0, 0.3])
def test_with_no_noise_repeated_points_give_the_interpolant_of_their_means(rng, share, scatter):
    factors = [matern(17, 2), matern(22, 1.5)]
    C = np.kron(*factors)
    nodes = rng.permutation(SIZE)[: int(share * SIZE)]
    means = rng.standard_normal(len(nodes))
    A = sp.eye_array(SIZE, format="csr")[np.tile(nodes, 2)]
    result = kp.solve(A, np.append(means + scatter, means - scatter), 0, covariance=factors, dims=DIMS)
    assert result.converged
    assert_close(result.x, C[:, nodes] @ np.linalg.solve(C[np.ix_(nodes, nodes)], means))


def test_a_singular_kernel_with_no_noise_fits_data_in_its_range(rng):
    C = kp.BlurOperator(np.exp(-((np.hypot(*np.ogrid[-18:19, -20:21]) / 6) ** 2)), (19, 21))
    b = C @ rng.standard_normal((19, 21))
    assert relative_error(kp.solve(pylops.Identity((19, 21)), b, 0, covariance=C).x, b) < 1e-3


def test_a_kernel_on_the_transposed_grid_is_refused(rng):
    C = kp.BlurOperator(slanted(DIMS[::-1])[0], DIMS[::-1])
    for given in C, 2 * C + pylops.Identity(SIZE):
        with pytest.raises(ValueError, match=r"kernel on a grid of shape \(22, 17\)"):
            kp.solve(pylops.Identity(DIMS), rng.random(DIMS), 1.0, covariance=given)


def test_negative_variances_under_a_cut_kernel_are_refused():
    distance = np.abs(np.arange(-22, 23)) / 5
    kernel = (1 + distance) * np.exp(-distance)
    nodes = np.arange(1, 64, 4)
    C = blur_matrix(kernel, (64,), "zero")
    expected = kriged(np.eye(64)[nodes], C, np.full(16, 400.0), np.zeros(16), 1.0)[1].diagonal()
    assert expected.min() < 0
    post = kp.posterior(pylops.Restriction(64, nodes), 1.0, weights=400, covariance=kp.BlurOperator(kernel, (64,)))
    with pytest.raises(ValueError, match="cut off"):
        post.variance()


@pytest.mark.parametrize(("share", "method"), [(0.01, "kriging"), (0.6, "pcgls")])
def test_a_volume_takes_the_measurements_side_only_if_they_are_few(rng, share, method):
    dims = (60, 62, 64)
    weights = 1.0 * (rng.random(dims) < share)
    C = [matern(size, 10) for size in dims]
    result = kp.solve(pylops.Identity(dims), weights, 0.01, weights=weights, covariance=C, rtol=0, maxiter=1)
    assert result.plan.method == method


@pytest.mark.parametrize("kind", ["terms", "kernel", "opaque"])
def test_variances_on_a_small_grid_are_exact_for_any_number_of_points(kind):
    C, matrix = covariance_of(kind)
    rng = np.random.default_rng(21)
    A = sp.eye_array(SIZE, format="csr")[rng.integers(SIZE, size=5000)]
    expected = np.diag(np.linalg.inv((A.T @ A).toarray() + 4 * np.linalg.inv(matrix)))
    found = kp.posterior(A, 2.0, covariance=C, dims=DIMS).variance()
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-8)


@pytest.mark.parametrize("count", [200, 5000])
def test_a_cut_off_kernel_is_accepted_for_any_number_of_points(count):
    rows, columns = np.indices(DIMS).reshape(2, -1)
    lags = np.ogrid[1 - DIMS[0] : DIMS[0], 1 - DIMS[1] : DIMS[1]]
    kernel = np.exp(-(lags[0] ** 2 + lags[0] * lags[1] + lags[1] ** 2) / 12)
    kernel[kernel < 1e-5] = 0
    matrix = kernel[rows[:, None] - rows + DIMS[0] - 1, columns[:, None] - columns + DIMS[1] - 1]
    assert np.linalg.eigvalsh(matrix)[0] < -1e-5
    rng = np.random.default_rng(22)
    A = sp.eye_array(SIZE, format="csr")[rng.integers(SIZE, size=count)]
    b = rng.standard_normal(count)
    expected = np.linalg.solve(matrix @ (A.T @ A) + 0.04 * np.eye(SIZE), matrix @ (A.T @ b))
    C = kp.BlurOperator(kernel, DIMS)
    assert relative_error(kp.solve(A, b, 0.2, covariance=C, dims=DIMS).x.ravel(), expected) < 1e-3
    assert relative_error(kp.posterior(A, 0.2, covariance=C, dims=DIMS) @ (A.T @ b), expected) < 1e-3
