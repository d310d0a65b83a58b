"""How much of a sharp pixel may be light that came through the PSF."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, signal

from kronprec.blur.psf import find_center, trim
from kronprec.restore.repairs.neighbours import around

#: Patches are examined about this many pixels at a time.
_BATCH = 10**6
#: A pixel is predicted from those within this reach, by the number of axes: at most a few hundred.
_REACH = {1: 40, 2: 7, 3: 2}
#: The prediction allows for noise, and a PSF that is not exact, with this share of the blurred scene's variance.
_NUGGET = 0.01


def autocorrelation(psf: NDArray) -> NDArray:
    """Return the PSF's autocorrelation, 1 in the middle, padded to hold every lag that `surprise` needs."""
    core = trim(psf, find_center(psf, "peak"), 1e-3)[0]
    return np.pad(signal.correlate(core, core) / np.sum(core**2), 2 * _REACH[psf.ndim])


def surprise(frame: NDArray, pixel: NDArray, correlation: NDArray) -> float:
    """Return by how much a pixel exceeds its best linear prediction from those round it, for any scene under the PSF.

    That is kriging, with the PSF's `autocorrelation` as the covariance. Unlike one fitted star, it allows for a crowd.
    """
    reach = _REACH[frame.ndim]
    corner = np.maximum(pixel - reach, 0)
    patch = frame[*map(slice, corner, pixel + reach + 1)]
    places = np.argwhere(np.isfinite(patch))
    lags = places[:, None] - places + np.array(correlation.shape) // 2
    # The constant stands for a sky of unknown level.
    covariance = correlation[*np.moveaxis(lags, -1, 0)] + _NUGGET * np.eye(len(places)) + 10
    own = np.all(places == pixel - corner, axis=1)
    weights, values = linalg.solve(covariance, own.astype(np.float64), assume_a="pos"), patch[*places.T]
    return float(weights @ (values - np.median(values)) / weights[own][0])


def unexplained(frame: NDArray, pixels: NDArray, star: NDArray, share: float) -> NDArray:
    """Tell for each pixel whether a point source accounts for less than this share of it."""
    batches = np.array_split(pixels, 1 + pixels.shape[1] * 2**frame.ndim * star.size // _BATCH, axis=1)
    return np.concatenate([_starlight(frame, some, star) < share for some in batches])


def _starlight(frame: NDArray, pixels: NDArray, star: NDArray) -> NDArray:
    """Return the largest share of each pixel's detail that a point source, fitted to the detail round it, explains."""
    if not (count := pixels.shape[1]):
        return np.empty(0)
    steps = np.indices(2 * np.array(star.shape) + 1) - np.reshape(star.shape, (-1, *[1] * frame.ndim))
    shape, steps, axes = (count, *steps.shape[1:]), steps.reshape(frame.ndim, -1).T, tuple(range(1, frame.ndim + 1))
    places = steps + pixels.T[:, None]
    seen = np.all((places >= 0) & (places < frame.shape), axis=-1).reshape(shape).astype(np.float64)
    detail = seen * _detail(around(frame, pixels, steps).T.reshape(shape), axes)
    # The source may lie anywhere that lights the pixel, and partly out of view.
    matches, energies = (
        np.flip(signal.fftconvolve(patches, np.flip(kernel)[None], "valid", axes), axes)[:, *[slice(1, -1)] * len(axes)]
        for patches, kernel in ((detail, star), (seen, star**2))
    )
    own = detail[:, *star.shape]
    explained = matches / np.maximum(energies, 0.1 * np.sum(star**2)) * star
    return np.max(explained.reshape(count, -1) / np.where(own == 0, np.inf, own)[:, None], axis=1)


def star_detail(psf: NDArray) -> NDArray:
    """Return the detail of a point source's image, cut to where it matters."""
    detail = _detail(np.pad(psf / psf.max(), 2), range(psf.ndim))
    return trim(detail, find_center(detail, "peak"), 0.01)[0]


def _detail(image: NDArray, axes: Sequence[int]) -> NDArray:
    """Return each pixel's excess over the mean round it."""
    return image - ndimage.uniform_filter(image, 3, np.float64, axes=axes)
