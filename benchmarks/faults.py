"""Generated captures, each with one departure from the model of a known blur plus white noise."""

import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage, signal
from skimage import color, data, util

from kronprec import gallery

#: scikit-image's samples. Those in the second row are very fine or very smooth, and so are easily misjudged.
PHOTOGRAPHS = (
    *("camera", "astronaut", "coffee", "coins", "brick", "moon", "chelsea", "text"),
    *("scanned page", "hubble_deep_field", "grass", "rocket", "retina", "clock"),
)
#: Further samples, which the PSF estimation was not tuned on.
SPARE = ("gravel", "cell", "immunohistochemistry", "shepp_logan_phantom", "horse", "microaneurysms")
SCENES = (*PHOTOGRAPHS, "landscape", "page", "stars", "cells")
#: Each blur, by a factor on its size.
BLURS: dict[str, Callable[[float], NDArray]] = {
    "Gaussian 1.3": lambda k: gallery.gaussian(1.3 * k),
    "Gaussian 2.5": lambda k: gallery.gaussian(2.5 * k, aspect=0.8, angle=50),
    "Moffat": lambda k: gallery.moffat(3.5 * k, beta=3.0),
    "defocus": lambda k: gallery.defocus(4.5 * k),
    "shake": lambda k: gallery.shake(2 * round(7 * k) + 1, seed=5),
    "motion": lambda k: gallery.motion(11 * k, angle=20),
}


@dataclass(frozen=True)
class Capture:
    """What `deblur` is given, the truth, and what someone who knew the fault would give it instead."""

    image: NDArray
    psf: NDArray
    truth: NDArray
    options: dict[str, Any] = field(default_factory=dict)
    known_image: NDArray | None = None
    known_psf: NDArray | None = None
    scored: Any = ...

    def psnr(self, image: NDArray) -> float:
        return float(-10 * np.log10(np.mean((image - self.truth)[self.scored] ** 2)))


