"""Exact inference from a triangular factor of N, where N is small or banded."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.bands import LEAST_BLOCK, banded_qr, extents, inverse_bands, inverse_diagonal, squared_rows
from kronprec._util.checks import Shape
from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec._util.scaling import scaled, squared
from kronprec._util.threads import norm
from kronprec.inversion.variance_map import summed_squares
from kronprec.operators.base import Operator, flatten
from kronprec.operators.contraction import weighted_block
from kronprec.operators.products import Term, dense
from kronprec.preconditioners.banded import bands_of, narrowest
from kronprec.preconditioners.cholesky import BandedTriangle, divide
from kronprec.structure.entries import (
    RowTensor,
    count_entries,
    exact_terms,
    expanded,
    is_sparse,
    penalty_matrix,
    sparse_matrix,
)
from kronprec.structure.matrix import by_columns, formed_in
from kronprec.structure.normal import Normal

#: Up to this many unknowns, a dense N is factored and inverted in about a second.
MOST_DENSE = 3000
#: Up to this many, it is ready about as soon as a few solves are. A blur's N is factored only so far, as its draws
#: are cheap.
QUICK_DENSE = 1024
#: The most work, as ``unknowns · width²``, on a band. The variances then take about twenty seconds.
MOST_WORK = 2**36
#: A factor and the work on it hold about this many bytes for each entry.
_BYTES_PER_ENTRY = 24
#: Cholesky's factor serves while rounding moves the variances and the log determinant by less than this. A lower limit
#: would call more often on the QR factorisation, which takes ten times as long.
_CHOLESKY_ERROR = 1e-7
#: N counts as singular if rounding could move them by more than this even then.
_SINGULAR_ERROR = 1e-3
#: The random vectors that estimate that error. Four fall short by a factor of 100 once in 5000 times.
_PROBES = 4
#: A solve with a band takes about as long, for each entry, as this many units of work in Takahashi's recurrence.
_SOLVE_WORK = 4
#: A batch of solves holds about this many numbers.
_BATCH_ENTRIES = 2**19
#: The steps of iterative refinement after a solve. Each multiplies the error by at most `_SINGULAR_ERROR`.
_REFINEMENTS = 2
_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class DenseFactor:
    """A lower triangle C. Unlike a preconditioner's, it is not inverted, which would take as long again."""

    lower: NDArray

    @property
    def nbytes(self) -> int:
        return self.lower.nbytes

    @property
    def log_det(self) -> float:
        return float(np.log(self.lower.diagonal().real).sum())

    def solve(self, rows: NDArray, adjoint: bool) -> NDArray:
        """Divide each row by C or by Cᴴ."""
        return linalg.solve_triangular(self.lower, rows.T, "C" if adjoint else "N", lower=True, check_finite=False).T

    def inverse(self) -> NDArray:
        return linalg.get_lapack_funcs("trtri", (self.lower,))(self.lower, lower=True)[0]


Triangle = DenseFactor | BandedTriangle


