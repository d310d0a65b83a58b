"""Gradients of a solve, against central differences of a dense solve in NumPy; and the errors where there are none."""

import gc
import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp

import kronprec as kp
from kronprec._util.device_array import wrapped
from kronprec._util.libraries import Place
from kronprec.inversion import adjoint
from kronprec.solvers.pcgls import Pcgls
from kronprec.solvers.problem import InverseProblem
from kronprec.structure.normal import Normal
from tests.arrays import needs_a_library
from tests.combinations import BOUNDARIES, REGULARIZERS
from tests.oracles import blur_matrix, input_shape, kron_sum, penalty, relative_error

pytestmark = needs_a_library
SHAPE = (7, 9)
CENTER = (0, 2)


def dense_solution(matrix, dims, regularizer, b, damp, weights=1.0, background=0.0, reference=0.0):
    """Solve for one image b, in which NaN is not measured."""
    W = (weights * ~np.isnan(b)).ravel()
    L = penalty(dims, regularizer)
    prior = damp**2 * L.T @ L
    rhs = (
        matrix.conj().T @ (W * np.nan_to_num(b - background).ravel()) + prior @ np.broadcast_to(reference, dims).ravel()
    )
    return np.linalg.solve(matrix.conj().T @ (W[:, None] * matrix) + prior, rhs).reshape(dims)


def loss_of(x):
    """A real function of every pixel, in which neither a transpose nor a conjugate goes unseen."""
    return (abs(x[1:] - (0.5 + 0.3j) * x[:-1] - 1) ** 2).sum() + (abs(x[:, 0]) ** 2).sum()


@pytest.fixture(params=["torch", "jax"])
def differentiate(request):
    """Return a function's gradients in NumPy, each such that ``δloss = Re⟨gradient, δ⟩``."""
    library = request.getfixturevalue(f"{request.param}_library")

    def by_torch(function, values):
        leaves = {name: library.put(value).requires_grad_() for name, value in values.items()}
        function(**leaves).backward()
        return {name: library.get(leaf.grad) for name, leaf in leaves.items()}

    def by_jax(function, values):
        jax = request.getfixturevalue("jax")
        found = jax.jit(jax.grad(lambda values: function(**values)))(values)
        return {name: library.get(each).conj() for name, each in found.items()}

    return by_torch if request.param == "torch" else by_jax


def assert_slopes(found, oracle, values, tolerance=2e-6):
    rng = np.random.default_rng(5)
    for name, value in values.items():
        direction = rng.standard_normal(np.shape(value)) * np.nanmax(np.abs(value))
        direction = direction * (np.exp(6j * rng.random(np.shape(value))) if np.iscomplexobj(value) else 1)
        ahead, behind = (oracle(**values | {name: value + step * direction}) for step in (1e-6, -1e-6))
        slope = np.vdot(found[name], direction).real
        assert abs(slope - (ahead - behind) / 2e-6) < tolerance * np.sum(abs(found[name] * direction)), name


@pytest.mark.parametrize(("boundary", "regularizer"), list(zip(BOUNDARIES, 2 * REGULARIZERS, strict=True)))
def test_every_argument_of_a_deblurring(differentiate, rng, boundary, regularizer):
    psf = 300 * rng.random((3, 4))
    psf[0] = 0  # An empty border has a gradient too.
    dims = input_shape(psf.shape, SHAPE, boundary)
    b = 1e3 * rng.random(SHAPE)
    b[2, 3] = np.nan
    weights = rng.random(SHAPE)
    weights[4, 1] = 0
    values = {"psf": psf, "b": b, "damp": np.array(90.0), "weights": weights}
    values |= {"background": np.array(40.0), "reference": rng.random(dims)}

    def ours(psf, **rest):
        K = kp.BlurOperator(psf, SHAPE, boundary, center=CENTER)
        return loss_of(kp.solve(K, **rest, regularizer=regularizer, rtol=1e-12).x)

    def oracle(psf, **rest):
        return loss_of(dense_solution(blur_matrix(psf, SHAPE, boundary, CENTER), dims, regularizer, **rest))

    found = differentiate(ours, values)
    assert found["b"][2, 3] == found["weights"][2, 3] == 0
    assert_slopes(found, oracle, values)


