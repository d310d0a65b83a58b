import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kronprec import gallery
from tests import oracles


@pytest.mark.parametrize("name", gallery.PSFS)
def test_psfs_are_repeatable_distributions_near_their_centre(name):
    psf = gallery.PSFS[name]()
    assert_array_equal(psf, gallery.PSFS[name]())
    assert psf.min() >= 0
    assert_allclose(psf.sum(), 1)
    for indices, size in zip(np.indices(psf.shape), psf.shape, strict=True):
        assert abs(np.sum(indices * psf) - size // 2) < 0.1 * size


@pytest.mark.parametrize("draw", [gallery.shake, gallery.speckle, *gallery.SCENES.values()])
def test_seeds_differ(draw):
    assert not np.array_equal(draw(seed=1), draw(seed=2))


def test_widths_and_angles():
    psf = gallery.gaussian(3.0, aspect=0.5, angle=45, shape=(40, 41))
    covariance = np.cov(np.indices(psf.shape).reshape(2, -1), aweights=psf.ravel(), ddof=0)
    assert_allclose(covariance, [[5.625, -3.375], [-3.375, 5.625]], rtol=1e-6)
    moffat = gallery.moffat(6.0, shape=(9, 9))
    assert_allclose(moffat[4, 7] / moffat[4, 4], 0.5)
    assert_allclose(1 / gallery.defocus(8.0).max(), np.pi * 64, rtol=0.01)
    assert np.count_nonzero(gallery.motion(10.0, angle=90).sum(axis=0)) == 1


@pytest.mark.parametrize("scene", gallery.SCENES)
def test_data_is_true_inside_and_fits_no_boundary(scene):
    psf = np.random.default_rng(0).random((9, 12))
    clean, noisy = (gallery.problem(psf, (60, 70), scene=scene, noise=noise) for noise in (0, 0.02))
    assert_allclose(np.linalg.norm(noisy.b - clean.b), [noisy.noise_norm, 0.02 * np.linalg.norm(clean.b)])
    for boundary in oracles.PAD_MODES:
        misfit = oracles.blur(clean.x_true, psf, boundary) - clean.b
        assert abs(misfit[6:-6, 6:-6]).max() < 1e-10
        assert abs(misfit).max() > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gallery.gaussian(0), "sigma must be positive"),
        (lambda: gallery.gaussian(1e6), "memory limit"),
        (lambda: gallery.motion(shape=(3, 3, 3)), "two axes"),
        (lambda: gallery.problem("airy"), "psf must be one of"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
