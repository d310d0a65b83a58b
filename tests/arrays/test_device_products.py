"""Products with other libraries' arrays: right, on the input's device, and with constants that are copied once."""

import gc
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose, assert_array_equal

import kronprec as kp
from kronprec._util import libraries
from kronprec._util.device_array import unwrapped, wrapped
from kronprec.preconditioners.block_spectral import column_preconditioner
from kronprec.preconditioners.border import with_border
from kronprec.preconditioners.edge.patched import patched_preconditioner
from kronprec.preconditioners.transforms import cosine_preconditioner
from kronprec.structure.normal import Normal
from tests.arrays import needs_a_library
from tests.oracles import blur_matrix, kron_sum, random_geometry, relative_error

pytestmark = needs_a_library
PSF = 3e4 * np.random.default_rng(1).random((4, 5))
SHAPE = (16, 21)
DAMP = 0.03 * PSF.sum()


def blur(boundary="zero", psf=PSF, shape=SHAPE):
    return kp.BlurOperator(psf, shape, boundary, center=(1, 3) if psf.ndim == 2 else None)


def noise(*shape):
    return np.random.default_rng(2).standard_normal(shape)


def assert_is_matrix(library, K, matrix, tolerance=1e-11):
    """Compare an image's product, and the adjoint's with a batch."""
    x, Y = noise(*K.dims), noise(K.shape[0], 2)
    forward, backward = library.compiled(lambda x, Y: (K @ x, K.H @ Y))(library.put(x), library.put(Y))
    assert tuple(forward.shape) == (K.dimsd if len(K.dims) > 1 else K.shape[:1])
    assert relative_error(library.get(forward), matrix @ x.ravel()) < tolerance
    assert relative_error(library.get(backward), matrix.conj().T @ Y) < tolerance


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_blurs_match_their_matrices(library, stays, boundary, seed):
    psf, shape, center = random_geometry(seed)
    if library.name == "jax" and seed:
        psf = psf[..., :3] * (1 + 2j)  # Fewer reflections compile sooner.
        center = (*center[:-1], 0)
    K = kp.BlurOperator(psf, shape, boundary, center=center)
    assert_is_matrix(library, K, blur_matrix(psf, shape, boundary, center))


def test_kronecker_sums_take_every_kind_of_factor(library, stays, rng):
    banded = sp.diags_array([rng.random(117), rng.random(118), rng.random(116)], offsets=[-1, 0, 2])
    scattered = sp.random_array((118, 118), density=0.2, rng=rng)
    factors = [(rng.random((3, 3)) * 1j, banded), (np.eye(3), scattered), (np.diag([1.0, 2, 3]), np.eye(118))]
    assert_is_matrix(library, kp.KroneckerSum(factors), kron_sum(factors))


def frames():
    return pylops.VStack([blur("unknown"), blur("unknown", PSF[::-1] ** 2 / 3e4)])


def whittaker():
    weights = pylops.Diagonal(np.ones((14, 17)))
    return with_border(Normal.read(weights, 30.0, pylops.Laplacian((14, 17))))