def test_complex_kronecker_factors_and_a_batch(differentiate, rng):
    def complex_array(*shape):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

    fixed = (complex_array(5, 4), sp.random_array((6, 3), density=0.5, rng=rng))
    values = {"A": complex_array(5, 4), "B": rng.random((6, 3)), "b": complex_array(5, 6, 2), "damp": np.array(0.7)}

    def ours(A, B, b, damp):
        return loss_of(kp.solve(kp.KroneckerSum([(A, B), fixed, (A, fixed[1])]), b, damp, rtol=1e-12).x)

    def oracle(A, B, b, damp):
        matrix = kron_sum([(A, B), fixed, (A, fixed[1])])
        return loss_of(np.stack([dense_solution(matrix, (4, 3), "identity", b[..., i], damp) for i in (0, 1)], -1))

    assert_slopes(differentiate(ours, values), oracle, values)


def test_a_sparse_operator_and_weights_for_each_member(differentiate, rng):
    A = sp.random_array((20, 12), density=0.4, rng=rng)
    L = sp.csr_array(penalty((12,), "gradient"))
    values = {"b": rng.random((20, 3)), "damp": np.array(0.4), "weights": rng.random((20, 3))}

    def oracle(b, damp, weights):
        columns = [dense_solution(A.toarray(), (12,), "gradient", b[:, i], damp, weights[:, i]) for i in range(3)]
        return loss_of(np.stack(columns, -1))

    found = differentiate(lambda **values: loss_of(kp.solve(A, **values, regularizer=L, rtol=1e-12).x), values)
    assert_slopes(found, oracle, values)


def test_a_preconditioners_defaults_count_and_b_may_be_numpys(differentiate, rng):
    psf, b, weights = rng.random((3, 4)), rng.random(SHAPE), rng.random(SHAPE)
    P = kp.preconditioner(kp.BlurOperator(1.1 * psf, SHAPE), 0.4, regularizer="gradient", weights=weights)

    def oracle(psf):
        return loss_of(dense_solution(blur_matrix(psf, SHAPE, "zero"), SHAPE, "gradient", b, 0.4, weights))

    found = differentiate(
        lambda psf: loss_of(kp.solve(kp.BlurOperator(psf, SHAPE), b, preconditioner=P).x), {"psf": psf}
    )
    assert_slopes(found, oracle, {"psf": psf}, tolerance=2e-3)


def test_a_product_has_gradients_for_its_psf(differentiate, rng):
    values = {"psf": rng.random((3, 4)) + 1j * rng.random((3, 4)), "x": rng.random(SHAPE)}

    def ours(psf, x):
        K = kp.BlurOperator(psf, SHAPE, "antireflective", center=CENTER)
        return loss_of((K.H @ K + K) @ x)

    def oracle(psf, x):
        K = blur_matrix(psf, SHAPE, "antireflective", CENTER)
        return loss_of(((K.conj().T @ K + K) @ x.ravel()).reshape(SHAPE))

    assert_slopes(differentiate(ours, values), oracle, values)


@pytest.mark.parametrize("with_double", [True, False])
def test_jax_outside_jit_and_under_vmap(jax, rng, with_double):
    psf, B = rng.random((3, 4)), rng.random((2, *SHAPE))
    K = kp.BlurOperator(psf, SHAPE)
    plans = []

    def ours(damp, b):
        result = kp.solve(K, b, damp, rtol=1e-9, preconditioner=kp.TSVDPreconditioner(K, 0, 0.5))
        plans.append(result.plan.why)
        return loss_of(result.x)

    def oracle(damp):
        return loss_of(dense_solution(blur_matrix(psf, SHAPE, "zero"), SHAPE, "identity", B[1], damp))

    with jax.enable_x64(with_double):
        eager = jax.grad(ours)(0.5, jax.numpy.asarray(B[1]))
        mapped = jax.jit(jax.vmap(jax.grad(ours), (None, 0)))(0.5, B)[1]
    assert "it iterated on jax" in plans[0]
    assert "host" in plans[1]
    for found in eager, mapped:
        assert_slopes({"damp": np.array(found)}, oracle, {"damp": np.array(0.5)}, tolerance=1e-4)


