"""Programs written against a released version keep working."""

# ruff: noqa: E501

import inspect

import numpy as np
import pytest

import kronprec as kp

SIGNATURES = {
    "BlurOperator": "(psf, image_shape, boundary='zero', *, center=None)",
    "CirculantPreconditioner": "(K, damp, *, regularizer='identity')",
    "EdgePreconditioner": "(K, damp, *, regularizer='identity')",
    "KroneckerSum": "(factors)",
    "TSVDPreconditioner": "(K, rank, damp=0.0, *, method='reordering', terms=None, regularizer='identity')",
    "VaryingBlurOperator": "(psfs, image_shape, positions=None, *, boundary='zero', center=None)",
    "approximate_svd": "(K, rank, *, method='reordering', terms=None, oversample=0)",
    "choose_damp": "(K, b, *, rule='robust-gcv', regularizer='identity', noise_norm=None)",
    "choose_rank": "(svd, b, *, rule='gcv', noise_norm=None)",
    "deblur": "(image, psf, *, boundary='unknown', regularizer='gradient', damp=None, center=None, channel_axis=None, full_output=False)",
    "decompose": "(K, terms=None, *, rtol=None, dims=None, dimsd=None)",
    "error_bounds": "(K, svd, b=None)",
    "pcgls": "(K, b, preconditioner=None, *, damp=None, regularizer=None, x0=None, rtol=1e-06, maxiter=None, noise_norm=None, callback=None, show=False)",
    "preconditioned_system": "(K, b, P, *, damp=None, regularizer=None)",
    "preconditioner": "(K, damp, *, regularizer='identity', n_rhs=1)",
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
    assert full.result.x.shape == (*full.preconditioner.dimsd, *channels)
    assert (full.result.converged, full.result.reason) == (True, "rtol")
    assert (
        full.result.residual_norms.shape
        == full.result.normal_residuals.shape
        == (full.result.iterations + 1, *channels)
    )
