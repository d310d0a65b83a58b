"""The Kronecker TSVD preconditioner."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec import _checks as check
from kronprec._operator import OperatorLike, Precisions
from kronprec._precision import LARGE
from kronprec.kronecker.products import by_axis, kron_apply, squared_norms
from kronprec.preconditioners.base import KroneckerPreconditioner, in_parts
from kronprec.preconditioners.quick_basis import inseparability, quick_basis
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty, Regularizer
from kronprec.svd.approximate import METHODS, Method, check_corner_size
from kronprec.svd.basis import FirstTerm, Indices, check_basis_size, largest


class TSVDPreconditioner(KroneckerPreconditioner):
    """A preconditioner from the approximate SVD of Garvey, Meng and Nagy, for blurs that are close to separable.

    ``P = V₁ · blockdiag(R⁻¹, d^−½)``. V₁ holds the right singular vectors of the first Kronecker term. On the `rank`
    largest of them, R is the Cholesky factor of the normal matrix of the paper's dense corner T. Each other column v is
    scaled by its true norm, ``d = ‖K v‖² + damp²‖L v‖²``.

    Parameters
    ----------
    K : matrix or LinearOperator
    rank : int
        The size of the corner, at most 16384. With 0 there is none, which is the fastest for few right-hand sides.
    damp : float
        With 0, the singular values past the `rank`-th are held at that one instead of being inverted. So `rank` must
        then be positive for P to do more than scale.
    method : {"reordering", "baseline", "one-term"}
        The last two have no corner, and use the paper's diagonals in place of ``‖K v‖``.
    terms : int, optional
        How many Kronecker terms to use; by default, those that matter.
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    Examples
    --------
    >>> from kronprec import gallery, pcgls
    >>> problem = gallery.problem("gaussian", (48, 64))
    >>> pcgls(problem.K, problem.b, TSVDPreconditioner(problem.K, 0, damp=0.01)).iterations
    1
    """

    def __init__(
        self,
        K: OperatorLike,
        rank: int,
        damp: float = 0.0,
        *,
        method: Method = "reordering",
        terms: int | None = None,
        regularizer: Regularizer = "identity",
        dims: Sequence[int] | None = None,
        dimsd: Sequence[int] | None = None,
    ) -> None:
        self._make(Normal.read(K, damp, regularizer, dims, dimsd), rank, method, terms)

    def _build(self, N: Normal, rank: int, method: Method = "reordering", terms: int | None = None) -> None:
        self._describe(N)
        K = N.kronecker
        self.rank = check.integer("rank", rank, 0, K.shape[1])
        self.method = check.one_of("method", method, METHODS)
        terms = None if terms is None else check.integer("terms", terms, 1)
        check_basis_size(K)
        has_corner = method == "reordering" and self.rank > 0
        # At full rank the corner takes all rows of a rectangular K, which makes P exact.
        height = K.shape[0] if self.rank >= min(K.shape) else self.rank
        if has_corner:
            check_corner_size(self.rank, height, self.rank, 4, "choose a lower rank")

        box: tuple[slice, ...] = (slice(None),) * len(K.dims)
        quick = method == "reordering" and self.rank == 0 and self.damp > 0 and K.shape[1] >= LARGE
        if quick:
            S, V, box = quick_basis(K, self.damp, terms, self.penalty)
        else:
            first = FirstTerm(K, 1 if method == "one-term" else terms)
            S, V = first.S, first.V
        self.terms, self.remainder = len(S.factors), S.error
        # Unless the first term is all but exact, single precision costs no iteration.
        rough = inseparability(S) > 1e-4
        d, active = np.zeros(K.dims), [Q[:, side] for Q, side in zip(V, box, strict=True)]
        if method == "reordering":
            d[box] = squared_norms(S.factors, active, np.float32 if quick and rough else np.float64)
        else:
            values = first.diagonal() if method == "baseline" else first.values
            d[tuple(map(slice, values.shape))] = values**2

        self.corner: tuple[Indices, Precisions] | None = None
        penalty, floor = self.damp**2 * self.penalty.diagonal(V), 0.0
        if self.damp == 0:
            floor = max(np.sort(d, axis=None)[-max(self.rank, 1)], 1e-14 * d.max())
        if has_corner:
            columns = largest(first.values, K.dims, self.rank)
            T = first.corner(largest(first.values, K.dimsd, height), columns)
            self.corner = columns, Precisions(self._factor(T, d[*columns], V, columns))

        self._invert(np.maximum(d, floor) + penalty, exact=not rough)
        self.bases = [Precisions(Q) for Q in V]

        # Where every weight outside the box is 1 / damp², M needs no product with those columns.
        self.flat = self.damp**-2 if rough and self.penalty.name == "identity" and d[box].size < 0.7 * d.size else 0.0
        self.active = [Precisions(Q) for Q in active] if self.flat else []
        self.excess = Precisions(self.weights.array[box] - self.flat) if self.flat else self.weights

    def _sources(self, N: Normal) -> list[Any]:
        return super()._sources(N) if self.corner is None else []  # A corner is worth storing.

    def _factor(self, T: NDArray, norms: NDArray, V: list[NDArray], columns: Indices) -> NDArray:
        """Return R⁻¹, where RᵀR is the corner of the normal matrix."""
        gram = T.T @ T
        # What K sends outside T's rows is missing from TᵀT. The column norms put it back on the diagonal.
        np.fill_diagonal(gram, np.maximum(gram.diagonal(), norms) + (1e-14 * norms.max() or 1.0))
        gram += self.damp**2 * _penalty_corner(self.penalty, V, columns)
        return linalg.lapack.dtrtri(linalg.cholesky(gram.T, overwrite_a=True, check_finite=False), overwrite_c=True)[0]

    def _scale(self, Y: NDArray, adjoint: bool) -> NDArray:
        scaled = Y * np.sqrt(self.weights[Y.dtype])
        if self.corner is not None:
            columns, inverse = self.corner[0], self.corner[1][Y.dtype]
            scaled[:, *columns] = Y[:, *columns] @ (inverse if adjoint else inverse.T)
        return scaled

    def _forward(self, X: NDArray) -> NDArray:
        return self.synthesize(self._scale(X, adjoint=False))

    def _backward(self, Y: NDArray) -> NDArray:
        return self._scale(self.analyze(Y), adjoint=True)

    @in_parts
    def precondition(self, S: NDArray) -> NDArray:
        if not self.flat:
            return super().precondition(S) if self.corner is None else self._forward(self._backward(S))
        V = [Q[S.dtype] for Q in self.active]
        Z = kron_apply(V, self.excess[S.dtype] * kron_apply([Q.T for Q in V], S))
        Z += self.flat * S
        return Z

    def _details(self) -> str:
        return f"{self.method}, rank {self.rank}, Kronecker terms: {self.terms} (error {self.remainder:.2g})"


def _penalty_corner(L: Penalty, bases: Sequence[NDArray], columns: Indices) -> NDArray:
    """Return ``(L V)ᵀ L V`` for the given columns V of the product of orthonormal bases."""
    if L.name == "identity":
        return np.eye(len(columns[0]))
    total = np.zeros((len(columns[0]),) * 2)
    for square in L.squares:
        images = [
            [A @ V[:, : index.max() + 1] for A in matrices]
            for matrices, V, index in zip(by_axis(square), bases, columns, strict=True)
        ]
        for a, b in np.ndindex(len(square), len(square)):
            total += math.prod((LV[a].T @ LV[b])[np.ix_(at, at)] for LV, at in zip(images, columns, strict=True))
    return total
