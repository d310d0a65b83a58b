"""How far a tile must reach into its neighbours.

A restored pixel depends on distant data through the filter ``damp²ρ / (|H|² + damp²ρ)``. For a smooth PSF that dies out
within a few pixels. Where H has zeros, as for motion and defocus, it echoes over many widths of the PSF.
"""

import numpy as np

from kronprec import _fourier as fourier
from kronprec._checks import Shape
from kronprec.blur.psf import profiles
from kronprec.damping.rules import LEAST_DAMP
from kronprec.restore.model import Model
from kronprec.structure.penalty import read_penalty

#: The energy of that filter which a tile may miss: −62 dB.
_MISSED = 10**-6.2
#: The graph is built before damp is chosen, so it assumes this one, which suits about 0.5% noise.
TYPICAL_DAMP = 0.02


def overlaps(model: Model, shape: Shape) -> tuple[Shape, list[int]]:
    """Return the overlap along each axis, and the axes, counted from 1, on which it has hit its cap."""
    limit = 512 if len(shape) <= 2 else 64
    grid = fourier.fast_shape([min(2 * size, 3 * limit) for size in shape])
    damp = TYPICAL_DAMP if model.damp is None or model.objective.prior else max(model.damp, LEAST_DAMP)
    penalty = damp**2 * read_penalty(model.objective.smoothing(), shape).symbol(fourier.frequencies(grid))
    echoes, least = np.zeros(len(shape), int), np.zeros(len(shape), int)
    for optics in model.psfs:
        power = np.abs(fourier.transfer_function(optics.psf, grid, optics.center)) ** 2
        for axis, energy in enumerate(profiles(fourier.signal(penalty / (power + penalty) + 0j, grid, grid) ** 2)):
            lags = np.arange(len(energy))
            beyond = np.cumsum(np.bincount(np.minimum(lags, len(lags) - lags), energy)[::-1])
            echoes[axis] = max(echoes[axis], np.sum(beyond > _MISSED))
        least = np.maximum(least, np.add(optics.psf.shape, 16))
    reaches = np.maximum(np.minimum(echoes, limit), least)
    return tuple(reaches.tolist()), (1 + np.flatnonzero(echoes > reaches)).tolist()
