"""A prior covariance C as an operator that is never formed: its products, and where they are known, its entries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.checks import Shape
from kronprec._util.precision import in_double
from kronprec._util.scaling import reciprocal_scales
from kronprec.operators.base import ROUNDINGS, Operator, OperatorLike, agree, as_matrix, as_operator, describe
from kronprec.operators.blur import BlurOperator
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Matrix, Term, is_diagonal, outer, total, unraveled
from kronprec.structure.covariance import Covariance, formed_covariance
from kronprec.structure.decompose import decompose
from kronprec.structure.definiteness import kernel_range, krylov_range, term_range
from kronprec.structure.detector import Dims, StructureDetector
from kronprec.structure.expression import declared_blur, factors, input_dims, split
from kronprec.structure.matrix import explicit
from kronprec.structure.penalty import known_dims
from kronprec.structure.probes import LONGEST_AXIS

#: A product by FFTs takes as long as so many dense operations for each pixel.
_FFT_FLOPS = 2000
#: And one with a matrix as so many for each entry, if it waits for memory.
_ENTRY_FLOPS = 40


@dataclass(frozen=True, eq=False)
class CovarianceOperator:
    """C on images of one shape. Unless it is `opaque`, it is the sum of its `terms` and of its kernel."""

    C: Operator
    dims: Shape
    #: Kronecker products. A plain matrix is a product of one factor.
    terms: list[Term]
    #: The stationary part: its value at each lag from ``1 − size`` to ``size − 1`` along each axis.
    kernel: NDArray | None

    @classmethod
    def read(cls, C: Any, dims: Shape) -> "CovarianceOperator | None":
        """Check the argument: the factors of a Kronecker product in a list, or any matrix or operator."""
        if C is None:
            return None
        if _is_listed(C):
            C = KroneckerSum.adopt([tuple(as_matrix("covariance", F) for F in C)])
        K = as_operator(C, "covariance")
        size = math.prod(dims)
        if K.shape != (size, size):
            raise ValueError(
                f"covariance must be square, {size}×{size} for x of shape {dims}, not {describe(K.shape)}."
            )
        parts = _parts(K, dims) or []
        terms = [part for part in parts if isinstance(part, tuple)]
        kernels = [part for part in parts if not isinstance(part, tuple)]
        found = cls(K, dims, terms, total(kernels) if kernels else None)
        if not found.norm:
            raise ValueError("covariance is zero, which leaves nothing to solve for.")
        return found

    @property
    def eps(self) -> float:
        """The precision in which the user gave it."""
        return float(np.finfo(self.C.dtype).eps)

    @property
    def opaque(self) -> bool:
        return not self.terms and self.kernel is None

    @cached_property
    def norm(self) -> float:
        """About ‖C‖, or more. It is found by checking that C is a covariance: by its parts, if each of them is one."""
        ranges = list(map(term_range, self.terms))
        if self.kernel is not None:
            ranges.append(kernel_range(self.kernel))
        if ranges and not any(each.fault(self.eps) for each in ranges):
            return sum(each.greatest for each in ranges)
        whole = ranges[0] if len(ranges) == 1 else krylov_range(self.C.matvec, self.C.shape[0])
        if whole.fault(self.eps):
            raise ValueError(whole.fault(self.eps))
        return whole.greatest

    @cached_property
    def product(self) -> Term | None:
        """Its factors, if it is a single Kronecker product or a plain matrix."""
        if self.kernel is not None:
            return None if self.terms else _toeplitz_factors(self.kernel, self.eps)
        if len(self.terms) > 1:
            return None
        if self.terms and (len(self.terms[0]) > 1 or is_diagonal(self.terms[0][0])):
            return self.terms[0]
        return _kronecker_factors(self.C, self.dims) or (self.terms[0] if self.terms else None)

    @cached_property
    def factored(self) -> Covariance:
        """Its eigenvectors. For those it is formed, unless it is a single product."""
        return Covariance.of(self.product or (formed_covariance(self.C),), self.dims, self.eps)

    @cached_property
    def has_root(self) -> bool:
        """Whether `factored` succeeds, found by trying it. A kernel that was cut off may have none."""
        try:
            return bool(self.factored)
        except ValueError:
            return False

    @property
    def is_cheap_to_factor(self) -> bool:
        """Whether `factored` takes at most some seconds."""
        return self.product is not None or self.C.shape[0] <= LONGEST_AXIS

    @property
    def flops(self) -> float:
        """The dense operations that take as long as a product."""
        size = self.C.shape[0]
        matrices = [F for term in self.terms for F in term]
        by_terms = sum(F.size * max(2 * size / F.shape[0], _ENTRY_FLOPS) for F in matrices)
        return by_terms + _FFT_FLOPS * size * (self.kernel is not None or self.opaque)

    @property
    def lookups(self) -> int:
        """How many numbers are looked up for each entry."""
        return sum(map(len, self.terms)) + (self.kernel is not None)

    def entries(self, rows: NDArray, columns: NDArray) -> NDArray:
        """Return ``C[rows, columns]``, for flat indices that broadcast against each other."""
        found = [_term_entries(term, rows, columns) for term in self.terms]
        if self.kernel is not None:
            lags = self._lags
            found.append(self.kernel.take((lags[rows] + self.kernel.size // 2) - lags[columns]))
        return total(found)

    @cached_property
    def _lags(self) -> NDArray:
        """Each pixel's flat index in an array of the kernel's shape."""
        assert self.kernel is not None
        return np.arange(self.kernel.size).reshape(self.kernel.shape)[*map(slice, self.dims)].ravel()

    def coordinates(self) -> list[NDArray]:
        """Return where the nodes lie along each axis, on a scale on which equal steps lose equal correlation."""
        pixels = np.arange(self.C.shape[0]).reshape(self.dims)
        found = []
        for axis in range(len(self.dims)):
            line = pixels[*(slice(None) if other == axis else size // 2 for other, size in enumerate(self.dims))]
            deviations = np.sqrt(np.abs(self.entries(line, line))) + np.finfo(np.float64).tiny ** 0.25
            correlations = np.abs(self.entries(line[1:], line[:-1])) / (deviations[1:] * deviations[:-1])
            found.append(np.append(0, np.sqrt(np.maximum(1 - correlations, self.eps)).cumsum()))
        return found


# ---- Reading the parts ----


def _parts(K: Operator, dims: Shape) -> list[Term | NDArray] | None:
    """Return the terms and the kernels that add up to K; or None if a part of it is neither."""
    scale, chain = factors(K)
    if len(chain) > 1:
        return None
    top = split(chain[0])
    if top.kind == "sum":
        operands = [_parts(operand, dims) for operand in top.operands]
        found = [part for parts in operands for part in parts or []] if all(operands) else None
    else:
        found = _leaf(chain[0], dims)
    if found is None or scale == 1:
        return found
    return [(scale * part[0], *part[1:]) if isinstance(part, tuple) else scale * part for part in found]


def _leaf(K: Operator, dims: Shape) -> list[Term | NDArray] | None:
    if isinstance(K, KroneckerSum):
        if K.dims != K.dimsd:
            raise ValueError(f"covariance must have square factors, not those of {K!r}.")
        _check_axes(K.dims, dims)
        return [tuple(map(in_double, term)) for term in K.factors]
    matrix = explicit(K)
    if matrix is not None:
        return [(in_double(matrix),)]
    blur = declared_blur(K)
    if blur is None:
        detector = StructureDetector(_self_adjoint(K), "covariance")
        diagonal = detector.diagonal(detector.A)
        if diagonal is not None:
            return [(sp.diags_array(diagonal, format="csr"),)]
        blur = detector.image_probe(detector.A, dims, dims).exact_blur
    elif len(dims) > 1 and len(blur.dims) > 1 and blur.dims != dims:
        raise ValueError(f"covariance is a kernel on a grid of shape {blur.dims}, but x has the shape {dims}.")
    is_stationary = blur is not None and blur.boundary in ("zero", "periodic") and blur.dims == dims
    return [_kernel_of(blur)] if blur is not None and is_stationary and agree(K, blur) else None


def _self_adjoint(K: Operator) -> Operator:
    """Return K with its own product as the adjoint's, which a user's covariance need not have."""
    return as_operator(spla.LinearOperator(K.shape, K.matvec, K.matvec, K.matmat, K.dtype, K.matmat))


def _check_axes(sizes: Shape, dims: Shape) -> None:
    """Refuse factors that do not follow the axes. One may span neighbouring axes, and several may share an axis."""
    ends = set(np.cumprod(sizes)) | {1}
    axis_ends = set(np.cumprod(dims)) | {1}
    if not (ends <= axis_ends or axis_ends <= ends):
        raise ValueError(
            f"covariance has factors of orders {sizes}, but x has the shape {dims}; give one factor for each axis, in "
            "the order of the axes."
        )


def _kernel_of(K: BlurOperator) -> NDArray:
    """Return its value at each lag that two pixels can have."""
    lags = [np.arange(1 - size, size) for size in K.dims]
    if K.boundary == "periodic":
        response = K.apply_flat(np.eye(1, K.shape[1])).reshape(K.dims)
        return response[np.ix_(*lags)]
    padded = np.pad(in_double(K.psf), [(size, size) for size in K.dims])
    return padded[np.ix_(*(lag + size + at for lag, size, at in zip(lags, K.dims, K.center, strict=True)))]


def _term_entries(term: Term, rows: NDArray, columns: NDArray) -> NDArray:
    orders = [F.shape[0] for F in term]
    found = []
    for F, i, j in zip(term, unraveled(rows, orders), unraveled(columns, orders), strict=True):
        if sp.issparse(F):
            i, j = np.broadcast_arrays(i, j)
            found.append(F[i.ravel(), j.ravel()].reshape(i.shape))
        else:
            found.append(F[i, j] if not F.flags.c_contiguous else F.take(i * len(F) + j))
    return reduce(np.multiply, found)


# ---- A single product ----


def _kronecker_factors(C: Operator, dims: Shape) -> Term | None:
    """Return a matrix for each axis, if probing shows that C is their product."""
    if len(dims) == 1 or C.dtype.kind == "c":
        return None
    matrix = explicit(C)
    # A sparse matrix's rearrangement has only two sides, so a volume's is probed.
    is_probed = matrix is None or (sp.issparse(matrix) and len(dims) > 2)
    S = decompose(_self_adjoint(C) if is_probed else matrix, 1, dims=dims)
    # They are compared on the scale of each unknown's own deviation.
    inverse = as_operator(sp.diags_array(reciprocal_scales(np.sqrt(np.abs(S.diagonal()))).astype(C.dtype)))
    return S.factors[0] if agree(inverse @ C @ inverse, inverse @ S @ inverse) else None


def _toeplitz_factors(kernel: NDArray, eps: float) -> Term | None:
    """Return a matrix for each axis, if the kernel is separable and they are semidefinite but for rounding."""
    center = tuple(lags // 2 for lags in kernel.shape)
    variance = kernel[center].real
    if kernel.ndim == 1 or max(center) >= LONGEST_AXIS or not variance > 0:
        return None
    lines = [kernel[*center[:axis], :, *center[axis + 1 :]] / variance for axis in range(kernel.ndim)]
    if np.abs(variance * outer(lines) - kernel).max() > ROUNDINGS * eps * variance:
        return None
    first, *others = (linalg.toeplitz(line[at:]) for line, at in zip(lines, center, strict=True))
    if any(values[0] < -ROUNDINGS * eps * values[-1] for values in map(np.linalg.eigvalsh, (first, *others))):
        return None
    return variance * first, *others


# ---- The arguments that go with it ----


def shape_for(A: OperatorLike, dims: Dims, C: object) -> Dims:
    """Return `dims`. If it is not given and A does not know the image's shape, the covariance may."""
    if dims is not None or C is None:
        return dims
    K = as_operator(A, "A")
    own = input_dims(K)
    if len(own) > 1:
        return None
    shape = tuple(np.shape(F)[0] for F in C) if _is_listed(C) else known_dims(C, K.shape[1])
    return shape if math.prod(shape) == K.shape[1] and shape != own else None


def check_alone(C: object, regularizer: object) -> None:
    """Refuse a covariance that comes with a regulariser."""
    if C is not None and not (isinstance(regularizer, str) and regularizer == "identity"):
        raise ValueError("covariance takes the place of a regularizer; give one or the other.")


def _is_listed(C: object) -> TypeGuard[Sequence[Matrix]]:
    """Tell whether C is given as the list of its Kronecker factors."""
    return isinstance(C, list | tuple) and bool(C) and all(sp.issparse(F) or np.ndim(F) == 2 for F in C)
