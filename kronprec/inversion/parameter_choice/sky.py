"""What the sky between a few sources says. Their light hides it in the periodogram.

Each finding is a weight from 0 to 1, which moves smoothly with its evidence. The numbers here were set by hand, on
generated star fields and galaxies, on the Subaru bands and on the star cluster.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal, special

from kronprec._util.threads import by_rows, inner
from kronprec.inversion.parameter_choice.periodogram import FEWEST

#: The middle of an image, this many pixels a side, is looked at.
_SIDE = 192
#: The blank part is this share of the image, by its mean light over so many pixels a side.
_BLANK, _REACH = 0.35, 11
#: A sky spreads by less than this many times its noise, whose rms is less than this share above its robust deviation.
_SPREAD, _TAIL = 2.2, 0.17
#: Noise is surely correlated at this excess at half the highest frequency. Stars fill the highest from this factor.
_COLOUR, _PEAKINESS = 0.2, 3.0
#: Resampled noise is not correlated over so many pixels. Any grating is, at one of these lags or another.
_LAGS = (7, 8, 9, 10)
#: The median of a normal variable's magnitude.
_MEDIAN = float(special.ndtri(3 / 4))
#: The pixels that all the differences reach.
_INSIDE = np.s_[3:-2, 3:-2]
#: A weight below this is not worth the work.
NEGLIGIBLE = 0.02


def below(value: float, half: float) -> float:
    """Return a weight that falls from 0.94 to 0.06 as the value goes from half of `half` to twice it."""
    return 1 / (1 + min(max(value, 0) / half, 1e9) ** 4) if half > 0 else 0.0


def towards(damp: float, other: float, weight: float) -> float:
    """Return a damp that lies this share of the way to another."""
    return damp * (other / damp) ** weight


@dataclass(frozen=True)
class Sky:
    """The evidence that much of an image is a flat level plus noise, and of what kind."""

    #: That there is one; that it was resampled too; and that the highest frequencies are the light of stars instead.
    blank: float = 0.0
    correlated: float = 0.0
    starry: float = 0.0

    @classmethod
    def of(cls, frame: NDArray) -> "Sky":
        if frame.ndim != 2 or min(frame.shape) < FEWEST or frame.dtype.kind == "c":
            return cls()
        image = frame[middle_of(frame)].astype(np.float64)
        low, middle = (_quantile(image[::3, ::3], share) for share in special.ndtr([-1, 0]))
        if not low < middle:
            return cls()
        image = (image - middle) / (middle - low)
        coarse = _curvature(image[1:, 1:] + image[1:, :-1] + image[:-1, 1:] + image[:-1, :-1], 2) / 2
        typical = _quantile(np.abs(coarse[::3])) / _MEDIAN
        flat = below(1, _SPREAD * typical)
        if flat < NEGLIGIBLE:
            return cls()
        fine = _curvature(image, 1)[2:-1, 2:-1]
        blank = _darkest(image)[_INSIDE]
        noise = _rms(fine[blank]) or 1.0
        wider = _rms(coarse[blank])
        # Noise has no long tail, and faint stars do.
        flat *= below(wider * _MEDIAN / (_quantile(np.abs(coarse[blank])) or 1e-300) - 1, _TAIL)
        # Nor does it repeat itself, as a fine grating does. The square spares the chance correlations of a cut-out.
        flat *= 1 - _periodicity(coarse, blank) ** 2
        # A few pixels cannot rule out a little correlation, so two standard errors are added.
        excess = _roughness(image, 2, blank) / (_roughness(image, 1, blank) or 1.0) - 1 + 2 / np.sqrt(blank.sum())
        correlated = float(np.clip(excess / _COLOUR, 0, 1))
        return cls(flat, flat * correlated, flat * below(correlated, 0.5) * below(_PEAKINESS * noise, _rms(fine)))


def noise_growth(frame: NDArray, restored: NDArray) -> float:
    """Return how much rougher an image's blank part has become."""
    before = frame.astype(np.float64)
    after = restored.astype(np.float64)
    blank = _darkest(before)
    spreads = [_quantile(np.abs(image[blank] - _quantile(image[blank]))) for image in (before, after)]
    return spreads[1] / spreads[0] if spreads[0] else 1.0


