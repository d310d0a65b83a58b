"""A Kronecker basis across a volume, and the exact inverse along its shortest axis.

A microscope's PSF is a double cone, about as deep as the stack. Each lateral frequency then sees its own blur along
the depth, and no one basis suits them all. So each gets a small dense matrix instead.
"""

import numpy as np
from numpy.typing import NDArray

from kronprec._util.factors import cholesky
from kronprec._util.precision import single_suffices
from kronprec.operators.base import Precisions
from kronprec.operators.kronecker_sum import leading_terms, rough_terms
from kronprec.operators.products import Term, by_axis, column_grams, dense, kron_apply, total
from kronprec.preconditioners.base import Preconditioner, in_parts
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import scaled


class ColumnPreconditioner(Preconditioner):
    """``P = (I ⊗ V₂ ⊗ V₃) · blockdiag(R⁻¹)``, where RᵀR is N's true block for one column of ``V₂ ⊗ V₃``."""

    def _build(self, N: Normal) -> None:
        self._describe(N)
        self.axis = int(np.argmin(N.dims))
        S = leading_terms(N.kronecker, rough_terms(N.kronecker), min(0.03, N.damp / N.norm), dtype=np.float64)
        across = [dense(A) for axis, A in enumerate(S.factors[0]) if axis != self.axis]
        V = [np.linalg.eigh(A.T @ A).eigenvectors for A in across]
        blocks = total(self._blocks(square, V) for square in (S.factors, *scaled(N.damp, N.penalty.squares)))
        self.V, self.term_count = [Precisions(Q) for Q in V], len(S.factors)
        self.roots = Precisions(np.linalg.inv(cholesky(blocks)))
        self.single = S.error > 1e-4 and single_suffices(self.shape[0], (N.norm / N.damp) ** 2, N.norm)

    def _blocks(self, terms: list[Term], V: list[NDArray]) -> NDArray:
        """Return ``Σ_ab (B_a v · B_b v)(C_a w · C_b w) A_aᵀA_b`` for each v and w. Pair (b, a) is (a, b) transposed."""
        factors = by_axis(terms)
        A = np.array([dense(each) for each in factors.pop(self.axis)])
        a, b = np.triu_indices(len(terms))
        products = A[a].mT @ A[b]
        products = (products + products.mT * (a != b)[:, None, None]).reshape(len(a), -1)
        first, second = (column_grams(each, Q)[a * len(terms) + b].T for each, Q in zip(factors, V, strict=True))
        blocks = np.array([(row * second) @ products for row in first])
        return blocks.reshape(len(first), len(second), A.shape[2], -1)

    def _into(self, X: NDArray) -> NDArray:
        """Return a stack's columns in the basis, times R⁻ᵀ, with the stack's axis last."""
        Z = kron_apply([Q[X.dtype].T for Q in self.V], np.moveaxis(X, self.axis + 1, 1))
        return self.roots[X.dtype] @ np.ascontiguousarray(Z.transpose(2, 3, 1, 0))

    def _out_of(self, Z: NDArray) -> NDArray:
        """Apply the transpose of `_into`."""
        Z = (self.roots[Z.dtype].mT @ Z).transpose(3, 2, 0, 1)
        return np.moveaxis(kron_apply([Q[Z.dtype] for Q in self.V], Z), 1, self.axis + 1)

    def _forward(self, X: NDArray) -> NDArray:
        return self._out_of(np.moveaxis(X, (self.axis + 1, 0), (2, 3)))

    def _backward(self, Y: NDArray) -> NDArray:
        return np.moveaxis(self._into(Y), (2, 3), (self.axis + 1, 0))

    @in_parts
    def precondition(self, S: NDArray) -> NDArray:
        return self._out_of(self._into(S))

    def _details(self) -> str:
        return f"exact along axis {self.axis}, Kronecker terms: {self.term_count}"
