"""One-line test problems."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._storage import Stored
from kronprec.blur.boundary import Boundary
from kronprec.blur.operator import BlurOperator
from kronprec.gallery.psfs import PSFS, shake, speckle
from kronprec.gallery.scenes import SCENES, satellite


@dataclass(frozen=True, eq=False)
class Problem(Stored):
    """A blur `K`, its data `b`, the sharp field of view `x_true`, and the norm of the noise that was added."""

    K: BlurOperator
    b: NDArray = field(repr=False)
    x_true: NDArray = field(repr=False)
    noise_norm: float

    @property
    def psf(self) -> NDArray:
        """The point-spread function."""
        return self.K.psf

    def error(self, x: ArrayLike) -> float:
        """Return the relative error, over the field of view, of a solution or of an image of that size."""
        image = np.asarray(x) if np.shape(x) == self.x_true.shape else self.K.crop(x)
        return float(np.linalg.norm(image - self.x_true) / np.linalg.norm(self.x_true))


def problem(
    psf: str | ArrayLike = "speckle",
    shape: Sequence[int] = (256, 256),
    *,
    scene: str = "satellite",
    boundary: Boundary = "zero",
    noise: float = 0.01,
    seed: int = 0,
) -> Problem:
    """Return a deblurring problem whose data is cut from a larger blurred scene.

    Light from outside the field reaches the data, as in a real camera, so no assumed boundary is exactly true.

    Parameters
    ----------
    psf : str or array_like
        A name in `PSFS`, or a PSF.
    shape : tuple of int
        The shape of the data.
    scene : {"satellite", "stars", "landscape"}
        The satellite has faint stars behind it.
    boundary : str
        The boundary that `K` assumes.
    noise : float
        The norm of the white Gaussian noise, relative to that of the blurred image.
    seed : int

    Returns
    -------
    Problem

    Examples
    --------
    >>> problem("shake", (40, 60), scene="landscape", boundary="unknown").K.dims
    (60, 80)
    """
    if isinstance(psf, str):
        model = PSFS[check.one_of("psf", psf, PSFS)]
        psf = model(seed=seed) if model in (shake, speckle) else model()
    draw = SCENES[check.one_of("scene", scene, SCENES)]
    noise = check.non_negative("noise", noise)
    K, camera = BlurOperator(psf, shape, boundary), BlurOperator(psf, shape, "unknown")
    if draw is satellite:  # It keeps its size in the field of view, however wide the PSF.
        margins = [(size - 1 - middle, middle) for size, middle in zip(K.psf.shape, K.center, strict=True)]
        world = np.pad(satellite(shape, seed=seed), margins)
        world = np.where(world > 0, world, 0.2 * SCENES["stars"](camera.dims, seed=seed))
    else:
        world = draw(camera.dims, seed=seed)
    blurred = camera @ world
    error = np.random.default_rng([seed, 1]).standard_normal(K.dimsd)
    noise_norm = noise * float(np.linalg.norm(blurred))
    return Problem(K, blurred + noise_norm / np.linalg.norm(error) * error, camera.crop(world), noise_norm)
