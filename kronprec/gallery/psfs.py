"""Point-spread functions. Each is non-negative, sums to 1 and is centred at ``shape // 2``.

Lengths are in pixels, and angles in degrees anticlockwise from the rows' direction. `shape` defaults to a square that
holds the PSF.
"""

import inspect
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.memory import check_block

Size = Sequence[int] | int | None


def gaussian(sigma: float = 2.5, *, aspect: float = 1.0, angle: float = 0.0, shape: Size = None) -> NDArray:
    """Return a Gaussian of deviation `sigma` along `angle` and ``aspect · sigma`` across it.

    With a three-axis `shape` it is a volume, and the first axis also has deviation `sigma`.

    >>> gaussian(1.0).shape
    (9, 9)
    """
    sigma = check.positive("sigma", sigma)
    aspect = check.positive("aspect", aspect)
    radii = _radii(_shape(shape, 4 * sigma * max(aspect, 1)), aspect, angle)
    return _normalized(np.exp(-(radii**2) / (2 * sigma**2)))


def moffat(
    fwhm: float = 5.0, *, beta: float = 2.5, aspect: float = 1.0, angle: float = 0.0, shape: Size = None
) -> NDArray:
    """Return Moffat's model of long-exposure seeing, ``(1 + r²/α²)^−β``, with full width `fwhm` at half maximum."""
    fwhm = check.positive("fwhm", fwhm)
    beta = check.positive("beta", beta)
    aspect = check.positive("aspect", aspect)
    alpha = fwhm / (2 * math.sqrt(2 ** (1 / beta) - 1))
    return _normalized((1 + (_radii(_shape(shape, 4 * fwhm * max(aspect, 1)), aspect, angle) / alpha) ** 2) ** -beta)


def defocus(radius: float = 5.0, *, shape: Size = None) -> NDArray:
    """Return a uniform disk, with its rim shaded over one pixel."""
    radius = check.positive("radius", radius)
    return _normalized(np.clip(radius + 0.5 - _radii(_shape(shape, radius)), 0, 1))


def motion(length: float = 15.0, *, angle: float = 30.0, shape: Size = None) -> NDArray:
    """Return the streak of a straight motion at constant speed."""
    length = check.positive("length", length)
    sizes = _shape(shape, length / 2)
    return _trace(np.linspace(-length / 2, length / 2, 16 * math.ceil(length) + 1) * _direction(angle), sizes)


def shake(size: int = 21, *, seed: int = 0) -> NDArray:
    """Return camera shake: the trace of a random path with inertia, which spans a `size` × `size` array."""
    size = check.integer("size", size, 3)
    steps = 64
    kicks = np.random.default_rng(seed).standard_normal((steps, 2)) @ [1, 1j]
    knots = np.cumsum(np.convolve(kicks, 0.9 ** np.arange(steps))[:steps])
    path = np.interp(np.linspace(0, steps - 1, 16 * steps + 16 * size), np.arange(steps), knots)
    path -= path.mean()
    path *= (size - 1) // 2 / max(np.abs(path.real).max(), np.abs(path.imag).max())
    return _trace(path, (size, size))