@dataclass(frozen=True)
class Gram:
    """``AᴴA``, dense or sparse, with what gives A itself if the product has lost too many digits."""

    matrix: NDArray | sp.csr_array
    rows: Callable[[], sp.csr_array]
    dims: Shape
    #: The relative error of the matrix's entries.
    rounding: float = _EPS
    #: Its width in some order of the unknowns, and that order, if they are known.
    band: tuple[int, NDArray] | None = None

    @cached_property
    def _band(self) -> tuple[int, NDArray | None]:
        """Its width, and the order of the unknowns. That is None for a dense factor."""
        if self.band:
            return self.band
        size = self.matrix.shape[0]
        width, order = narrowest(self.matrix, self.dims) if sp.issparse(self.matrix) else (size, None)
        return (size, None) if 3 * width > size and size <= MOST_DENSE else (width, order)

    @property
    def work(self) -> int:
        return self.matrix.shape[0] * self._band[0] ** 2

    @property
    def nbytes(self) -> int:
        return _BYTES_PER_ENTRY * self.matrix.shape[0] * (self._band[0] + 1)

    def factor(self) -> Triangle | None:
        """Return the C with ``C Cᴴ = AᴴA``, or None if that is singular.

        Nothing is added to the diagonal, as it is for a preconditioner.
        """
        with suppress(np.linalg.LinAlgError):
            C = self._cholesky()
            if self._condition(C) < math.sqrt(_CHOLESKY_ERROR / self.rounding):
                return C
        with suppress(np.linalg.LinAlgError):
            C = self.orthogonal_factor()
            if _EPS * self._condition(C) < _SINGULAR_ERROR:
                return C
        return None

    def _cholesky(self) -> Triangle:
        order = self._band[1]
        if order is None:
            return DenseFactor(linalg.cholesky(dense(self.matrix), lower=True, check_finite=False))
        lower = sp.tril(self.matrix[order][:, order], format="coo")
        if not lower.nnz:
            raise np.linalg.LinAlgError("the matrix is zero")
        bands = linalg.cholesky_banded(bands_of(lower), overwrite_ab=True, lower=True, check_finite=False)
        return BandedTriangle(bands, order)

    def orthogonal_factor(self) -> Triangle:
        """Return C from the QR factorisation of A."""
        order = self._band[1]
        bands = banded_qr(self.rows() if order is None else self.rows()[:, order])
        if not bands[0].all():
            raise np.linalg.LinAlgError("a pivot is zero")
        if order is not None:
            return BandedTriangle(bands, order)
        return DenseFactor(sp.dia_array((bands, -np.arange(len(bands))), self.matrix.shape).toarray())

    def _condition(self, C: Triangle) -> float:
        """Estimate ``‖C⁻¹D‖`` in Frobenius' norm, where D holds the norms of A's columns. It has no units.

        Times the relative error of A's columns, it bounds the error of the log determinant and the relative error of
        each variance. Its square does the same for the error of AᴴA's entries.
        """
        sizes = np.sqrt(self.matrix.diagonal().real)
        with np.errstate(all="ignore"):
            solved = C.solve(sizes * generator().standard_normal((_PROBES, len(sizes))), adjoint=False)
            return float(np.linalg.norm(solved)) / math.sqrt(_PROBES)