def test_a_traced_result_says_what_it_can(jax, rng):
    K, b = kp.BlurOperator(rng.random((3, 4)), SHAPE), rng.random(SHAPE)

    @jax.jit
    def solved(b):
        result = kp.solve(K, b, 0.5, bounds=(0, None))
        assert (result.reason, result.plan.method, result.error) == ("traced", "traced", None)
        assert "traced by JAX" in repr(result)
        with pytest.raises(ValueError, match="keeps no histories"):
            _ = result.residual_norms
        return result.x, result.iterations, result.converged, result.damp

    host = kp.solve(K, b, 0.5, bounds=(0, None))
    x, *rest = solved(b)
    assert relative_error(x, host.x) < 1e-12
    assert rest == [host.iterations, True, 0.5]
    with pytest.raises(ValueError, match="regularizer must be one of"):
        jax.jit(lambda b: kp.solve(K, b, 0.5, regularizer="smooth").x)(b)


def test_the_backward_pass_is_one_solve_with_no_set_up_and_no_iterates(torch, torch_library, monkeypatch):
    scene = kp.gallery.problem("moffat", (40, 52))
    b = torch_library.put(scene.b).requires_grad_()
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: (saved.append(x.numel()), x)[1], lambda x: x):
        result = kp.solve(scene.K, b, 0.01)
    assert sum(saved) < 3 * b.numel()
    gc.collect()
    assert not any(type(each) is Pcgls for each in gc.get_objects())

    solves = []
    minimize = adjoint.minimize
    monkeypatch.setattr(adjoint, "minimize", lambda *given: (solves.append(minimize(*given)), solves[-1])[1])
    monkeypatch.setattr("kronprec.inversion.plan.choose_preconditioner", lambda *_: pytest.fail("it set up again"))
    ((result.x - torch_library.put(scene.x_true)) ** 2).sum().backward()
    assert len(solves) == 1
    assert 0 < solves[0].iterations <= 1.5 * result.iterations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damp": 0.5, "bounds": (0, None)}, "with bounds, a prior or Poisson noise has no gradient"),
        ({"damp": 0.5, "regularizer": "tv"}, "with bounds, a prior or Poisson noise has no gradient"),
        ({"damp": 0.5, "covariance": [np.eye(7), np.eye(9)]}, "with a covariance has no gradient"),
        ({"noise_norm": 1.0}, "that chooses its own damp"),
        ({"damp": 1e-3, "rtol": 0, "maxiter": 1, "method": "pcgls"}, "did not converge, so its x is not the solution"),
    ],
)
def test_a_gradient_that_is_not_built_is_an_error(differentiate, rng, options, message):
    K = kp.BlurOperator(rng.random((3, 4)), SHAPE)
    with pytest.raises(Exception, match=message):
        differentiate(lambda b: loss_of(kp.solve(K, b, **options).x), {"b": rng.random(SHAPE)})


