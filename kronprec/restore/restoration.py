"""What `deblur` gives with ``full_output=True``."""

import warnings
from dataclasses import dataclass, field
from typing import Any, Self

from numpy.typing import NDArray

from kronprec._lazy import lazy
from kronprec._storage import Stored
from kronprec.preconditioners.base import Preconditioner
from kronprec.restore.damps import doubts_the_noise
from kronprec.restore.scatter import Scatter
from kronprec.solvers.problem import Progress
from kronprec.solvers.result import Result
from kronprec.svd.accuracy import AccuracyWarning


@lazy("preconditioner", "_scatter")
@dataclass(frozen=True, eq=False)
class Restoration(Stored):
    """What ``deblur(..., full_output=True)`` returns.

    Attributes
    ----------
    image : ndarray
    damp : float
        The channels' damp, or the middle one where they differ.
    preconditioner : LinearOperator
        One for the quadratic problem at `damp`, for your own solves. It is built when it is read.
    result : Result
        The solver's. Its `x` includes the margin that was solved for, and has any channels on its last axis. After
        a solve on the edges, reading a history solves again.
    damps : tuple of float
        One for each channel.
    notes : tuple of str
        What was found in the data and the PSF, and what was done about it. Each is also a warning.
    """

    image: Any = field(repr=False)
    damp: float
    preconditioner: Preconditioner
    result: Result
    damps: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    _scatter: Scatter | None = field(default=None, repr=False)

    def fill(self, contents: dict[str, Any]) -> Self:
        return super().fill({"_scatter": None} | contents)

    def uncertainty(self, *, rtol: float = 0.05, seed: Any = 0, progress: Progress | None = None) -> NDArray:
        """Return the standard deviation of `image` between captures, in its shape and units. It takes a few solves.

        The noise is that of the image's own uncertainty, or else as measured, with its colour. This does not cover the
        blur that damping leaves or an error in the PSF, and neighbouring pixels are correlated. `rtol` and `seed` are
        as for `posterior`, and `progress` is told the share of the work that is done.
        """
        if self._scatter is None:
            raise ValueError("This result holds no model of its noise, as in pickles of formats 1 and 2; deblur again.")
        if self._scatter.measured and any(map(doubts_the_noise, self.notes)):
            message = "The noise could not be told from the scene, so these error bars may be far too small."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return self._scatter.deviation(rtol, seed, progress)