@cache
def scene(name: str, size: int) -> NDArray:
    """Return a sharp scene, a little wider than it is tall, with values from 0 to 1."""
    shape = (size, size + size // 5)
    rng = np.random.default_rng(len(name))
    if name in PHOTOGRAPHS + SPARE:
        pixels = util.img_as_float(getattr(data, name.removeprefix("scanned "))())
        pixels = np.pad(color.rgb2gray(pixels) if pixels.ndim == 3 else pixels, size, "symmetric")
        return pixels[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(pixels.shape, shape, strict=True))]
    if name == "page":
        ink = np.kron(rng.random((shape[0] // 2 + 1, shape[1] // 2 + 1)) < 0.45, np.ones((2, 2)))[:size, : shape[1]]
        rows, columns = np.indices(shape)
        return 1 - ink * (rows % 16 < 9) * (columns % 9 < 7)
    if name == "cells":
        blobs = ndimage.gaussian_filter(np.float64(rng.random(shape) < 0.003), 2.0)
        return blobs / blobs.max()
    return gallery.SCENES[name](shape, seed=3)


def scaled(blur: str, width: float) -> Callable[[float], NDArray]:
    """Return one of `BLURS`, made `width` times as large."""
    return lambda factor: BLURS[blur](width * factor)


def clean(sharp: NDArray, psf: NDArray) -> Capture:
    """Return the noiseless capture."""
    view = tuple(slice((taps - 1) // 2, n - taps // 2) for taps, n in zip(psf.shape, sharp.shape, strict=True))
    return Capture(signal.fftconvolve(sharp, psf, "valid"), psf, sharp[view])


def spoil(fault: str, sharp: NDArray, blur: Callable[[float], NDArray], rng: np.random.Generator) -> Capture:
    """Return a capture with one of `FAULTS`, or of `CLEAN`."""
    ideal = clean(sharp, blur(1.0))
    white = np.ptp(ideal.image) * rng.standard_normal(ideal.image.shape)
    b = ideal.image + rng.choice([0.005, 0.01, 0.02]) * white
    capture = replace(ideal, image=b)
    rows, columns = np.indices(b.shape)
    top = ideal.image.max()
    match fault:
        case "white noise":
            return capture
        case "faint noise":
            return replace(ideal, image=ideal.image + 0.002 * white)
        case "no noise":
            return ideal
        case "demosaiced":
            sampled = (rows + columns) % 2 == 0 if rng.random() < 0.5 else (rows % 2 + columns % 2) == 0
            means = [ndimage.convolve(part, np.outer([1, 2, 1], [1, 2, 1])) for part in (b * sampled, 1.0 * sampled)]
            return replace(capture, image=np.where(sampled, b, means[0] / means[1]))
        case "enlarged":
            step = rng.choice([1.5, 2])
            small = ndimage.map_coordinates(b, step * np.indices(np.int_(np.divide(b.shape, step) + 1)), mode="nearest")
            order = int(rng.choice([1, 3]))
            return replace(
                capture,
                image=ndimage.map_coordinates(small, [rows / step, columns / step], order=order, mode="nearest"),
            )
        case "denoised":
            return replace(capture, image=ndimage.gaussian_filter(ideal.image + 0.02 * white, rng.uniform(0.6, 1.1)))
        case "JPEG":
            codes = np.uint8(np.rint(255 * np.clip((ideal.image + 0.005 * white) / top * 0.9 + 0.03, 0, 1)))
            file = io.BytesIO()
            Image.fromarray(codes).save(file, "JPEG", quality=int(rng.choice([75, 85, 92])))
            return replace(capture, image=(np.asarray(Image.open(file)) / 255 - 0.03) / 0.9 * top)
        case "PSF too wide":
            return replace(capture, psf=blur(rng.choice([1.15, 1.3])))
        case "PSF on finer pixels":
            return replace(capture, psf=blur(2.0))
        case "model error":
            other = clean(ndimage.gaussian_filter(sharp, rng.uniform(0.5, 3)), ideal.psf).image - ideal.image
            return replace(ideal, image=ideal.image + 0.002 * np.ptp(ideal.image) * other / other.std())
        case "pedestal":
            psf = np.pad(ideal.psf, 15)
            level = rng.uniform(0.005, 0.03) * psf.max()
            return replace(capture, psf=psf + level * rng.normal(1, 0.08, psf.shape), known_psf=ideal.psf)
        case "clipped":
            lamps = np.zeros(sharp.shape)
            lamps[tuple(rng.integers(n // 6, n - n // 6, 6) for n in sharp.shape)] = 5 * top / ideal.psf.max()
            blurred_lamps = clean(lamps, ideal.psf).image
            ceiling = 1.15 * top
            image = np.minimum(b + blurred_lamps, ceiling)
            away = ~ndimage.binary_dilation(blurred_lamps > 1e-3 * top, iterations=2)
            return replace(capture, image=image, known_image=np.where(image < ceiling, image, np.nan), scored=away)
        case "hot pixels":
            hit = rng.random(b.shape) < 0.001
            for row, column in rng.integers(0, np.subtract(b.shape, 8), (4, 2)):  # cosmic rays
                hit[row + np.arange(7), column + np.arange(7) // 2] = True
            image = b + hit * top * rng.uniform(0.4, 2, b.shape)
            return replace(capture, image=image, known_image=np.where(hit, np.nan, b))
        case "zero margin":
            seen = (columns > rng.uniform(0, 0.2) * rows + 3) & (rows < len(b) - 6)
            return replace(capture, image=b * seen, known_image=np.where(seen, b, np.nan), scored=seen)
        case "dim channel":
            pair = np.stack([gain * ideal.image + 0.04 * white[::sign] for gain, sign in ((40, 1), (1, -1))])
            return Capture(pair, ideal.psf, np.stack([40 * ideal.truth, ideal.truth]), {"channel_axis": 0}, scored=1)
    raise ValueError(fault)


def thin_stack(rng: np.random.Generator, size: int) -> Capture:
    """Return a few planes of a specimen that is thicker than they are, and than its PSF."""
    depth = rng.uniform(2, 5)
    planes = rng.integers(3, 9)
    psf = np.multiply.outer(
        signal.windows.gaussian(2 * round(3 * depth) + 1, depth), gallery.gaussian(rng.uniform(1, 2))
    )
    specimen = np.float64(rng.random((len(psf) + planes - 1, size // 3, size // 3 + 10)) < 0.003)
    specimen = ndimage.gaussian_filter(specimen, rng.uniform(0.8, 1.6))
    ideal = clean(specimen / specimen.max(), psf / psf.sum())
    return replace(ideal, image=ideal.image + rng.choice([0.001, 0.004]) * rng.standard_normal(ideal.image.shape))


CLEAN = ("white noise", "faint noise", "no noise")
FAULTS = (
    *("demosaiced", "enlarged", "denoised", "JPEG", "PSF too wide", "PSF on finer pixels"),
    *("pedestal", "clipped", "hot pixels", "zero margin", "dim channel"),
)


def captures(
    fault: str, size: int, seed: int, every: int = 1, scenes: Sequence[str] = SCENES
) -> Iterator[tuple[str, Capture]]:
    """Yield one capture in `every` of the scenes under the blurs, from half of `size` up, and of various widths."""
    rng = np.random.default_rng([seed, *fault.encode()])
    pairs = list(itertools.product(scenes, BLURS))
    for index in rng.permutation(len(pairs))[::every]:
        name, blur = pairs[index]
        if fault != "thin stack":
            sharp = scene(name, size * rng.choice([2, 3, 4]) // 4)
            width = rng.uniform(0.55, 1.3)
            yield f"{name}, {blur}", spoil(fault, sharp, scaled(blur, width), rng)
        elif index % 2:
            yield f"stack {index}", thin_stack(rng, size)
