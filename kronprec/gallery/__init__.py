"""Generated PSFs, scenes and test problems. All are deterministic for a given seed."""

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
