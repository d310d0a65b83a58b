"""The Kronecker TSVD preconditioner, in the notation of the paper's section 3. Its section 4.4 tests it.

With ``K = Σ Aᵢ ⊗ Bᵢ``, and the SVD ``A₁ ⊗ B₁ = U₁ Σ₁ V₁ᵀ`` of its first term, ``K = U₁ (Σ₁ + W) V₁ᵀ``. The *corner*
is the paper's ``T = Σ₁,ₖ + W₁₁``: the k × k block of ``Σ₁ + W`` on the k largest entries of Σ₁.

The paper gives no formula for its preconditioner; ours is in the class's docstring. Here P is that preconditioner and
R a Cholesky factor, where the paper has a permutation and the Kronecker rank. Its λ is our damp.

Read `TSVDPreconditioner._build`, `_papers_approximation` and `_factor_corner`, in that order. Steps 1 to 5 are those of
the paper's section 3.1, as in `svd.approximate`. The rest of the file holds two variants for rank 0: a cheaper basis
for large images, and one for a complex PSF.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeGuard

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.precision import LARGE
from kronprec._util.random import generator
from kronprec.operators.base import Operator, OperatorLike
from kronprec.operators.blur import BlurOperator
from kronprec.operators.blur_terms import axis_blurs
from kronprec.operators.contraction import Indices, weighted_block
from kronprec.operators.expansion import Structured, all_terms
from kronprec.operators.kronecker_sum import KroneckerSum, leading_terms, rough_terms
from kronprec.operators.products import by_axis, dense, in_basis, squared_norms
from kronprec.preconditioners.base import ROUNDING, Target, Traits, check_setup, reciprocal
from kronprec.preconditioners.bases import KroneckerBasis
from kronprec.preconditioners.corner import DenseCorner
from kronprec.preconditioners.spectral import SpectralPreconditioner, allows_mixed_precision
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty, Regularizer
from kronprec.svd.approximate import METHODS, Method, check_corner_size
from kronprec.svd.basis import FirstTerm, check_basis_size, largest

#: If the later terms are below this share of the first, P is so nearly exact that single precision would cost an
#: iteration.
_SEPARABLE = 1e-4
#: The set-up holds about so many images, so many dense matrices for each axis, and so many copies of the corner.
_IMAGES = 5
_MATRICES = 6
_CORNER_COPIES = 4


class TSVDPreconditioner(SpectralPreconditioner, kind="TSVDPreconditioner"):
    r"""A preconditioner from the approximate SVD of Garvey, Meng and Nagy, for blurs that are close to separable.

    Let :math:`U_1 \Sigma_1 V_1^T` be the SVD of the first Kronecker term of K, with :math:`\Sigma_1` sorted in
    decreasing order. The *corner* T is the leading `rank` × `rank` block of :math:`U_1^T K V_1`. Then

    .. math::

        P = V_1 \begin{bmatrix} R^{-1} & 0 \\ 0 & D^{-1/2} \end{bmatrix},
        \qquad R^T R \approx T^T T + \mathrm{damp}^2 (L V_k)^T (L V_k),

    where :math:`V_k` holds the first `rank` columns of :math:`V_1`. D is diagonal, with
    :math:`\|K v\|^2 + \mathrm{damp}^2 \|L v\|^2` for each other column v. The diagonal of :math:`R^T R` has those true
    norms too.

    Parameters
    ----------
    K : matrix or LinearOperator
        The forward operator. It must be real, or else a blur by a complex PSF, which needs ``rank=0`` and a positive
        `damp`. Each axis of the image may have up to 16384 pixels.
    rank : int
        The order of the corner, at most 16384. The set-up takes ``32 * rank**2`` bytes. With ``rank=0`` the
        preconditioner is diagonal in the Kronecker basis. That has the cheapest set-up, and is usually fastest for one
        right-hand side.
    damp : float, default 0
        The regularisation parameter. With ``damp=0``, only the `rank` largest singular values are inverted, and the
        others are replaced by the smallest of those, so that the noise is not amplified. Use this with early stopping,
        and with a positive `rank`: otherwise P only rotates and scales.
    method : {"reordering", "baseline", "one-term"}, default "reordering"
        ``"reordering"`` is the method above. The other two have no corner. In place of ``‖K v‖``, ``"baseline"`` takes
        the diagonal of ``U₁ᵀ K V₁``, and ``"one-term"`` takes ``Σ₁``.
    terms : int, optional
        The most Kronecker terms of K to use. By default it takes those that are large enough to matter, up to a limit
        that falls as the image grows.
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those, default "identity"
        The operator L. The members of a list are stacked.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    Attributes
    ----------
    rank : int
        The `rank` that was given.
    method : str
        The `method` that was given.
    terms : int
        How many Kronecker terms were used.

    Raises
    ------
    ValueError
        If `rank` exceeds the number of unknowns, or the set-up would not fit in memory.

    See Also
    --------
    Preconditioner : The members that all preconditioners share.
    approximate_svd : The approximate SVD itself.

    References
    ----------
    C. Garvey, C. Meng and J. G. Nagy, Singular value decomposition approximation via Kronecker summations for imaging
    applications, arXiv:1803.11525, 2018.

    Examples
    --------
    A Gaussian blur is separable, so even rank 0 is exact.

    >>> import kronprec as kp
    >>> problem = kp.gallery.problem("gaussian", (48, 64))
    >>> P = kp.TSVDPreconditioner(problem.K, 0, damp=0.01)
    >>> kp.pcgls(problem.K, problem.b, P).iterations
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
        N = Normal.read(K, damp, regularizer, dims, dimsd)
        self._build(N, rank, method, terms)

    @classmethod
    def of(cls, N: Normal) -> Self:
        """Build it at rank 0, for a normal operator whose structure has been detected.

        :meta private:
        """
        P = cls.__new__(cls)
        cls._build(P, N, 0, "reordering", None)
        return P

    def _build(self, N: Normal, rank: int, method: Method, terms: int | None) -> None:
        check_setup(N, _IMAGES, _MATRICES)
        self.rank = check.integer("rank", rank, 0, N.K.shape[1])
        self.method = check.one_of("method", method, METHODS)
        if terms is not None:
            terms = check.integer("terms", terms, 1)

        # V₁, the factored corner, and ‖Kv‖² for each column v of V₁.
        is_diagonal = self.rank == 0 and method == "reordering" and N.damp > 0
        if is_diagonal and N.data.complex_blur:
            approximation = _complex_blur_approximation(N.data.complex_blur, terms or _COMPLEX_TERMS)
        elif is_diagonal and is_complex_sum(N.K):
            approximation = _complex_approximation(leading_terms(N.K, terms or _COMPLEX_TERMS, _COMPLEX_RTOL))
        elif is_diagonal and N.K.shape[1] >= LARGE:
            approximation = _quick_approximation(N, terms)
        else:
            approximation = _papers_approximation(N, self.rank, method, terms)
        self.terms = approximation.terms

        # D = ‖Kv‖² + damp²‖Lv‖².
        D = approximation.squared_norms + N.damp**2 * N.penalty.diagonal(approximation.V)
        weights = reciprocal(D)

        # P = V₁ · blockdiag(R⁻¹, D^-½), whose products are those of `SpectralPreconditioner`.
        basis = KroneckerBasis(N.dims, approximation.V)
        details = f"{method}, rank {self.rank}, Kronecker terms: {self.terms} (error {approximation.error:.2g})"
        traits = Traits(
            "TSVDPreconditioner",
            details,
            mixed_precision=not approximation.separable and allows_mixed_precision(N, weights),
        )
        super().__init__(Target.of(N), traits, basis, weights, approximation.corner, approximation.box)

    def stored(self) -> tuple[object, ...]:
        return *super().stored(), self.rank, self.method, self.terms

    def restore(self, *data: Any) -> None:
        *spectral, self.rank, self.method, self.terms = data
        super().__init__(*spectral)


