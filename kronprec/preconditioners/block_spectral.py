"""Building the preconditioners that have a small dense block for each vector of a basis."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.factors import cholesky
from kronprec._util.precision import single_suffices
from kronprec._util.threads import norm
from kronprec.operators.kronecker_sum import leading_terms, rough_terms
from kronprec.operators.products import Matrix, Term, by_axis, column_grams, dense, squared_norms, total
from kronprec.preconditioners.base import Choice, Choose, Preconditioner, Target, Traits, check_setup, reciprocal
from kronprec.preconditioners.bases import FourierBasis, KroneckerBasis
from kronprec.preconditioners.setup_cost import deferred, iterations_for
from kronprec.preconditioners.spectral import BlockSpectralPreconditioner, in_columns
from kronprec.structure.description import Square
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import scaled
from kronprec.structure.response import TOEPLITZ_ERROR

#: The most entries in the blocks for all the frequencies, which is 256 MiB.
MOST_ENTRIES = 2**24
#: The Kronecker terms that a volume's blocks leave out hold at most this share of K. The set-up grows as the square of
#: the number that are kept.
_MOST_DROPPED = 0.03
#: If less than this share is left out, P is so nearly exact that single precision would cost an iteration.
_NEARLY_EXACT = 1e-4
#: L is taken as shift invariant if a shift changes its product on at most this share of the pixels, along the edges.
_EDGE_PIXELS = 0.5
#: Each block's diagonal is raised by this many roundings for each of its rows, so that it stays positive definite.
_ROUNDINGS = 10


def column_preconditioner(N: Normal) -> Preconditioner:
    """Return the preconditioner with a Kronecker basis across a volume, and the exact inverse along its shortest axis.

    A microscope's PSF is a double cone, about as deep as the stack. Each lateral frequency then sees its own blur along
    the depth, and no one basis suits them all.
    """
    check_setup(N)
    depth = int(np.argmin(N.dims))
    axes = tuple(axis for axis in range(len(N.dims)) if axis != depth)
    rtol = min(_MOST_DROPPED, N.damp / N.norm)
    S = leading_terms(N.kronecker, rough_terms(N.kronecker), rtol, dtype=np.float64)
    V = _singular_vectors([S.factors[0][axis] for axis in axes])
    squares = [S.factors, *scaled(N.damp, N.penalty.squares)]
    blocks = total(_column_blocks(square, V, depth) for square in squares)
    roots = np.linalg.inv(cholesky(blocks)).mT
    mixed_precision = S.error > _NEARLY_EXACT and single_suffices(N.K.shape[1], (N.norm / N.damp) ** 2, N.norm)
    details = f"exact along axis {depth}, Kronecker terms: {len(S.factors)}"
    traits = Traits("ColumnPreconditioner", details, mixed_precision=mixed_precision)
    basis = KroneckerBasis(tuple(map(len, V)), V)
    return BlockSpectralPreconditioner(Target.of(N), traits, basis, axes, roots)


def band_preconditioner(N: Normal, bands: list[Square]) -> Preconditioner:
    """Return the same for a K that acts on each band of a cube alone, by these terms, while L couples the bands.

    The basis is that of the middle band. Each band's own squared norms in it go on the blocks' diagonals.
    """
    check_setup(N)
    V = _singular_vectors(bands[len(bands) // 2][0])
    blocks = total(_column_blocks(square, V, 0) for square in scaled(N.damp, N.penalty.squares))
    for band, terms in enumerate(bands):
        blocks[..., band, band] += squared_norms(terms, V)
    roots = np.linalg.inv(cholesky(blocks)).mT
    size = N.data.detector.norm
    mixed_precision = single_suffices(N.K.shape[1], (size / N.damp) ** 2, size)
    traits = Traits("ColumnPreconditioner", f"exact across {len(bands)} bands", mixed_precision=mixed_precision)
    basis = KroneckerBasis(tuple(map(len, V)), V)
    return BlockSpectralPreconditioner(Target.of(N), traits, basis, tuple(range(1, len(N.dims))), roots)


def _singular_vectors(matrices: Sequence[Matrix]) -> list[NDArray]:
    """Return each matrix's right singular vectors."""
    return [np.linalg.eigh(A.T @ A).eigenvectors for A in map(dense, matrices)]


def _column_blocks(terms: list[Term], V: list[NDArray], depth: int) -> NDArray:
    """Return ``Σ_ab (B_a v · B_b v)(C_a w · C_b w) A_aᵀA_b`` for each v and w. Pair (b, a) is (a, b) transposed."""
    factors = by_axis(terms)
    A = np.array([dense(each) for each in factors.pop(depth)])
    a, b = np.triu_indices(len(terms))
    products = A[a].mT @ A[b]
    off_diagonal = (a != b)[:, None, None]
    products = (products + products.mT * off_diagonal).reshape(len(a), -1)
    pairs = a * len(terms) + b
    first, *others = (column_grams(matrices, basis)[pairs].T for matrices, basis in zip(factors, V, strict=True))
    rest = np.ones((1, len(pairs)))
    for grams in others:
        rest = (rest[:, None] * grams).reshape(-1, len(pairs))
    blocks = np.array([(row * rest) @ products for row in first])
    return blocks.reshape(*map(len, V), A.shape[2], -1)


