"""Generated PSFs, scenes and test problems. All are deterministic for a given seed.

Each PSF is non-negative, sums to 1 and is centred at ``shape // 2``. Lengths are in pixels, except for `microscope`.
Angles are in degrees, anticlockwise from the horizontal as the image is displayed. Scenes have values from 0 to 1.

The dictionaries ``PSFS`` and ``SCENES`` hold, by name, the PSFs other than `microscope` and the scenes.
"""

from kronprec.gallery.optics import microscope
from kronprec.gallery.problems import SCENES, Problem, landscape, problem, satellite, stars
from kronprec.gallery.psfs import PSFS, defocus, gaussian, moffat, motion, shake, speckle

__all__ = [
    "PSFS",
    "SCENES",
    "Problem",
    "defocus",
    "gaussian",
    "landscape",
    "microscope",
    "moffat",
    "motion",
    "problem",
    "satellite",
    "shake",
    "speckle",
    "stars",
]
