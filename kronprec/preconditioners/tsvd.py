"""The Kronecker TSVD preconditioner."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import checks as check
from kronprec._util.precision import LARGE
from kronprec._util.random import generator
from kronprec.operators.base import OperatorLike, Precisions
from kronprec.operators.blur import BlurOperator
from kronprec.operators.contraction import Indices, weighted_block
from kronprec.operators.expansion import Structured, all_terms
from kronprec.operators.kronecker_sum import KroneckerSum, leading_terms, rough_terms
from kronprec.operators.products import by_axis, dense, in_basis, kron_apply, squared_norms
from kronprec.preconditioners.base import in_parts
from kronprec.preconditioners.corner import Corner, CorneredPreconditioner
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty, Regularizer
from kronprec.svd.approximate import METHODS, Method, check_corner_size
from kronprec.svd.basis import FirstTerm, check_basis_size, largest

#: So many terms give the diagonal for a complex PSF.
_COMPLEX_TERMS = 4
#: Unless the first term is as exact as this, single precision costs no iteration.
_EXACT = 1e-4


class TSVDPreconditioner(CorneredPreconditioner):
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

    _images = 5
    _matrices = 6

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
        if N.data.complex_blur and (rank, method) == (0, "reordering") and self.damp:
            return self._build_complex(N.data.complex_blur, check.integer("terms", terms or _COMPLEX_TERMS, 1))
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
        rough = inseparability(S) > _EXACT
        d, active = np.zeros(K.dims), [Q[:, side] for Q, side in zip(V, box, strict=True)]
        if method == "reordering":
            d[box] = squared_norms(S.factors, active, np.float32 if quick and rough else np.float64)
        else:
            values = first.diagonal() if method == "baseline" else first.values
            d[tuple(map(slice, values.shape))] = values**2

        penalty, floor = self.damp**2 * self.penalty.diagonal(V), 0.0
        if self.damp == 0:
            floor = max(np.sort(d, axis=None)[-max(self.rank, 1)], 1e-14 * d.max())
        if has_corner:
            columns = largest(first.values, K.dims, self.rank)
            T = first.corner(largest(first.values, K.dimsd, height), columns)
            self.corner = self._factor(T, d[*columns], V, columns)

        self._invert(np.maximum(d, floor) + penalty, exact=not rough)
        self.bases = [Precisions(Q) for Q in V]

        # Where every weight outside the box is 1 / damp², M needs no product with those columns.
        self.flat = self.damp**-2 if rough and self.penalty.name == "identity" and d[box].size < 0.7 * d.size else 0.0
        self.active = [Precisions(Q) for Q in active] if self.flat else []
        self.excess = Precisions(self.weights.array[box] - self.flat) if self.flat else self.weights

    def _build_complex(self, K: BlurOperator, most: int) -> None:
        """A complex blur's terms are the blurs along each axis by its PSF's own singular vectors."""
        check_basis_size(K)
        found = all_terms(K.kernel)
        count = found.count(most, 1e-8)
        lines = [vectors[:count] for vectors in found.vectors]
        lines[0] = found.weights[:count, None] * lines[0]
        factors = [axis.fold(axis.toeplitz(taps[:, ::-1]).copy(), -1) for axis, taps in zip(K.axes, lines, strict=True)]
        V = [np.linalg.eigh(A[0].conj().T @ A[0]).eigenvectors for A in factors]
        d = squared_norms(list(zip(*factors, strict=True)), V, np.complex128)
        self._invert(d + self.damp**2 * self.penalty.diagonal(V), exact=found.errors[0] <= _EXACT)
        self.bases, self.mixes, self.flat = [Precisions(Q) for Q in V], True, 0.0
        self.rank, self.method, self.terms, self.remainder = 0, "reordering", count, float(found.errors[count - 1])

    def _sources(self, N: Normal) -> list[Any]:
        return super()._sources(N) if self.corner is None else []  # A corner is worth storing.

    def fill(self, contents: dict[str, Any]) -> Self:
        if isinstance(contents.get("corner"), tuple):  # Up to format 3 it held its columns' indices, and C⁻ᵀ.
            columns, inverse = contents["corner"]
            panel = Precisions(inverse.array[:, :0]), Precisions(inverse.array.T)
            contents = contents | {"corner": Corner(np.ravel_multi_index(columns, contents["dims"]), (panel,))}
        return super().fill(contents)

    def _factor(self, T: NDArray, norms: NDArray, V: list[NDArray], columns: Indices) -> Corner:
        gram = T.T @ T
        # What K sends outside T's rows is missing from TᵀT. The column norms put it back on the diagonal.
        np.fill_diagonal(gram, np.maximum(gram.diagonal(), norms) + (1e-14 * norms.max() or 1.0))
        box = [Q[:, : index.max() + 1] for Q, index in zip(V, columns, strict=True)]
        for square in self.penalty.squares:
            for A, B in itertools.product(in_basis(square, box), repeat=2):
                gram += weighted_block(A, self.damp**2, B, columns, columns)
        flat = np.ravel(np.ravel_multi_index(columns, self.dims))
        return Corner(flat[:0]).extended(flat, lambda rows: gram[rows, : rows.stop])

    @in_parts
    def precondition(self, S: NDArray) -> NDArray:
        if not self.flat:
            return super().precondition(S)
        V = [Q[S.dtype] for Q in self.active]
        Z = kron_apply(V, self.excess[S.dtype] * kron_apply([Q.T for Q in V], S))
        Z += self.flat * S
        return Z

    def _details(self) -> str:
        return f"{self.method}, rank {self.rank}, Kronecker terms: {self.terms} (error {self.remainder:.2g})"


# A quick basis for the Kronecker preconditioner: singular vectors where they matter, cosines elsewhere.

#: A squared column norm below this share of the penalty's hardly changes the normal matrix.
_NEGLIGIBLE = 0.1
_PROBES = 16


def quick_basis(
    K: Structured, damp: float, terms: int | None, L: Penalty
) -> tuple[KroneckerSum, list[NDArray], tuple[slice, ...]]:
    """Return the terms that matter at this `damp`, a basis for each axis, and the box of columns that K acts on.

    A blur is almost diagonal in cosines, and damps most of them far below `damp`. Those stay as they are, and come
    last. Only the others are turned into right singular vectors of the first term, which saves the bulk of the set-up.
    """
    rtol = 0.0 if terms else min(0.1, 3 * damp / K.norm)
    S = leading_terms(K, terms or rough_terms(K), rtol, rough=True, dtype=np.float64)
    # There is no use in a basis that is finer than the first term is accurate.
    tolerance = min(_NEGLIGIBLE, inseparability(S))
    bases, box = [], []
    for axis, (A, peaks) in enumerate(zip(S.factors[0], _peak_norms(S), strict=True)):
        size = len(peaks)
        angles = [np.pi * np.arange(size if other == axis else 1) / size for other in range(len(K.dims))]
        active = peaks >= tolerance * damp**2 * np.ravel(L.symbol(angles))
        active[0] = True
        block, count = fft.dct(dense(A), norm="ortho")[:, active], np.count_nonzero(active)
        rows = np.zeros((size, size))
        rows[:count, active] = np.linalg.eigh(block.T @ block).eigenvectors.T
        rows[np.arange(count, size), ~active] = 1
        bases.append(fft.idct(rows, norm="ortho", overwrite_x=True).T)
        box.append(slice(count))
    return S, bases, tuple(box)


def inseparability(S: KroneckerSum) -> float:
    """Return the norm of all later terms, relative to the first."""
    return float(np.linalg.norm(S.weights[1:] / (S.weights[0] or 1.0)))


def _peak_norms(S: KroneckerSum) -> list[NDArray]:
    """Estimate, for each cosine of each axis, the largest ‖Kv‖² of a product v that has it as a factor."""
    rng, energies = generator(), []
    for matrices, size in zip(by_axis(S.factors), S.dimsd, strict=True):
        probes = rng.standard_normal((_PROBES, size))
        energies.append(np.mean(fft.dct([probes @ A for A in matrices], norm="ortho") ** 2, axis=1))
    tops = np.array([energy.max(axis=1) for energy in energies])
    return [np.delete(tops, axis, axis=0).prod(axis=0) @ energy for axis, energy in enumerate(energies)]