@pytest.mark.parametrize("rtol", [None, 1e-8])
def test_a_solution_that_is_not_unique_has_no_gradient(differentiate, rng, rtol):
    A = sp.csr_array(rng.random((6, 10)))
    with pytest.raises(Exception, match="singular"):
        differentiate(lambda b: (kp.solve(A, b, 0.0, rtol=rtol).x ** 3).sum(), {"b": rng.random(6)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda K, x: kp.pcgls(K, x), "b requires a gradient"),
        (lambda K, x: kp.solve(K, np.ones(SHAPE), 0.5, x0=x), "x0 requires a gradient"),
        (lambda K, x: kp.solve(x, np.ones(7), 0.5), "requires a gradient"),
        (lambda K, x: kp.solve(K, x, 0.5, regularizer=x.reshape(1, -1)), "regularizer requires a gradient"),
        (lambda K, x: kp.preconditioner(K, x[0, 0]), "damp requires a gradient"),
        (lambda K, x: kp.VaryingBlurOperator(x[None, None], SHAPE), "psfs requires a gradient"),
        (lambda K, x: kp.deblur(x, K.psf), "requires a gradient"),
        (lambda K, x: kp.posterior(K, 0.5) @ x, "requires a gradient"),
        (lambda K, x: kp.preconditioner(kp.BlurOperator(x, SHAPE), 0.5), "build it from constants"),
        (lambda K, x: kp.solve(pylops.Identity(SHAPE) @ kp.BlurOperator(x, SHAPE), x, 0.5), "stands alone as the A"),
        (lambda K, x: kp.BlurOperator(x, SHAPE, center="peak"), "has no gradient"),
        (lambda K, x: pickle.dumps(kp.BlurOperator(x, SHAPE)), "has no pickle"),
    ],
)
def test_no_other_call_drops_a_gradient_in_silence(differentiate, rng, call, message):
    K = kp.BlurOperator(rng.random((3, 4)), SHAPE)
    with pytest.raises((TypeError, ValueError), match=message):
        differentiate(lambda x: call(K, x), {"x": rng.random(SHAPE)})


def test_pytorchs_other_modes_are_errors(torch, torch_library, rng):
    K = kp.BlurOperator(rng.random((3, 4)), SHAPE)
    b = torch_library.put(rng.random(SHAPE)).requires_grad_()
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        torch.autograd.grad(kp.solve(K, b, 0.5).x.sum(), b, create_graph=True)
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError, match="jvp"):
        kp.solve(K, torch.autograd.forward_ad.make_dual(b.detach(), b.detach()), 0.5)
    x = kp.solve(K, b, 0.5).x
    with torch.no_grad():
        assert not kp.pcgls(K, b, damp=0.5).x.requires_grad
        b += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()


def test_jaxs_other_modes_are_errors(jax, rng):
    K, b = kp.BlurOperator(rng.random((3, 4)), SHAPE), rng.random(SHAPE)

    def loss(damp):
        return kp.solve(K, b, damp, method="edges").x.sum()

    with pytest.raises(TypeError, match="forward-mode"):
        jax.jit(jax.jacfwd(loss))(0.5)
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.grad(jax.grad(loss))(0.5)


def test_a_traced_array_within_a_list_is_refused(differentiate, rng):
    K = kp.BlurOperator([0.2, 0.5, 0.3], 6)
    with pytest.raises(TypeError, match="regularizer requires a gradient"):
        differentiate(
            lambda b, L: kp.solve(K, b, 0.1, regularizer=["gradient", L]).x.sum(), {"b": rng.random(6), "L": np.eye(6)}
        )


def test_arrays_may_change_before_the_backward_pass_but_operators_may_not(torch_library, rng):
    A = rng.random((8, 6))
    reference = rng.random(6)
    b = rng.random(8)
    ahead, behind = (dense_solution(A, (6,), "identity", b, 0.3 + h, reference=reference).sum() for h in (1e-6, -1e-6))
    damp = torch_library.put(np.array(0.3)).requires_grad_()
    bare, wrapped = (kp.solve(each, b, damp, reference=reference, rtol=1e-12).x for each in (A, pylops.MatrixMult(A)))
    A *= 3
    reference *= 3
    bare.sum().backward()
    assert damp.grad.item() == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)
    with pytest.raises(RuntimeError, match="changed between the solve and its gradient"):
        wrapped.sum().backward()


def test_the_results_damp_is_never_a_silent_constant(jax, rng):
    K = kp.BlurOperator([0.2, 0.5, 0.3], 30)
    b = jax.numpy.asarray(np.sin(np.arange(30) / 4) + 0.05 * rng.standard_normal(30))
    assert jax.grad(lambda damp: 2 * kp.solve(K, b, damp).damp)(0.1) == 2
    with pytest.raises(NotImplementedError, match="chooses its own damp"):
        jax.grad(lambda b: kp.solve(K, b, noise_norm=0.3).damp)(b)


