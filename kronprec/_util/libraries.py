"""Other libraries' arrays: knowing them, and copying to and from their devices. No library is imported here.

The array API standard says nothing of gradients, of tracing or of arrays that cannot be written to. What PyTorch and
JAX need for those is in this file and in `autodiff`, and nowhere else.
"""

import sys
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from types import NoneType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from kronprec._util.extras import require

T = TypeVar("T")

_NOT_FOREIGN = (np.ndarray, np.generic, float, int, NoneType)
#: The type that stands in for one that a device lacks, as JAX lacks these by default.
_NARROWER = {"float64": "float32", "complex128": "complex64", "int64": "int32"}
#: An operand of up to this many bytes is recognised by its contents, which is quicker than a copy to a device.
_SMALL_BYTES = 2**17
#: A call keeps at most so many of those. A batch's step lengths are new in every step.
_MOST_SMALL = 256
#: What has been derived from a constant, by the constant's identity. An entry goes when its constant does.
_DERIVED: dict[int, dict[Hashable, Any]] = {}


class NeedsHost(TypeError):
    """An operation has no form in the array API standard. Whoever catches this repeats the work in NumPy."""


def _is_instance(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_torch(value: object) -> bool:
    return _is_instance(value, "torch", "Tensor")


def is_jax(value: object) -> bool:
    return _is_instance(value, "jax", "Array") or _is_instance(value, "jax.core", "Tracer")


def is_cupy(value: object) -> bool:
    return _is_instance(value, "cupy", "ndarray")


def is_foreign(value: object) -> bool:
    """Tell whether it is an array of PyTorch, JAX, CuPy or any other library that follows the standard, but NumPy."""
    if isinstance(value, _NOT_FOREIGN):
        return False
    return is_torch(value) or is_cupy(value) or hasattr(value, "__array_namespace__")


def is_traced(value: Any) -> bool:
    """Tell whether its library follows what is done with it, for a derivative or to compile it."""
    if isinstance(value, _NOT_FOREIGN):
        return False
    if not is_torch(value):
        return _is_instance(value, "jax.core", "Tracer")
    torch = sys.modules["torch"]
    has_tangent = torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    return has_tangent or (value.requires_grad and torch.is_grad_enabled())


def _check_untraced(name: str, value: object) -> None:
    if is_traced(value):
        raise TypeError(
            f"{name} requires a gradient or is traced by JAX, but this call cannot follow that. Gradients are "
            "built for products with kronprec's operators, and for the b, damp, weights, background, reference, PSF "
            "and Kronecker factors of solve. Pass a constant: detach() it in PyTorch, or make it outside the function "
            "that JAX transforms."
        )


def to_numpy(name: str, value: Any) -> NDArray:
    """Return another library's array on the host, perhaps in shared memory. Refuse where that would lose a gradient."""
    _check_untraced(name, value)
    if is_torch(value):
        is_short = value.is_floating_point() and value.element_size() < 4  # NumPy has no bfloat16.
        return (value.float() if is_short else value).numpy(force=True)
    if is_cupy(value):
        return value.get()
    if is_jax(value):
        return np.array(value, np.float32 if value.dtype.name == "bfloat16" else None)  # A view would be read-only.
    xp = value.__array_namespace__()
    return np.from_dlpack(value.to_device(xp.__array_namespace_info__().default_device()))


def derived(constant: object, key: Hashable, build: Callable[[], T]) -> T:
    """Return what `build` makes of an object that never changes. It lives as long as that, and is never pickled."""
    identity = id(constant)
    if identity not in _DERIVED:
        weakref.finalize(constant, _DERIVED.pop, identity, None)
    kept = _DERIVED.setdefault(identity, {})
    if key not in kept:
        kept[key] = build()  # Two threads may both build it, which does no harm.
    return kept[key]


class Place:
    """A library and one of its devices, for the length of one public call."""

    def __init__(self, array: Any) -> None:
        compat = require("array_api_compat", "Work on another library's arrays")
        self.xp = compat.array_namespace(array)
        self._jax = sys.modules["jax"] if is_jax(array) else None
        self._torch = sys.modules["torch"] if is_torch(array) else None
        self.device = compat.device(array)
        if self._jax and not isinstance(self.device, self._jax.Device):  # JAX itself places what meets a sharded array.
            self.device = None
        self.library = self.xp.__name__.removeprefix("array_api_compat.").partition(".")[0]
        #: Two places with one key share their constants.
        self.key = (self.library, str(self.device), bool(self._jax and self._jax.config.jax_enable_x64))
        self._types, self._numpy_types = derived(self.xp, self.key, self._type_tables)
        self._borrowed: dict[int, tuple[NDArray, Any]] = {}
        self._small: dict[Hashable, Any] = {}
        #: The count of copies from the host.
        self.copies = 0
        #: What has been copied to the host and back, because it needs NumPy.
        self.copied: set[str] = set()
        #: Whether a solver has iterated here.
        self.iterated = False

    def _type_tables(self) -> tuple[dict[np.dtype, Any], dict[Any, np.dtype]]:
        """Return the library's type for each of NumPy's, and the reverse."""
        info = self.xp.__array_namespace_info__()
        own = info.dtypes(device=self.device)
        stand_ins = {wide: own[narrow] for wide, narrow in _NARROWER.items() if narrow in own}
        types = {np.dtype(name): dtype for name, dtype in (stand_ins | own).items()}
        return types, {dtype: np.dtype(name) for name, dtype in own.items()}

    def __str__(self) -> str:
        return self.library if self.device is None else f"{self.library}'s device {self.device}"

    @property
    def has_double(self) -> bool:
        return np.dtype(np.float64) in self._numpy_types.values()

    def own_type(self, dtype: np.dtype) -> Any:
        return self._types[dtype]

    def numpy_type(self, array: Any) -> np.dtype | None:
        """Return the type of one of the library's arrays, or None if the standard lacks it, like half precision."""
        return self._numpy_types.get(array.dtype)

    def put(self, array: NDArray) -> Any:
        """Return a copy on the device. An axis along which the array is only broadcast stays so."""
        if not array.ndim:  # PyTorch takes such an array for a scalar, which it will not copy to a GPU.
            return self.xp.reshape(self.put(array[None]), ())
        if 0 in array.strides and array.size > 1:
            compact = array[tuple(slice(None if stride else 1) for stride in array.strides)]
            if compact.size < array.size:
                return self.xp.broadcast_to(self.put(compact), array.shape)
        own = np.require(array, requirements=["C", "W"])  # PyTorch takes no negative strides, and nothing read-only.
        if own.size and min(own.strides, default=0) < 0:
            own = own.copy()
        self.copies += 1
        return self.xp.asarray(own, dtype=self.own_type(array.dtype), device=self.device, copy=True)

    def operand(self, array: NDArray) -> Any:
        """Return it on the device, to be read only. A small one that recurs, such as an index, is copied once."""
        if array.nbytes > _SMALL_BYTES or self._jax:
            return self.put(array)
        key = (array.shape, array.dtype, array.tobytes())
        found = self._small.get(key)
        if found is None:
            found = self.put(array)
            if len(self._small) < _MOST_SMALL:
                self._small[key] = found
        return found

    def constant(self, array: NDArray, dtype: np.dtype) -> Any:
        """Return an array that never changes, or a view of one, in this type. It is copied to the device once."""
        owner = array.base if isinstance(array.base, np.ndarray) else array
        view = (array.ctypes.data, array.shape, array.strides, array.dtype)

        def put() -> Any:
            with self._outside_transformations():
                whole = _DERIVED[id(owner)].get((self.key, view, array.dtype))
                whole = self.put(array) if whole is None else whole
                return self.xp.astype(whole, self.own_type(dtype), copy=False)

        return derived(owner, (self.key, view, dtype), put)

    def borrowed(self, array: NDArray) -> Any:
        """Return a user's array on the device. The user may change it, so the copy serves this call only."""
        if id(array) not in self._borrowed:
            self._borrowed[id(array)] = (array, self.put(array))
        return self._borrowed[id(array)][1]

    def _outside_transformations(self) -> AbstractContextManager[object]:
        """What is made in this context may outlive a trace of JAX's, or PyTorch's inference mode."""
        if self._jax:
            return self._jax.ensure_compile_time_eval()
        return self._torch.inference_mode(False) if self._torch else nullcontext()

    def matmul(self, A: Any, B: Any) -> Any:
        """Return ``A @ B``. On a GPU, JAX would by default keep only three digits in single precision."""
        return self.xp.matmul(A, B, precision="highest") if self._jax else A @ B

    def taken(self, array: Any, positions: Any, axis: int) -> Any:
        """Return the entries at these positions along an axis. None is negative, which spares PyTorch two passes."""
        return array.index_select(axis, positions) if self._torch else self.xp.take(array, positions, axis=axis)

    def assigned(self, array: Any, index: tuple[Any, ...], values: Any) -> Any:
        """Return the array after ``array[index] = values``, which is done in place if the library allows."""
        if self._jax:
            return array.at[index].set(values)
        array[index] = values
        return array


@contextmanager
def eagerly(name: str, array: object) -> Iterator[None]:
    """In this context the array's library works at once, so that values can be read, and has float64 if it can."""
    _check_untraced(name, array)
    with ExitStack() as contexts:
        if is_jax(array):
            contexts.enter_context(sys.modules["jax"].enable_x64(True))
            contexts.enter_context(sys.modules["jax"].ensure_compile_time_eval())
        yield
