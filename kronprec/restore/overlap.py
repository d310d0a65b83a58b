"""How far a tile must reach into its neighbours.

A restored pixel depends on distant data through the filter ``damp²ρ / (|H|² + damp²ρ)``. For a smooth PSF that dies out
within a few pixels. Where H has zeros, as for motion and defocus, it echoes over many widths of the PSF.
"""

import numpy as np

from kronprec._checks import Shape
from kronprec.blur import fourier
from kronprec.blur.psf import profiles
from kronprec.restore.model import LEAST_DAMP, Model
from kronprec.structure.penalty import read_penalty

#: The energy of that filter which a tile may miss: −62 dB.
_MISSED = 10**-6.2
#: The graph is built before damp is chosen, so it assumes this one, which suits about 0.5% noise.
_TYPICAL_DAMP = 0.02


def overlaps(model: Model, damp: float | None, shape: Shape) -> Shape:
    """Return the overlap along each axis. The echoes are followed for 512 pixels at most, or 64 in a volume."""
    limit, taps = 512 if len(shape) <= 2 else 64, model.psf.shape
    grid = fourier.fast_shape([min(2 * size, 3 * limit) for size in shape])
    power = np.abs(fourier.transfer_function(model.psf, grid, model.center)) ** 2
    symbol = read_penalty(model.regularizer, shape).symbol(fourier.frequencies(grid))
    penalty = max(_TYPICAL_DAMP if damp is None else damp, LEAST_DAMP) ** 2 * symbol
    echoes = fourier.signal(penalty / (power + penalty) + 0j, grid, grid)
    reaches = []
    for energy, width in zip(profiles(echoes**2), taps, strict=True):
        lags = np.arange(len(energy))
        beyond = np.cumsum(np.bincount(np.minimum(lags, len(lags) - lags), energy)[::-1])
        reaches.append(max(min(int(np.sum(beyond > _MISSED)), limit), width + 16))
    return tuple(reaches)
