"""Telling a PSF's true flat halo from a pedestal, by the image.

The PSF alone cannot tell them apart. But a halo surrounds each source in the image too, and ends in a step where the
PSF's array does. Left out of the PSF, that step rings. So the step is sought round the brightest source, where it is
highest. If it does not show even there, it is too faint to ring, and the level is safely subtracted.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._util.inpainting import filled
from kronprec.imaging.point_sources import brightest_sources, has_bright_source
from kronprec.imaging.repairs.frame import Frame
from kronprec.imaging.source_fit import box_round
from kronprec.operators.blur import BlurOperator

#: The image is read this many pixels beyond the halo's edge. More is slower, as it holds more sources to fit.
_BEYOND = 12
#: Curvature is measured at this scale, in pixels. More forgives an error in the source's size, but mixes in the scene.
_CURVATURE_SCALE = 1.0
#: What the edge shares with a copy that is smoothed at this scale is no evidence, as a galaxy's slope has it too. Less
#: would also discard the edge round a resolved source.
_SCENE_SCALE = 3.0
#: The local variance of the curvature is a mean over this many pixels a side. Fewer is noisier; more lets a
#: neighbouring source hide more of the edge.
_VARIANCE_WINDOW = 5
#: The step must exceed this many standard errors, which correlated neighbours make too small by about half. Fewer
#: would keep a pedestal by chance, which does far more harm than to drop a faint halo.
_STANDARD_ERRORS = 8.0


def shows_halo(frame: Frame) -> bool:
    """Tell whether the level that was subtracted from the frame's PSF surrounds its brightest source."""
    optics = frame.optics
    given = optics.with_pedestal
    if given is None or optics.pedestal <= 0 or not has_bright_source(frame):
        return False
    patch = _round_brightest(frame, np.array(given.psf.shape) // 2 + _BEYOND)
    shape = patch.pixels.shape
    K = optics.mean_blur(shape, "unknown")
    # A search for fainter sources would fit the halo itself.
    sources = brightest_sources(patch, K)
    missing = np.zeros(shape, bool) if patch.missing is None else patch.missing
    rest = filled(patch.pixels - patch.background - K @ sources, missing)
    # Only the flat level is sought. The noise of a PSF that was cut from this very image would match it too.
    level = optics.pedestal / (1 - optics.pedestal) / given.psf.size
    flat = BlurOperator(np.full(given.psf.shape, level), K.dims, "zero", center=given.center)
    halo = filled((flat @ sources)[K.view], missing)
    scale = frame.top - frame.low
    height, error = _step_height(rest / scale, halo / scale)
    # The height is 1 for a halo and 0 for a pedestal.
    return height > max(0.5, _STANDARD_ERRORS * error)


def _round_brightest(frame: Frame, reach: NDArray) -> Frame:
    """Return the part of the frame within `reach` of its brightest valid pixel."""
    shape = frame.pixels.shape
    valid = frame.pixels if frame.missing is None else np.where(frame.missing, frame.low, frame.pixels)
    peak = np.unravel_index(np.argmax(valid), shape)
    box = box_round(np.array([peak]), reach, tuple(slice(0, size) for size in shape))

    def cut(array: NDArray | None) -> NDArray | None:
        return None if array is None else array[box]

    return replace(
        frame,
        pixels=frame.pixels[box],
        background=np.broadcast_to(frame.background, shape)[box],
        weights=cut(frame.weights),
        missing=cut(frame.missing),
        clipped=cut(frame.clipped),
    )


def _step_height(image: NDArray, halo: NDArray) -> tuple[float, float]:
    """Return the multiple of the halo's edge that the image holds, and its standard error.

    It is a weighted regression of one curvature on the other, so that smooth light and other sources count for little.
    """
    seen = ndimage.laplace(ndimage.gaussian_filter(image, _CURVATURE_SCALE))
    expected = ndimage.laplace(ndimage.gaussian_filter(halo, _CURVATURE_SCALE))
    # Each place is judged by the better of the two explanations, so that the weights favour neither.
    without, with_halo = (ndimage.uniform_filter(error**2, _VARIANCE_WINDOW) for error in (seen, seen - expected))
    variances = np.minimum(without, with_halo)
    variances += np.median(variances)
    weights = 1 / np.maximum(variances, np.finfo(np.float64).eps)
    smooth = ndimage.gaussian_filter(expected, _SCENE_SCALE)
    smooth_energy = np.sum(weights * smooth**2)
    if not smooth_energy > 0:
        return 0.0, np.inf
    sharp = expected - smooth * np.sum(weights * smooth * expected) / smooth_energy
    information = np.sum(weights * sharp**2)
    if not information > 0:
        return 0.0, np.inf
    height = np.sum(weights * sharp * seen) / information
    misfit = np.mean(weights * (seen - height * expected) ** 2)
    return float(height), float(np.sqrt(misfit / information))
