"""What `deblur` gives with ``full_output=True``."""

from dataclasses import dataclass, field
from typing import Any

from kronprec._lazy import lazy
from kronprec._storage import Stored
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.result import Result


@lazy("preconditioner")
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
        The solver's. Its `x` includes the margin that was solved for, and has any channels on its last axis. If
        the solve kept no histories, reading one solves again.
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
