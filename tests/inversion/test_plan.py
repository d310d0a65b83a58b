"""Every solve has one plan, which the user may read and overrule."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp

import kronprec as kp
from benchmarks.harness import allocated, quietly
from kronprec._util import memory as _memory
from kronprec._util import threads as _threads
from kronprec.inversion.parameter_choice.projection import Projection
from kronprec.inversion.plan import METHODS
from kronprec.preconditioners import select as rules
from kronprec.solvers.capacitance import solver
from kronprec.structure.priors import PRIORS
from tests.oracles import blur, blur_matrix, input_shape, relative_error, tikhonov

SHAPE = (21, 26)


@pytest.fixture
def psf(rng):
    return rng.random((4, 5)) / 10


@pytest.mark.parametrize(
    ("boundary", "method"),
    [("unknown", "edges"), ("unknown", "pcgls"), ("zero", "edges"), ("mirror", "pcgls"), ("periodic", "direct")],
)
def test_each_method_can_be_asked_for(boundary, method, psf, rng):
    b, dims = rng.random(SHAPE), input_shape(psf.shape, SHAPE, boundary)
    result = kp.solve(kp.BlurOperator(psf, SHAPE, boundary), b, 0.05, method=method)
    expected = tikhonov(blur_matrix(psf, SHAPE, boundary), b.ravel(), dims, 0.05)
    assert (result.plan.method, "went on" in result.plan.why) == (method, False)
    assert np.linalg.norm(result.x.ravel() - expected) < 1e-3 * np.linalg.norm(expected - expected.mean())
    assert result.error <= 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lsqr"}, "no such method.*'edges', 'pcgls'"),
        ({"method": 3}, "no such method"),
        ({"method": "admm"}, "is for bounds.*'pcgls'"),
        ({"method": "edges", "regularizer": "laplacian"}, "identity or the gradient.*'pcgls'"),
        ({"method": "pcgls", "regularizer": "tv"}, "for quadratic problems.*that do: 'admm'"),
    ],
)
def test_a_wrong_method_is_told_which_apply(options, message, psf):
    with pytest.raises(ValueError, match=message):
        kp.solve(kp.BlurOperator(psf, SHAPE), np.ones(SHAPE), 0.1, **options)


def test_a_first_guess_leaves_the_method_alone(boundary):
    problem = kp.gallery.problem("shake", (100, 120), scene="landscape")
    K = kp.BlurOperator(problem.psf, (100, 120), boundary)
    cold = kp.solve(K, problem.b, 0.02)
    for start in 0.0, 1.0:
        warm = kp.solve(K, problem.b, 0.02, x0=np.full(K.dims, start))
        assert (warm.plan.method, warm.plan.preconditioner) == (cold.plan.method, cold.plan.preconditioner)
        assert relative_error(warm.x, cold.x) < 2e-3


@pytest.mark.parametrize("options", [{}, {"method": "pcgls"}, {"regularizer": "tv"}], ids=str)
@pytest.mark.parametrize("boundary", ["zero", "unknown"])
def test_the_plans_memory_covers_the_peak(boundary, options):
    problem, results = kp.gallery.problem("shake", (200, 240), scene="landscape"), []
    K = kp.BlurOperator(problem.psf, (200, 240), boundary)
    peak = allocated(lambda: results.append(kp.solve(K, problem.b, 0.02, **options)))
    assert peak <= results[0].plan.memory <= 3 * peak


@pytest.mark.parametrize(
    ("shape", "level", "damp", "options"),
    [
        ((200, 240), 1, 1e-4, {"bounds": (0, None)}),
        ((200, 240), 1e7, 1e-3, {"regularizer": "tv", "noise": "poisson"}),
        ((24, 40, 48), 1e7, 1e-3, {"regularizer": "tv", "noise": "poisson"}),
    ],
    ids=str,
)
def test_and_still_does_where_single_precision_will_not_serve(shape, level, damp, options, rng):
    K, results = kp.BlurOperator(rng.random([5, 6, 7][: len(shape)]) / 50, shape), []
    b = level * rng.random(shape)
    peak = allocated(lambda: results.append(quietly(lambda: kp.solve(K, b, damp, maxiter=12, **options))))
    assert peak <= results[0].plan.memory <= 3 * peak


@pytest.mark.parametrize("options", [{"damp": 0.02}, {"damp": 1e-3, "regularizer": "tv", "maxiter": 12}], ids=str)
def test_it_covers_a_batch_that_is_solved_in_turn(options, psf, rng):
    B, results = np.where(rng.random((100, 120, 8)) < 0.1, np.nan, rng.random((100, 120, 8))), []
    K = kp.BlurOperator(psf, (100, 120), "unknown")
    peak = allocated(lambda: results.append(quietly(kp.solve, K, B, **options)))
    assert peak <= results[0].plan.memory <= 3 * peak


@pytest.mark.parametrize("columns", [300, 500])
def test_it_covers_the_choice_of_damp(columns, rng):
    A, results = rng.standard_normal((2000, columns)) * np.logspace(0, -3, columns), []
    b = A.sum(axis=1) + rng.standard_normal(2000)
    peak = allocated(lambda: results.append(kp.solve(A, b)))
    assert peak <= results[0].plan.memory <= 3 * peak


def test_a_tall_matrix_with_no_room_for_its_svd_still_gets_its_damp(rng, monkeypatch):
    A = rng.standard_normal((30_000, 40)) * np.logspace(0, -3, 40)
    b = A.sum(axis=1) + rng.standard_normal(len(A))
    dense = kp.choose_damp(A, b, rule="gcv")
    monkeypatch.setattr(_memory, "available", lambda: 100 * 2**20)
    monkeypatch.delattr(Projection, "exact_spectrum")
    assert kp.choose_damp(A, b, rule="gcv") == pytest.approx(dense, rel=0.5)


def test_the_members_of_a_batch_share_the_edges_set_up(psf, rng, monkeypatch):
    built, build = [], solver.FreeEdgeSolver
    monkeypatch.setattr(solver, "FreeEdgeSolver", lambda *arguments: built.append(0) or build(*arguments))
    B = np.where(rng.random((*SHAPE, 3)) < 0.1, np.nan, rng.random((*SHAPE, 3)))
    X, matrix = kp.solve(kp.BlurOperator(psf, SHAPE, "unknown"), B, 0.1).x, blur_matrix(psf, SHAPE, "unknown")
    seen = ~np.isnan(B[..., 2].ravel())
    assert len(built) == 1
    assert relative_error(X[..., 2], tikhonov(matrix[seen], B[..., 2].ravel()[seen], X.shape[:2], 0.1)) < 1e-3


@pytest.mark.parametrize(
    "call",
    [
        lambda K, b: kp.solve(K, b),
        lambda K, b: kp.pcgls(K, b, damp=0.1),
        lambda K, b: kp.deblur(b, K.psf),
        lambda K, b: kp.posterior(K, 0.1).variance(),
        lambda K, b: kp.posterior(K, 0.1).sample(3),
        lambda K, b: kp.DataTerm(K, b).prox(b, 1.0),
    ],
)
def test_every_entry_point_refuses_what_will_not_fit(call, psf, monkeypatch):
    monkeypatch.setattr(_memory, "available", lambda: 2**20)
    with pytest.raises(ValueError, match="of memory"):
        call(kp.BlurOperator(psf, (1400, 1500)), np.ones((1400, 1500)))


def test_a_tall_sparse_operator_is_not_made_dense(rng):
    S = sp.random_array((30_000, 300), density=0.01, rng=rng).tocsr() * np.geomspace(1, 1e-3, 300)
    A = pylops.VStack([pylops.MatrixMult(S.tocsr())] * 3)
    assert allocated(lambda: kp.solve(A, np.ones(90_000), 1e-3)) < 8 * 90_000 * 300 / 3


def test_an_appended_rule_is_asked(psf, monkeypatch):
    monkeypatch.setattr(rules, "RULES", [*rules.RULES, lambda *_: (kp.CirculantPreconditioner.of, "my rule")])
    assert "my rule" in repr(kp.preconditioner(kp.BlurOperator(psf, SHAPE, "mirror"), 0.02))


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_acts_alike_by_name_and_as_an_object(name, psf, rng):
    K, b = kp.BlurOperator(psf, SHAPE), rng.random(SHAPE)
    named, given = (kp.solve(K, b, regularizer=each) for each in (name, type(PRIORS[name])()))
    assert (given.damp, given.iterations) == (named.damp, named.iterations)
    np.testing.assert_array_equal(given.x, named.x)


@pytest.mark.parametrize("value", ["1", "1,1", " 1, 4"])
def test_the_first_of_omps_counts_caps_the_threads(value, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert _threads.workers(10**8) == 1


@pytest.mark.parametrize("method", METHODS)
def test_each_method_shows_and_calls_back_at_every_step(method, rng, capsys):
    psf, b, seen = rng.random((3, 2)), rng.random((14, 17)) - 0.3, []
    psf[1, 1] += 6
    options = {"bounds": (0, None)} if method in ("interior", "lbfgs", "admm") else {}
    damp = 0 if method == "inverse" else 0.1
    result = kp.solve(kp.BlurOperator(psf, b.shape), b, damp, method=method, show=True, callback=seen.append, **options)
    count, norm = capsys.readouterr().out.splitlines()[-2].split()[:2]
    assert result.plan.method == method
    assert len(seen) == int(count) == result.iterations == len(result.residual_norms) - 1
    assert float(norm) == pytest.approx(np.linalg.norm(blur(result.x, psf, "zero") - b), rel=1e-3, abs=1e-9)
    assert relative_error(seen[-1], result.x) < 1e-6
