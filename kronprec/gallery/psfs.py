"""Point-spread functions. Each is non-negative, sums to 1 and is centred at ``shape // 2``."""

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

#: The radius of each round model's default array, in units of its width parameter. More keeps more of its wings.
_REACHES = {"gaussian": 4, "moffat": 4, "defocus": 1}
_MOFFAT_BETA = 2.5


def gaussian(sigma: float = 2.5, *, aspect: float = 1.0, angle: float = 0.0, shape: Size = None) -> NDArray:
    r"""Return a Gaussian PSF.

    .. math:: h(u, v) \propto \exp\left(-\frac{u^2 + (v / \mathrm{aspect})^2}{2 \sigma^2}\right),

    where u runs along `angle`, and v across it.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation along `angle`, in pixels.
    aspect : float, optional
        The standard deviation across `angle`, over `sigma`.
    angle : float, optional
        In degrees, anticlockwise from the horizontal.
    shape : int or tuple of int, optional
        The shape of the array, or the side of a square; by default a square that reaches four standard deviations.
        With three axes the PSF is a volume, whose first axis has the standard deviation `sigma`.

    Returns
    -------
    ndarray
        It sums to 1 and is centred at ``shape // 2``.

    Examples
    --------
    >>> gaussian(1.0).shape
    (9, 9)
    """
    sigma = check.positive("sigma", sigma)
    aspect = check.positive("aspect", aspect)
    radii = _radii(_shape(shape, _REACHES["gaussian"] * sigma * max(aspect, 1)), aspect, angle)
    return _normalized(np.exp(-(radii**2) / (2 * sigma**2)))


def moffat(
    fwhm: float = 5.0, *, beta: float = _MOFFAT_BETA, aspect: float = 1.0, angle: float = 0.0, shape: Size = None
) -> NDArray:
    r"""Return Moffat's model of a long exposure through the atmosphere.

    .. math:: h(r) \propto (1 + r^2 / \alpha^2)^{-\beta}, \qquad \alpha = \frac{\mathrm{fwhm}}{2 \sqrt{2^{1/\beta} - 1}}

    Parameters
    ----------
    fwhm : float, optional
        The full width at half maximum along `angle`, in pixels.
    beta : float, optional
        The exponent. A smaller one gives heavier wings.
    aspect : float, optional
        The width across `angle`, over `fwhm`.
    angle : float, optional
        In degrees, anticlockwise from the horizontal.
    shape : int or tuple of int, optional
        The shape of the array, or the side of a square; by default a square that reaches four full widths.

    Returns
    -------
    ndarray
        It sums to 1 and is centred at ``shape // 2``.

    Examples
    --------
    >>> psf = moffat(6.0, shape=9)
    >>> print(round(psf[4, 7] / psf[4, 4], 3))
    0.5
    """
    fwhm = check.positive("fwhm", fwhm)
    beta = check.positive("beta", beta)
    aspect = check.positive("aspect", aspect)
    alpha = fwhm / (2 * math.sqrt(2 ** (1 / beta) - 1))
    radii = _radii(_shape(shape, _REACHES["moffat"] * fwhm * max(aspect, 1)), aspect, angle)
    return _normalized((1 + (radii / alpha) ** 2) ** -beta)


def defocus(radius: float = 5.0, *, shape: Size = None) -> NDArray:
    r"""Return the PSF of a lens that is out of focus: a uniform disk, with its rim shaded over one pixel.

    .. math:: h(r) \propto \min(\max(\mathrm{radius} + 1/2 - r, 0), 1)

    Parameters
    ----------
    radius : float, optional
        The disk's radius, in pixels.
    shape : int or tuple of int, optional
        The shape of the array, or the side of a square; by default a square that holds the disk.

    Returns
    -------
    ndarray
        It sums to 1 and is centred at ``shape // 2``.

    Examples
    --------
    >>> defocus(3.0).shape
    (7, 7)
    """
    radius = check.positive("radius", radius)
    return _normalized(np.clip(radius + 0.5 - _radii(_shape(shape, radius)), 0, 1))


def motion(length: float = 15.0, *, angle: float = 30.0, shape: Size = None) -> NDArray:
    """Return the PSF of a straight motion at constant speed.

    Parameters
    ----------
    length : float, optional
        The length of the streak, in pixels.
    angle : float, optional
        Its direction, in degrees anticlockwise from the horizontal.
    shape : int or tuple of int, optional
        The two sizes of the array, or the side of a square; by default a square that holds the streak at any angle.

    Returns
    -------
    ndarray
        It sums to 1 and is centred at ``shape // 2``.

    Examples
    --------
    >>> motion(4.0, angle=0)[2].round(1)
    array([0.1, 0.2, 0.2, 0.2, 0.1])
    """
    length = check.positive("length", length)
    sizes = _shape(shape, length / 2)
    return _trace(np.linspace(-length / 2, length / 2, 16 * math.ceil(length) + 1) * _direction(angle), sizes)


