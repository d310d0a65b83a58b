"""The detected structure of an operator, and how it passes through sums, products and stacks."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import signal

from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec.operators.blur import BlurOperator
from kronprec.operators.boundary import Boundary
from kronprec.operators.expansion import Structured
from kronprec.operators.kronecker_sum import KroneckerSum, leading_terms
from kronprec.operators.products import Matrix, Term, dense

#: Returns at most so many Kronecker terms, and no more than reach a relative error.
Expand = Callable[[int, float], list[Term]]

#: Above this relative error a randomized SVD finds the terms, which is faster and less accurate.
_ROUGH_RTOL = 1e-7
#: Before it is recompressed, a product of two sums may hold this many times the terms that are wanted, or as many as
#: fill the second number of entries. More would be more accurate, and take more memory.
_SPARE_TERMS = 4
_HELD_ENTRIES = 2**24
#: Until it does, the longer sum is cut to this share of its terms.
_SHRINK = 3 / 4


def _no_blur() -> None:
    return None


@dataclass(frozen=True)
class DetectedStructure:
    """The structure of a real operator between images with equally many axes. Its expensive parts are lazy."""

    dims: Shape
    dimsd: Shape
    terms: Expand | None = None
    #: Gives the invariant blur that acts like it, at least away from the edges, or on average if it varies.
    blur: Callable[[], BlurOperator | None] = _no_blur
    #: One of our own operators that equals it.
    equivalent: Structured | None = None


def of_structured(K: Structured, blur: Callable[[], BlurOperator | None]) -> DetectedStructure:
    """Return the structure of one of our own operators."""

    def terms(most: int, rtol: float) -> list[Term]:
        return leading_terms(K, most, rtol, rough=rtol > _ROUGH_RTOL, dtype=np.float64).factors

    return DetectedStructure(K.dims, K.dimsd, terms, cache(blur), K)


def of_terms(terms: list[Term]) -> DetectedStructure:
    """Return the structure of a few sparse Kronecker products, which are all kept."""
    return replace(of_term(terms[0]), terms=lambda most, rtol: terms)


def of_term(term: Term, blur: Callable[[], BlurOperator | None] = _no_blur) -> DetectedStructure:
    """Return the structure of a single Kronecker product."""
    dimsd, dims = zip(*(A.shape for A in term), strict=True)
    return DetectedStructure(dims, dimsd, lambda most, rtol: [term], cache(blur))


@lru_cache(maxsize=16)
def identity(dims: Shape) -> DetectedStructure:
    """Return the structure of the identity."""
    return of_term(tuple(map(eye, dims)), lambda: BlurOperator(np.ones([1] * len(dims)), dims))


@lru_cache(maxsize=16)
def eye(size: int) -> Matrix:
    """Return the sparse identity, which is shared and must not be written to."""
    return sp.eye_array(size, format="csr")


def multiple(scale: float, A: DetectedStructure) -> DetectedStructure:
    """Return the structure of ``scale · A``."""
    if scale == 1:
        return A

    def blur() -> BlurOperator | None:
        K = A.blur()
        return K.with_kernel(scale * K.psf, K.center) if K is not None and scale else None

    scaled = _combined(A.dims, A.dimsd, [A], lambda terms: [(scale * F, *rest) for F, *rest in terms], blur)
    is_blur = A.equivalent is not None and A.equivalent is A.blur()
    return replace(scaled, equivalent=scaled.blur()) if is_blur else scaled


def product(A: DetectedStructure, B: DetectedStructure) -> DetectedStructure:
    """Return the structure of ``A @ B``."""

    def terms(left: list[Term], right: list[Term]) -> list[Term]:
        return [tuple(F @ G for F, G in zip(s, t, strict=True)) for s, t in itertools.product(left, right)]

    def blur() -> BlurOperator | None:
        K = A.blur()
        J = B.blur()
        if K is None or J is None:
            return None
        # Where the input is larger than the output, only taps that stay inside it count.
        if B.dims != A.dimsd:
            psf = signal.convolve(K.psf, J.psf)
            center = np.add(K.center, J.center)
            crop = [_valid_taps(operator) for operator in (K, J)]
            box = tuple(slice(a.start + b.start, a.stop + b.stop - 1) for a, b in zip(*crop, strict=True))
            return _blur(psf[box], A.dimsd, "unknown", center - [side.start for side in box])
        boundary = max(K, J, key=lambda operator: operator.kernel.size).boundary
        return _blur(signal.convolve(K.psf, J.psf), A.dimsd, boundary, np.add(K.center, J.center))

    return _combined(B.dims, A.dimsd, [A, B], terms, blur, multiplies=True)


def _valid_taps(K: BlurOperator) -> list[slice]:
    whole = K.boundary == "unknown"
    return [slice(0, size) if whole else slice(at, at + 1) for size, at in zip(K.psf.shape, K.center, strict=True)]


def total(A: DetectedStructure, B: DetectedStructure) -> DetectedStructure:
    """Return the structure of ``A + B``."""

    def blur() -> BlurOperator | None:
        K = A.blur()
        J = B.blur()
        if K is None or J is None:
            return None
        if A.dims != A.dimsd:
            return _blur(K.psf + J.psf, A.dimsd, "unknown", K.center)
        center = np.maximum(K.center, J.center)
        psf = np.zeros(center + np.maximum(np.subtract(K.psf.shape, K.center), np.subtract(J.psf.shape, J.center)))
        for part in K, J:
            starts = center - part.center
            psf[tuple(map(slice, starts, starts + part.psf.shape))] += part.psf
        return _blur(psf, A.dimsd, max(K, J, key=lambda operator: operator.norm).boundary, center)

    return _combined(A.dims, A.dimsd, [A, B], lambda left, right: left + right, blur)


def transpose(A: DetectedStructure) -> DetectedStructure:
    """Return the structure of ``Aᵀ``."""

    def blur() -> BlurOperator | None:
        K = A.blur() if A.dims == A.dimsd else None
        return None if K is None else K.with_kernel(np.flip(K.psf), tuple(np.subtract(K.psf.shape, K.center) - 1))

    return _combined(A.dimsd, A.dims, [A], lambda terms: [tuple(F.T for F in term) for term in terms], blur)


def stack(blocks: Sequence[DetectedStructure]) -> DetectedStructure | None:
    """Return the structure of a vertical stack, whose blocks' outputs may differ in the first axis alone."""
    if len({block.dimsd[1:] for block in blocks}) > 1:
        return None
    starts = np.cumsum([0, *(block.dimsd[0] for block in blocks)])

    def terms(*lists: list[Term]) -> list[Term]:
        stacked = []
        for block, start, block_terms in zip(blocks, starts[:-1], lists, strict=True):
            embedding = sp.eye_array(starts[-1], block.dimsd[0], k=-start).tocsr()
            stacked += [(embedding @ F, *rest) for F, *rest in block_terms]
        return stacked

    return _combined(blocks[0].dims, (int(starts[-1]), *blocks[0].dimsd[1:]), blocks, terms, _no_blur)


