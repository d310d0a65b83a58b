"""Fast diagonalisation: a Kronecker basis for any ``N = Σ A_t ⊗ B_t``, which follows L as well as K.

Fixing a vector w along the other axes leaves a *slice* of N along one, ``Σ (wᵀB_t w) A_t``. The slices of least and of
greatest trace make a matrix pencil, whose generalised eigenvectors nearly diagonalise all the slices. With two terms,
every slice is a combination of the same two matrices, so they do so exactly. The basis need not be orthogonal.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import fft

from kronprec._util.factors import cholesky
from kronprec.operators.base import flatten, pieces
from kronprec.operators.products import Matrix, by_axis, column_grams, dense, sum_of_outers, triangular_inverse
from kronprec.preconditioners.base import Target, Traits, check_setup, reciprocal
from kronprec.preconditioners.bases import KroneckerBasis
from kronprec.preconditioners.spectral import SpectralPreconditioner, allows_mixed_precision
from kronprec.structure.description import Square
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import scaled

#: The share of the slices, at either end, that is averaged into each matrix of the pencil. More depends less on one odd
#: slice, and makes the two matrices more alike.
_ENDS = 0.1
#: A diagonal entry or a trace below this share of the greatest is lost in rounding.
_ROUNDING = 1e-13
#: Past this ratio of the penalty's entries to the data's, their squares cannot be added without losing the data.
_STIFF = 1e4
#: Two matrices that differ by less than this share are the same.
_SAME = 1e-12
#: The set-up holds about so many images, and so many dense matrices for each axis.
_IMAGES = 5
_MATRICES = 12


def fast_diagonalization(
    N: Normal, bases: Sequence[NDArray | None] = (), penalty: NDArray | None = None, squares: Sequence[Square] = ()
) -> SpectralPreconditioner:
    """Return the preconditioner that inverts N's true diagonal in that basis.

    The `bases` may be given, with the `penalty`'s part of the diagonal. `squares` may stand for N's own.
    """
    check_setup(N, _IMAGES, _MATRICES)
    if not squares:
        squares = N.squares()
        if penalty is None:
            squares = [*squares, *scaled(N.damp, N.penalty.squares)]
    axes = [PencilAxis(factors) for factors in zip(*map(by_axis, squares), strict=True)]

    data_count = len(N.data.parts)
    stiff = is_stiff(squares[:data_count], squares)
    coupled = []
    if bases:
        for axis, basis in zip(axes, bases, strict=False):
            axis.use(basis)
    else:
        for axis in axes:
            if not axis.solve_alone(stiff):
                coupled.append(axis)
        fit_bases(axes, coupled)

    diagonal = sum_of_outers([axis.grams for axis in axes])
    if penalty is not None:
        diagonal = diagonal + penalty
    if stiff:
        data_terms = sum(len(square) ** 2 for square in squares[:data_count])
        weights = reciprocal_beside(sum_of_outers([axis.grams[:data_terms] for axis in axes]), diagonal, _ROUNDING)
    else:
        weights = reciprocal(diagonal, _ROUNDING)

    terms = len(axes[0].grams)
    exact = terms <= 2 or not (bases or coupled)
    details = f"fast diagonalisation of {terms} Kronecker terms of the normal matrix"
    traits = Traits("PencilPreconditioner", details, mixed_precision=not exact and allows_mixed_precision(N, weights))
    return SpectralPreconditioner(Target.of(N), traits, KroneckerBasis(N.dims, [axis.basis for axis in axes]), weights)


def is_stiff(data: Sequence[Square], squares: Sequence[Square]) -> bool:
    """Tell whether the `data` is lost in the rounding of the sum of all the `squares`, by their largest entries."""

    def size(some: Sequence[Square]) -> float:
        return max((math.prod(float(abs(A).max()) for A in square[0]) for square in some), default=0.0)

    return 0 < _STIFF * size(data) < size(squares)


def reciprocal_beside(data: NDArray, diagonal: NDArray, rounding: float) -> NDArray:
    """Invert N's diagonal. An entry is a null space only if it is negligible beside the `data`'s part too."""
    greatest = float(data.max()) or 1.0
    return 1 / np.where(diagonal > rounding * greatest, diagonal, max(diagonal.max(), greatest))


def fit_bases(axes: Sequence["PencilAxis"], coupled: Sequence["PencilAxis"]) -> None:
    """Give each of the `coupled` axes its pencil's eigenvectors, in turn. Until then, an axis has cosines."""
    for axis in coupled[1:]:
        axis.use(fft.dct(np.eye(axis.size), norm="ortho"))
    for axis in coupled:
        axis.use(axis.pencil_basis([other.grams for other in axes if other is not axis]))


