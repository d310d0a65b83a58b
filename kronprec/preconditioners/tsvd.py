"""The Kronecker TSVD preconditioner."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.precision import LARGE
from kronprec._util.random import generator
from kronprec.operators.base import OperatorLike
from kronprec.operators.blur import BlurOperator
from kronprec.operators.contraction import Indices, weighted_block
from kronprec.operators.expansion import Structured, all_terms
from kronprec.operators.kronecker_sum import KroneckerSum, leading_terms, rough_terms
from kronprec.operators.products import by_axis, dense, in_basis, squared_norms
from kronprec.preconditioners.base import Target, Traits, check_setup, reciprocal
from kronprec.preconditioners.bases import KroneckerBasis
from kronprec.preconditioners.corner import DenseCorner
from kronprec.preconditioners.spectral import SpectralPreconditioner, allows_single
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty, Regularizer
from kronprec.svd.approximate import METHODS, Method, check_corner_size
from kronprec.svd.basis import FirstTerm, check_basis_size, largest

#: So many terms give the diagonal for a complex PSF.
_COMPLEX_TERMS = 4
#: Unless the first term is as exact as this, single precision costs no iteration.
_EXACT = 1e-4
#: The set-up holds about so many images, and so many dense matrices for each axis.
_IMAGES = 5
_MATRICES = 6
#: Skipping the columns outside a box saves time if the box holds less than this share of them.
_SMALL_BOX = 0.7


class TSVDPreconditioner(SpectralPreconditioner, kind="TSVDPreconditioner"):
    """A preconditioner from the approximate SVD of Garvey, Meng and Nagy, for blurs that are close to separable.

    ``P = V₁ · blockdiag(R⁻¹, d^−½)``. V₁ holds the right singular vectors of the first Kronecker term. On the `rank`
    largest of them, R is the Cholesky factor of the normal matrix of the paper's dense corner T. Each other column v is
    scaled by its true norm, ``d = ‖K v‖² + damp²‖L v‖²``.

    Parameters
    ----------
    K : matrix or LinearOperator
        Real; or a blur by a complex PSF, at rank 0 and with a damp.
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

    References
    ----------
    C. Garvey, C. Meng and J. G. Nagy, Singular value decomposition approximation via Kronecker summations for imaging
    applications, arXiv:1803.11525, 2018.

    Examples
    --------
    >>> from kronprec import gallery, pcgls
    >>> problem = gallery.problem("gaussian", (48, 64))
    >>> pcgls(problem.K, problem.b, TSVDPreconditioner(problem.K, 0, damp=0.01)).iterations
    1
    """

    rank: int
    method: Method
    terms: int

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
        self._build(Normal.read(K, damp, regularizer, dims, dimsd), rank, method, terms)

    @classmethod
    def of(cls, N: Normal) -> Self:
        """Build it with no corner, for a normal operator that has been read."""
        P = cls.__new__(cls)
        cls._build(P, N, 0, "reordering", None)
        return P

    def _build(self, N: Normal, rank: int, method: Method, terms: int | None) -> None:
        check_setup(N, _IMAGES, _MATRICES)
        self.rank = check.integer("rank", rank, 0, N.K.shape[1])
        self.method = check.one_of("method", method, METHODS)
        terms = None if terms is None else check.integer("terms", terms, 1)
        is_diagonal = self.rank == 0 and method == "reordering" and N.damp > 0
        if is_diagonal and N.data.complex_blur:
            found = _complex_diagonal(N.data.complex_blur, terms or _COMPLEX_TERMS)
        elif is_diagonal and N.K.shape[1] >= LARGE:
            found = _quick_diagonal(N, terms)
        else:
            found = _papers_approximation(N, self.rank, method, terms)
        self.terms = found.terms
        weights = reciprocal(found.squares + N.damp**2 * N.penalty.diagonal(found.V))
        details = f"{method}, rank {self.rank}, Kronecker terms: {found.terms} (error {found.error:.2g})"
        traits = Traits("TSVDPreconditioner", details, single=not found.separable and allows_single(N, weights))
        super().__init__(Target.of(N), traits, KroneckerBasis(N.dims, found.V), weights, found.corner, found.box)

    def stored(self) -> tuple[Any, ...]:
        return *super().stored(), self.rank, self.method, self.terms

    def restore(self, *data: Any) -> None:
        *spectral, self.rank, self.method, self.terms = data
        super().__init__(*spectral)


class Approximation(NamedTuple):
    """KᴴK in the basis V₁."""

    V: list[NDArray]
    #: ‖Kv‖² for each column v.
    squares: NDArray
    #: How many Kronecker terms were used, the error that they leave, and whether the first is all that matters.
    terms: int
    error: float
    separable: bool
    corner: DenseCorner | None = None
    #: Outside this leading box, the diagonal of N is that of the penalty alone.
    box: Shape | None = None


def _papers_approximation(N: Normal, rank: int, method: Method, terms: int | None) -> Approximation:
    K = N.kronecker
    check_basis_size(K)
    has_corner = method == "reordering" and rank > 0
    # At full rank the corner takes all rows of a rectangular K, which makes P exact.
    height = K.shape[0] if rank >= min(K.shape) else rank
    if has_corner:
        check_corner_size(rank, height, rank, 4, "choose a lower rank")

    # The SVD of the first term, U₁ Σ₁ V₁ᵀ.
    first = FirstTerm(K, 1 if method == "one-term" else terms)
    if method == "reordering":
        squares = squared_norms(first.S.factors, first.V, np.float64)
    else:
        values = first.diagonal() if method == "baseline" else first.values
        squares = np.zeros(K.dims)
        squares[*map(slice, values.shape)] = values**2

    # The corner T: the block of U₁ᵀ K V₁ where Σ₁ is largest.
    corner = None
    if has_corner:
        rows = largest(first.values, K.dimsd, height)
        columns = largest(first.values, K.dims, rank)
        corner = _factored(first.corner(rows, columns), squares[*columns], N, first.V, columns)

    # With no damp, the singular values past the rank-th are held at that one.
    if N.damp == 0:
        last = np.sort(squares, axis=None)[-max(rank, 1)]
        squares = np.maximum(squares, max(last, 1e-14 * squares.max()))
    S = first.S
    return Approximation(first.V, squares, len(S.factors), S.error, inseparability(S) <= _EXACT, corner)


def _factored(T: NDArray, squares: NDArray, N: Normal, V: list[NDArray], columns: Indices) -> DenseCorner:
    """Factor ``TᵀT + damp²LᵀL`` on the corner's columns."""
    gram = T.T @ T
    # What K sends outside T's rows is missing from TᵀT. The column norms put it back on the diagonal.
    np.fill_diagonal(gram, np.maximum(gram.diagonal(), squares) + (1e-14 * squares.max() or 1.0))
    box = [Q[:, : index.max() + 1] for Q, index in zip(V, columns, strict=True)]
    for square in N.penalty.squares:
        for A, B in itertools.product(in_basis(square, box), repeat=2):
            gram += weighted_block(A, N.damp**2, B, columns, columns)
    flat = np.ravel(np.ravel_multi_index(columns, N.dims))
    return DenseCorner().extended(flat, lambda rows: gram[rows, : rows.stop])


