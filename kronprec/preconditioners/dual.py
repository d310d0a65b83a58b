"""A wide K under the identity: ``x = Kᴴy``, where ``(KKᴴ + damp²) y = b`` is smaller and often has more structure."""

import numpy as np
from numpy.typing import NDArray

from kronprec.operators.base import flatten
from kronprec.preconditioners.base import Choice, Choose, ComplexPreconditioner, Preconditioner
from kronprec.preconditioners.deferred import is_idle
from kronprec.structure.expression import factors, split
from kronprec.structure.normal import Normal


def dual(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule, for a K whose own normal operator shows nothing."""
    if N.penalty.name != "identity" or N.K.shape[0] >= N.K.shape[1] or N.data.parts:
        return None
    if all(split(factor).kind == "leaf" for factor in factors(N.K)[1]) and len(factors(N.K)[1]) == 1:
        return None  # A leaf's adjoint shows no more than the leaf did.
    inner = choose(Normal.read(N.K.H, N.damp, "identity", N.dimsd if len(N.dimsd) > 1 else None), n_rhs)
    if is_idle(inner):
        return None
    return lambda N: DualPreconditioner.of(N, inner), "K is wide, and KKᴴ has a structure that KᴴK lacks"


class DualPreconditioner(ComplexPreconditioner):
    """`pcgls` iterates on y with `inner`. A stock solver gets ``P = [Kᴴ M(inner), 1/‖K‖]``, which gains less.

    With an exact `inner`, the first block takes N's eigenvalues to Tikhonov's filter factors. The second gives P full
    rank.
    """

    def _build(self, N: Normal, inner: Preconditioner) -> None:
        self._describe(N, (sum(N.K.shape),))
        self.operator, self.inner, self.rest = N.K, inner, 1 / N.norm

    def precondition_data(self, Y: NDArray) -> NDArray:
        """Apply `inner`'s M to flat rows."""
        return flatten(self.inner.precondition(Y.reshape(len(Y), *self.inner.dimsd)))

    def _forward(self, X: NDArray) -> NDArray:
        Y, rest = np.split(X, [self.operator.shape[0]], axis=1)
        rows = self.operator.apply_flat(self.precondition_data(Y), adjoint=True) + self.rest * rest
        return rows.reshape(len(X), *self.dimsd)

    def _backward(self, Y: NDArray) -> NDArray:
        return np.hstack([self.precondition_data(self.operator.apply_flat(Y)), self.rest * flatten(Y)])

    def _details(self) -> str:
        return f"round {type(self.inner).__name__}"
