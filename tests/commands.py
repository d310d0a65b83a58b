"""What the tests of the command line share."""

import pickle
import warnings

import numpy as np

import kronprec as kp
from kronprec import gallery
from tests.oracles import blur, relative_error

PSF = gallery.gaussian(1.1, aspect=0.7, angle=25, shape=(6, 7))
DEEP = gallery.gaussian(0.9, aspect=0.8, angle=40, shape=(3, 5, 6))
_RESTORED = {}


def counts(*shape):
    """Return a blurred scene of 16-bit counts, different in every plane."""
    planes = [gallery.landscape(shape[-2:], seed=seed) for seed in range(int(np.prod(shape[:-2])))]
    return np.reshape([np.uint16(300 + 2000 * blur(plane, PSF, "mirror")) for plane in planes], shape)


def colours(rows=26, columns=33, count=3):
    return np.moveaxis(counts(count, rows, columns) // 10, 0, -1).astype(np.uint8)


def restored(pixels, psf=PSF, **options):
    """Return what `kp.deblur` makes of the pixels. Many tests ask for the same, so each answer is computed once."""
    key = pickle.dumps((pixels, psf, options))
    if key not in _RESTORED:
        with warnings.catch_warnings(action="ignore"):
            _RESTORED[key] = kp.deblur(pixels, psf, **{"damp": 0.08, **options})
    return _RESTORED[key].copy()


def assert_same(actual, expected, within=1e-4):
    assert np.shape(actual) == np.shape(expected)
    assert relative_error(np.asarray(actual, float), expected) < within