def middle_of(frame: NDArray) -> tuple[slice, ...]:
    """Return the part of an image that is looked at."""
    return tuple(slice(max(size - _SIDE, 0) // 2, (size + _SIDE) // 2) for size in frame.shape)


def _darkest(image: NDArray) -> NDArray:
    light = ndimage.uniform_filter(image, _REACH)
    return light <= _quantile(light, _BLANK)


def _quantile(values: NDArray, share: float = 0.5) -> float:
    """Return the value just below a quantile. NumPy's own selects several, which takes five times as long."""
    rank = int(share * (values.size - 1))
    return float(np.partition(values, rank, axis=None)[rank])


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _roughness(image: NDArray, step: int, blank: NDArray) -> float:
    """Return the size of the second differences along either axis. They span a wider band than `_curvature` does."""
    at = np.arange(image.size).reshape(image.shape)[_INSIDE][blank]
    strides = step * np.array([[image.shape[1]], [1]])
    return _rms(image.take(at - strides) - 2 * image.take(at) + image.take(at + strides))


def _periodicity(detail: NDArray, blank: NDArray) -> float:
    """Return the largest squared correlation of the blank pixels along the rows, at lags that noise does not span."""
    detail = detail * blank
    squares = detail**2
    found = []
    for lag in _LAGS:
        left = np.s_[:, :-lag]
        right = np.s_[:, lag:]
        energies = np.vdot(squares[left], blank[right]) * np.vdot(squares[right], blank[left])
        found.append(np.vdot(detail[left], detail[right]) ** 2 / energies if energies else 0.0)
    return float(max(found))


def _curvature(image: NDArray, step: int) -> NDArray:
    """Return the second difference along both axes, scaled to keep the deviation of white noise."""
    for _ in range(2):
        image = (image[2 * step :] - 2 * image[step:-step] + image[: -2 * step]).T / 6**0.5
    return image


# A few sources that far outshine what fills the frame. They would decide the damp, and drown the rest in noise.

#: A source glares if its mean over so many pixels a side stands twice as high as this share of the image does.
_SOURCE_REACH, _MOST = 5, 0.95
#: The sources are few if this share of the frame holds its variance. Structure fills the frame if its blocks, so many
#: a side, differ by this share of the spread within one. Set by hand, on generated galaxies and star fields.
_FEW, _BLOCKS, _STRUCTURE = 0.002, 8, 0.35
#: That structure is only the stars' own halos if the bright ones spill this share of it. Set on the star cluster.
_SPILT = 0.1
#: Counted light is diffuse if its median is this share of the sky's level and of the bright parts. Set by hand.
_DIFFUSE = 0.1


class Glare(NamedTuple):
    #: The sources' pixels.
    sources: NDArray
    #: The evidence that they are few, and that there is something else to see.
    weight: float


def glare(image: NDArray, psf: NDArray, sky: float | None = None) -> Glare | None:
    """Return it, unless its weight is too small to matter.

    For photon counts above a `sky`, zero is true darkness. Any diffuse light is then something to see, even if flat.
    """
    if image.dtype.kind == "c" or image.ndim != psf.ndim or min(image.shape) < 2 * _BLOCKS:
        return None
    middle = np.median(image[(slice(None, None, _SOURCE_REACH),) * image.ndim])
    few = below(_participation(image, middle), _FEW)
    if few < NEGLIGIBLE:
        return None
    smooth = ndimage.uniform_filter(image - middle, _SOURCE_REACH, np.float64)
    usual, bright = np.quantile(smooth, [0.5, _MOST])
    sources = ndimage.maximum_filter(smooth > 2 * bright, _SOURCE_REACH)
    between, within = _spreads(image)
    between = max(between - _grey_step(image) / 2, 0.0)
    spilt = _spreads(signal.fftconvolve(sources * smooth, psf, "same"))[0]
    structure = below(_STRUCTURE * within, between) * below(spilt, _SPILT * between * abs(psf.sum()))
    diffuse = 0.0 if sky is None else below(_DIFFUSE * max(middle + bright, sky), middle + usual)
    weight = few * max(structure, diffuse)
    return Glare(sources, weight) if weight > NEGLIGIBLE and 0 < sources.mean() < 0.5 else None


def _participation(image: NDArray, middle: float) -> float:
    """Return the share of the pixels that holds the energy about `middle`: one over the kurtosis."""
    height = max(image.max() - middle, 0) or 1.0

    def moments(block: NDArray) -> tuple[float, float]:
        squares = np.square((block - middle) / height, dtype=np.float32)
        return float(squares.sum()), inner(squares, squares)

    second, fourth = np.sum(by_rows(moments, image), axis=0) / image.size
    return float(second**2 / (fourth or 1.0))


def _spreads(image: NDArray) -> tuple[float, float]:
    """Return the spread of the blocks' lower quartiles, which stars leave alone, and the usual one within a block.

    A sloping sky does not count.
    """
    low, high = np.quantile(in_blocks(image, [_BLOCKS] * image.ndim), [0.25, 0.75], axis=-1)
    return float(relief(low).std()), float(np.median(high - low))


def in_blocks(image: NDArray, counts: Sequence[int]) -> NDArray:
    """Return so many equal blocks along each axis, with each one's pixels on a last axis."""
    sides = [size // count for size, count in zip(image.shape, counts, strict=True)]
    blocks = image[*map(slice, np.multiply(counts, sides))].reshape(np.ravel([counts, sides], "F"))
    return np.moveaxis(blocks, range(0, blocks.ndim, 2), range(image.ndim)).reshape(*counts, -1)


def relief(levels: NDArray) -> NDArray:
    """Return the levels less the plane that fits them best."""
    plane = np.column_stack([np.ones(levels.size), *np.indices(levels.shape).reshape(levels.ndim, -1)])
    return levels - (plane @ np.linalg.lstsq(plane, levels.ravel())[0]).reshape(levels.shape)


def _grey_step(image: NDArray) -> float:
    """Return the least difference between two values. Blocks that differ by no more show no structure."""
    steps = np.diff(np.unique(image[(slice(None, None, _SOURCE_REACH),) * image.ndim]))
    return float(steps.min()) if len(steps) else 0.0
