"""An orthogonal factor on the right, as wavelets or cosines are: ``K = B W`` has ``N = Wᴴ (BᴴB + damp²) W``."""

import math
from functools import reduce

from numpy.typing import NDArray

from kronprec.operators.base import Operator
from kronprec.preconditioners.base import Choice, Choose, ComplexPreconditioner, Preconditioner
from kronprec.preconditioners.deferred import is_idle
from kronprec.structure.expression import factors
from kronprec.structure.normal import Normal


def change_of_basis(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule, which needs the identity as L."""
    scale, chain = factors(N.K)
    if N.penalty.name != "identity" or len(chain) < 2 or (W := chain[-1]).shape[0] != W.shape[1]:
        return None
    probe = N.data.reader.probe(W)
    if not (gram := probe.isometry) or (probe.real and probe.selection and N.data.parts):
        return None
    inner = choose(N.of(reduce(Operator.dot, chain[:-1]).dot(abs(scale) * math.sqrt(gram))), n_rhs)
    if is_idle(inner):
        return None
    return lambda N: BasisPreconditioner.of(N, W, gram, inner), "K ends in an orthogonal change of basis"


class BasisPreconditioner(ComplexPreconditioner):
    """``P = Wᴴ P(B) / √gram``, where ``WᴴW = gram·I``; or with a gram of 1, for any change of variables ``x = Wᴴz``."""

    def _build(self, N: Normal, W: Operator, gram: float, inner: Preconditioner) -> None:
        self._describe(N, inner.dims)
        self.W, self.gram, self.inner = W, gram, inner

    def _forward(self, X: NDArray) -> NDArray:
        return self.W.apply_flat(self.inner.apply(X), adjoint=True).reshape(len(X), *self.dimsd) / math.sqrt(self.gram)

    def _backward(self, Y: NDArray) -> NDArray:
        rows = self.inner.apply_flat(self.W.apply_flat(Y), adjoint=True)
        return rows.reshape(len(Y), *self.dims) / math.sqrt(self.gram)

    def precondition(self, S: NDArray) -> NDArray:
        Z = self.inner.precondition(self.W.apply_flat(S).reshape(len(S), *self.inner.dimsd))
        return self.W.apply_flat(Z, adjoint=True).reshape(S.shape) / self.gram

    def _details(self) -> str:
        return f"round {type(self.inner).__name__}"
