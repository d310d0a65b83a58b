"""The calls and the results that the manual documents keep working from one release to the next."""

# ruff: noqa: E501

import inspect

import numpy as np
import pytest

import kronprec as kp
from tests.combinations import all_pairs

SIGNATURES = {
    "BlurOperator": "(psf, image_shape, boundary='zero', *, center=None)",
    "CirculantPreconditioner": "(K, damp, *, regularizer='identity', dims=None, dimsd=None)",
    "EdgePreconditioner": "(K, damp, *, regularizer='identity', dims=None, dimsd=None)",
    "KroneckerSum": "(factors)",
    "TSVDPreconditioner": "(K, rank, damp=0.0, *, method='reordering', terms=None, regularizer='identity', dims=None, dimsd=None)",
    "VaryingBlurOperator": "(psfs, image_shape, positions=None, *, boundary='zero', center=None)",
    "approximate_svd": "(K, rank, *, method=None, terms=None, oversample=None, dims=None, dimsd=None, rtol=None)",
    "choose_damp": "(K, b, *, rule='robust-gcv', regularizer='identity', noise_norm=None, dims=None, dimsd=None)",
    "choose_rank": "(svd, b, *, rule='gcv', noise_norm=None)",
    "deblur": "(image, psf, *, boundary='unknown', regularizer='gradient', damp=None, center=None, channel_axis=None, full_output=False, weights=None, positions=None, repair=True, subok=False, bounds=None, noise='gaussian', background=0.0)",
    "decompose": "(K, terms=None, *, rtol=None, dims=None, dimsd=None)",
    "error_bounds": "(K, svd, b=None)",
    "pcgls": "(K, b, preconditioner=None, *, damp=None, regularizer=None, x0=None, rtol=None, maxiter=None, noise_norm=None, callback=None, show=False)",
    "preconditioned_system": "(K, b, P, *, damp=None, regularizer=None)",
    "preconditioner": "(K, damp, *, regularizer='identity', n_rhs=1, dims=None, dimsd=None)",
    "solve": "(A, b, damp=None, *, regularizer=None, weights=None, bounds=None, noise='gaussian', background=0.0, dims=None, dimsd=None, x0=None, rtol=None, maxiter=None, callback=None, show=False, preconditioner=None, reference=None)",
    "DataTerm": "(A, b, *, weights=None, dims=None, dimsd=None)",
    "posterior": "(A, damp, *, regularizer='identity', weights=None, dims=None, dimsd=None)",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_each_argument_keeps_its_place_and_its_default(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name][1:-1]}: None")).parameters
    now = inspect.signature(getattr(kp, name)).parameters
    assert [(p.name, p.kind, p.default) for p in now.values() if p.name in released] == [
        (p.name, p.kind, p.default) for p in released.values()
    ]
    assert all(p.kind == p.KEYWORD_ONLY and p.default is not p.empty for p in now.values() if p.name not in released)


@pytest.mark.parametrize("channels", [(), (3,)])
def test_deblur_keeps_its_return_types(channels):
    problem = kp.gallery.problem("shake", (90, 100), scene="landscape")
    image = np.ma.array(np.multiply.outer(problem.b, np.ones(channels)))
    full = kp.deblur(image, problem.psf, channel_axis=-1 if channels else None, full_output=True)
    assert (type(full.image), type(full.damp), full.image.shape) == (np.ndarray, float, image.shape)
    assert (full.preconditioner.damp, full.preconditioner.regularizer) == (full.damp, "gradient")
    assert (full.result.converged, full.result.reason) == (True, "rtol")
    assert (
        full.result.residual_norms.shape
        == full.result.normal_residuals.shape
        == (full.result.iterations + 1, *channels)
    )


@all_pairs(
    boundary=["zero", "unknown"],
    options=[{}, {"regularizer": "tv"}, {"weights": np.ones((100, 110))}],
    form=[(False, (), np.float32), (True, (2,), np.float64)],
)
def test_solve_keeps_its_return_types(boundary, options, form):
    flat, batch, dtype = form
    problem = kp.gallery.problem("shake", (100, 110), scene="landscape")
    K = kp.BlurOperator(problem.psf.astype(dtype), (100, 110), boundary)
    seen = []
    b = np.multiply.outer(problem.b.ravel() if flat else problem.b, np.ones(batch)).astype(dtype)
    result = kp.solve(K, b, 0.05, callback=seen.append, **options)
    assert (result.x.shape, result.x.dtype) == ((*(K.shape[1:] if flat else K.dims), *batch), dtype)
    assert [type(getattr(result, name)) for name in ("iterations", "converged", "damp")] == [int, bool, float]
    assert result.residual_norms.shape == result.normal_residuals.shape == (result.iterations + 1, *batch)
    if not options:
        assert len(seen) == result.iterations
        np.testing.assert_allclose(seen[-1], result.x, atol=1e-4)
        assert result.normal_residuals[0] == pytest.approx(1)
        assert np.all(result.normal_residuals[-1] <= 1e-6)
        misfit = np.linalg.norm((K @ result.x - b).reshape(-1, *batch), axis=0)
        assert result.residual_norms[-1] == pytest.approx(misfit, rel=1e-3)


def test_a_posterior_and_a_data_term_keep_their_calls():
    K = kp.BlurOperator(kp.gallery.shake(5), (9, 12), "unknown")
    post = kp.posterior(K, 0.3)
    f = kp.DataTerm(K, np.ones((9, 12)))
    assert post.variance(0.1, 1).shape == post.noise_variance(rtol=0.1, seed=1).shape == K.dims
    assert (post.sample(2, 1).shape, type(post.logdet(1))) == ((*K.dims, 2), float)
    x = np.zeros(K.shape[1])
    assert isinstance(f(x), float)
    assert f.grad(x).shape == f.prox(x, 1.0).shape == f.proxdual(x, tau=1.0).shape == x.shape
