"""The factor by which the width of a given PSF is wrong."""

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec.imaging.psf.models import LEAST_SIDE, WhittleLikelihood, best_scale
from kronprec.imaging.psf.points import full_widths, point_widths

#: At least this many stars must share one width. Fewer could be clusters of bad pixels.
_FEWEST_STARS = 12
#: A source of at most this full width, in pixels, may be a defect.
_DEFECT_WIDTH = 1.3
#: The stars must be narrower than this share of the PSF. A larger share would blame a PSF that is nearly right.
_NARROWER = 0.7
#: A transfer function has zeros if its imaginary part stays under this, and its real part falls further below zero.
_ZERO_CROSSING = 0.02
#: The fit takes at most this many pixels. More is slower.
_MOST_PIXELS = 2**18
#: The least relative amplitude of the beat that linear interpolation leaves. Less would take JPEG's blocks for it.
_LEAST_BEAT = 0.3


def scale_from_stars(pixels: NDArray, psf: NDArray) -> float | None:
    """Return the width of the image's point sources over the PSF's, if they are much the narrower."""
    padded = np.pad(psf, 1)
    own = np.array(full_widths(padded, np.array(np.unravel_index(np.argmax(padded), padded.shape))))
    widths = point_widths(pixels, _DEFECT_WIDTH, _FEWEST_STARS) if _NARROWER * own.min() > _DEFECT_WIDTH else None
    return float(np.mean(widths / own)) if widths is not None and np.all(widths < _NARROWER * own) else None


def scale_from_spectrum(pixels: NDArray, psf: NDArray, too_wide: bool) -> float | None:
    """Return a factor on the PSF's width that fits the image's spectrum far better, or None.

    The spectrum cannot judge a PSF whose transfer function has no zeros, unless it is known to be `too_wide`.
    """
    if psf.ndim != 2 or min(pixels.shape) < LEAST_SIDE:
        return None
    zeros = _has_zeros(psf)
    if not (zeros or too_wide) or is_interpolated(pixels):
        return None
    scale = best_scale(WhittleLikelihood(pixels[None], _MOST_PIXELS), psf)
    return scale if scale and (zeros or scale < 1) else None


def is_interpolated(pixels: NDArray) -> bool:
    """Tell whether an image was filled in from a coarser lattice, as a camera's red and blue planes are.

    Its spectrum then holds mirror images of the PSF's zeros, which pass for those of another width. The lines between
    the samples are the smoother, so the curvature beats along both axes, with a period of up to four pixels.
    """
    if pixels.ndim != 2 or min(pixels.shape) < LEAST_SIDE:
        return False
    curvatures = (np.abs(np.diff(image, 2, axis=0)).mean(axis=1) for image in (pixels, pixels.T))
    beats = (np.abs(np.fft.rfft(line, 4 * len(line))) for line in curvatures)
    return all(beat[len(beat) // 2 :].max() > _LEAST_BEAT * beat[0] for beat in beats)


def _has_zeros(psf: NDArray) -> bool:
    """Tell whether it is like a defocus or a straight motion, whose size is often a guess. A shake is measured."""
    grid = fourier.fast_shape([2 * taps for taps in psf.shape])
    middle = [np.sum(psf * line) / psf.sum() for line in np.ix_(*map(range, psf.shape))]
    phase = sum(at * line for at, line in zip(middle, np.ix_(*fourier.frequencies(grid)), strict=True))
    H = fourier.spectrum(psf / psf.sum(), grid) * np.exp(1j * phase)
    is_real = np.abs(H.imag).max() < _ZERO_CROSSING
    changes_sign = H.real.min() < -_ZERO_CROSSING
    return bool(is_real and changes_sign)
