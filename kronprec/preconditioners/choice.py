"""Choosing the preconditioner that will be fastest. Where theory names a winner it is taken, and otherwise forecast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kronprec import _checks as check
from kronprec.kronecker.truncation import leading_terms
from kronprec.preconditioners.banded import BandedPreconditioner, signal_normal
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.columns import ColumnPreconditioner
from kronprec.preconditioners.cosine import CosinePreconditioner, is_symmetric
from kronprec.preconditioners.edge import EdgePreconditioner
from kronprec.preconditioners.evidence import Evidence
from kronprec.preconditioners.forecasts import forecasts
from kronprec.preconditioners.pencil import PencilPreconditioner
from kronprec.preconditioners.tsvd import TSVDPreconditioner
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS

#: The first term's basis is taken if that term holds this share of ‖K‖²_F. Fitted on the star cluster and on generated
#: grids of Moffat PSFs; ``benchmarks/varying.py`` refits it.
_FIRST_SHARE = 0.7
#: Under the unknown boundary, a damp above this share of ‖K‖ needs no preconditioner. Fitted on the gallery's PSFs at
#: 128²; ``benchmarks/grid.py`` refits it.
_HEAVY_DAMP = 0.3
#: Under the zero boundary, from this share up to that one, the circulant won every cell of ``benchmarks/grid.py``.
_BRISK_DAMP = 0.15
#: The pencil is taken for weights in rows and columns up to this tilt, past which the mean weight does as well. Fitted
#: on the subsampled gallery PSFs of ``benchmarks/compositions.py``, which refits it.
_PATTERN_TILT = 12.0

Build = Callable[[], Preconditioner]


def preconditioner(
    K: Any,
    damp: float,
    *,
    regularizer: Any = "identity",
    n_rhs: int = 1,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
) -> Preconditioner:
    """Return the preconditioner that is expected to solve ``min ‖Kx − b‖² + damp²‖Lx‖²`` soonest, set-up included.

    The choice is deterministic, and the result's `repr` gives the reason. It may be no preconditioning at all, as an
    identity operator that still carries `damp` and `regularizer`.

    Parameters
    ----------
    K : matrix or LinearOperator
        A PyLops or SciPy expression is taken apart, and each of its leaves is recognised from a few products.
    damp : float
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those
        The members of a list are stacked.
    n_rhs : int
        How many right-hand sides will share the set-up.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    Examples
    --------
    >>> from kronprec import BlurOperator, gallery
    >>> type(preconditioner(BlurOperator(gallery.shake(), (128, 128), "unknown"), 0.02)).__name__
    'EdgePreconditioner'
    """
    n_rhs = check.integer("n_rhs", n_rhs, 1)
    build, reason = Choice(Normal.read(K, damp, regularizer, dims, dimsd)).make(n_rhs)
    P = build()
    P.reason = reason
    return P


@dataclass(frozen=True)
class Choice:
    """The candidates for one problem, and the rules that rank them."""

    N: Normal

    @property
    def bare(self) -> bool:
        """Whether K is our own and L is mild, so that the first term's singular vectors make a good basis."""
        return self.N.native and self.N.penalty.name in ("identity", "gradient")

    @property
    def has_basis(self) -> bool:
        return self.N.data.has_terms and max(self.N.dims) <= LONGEST_AXIS and (self.bare or len(self.N.dims) > 1)

    def none(self) -> Preconditioner:
        P = IdentityPreconditioner(self.N)
        # The antireflective edges give outlying eigenvalues, which CG must find again and again if it rounds coarsely.
        P.single = self.N.boundary != "antireflective"
        return P

    def kronecker(self) -> Preconditioner:
        N = self.N
        if not self.bare:
            return PencilPreconditioner(N)
        # Without damp, the rank is the only regularisation, and says how far down to invert.
        return TSVDPreconditioner(N, 0 if N.damp else max(1, min(500, min(N.K.shape) // 4)))

    def circulant(self) -> Preconditioner:
        return CirculantPreconditioner(self.N, self.N.damp)

    def edge(self) -> Preconditioner:
        return EdgePreconditioner(self.N, self.N.damp)

    def cosine(self) -> Preconditioner:
        return CosinePreconditioner(self.N)

    def columns(self) -> Preconditioner:
        return ColumnPreconditioner(self.N)

    def make(self, n_rhs: int) -> tuple[Build, str]:
        """Return the winner and the reason."""
        N = self.N
        if not N.data.parts:
            return self.none, f"K has no known structure: {N.data.obstacle}"
        if not N.damp and not N.native and N.K.shape[0] < N.K.shape[1]:
            return self.none, "with no damp and too few data, a preconditioner would change which solution is found"
        found = self._for_our_sum() if self.bare else self._for_composition()
        if found:
            return found
        if not N.blurs:
            return self.none, "no Kronecker basis fits K, and it has no PSF"
        if N.boundary == "periodic":
            return self.circulant, "Fourier's basis diagonalises a periodic blur"
        if N.boundary == "reflexive" and all(map(is_symmetric, N.blurs)):
            return self.cosine, "cosines diagonalise a symmetric PSF under the reflexive boundary"
        if N.boundary == "unknown":
            if N.penalty.name == "identity" and N.damp > _HEAVY_DAMP * N.gain:
                return self.none, "so large a damp leaves the problem well conditioned"
            return self.edge, "under the unknown boundary it leaves only the corners to the iteration"
        if N.boundary == "zero" and self.bare and n_rhs == 1 and _BRISK_DAMP < N.damp / N.gain < _HEAVY_DAMP:
            return self.circulant, "so large a damp leaves too few iterations to repay any other set-up"
        return self._by_forecast(n_rhs)

    def _for_our_sum(self) -> tuple[Build, str] | None:
        """The rule for a varying blur or a `KroneckerSum`."""
        N = self.N
        if N.exact_blur is not None or not self.has_basis or len(N.dims) == 1 or max(N.dimsd) > LONGEST_AXIS:
            return None
        share = float(np.clip(1 - leading_terms(N.kronecker, 1, 0.0, rough=True).error ** 2, 0, 1))
        if share >= _FIRST_SHARE:
            return self.kronecker, f"the first Kronecker term holds {share:.0%} of K"
        if not N.blurs and N.damp:
            return lambda: PencilPreconditioner(N), "K is a Kronecker sum in which no term dominates"
        return None

    def _for_composition(self) -> tuple[Build, str] | None:
        """The rules for what a symbol cannot describe, or a Kronecker basis describes exactly."""
        N = self.N
        if len(N.dims) == 1 and N.data.has_terms and (lower := signal_normal(N)) is not None:
            return lambda: BandedPreconditioner(N, lower), "a signal's normal matrix is banded"
        if not self.has_basis:
            return None
        if not N.data.convolves or not N.blurs:
            return self.kronecker, "the normal operator is a short Kronecker sum"
        evidence = Evidence.gather(N)
        if evidence.inseparability < 1e-4 and (N.data.separable or N.boundary != "unknown"):
            return self.kronecker, "K is separable, so the normal operator is a short Kronecker sum"
        if (N.data.patterned or not N.penalty.invariant) and evidence.tilt < _PATTERN_TILT:
            return self.kronecker, "the sampling or the regulariser varies by rows and columns"
        return None

    def _by_forecast(self, n_rhs: int) -> tuple[Build, str]:
        N, evidence = self.N, Evidence.gather(self.N)
        times = {
            name: forecast.time(n_rhs, self.bare)
            for name, forecast in forecasts(N, evidence, self.has_basis and N.damp > 0).items()
        }
        best = min(times, key=times.__getitem__)
        facts = (
            f"{N.boundary} boundary, condition {evidence.condition:.3g}, tilt {evidence.tilt:.3g}, "
            f"inseparability {evidence.inseparability:.2f}, spread {evidence.spread:.1f}, offset {evidence.offset:.2f}"
        )
        if times[best] > 0.9 * times["none"]:
            return self.none, f"no preconditioner is forecast to repay its cost ({facts})"
        builds = {
            "circulant": self.circulant,
            "cosine": self.cosine,
            "kronecker": self.kronecker,
            "columns": self.columns,
        }
        return builds[best], f"it is forecast to take {times[best] / times['none']:.0%} of the plain time ({facts})"
