"""By what factor the PSF's width is wrong. The numbers here were set by hand, on the benchmark's captures."""

import numpy as np
from numpy.typing import NDArray

from kronprec import _fourier as fourier
from kronprec.estimation.models import LEAST_SIDE, best_scale
from kronprec.estimation.points import full_widths, point_widths
from kronprec.estimation.whittle import Whittle

#: So many stars, wider than a defect's pixels, must be narrower than this share of the PSF.
_STARS, _DEFECT, _NARROWER = 12, 1.3, 0.7
#: A PSF has nulls if its transform is real to within this share of its sum, and falls further than that below zero.
_NULL = 0.02
#: The fit takes at most so many pixels.
_PIXELS = 2**18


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
    scale = best_scale(Whittle(pixels[None], _PIXELS), psf) if nulls or too_wide else None
    return scale if scale and (nulls or scale < 1) else None


def _has_nulls(psf: NDArray) -> bool:
    """Tell whether it is like a defocus or a straight motion, whose size is often a guess. A shake is measured."""
    grid = fourier.fast_shape([2 * taps for taps in psf.shape])
    middle = [np.sum(psf * line) / psf.sum() for line in np.ix_(*map(range, psf.shape))]
    phase = sum(at * line for at, line in zip(middle, np.ix_(*fourier.frequencies(grid)), strict=True))
    H = fourier.spectrum(psf / psf.sum(), grid) * np.exp(1j * phase)
    return bool(np.abs(H.imag).max() < _NULL < -H.real.min())