def least_work(dims: Shape) -> int:
    """Return about the least work on a grid's factor. Its band is mostly at least as wide as its cross-section."""
    size = math.prod(dims)
    return size * (size // max(dims)) ** 2


class FactoredForm:
    """``N = C Cᴴ``. The factor is computed when it is first needed, so its `work` can be read before."""

    def __init__(self, N: Normal, gram: Gram, L: sp.csr_array) -> None:
        self.N = N
        #: The penalty's matrix, times the damp.
        self.L = L
        self.work = gram.work
        self.gram = gram

    @classmethod
    def find(cls, unweighted: Normal, weights: NDArray | None, N: Normal) -> "FactoredForm | None":
        """Return it if N is small or banded. The first two arguments are N without its weights, and those."""
        K = unweighted.K
        size = K.shape[1]
        W = np.ones(K.shape[0]) if weights is None else weights.ravel()
        terms = exact_terms(K, N.dims)
        is_local = terms is not None and is_sparse(terms)
        if not is_local and size > (QUICK_DENSE if terms is None and N.data.is_blurred else MOST_DENSE):
            return None
        penalty = penalty_matrix(N.penalty, MOST_DENSE) if N.damp else sp.csr_array((0, size))
        if penalty is None:
            return None
        L = N.damp * penalty

        def rows() -> sp.csr_array:
            A = sparse_matrix(K, N.dims, size) if terms is None else expanded(terms)
            return sp.vstack([scaled(A, np.sqrt(W), None)[np.flatnonzero(W)], L], "csr")

        if terms is not None and is_local and is_sparse([(L,)]):
            gram = Gram(RowTensor(terms).gram(W) + L.conj().T @ L, rows, N.dims)
        elif size <= MOST_DENSE:
            data, rounding = _dense_gram(terms, W, N)
            root = L if is_sparse([(L,)]) else L.toarray()
            gram = Gram(data + root.conj().T @ root, rows, N.dims, rounding)
        else:
            return None
        return cls(N, gram, L) if gram.work <= MOST_WORK and fits(gram.nbytes) else None

    @cached_property
    def _factor(self) -> Triangle | None:
        return self.gram.factor()

    @property
    def is_definite(self) -> bool:
        """Whether N has a factor that keeps some digits. The other members need one."""
        return self._factor is not None

    @property
    def _C(self) -> Triangle:
        assert self._factor is not None
        return self._factor

    def log_det(self) -> float:
        return 2 * self._C.log_det

    def solve(self, Z: NDArray) -> NDArray:
        """Return N⁻¹ times a stack."""
        return divide(self._C, flatten(Z)).reshape(Z.shape) if len(Z) else Z

    def draws(self, E: NDArray) -> NDArray:
        """Turn a stack of white noise into one with covariance N⁻¹."""
        return self._C.solve(flatten(E), adjoint=True).reshape(E.shape)

    def least_objective(self, b: NDArray) -> float:
        """Return the minimum of ``‖Kx − b‖² + damp²‖Lx‖²``, by the corrected seminormal equations."""
        K = self.N.K
        x = np.zeros(K.shape[1])
        misfit = b.reshape(1, -1)
        for _ in range(1 + _REFINEMENTS):
            x = x + self.solve(K.apply_flat(misfit, adjoint=True) - self.L.conj().T @ (self.L @ x))[0]
            misfit = b.reshape(1, -1) - K.apply_flat(x[None])
        return norm(misfit) ** 2 + norm(self.L @ x) ** 2

    def variance(self, B: Operator | None) -> NDArray | None:
        """Return ``diag(B N⁻¹ Bᴴ)``, where None is the identity; or None if that would take too long."""
        C = self._C
        if B is None:
            return self._diagonal
        terms = exact_terms(B, self.N.dims)
        if terms is None:
            return self._by_products(B)
        # Taking one axis at a time is worth its set-up if B is large beside the factor.
        is_large = B.shape[0] > B.shape[1] if isinstance(C, DenseFactor) else count_entries(terms) > C.bands.size
        found = self._by_axes(RowTensor(terms)) if is_large and RowTensor.suits(terms) else None
        if found is not None:
            return found
        if isinstance(C, BandedTriangle) and (len(terms[0]) == 1 or is_sparse(terms)):
            return self._by_rows(expanded(terms), C)
        return self._by_products(B)

    def noise_variance(self, B: Operator | None) -> NDArray:
        """Return ``diag(B N⁻¹ KᴴK N⁻¹ Bᴴ)``, which takes a solve for each row of B."""
        count = self.N.K.shape[1] if B is None else B.shape[0]
        units = self._unit_vectors(count, max(self.N.K.shape))
        rows = units if B is None else (B.apply_flat(E, adjoint=True) for E in units)
        return np.concatenate([squared_rows(self.N.K.apply_flat(self.solve(Z))) for Z in rows])

    @cached_property
    def _diagonal(self) -> NDArray:
        C = self._C
        return squared_rows(C.inverse().T) if isinstance(C, DenseFactor) else inverse_diagonal(C.bands)[self._places]

    @cached_property
    def _places(self) -> NDArray:
        """Where each unknown stands in the band."""
        assert isinstance(self._C, BandedTriangle)
        assert self._C.order is not None
        return np.argsort(self._C.order)

    def _by_axes(self, tensor: RowTensor) -> NDArray | None:
        """Sum the variances from the entries of N⁻¹, unless those lie far outside the band or the sums cancel."""
        C = self._C
        if isinstance(C, DenseFactor):
            root = C.inverse()
            Z = root.conj().T @ root
            return tensor.diagonal(lambda i, j: Z[i, j])
        places = self._places
        width = tensor.span(places)
        if width > max(2 * len(C.bands), LEAST_BLOCK):
            return None
        bands = inverse_bands(C.bands, width)

        def entries(i: NDArray, j: NDArray) -> NDArray:
            below = places[i] - places[j]
            lower = bands[np.abs(below), np.minimum(places[i], places[j])]
            return np.where(below < 0, lower.conj(), lower)

        return tensor.diagonal(entries)

    def _by_rows(self, B: sp.csr_array, C: BandedTriangle) -> NDArray | None:
        """Take B's short rows by the recurrence, and each long one by a solve, divided so as to take least work."""
        if np.diff(B.indptr).max() <= 1:
            return squared(B) @ self._diagonal
        size = B.shape[1]
        filled = np.flatnonzero(np.diff(B.indptr))
        rows = B[filled][:, C.order]
        first, last = extents(rows)
        by_span = np.argsort(last - first, kind="stable")
        widths = np.maximum((last - first)[by_span], max(len(C.bands), LEAST_BLOCK)).astype(float)
        solves = np.arange(len(filled), -1, -1)
        work = size * np.append(0, widths**2) + _SOLVE_WORK * C.bands.size * solves
        short, long = np.split(by_span, [np.argmin(work)])
        if work.min() > 4 * MOST_WORK:  # That leaves room for rows that span twice the band.
            return None
        variances = np.zeros(B.shape[0])
        if len(short):
            variances[filled[short]] = inverse_diagonal(C.bands, rows[short])
        step = max(_BATCH_ENTRIES // size, 1)
        for start in range(0, len(long), step):
            chosen = filled[long[start : start + step]]
            variances[chosen] = squared_rows(C.solve(B[chosen].toarray().conj(), adjoint=False))
        return variances

    def _by_products(self, B: Operator) -> NDArray | None:
        """Take a product and a solve for each of B's rows, or for each of its columns if those are fewer."""
        C = self._C
        rows, columns = B.shape
        solve_work = _SOLVE_WORK * C.bands.size if isinstance(C, BandedTriangle) else 0
        if min(B.shape) * (solve_work + LEAST_BLOCK * max(B.shape)) > MOST_WORK:
            return None
        units = self._unit_vectors(min(B.shape), max(B.shape))
        if rows < columns:
            return np.concatenate([squared_rows(C.solve(B.apply_flat(E, adjoint=True), adjoint=False)) for E in units])
        if isinstance(C, BandedTriangle):
            return summed_squares(B.apply_flat(C.solve(E, adjoint=True)) for E in units)
        batches = np.array_split(C.inverse(), min(1 + columns * rows // _BATCH_ENTRIES, columns))
        return summed_squares(B.apply_flat(part.conj()) for part in batches)

    @staticmethod
    def _unit_vectors(size: int, longest: int) -> Iterator[NDArray]:
        step = max(_BATCH_ENTRIES // longest, 1)
        return (np.eye(min(step, size - start), size, start) for start in range(0, size, step))


def _dense_gram(terms: list[Term] | None, weights: NDArray, N: Normal) -> tuple[NDArray, float]:
    """Return KᴴWK as a dense matrix, and the relative error of its entries."""
    term = terms[0] if terms and len(terms) == 1 else ()
    if len(term) == 1:
        A = scaled(term[0], np.sqrt(weights), None)
        return dense(A.conj().T @ A), _EPS
    if term and all(F.dtype.kind == "f" for F in term):
        factors = tuple(map(dense, term))
        dimsd, dims = zip(*(F.shape for F in factors), strict=True)
        pixels = np.unravel_index(np.arange(N.K.shape[1]), dims)
        return weighted_block(factors, weights.reshape(dimsd), factors, pixels, pixels), _EPS
    return by_columns(N.data_product, N.dims, max(N.K.shape)), float(np.finfo(formed_in(N)).eps)
