"""Sharp scenes, and the test problems that are made of them in one line."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec._util.storage import Stored
from kronprec.gallery.psfs import PSFS, shake, speckle
from kronprec.operators.blur import BlurOperator
from kronprec.operators.boundary import Boundary

#: Drawing a scene and blurring it hold about this many images at once.
_IMAGES = 9


def satellite(shape: Sequence[int] = (256, 256), *, seed: int = 0) -> NDArray:
    """Return a spacecraft on a black sky: a body, a dish, a boom and four ribbed solar panels.

    Parameters
    ----------
    shape : tuple of int, optional
        The numbers of rows and of columns.
    seed : int, optional
        The seed of the spacecraft's angle and of its panels' brightness.

    Returns
    -------
    ndarray
        The sharp scene, with values from 0 to 1.

    Examples
    --------
    >>> satellite((64, 80)).shape
    (64, 80)
    """
    rng = np.random.default_rng(seed)
    place = _plane(_planar(shape)) * np.exp(1j * rng.uniform(0.3, 0.6))
    scene = np.zeros(place.shape)
    for arm in 0.15, 0.85, 1.15, 1.85:
        along = place * np.exp(-1j * np.pi * arm)
        scene[(along.real > 0) & (along.real < 0.3) & (np.abs(along.imag) < 0.012)] = 0.7
        panel = (np.abs(along.real - 0.46) < 0.2) & (np.abs(along.imag) < 0.075)
        scene[panel] = rng.uniform(0.55, 0.8) * np.where(along.real[panel] % 0.08 < 0.015, 0.4, 1.0)
    scene[(np.abs(place.real) < 0.01) & (np.abs(place.imag + 0.2) < 0.45)] = 0.6
    body = (np.abs(place.real) < 0.11) & (np.abs(place.imag) < 0.22)
    scene[body] = 1 - 30 * place.real[body] ** 2
    scene[np.abs(place - 0.33j) < 0.09] = 0.9
    scene[(np.abs(place - 0.33j) < 0.03) | (np.abs(place + 0.08j) < 0.045)] = 0.25
    return scene


def stars(shape: Sequence[int] = (256, 256), *, seed: int = 0) -> NDArray:
    """Return point sources over five magnitudes, one to every 200 pixels, on a black sky.

    Parameters
    ----------
    shape : tuple of int, optional
        The shape of the scene, with any number of axes.
    seed : int, optional
        The seed of the sources' places and fluxes.

    Returns
    -------
    ndarray
        The sharp scene. Each source is one pixel, and the brightest is 1.

    Examples
    --------
    >>> int((stars((40, 50)) > 0).sum())
    11
    """
    scene = np.zeros(scene_shape(shape))
    rng = np.random.default_rng(seed)
    count = 1 + scene.size // 200
    scene.flat[rng.choice(scene.size, count, replace=False)] = 100 ** -np.sqrt(rng.random(count))
    return scene / scene.max()


def landscape(shape: Sequence[int] = (256, 256), *, seed: int = 0) -> NDArray:
    """Return overlapping disks and blocks of all sizes. Like a photograph, it has edges and light up to its border.

    Parameters
    ----------
    shape : tuple of int, optional
        The numbers of rows and of columns.
    seed : int, optional
        The seed of the shapes' sizes, places and grey levels.

    Returns
    -------
    ndarray
        The sharp scene, with values from 0 to 1.

    Examples
    --------
    >>> landscape((48, 64)).shape
    (48, 64)
    """
    sizes = _planar(shape)
    rng = np.random.default_rng(seed)
    scene = np.full(sizes, 0.5)
    for radius in np.sort(3 / np.sqrt(rng.uniform(0.002, 1, 10 + scene.size // 60)))[::-1]:
        middle = rng.random(2) * sizes
        box = [
            np.arange(max(0, int(at - radius)), min(size, int(at + radius) + 1))
            for at, size in zip(middle, sizes, strict=True)
        ]
        rows, columns = np.ix_(*box)
        inside = np.hypot(rows - middle[0], columns - middle[1]) < radius * rng.choice([1, 1, 1.5])
        scene[rows, columns] = np.where(inside, rng.random(), scene[rows, columns])
    return ndimage.gaussian_filter(scene, 0.5)


#: The functions that make a scene, by name.
SCENES: dict[str, Callable[..., NDArray]] = {scene.__name__: scene for scene in (satellite, stars, landscape)}


def scene_shape(shape: Sequence[int]) -> Shape:
    """Check the shape of a scene, and that there is room to draw and to blur it."""
    sizes = check.shape("shape", shape)
    check_room(f"A scene of shape {sizes}", _IMAGES * 8 * math.prod(sizes), "choose a smaller one")
    return sizes


def _planar(shape: Sequence[int]) -> Shape:
    sizes = scene_shape(shape)
    if len(sizes) != 2:
        raise ValueError(f"shape must have two axes for this scene, not {sizes}.")
    return sizes


def _plane(shape: Shape) -> NDArray:
    """Return each pixel as a complex number, with the largest centred square spanning −1 to 1."""
    rows, columns = np.ix_(*((np.arange(size) - size // 2) * 2 / min(shape) for size in shape))
    return columns + 1j * rows


@dataclass(frozen=True, eq=False)
class Problem(Stored, kind="Problem"):
    """A deblurring problem with a known solution, as `problem` returns it.

    Attributes
    ----------
    K : BlurOperator
        The blur.
    b : ndarray
        The blurred, noisy image.
    x_true : ndarray
        The sharp scene over the field of view, in the shape of `b`.
    noise_norm : float
        The 2-norm of the noise in `b`, which the discrepancy principle needs.

    Examples
    --------
    >>> test = problem("defocus", (40, 60))
    >>> test.b.shape, test.psf.shape, test.error(test.x_true)
    ((40, 60), (11, 11), 0.0)
    """

    K: BlurOperator
    b: NDArray = field(repr=False)
    x_true: NDArray = field(repr=False)
    noise_norm: float

    @property
    def psf(self) -> NDArray:
        """The point-spread function."""
        return self.K.psf

    def error(self, x: ArrayLike) -> float:
        r"""Return the relative error of a solution over the field of view.

        .. math:: \|x - x_\mathrm{true}\|_2 / \|x_\mathrm{true}\|_2

        Parameters
        ----------
        x : array_like
            An image in the shape of `x_true`, or a solution for `K`, flat or not. Any margin is cropped.

        Returns
        -------
        float
            The relative error.
        """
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
        A PSF, or the name of one in `PSFS`, which is then made with its default arguments.
    shape : tuple of int
        The shape of the data.
    scene : {"satellite", "stars", "landscape"}
        The sharp scene. The satellite has faint stars behind it.
    boundary : str
        The boundary condition that the problem's ``K`` assumes, as for `BlurOperator`.
    noise : float
        The norm of the white Gaussian noise, relative to that of the blurred image.
    seed : int
        The seed of the scene, of the noise, and of a random PSF that is given by name.

    Returns
    -------
    Problem
        The blur, the data, the sharp scene and the norm of the noise.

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
    K = BlurOperator(psf, shape, boundary)
    camera = BlurOperator(psf, shape, "unknown")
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
