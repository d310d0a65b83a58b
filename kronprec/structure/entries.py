"""The entries of an operator, to rounding: as Kronecker terms where it has them, and otherwise as one matrix."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import pylops
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.bands import extents
from kronprec._util.checks import Shape
from kronprec._util.memory import check_room, fits
from kronprec._util.precision import in_double
from kronprec._util.random import generator
from kronprec.operators.base import OPERATORS, Operator, as_operator
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Matrix, Term, kron_apply, outer, sparse_kron, total
from kronprec.structure.expression import declared_blur, is_patched, split
from kronprec.structure.form import eye
from kronprec.structure.matrix import MOST_PROBED, by_columns, explicit
from kronprec.structure.penalty import Blend, Custom, Penalty
from kronprec.structure.response import MOST_NEIGHBOURS

#: The bytes for each entry of a sparse matrix, with the copies that are made while it is built.
ENTRY_BYTES = 40
#: Terms are multiplied out up to this many entries. More take seconds, and suggest that the result is not sparse.
_MOST_ENTRIES = 2**26
#: A sparse Gram matrix is summed from at most this many products of two entries, which take a few seconds.
_MOST_PAIRS = 2**30
#: A probe's products agree to this many roundings. More would let small entries be dropped.
_PROBE_ROUNDINGS = 64
#: A sum keeps enough digits if it is at least this share of the most that its terms allow.
_LEAST_SHARE = 1e-7
#: The spacings of the lattices that are tried in turn. Each serves rows that span at most so many pixels on an axis.
_PERIODS = (1, 2, 3, 4, 5, 7, 11, 21, 41, 129)


def exact_terms(A: Operator, dims: Shape) -> list[Term] | None:
    """Return terms that add up to A, if they are cheap to find. A plain matrix is a term of one factor.

    `dims` is the shape that A's input may have, if A does not know it.
    """
    dims = dims if len(A.dims) == 1 and math.prod(dims) == A.shape[1] else A.dims
    matrix = explicit(A)
    if matrix is not None:
        return [(in_double(matrix),)]
    if isinstance(A, KroneckerSum):
        products = [tuple(map(_factor_entries, term)) for term in A.factors]
        return None if any(F is None for term in products for F in term) else products
    inner = getattr(A, "wrapped", A)
    if type(inner) is pylops.Identity and A.shape[0] == A.shape[1] and not is_patched(inner):
        return [tuple(map(eye, dims))]
    blur = declared_blur(A)
    if blur is not None:  # On an image, its products by FFT are far cheaper than any work on its entries.
        is_short = len(blur.dims) == 1 and blur.kernel.size**2 * A.shape[0] <= _MOST_PAIRS
        return [(in_double(sp.csr_array(blur.tosparse())),)] if is_short else None
    top = split(A)
    if top.kind not in ("product", "sum", "stack", "kronecker") or is_patched(inner):
        matrix = _probed(A, dims)
        return None if matrix is None else [(matrix,)]

    operands = []
    for operand in top.operands:
        terms = exact_terms(operand, dims)
        if terms is None:
            return None
        operands.append(terms)
    combine = {"product": _product, "sum": _sum, "stack": _stack, "kronecker": _kronecker}[top.kind]
    found: list[Term] | None = operands[0]
    for terms in operands[1:]:
        found = combine(found, terms) if found else None
    if found is None or top.scale == 1:
        return found
    return [(top.scale * F, *rest) for F, *rest in found]


def _factor_entries(F: Matrix | Operator) -> Matrix | None:
    return sparse_matrix(as_operator(F), F.shape[1:], 0) if isinstance(F, OPERATORS) else in_double(F)


def _shapes(terms: list[Term]) -> list[Shape]:
    return [F.shape for F in terms[0]]


def _product(left: list[Term], right: list[Term]) -> list[Term] | None:
    if [columns for _, columns in _shapes(left)] == [rows for rows, _ in _shapes(right)]:
        pairs = list(itertools.product(left, right))
        if all(_is_cheap_product(F, G) for s, t in pairs for F, G in zip(s, t, strict=True)):
            return [tuple(F @ G for F, G in zip(s, t, strict=True)) for s, t in pairs]
        return None
    if max(count_entries(left), count_entries(right)) > _MOST_ENTRIES or not (is_sparse(left) and is_sparse(right)):
        return None
    return _product([(expanded(left),)], [(expanded(right),)])


def _is_cheap_product(F: Matrix, G: Matrix) -> bool:
    """Tell whether the product is sure to have few enough entries."""
    if sp.issparse(F) and sp.issparse(G):
        return _row_counts(G)[sp.csr_array(F).indices].sum() <= _MOST_ENTRIES
    return F.shape[0] * G.shape[1] <= _MOST_ENTRIES


def _sum(left: list[Term], right: list[Term]) -> list[Term] | None:
    if _shapes(left) == _shapes(right):
        return left + right
    return [(expanded(left) + expanded(right),)] if count_entries(left + right) <= _MOST_ENTRIES else None


def _stack(left: list[Term], right: list[Term]) -> list[Term] | None:
    if count_entries(left + right) > _MOST_ENTRIES:
        return None
    return [(sp.vstack([expanded(left), expanded(right)], "csr"),)]


def _kronecker(left: list[Term], right: list[Term]) -> list[Term]:
    return [s + t for s, t in itertools.product(left, right)]


def _probed(A: Operator, dims: Shape) -> sp.csr_array | None:
    """Return A's matrix if each row has its entries on nearby pixels, in whatever order the rows come.

    The columns are taken a lattice at a time (Curtis, Powell and Reid), with a spacing that grows until it serves.
    """
    pixels = np.arange(A.shape[1]).reshape(dims)
    for period in _PERIODS:
        phases = list(np.ndindex(*np.minimum(period, dims)))
        if len(phases) > MOST_NEIGHBOURS:
            break
        lattices = (pixels[*(slice(at, None, period) for at in phase)].ravel() for phase in phases)
        found = list(itertools.takewhile(len, (_lone_entries(A, lattice) for lattice in lattices)))
        if len(found) == len(phases):
            values, rows, columns = map(np.concatenate, zip(*found, strict=True))
            return sp.csr_array((in_double(values), (rows, columns)), A.shape)
    return None


def _lone_entries(A: Operator, columns: NDArray) -> tuple[NDArray, ...]:
    """Return the values, rows and columns of A's entries in these columns; or nothing, if a row has two of them.

    A product with ones gives the values, one with a ramp gives their columns, and a random one checks both.
    """
    probes = np.zeros((3, A.shape[1]))
    probes[:, columns] = [np.ones(len(columns)), np.arange(len(columns)), generator().uniform(1, 2, len(columns))]
    values, ramp, check = (A.apply_flat(probe[None])[0] for probe in probes)
    places = np.divide(ramp, values, out=np.zeros_like(ramp), where=values != 0).real
    found = columns[np.rint(places.clip(0, len(columns) - 1)).astype(int)]
    rounding = _PROBE_ROUNDINGS * np.finfo(A.dtype).eps
    misses = np.abs(check - values * probes[2, found])
    if not np.all(misses <= rounding * np.abs(values).max()):
        return ()
    # An FFT leaves rounding in place of a zero, and that does not predict the check.
    rows = np.flatnonzero(misses < np.abs(values) * math.sqrt(rounding))
    return values[rows], rows, found[rows]


def _row_counts(A: Matrix) -> NDArray:
    return np.diff(sp.csr_array(A).indptr) if sp.issparse(A) else np.count_nonzero(A, axis=1)


def count_entries(terms: list[Term]) -> int:
    """Return a bound on the entries of their sum that are not zero."""
    return sum(math.prod(int(_row_counts(F).sum()) for F in term) for term in terms)


def is_sparse(terms: list[Term]) -> bool:
    """Tell whether their Gram matrix is sure to be sparse, and cheap to form entry by entry."""
    size = math.prod(columns for _, columns in _shapes(terms))
    if len(terms[0]) > 1 and not RowTensor.suits(terms):
        return False
    entries = max(math.prod(map(_gram_entries, term)) for term in terms)
    return entries <= min(size**2 / 2, max(_MOST_ENTRIES, MOST_NEIGHBOURS * size)) and fits(ENTRY_BYTES * entries)


def _count_pairs(A: Matrix) -> float:
    return float(np.square(_row_counts(A), dtype=float).sum())


def _gram_entries(A: Matrix) -> float:
    """Return a bound on the entries of AᴴA; or infinity, if its rows hold too many pairs of entries."""
    pairs = _count_pairs(A)
    if pairs > _MOST_PAIRS:
        return math.inf
    first, last = extents(sp.csr_array(A)[np.flatnonzero(_row_counts(A))])
    return min(pairs, A.shape[1] * min(2.0 * (last - first).max(initial=0) + 1, A.shape[1]))


def expanded(terms: list[Term]) -> sp.csr_array:
    """Return their sum as a new sparse matrix, with no stored zeros."""
    check_room("The operator as a sparse matrix", ENTRY_BYTES * count_entries(terms), "take a smaller piece")
    matrix = sp.csr_array(total(map(sparse_kron, terms)), copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def sparse_matrix(A: Operator, dims: Shape, most_columns: int) -> sp.csr_array | None:
    """Return A's matrix. If it has no terms, that takes a product for each column, of up to `most_columns`."""
    terms = exact_terms(A, dims)
    if terms is not None:
        return expanded(terms)
    if A.shape[1] > most_columns:
        return None
    check_room("The operator as a matrix", ENTRY_BYTES * math.prod(A.shape), "take a smaller piece")
    return sp.csr_array(in_double(by_columns(A.apply_flat, A.dims, max(A.shape))))


