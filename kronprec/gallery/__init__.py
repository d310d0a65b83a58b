"""Generated PSFs, scenes and test problems. All are deterministic for a given seed."""

from kronprec.gallery.optics import microscope
from kronprec.gallery.problems import Problem, problem
from kronprec.gallery.psfs import PSFS, defocus, gaussian, moffat, motion, shake, speckle
from kronprec.gallery.scenes import SCENES, landscape, satellite, stars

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
