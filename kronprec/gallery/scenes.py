"""Sharp scenes, with values from 0 to 1."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._memory import check_room

#: Drawing a scene and blurring it hold about so many images at once.
_IMAGES = 9


def satellite(shape: Sequence[int] = (256, 256), *, seed: int = 0) -> NDArray:
    """Return a spacecraft on a black sky: a body, a dish, a boom and four ribbed solar panels."""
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
    """Return point sources over five magnitudes, one to every 200 pixels, in any number of axes."""
    scene, rng = np.zeros(scene_shape(shape)), np.random.default_rng(seed)
    count = 1 + scene.size // 200
    scene.flat[rng.choice(scene.size, count, replace=False)] = 100 ** -np.sqrt(rng.random(count))
    return scene / scene.max()


def landscape(shape: Sequence[int] = (256, 256), *, seed: int = 0) -> NDArray:
    """Return overlapping disks and blocks of all sizes. Like a photograph, it has edges and light up to its border."""
    sizes, rng = _planar(shape), np.random.default_rng(seed)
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


#: The scenes by name.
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