def test_a_square_system_has_the_gradient_of_its_inverse(differentiate, rng):
    terms = [(rng.random((7, 7)) + 4 * np.eye(7), np.eye(9)), (np.eye(7), rng.random((9, 9)))]
    K = kp.KroneckerSum(terms)
    found = differentiate(lambda b: kp.solve(K, b, 0.0).x.sum(), {"b": rng.random(SHAPE)})
    assert relative_error(found["b"].ravel(), np.linalg.solve(kron_sum(terms).T, np.ones(63))) < 1e-3


def test_a_loss_that_is_not_finite_is_named(differentiate, rng):
    K = kp.BlurOperator([0.2, 0.5, 0.3], 6)
    with pytest.raises(Exception, match="loss's gradient for x holds NaN"):
        differentiate(lambda b: (np.nan * kp.solve(K, b, 0.1).x).sum(), {"b": rng.random(6)})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("boundary", ["unknown", "zero"])
def test_gradients_whose_terms_cancel_at_a_tiny_damp(differentiate, rng, boundary, dtype):
    """The damp's cancels along the margin's null space. The weights' does where the residual is next to nothing."""
    shape = (14, 19)
    psf = (np.outer([1, 3, 4, 2], [1, 4, 6, 3, 1]) * (1 + rng.random((4, 5))) / 225).astype(dtype)
    K = kp.BlurOperator(psf, shape, boundary, center=(1, 2))
    matrix = blur_matrix(psf.astype(float), shape, boundary, (1, 2))
    b = (matrix @ rng.random(K.shape[1])).reshape(shape).astype(dtype)
    damp = 2.0**-15

    def loss(b, damp, weights):
        return kp.solve(K, b, damp, weights=weights).x.sum()

    found = differentiate(loss, {"b": b, "damp": np.array(damp), "weights": np.ones(shape)})
    U, values, Vh = np.linalg.svd(matrix, full_matrices=False)
    filters = 1 / (values**2 + damp**2)
    data = U.T @ b.ravel()
    ones = Vh.sum(axis=1)
    assert found["damp"] == pytest.approx(-2 * damp * np.sum(ones * values * filters**2 * data), rel=0.02)
    of_weights = (U @ (values * filters * ones)) * (U @ (damp**2 * filters * data))
    assert relative_error(found["weights"].ravel(), of_weights) < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_a_gradient_that_rounding_swamps_is_off_by_far_less_than_the_tolerance_of_x(differentiate, seed):
    """As the damp goes to 0, x tends to b's harmonic interpolant, and no longer depends on the damp or the weights."""
    rng = np.random.default_rng(seed)
    b = 1e4 + rng.standard_normal(SHAPE)
    b[2:4] = np.nan
    weights = np.exp(rng.standard_normal(SHAPE))

    def loss(b, damp, weights):
        x = kp.solve(pylops.Identity(SHAPE), b, damp, regularizer="gradient", weights=weights).x
        return x[2, 3] - x[3, 7]

    found = differentiate(loss, {"b": b, "damp": np.array(1e-6), "weights": weights})
    assert abs(1e-6 * found["damp"]) < 1e-5
    assert np.linalg.norm(weights) * np.linalg.norm(found["weights"]) < 1e-5


def test_a_row_that_cannot_be_fitted_does_not_hide_that_the_others_cancel(differentiate, rng):
    A = sp.eye_array(41, 40, format="csr")
    L = np.diff(np.eye(40), axis=0)
    b = 30 + rng.standard_normal(41)
    weights = rng.uniform(0.5, 2, 41)

    def loss(b, weights):
        return kp.solve(A, b, 1e-3, regularizer=sp.csr_array(L), weights=weights).x[::3].sum()

    found = differentiate(loss, {"b": b, "weights": weights})["weights"]
    N = np.diag(weights[:40]) + 1e-6 * L.T @ L
    residual = np.linalg.solve(N, 1e-6 * L.T @ (L @ b[:40]))
    assert relative_error(found, np.append(np.linalg.solve(N, np.arange(40) % 3 == 0) * residual, 0)) < 0.02


