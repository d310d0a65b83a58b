"""The size of one photon in an image's units, which is the scale of its noise's tail."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: The side of a block, in a signal and in a plane. Larger ones measure a variance better, but mix levels.
_SIDES = (32, 8)
#: At most about this many blocks are measured. More is steadier, and slower.
_BLOCKS = 4096
#: A block is lit if this share of it lies `_LIT_DEVIATIONS` times the noise above the dark level. A cosmic ray's track
#: covers less of a block.
_LIT_SHARE = 0.2
_LIT_DEVIATIONS = 3.0
#: Where no block is lit, specks on over this share of the pixels are single photons. Fewer may be defects.
_SPECKLED = 0.01
#: The dark level, which is the sensor's offset, is this quantile of the blocks' means.
_DARK_QUANTILE = 0.05


class Photons(NamedTuple):
    """The photon transfer curve: at a level m, photon noise has the variance ``gain · (m − dark)``."""

    gain: float = 0.0
    dark: float = 0.0

    @classmethod
    def of(cls, image: NDArray, noise: float) -> "Photons":
        """Measure it on the lit blocks of an image whose usual `noise` is this. With none, the gain is 0.

        The gain includes a multiplier's excess noise. Detail that is as sharp as noise can only raise it.
        """
        blocks = _blocks(image)
        if not len(blocks):
            return cls()
        axes = tuple(range(1, blocks.ndim))
        means = blocks.mean(axis=axes)
        dark = float(np.quantile(means, _DARK_QUANTILE))
        shares = np.mean(blocks > dark + _LIT_DEVIATIONS * noise, axis=axes)
        only_photons = shares.max() <= _LIT_SHARE and shares.mean() > _SPECKLED
        lit = (shares > (0 if only_photons else _LIT_SHARE)) & (means > dark)
        if not lit.any():
            return cls(0.0, dark)
        heights = means[lit] - dark
        detail = blocks[lit]
        for axis in axes:
            detail = np.diff(detail, 2, axis) / np.sqrt(6)
        unit = heights.max()  # Squares of the image's own units could overflow.
        variances = np.mean((detail / unit) ** 2, axis=axes)
        return cls(float(unit * np.median(variances / (heights / unit))), dark)

    def scale(self, level: NDArray) -> NDArray:
        """Return the deviation at each level plus one photon, the two terms of Bernstein's bound on a tail."""
        return np.sqrt(self.gain) * np.sqrt(np.fmax(level - self.dark, 0)) + self.gain


def _blocks(image: NDArray) -> NDArray:
    """Return a stack of evenly spread blocks that hold no NaN. Those of a volume lie in its planes."""
    axes = min(image.ndim, len(_SIDES))
    side = _SIDES[axes - 1]
    if min(image.shape[-axes:]) < side:
        return np.empty(0)
    windows = np.lib.stride_tricks.sliding_window_view(image, (1,) * (image.ndim - axes) + (side,) * axes)
    tiles = windows[tuple(slice(None, None, step) for step in windows.shape[image.ndim :])]
    grid = tiles.shape[: image.ndim]
    count = int(np.prod(grid))
    chosen = np.linspace(0, count - 1, min(count, _BLOCKS)).astype(np.intp)
    blocks = tiles[np.unravel_index(chosen, grid)].reshape(-1, *[side] * axes).astype(np.float64)
    return blocks[np.isfinite(blocks).reshape(len(blocks), -1).all(axis=1)]