class PencilAxis:
    """One axis of N. Each square gives it matrices A_a, and each pair of those one term's factor, ``A_aᵀ A_b``."""

    def __init__(self, squares: Sequence[Sequence[Matrix]]) -> None:
        self.squares = squares
        self.size = squares[0][0].shape[1]
        self.basis: NDArray | None = None
        #: The diagonal of each term's factor in that basis.
        self.grams = np.empty(0)

    def solve_alone(self, stiff: bool = False) -> bool:
        """Adopt a basis that diagonalises every factor, if one shows without the other axes. Tell whether it did.

        If N is `stiff`, a factor's small singular values matter, and its Gram matrix may have lost them.
        """
        if all(map(_has_diagonal_grams, self.squares)):
            self.use(None)
            return True
        acting = [A for matrices in self.squares for A in matrices if not _is_scalar(A)]
        if len(acting) != 1 or any(len(matrices) > 1 for matrices in self.squares):
            return False
        gram = dense(acting[0].T @ acting[0]).astype(np.float64)
        off_diagonal = np.abs(gram - np.diag(gram.diagonal())).max()
        if off_diagonal <= _ROUNDING * gram.max():
            self.use(None)
            return True
        values, V = np.linalg.eigh(gram)
        nullity = max(self.size - acting[0].shape[0], 0)
        if stiff and values[nullity] < _ROUNDING * values[-1]:
            V = np.linalg.svd(dense(acting[0]).astype(np.float64), full_matrices=nullity > 0).Vh.T
        self.use(V)
        return True

    def use(self, basis: NDArray | None) -> None:
        """Adopt a basis, or with None the identity."""
        self.basis = basis
        self.grams = self.diagonals(basis)

    def diagonals(self, basis: NDArray | None) -> NDArray:
        """Return each factor's diagonal in a basis, a row for each term."""
        return np.vstack([_diagonals(each) if basis is None else column_grams(each, basis) for each in self.squares])

    def pencil_basis(self, others: Sequence[NDArray]) -> NDArray:
        """Return unit vectors that diagonalise both mean slices, given the other axes' diagonals."""
        coefficients = others[0]  # A row for each term, and a column for each slice.
        for grams in others[1:]:
            coefficients = (coefficients[:, :, None] * grams[:, None, :]).reshape(len(grams), -1)
        traces = self.diagonals(None).sum(axis=1) @ coefficients
        nonzero = np.flatnonzero(traces > _ROUNDING * traces.max())
        order = nonzero[np.argsort(traces[nonzero])]
        count = max(1, int(_ENDS * len(nonzero)))
        ends = [np.mean(coefficients[:, end] / traces[end], axis=1) for end in (order[:count], order[-count:])]
        low, high = self.slices(ends)

        # The generalised eigenvectors of the pencil (high, low + high), by a Cholesky factor of the second.
        total = low + high
        V = triangular_inverse(self.factor(total)).T
        if np.abs(high - low).max() > _SAME * total.diagonal().max():  # Otherwise one slice stands for all.
            V = V @ np.linalg.eigh(V.T @ high @ V).eigenvectors
        return V / np.sqrt(np.einsum("ij,ij->j", V, V))

    def factor(self, mean_slice: NDArray) -> NDArray:
        """Return its Cholesky factor. K and L may share a null vector, so its diagonal is raised in place."""
        return cholesky(mean_slice)

    def slices(self, coefficients: Sequence[NDArray]) -> Sequence[NDArray]:
        """Return ``Σ c_ab A_aᵀ A_b`` for each vector c."""
        totals = np.zeros((len(coefficients), self.size, self.size))
        parts = pieces(np.array(coefficients), [len(matrices) ** 2 for matrices in self.squares])
        for matrices, shares in zip(self.squares, parts, strict=True):
            for total, gram in zip(totals, _mixed_grams(matrices, shares), strict=True):
                total += gram
        return list(totals)


def _mixed_grams(matrices: Sequence[Matrix], shares: NDArray) -> Iterator[NDArray]:
    """Yield one square's part of each slice. Its c is a Gram matrix, so the part is one too, which halves the work."""
    count = len(matrices)
    size = matrices[0].shape[1]
    if count == 1:
        gram = dense(matrices[0].T @ matrices[0])
        yield from (share * gram for share in shares.ravel())
        return
    stack = flatten(np.array([dense(A) for A in matrices], np.float64))
    for values, vectors in zip(*np.linalg.eigh(shares.reshape(-1, count, count)), strict=True):
        root = ((vectors * np.sqrt(values.clip(0))).T @ stack).reshape(-1, size)
        yield root.T @ root


def _is_scalar(A: Matrix) -> bool:
    """Tell whether A is a multiple of the identity, but for rounding."""
    diagonal = A.diagonal()
    deviation = np.ptp(diagonal) + abs(A).sum() - np.abs(diagonal).sum()
    return A.shape[0] == A.shape[1] and bool(deviation <= _SAME * abs(diagonal[0]))


def _diagonals(matrices: Sequence[Matrix]) -> NDArray:
    """Return the diagonal of each ``A_aᵀ A_b``."""
    if len(matrices) == 1 and sp.issparse(matrices[0]):
        A = matrices[0].tocsr()
        return np.bincount(A.indices, A.data**2, A.shape[1])[None]
    stacked = np.array([dense(A) for A in matrices])
    return np.einsum("aij,bij->abj", stacked, stacked).reshape(len(matrices) ** 2, -1)


def _has_diagonal_grams(matrices: Sequence[Matrix]) -> bool:
    """Tell whether each row has its entries, in all the matrices, in one column."""
    if not all(map(sp.issparse, matrices)):
        return False
    pattern = matrices[0] if len(matrices) == 1 else sum(map(abs, matrices))
    return bool(np.diff(pattern.tocsr().indptr).max() <= 1)
