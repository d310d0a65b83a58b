"""Choosing the preconditioner that will be fastest.

Where theory names a winner, it is taken. Otherwise each candidate's time is forecast from the `Evidence`, in units of
one plain iteration. The forecasts' constants are round fits to iteration counts and timings on a design set of blurs;
``benchmarks/grid.py`` checks them on others.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kronprec import _checks as check
from kronprec._operator import Operator, as_operator
from kronprec._regularizer import REGULARIZERS, check_regularizer
from kronprec.blur.operator import BlurOperator
from kronprec.blur.stationary import stationary
from kronprec.kronecker.decompose import leading_terms
from kronprec.kronecker.expansion import Structured
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.cosine import CosinePreconditioner, is_symmetric
from kronprec.preconditioners.edge import EdgePreconditioner
from kronprec.preconditioners.evidence import Evidence
from kronprec.preconditioners.tsvd import TSVDPreconditioner

#: A Kronecker basis takes O(n³) to build, and is not considered for a longer axis.
_LONGEST_BASIS = 4200


def preconditioner(K: Any, damp: float, *, regularizer: str = "identity", n_rhs: int = 1) -> Preconditioner:
    """Return the preconditioner that is expected to solve ``min ‖Kx − b‖² + damp²‖Lx‖²`` soonest, set-up included.

    The choice is deterministic, and the result's `repr` gives the reason. It may be no preconditioning at all, as an
    identity operator that still carries `damp` and `regularizer`.

    Parameters
    ----------
    K : matrix or LinearOperator
        Only a blur or a `KroneckerSum` has a structure to exploit; `decompose` gives one to a matrix.
    damp : float
    regularizer : {"identity", "gradient"}
    n_rhs : int
        How many right-hand sides will share the set-up.

    Examples
    --------
    >>> from kronprec import BlurOperator, gallery
    >>> type(preconditioner(BlurOperator(gallery.shake(), (128, 128), "unknown"), 0.02)).__name__
    'EdgePreconditioner'
    """
    choice = Choice(as_operator(K), check.non_negative("damp", damp), check_regularizer(regularizer))
    build, reason = choice.make(check.integer("n_rhs", n_rhs, 1))
    P = build()
    P._reason = reason
    return P


Build = Callable[[], Preconditioner]


@dataclass(frozen=True)
class Forecast:
    """A candidate's expected iterations, and its costs as multiples of one plain iteration."""

    build: Build
    iterations: float
    apply: float = 0.0
    setup: float = 0.0

    def time(self, n_rhs: int) -> float:
        return self.iterations * (1 + self.apply) + self.setup / n_rhs


