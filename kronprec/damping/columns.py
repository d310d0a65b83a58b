"""The norms of K's columns, by a few probes. They show unknowns in small units, which a solve with more damp hides."""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._random import generator
from kronprec._threads import norm
from kronprec.damping.spectrum import RESOLVED
from kronprec.structure.normal import Normal

#: So many probes give each norm to within a factor of two or so.
_PROBES = 4
#: The deviation of log|g| for a Gaussian g, and how many standard errors make a finding.
_LOG_DEVIATION, _SIGNIFICANT = math.pi / math.sqrt(8), 3


class Columns:
    """Those of K, which has so many rows that are `measured`."""

    def __init__(self, N: Normal, measured: int) -> None:
        self._N = N
        self._measured = measured
        self._rng = generator(1)
        data = sum(self._along(self._noise()) for _ in range(_PROBES))
        rows = N.penalty.rows
        penalty = sum(np.abs(N.penalty.backward(self._rng.standard_normal((1, rows)))).ravel() for _ in range(_PROBES))
        seen = (data > RESOLVED * np.max(data)) & (penalty > 0)
        #: ‖Ke‖ / ‖Le‖ for each unit vector e, and infinity if K does not see it.
        self._gains = np.divide(data, penalty, out=np.full(N.K.shape[1], np.inf), where=seen)
        self.weakest = float(self._gains.min())

    def hold_signal(self, residual: NDArray, damp: float) -> bool:
        """Tell whether more of the residual lies along the columns below `damp` than would if it were white noise."""
        weak = self._gains < damp
        found = self._along(residual)[weak] * math.sqrt(self._measured) / (norm(residual) or 1.0)
        if not found.size or not found.all():
            return False
        chance = np.mean([np.log(self._along(self._noise())[weak]) for _ in range(_PROBES)])
        error = _LOG_DEVIATION * math.sqrt((1 + 1 / _PROBES) / found.size)
        return bool(np.log(found).mean() - chance > _SIGNIFICANT * error)

    def _noise(self) -> NDArray:
        return self._rng.standard_normal(self._N.K.shape[0])

    def _along(self, y: NDArray) -> NDArray:
        """Return ``|Kᴴy|``."""
        return np.abs(self._N.K.apply_flat(y.reshape(1, *self._N.dimsd), adjoint=True)[0])
