"""Putting PSFs on other pixels."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

from kronprec._util.checks import Shape
from kronprec._util.memory import check_block


def resampled(psf: NDArray, center: Shape, ratios: Sequence[float] | NDArray) -> tuple[NDArray, Shape]:
    """Return the PSF and its centre, given the size of its pixels in new ones along each of its last axes.

    A new pixel gets the light that falls on it, by a monotone interpolation of the running sum. So no light is lost or
    made negative, and the middle of the central pixel stays put.
    """
    sizes = np.multiply(psf.shape[-len(center) :], ratios) + 2
    check_block("The resampled PSF", int(sizes.prod()), "check the pixel sizes", copies=8)
    middles = []
    for axis, (middle, ratio) in enumerate(zip(center, ratios, strict=True), start=psf.ndim - len(center)):
        edges = ratio * (np.arange(psf.shape[axis] + 1) - middle - 0.5)
        before, after = (math.ceil(reach - 0.5 - 1e-9) for reach in (-edges[0], edges[-1]))
        if ratio != 1:
            sums = np.insert(np.cumsum(psf, axis, np.float64), 0, 0, axis)
            new = np.clip(np.arange(-before, after + 2) - 0.5, edges[0], edges[-1])
            with np.errstate(over="ignore", divide="ignore"):  # It takes the reciprocals of faint slopes.
                psf = np.diff(PchipInterpolator(edges, sums, axis)(new), axis=axis)
        middles.append(before)
    return psf, tuple(middles)


def aligned(
    psfs: Sequence[NDArray], centers: Sequence[Shape], mode: Literal["constant", "edge"] = "constant"
) -> tuple[list[NDArray], Shape]:
    """Return the PSFs padded, by default with zeros, to one shape and one centre, and that centre."""
    before = np.array(centers)
    after = np.subtract([psf.shape for psf in psfs], centers)
    pads = np.stack([before.max(axis=0) - before, after.max(axis=0) - after], axis=-1)
    return [np.pad(psf, pad, mode) for psf, pad in zip(psfs, pads, strict=True)], tuple(before.max(axis=0).tolist())