class Approximation(NamedTuple):
    """KᴴK in the basis V₁: its diagonal, and its block on the corner."""

    #: V₁, as its factor for each axis.
    V: list[NDArray]
    #: ‖Kv‖² for each column v of V₁, in the shape of the image.
    squared_norms: NDArray
    #: How many Kronecker terms were used.
    terms: int
    #: The relative error of their sum.
    error: float
    #: Whether the first term is all that matters.
    separable: bool
    corner: DenseCorner | None = None
    #: How many leading columns of each axis's factor K acts on. On all others, ‖Kv‖ is taken as 0.
    box: Shape | None = None


def _papers_approximation(N: Normal, rank: int, method: Method, terms: int | None) -> Approximation:
    K = N.kronecker  # K as a blur or a Kronecker sum, which gives its terms on demand.
    check_basis_size(K)
    has_corner = method == "reordering" and rank > 0
    # At full rank the corner takes all rows of a rectangular K, which makes P exact.
    height = K.shape[0] if rank >= min(K.shape) else rank
    if has_corner:
        check_corner_size(rank, height, rank, _CORNER_COPIES, "choose a lower rank")

    # Steps 1 and 2. The Kronecker sum S ≈ K, and the SVD U₁ Σ₁ V₁ᵀ of its first term.
    first = FirstTerm(K, 1 if method == "one-term" else terms)
    S = first.S
    sigma = first.values

    # The squared singular value that goes with each column v of V₁. Outside the corner the paper has Σ̂₀, from Σ₁.
    if method == "reordering":
        squares = squared_norms(S.factors, first.V, np.float64)  # ‖Kv‖²
    elif method == "baseline":
        squares = _padded(first.diagonal() ** 2, K.dims)  # diag(U₁ᵀ K V₁)²
    else:
        squares = _padded(sigma**2, K.dims)  # Σ₁²

    corner = None
    if has_corner:
        # Step 3. The reordering. The paper's permutation is kept as the indices of the largest entries of Σ₁.
        rows = largest(sigma, K.dimsd, height)
        columns = largest(sigma, K.dims, rank)
        # Step 4. T = Σ₁,ₖ + W₁₁, the block of U₁ᵀ K V₁ on those indices.
        T = first.corner(rows, columns)
        # Step 5. Its factorisation, by Cholesky in place of the SVD.
        corner = _factor_corner(T, columns, squares, first.V, N)

    # With no damp, the truncation: no singular value is taken to be below the k-th largest.
    if N.damp == 0:
        kth_largest = np.sort(squares, axis=None)[-max(rank, 1)]
        floor = max(kth_largest, ROUNDING * squares.max())
        squares = np.maximum(squares, floor)
    return Approximation(first.V, squares, len(S.factors), S.error, _inseparability(S) <= _SEPARABLE, corner)


