"""What stands in for N's least eigenvalue, for a blur under a penalty on differences.

Most of its small eigenvalues belong to whole bands of Fourier modes, which every image excites, so the solve's own Ritz
values find them. Isolated ones lie where the data is weak: at an edge, a missing pixel or a hole. Only the penalty
holds those.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from kronprec._util.device_array import on_host
from kronprec._util.threads import norm
from kronprec.solvers.eigenvalue_search import ROUNDING
from kronprec.structure.normal import Normal

#: Fewer points on a line may miss a polynomial that the penalty's differences take to zero.
_FEW_POINTS = 6
#: A point counts only above this share of the mean weight. A fainter line's eigenvalues lie far below the others'.
_FAINT = 0.1


def local_floor(N: Normal) -> float:
    """Return about the least eigenvalue whose vector is a few pixels wide; or 0, unless N is of that kind.

    The penalty on such a vector is about that on one pixel. It may be long along the axes that the penalty holds more
    strongly, so the weakest axis counts.
    """
    if N.floor or not N.damp or not N.data.is_blurred or not N.penalty.uniform or _has_loose_line(N):
        return 0.0
    return len(N.dims) * N.damp**2 * _least_by_axis(N, np.pi) / 2


@dataclass(frozen=True, eq=False)
class Gap:
    """The pixels where the data's curvature is below the local floor. Wide, smooth modes there are weaker still."""

    pixels: NDArray
    #: The penalty's curvature along each cosine, but no less than along the smoothest mode that the gap has room for.
    curvatures: NDArray

    @classmethod
    def find(cls, N: Normal, floor: float) -> "Gap | None":
        if not N.data.has_weights:
            return None
        pixels = np.abs(N.data_product(np.ones((1, *N.dims)))[0]) < floor
        if not pixels.any():
            return None
        depth = max(N.dims) if pixels.all() else ndimage.distance_transform_cdt(pixels).max()
        # That mode's half period is twice the depth. It is doubled again, as cutting s off spreads it over the cosines.
        smoothest = _least_by_axis(N, np.pi / (4 * depth))
        symbol = N.penalty.symbol([np.pi * np.arange(size) / size for size in N.dims])
        return cls(pixels, N.damp**2 * np.maximum(symbol, smoothest))

    def gain(self, s: NDArray) -> float:
        """Return the error that a normal residual leaves in the gap, over its own norm."""
        s = on_host(s).reshape(self.pixels.shape)
        return norm(fft.dctn(self.pixels * s, norm="ortho") / self.curvatures) / norm(s)


def _has_loose_line(N: Normal) -> bool:
    """Tell whether a line has next to no data, and the penalty does not tie it to its neighbours."""
    if N.penalty.name != "custom" or not N.data.has_weights or _acts(N).all():
        return False
    along = tuple(np.flatnonzero(_acts(N)))
    weights = (np.asarray(part.weights) for part in N.data.parts if np.ndim(part.weights))
    counts = (np.count_nonzero(each > _FAINT * each.mean(), axis=along) for each in weights)
    return any(np.min(each) < _FEW_POINTS ** len(along) for each in counts)


def _least_by_axis(N: Normal, angle: float) -> float:
    """Return the least ‖Lv‖² for a Fourier mode v of this frequency along one axis, among those that L acts along."""
    return float(np.min(_by_axis(N, angle)[_acts(N)], initial=4 * N.penalty.scale**2))


def _acts(N: Normal) -> NDArray:
    return _by_axis(N, np.pi) > ROUNDING * N.penalty.scale**2


def _by_axis(N: Normal, angle: float) -> NDArray:
    return np.array([np.max(N.penalty.symbol(list(angles[:, None]))) for angles in angle * np.eye(len(N.dims))])
