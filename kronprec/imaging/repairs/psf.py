"""Making a user's PSF ready to deblur with, and finding what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from kronprec._util.checks import Shape
from kronprec.imaging.repairs.neighbours import MAD_TO_DEVIATION
from kronprec.operators.blur import Blur, BlurOperator, Center, find_center, profiles, support
from kronprec.operators.boundary import Boundary
from kronprec.operators.varying import VaryingBlurOperator, check_positions

#: A border that holds less of the light than this is cut off: it would cost unknowns and change nothing that shows.
_NEGLIGIBLE = 1e-7
#: A kernel whose sum is a smaller share of its magnitude is no picture of a point, even with its noise.
_LEAST_SUM = 0.2
#: A pedestal is sought only along axes of at least this many pixels. A shorter one has no rim apart from its wings.
_LEAST_PEDESTAL_SIDE = 9
#: The PSF's rim lies beyond this share of its half-width, and the shell that it is compared with beyond the second.
_RIM = 0.87
_INNER_SHELL = 0.62
#: The two have one level if they differ by less than this share. True wings fall at least as 1/r², or by 40% there.
_FLATNESS = 0.15
#: The peak is at least this many times a pedestal. A flat PSF, such as a box, has no peak above its level.
_LEAST_PEAK = 4
#: A pedestal that holds less than this share of the light does no harm.
_HARMLESS_PEDESTAL = 0.03
#: A PSF is symmetric if it correlates better than this with itself after a half turn. Less would admit a shake.
_SYMMETRY = 0.93
#: A symmetric PSF is off its centre from this many pixels. An even size alone moves it by half a pixel.
_MOST_OFFSET = 0.9


@dataclass(frozen=True, eq=False)
class Optics:
    """A PSF that sums to 1. If it varies, `psf` is the mean of a `grid` of them at `positions`."""

    psf: NDArray
    center: Shape
    grid: NDArray | None = None
    positions: tuple[NDArray, ...] = ()
    #: Whether its mass is not where `center` says.
    misplaced: bool = False
    #: The share of the light that was subtracted as a pedestal, and the optics that still hold it.
    pedestal: float = 0.0
    with_pedestal: "Optics | None" = None

    @property
    def sharpest(self) -> NDArray:
        """The PSF with the highest peak."""
        each = self.psf[None] if self.grid is None else self.grid.reshape(-1, *self.psf.shape)
        return each[each.reshape(len(each), -1).max(axis=1).argmax()]

    def blur(self, shape: Shape, boundary: Boundary) -> Blur:
        """Return the blur of a frame of this shape."""
        if self.grid is None:
            return self.mean_blur(shape, boundary)
        return VaryingBlurOperator(self.grid, shape, self.positions, boundary=boundary, center=self.center)

    def mean_blur(self, shape: Shape, boundary: Boundary) -> BlurOperator:
        return BlurOperator(self.psf, shape, boundary, center=self.center)

    def from_corner(self, corner: Shape) -> "Optics":
        """Return the optics of a tile whose first pixel is `corner`."""
        if self.grid is None:
            return self
        return replace(self, positions=tuple(nodes - at for nodes, at in zip(self.positions, corner, strict=True)))


def prepare_psf(
    psfs: NDArray, shape: Shape, center: Center, positions: Sequence[ArrayLike] | None, repair: bool
) -> tuple[Optics, list[str]]:
    """Return the optics for a checked PSF or a grid of them, without an empty border, and what was found in it."""
    nodes = psfs.shape[: -len(shape)]
    own = tuple(range(-len(shape), 0))
    psfs = psfs / np.abs(psfs).max().astype(np.float64)
    if np.any(psfs.sum(axis=own) <= 1e-9 * np.abs(psfs).sum(axis=own)):
        raise ValueError("psf must have a positive sum, as it is scaled to sum 1; was too much background subtracted?")
    bare = psfs
    shares = []
    for node in np.ndindex(nodes) if repair else ():
        repaired = without_pedestal(psfs[node])
        if repaired is not None:
            shares.append(float(1 - repaired.sum() / psfs[node].sum()))
            if bare is psfs:
                bare = psfs.copy()
            bare[node] = repaired
    optics, notes = _normalized(bare, shape, center, positions)
    if shares:
        given = _normalized(psfs, shape, center, positions)[0]
        optics = replace(optics, pedestal=max(shares), with_pedestal=given)
    return optics, notes


def pedestal_notes(psfs: Sequence[Optics]) -> list[str]:
    """Return a note if a pedestal was subtracted from any of these PSFs."""
    shares = [optics.pedestal for optics in psfs if optics.with_pedestal]
    if not shares:
        return []
    return [
        f"The PSF stood on a flat pedestal that held {max(shares):.0%} of its light; that was subtracted. "
        "Pass repair=False to keep it."
    ]


def _normalized(
    psfs: NDArray, shape: Shape, center: Center, positions: Sequence[ArrayLike] | None
) -> tuple[Optics, list[str]]:
    """Return the optics, scaled to sum 1 and cropped, and the notes on their sum and their centre."""
    nodes = psfs.shape[: -len(shape)]
    own = tuple(range(-len(shape), 0))
    notes = []
    share = float(np.min(psfs.sum(axis=own) / np.abs(psfs).sum(axis=own)))
    if share < _LEAST_SUM:
        notes.append(
            f"The PSF's sum is only {share:.2g} of its magnitude, and it was divided by that sum, so the result is "
            "scaled by as much. For a wavelet or a derivative, use solve with a BlurOperator, which keeps the scale."
        )
    psfs = psfs / psfs.sum(axis=own, keepdims=True)
    each = psfs.reshape(-1, *psfs.shape[len(nodes) :])
    mean = each.mean(axis=0)
    given = center is not None
    origin = find_center(mean, center)
    advice = misplacement(mean, origin, given)
    if advice:
        notes.append(advice)
    box = support(np.abs(each).max(axis=0), origin, _NEGLIGIBLE)
    origin = tuple(middle - side.start for middle, side in zip(origin, box, strict=True))
    optics = Optics(mean[box] / mean[box].sum(), origin, misplaced=bool(advice))
    if nodes:
        optics = replace(optics, grid=psfs[..., *box], positions=check_positions(positions, nodes, shape))
    return optics, notes


def profile_widths(psf: NDArray) -> NDArray:
    """Return the number of pixels along each axis over which the PSF's profile reaches half its maximum."""
    return np.array([np.count_nonzero(line >= line.max() / 2) for line in profiles(psf)])