def _factor_corner(T: NDArray, columns: Indices, squares: NDArray, V: list[NDArray], N: Normal) -> DenseCorner:
    """Return the Cholesky factor R of ``TᵀT + damp² (L Vₖ)ᵀ(L Vₖ)``, where Vₖ holds these `columns` of V₁.

    The paper takes the SVD of T. That gives the same ``P Pᵀ`` as a Cholesky factor of TᵀT, which is cheaper to compute
    and can take in any L.
    """
    gram = T.T @ T

    # TᵀT lacks W₂₁ᵀW₂₁, from what K sends outside T's rows. The true column norms restore its diagonal.
    corner_squares = squares[*columns]
    shift = ROUNDING * corner_squares.max() or 1.0
    np.fill_diagonal(gram, np.maximum(gram.diagonal(), corner_squares) + shift)

    # LᵀL is a sum of SᵀS over some Kronecker sums S, and so a sum over each pair of the terms of each S.
    leading_V = [factor[:, : index.max() + 1] for factor, index in zip(V, columns, strict=True)]
    for penalty_terms in N.penalty.squares:
        rotated = in_basis(penalty_terms, leading_V)
        for left, right in itertools.product(rotated, repeat=2):
            gram += weighted_block(left, N.damp**2, right, columns, columns)

    flat_columns = np.ravel(np.ravel_multi_index(columns, N.dims))
    return DenseCorner.of(flat_columns, gram)


def _padded(values: NDArray, dims: Shape) -> NDArray:
    """Return the values in the leading entries of an array of this shape, and zeros in the others."""
    padded = np.zeros(dims)
    padded[*map(slice, values.shape)] = values
    return padded


def _inseparability(S: KroneckerSum) -> float:
    """Return the norm of all later terms, relative to the first."""
    return float(np.linalg.norm(S.weights[1:] / (S.weights[0] or 1.0)))


# ---- Rank 0 on a large image: singular vectors where they matter, and cosines elsewhere ----

#: The terms that are dropped may have this many times the damp as their norm, and at most this share of K's. Fewer
#: terms make the column norms cheaper, and less accurate.
_DROPPED_PER_DAMP = 3
_MOST_DROPPED = 0.1
#: A squared column norm below this share of the penalty's hardly changes the normal matrix.
_NEGLIGIBLE = 0.1
#: The random vectors that estimate the column norms. More are slower, and misjudge fewer cosines.
_PROBES = 16
#: Skipping the columns outside a box saves time if the box holds less than this share of them.
_SMALL_BOX = 0.7


