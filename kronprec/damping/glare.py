"""A few sources that far outshine what fills the frame. They would decide the damp, and drown the rest in noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from kronprec._threads import by_rows, inner
from kronprec.damping.sky import NEGLIGIBLE, below

#: A source glares if its mean over so many pixels a side stands twice as high as this share of the image does.
_REACH, _MOST = 5, 0.95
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
    middle = np.median(image[(slice(None, None, _REACH),) * image.ndim])
    few = below(_participation(image, middle), _FEW)
    if few < NEGLIGIBLE:
        return None
    smooth = ndimage.uniform_filter(image - middle, _REACH, np.float64)
    usual, bright = np.quantile(smooth, [0.5, _MOST])
    sources = ndimage.maximum_filter(smooth > 2 * bright, _REACH)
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
    steps = np.diff(np.unique(image[(slice(None, None, _REACH),) * image.ndim]))
    return float(steps.min()) if len(steps) else 0.0
