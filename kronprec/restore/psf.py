"""Making a user's PSF ready to deblur with."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec.blur.psf import find_center, profiles, trim

#: A border that holds less of the light than this is cut off: it would cost unknowns and change nothing that shows.
_NEGLIGIBLE = 1e-7


def prepare_psf(psf: NDArray, center: Any) -> tuple[NDArray, Shape]:
    """Return a checked PSF scaled to sum 1 and without its empty border, and its centre there."""
    psf = psf.astype(np.float64) / np.abs(psf).max()
    if psf.sum() <= 1e-9 * np.abs(psf).sum():
        raise ValueError("psf must have a positive sum, as it is scaled to sum 1; was too much background subtracted?")
    center = find_center(psf, center)
    if advice := _misplacement(psf, center):
        warnings.warn(advice, stacklevel=4)
    psf, center = trim(psf, center, _NEGLIGIBLE)
    return psf / psf.sum(), center


def _misplacement(psf: NDArray, center: Shape) -> str:
    """Return advice if the PSF's mass is not where `center` says, and otherwise nothing."""
    masses = [profile / profile.sum() for profile in profiles(psf**2 * (psf > 0))]
    if max(psf.shape) > 3 and all(_is_split(mass) for mass in masses if len(mass) > 1):
        return (
            f"The PSF's mass lies in its corners, far from center={center}, as if it were stored for an FFT. "
            "If so, apply numpy.fft.fftshift to it and leave center unset."
        )
    means = np.array([np.arange(len(mass)) @ mass for mass in masses])
    spread = np.sqrt(sum((np.arange(len(mass)) - mean) ** 2 @ mass for mass, mean in zip(masses, means, strict=True)))
    peak = find_center(psf, "peak")
    cornered = all(index in (0, size - 1) for index, size in zip(peak, psf.shape, strict=True)) and max(psf.shape) > 3
    if np.linalg.norm(means - center) > 1.5 + 2 * spread or (cornered and psf[center] < 0.5 * psf[peak]):
        return (
            f"The PSF's mass lies far from center={center}, so the result will be shifted. "
            f'Its peak is at {peak}; if that is its origin, pass center="peak".'
        )
    return ""


def _is_split(mass: NDArray) -> bool:
    """Tell whether a profile has nearly all its mass at its ends, and some at each."""
    quarter = max(len(mass) // 4, 1)
    first, last = mass[: quarter + 1].sum(), mass[-quarter:].sum()
    return bool(first + last > 0.95 and min(first, last) > 0.01)