def _quick_approximation(N: Normal, terms: int | None) -> Approximation:
    K = N.kronecker
    check_basis_size(K)
    S, V, box = _quick_basis(K, N.damp, terms, N.penalty)
    separable = _inseparability(S) <= _SEPARABLE
    V_box = [factor[:, :count] for factor, count in zip(V, box, strict=True)]
    squares = _padded(squared_norms(S.factors, V_box, np.float64 if separable else np.float32), K.dims)
    skips_rest = not separable and N.penalty.name == "identity" and math.prod(box) < _SMALL_BOX * squares.size
    return Approximation(V, squares, len(S.factors), S.error, separable, box=box if skips_rest else None)


def _quick_basis(
    K: Structured, damp: float, terms: int | None, L: Penalty
) -> tuple[KroneckerSum, list[NDArray], Shape]:
    """Return the terms that matter at this `damp`, a basis for each axis, and how many of its columns K acts on.

    A blur is almost diagonal in cosines, and reduces most of them to far below `damp`. Those stay as they are, and come
    last. Only the others are rotated to right singular vectors of the first term, which saves most of the set-up.
    """
    rtol = 0.0 if terms else min(_MOST_DROPPED, _DROPPED_PER_DAMP * damp / K.norm)
    S = leading_terms(K, terms or rough_terms(K), rtol, rough=True, dtype=np.float64)
    # There is no use in a basis that is finer than the first term is accurate.
    tolerance = min(_NEGLIGIBLE, _inseparability(S))
    V = []
    box = []
    for axis, (A, peaks) in enumerate(zip(S.factors[0], _peak_norms(S), strict=True)):
        size = len(peaks)
        angles = [np.pi * np.arange(size if other == axis else 1) / size for other in range(len(K.dims))]
        active = peaks >= tolerance * damp**2 * np.ravel(L.symbol(angles))
        active[0] = True
        count = np.count_nonzero(active)

        # Each row holds the cosine coefficients of one basis vector.
        A_active = fft.dct(dense(A), norm="ortho")[:, active]
        coefficients = np.zeros((size, size))
        coefficients[:count, active] = np.linalg.eigh(A_active.T @ A_active).eigenvectors.T
        coefficients[np.arange(count, size), ~active] = 1
        V.append(fft.idct(coefficients, norm="ortho", overwrite_x=True).T)
        box.append(int(count))
    return S, V, tuple(box)


def _peak_norms(S: KroneckerSum) -> list[NDArray]:
    """Estimate, for each cosine of each axis, the largest ‖Kv‖² of a product v that has it as a factor."""
    rng = generator()
    energies = []  # For each axis, ‖Aᵢc‖² for each term i and cosine c.
    for matrices, size in zip(by_axis(S.factors), S.dimsd, strict=True):
        probes = rng.standard_normal((_PROBES, size))
        sketches = fft.dct([probes @ A for A in matrices], norm="ortho")
        energies.append(np.mean(sketches**2, axis=1))
    greatest = np.array([energy.max(axis=1) for energy in energies])
    peaks = []
    for axis, energy in enumerate(energies):
        other_axes = np.delete(greatest, axis, axis=0).prod(axis=0)
        peaks.append(other_axes @ energy)
    return peaks


# ---- Rank 0 for a complex PSF, or complex factors ----

#: The column norms take this many terms by default, at a cost that grows as its square; or fewer, if those reach this
#: relative error.
_COMPLEX_TERMS = 4
_COMPLEX_RTOL = 1e-8


def is_complex_sum(K: Operator) -> TypeGuard[KroneckerSum]:
    """Tell whether K is a Kronecker sum with a complex factor."""
    return isinstance(K, KroneckerSum) and K.dtype.kind == "c"


def _complex_blur_approximation(K: BlurOperator, most_terms: int) -> Approximation:
    """The factors of each term are the blurs along one axis by the singular vectors of the PSF."""
    check_basis_size(K)
    expansion = all_terms(K.kernel)
    count = expansion.count(most_terms, _COMPLEX_RTOL)
    terms = list(zip(*axis_blurs(expansion, count, K.axes), strict=True))
    return _complex_approximation(KroneckerSum.decomposed(terms, expansion.weights, expansion.errors[count - 1], K))


def _complex_approximation(S: KroneckerSum) -> Approximation:
    check_basis_size(S)
    V = [np.linalg.eigh(dense(A.conj().T @ A).astype(np.complex128)).eigenvectors for A in S.factors[0]]
    squares = squared_norms(S.factors, V, np.complex128)
    return Approximation(V, squares, len(S.factors), float(S.error), _inseparability(S) <= _SEPARABLE)