def kronecker(A: DetectedStructure, B: DetectedStructure) -> DetectedStructure:
    """Return the structure of ``A ⊗ B``."""

    def terms(left: list[Term], right: list[Term]) -> list[Term]:
        return [s + t for s, t in itertools.product(left, right)]

    return _combined(A.dims + B.dims, A.dimsd + B.dimsd, [A, B], terms, _no_blur, multiplies=True)


def _combined(
    dims: Shape,
    dimsd: Shape,
    operands: Sequence[DetectedStructure],
    combine: Callable[..., list[Term]],
    blur: Callable[[], BlurOperator | None],
    multiplies: bool = False,
) -> DetectedStructure:
    """Return the structure whose terms are made from those of the operands, and recompressed if they are too many."""
    expansions = [operand.terms for operand in operands if operand.terms]

    def terms(most: int, rtol: float) -> list[Term]:
        lists = [expand(most, rtol) for expand in expansions]
        # A product multiplies the numbers of terms, so the operands' last terms are dropped until it can be held.
        entries_per_term = sum(map(math.prod, zip(dims, dimsd, strict=True)))
        affordable = max(_SPARE_TERMS * most, _HELD_ENTRIES // entries_per_term)
        while math.prod(map(len, lists)) > affordable and len(lists) == 2:
            longer = lists.index(max(lists, key=len))
            lists[longer] = expansions[longer](int(_SHRINK * len(lists[longer])), rtol)
        count = math.prod(map(len, lists)) if multiplies else sum(map(len, lists))
        size = 8 * count * max(sum(F.size for F in each[0]) for each in lists)
        check_room(f"Combining {count} Kronecker terms", size, "ask for fewer terms or a larger rtol")
        found = combine(*lists)
        return found if len(found) <= most else leading_terms(_summed(found), most, rtol).factors

    return DetectedStructure(dims, dimsd, terms if len(expansions) == len(operands) else None, cache(blur))


def _summed(terms: list[Term]) -> KroneckerSum:
    """Return the sum, with an axis's matrices all dense if one of them is, as they then recompress faster."""
    sparse = [all(map(sp.issparse, matrices)) for matrices in zip(*terms, strict=True)]
    return KroneckerSum.adopt([tuple(F if s else dense(F) for F, s in zip(t, sparse, strict=True)) for t in terms])


def _blur(psf: NDArray, shape: Shape, boundary: Boundary, center: Sequence[int] | NDArray) -> BlurOperator | None:
    return BlurOperator(psf, shape, boundary, center=tuple(center)) if psf.any() else None