def shift_invariant(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a KᴴK that commutes with cyclic shifts along some axes, where no other structure was seen.

    With all axes each block is one number: the symbol of a sampled spectrum, or of a complex periodic blur. The test
    takes one product with KᴴK for each axis that its impulse response does not rule out.
    """
    if N.data.parts or N.native:
        return None
    probe = N.data.detector.probe(N.K)
    x = probe.x.reshape(1, *N.dims)
    image = probe.size * probe.adjoint_product.reshape(1, *N.dims)

    def commutes(axis: int) -> bool:
        if not _may_commute(N, axis):
            return False
        difference = N.data_product(np.roll(x, 1, axis + 1)) - np.roll(image, 1, axis + 1)
        return norm(difference) <= probe.tolerance * norm(image)

    axes = tuple(axis for axis, length in enumerate(N.dims) if length > 1 and commutes(axis))
    order = math.prod(length for axis, length in enumerate(N.dims) if axis not in axes)
    if not axes or order * x.size > MOST_ENTRIES:
        return None
    if N.penalty.name == "custom":  # L must commute with them too, but for its edges.
        stack_axes = [axis + 1 for axis in axes]
        moved = N.penalty.gram(np.roll(x, 1, stack_axes))
        expected = np.roll(N.penalty.gram(x), 1, stack_axes)
        differs = np.abs(moved - expected) > probe.tolerance * np.abs(expected).max()
        if np.mean(differs) > _EDGE_PIXELS:
            return None
    reason = "KᴴK commutes with shifts"
    if order > 1:
        reason += f" along axes {axes}"
    # One product for each column of a block, and then the blocks' factorisations.
    cost = order + iterations_for(4 * order**2 * x.size, N)
    return deferred(partial(_frequency_preconditioner, axes=axes), reason, cost, n_rhs)


def _may_commute(N: Normal, axis: int) -> bool:
    """Tell whether KᴴK may commute with cyclic shifts along an axis, from the products that have been taken."""
    probe = N.data.normal_probe
    form = N.data.toeplitz
    if form is None:
        return probe.may_be_invariant([axis])
    (moved,) = form.apply(np.roll(probe.x, 1, axis)[None])
    # The form's own error adds to the tolerance, as the unmoved product is K's.
    return norm(moved - np.roll(probe.product, 1, axis)) <= 2 * TOEPLITZ_ERROR * norm(probe.product)


def _frequency_preconditioner(N: Normal, axes: Shape) -> Preconditioner:
    """Return the preconditioner with a block for each Fourier mode along these axes, from N's impulse responses."""
    check_setup(N)
    lengths = tuple(N.dims[axis] for axis in axes)
    basis = FourierBasis(lengths, lengths, is_complex=N.dtype.kind == "c")
    across = [length for axis, length in enumerate(N.dims) if axis not in axes]
    # L is periodic only away from the edges, so each impulse stands in the middle.
    middle = [length // 2 for length in lengths]
    columns = []
    for place in np.ndindex(*across):
        impulse = np.zeros(N.dims)
        np.moveaxis(impulse, axes, range(len(axes)))[*middle, *place] = 1
        response = np.roll(N.product(impulse[None]), np.negative(middle), np.add(axes, 1))
        columns.append(in_columns(basis.analyze, axes, response))
    blocks = np.concatenate(columns, axis=-1).astype(np.complex128)
    roots = _inverse_roots((blocks + blocks.conj().mT) / 2, np.finfo(N.K.dtype).eps)
    size = len(columns)
    details = "diagonal in the Fourier basis" if size == 1 else f"a matrix of order {size} for each frequency"
    traits = Traits("FrequencyPreconditioner", details, square=size == 1)
    target = replace(Target.of(N), dtype=N.dtype)
    return BlockSpectralPreconditioner(target, traits, basis, axes, roots)


def _inverse_roots(blocks: NDArray, eps: float) -> NDArray:
    """Return an R with ``R Rᴴ`` the inverse of each block."""
    size = blocks.shape[-1]
    if size == 1:
        return np.sqrt(reciprocal(blocks.real))
    # K and L may share a null vector. The FFT rounds each row's entries to its peak over all frequencies.
    peaks = np.abs(blocks.diagonal(axis1=-2, axis2=-1)).reshape(-1, size).max(axis=0)
    blocks += np.diag(_ROUNDINGS * eps * size * np.where(peaks > 0, peaks, peaks.max()))
    try:
        roots = np.linalg.inv(np.linalg.cholesky(blocks)).conj().mT
    except np.linalg.LinAlgError:  # L is not quite periodic.
        values, vectors = np.linalg.eigh(blocks)
        roots = vectors * np.sqrt(reciprocal(np.abs(values)))[..., None, :]
    return np.ascontiguousarray(roots)
