"""A correction for holes in the data that are wider than the PSF."""

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec.operators.base import Precisions
from kronprec.preconditioners.base import Preconditioner, in_parts
from kronprec.structure.normal import Normal


def with_mask(P: Preconditioner, N: Normal, seen: NDArray) -> Preconditioner:
    """Return the preconditioner of N, adapted if its one blur has holes where `seen` is false."""
    one_blur = len(N.blurs) == 1 and N.blurs[0].shape == N.K.shape and N.data.convolves
    if not one_blur or not N.damp or seen.all() or P.inverts:
        return P
    K = N.blurs[0]
    coverage, lost = (np.abs(K.H @ mask.reshape(K.dimsd)) / K.norm for mask in (seen, ~seen))
    damp = N.damp / K.norm
    if not np.any((coverage < damp**2) & (lost > 0.5)):
        return P
    return MaskPreconditioner.of(N, P, (lost > 1e-9) * damp / np.sqrt(damp**2 + 3 * coverage))


class MaskPreconditioner(Preconditioner):
    """Adds to M the inverse of the penalty alone, weighted by `blind`: where no data reaches, nothing else acts.

    It has only an M, which is all that PCGLS needs.
    """

    def _build(self, N: Normal, P: Preconditioner, blind: NDArray) -> None:
        self._describe(N)
        self.inner, self.single, self._blind, self._grid = P, P.single, Precisions(blind), fourier.fast_shape(N.dims)
        # The shift stands for the lowest mode of a hole some tens of pixels wide.
        shift = 0.03 * (N.damp * N.penalty.scale) ** 2
        self._weights = Precisions(np.asarray(1 / (N.penalty_power(self._grid) + shift)))

    @in_parts
    def precondition(self, S: NDArray) -> NDArray:
        blind = self._blind[S.dtype]
        Z = fourier.spectrum(blind * S, self._grid) * self._weights[S.dtype]
        return self.inner.precondition(S) + blind * fourier.signal(Z, self._grid, self.dimsd)

    def _details(self) -> str:
        return f"round {type(self.inner).__name__}"