OPERATORS = {
    "varying": lambda: kp.VaryingBlurOperator(np.random.default_rng(3).random((2, 3, 3, 4)), SHAPE, boundary="mirror"),
    "reordering": lambda: kp.approximate_svd(blur(), 12, method="reordering"),
    "refined": lambda: kp.approximate_svd(blur(), 12, rtol=1e-9).pinv(DAMP),
    "Fourier modes": lambda: kp.approximate_svd(blur("periodic"), 11),
    "corner": lambda: kp.TSVDPreconditioner(blur(), 300, DAMP),
    "box": lambda: kp.TSVDPreconditioner(blur(psf=kp.gallery.moffat(6.0), shape=(97, 120)), 0, 0.1),
    "circulant": lambda: kp.CirculantPreconditioner(blur(psf=PSF * (1 - 1j) + 9e3j), DAMP),
    "cosine": lambda: cosine_preconditioner(Normal.read(blur("reflexive"), DAMP, "gradient")),
    "mirrored cosine": lambda: cosine_preconditioner(Normal.read(blur("mirror"), DAMP, "identity")),
    "strips": lambda: kp.EdgePreconditioner(blur("unknown"), DAMP),
    "wide strips": lambda: kp.EdgePreconditioner(kp.BlurOperator(noise(60, 2), (9, 6), "unknown"), 0.5),
    "frames": lambda: kp.EdgePreconditioner(frames(), DAMP),
    "narrow seams": lambda: kp.EdgePreconditioner(blur(shape=(30, 41)), DAMP),
    "wide seams": lambda: kp.EdgePreconditioner(blur("reflexive", PSF[:, :, None] * [1, 2], (7, 9, 6)), DAMP),
    "patches": lambda: patched_preconditioner(Normal.read(blur("mirror", shape=(30, 41)), DAMP, "gradient")),
    "columns": lambda: column_preconditioner(Normal.read(blur("zero", noise(3, 4, 2), (5, 9, 8)), 0.3, "identity")),
    "border": whittaker,
    "holes": lambda: kp.preconditioner(
        blur(shape=(40, 52)), DAMP, weights=np.pad(np.zeros((20, 22)), ((9, 11), (14, 16)), constant_values=2)
    ),
    "stock system": lambda: kp.preconditioned_system(blur(), noise(*SHAPE), kp.TSVDPreconditioner(blur(), 0, DAMP))[0],
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_rest_agree_with_numpy(library, stays, name):
    """Other tests hold NumPy's products to dense oracles."""
    P = OPERATORS[name]()
    operators = [P, P.H, P.M] if isinstance(P, kp.Preconditioner) else [P, P.H]
    inputs = [noise(A.shape[1], 2) for A in operators]
    multiply = library.compiled(lambda inputs: [A @ X for A, X in zip(operators, inputs, strict=True)])
    given = [library.put(X) for X in inputs]
    for A, X, there, product in zip(operators, inputs, given, multiply(given), strict=True):
        assert relative_error(library.get(product), A @ X) < 1e-10
        assert_array_equal(library.get(there), X)


def test_expressions_stay_on_the_device(library, stays, rng):
    K, dense = blur(), blur_matrix(PSF, SHAPE, "zero", (1, 3))
    d, mixing, unit = rng.random(SHAPE) * 1j, rng.random((5, len(dense))), np.eye(len(dense))
    stack = pylops.VStack([pylops.Diagonal(d, dtype=complex) @ K, pylops.MatrixMult(mixing), pylops.Identity(SHAPE)])
    A = kp.KroneckerSum([(np.eye(stack.shape[0]),)]) @ stack @ (2j * K.T**2 - K)
    expected = np.vstack([d.reshape(-1, 1) * dense, mixing, unit]) @ (2j * dense.T @ dense.T - dense)
    x, y = noise(A.shape[1]), noise(A.shape[0])
    assert relative_error(library.get(A @ library.put(x)), expected @ x) < 1e-11
    assert relative_error(library.get(A.H @ library.put(y)), expected.conj().T @ y) < 1e-11


def test_what_needs_numpy_goes_there_and_back(library, rng):
    class Doubled(kp.BlurOperator):
        def _matvec(self, x):
            assert type(x) is np.ndarray
            return 2 * super()._matvec(x)

    dense = blur_matrix(PSF, SHAPE, "zero", (1, 3))
    S = sp.random_array(dense.shape, density=0.02, rng=rng)
    x = noise(len(dense))
    inverse = kp.posterior(np.diag([1.0, 2.0]), 1.0)
    assert relative_error(library.get(blur() @ spla.aslinearoperator(S) @ library.put(x)), dense @ S @ x) < 1e-12
    assert relative_error(library.get(Doubled(PSF, SHAPE, center=(1, 3)) @ library.put(x)), 2 * dense @ x) < 1e-12
    assert_allclose(library.get(inverse @ library.put(np.ones(2))), [1 / 2, 1 / 5], rtol=1e-5)


def test_every_form_of_a_product(eager_library, stays):
    K, dense = blur("unknown"), blur_matrix(PSF, SHAPE, "unknown", (1, 3))
    put, get = eager_library.put, eager_library.get
    X, Y = noise(K.shape[1], 3), noise(K.shape[0], 3)
    assert_allclose(get(K.matvec(put(X[:, 0]))), dense @ X[:, 0])
    assert_allclose(get(K.rmatvec(put(Y.T))), Y.T @ dense)
    assert_allclose(get(K.matmat(put(X))), dense @ X)
    assert_allclose(get(K.rmatmat(put(Y))), dense.T @ Y)
    assert_allclose(get(K.__rmul__(put(Y.T))), Y.T @ dense)
    assert_allclose(get(K @ put(X * (1 + 2j))), dense @ X * (1 + 2j))
    assert_allclose(get(K @ put(np.arange(K.shape[1]))), dense @ np.arange(K.shape[1]))
    assert get(K @ put(X[:, :0])).shape == (K.shape[0], 0)
    assert_array_equal(get(K.crop(put(X))), X.reshape(*K.dims, 3)[2:-1, 1:-3])
    with pytest.raises(ValueError, match=r"x has shape \(4, 4\), which does not match"):
        K @ put(np.ones((4, 4)))


def test_precision_follows_numpys_rule(library):
    single = blur(psf=PSF.astype(np.float32))
    for K, dtype in (single, np.float32), (blur(), np.float64):
        assert library.get(library.compiled(K.dot)(library.put(np.ones(SHAPE, np.float32)))).dtype == dtype


def test_a_view_is_written_through(library):
    def edit(X):
        line = X.swapaxes(0, 2)
        line[3:0:-2] += 2 * line[0]
        X.reshape(6, -1)[[4, 1], 1:] = 7.0
        rows = X[1]
        X *= 3
        rows[..., np.array([True, False, False, True])] -= X[0, :, :2]
        return X.T[::-1]

    X = noise(2, 3, 4)
    assert_allclose(library.get(unwrapped(edit(wrapped(library.put(X))))), edit(X), rtol=1e-15)


@pytest.mark.filterwarnings("ignore:Attempting to run cuBLAS")  # PyTorch says so in each new thread.
def test_constants_are_copied_once_and_go_with_their_operator(eager_library, monkeypatch):
    gc.collect()
    before = set(libraries._DERIVED)
    P = kp.TSVDPreconditioner(blur(), 0, DAMP)
    size = len(pickle.dumps(P))
    x = eager_library.put(noise(*SHAPE))
    with ThreadPoolExecutor(4) as pool:
        products = list(map(eager_library.get, pool.map(P.M.dot, [x] * 8)))
    assert all(np.array_equal(each, products[0]) for each in products)
    monkeypatch.setattr(libraries.Place, "put", lambda *_: pytest.fail("a constant was copied again"))
    P.M @ x
    assert len(pickle.dumps(P)) == size
    del P
    gc.collect()
    assert len(set(libraries._DERIVED) - before) <= 1  # The library's table of types may stay.


def test_a_users_matrix_is_not_remembered(eager_library):
    d = np.ones(SHAPE)
    A = blur() @ pylops.Diagonal(d)
    x = eager_library.put(noise(*SHAPE))
    first = eager_library.get(A @ x)
    d *= 2
    assert_allclose(eager_library.get(A @ x), 2 * first)


def test_no_tracer_outlives_its_trace(jax):
    P = kp.EdgePreconditioner(blur("unknown"), DAMP)
    x = noise(*P.dimsd)
    with jax.checking_leaks():
        first = jax.jit(lambda x: P.M @ x)(x)
        second = jax.jit(jax.vmap(lambda x: P.M @ x))(np.array([x, 2 * x]))
    assert_allclose(second[1], 2 * first, rtol=1e-9)


def test_jax_without_double_precision(jax):
    x = noise(*SHAPE)
    with jax.enable_x64(False):
        y = jax.jit(blur().dot)(x)
    assert y.dtype == np.float32
    assert relative_error(y, blur_matrix(PSF, SHAPE, "zero", (1, 3)) @ x.ravel()) < 1e-5


def test_pylops_own_operators_compose_under_jit(jax):
    A = blur() @ pylops.Flip(SHAPE, axis=0)
    x = noise(*SHAPE)
    expected = blur_matrix(PSF, SHAPE, "zero", (1, 3)) @ x[::-1].ravel()
    assert relative_error(pylops.JaxOperator(A) @ jax.numpy.asarray(x.ravel()), expected) < 1e-12


def test_pytorch_follows_a_product_after_inference_mode(torch, torch_library):
    P = kp.EdgePreconditioner(blur(shape=(30, 41)), DAMP)
    x, y = noise(*P.dims), noise(*P.dimsd)
    with torch.inference_mode():
        P @ torch_library.put(x)
    leaf = torch_library.put(x).requires_grad_()
    (P @ leaf).flatten().dot(torch_library.put(y.ravel())).backward()
    assert relative_error(torch_library.get(leaf.grad), P.H @ y) < 1e-10


def test_half_precision_is_widened(torch):
    K = blur(psf=PSF.astype(np.float32))
    assert (K @ torch.ones(SHAPE, dtype=torch.bfloat16)).dtype == torch.float32


def test_set_up_takes_any_librarys_constants(library):
    K = kp.BlurOperator(library.put(PSF), SHAPE)
    P = kp.preconditioner(K, library.put(np.array(DAMP)), weights=library.put(np.full(SHAPE, 2.0)))
    assert type(kp.solve(K, np.ones(SHAPE), DAMP, weights=library.put(np.full(SHAPE, 2.0))).x) is np.ndarray
    assert (type(K), type(K.psf), type(P.weights), P.damp) == (kp.BlurOperator, np.ndarray, np.ndarray, DAMP)


def test_numpys_calls_import_no_other_library():
    """PyLops itself imports PyTorch, JAX and CuPy where they are installed, so they are forgotten after it."""
    code = (
        "import sys, pylops; names = {'torch', 'jax', 'cupy', 'array_api_compat'};"
        "[sys.modules.pop(name, None) for name in names];"
        "import kronprec as kp; kp.solve(kp.BlurOperator([1.0, 2.0], 9), [1.0] * 9, 0.1);"
        "assert not names & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