def shake(size: int = 21, *, seed: int = 0) -> NDArray:
    """Return the PSF of camera shake: the trace of a random path with inertia.

    Parameters
    ----------
    size : int, optional
        The side of the square array, at least 3. The path is scaled to reach its edge.
    seed : int, optional
        The seed of the path.

    Returns
    -------
    ndarray
        It sums to 1, and its centroid is at ``size // 2``.

    Examples
    --------
    >>> shake(15, seed=3).shape
    (15, 15)
    """
    size = check.integer("size", size, 3)
    steps = 64
    kicks = np.random.default_rng(seed).standard_normal((steps, 2)) @ [1, 1j]
    knots = np.cumsum(np.convolve(kicks, 0.9 ** np.arange(steps))[:steps])
    path = np.interp(np.linspace(0, steps - 1, 16 * steps + 16 * size), np.arange(steps), knots)
    path -= path.mean()
    path *= (size - 1) // 2 / max(np.abs(path.real).max(), np.abs(path.imag).max())
    return _trace(path, (size, size))


def speckle(strength: float = 10.0, *, frames: int = 1, shape: Size = 64, seed: int = 0) -> NDArray:
    r"""Return the image of a star through Kolmogorov turbulence, sampled at the Nyquist rate.

    .. math:: h \propto \left|\mathcal{F}\left(A e^{i\phi}\right)\right|^2,

    where A is a circular pupil, and φ a random phase screen with Kolmogorov's spectrum.

    Parameters
    ----------
    strength : float, optional
        The telescope's diameter over Fried's parameter. The halo is about twice this many pixels wide.
    frames : int, optional
        The number of independent short exposures that are averaged. More gives smoother speckles.
    shape : int or tuple of int or None, optional
        The two sizes of the array, or the side of a square. None takes a square that holds the halo.
    seed : int, optional
        The seed of the phase screens.

    Returns
    -------
    ndarray
        It sums to 1 and is centred at ``shape // 2``.

    Examples
    --------
    >>> speckle(5.0, shape=32).shape
    (32, 32)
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


#: The functions that make a PSF, by name.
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
    """Return each pixel's distance from the centre, with distances across `angle` divided by `aspect`."""
    offsets = np.ix_(*(np.arange(size) - size // 2 for size in shape))
    rows = offsets[-2] if len(shape) > 1 else 0
    turned = (offsets[-1] + 1j * rows) / _direction(angle)
    return np.sqrt(turned.real**2 + (turned.imag / aspect) ** 2 + sum(depth**2 for depth in offsets[:-2]))


def _trace(path: NDArray, shape: Shape) -> NDArray:
    """Expose each point of the path, column + 1j · row from the centre, shared among its four nearest pixels."""
    height, width = _shape(shape, 0, planar=True)
    rows = _shares(height // 2 + path.imag.round(12), height)
    columns = _shares(width // 2 + path.real.round(12), width)
    return _normalized((rows.T @ columns).toarray(order="C"))


def _shares(points: NDArray, size: int) -> sp.csr_array:
    """Return a row for each point, with the share of each of the `size` pixels."""
    pixels = np.floor(points)[:, None] + [0, 1]
    shares = (1 - np.abs(pixels - points[:, None])) * ((pixels >= 0) & (pixels < size))
    columns = pixels.clip(0, size - 1).astype(np.intp).ravel()
    return sp.csr_array((shares.ravel(), columns, 2 * np.arange(len(points) + 1)), (len(points), size))


def _normalized(psf: NDArray) -> NDArray:
    return psf / psf.sum()


def stretched(
    name: str, widths: Sequence[float], shape: Sequence[int] | int | None = None, **options: float
) -> NDArray:
    """Return a round model with a width for each axis, as the command line offers. A width is as its function takes."""
    check.one_of("a model with a width for each axis", name, _REACHES)
    unknown = set(options) - ({"beta"} if name == "moffat" else set())
    if unknown:
        raise ValueError(f"{min(unknown)} cannot be combined with a width for each axis")
    if shape is None:
        shape = [2 * math.ceil(_REACHES[name] * width) + 1 for width in widths]
    sizes = check.shape("shape", shape if np.iterable(shape) else [shape] * len(widths))
    if len(sizes) != len(widths):
        raise ValueError(f"shape has {len(sizes)} axes, but there are {len(widths)} widths")
    check_block(f"A PSF of shape {sizes}", 4 * math.prod(sizes), "choose a smaller one")
    lines = np.ix_(*((np.arange(size) - size // 2) / width for size, width in zip(sizes, widths, strict=True)))
    squares = sum(line**2 for line in lines)
    if name == "gaussian":
        psf = np.exp(-squares / 2)
    elif name == "moffat":
        beta = check.positive("beta", options.get("beta", _MOFFAT_BETA))
        psf = (1 + 4 * (2 ** (1 / beta) - 1) * squares) ** -beta
    else:
        psf = np.clip((1 - np.sqrt(squares)) * min(widths) + 0.5, 0, 1)
    return psf / np.sum(psf)
