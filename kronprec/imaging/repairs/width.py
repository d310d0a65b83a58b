"""By what factor the PSF's width is wrong. The numbers here were set by hand, on the benchmark's captures."""

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec.imaging.psf.models import LEAST_SIDE, Whittle, best_scale
from kronprec.imaging.psf.points import full_widths, point_widths

#: So many stars, wider than a defect's pixels, must be narrower than this share of the PSF.
_STARS, _DEFECT, _NARROWER = 12, 1.3, 0.7
#: A PSF has nulls if its transform is real to within this share of its sum, and falls further than that below zero.
_NULL = 0.02
#: The fit takes at most so many pixels.
_PIXELS = 2**18
#: The depth of the beat that linear interpolation leaves. On 378 captures with none, JPEGs too, it was at most 0.22.
_BEAT = 0.3


def by_the_stars(pixels: NDArray, psf: NDArray) -> float | None:
    """Return the width of the image's point sources over the PSF's, if they are much the narrower."""
    padded = np.pad(psf, 1)
    own = np.array(full_widths(padded, np.array(np.unravel_index(np.argmax(padded), padded.shape))))
    widths = point_widths(pixels, _DEFECT, _STARS) if _NARROWER * own.min() > _DEFECT else None
    return float(np.mean(widths / own)) if widths is not None and np.all(widths < _NARROWER * own) else None


def by_the_spectrum(pixels: NDArray, psf: NDArray, too_wide: bool) -> float | None:
    """Return the factor that fits far better. A PSF with no nulls must be known to be `too_wide`, or it cannot tell."""
    if psf.ndim != 2 or min(pixels.shape) < LEAST_SIDE:
        return None
    nulls = _has_nulls(psf)
    if not (nulls or too_wide) or is_interpolated(pixels):
        return None
    scale = best_scale(Whittle(pixels[None], _PIXELS), psf)
    return scale if scale and (nulls or scale < 1) else None


def is_interpolated(pixels: NDArray) -> bool:
    """Tell whether an image was filled in from a coarser lattice, as a camera's red and blue planes are.

    Its spectrum then holds mirror images of the PSF's nulls, which pass for those of another width. The lines between
    the samples are the smoother, so the curvature beats along both axes, with a period of up to four pixels.
    """
    if pixels.ndim != 2 or min(pixels.shape) < LEAST_SIDE:
        return False
    curvatures = (np.abs(np.diff(image, 2, axis=0)).mean(axis=1) for image in (pixels, pixels.T))
    beats = (np.abs(np.fft.rfft(line, 4 * len(line))) for line in curvatures)
    return all(beat[len(beat) // 2 :].max() > _BEAT * beat[0] for beat in beats)


def _has_nulls(psf: NDArray) -> bool:
    """Tell whether it is like a defocus or a straight motion, whose size is often a guess. A shake is measured."""
    grid = fourier.fast_shape([2 * taps for taps in psf.shape])
    middle = [np.sum(psf * line) / psf.sum() for line in np.ix_(*map(range, psf.shape))]
    phase = sum(at * line for at, line in zip(middle, np.ix_(*fourier.frequencies(grid)), strict=True))
    H = fourier.spectrum(psf / psf.sum(), grid) * np.exp(1j * phase)
    return bool(np.abs(H.imag).max() < _NULL < -H.real.min())
