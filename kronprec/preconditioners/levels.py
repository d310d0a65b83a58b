"""The levels of a smooth gain on a blur's right, for each of which the blur's preconditioner gets a damp of its own.

In the variables ``z = Ex``, the normal matrix of ``BE`` is that of B with the damp over ``|E|``, which varies from
place to place. Where it varies slowly beside the PSF, the inverse for the local damp is the local inverse.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec.operators.products import long_axis
from kronprec.preconditioners.base import ROUNDING, Build, Preconditioner, is_identity
from kronprec.preconditioners.cost_model import SEPARABLE, Features
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.spectral import allows_mixed_precision
from kronprec.preconditioners.transforms import CirculantPreconditioner
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS

#: The natural logarithms of the levels are about this far apart. Closer ones save fewer iterations than they cost.
_STEP = 1.0
#: They are also so many times as far apart as the gain's logarithm strays from its mean over the PSF. No window can
#: follow that part, so it limits the iteration however close the levels are.
_ROUGHNESS = 4
#: The standard deviation of a window's square, in steps. A sharper window has errors along its edge, and a wider one
#: reaches gains that its damp does not suit.
_OVERLAP = 0.5
#: The windows are too narrow to tell apart the frequencies below about this angle.
_LOW_ANGLE = 0.3
#: Several levels pay if the penalty outweighs the data in this share of the directions,
_PENALIZED = 0.2
#: and the PSF's inseparability is below this.
_NEARLY_SEPARABLE = 0.15


class Level(NamedTuple):
    """One term of M: ``W M₁ Wᴴ / gain²``, for B's preconditioner with the damp over this gain, and a diagonal W."""

    gain: float
    inner: Preconditioner
    #: W's diagonal: a smooth window on the pixels that are near this gain, times the gain over E.
    scales: NDArray


def gain_levels(N: Normal, gain: NDArray, choose: Build) -> list[Level]:
    """Return the levels of the `gain` on the right of N's blur; or none, if it is rough, or they would not pay."""
    # A gain that the penalty outweighs even at low frequencies hardly shows in N, so it is raised to the penalty.
    lowest = np.max(N.penalty.symbol([np.array([_LOW_ANGLE])] * gain.ndim))
    least = max(N.damp * math.sqrt(lowest) / N.norm, ROUNDING * np.abs(gain).max())
    size = np.hypot(np.abs(gain), least)
    raised = size * np.where(gain, np.sign(gain), 1)
    logarithm = np.log(size)
    features = Features.gather(N)
    windows = _windows(logarithm, features.spread, N.boundary == "periodic")
    normals = [for_gain(N, level) for level in windows]
    if not windows or (len(windows) > 1 and not _allows_windows(normals[0], features)):
        return []
    inverses = _inverses(normals, features, choose)
    return [
        Level(level, inner, level * window / raised)
        for (level, window), inner in zip(windows.items(), inverses, strict=True)
    ]


def for_gain(N: Normal, gain: float) -> Normal:
    """Return the normal operator of this multiple of K, over the multiple's square."""
    return replace(N, damp=N.damp / gain).damped()


def _allows_windows(N: Normal, features: Features) -> bool:
    """Tell whether the damp of the lowest level matters in many directions, and the blur has a nearly exact inverse.

    Otherwise the windows' own errors outweigh what they gain: they smear the narrow peaks of 1/G, and magnify what an
    inverse gets wrong along the edges.
    """
    grid = N.blurs[0].grid
    stop_band = np.mean(N.penalty_power(grid) > N.power(grid))
    unobserved = max(1 - N.K.shape[0] / N.K.shape[1], 0)
    return bool(stop_band + unobserved > _PENALIZED) and features.inseparability < _NEARLY_SEPARABLE


def _windows(logarithm: NDArray, spread: float, wraps: bool) -> dict[float, NDArray]:
    """Return each level's gain, from the lowest, and its window. Their squares add up to 1. `spread` is the PSF's."""
    smooth = ndimage.gaussian_filter(logarithm, spread, mode="wrap" if wraps else "nearest")
    least_step = _ROUGHNESS * np.abs(logarithm - smooth).max()
    count = round(np.ptp(smooth) / max(_STEP, least_step))
    if count < 2:
        return {math.exp(logarithm.mean()): np.ones(logarithm.shape)} if least_step < _STEP else {}
    step = np.ptp(smooth) / count
    centres = smooth.min() + step * (np.arange(count) + 0.5)
    bells = {math.exp(centre): np.exp(-0.5 * ((smooth - centre) / (_OVERLAP * step)) ** 2) for centre in centres}
    total = sum(bells.values())
    return {level: np.sqrt(bell / total) for level, bell in bells.items()}


def _inverses(normals: list[Normal], features: Features, choose: Build) -> list[Preconditioner]:
    """Return a preconditioner for each of one blur's damps. They are added up, so each must have the scale of N⁻¹."""
    N = normals[len(normals) // 2]
    has_basis = len(N.dims) > 1 and max(N.dims) <= LONGEST_AXIS and long_axis(N.dims) is None and N.data.has_terms
    needs_basis = N.boundary not in ("periodic", "reflexive") and N.penalty.name != "custom"
    if has_basis and needs_basis and features.inseparability < SEPARABLE:  # One basis does for all the damps.
        middle = fast_diagonalization(N)
        bases = middle.basis.matrices() or ()
        pencils = [middle if each is N else fast_diagonalization(each, bases) for each in normals]
        return [P.with_traits(mixed_precision=allows_mixed_precision(N, P.gains.array)) for P in pencils]
    chosen = map(choose, normals)
    return [CirculantPreconditioner.of(each) if is_identity(P) else P for each, P in zip(normals, chosen, strict=True)]