def _quick_diagonal(N: Normal, terms: int | None) -> Approximation:
    K = N.kronecker
    check_basis_size(K)
    S, V, box = quick_basis(K, N.damp, terms, N.penalty)
    separable = inseparability(S) <= _EXACT
    inside = [Q[:, :count] for Q, count in zip(V, box, strict=True)]
    squares = np.zeros(K.dims)
    squares[*map(slice, box)] = squared_norms(S.factors, inside, np.float64 if separable else np.float32)
    skips = not separable and N.penalty.name == "identity" and math.prod(box) < _SMALL_BOX * squares.size
    return Approximation(V, squares, len(S.factors), S.error, separable, box=box if skips else None)


def _complex_diagonal(K: BlurOperator, most: int) -> Approximation:
    """A complex blur's terms are the blurs along each axis by its PSF's own singular vectors."""
    check_basis_size(K)
    found = all_terms(K.kernel)
    count = found.count(most, 1e-8)
    lines = [vectors[:count] for vectors in found.vectors]
    lines[0] = found.weights[:count, None] * lines[0]
    factors = [axis.fold(axis.toeplitz(taps[:, ::-1]).copy(), -1) for axis, taps in zip(K.axes, lines, strict=True)]
    V = [np.linalg.eigh(A[0].conj().T @ A[0]).eigenvectors for A in factors]
    squares = squared_norms(list(zip(*factors, strict=True)), V, np.complex128)
    return Approximation(V, squares, count, float(found.errors[count - 1]), found.errors[0] <= _EXACT)


# A quick basis for the Kronecker preconditioner: singular vectors where they matter, cosines elsewhere.

#: A squared column norm below this share of the penalty's hardly changes the normal matrix.
_NEGLIGIBLE = 0.1
_PROBES = 16


def quick_basis(K: Structured, damp: float, terms: int | None, L: Penalty) -> tuple[KroneckerSum, list[NDArray], Shape]:
    """Return the terms that matter at this `damp`, a basis for each axis, and the box of columns that K acts on.

    A blur is almost diagonal in cosines, and damps most of them far below `damp`. Those stay as they are, and come
    last. Only the others are turned into right singular vectors of the first term, which saves the bulk of the set-up.
    """
    rtol = 0.0 if terms else min(0.1, 3 * damp / K.norm)
    S = leading_terms(K, terms or rough_terms(K), rtol, rough=True, dtype=np.float64)
    # There is no use in a basis that is finer than the first term is accurate.
    tolerance = min(_NEGLIGIBLE, inseparability(S))
    bases = []
    box = []
    for axis, (A, peaks) in enumerate(zip(S.factors[0], _peak_norms(S), strict=True)):
        size = len(peaks)
        angles = [np.pi * np.arange(size if other == axis else 1) / size for other in range(len(K.dims))]
        active = peaks >= tolerance * damp**2 * np.ravel(L.symbol(angles))
        active[0] = True
        block = fft.dct(dense(A), norm="ortho")[:, active]
        count = np.count_nonzero(active)
        rows = np.zeros((size, size))
        rows[:count, active] = np.linalg.eigh(block.T @ block).eigenvectors.T
        rows[np.arange(count, size), ~active] = 1
        bases.append(fft.idct(rows, norm="ortho", overwrite_x=True).T)
        box.append(int(count))
    return S, bases, tuple(box)


def inseparability(S: KroneckerSum) -> float:
    """Return the norm of all later terms, relative to the first."""
    return float(np.linalg.norm(S.weights[1:] / (S.weights[0] or 1.0)))


def _peak_norms(S: KroneckerSum) -> list[NDArray]:
    """Estimate, for each cosine of each axis, the largest ‖Kv‖² of a product v that has it as a factor."""
    rng = generator()
    energies = []
    for matrices, size in zip(by_axis(S.factors), S.dimsd, strict=True):
        probes = rng.standard_normal((_PROBES, size))
        energies.append(np.mean(fft.dct([probes @ A for A in matrices], norm="ortho") ** 2, axis=1))
    tops = np.array([energy.max(axis=1) for energy in energies])
    return [np.delete(tops, axis, axis=0).prod(axis=0) @ energy for axis, energy in enumerate(energies)]
