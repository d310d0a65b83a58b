"""Generated captures with few samples: signals and cut-outs, with white or smooth noise."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from benchmarks import faults
from kronprec import gallery

KINDS = ("signal, white", "signal, smooth", "cut-out, white", "cut-out, smooth")


def captures(kind: str, scenes: Sequence[str], count: int, seed: int) -> Iterator[tuple[str, faults.Capture]]:
    """Yield signals of 100 to 2000 samples, or cut-outs of 16² to 64²."""
    rng = np.random.default_rng([seed, *kind.encode()])
    for _ in range(count):
        name = str(rng.choice(scenes))
        make = _signal if kind.startswith("signal") else _cut_out
        ideal = faults.clean(*make(name, rng))
        noise = rng.standard_normal(ideal.image.shape)
        if kind.endswith("smooth"):
            noise = ndimage.gaussian_filter(noise, rng.uniform(0.6, 1.5))
        level = 10 ** rng.uniform(-2.7, -1.5) * max(np.ptp(ideal.truth), 0.1)
        image = ideal.image + level * noise / noise.std()
        yield f"{name}, {image.shape}", faults.Capture(image, ideal.psf, ideal.truth)


def _signal(name: str, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Return a spectrum of a few lines or a path through a scene, and a response."""
    width = 10 ** rng.uniform(0.1, 0.9)
    taps = np.arange(-round(4 * width), round(4 * width) + 1) / width
    shapes = (
        np.exp(-(taps**2) / 2),
        (1 + taps**2 / 2) ** -2,
        1.0 * (abs(taps) < 1.5),
        np.exp(-abs(taps + 0.5 * abs(taps))),
    )
    psf = shapes[rng.choice([0, 0, 1, 2, 3])]
    size = round(100 * 20 ** rng.random())
    t = np.arange(size + len(psf) - 1)
    if rng.random() < 0.5:
        lines = rng.uniform([0.2, 0.1 * len(t), 0.4 * width], [1, 0.9 * len(t), 1.8 * width], (rng.integers(2, 9), 3))
        sharp = sum(height * np.exp(-(((t - at) / sigma) ** 2) / 2) for height, at, sigma in lines)
    else:
        rows = faults.scene(name, 256)[rng.integers(30) :: 23].copy()
        rows[1::2] = rows[1::2, ::-1]
        sharp = rows.ravel()[rng.integers(rows.size - len(t)) :][: len(t)]
    return sharp, psf / psf.sum()


def _cut_out(name: str, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    psf = faults.BLURS[rng.choice(list(faults.BLURS))](rng.uniform(0.55, 1.1))
    side = round(16 * 4 ** rng.random())
    shape = np.add(psf.shape, side - 1)
    scene = faults.scene(name, 256)
    start = rng.integers(np.subtract(scene.shape, shape))
    return scene[*map(slice, start, start + shape)], psf


def galaxies(rng: np.random.Generator) -> faults.Capture:
    """Return a 50² cut-out full of galaxies, whose noise was correlated by a shift of half a pixel."""
    psf = gallery.moffat(rng.uniform(3.2, 5), beta=3.0, shape=25)
    rows, columns = np.indices((74, 74))
    sharp = np.zeros((74, 74))
    for row, column, size, flux in rng.uniform([12, 12, 0.3, -2], [62, 62, 4, 0], (rng.integers(4, 14), 4)):
        light = np.exp(-np.hypot(rows - row, (columns - column) * rng.uniform(0.6, 1.6)) / size)
        sharp += 10**flux * light / light.sum()
    ideal = faults.clean(sharp / sharp.max(), psf)
    noise = ndimage.shift(
        rng.standard_normal((50, 50)), rng.uniform(0.3, 0.5, 2), order=rng.choice([3, 5]), mode="mirror"
    )
    return faults.Capture(ideal.image + 10 ** rng.uniform(-3, -1.7) * ideal.image.max() * noise, psf, ideal.truth)