def speckle(strength: float = 10.0, *, frames: int = 1, shape: Size = 64, seed: int = 0) -> NDArray:
    """Return a star seen through Kolmogorov turbulence, sampled at the Nyquist rate.

    `strength` is the telescope's diameter over Fried's parameter, and the halo is about twice that many pixels wide.
    More `frames` average more independent exposures, which smooths the speckles.
    """
    strength = check.positive("strength", strength)
    frames = check.integer("frames", frames, 1)
    sizes = _shape(shape, 4 * strength, planar=True)
    rng = np.random.default_rng(seed)
    n = max(*sizes, 16)
    radius = fft.ifftshift(_radii((n, n)))
    pupil = radius <= n / 4
    fried = n / 2 / strength
    amplitude = np.sqrt(0.023 * fried ** (-5 / 3) * np.where(radius > 0, radius / n, np.inf) ** (-11 / 3)) / n
    total = np.zeros((n, n))
    for _ in range(frames):
        phase = fft.fft2(amplitude * (rng.standard_normal((n, n, 2)) @ [1, 1j])).real
        total += np.abs(fft.fft2(pupil * np.exp(1j * phase))) ** 2
    return _normalized(total[np.ix_(*(np.arange(size) - size // 2 for size in sizes))])


#: The models by name.
PSFS: dict[str, Callable[..., NDArray]] = {
    model.__name__: model for model in (gaussian, moffat, defocus, motion, shake, speckle)
}


def _shape(shape: Size, reach: float, planar: bool = False) -> Shape:
    size = 2 * math.ceil(reach) + 1 if shape is None else shape
    sizes = check.shape("shape", size if np.iterable(size) else (size, size))
    if planar and len(sizes) != 2:
        raise ValueError(f"shape must have two axes for this PSF, not {sizes}.")
    check_block(f"A PSF of shape {sizes}", 8 * math.prod(sizes), "choose a smaller one")
    return sizes


def _direction(angle: float) -> complex:
    """Return the unit step at `angle`, as column + 1j · row."""
    return complex(np.exp(-1j * np.radians(check.finite("angle", angle, real=True))))


def _radii(shape: Shape, aspect: float = 1.0, angle: float = 0.0) -> NDArray:
    *others, columns = np.ix_(*(np.arange(size) - size // 2 for size in shape))
    turned = (columns + 1j * (others.pop() if others else 0)) / _direction(angle)
    return np.sqrt(turned.real**2 + (turned.imag / aspect) ** 2 + sum(depth**2 for depth in others))


def _trace(path: NDArray, shape: Shape) -> NDArray:
    """Expose each point of the path, column + 1j · row from the centre, shared among its four nearest pixels."""
    rows, columns = (
        _shares(size // 2 + coordinate.round(12), size)
        for size, coordinate in zip(_shape(shape, 0, planar=True), (path.imag, path.real), strict=True)
    )
    return _normalized((rows.T @ columns).toarray(order="C"))


def _shares(points: NDArray, size: int) -> sp.csr_array:
    """Return a row for each point, with the share of each of the `size` pixels."""
    pixels = np.floor(points)[:, None] + [0, 1]
    shares = (1 - np.abs(pixels - points[:, None])) * ((pixels >= 0) & (pixels < size))
    columns = pixels.clip(0, size - 1).astype(np.intp).ravel()
    return sp.csr_array((shares.ravel(), columns, 2 * np.arange(len(points) + 1)), (len(points), size))


def _normalized(psf: NDArray) -> NDArray:
    return psf / psf.sum()


# The round PSFs with a width for each axis, which the command line offers.

#: How many widths each model reaches by default.
_REACHES = {"gaussian": 4, "moffat": 4, "defocus": 1}


def stretched(
    name: str, widths: Sequence[float], shape: Sequence[int] | int | None = None, **options: float
) -> NDArray:
    """Return a model whose size, as the gallery's function takes it, differs from axis to axis."""
    check.one_of("a model with a width for each axis", name, _REACHES)
    unknown = set(options) - ({"beta"} if name == "moffat" else set())
    if unknown:
        raise ValueError(f"{min(unknown)} cannot be combined with a width for each axis")
    default = [2 * math.ceil(_REACHES[name] * width) + 1 for width in widths]
    sizes = check.shape("shape", default if shape is None else shape if np.iterable(shape) else [shape] * len(widths))
    if len(sizes) != len(widths):
        raise ValueError(f"shape has {len(sizes)} axes, but there are {len(widths)} widths")
    check_block(f"A PSF of shape {sizes}", 4 * math.prod(sizes), "choose a smaller one")
    lines = np.ix_(*((np.arange(size) - size // 2) / width for size, width in zip(sizes, widths, strict=True)))
    squares = sum(line**2 for line in lines)
    if name == "gaussian":
        psf = np.exp(-squares / 2)
    elif name == "moffat":
        beta = check.positive("beta", options.get("beta", inspect.signature(PSFS[name]).parameters["beta"].default))
        psf = (1 + 4 * (2 ** (1 / beta) - 1) * squares) ** -beta
    else:
        psf = np.clip((1 - np.sqrt(squares)) * min(widths) + 0.5, 0, 1)
    return psf / np.sum(psf)