def test_a_device_without_double_precision_finds_its_gradients_on_the_host(torch_library, rng, monkeypatch):
    monkeypatch.setattr(Place, "has_double", False)
    psf = rng.random((3, 4))
    b = torch_library.put(rng.random(SHAPE).astype(np.float32)).requires_grad_()
    kp.solve(kp.BlurOperator(psf, SHAPE, center=CENTER), b, 0.5).x.sum().backward()
    matrix = blur_matrix(psf, SHAPE, "zero", CENTER)
    expected = matrix @ np.linalg.solve(matrix.T @ matrix + 0.25 * np.eye(len(matrix)), np.ones(len(matrix)))
    assert relative_error(torch_library.get(b.grad).ravel(), expected) < 1e-3


def test_the_refinement_stays_on_a_device_that_numpy_cannot_read(strict_library, rng):
    psf = rng.random((3, 4))
    matrix = blur_matrix(psf, SHAPE, "unknown")
    b = rng.random(SHAPE)
    weights = rng.uniform(0.5, 2, SHAPE)
    K = kp.BlurOperator(psf, SHAPE, "unknown")
    x = dense_solution(matrix, K.dims, "identity", b, 1e-3, weights)
    problem = InverseProblem(Normal.read(K, 1e-3, "identity"), b[None], weights, kp.preconditioner(K, 1e-3))
    arrays = b[None], np.zeros(()), np.ones((1, *K.dims)), x[None] + 1e-4 * rng.standard_normal(K.dims)
    on_device = [wrapped(strict_library.put(each)) for each in arrays]
    found = adjoint.Sensitivity.of(adjoint.NormalEquations([problem], None), *on_device, 1e-3).refined_for({"damp"})
    A = np.sqrt(weights).reshape(-1, 1) * matrix
    G = A @ A.T + 1e-6 * np.eye(len(A))
    expected = -2e-3 * A.sum(axis=1) @ np.linalg.solve(G @ G, (np.sqrt(weights) * b).ravel())
    assert strict_library.get(found.gradient("damp").value) == pytest.approx(expected, rel=0.02)
    for name in "b", "background", "weights", "reference":
        assert np.isfinite(strict_library.get(found.gradient(name).value)).all()


@pytest.mark.parametrize("seed", range(8))
def test_a_psfs_gradient_whose_terms_cancel_along_a_null_vector(torch, torch_library, seed):
    """The PSF is centred beside its peak, so its square matrix is singular at one end."""
    rng = np.random.default_rng(seed)
    put = torch_library.put
    psf = np.array([0.17, 0.74, 0.09])
    b = put(np.convolve(np.sin(np.arange(63) / 4), psf)[:63] + 0.01 * rng.standard_normal(63))
    roots = put(np.exp(rng.standard_normal(63) / 2))
    g = put(rng.standard_normal(63))
    found, expected = (put(psf).requires_grad_() for _ in range(2))
    K = kp.BlurOperator(found, 63, center=(0,))
    (g * kp.solve(K, b, 1e-6, regularizer="laplacian", weights=roots**2).x).sum().backward()
    A = torch.tensordot(expected, put([blur_matrix(tap, (63,), "zero", (0,)) for tap in np.eye(3)]), 1)
    Q, R = torch.linalg.qr(torch.cat([roots[:, None] * A, put(1e-6 * penalty((63,), "laplacian"))]))
    (g * torch.linalg.solve(R, Q[:63].T @ (roots * b))).sum().backward()
    assert relative_error(torch_library.get(found.grad), torch_library.get(expected.grad)) < 0.02


def test_jax_takes_a_python_number_for_the_damp_under_vmap(jax, rng):
    K = kp.BlurOperator(rng.random((3, 4)), SHAPE)
    B = jax.numpy.asarray(rng.random((2, *SHAPE)))
    slope = jax.grad(lambda b, damp: loss_of(kp.solve(K, b, damp).x), 1)
    assert relative_error(np.asarray(jax.vmap(slope, (0, None))(B, 0.5)), [float(slope(b, 0.5)) for b in B]) < 1e-3
