"""The base class of our operators, which is both a PyLops and a SciPy `LinearOperator`, and its simplest subclasses."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import pylops
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.typing import ArrayLike, DTypeLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.device_array import anywhere, on_device, resident, unwrapped, wrapped
from kronprec._util.libraries import is_foreign
from kronprec._util.memory import check_room
from kronprec._util.random import generator
from kronprec._util.storage import Stored
from kronprec._util.text import printable
from kronprec.operators.composed import device_product

OPERATORS = (pylops.LinearOperator, spla.LinearOperator)
#: An operator of either library.
LibraryOperator: TypeAlias = pylops.LinearOperator | spla.LinearOperator
OperatorLike: TypeAlias = pylops.LinearOperator | spla.LinearOperator | sp.sparray | sp.spmatrix | ArrayLike
#: Two ways to compute one matrix differ by at most this multiple of the machine epsilon.
ROUNDINGS = 1000
#: An entry of a product is taken for rounding error below this multiple of epsilon, relative to the largest. A larger
#: value would drop the faint tails of a PSF, and a smaller one would keep the noise of an FFT.
_ENTRY_ROUNDINGS = 16
#: A product holds about this many vectors at once.
_PRODUCT_VECTORS = 3
#: The steps of the power method that estimate a norm. More would be more accurate, at two products each.
_POWER_STEPS = 3
#: `tosparse` forms dense columns in blocks of this many entries. Larger blocks take fewer calls and more memory.
_BLOCK_ENTRIES = 2**20
#: An FFT's rounding error scales with the operator's norm, so no column's peak counts as less than this share of it.
_LEAST_PEAK = 0.1
#: What PyLops and SciPy keep on every operator, and the settings among those that a user may change.
_LIBRARY_ATTRIBUTES = frozenset(
    "_dims _dimsd _dtype _shape _name _clinear _explicit _forceflat dtype shape Op _xp ndim "
    "matvec_count rmatvec_count matmat_count rmatmat_count".split()
)
_SETTINGS = ("name", "clinear", "forceflat")


@dataclass(frozen=True)
class Layout:
    """The form in which a caller passed vectors: flat or as images, alone or in a batch on a trailing axis."""

    flat: bool
    batch: bool

    @classmethod
    def read(cls, name: str, array: NDArray, dims: Shape) -> tuple[NDArray, "Layout"]:
        """Return `array` as a stack of shape ``(count, *dims)``, and the form that it came in."""
        size = math.prod(dims)
        for flat, batch in (True, False), (False, False), (True, True), (False, True):
            if array.shape[: array.ndim - batch] == ((size,) if flat else dims):
                stack = np.moveaxis(array, -1, 0) if batch else array[None]
                return stack.reshape(len(stack), *dims), cls(flat, batch)
        forms = f"{dims} or ({size},)" if len(dims) > 1 else f"{dims}"
        raise ValueError(
            f"{name} has shape {array.shape}, which does not match the operator: "
            f"it takes {forms}, or a batch of those on a trailing axis."
        )

    def write(self, stack: NDArray) -> NDArray:
        """Return a stack in this form."""
        if self.flat:
            stack = flatten(stack)
        return np.moveaxis(stack, 0, -1) if self.batch else stack[0]


def flatten(stack: NDArray) -> NDArray:
    """Return a stack of images with one row for each."""
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def pieces(X: NDArray, sizes: Iterable[int]) -> list[NDArray]:
    """Return views of consecutive runs of these sizes along the last axis."""
    return [X[..., start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]


def by_parts(product: Callable[[NDArray], NDArray], stack: NDArray) -> NDArray:
    """Apply a real linear map to a stack that may be complex."""
    if stack.dtype.kind != "c":
        return product(stack)
    return product(stack.real) + 1j * product(stack.imag)


def in_precision(array: NDArray, dtype: np.dtype) -> NDArray:
    """Return a real or complex array in the precision of this type."""
    return array.astype(_type_in_precision(array.dtype, dtype), copy=False)


@cache
def _type_in_precision(given: np.dtype, dtype: np.dtype) -> np.dtype:
    precision = np.finfo(dtype).dtype
    return np.result_type(precision, np.complex64) if given.kind == "c" else precision


class Precisions(dict[np.dtype, NDArray]):
    """A constant array, cast once for each type of data that it is to multiply, and copied once to each device."""

    def __init__(self, array: NDArray) -> None:
        self.array = array

    def __missing__(self, dtype: np.dtype) -> NDArray:
        self[dtype] = in_precision(self.array, dtype)
        return self[dtype]

    def like(self, X: NDArray) -> NDArray:
        """Return it in the precision of X, and where X is."""
        if type(X) is np.ndarray or not on_device(X):  # The first test spares NumPy's products a call.
            return self[X.dtype]
        return resident(self.array, X, _type_in_precision(self.array.dtype, X.dtype))

    @cached_property
    def roots(self) -> "Precisions":
        return Precisions(np.sqrt(self.array))


class Operator(Stored, pylops.LinearOperator, spla.LinearOperator, kind="operator"):
    """A linear map from arrays of shape `dims` to arrays of shape `dimsd`.

    It is both a ``pylops.LinearOperator`` and a ``scipy.sparse.linalg.LinearOperator``, and can be combined with
    operators of either library. ``@`` takes a flat vector, an image, or a batch of either on a trailing axis, and
    returns the same form. float32 stays float32, integers become float64, and a real operator takes complex data.
    An array of PyTorch, JAX or CuPy is answered in its own library and on its own device. Inputs are never modified,
    and threads may share an operator.

    Attributes
    ----------
    dims : tuple of int
        The shape of the input.
    dimsd : tuple of int
        The shape of the output.
    shape : tuple of int
        The shape of the matrix, ``(prod(dimsd), prod(dims))``.
    dtype : numpy.dtype
        The type of the matrix's entries.
    """

    # A subclass defines `_forward` and `_backward`. Both take a stack, with the batch on the *leading* axis, so that
    # each image is contiguous. They work in the stack's precision and leave it unchanged. The rest of the package calls
    # `apply` and `apply_real`, which are no part of the public interface. A stack may be a `DeviceArray`.

    dtype: np.dtype
    # Whether a solver may save time by taking this operator's products in single precision.
    mixed_precision = False
    # Whether `_forward` and `_backward` take a complex stack whole, rather than its real and imaginary parts in turn.
    complex_valued = False

    def __init__(self, dims: Shape, dimsd: Shape, dtype: DTypeLike) -> None:
        spla.LinearOperator.__init__(self, dtype, (math.prod(dimsd), math.prod(dims)))
        pylops.LinearOperator.__init__(self, dtype=dtype, dims=dims, dimsd=dimsd)

    def __init_subclass__(cls, kind: str = "") -> None:
        super().__init_subclass__(kind=kind)
        for matrix, vector in ("_matmat", "_matvec"), ("_rmatmat", "_rmatvec"):
            if matrix in vars(cls) and getattr(cls, vector) is getattr(Operator, vector):
                raise TypeError(
                    f"{cls.__name__} overrides {matrix}, which the solvers would ignore; override {vector}."
                )

    def stored(self) -> tuple[Any, ...]:
        return self.dims, self.dimsd, self.dtype

    def other_attributes(self) -> dict[str, object]:
        others = {name: value for name, value in super().other_attributes().items() if name not in _LIBRARY_ATTRIBUTES}
        return others | {name: getattr(self, name) for name in _SETTINGS}

    def _forward(self, X: NDArray, /) -> NDArray:
        raise NotImplementedError

    def _backward(self, Y: NDArray, /) -> NDArray:
        raise NotImplementedError

    @cached_property
    def norm(self) -> float:
        """A rough estimate of the 2-norm, which is never zero."""
        return power_norm(self.apply, (1, *self.dims))

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        """Multiply a real or complex stack, in the wider of its precision and the operator's."""
        stack = stack.astype(np.result_type(self.dtype, stack.dtype), copy=False)
        multiply = self._backward if adjoint else self._forward
        return multiply(stack) if self.complex_valued else by_parts(multiply, stack)

    def apply_real(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        """Multiply a real stack in its own precision. A solver may pass float32 only under `mixed_precision`."""
        return self._backward(stack) if adjoint else self._forward(stack)

    def apply_flat(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        """Multiply a stack of any shape that fits, and return one flat row for each member."""
        return flatten(self.apply(stack.reshape(len(stack), *(self.dimsd if adjoint else self.dims)), adjoint))

    def for_solvers(self) -> "Operator":
        """Return it in a form whose class can be trusted to say what it does.

        :meta private:
        """
        return opaque(self) if overrides(self, "_matvec", "_rmatvec") else self

    def _in_own_library(self, product: Callable[[NDArray], NDArray], x: Any) -> Any:
        """Take a product with another library's array, and return one of that library, on the same device."""

        def checked(X: NDArray) -> NDArray:
            return product(np.asarray(X) if overrides(self, "_matvec", "_rmatvec") else X)  # Those expect NumPy.

        return unwrapped(anywhere(checked, wrapped(x), "this product"))

    # The hooks of SciPy and PyLops. Since SciPy 1.18, their vectors and matrices may come in batches on leading axes.

    def _rows(self, X: ArrayLike, adjoint: bool) -> NDArray:
        X = check.numeric("x", X)
        shape = (*X.shape[:-1], self.shape[adjoint])
        if not X.size:  # FFTs and LAPACK need not accept an empty batch.
            return np.zeros(shape, np.result_type(self.dtype, X.dtype), like=X)
        rows = X.reshape(-1, X.shape[-1])
        if not on_device(X):
            size = _PRODUCT_VECTORS * np.result_type(self.dtype, X.dtype).itemsize * len(rows) * max(self.shape)
            check_room("This product", size, "multiply fewer vectors at once, or smaller ones")
        return self.apply_flat(rows, adjoint).reshape(shape)

    def _vectors(self, x: NDArray, adjoint: bool) -> NDArray:
        if type(x) is not np.ndarray and is_foreign(x):
            return self._in_own_library(partial(self._vectors, adjoint=adjoint), x)
        x = x if x.shape[-1] == self.shape[not adjoint] else np.ravel(x)
        return self._rows(x, adjoint)

    def _columns(self, X: Any, adjoint: bool) -> NDArray:
        if is_foreign(X):
            return self._in_own_library(partial(self._columns, adjoint=adjoint), X)
        X = X if on_device(X) else np.asarray(_densified(X))
        if overrides(self, "_matvec", "_rmatvec"):
            return np.apply_along_axis(self._rmatvec if adjoint else self._matvec, -2, X)
        return self._rows(X.mT, adjoint).mT

    def _matmat(self, X: NDArray, pool: object = None) -> NDArray:
        return self._columns(X, adjoint=False)

    def _rmatmat(self, X: NDArray, pool: object = None) -> NDArray:
        return self._columns(X, adjoint=True)

    def _matvec(self, x: NDArray) -> NDArray:
        return self._vectors(x, adjoint=False)

    def _rmatvec(self, x: NDArray) -> NDArray:
        return self._vectors(x, adjoint=True)

    def matvec(self, x: NDArray) -> NDArray:
        """Return the product ``K x`` with a flat vector.

        Parameters
        ----------
        x : array_like, shape (..., shape[1])
            A flat vector, or a batch of them on leading axes. For an image, use ``K @ x``.

        Returns
        -------
        ndarray, shape (..., shape[0])
            The product with each vector.
        """
        if type(x) is not np.ndarray and is_foreign(x):
            return self._in_own_library(self.matvec, x)
        x = _as_array(x)
        return self._matmat(x.mT).mT if _is_batch(x, self.shape[1]) else super().matvec(x)

    def rmatvec(self, x: NDArray) -> NDArray:
        """Return the product ``Kᴴ x`` of the adjoint with a flat vector.

        Parameters
        ----------
        x : array_like, shape (..., shape[0])
            A flat vector, or a batch of them on leading axes. For an image, use ``K.H @ x``.

        Returns
        -------
        ndarray, shape (..., shape[1])
            The product with each vector.
        """
        if type(x) is not np.ndarray and is_foreign(x):
            return self._in_own_library(self.rmatvec, x)
        x = _as_array(x)
        return self._rmatmat(x.mT).mT if _is_batch(x, self.shape[0]) else super().rmatvec(x)

    def matmat(self, X: NDArray, pool: object = None) -> NDArray:
        """Return the product ``K X`` with a matrix.

        Parameters
        ----------
        X : array_like, shape (..., shape[1], k)
            A dense or sparse matrix whose columns are flat vectors, or a dense batch of them on leading axes.
        pool : object, optional
            Ignored. PyLops passes it.

        Returns
        -------
        ndarray, shape (..., shape[0], k)
            The product with each column.
        """
        if is_foreign(X):
            return self._in_own_library(self.matmat, X)
        X = _as_array(X)
        return self._matmat(X) if self._bypasses_pylops(X, self.shape[1]) else super().matmat(X)

    def rmatmat(self, X: NDArray, pool: object = None) -> NDArray:
        """Return the product ``Kᴴ X`` of the adjoint with a matrix.

        Parameters
        ----------
        X : array_like, shape (..., shape[0], k)
            A dense or sparse matrix whose columns are flat vectors, or a dense batch of them on leading axes.
        pool : object, optional
            Ignored. PyLops passes it.

        Returns
        -------
        ndarray, shape (..., shape[1], k)
            The product with each column.
        """
        if is_foreign(X):
            return self._in_own_library(self.rmatmat, X)
        X = _as_array(X)
        return self._rmatmat(X) if self._bypasses_pylops(X, self.shape[0]) else super().rmatmat(X)

    def _bypasses_pylops(self, X: NDArray, rows: int) -> bool:
        """Tell whether `X` is a batch of matrices, which PyLops would refuse."""
        return X.ndim > 2 and X.shape[-2] == rows

    def _adjoint(self) -> "Operator":
        return Adjoint(as_operator(self))

    def _transpose(self) -> "Operator":
        return as_operator(super()._transpose()) if self.dtype.kind == "c" else self._adjoint()

    # PyLops does the algebra. Its results are wrapped so that SciPy accepts them too, and SciPy's operands are
    # wrapped because PyLops calls their private methods, which may return a column for a vector.

    def dot(self, x: Any) -> Any:
        """Return ``K @ x``, for an array, an operator or a scalar.

        Parameters
        ----------
        x : array_like, LinearOperator or scalar
            A flat vector, an image of shape `dims`, or a batch of either on a trailing axis. It may also be an operator
            of PyLops or SciPy, or a number.

        Returns
        -------
        ndarray or LinearOperator
            For an array, the product in the same form: flat, or of shape `dimsd`. Otherwise the composed operator.

        Raises
        ------
        ValueError
            If the shape of `x` does not match the operator.

        Examples
        --------
        >>> import kronprec as kp
        >>> K = kp.BlurOperator(np.ones((3, 3)), (4, 5))
        >>> [K.dot(np.ones(shape)).shape for shape in [(20,), (4, 5), (4, 5, 2)]]
        [(20,), (4, 5), (4, 5, 2)]
        """
        if isinstance(x, OPERATORS):
            return as_operator(super().dot(as_operator(x)))
        if np.isscalar(x):
            return as_operator(super().dot(x.item() if isinstance(x, np.generic) else x))
        if type(x) is not np.ndarray and is_foreign(x):
            return self._in_own_library(self.dot, x)
        stack, layout = Layout.read("x", check.numeric("x", _densified(x)), self.dims)
        rows = flatten(stack)
        product = self.matmat(rows.T).T if layout.batch else self.matvec(rows[0])
        if self.forceflat:
            layout = replace(layout, flat=True)
        return layout.write(product.reshape(len(rows), *self.dimsd))

    def __rmul__(self, x: Any) -> Any:
        if isinstance(x, OPERATORS):
            return NotImplemented
        if is_foreign(x):
            return self._in_own_library(self.__rmul__, x)
        return self.dot(x) if np.isscalar(x) else self.T.dot(np.transpose(x)).T

    def __add__(self, x: object) -> "Operator":
        if not isinstance(x, OPERATORS):
            return NotImplemented
        return as_operator(super().__add__(as_operator(x)))

    def __neg__(self) -> "Operator":
        return self.dot(-1)

    def __pow__(self, exponent: int) -> "Operator":
        return as_operator(super().__pow__(exponent))

    def conj(self) -> "Operator":
        """Return the complex conjugate, without transposing.

        Returns
        -------
        LinearOperator
            The operator whose entries are the conjugates of this one's.
        """
        return self.T.H

    def todense(self, backend: str = "numpy") -> NDArray:
        """Return the operator as a dense matrix.

        Parameters
        ----------
        backend : str, optional
            PyLops' name for the array library of the result.

        Returns
        -------
        ndarray
            The matrix, which acts on images that are flattened in C order.

        Raises
        ------
        ValueError
            If the matrix would not fit in memory.
        """
        size = (1 + _PRODUCT_VECTORS) * self.dtype.itemsize * math.prod(self.shape)
        check_room(f"A dense {describe(self.shape)} matrix", size, "use the operator's products, or tosparse()")
        return super().todense(backend)

    def tosparse(self) -> sp.csr_matrix:
        """Return the operator as a sparse matrix, by one product for each column.

        Returns
        -------
        scipy.sparse.csr_matrix
            The matrix, without the entries that are only rounding error.
        """
        step = 1 + _BLOCK_ENTRIES // max(self.shape)
        size = self.shape[1]
        blocks = []
        for start in range(0, size, step):
            unit_vectors = np.eye(size, min(step, size - start), -start, self.dtype)
            columns = self.matmat(unit_vectors)
            peaks = np.abs(columns).max(axis=0).clip(_LEAST_PEAK * self.norm)
            blocks.append(sp.csc_matrix(without_rounding(columns, peaks)))
        return sp.hstack(blocks, format="csr", dtype=self.dtype)


def power_norm(product: Callable[[NDArray, bool], NDArray], shape: Shape) -> float:
    """Return the power method's estimate of a norm, or 1 for zero. `product` is told whether to take the adjoint."""
    X = generator().random(shape)
    for adjoint in (False, True) * _POWER_STEPS:
        X = product(X / (np.linalg.norm(X) or 1.0), adjoint)
    return float(np.linalg.norm(X)) or 1.0


def overrides(K: Operator, *hooks: str) -> bool:
    """Tell whether a user's subclass has its own form of any of these methods."""
    return any(getattr(type(K), hook) is not getattr(Operator, hook) for hook in hooks)


def _densified(x: sp.sparray) -> ArrayLike:
    """Return a sparse matrix as a dense one, and anything else as it is."""
    return x.toarray() if sp.issparse(x) else x


def _as_array(x: NDArray) -> NDArray:
    return x if type(x) is np.ndarray or sp.issparse(x) or on_device(x) else np.asanyarray(x)


def _is_batch(x: NDArray, size: int) -> bool:
    return x.ndim > 1 and x.shape[-1] == size and x.shape != (size, 1)


def without_rounding(values: NDArray, peak: NDArray | float) -> NDArray:
    """Return `values` with zeros for those that are only rounding error beside `peak`."""
    return np.where(np.abs(values) > _ENTRY_ROUNDINGS * np.finfo(values.dtype).eps * peak, values, 0)


class Adjoint(Operator, kind="adjoint"):
    """The conjugate transpose of one of our operators."""

    original: Operator

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.dimsd, operator.dims, operator.dtype)
        self.clinear = operator.clinear
        self.forceflat = operator.forceflat
        self.original = operator

    def stored(self) -> tuple[object, ...]:
        return (self.original,)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return self.original.apply(stack, not adjoint)

    def _adjoint(self) -> Operator:
        return self.original

    def tosparse(self) -> sp.csr_matrix:
        return self.original.tosparse().conj().T.tocsr()

    def __repr__(self) -> str:
        return f"{self.original!r}.H"


class Wrapped(Operator, kind="user's operator"):
    """A PyLops or SciPy operator, real or complex, behind our interface; `dims` and `dimsd` replace its own."""

    wrapped: LibraryOperator

    def __init__(self, operator: LibraryOperator, dims: Shape | None = None, dimsd: Shape | None = None) -> None:
        rows, columns = operator.shape
        dims = dims or check.shape("dims", getattr(operator, "dims", columns))
        dimsd = dimsd or check.shape("dimsd", getattr(operator, "dimsd", rows))
        super().__init__(dims, dimsd, check.float_type(operator.dtype))
        self.clinear = getattr(operator, "clinear", True)
        self.forceflat = getattr(operator, "forceflat", None)
        self.wrapped = operator

    @property
    def _matrix(self) -> NDArray | sp.sparray | None:
        """The dense or sparse matrix, if SciPy's operator is only a wrapper round one."""
        return self.wrapped.A if type(self.wrapped).__name__ == "MatrixLinearOperator" else None

    def stored(self) -> tuple[object, ...]:
        """Hold a plain matrix without SciPy's wrapper, which one version of SciPy cannot read from another."""
        held = self.wrapped if self._matrix is None else self._matrix
        return held, self.dims, self.dimsd

    def restore(self, *data: Any) -> None:
        held, dims, dimsd = data
        super().restore(held if isinstance(held, OPERATORS) else spla.aslinearoperator(held), dims, dimsd)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        rows = flatten(stack).astype(np.result_type(self.dtype, stack.dtype), copy=False)
        multiply = partial(self._multiply, adjoint=adjoint)
        # Many of PyLops' real operators write their result into a real array.
        product = by_parts(multiply, rows) if self.dtype.kind != "c" and self.clinear else multiply(rows)
        return product.reshape(len(rows), *(self.dims if adjoint else self.dimsd))

    def _multiply(self, rows: NDArray, adjoint: bool) -> NDArray:
        """Return the product as a new array. The user's operator may return its input, or a buffer that it reuses."""
        A = self.wrapped
        if on_device(rows):
            return device_product(A, rows, adjoint, _own_product).copy()
        if adjoint and isinstance(self._matrix, np.ndarray):  # SciPy 1.18 would keep a conjugated copy of it.
            return np.asarray(rows.conj() @ self._matrix).conj()
        if len(rows) == 1:
            product = A.rmatvec(rows[0]) if adjoint else A.matvec(rows[0])
        else:
            product = (A.rmatmat(rows.T) if adjoint else A.matmat(rows.T)).T
        is_new = self._matrix is not None or isinstance(A, Wrapped)
        return np.asarray(product) if is_new else np.array(product, order="C")

    def __repr__(self) -> str:
        return repr(self.wrapped)


def _own_product(A: object) -> Callable[[NDArray, bool], NDArray] | None:
    """Return the product with flat rows, if A is one of our operators."""
    return as_operator(A).apply_flat if isinstance(A, Operator) else None


class Weighted(Operator, kind="weighted operator"):
    """``diag(roots) @ K``."""

    K: Operator
    roots: Precisions
    mixed_precision: bool

    def __init__(self, K: Operator, roots: NDArray) -> None:
        super().__init__(K.dims, K.dimsd, K.dtype)
        self.K = K
        self.roots = Precisions(roots)
        self.mixed_precision = K.mixed_precision

    def stored(self) -> tuple[object, ...]:
        return self.K, self.roots.array

    @cached_property
    def scaling(self) -> Operator:
        """``diag(roots)``."""
        return as_operator(pylops.Diagonal(self.roots.array))

    @cached_property
    def norm(self) -> float:
        return self.K.norm * float(self.roots.array.max()) if self.mixed_precision else super().norm

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return self._weigh(self.K.apply, stack, adjoint)

    def apply_real(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return self._weigh(self.K.apply_real, stack, adjoint)

    def _weigh(self, product: Callable[[NDArray, bool], NDArray], stack: NDArray, adjoint: bool) -> NDArray:
        roots = self.roots.like(stack)
        return product(roots * stack, True) if adjoint else roots * product(stack, False)


def product(K: Operator, x: NDArray, adjoint: bool = False) -> NDArray:
    """Return K or Kᴴ times one image, as a new array of its type."""
    stack = x.reshape(1, *(K.dimsd if adjoint else K.dims))
    result = K.apply_real(stack, adjoint) if K.mixed_precision and x.dtype.kind == "f" else K.apply(stack, adjoint)
    is_shared = np.may_share_memory(result, x) or not result.flags.writeable
    return result[0].astype(x.dtype, order="C", copy=is_shared)


def agree(A: Operator, B: Operator) -> bool:
    """Tell by a random product whether two operators differ only by the rounding of the first one's type."""
    x = generator().standard_normal((1, A.shape[1]))
    first = A.apply_flat(x)
    difference = np.linalg.norm(B.apply_flat(x) - first)
    return bool(difference <= ROUNDINGS * np.finfo(A.dtype).eps * np.linalg.norm(first))


def as_matrix(name: str, matrix: Any, *, real: bool = False) -> Any:
    """Return a finite two-dimensional floating-point array, dense if it was dense and CSR if it was sparse."""
    if sp.issparse(matrix):
        matrix = canonical(matrix, check.float_type(matrix.dtype))
        if matrix.nnz:
            check.finite(name, matrix.data, real=real)
    else:
        matrix = check.finite(name, matrix, real=real)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix or an operator, but has shape {matrix.shape}.")
    return matrix


def canonical(matrix: sp.sparray | sp.spmatrix, dtype: DTypeLike) -> sp.csr_array:
    """Return a CSR array of this type with sorted indices and no duplicates, by a copy unless the matrix is one.

    SciPy would bring any other into that form in place, whenever it saw fit, and so write to the caller's arrays.
    """
    shared = sp.csr_array(matrix)
    if shared.dtype == dtype and shared.has_canonical_format:
        return shared
    own = sp.csr_array(shared, dtype=dtype, copy=True)
    own.sum_duplicates()
    return own


def owned(A: Any) -> Any:
    """Return a copy of a bare matrix, or of each in a list, for an object that outlives the call."""
    if isinstance(A, list | tuple):
        return type(A)(map(owned, A))
    return A.copy() if isinstance(A, np.ndarray) or sp.issparse(A) else A


def as_operator(K: OperatorLike, name: str = "K") -> Operator:
    """Return any matrix or linear operator as one of ours."""
    if isinstance(K, Operator):
        return K.for_solvers()
    return Wrapped(K if isinstance(K, OPERATORS) else spla.aslinearoperator(as_matrix(name, K)))


def opaque(K: Operator) -> Operator:
    """Return `K` as an opaque operator, so that structure detection relies on its products and not on its class."""
    return Wrapped(spla.LinearOperator(K.shape, K.matvec, K.rmatvec, dtype=K.dtype), K.dims, K.dimsd)


def reshaped(K: Operator, dims: Shape, dimsd: Shape) -> Operator:
    """Return `K` between arrays of these shapes, which hold as many entries as its own."""
    return K if (K.dims, K.dimsd) == (dims, dimsd) else Wrapped(K, dims, dimsd)


def describe(dims: Shape) -> str:
    """Return a shape as people write it: 256×256."""
    return printable("×".join(map(str, dims)))