def penalty_matrix(L: Penalty, most_columns: int) -> sp.csr_array | None:
    """Return L's matrix, as `sparse_matrix` does."""
    if isinstance(L, Custom):
        return sparse_matrix(L.L, L.dims, most_columns)
    blocks = [sp.csr_array((0, math.prod(L.dims)))]
    if not isinstance(L, Blend):
        return sp.vstack(blocks + list(map(expanded, L.squares)), "csr")
    for factor, part in L.parts:
        matrix = penalty_matrix(part, most_columns)
        if matrix is None:
            return None
        blocks.append(factor * matrix)
    return sp.vstack(blocks, "csr")


def sparse_gram(penalty: Penalty) -> sp.csr_array | None:
    """Return the real part of LᴴL, if that is sparse or small."""
    is_small = math.prod(penalty.dims) <= MOST_PROBED
    if penalty.summands:
        is_cheap = is_small or all(is_sparse(each.terms) for each in penalty.summands)
        return total(each.block() for each in penalty.summands) if is_cheap else None
    L = penalty_matrix(penalty, MOST_PROBED)
    return (L.conj().T @ L).real if L is not None and (is_small or is_sparse([(L,)])) else None


class RowTensor:
    """The products of two entries from one row of a Kronecker sum S, kept for each axis by itself.

    They give ``SᴴWS`` and ``diag(S Z Sᴴ)`` without forming S, as in the array models of Currie, Durbán and Eilers.
    """

    def __init__(self, terms: list[Term]) -> None:
        self._terms = [tuple(map(sp.csr_array, term)) for term in terms]
        self._dimsd, self._dims = zip(*_shapes(terms), strict=True)

    @staticmethod
    def suits(terms: list[Term]) -> bool:
        """Tell whether they have several axes, and whether each axis's products fit."""
        pairs = max(_count_pairs(F) for term in terms for F in term)
        return len(terms[0]) > 1 and pairs <= _MOST_ENTRIES and fits(2 * ENTRY_BYTES * pairs)

    def _pairs(self) -> Iterator[tuple[tuple[Matrix, ...], NDArray, NDArray]]:
        """Yield for each pair of terms the axes' products, and the two columns of S that each product combines."""
        strides = [math.prod(self._dims[axis + 1 :]) for axis in range(len(self._dims))]
        for s, t in itertools.product(self._terms, repeat=2):
            products, *places = zip(*map(_row_products, s, t), strict=True)
            first, second = (outer(list(map(np.multiply, each, strides)), np.add) for each in places)
            if first.size:
                yield products, first, second

    def gram(self, weights: NDArray) -> sp.csr_array:
        """Return ``SᴴWS``."""
        if len(self._dims) == 1:
            S = total(term[0] for term in self._terms)
            return sp.csr_array(S.conj().T @ (sp.diags_array(weights.ravel()) @ S))
        shape = (math.prod(self._dims),) * 2
        gram = sp.csr_array(shape)
        for products, first, second in self._pairs():
            values = kron_apply([G.T for G in products], weights.reshape(self._dimsd))
            gram = gram + sp.csr_array((values.ravel(), (second.ravel(), first.ravel())), shape)
        return gram

    def span(self, places: NDArray) -> int:
        """Return how far apart two entries of a row can be, if the columns are moved to these places."""
        return max((int(np.abs(places[i] - places[j]).max()) for _, i, j in self._pairs()), default=0)

    def diagonal(self, entries: Callable[[NDArray, NDArray], NDArray]) -> NDArray | None:
        """Return ``diag(S Z Sᴴ)``, where ``entries(i, j)`` gives those of a definite Z; or None if the sums cancel."""
        diagonal = np.zeros(self._dimsd)
        for products, first, second in self._pairs():
            diagonal += kron_apply(products, entries(first, second)).real
        pixels = np.arange(math.prod(self._dims)).reshape(self._dims)
        deviations = np.sqrt(entries(pixels, pixels).real)
        bound = total(kron_apply(list(map(abs, term)), deviations) for term in self._terms) ** 2
        return diagonal.ravel() if np.all(diagonal >= _LEAST_SHARE * bound) else None


def _row_products(A: sp.csr_array, B: sp.csr_array) -> tuple[sp.csr_array, NDArray, NDArray]:
    """Return the matrix of ``A[r, i] · conj(B[r, j])``, with a column for each (i, j) that occurs, and i and j."""
    entries = A.tocoo()
    partners = B[entries.row].tocoo()  # A row of B for each entry of A.
    keys = entries.col[partners.row].astype(np.int64) * B.shape[1] + partners.col
    pairs, columns = np.unique(keys, return_inverse=True)
    values = entries.data[partners.row] * partners.data.conj()
    products = sp.csr_array((values, (entries.row[partners.row], columns)), (A.shape[0], len(pairs)))
    return products, pairs // B.shape[1], pairs % B.shape[1]
