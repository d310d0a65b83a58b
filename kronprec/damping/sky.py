"""What a blank sky says of the noise. A few bright sources hide that in the periodogram.

The thresholds were fitted on generated star fields of many densities, on the Subaru bands and on the star cluster.
``benchmarks/captures.py`` checks them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

#: The middle of an image, this many pixels a side, is looked at; and no image smaller than the second.
_SIDE, _LEAST = 192, 32


@dataclass(frozen=True)
class Sky:
    """An image of which at least half is a flat level plus noise."""

    #: The blank part's noise at half the highest frequency over that at the highest; 1 if it is white.
    colour: float
    #: The whole image's deviation at the highest frequency over the blank part's.
    peakiness: float

    @classmethod
    def find(cls, frame: NDArray) -> "Sky | None":
        """Measure the sky, if there is one."""
        if frame.ndim != 2 or min(frame.shape) < _LEAST or frame.dtype.kind == "c":
            return None
        image = frame[tuple(slice(max(size - _SIDE, 0) // 2, (size + _SIDE) // 2) for size in frame.shape)]
        low, middle = np.quantile(image[::3, ::3], [0.16, 0.5])
        if not 0 < middle - low < 2.5 * np.median(np.abs(np.diff(image[::3], 4))) / 70**0.5 / 0.6745:
            return None
        image = (image - middle).astype(np.float64) / (middle - low)
        fine = _curvature(image, 1)[2:-1, 2:-1]
        coarse = _curvature(image[1:, 1:] + image[1:, :-1] + image[:-1, 1:] + image[:-1, :-1], 2)[: len(fine)] / 2
        light = ndimage.uniform_filter(image, 11)[3:-2, 3:-2]
        blank = light <= np.quantile(light, 0.35)
        noise = float(np.sqrt(np.mean(fine[blank] ** 2))) or 1.0
        wider = float(np.sqrt(np.mean(coarse[blank] ** 2)))
        if (
            wider > 1.17 * np.median(np.abs(coarse[blank])) / 0.6745
        ):  # Faint stars are in it, as noise has no such tail.
            return None
        return cls(wider / noise, float(np.sqrt(np.mean(fine**2))) / noise)

    @property
    def correlated(self) -> bool:
        """Whether it was resampled. White noise reads 1 within 10% even on a small cut-out."""
        return self.colour > 1.25

    @property
    def starry(self) -> bool:
        """Whether the highest frequencies are mostly the light of point sources, which a fit would take for noise."""
        return self.peakiness > 3 and not self.correlated


def _curvature(image: NDArray, step: int) -> NDArray:
    """Return the second difference along both axes, scaled to keep the deviation of white noise."""
    for _ in range(2):
        image = (image[2 * step :] - 2 * image[step:-step] + image[: -2 * step]).T / 6**0.5
    return image