@dataclass(frozen=True)
class Choice:
    """The candidates for one problem, and the rules that rank them."""

    K: Operator
    damp: float
    regularizer: str

    def none(self) -> Preconditioner:
        P = IdentityPreconditioner(self.K, self.damp, self.regularizer)
        # The antireflective edges give outlying eigenvalues, which CG must find again and again if it rounds coarsely.
        P._single = getattr(self.K, "boundary", None) != "antireflective"
        return P

    def kronecker(self) -> Preconditioner:
        # Without damp, the rank is the only regularisation, and says how far down to invert.
        rank = 0 if self.damp else max(1, min(500, min(self.K.shape) // 4))
        return TSVDPreconditioner(self.K, rank, self.damp, regularizer=self.regularizer)

    def circulant(self) -> Preconditioner:
        return CirculantPreconditioner(self.K, self.damp, regularizer=self.regularizer)

    def edge(self) -> Preconditioner:
        return EdgePreconditioner(self.K, self.damp, regularizer=self.regularizer)

    def cosine(self) -> Preconditioner:
        blur = stationary(self.K)
        assert blur is not None
        return CosinePreconditioner(self.K, blur, self.damp, self.regularizer)

    def make(self, n_rhs: int) -> tuple[Build, str]:
        """Return the winner and the reason."""
        K, blur = self.K, stationary(self.K)
        if not isinstance(K, Structured):
            return self.none, "K has no known structure (decompose can give one to a matrix)"
        if not isinstance(K, BlurOperator) and max(*K.dims, *K.dimsd) <= _LONGEST_BASIS and len(K.dims) > 1:
            share = _first_share(K)
            if share >= 0.7:
                return self.kronecker, f"the first Kronecker term holds {share:.0%} of K"
        if blur is None:
            return self.none, "no Kronecker basis fits K, and it has no PSF"
        if blur.boundary == "periodic":
            return self.circulant, "Fourier's basis diagonalises a periodic blur"
        if blur.boundary == "reflexive" and is_symmetric(blur):
            return self.cosine, "cosines diagonalise a symmetric PSF under the reflexive boundary"
        if blur.boundary == "unknown":
            if self.regularizer == "identity" and self.damp > 0.3 * blur._gain:
                return self.none, "so large a damp leaves the problem well conditioned"
            return self.edge, "under the unknown boundary it leaves only the corners to the iteration"

        evidence = Evidence.gather(blur, self.damp, REGULARIZERS[self.regularizer])
        forecasts = list(self.forecasts(blur, evidence))
        plain, best = forecasts[0], min(forecasts, key=lambda forecast: forecast.time(n_rhs))
        facts = (
            f"{blur.boundary} boundary, condition {evidence.condition:.3g}, tilt {evidence.tilt:.3g}, "
            f"inseparability {evidence.inseparability:.2f}, spread {evidence.spread:.1f}, offset {evidence.offset:.2f}"
        )
        if best.time(n_rhs) > 0.9 * plain.time(n_rhs):
            return self.none, f"no preconditioner is forecast to repay its cost ({facts})"
        return (
            best.build,
            f"it is forecast to take {best.time(n_rhs) / plain.time(n_rhs):.0%} of the plain time ({facts})",
        )

    def forecasts(self, blur: BlurOperator, evidence: Evidence) -> Iterator[Forecast]:
        """Yield the plain iteration's forecast, then those of the preconditioners that suit the boundary."""
        boundary, inseparability = blur.boundary, evidence.inseparability
        spread, offset = evidence.spread, evidence.offset
        plain = _iterations(evidence.condition)
        # At a mirror, an off-centre PSF sees one edge's pixels twice and misses the other's. No fixed basis fits that.
        lopsided = 0.0 if boundary == "zero" else min(offset * min(0.4 * spread, 2.2), 1) ** 2
        tilted = 1.2 * _iterations(evidence.tilt)  # what a product of real bases is left with
        # The cost of a transform of the image alone, beside those of the padded grid.
        unpadded = math.prod(blur.dims) / math.prod(blur._grid)

        yield Forecast(self.none, plain * (1.6 if boundary == "antireflective" else 1))
        if boundary == "zero":
            share = 0.17 + 0.2 * inseparability + min(0.15 * offset**2, 0.4)
            yield Forecast(self.circulant, 2 + share * plain, 0.3, 0.3)
        elif boundary != "antireflective":
            iterations = max(min(tilted, 5 + 0.55 * plain), lopsided * plain) + 2 * (boundary == "mirror")
            yield Forecast(self.cosine, iterations, 0.5 * unpadded, 1.5)
            share = 0.3 + 0.15 * inseparability + 0.1 * math.log(evidence.condition) + 0.4 * lopsided
            yield Forecast(self.circulant, 1 + share * plain, 0.3, 0.3)
        if max(blur.dims) <= _LONGEST_BASIS and self.damp > 0:
            # The later terms spoil the basis near the edges, and less so for a wide PSF, which is smooth at that scale.
            iterations = tilted + min(10 * inseparability**2, 3) * min(3 / spread, 1) * evidence.condition
            iterations = max(iterations, lopsided * plain * min(4 * inseparability**2, 1))
            if boundary == "antireflective":
                iterations = 5 + iterations * (1.2 + 4 * inseparability**2)
            products = (sum(blur.dims) / 512) ** 0.6 * unpadded
            bases = sum(size**3 for size in blur.dims) / math.prod(blur._grid) / 512
            yield Forecast(self.kronecker, iterations, 0.9 * products, 8 * products + 16 * bases**0.5)


def _iterations(condition: float) -> float:
    """Return the iterations of CGLS to 1e-6: 7κ in theory, and a little fewer in practice."""
    return 7 * condition**0.85


def _first_share(K: Structured) -> float:
    """Return the share of ‖K‖²_F that lies in the first Kronecker term."""
    return float(np.clip(1 - leading_terms(K, 1, 0.0, rough=True).error ** 2, 0, 1))