def without_pedestal(psf: NDArray) -> NDArray | None:
    """Return the PSF less the flat background that it was measured on, or None if it has none."""
    long = [axis for axis, size in enumerate(psf.shape) if size >= _LEAST_PEDESTAL_SIDE]
    if not long or np.mean(psf.take(0, long[0]) != 0) < 0.1:
        return None
    radii = np.zeros(psf.shape, np.float32)
    for axis in long:
        line = np.abs(np.linspace(-1, 1, psf.shape[axis], dtype=np.float32))
        np.maximum(radii, line.reshape(-1, *[1] * (psf.ndim - 1 - axis)), out=radii)
    on_rim = radii > _RIM
    rim = psf[on_rim]
    inner = psf[(radii > _INNER_SHELL) & ~on_rim]
    # Where a background was subtracted and the rest clipped, what is left of the noise is a pedestal of its own mean.
    clipped = rim.min() == 0 and np.mean(rim == 0) > 0.1

    def typical(values: NDArray) -> float:
        return float(np.mean(values) if clipped else np.median(values))

    level = typical(rim)
    noise = MAD_TO_DEVIATION * float(np.std(rim) if clipped else np.median(np.abs(rim - level)))
    # Diffraction rings and a microscope's haze vary too, but are the same in a mirror, which noise is not.
    noise = min(noise, float(np.std((psf - psf[..., ::-1])[on_rim])))
    # Only noise falls below a pedestal. The dark rings, and the rim of the plane in focus, fall below any wings.
    level = min(level, float(np.quantile(psf, 0.01)) + 4 * noise)
    error = 4 * noise / np.sqrt(min(len(rim), len(inner)))
    flat = abs(typical(inner) - level) < _FLATNESS * abs(level) + error
    significant = abs(level) > 2 * error
    peaked = psf.max() >= _LEAST_PEAK * abs(level)
    harmful = abs(level) * psf.size >= _HARMLESS_PEDESTAL * psf.sum()
    if not (flat and significant and peaked and harmful):
        return None
    # Beyond the light, only the pedestal's noise would be left.
    bare = psf - level
    smooth = ndimage.uniform_filter(bare, 3, mode="constant")
    lit = ndimage.binary_dilation(smooth > 4.5 * noise / 3 ** (psf.ndim / 2) + 1e-9, iterations=2)
    bare = (psf if clipped else bare) * lit
    return bare if bare.sum() > 0 else None


def misplacement(psf: NDArray, center: Shape, given: bool) -> str:
    """Return advice if the PSF's mass is not where `center` says, and otherwise nothing."""
    masses = [profile / profile.sum() for profile in profiles(psf**2 * (psf > 0))]
    if max(psf.shape) > 3 and all(_is_split(mass) for mass in masses if len(mass) > 1):
        return (
            f"The PSF's mass lies in its corners, far from center={center}, as if it were stored for an FFT. "
            "If so, apply numpy.fft.fftshift to it and leave center unset."
        )
    means = np.array([np.sum(np.arange(len(mass)) * mass) for mass in masses])
    variances = (np.sum((np.arange(len(mass)) - mean) ** 2 * mass) for mass, mean in zip(masses, means, strict=True))
    spread = np.sqrt(sum(variances))
    peak = find_center(psf, "peak")
    offsets = means - center
    cornered = all(index in (0, size - 1) for index, size in zip(peak, psf.shape, strict=True)) and max(psf.shape) > 3
    far = np.linalg.norm(offsets) > 1.5 + 2 * spread or (cornered and psf[center] < 0.5 * psf[peak])
    # Camera shake has no natural origin, but a symmetric PSF has.
    if far or (not given and np.abs(offsets).max() > _MOST_OFFSET and is_symmetric(psf, means)):
        shift = ", ".join(f"{-offset + 0:.1f}" for offset in offsets)
        middle = tuple(round(mean) for mean in means)
        return (
            f"The PSF's mass lies off center={center}, so the result will be shifted by ({shift}) pixels. Its middle "
            f'is at {middle} and its peak at {peak}; if that is its origin, pass center="peak".'
        )
    return ""


def _is_split(mass: NDArray) -> bool:
    """Tell whether a profile has nearly all its mass at its ends, and some at each."""
    quarter = max(len(mass) // 4, 1)
    first = mass[: quarter + 1].sum()
    last = mass[-quarter:].sum()
    return bool(first + last > 0.95 and min(first, last) > 0.01)


def is_symmetric(psf: NDArray, middle: NDArray) -> bool:
    """Tell whether a half turn about `middle` leaves the PSF nearly as it is."""
    turned = ndimage.shift(np.flip(psf), 2 * middle - np.subtract(psf.shape, 1), order=1)
    return bool(np.sum(psf * turned) > _SYMMETRY * np.sqrt(np.sum(psf**2) * np.sum(turned**2)))
