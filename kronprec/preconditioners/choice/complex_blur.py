"""The rule for a blur by a complex PSF, as coherent imaging and radar have."""

from kronprec._random import generator
from kronprec._threads import norm
from kronprec.kronecker.expansion import all_terms
from kronprec.preconditioners.base import Choice, Choose, Preconditioner
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.tsvd import TSVDPreconditioner
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS

#: The basis is tried if the PSF's later terms hold less than the first share of its norm, and kept if PᴴNP then moves
#: a random vector by less than the second. On nine chirps, ramps and speckles, the circulant was faster beyond that.
_NEARLY_SEPARABLE, _NEARLY_EXACT = 0.15, 0.2


def complex_blur(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    K = N.data.complex_blur
    if K is None:
        return None
    based = K.boundary != "periodic" and len(N.dims) > 1 and max(N.dims) <= LONGEST_AXIS
    promising = based and all_terms(K.kernel).errors[0] < _NEARLY_SEPARABLE
    return _better if promising else CirculantPreconditioner.of, "the PSF is complex"


def _better(N: Normal) -> Preconditioner:
    P, z = TSVDPreconditioner.of(N, 0), generator().standard_normal((1, *N.dims))
    fits = norm(P.apply(N.product(P.apply(z)), adjoint=True) - z) < _NEARLY_EXACT * norm(z)
    return P if fits else CirculantPreconditioner.of(N)
