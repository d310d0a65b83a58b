"""NumPy's interface on an array of any library that follows the array API standard.

Our products and iterations are written once, as NumPy is fastest: with views, and in place. The standard has neither. A
`DeviceArray` gives both, through NumPy's protocols for other array types. It never leaves the package, and never copies
to the host unasked: what it cannot do raises `NeedsHost`.

Code that is to run on a device makes new arrays with ``like=X``, and takes its constants through `resident`.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from kronprec._util.libraries import NeedsHost, Place, is_foreign, to_numpy

_ALL = slice(None)
_NUMBERS = (int, float, complex)


class DeviceArray(NDArrayOperatorsMixin):
    """The library's array `value`, or a view of another `DeviceArray`."""

    #: No library is asked about its memory, so this is what `numpy.ndarray.flags` may always be taken for.
    flags = SimpleNamespace(writeable=True, c_contiguous=True)

    def __init__(self, value: Any, place: Place) -> None:
        dtype = place.numpy_type(value)
        if dtype is None:
            dtype = np.dtype(np.float32)
            value = place.xp.astype(value, place.own_type(dtype))
        self.place = place
        self.dtype = dtype
        self.shape: tuple[int, ...] = tuple(value.shape)
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        self._value = value
        #: For a view: the array that it is of, how to get its value from that one's, and how to put one back.
        self._source: tuple[DeviceArray, Callable[[Any], Any], Callable[[Any], Any]] | None = None
        #: The count of writes, which an array shares with its views; and that count when `_value` was last right.
        self._writes = [0]
        self._seen = 0

    @property
    def value(self) -> Any:
        if self._source and self._seen != self._writes[0]:
            base, get, _ = self._source
            self._value = get(base.value)
            self._seen = self._writes[0]
        return self._value

    @value.setter
    def value(self, new: Any) -> None:
        if self._source:
            base, _, put = self._source
            base.value = put(new)
        else:
            self._value = new
            self._writes[0] += 1

    def _view(self, get: Callable[[Any], Any], put: Callable[[Any], Any]) -> "DeviceArray":
        """Return the view ``get(value)``. Given the view's new value, `put` returns this array's."""
        view = self._new(get(self.value))
        vars(view).update(_source=(self, get, put), _writes=self._writes, _seen=self._writes[0])
        return view

    def _new(self, value: Any) -> "DeviceArray":
        return DeviceArray(value, self.place)

    # Views.

    def reshape(self, *shape: Any) -> "DeviceArray":
        sizes = tuple(map(int, shape[0] if shape and np.iterable(shape[0]) else shape))
        if sizes == self.shape:
            return self
        xp = self.place.xp
        own = self.shape
        return self._view(lambda value: xp.reshape(value, sizes), lambda new: xp.reshape(new, own))

    def ravel(self) -> "DeviceArray":
        return self.reshape(self.size)

    def transpose(self, axes: Sequence[int] | None = None) -> "DeviceArray":
        order = tuple(range(self.ndim)[::-1] if axes is None else axes)
        if order == tuple(range(self.ndim)):
            return self
        back = tuple(map(order.index, range(self.ndim)))
        xp = self.place.xp
        return self._view(lambda value: xp.permute_dims(value, order), lambda new: xp.permute_dims(new, back))

    def swapaxes(self, first: int, second: int) -> "DeviceArray":
        order = list(range(self.ndim))
        order[first], order[second] = order[second], order[first]
        return self.transpose(order)

    @property
    def T(self) -> "DeviceArray":
        return self.transpose()

    @property
    def mT(self) -> "DeviceArray":
        return self.swapaxes(-1, -2)

    def _flipped(self, axes: tuple[int, ...]) -> "DeviceArray":
        xp = self.place.xp
        return self._view(lambda value: xp.flip(value, axis=axes), lambda new: xp.flip(new, axis=axes))

    # Indices. The standard takes one for every axis, with slices inside their bounds. PyTorch's must run forwards.

    def __getitem__(self, key: Any) -> "DeviceArray":
        index = self._for_each_axis(key)
        if any(isinstance(each, np.ndarray | list) for each in index):
            lines, axis, positions, shape = self._picked(index)
            return _take(self.place, lines, positions, axis).reshape(shape)
        forwards, reversed_axes = self._forwards(index)
        if self._is_whole(forwards) and not reversed_axes:
            return self
        view = self._view(lambda value: value[forwards], lambda new: self.place.assigned(self.value, forwards, new))
        return view._flipped(reversed_axes) if reversed_axes else view  # noqa: SLF001

    def __setitem__(self, key: Any, values: Any) -> None:
        index = self._for_each_axis(key)
        if any(isinstance(each, np.ndarray | list) for each in index):
            lines, axis, positions, shape = self._picked(index)
            new = self.place.xp.broadcast_to(self._operand(values, self.dtype), shape)
            new = self.place.xp.reshape(new, (*lines.shape[:axis], len(positions), *lines.shape[axis + 1 :]))
            lines.value = _scattered(lines, axis, positions, new)
            return
        forwards, reversed_axes = self._forwards(index)
        if not isinstance(values, _NUMBERS):
            values = self._operand(values, self.dtype)
            if reversed_axes:
                values = self.place.xp.flip(self.place.xp.broadcast_to(values, self[key].shape), axis=reversed_axes)
        self.value = self.place.assigned(self.value, forwards, values)

    def _is_whole(self, forwards: tuple[Any, ...]) -> bool:
        return forwards == tuple(slice(0, size, 1) for size in self.shape)

    def _for_each_axis(self, key: Any) -> list[Any]:
        index = list(key) if isinstance(key, tuple) else [key]
        rest = [_ALL] * (self.ndim - sum(each is not None and each is not ... for each in index))
        at = next((at for at, each in enumerate(index) if each is ...), len(index))
        return [*index[:at], *rest, *index[at + 1 :]]

    def _forwards(self, index: list[Any]) -> tuple[tuple[Any, ...], tuple[int, ...]]:
        """Return an index whose slices all run forwards, and the axes of its result that are then to be reversed."""
        sizes = iter(self.shape)
        forwards: list[Any] = []
        reversed_axes = []
        for each in index:
            if isinstance(each, slice):
                run = range(next(sizes))[each]
                if run.step < 0:
                    reversed_axes.append(sum(not isinstance(earlier, int) for earlier in forwards))
                    run = run[::-1]
                forwards.append(slice(run[0], run[-1] + 1, run.step) if run else slice(0, 0))
            else:
                forwards.append(None if each is None else range(next(sizes))[each])
        return tuple(forwards), tuple(reversed_axes)

    def _picked(self, index: list[Any]) -> tuple["DeviceArray", int, NDArray, tuple[int, ...]]:
        """Merge the adjacent axes that are indexed by NumPy's arrays.

        Return that view, the merged axis, the flat positions along it, and the shape of the selection.
        """
        axes = [axis for axis, each in enumerate(index) if not isinstance(each, slice)]
        if len(index) > self.ndim or axes[-1] - axes[0] >= len(axes):
            raise NeedsHost("an index with arrays on axes that are not adjacent")
        picks = [np.asarray(index[axis]) for axis in axes]
        picks = [np.flatnonzero(each) if each.dtype == bool else each for each in picks]
        sliced = self[tuple(each if isinstance(each, slice) else _ALL for each in index)]
        before = sliced.shape[: axes[0]]
        merged = sliced.shape[axes[0] : axes[-1] + 1]
        after = sliced.shape[axes[-1] + 1 :]
        positions = np.asarray(np.ravel_multi_index(picks, merged, mode="wrap"))
        lines = sliced.reshape(*before, math.prod(merged), *after)
        return lines, axes[0], positions.ravel(), (*before, *positions.shape, *after)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["DeviceArray"]:
        return (self[row] for row in range(len(self)))

    # New arrays.

    def astype(self, dtype: DTypeLike, order: str = "K", copy: bool = True) -> "DeviceArray":
        wanted = self.place.own_type(np.dtype(dtype))
        if not copy and wanted == self.value.dtype:
            return self
        return self._new(self.place.xp.astype(self.value, wanted, copy=True))

    def copy(self) -> "DeviceArray":
        return self.astype(self.dtype)

    def conj(self) -> "DeviceArray":
        return self._new(self.place.xp.conj(self.value)) if self.dtype.kind == "c" else self

    @property
    def real(self) -> "DeviceArray":
        return self._new(self.place.xp.real(self.value)) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> "DeviceArray":
        return self._new(self.place.xp.imag(self.value))

    def view(self, dtype: DTypeLike) -> "DeviceArray":
        """Return complex entries as consecutive real and imaginary parts, or the reverse. This is a copy."""
        if np.dtype(dtype).kind == "c":
            return self[..., ::2] + 1j * self[..., 1::2]
        pairs = self.place.xp.stack([self.real.value, self.imag.value], axis=-1)
        return self._new(pairs).reshape(*self.shape[:-1], 2 * self.shape[-1])

    def sum(self, axis: int | None = None) -> "DeviceArray":
        return self._new(self.place.xp.sum(self.value, axis=axis))

    def mean(self, axis: int, dtype: DTypeLike) -> "DeviceArray":
        return self.astype(dtype, copy=False).sum(axis) / self.shape[axis]

    def max(self, axis: int | None = None) -> "DeviceArray":
        return self._new(self.place.xp.max(self.value, axis=axis))

    def any(self) -> "DeviceArray":
        return self._new(self.place.xp.any(self.astype(bool, copy=False).value))

    def all(self) -> "DeviceArray":
        return self._new(self.place.xp.all(self.astype(bool, copy=False).value))

    # These two wait for the device, so no product may use them.

    def __bool__(self) -> bool:
        return bool(self.value)

    def __float__(self) -> float:
        return float(self.value)

    # NumPy's protocols.

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        raise NeedsHost("a conversion to NumPy")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        raise NeedsHost(f"ndarray.{name}")

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in _FUNCTIONS:
            raise NeedsHost(f"numpy.{function.__name__}")
        return _FUNCTIONS[function](self.place, *arguments, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "DeviceArray":
        (out,) = options.pop("out", (None,))
        dtype = options.pop("dtype", None)
        options.pop("casting", None)
        is_known = method == "__call__" and (ufunc in _ARITHMETIC or ufunc in _STANDARD_NAMES or ufunc is np.matmul)
        if options or not is_known or isinstance(out, np.ndarray):
            raise NeedsHost(f"numpy.{ufunc.__name__}")
        dtype = np.dtype(dtype or np.result_type(*(getattr(each, "dtype", each) for each in inputs)))
        if ufunc in _ARITHMETIC:
            value = _ARITHMETIC[ufunc](*self._promoted(inputs, dtype))
        else:
            function = self.place.matmul if ufunc is np.matmul else getattr(self.place.xp, _STANDARD_NAMES[ufunc])
            value = function(*(self._operand(each, dtype) for each in inputs))
        if out is None:
            return self._new(value)
        out.value = self._operand(self._new(value), out.dtype)
        return out

    def _operand(self, array: Any, dtype: np.dtype) -> Any:
        """Return an array of the host or of the device as the library's own, in this type."""
        if not isinstance(array, DeviceArray):
            array = self._new(self.place.operand(_as_numpy(array)))
        return array.value if array.dtype == dtype else array.astype(dtype, copy=False).value

    def _promoted(self, inputs: Sequence[Any], dtype: np.dtype) -> list[Any]:
        """Return the operands of elementwise arithmetic whose result has this type, with as few copies as possible.

        One number needs no copy to the device, and the standard itself promotes one floating-point array to another.
        """
        is_wide = any(isinstance(each, DeviceArray) and each.dtype == dtype and each.ndim for each in inputs)
        operands = []
        for each in inputs:
            if isinstance(each, np.ndarray | np.generic) and each.size == 1 and each.ndim <= self.ndim:
                each = 1 * each.item()  # The standard does not promote a Boolean.
            if isinstance(each, _NUMBERS):
                operands.append(each)
            else:
                operands.append(self._operand(each, each.dtype if is_wide and each.dtype.kind in "fc" else dtype))
        return operands


def _scattered(lines: DeviceArray, axis: int, positions: NDArray, new: Any) -> Any:
    """Return the array's value with `new` at these distinct positions along an axis."""
    place = lines.place
    try:
        return place.assigned(lines.value, (*[_ALL] * axis, place.operand(positions), ...), new)
    except IndexError:  # The standard itself has only the gather.
        sources = np.arange(lines.shape[axis])
        sources[positions] = lines.shape[axis] + np.arange(len(positions))
        return place.xp.take(place.xp.concat([lines.value, new], axis=axis), place.put(sources), axis=axis)


_ARITHMETIC: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
}
_STANDARD_NAMES: dict[np.ufunc, str] = {
    np.absolute: "abs",
    np.isfinite: "isfinite",
    np.isinf: "isinf",
    np.isnan: "isnan",
    np.sqrt: "sqrt",
}


def _zeros(place: Place, shape: Sequence[int], dtype: DTypeLike = float, create: str = "zeros") -> DeviceArray:
    value = getattr(place.xp, create)(tuple(shape), dtype=place.own_type(np.dtype(dtype)), device=place.device)
    return DeviceArray(value, place)


def _concatenate(place: Place, arrays: Sequence[Any], axis: int = 0, dtype: DTypeLike | None = None) -> DeviceArray:
    dtype = dtype or np.result_type(*(each.dtype for each in arrays))
    values = [placed(each, place).astype(dtype, copy=False).value for each in arrays]
    return DeviceArray(place.xp.concat(values, axis=axis), place)


def _moveaxis(place: Place, X: DeviceArray, source: Any, destination: Any) -> DeviceArray:
    moved = normalize_axis_tuple(source, X.ndim)
    order = [axis for axis in range(X.ndim) if axis not in moved]
    for at, axis in sorted(zip(normalize_axis_tuple(destination, X.ndim), moved, strict=True)):
        order.insert(at, axis)
    return X.transpose(order)


def _take(place: Place, X: DeviceArray, positions: Any, axis: int) -> DeviceArray:
    positions = positions.value if on_device(positions) else place.operand(positions)
    return DeviceArray(place.taken(X.value, positions, axis), place)


def _where(place: Place, condition: DeviceArray, number: float, X: DeviceArray) -> DeviceArray:
    return DeviceArray(place.xp.where(condition.value, _zeros(place, (), X.dtype).value + number, X.value), place)


def _may_share_memory(place: Place, X: Any, Y: Any) -> bool:
    return getattr(X, "_writes", None) is getattr(Y, "_writes", None)


#: NumPy's functions that are known, each with the place as a first argument.
_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.zeros: _zeros,
    np.empty: lambda place, shape, dtype: _zeros(place, shape, dtype, "empty"),
    np.zeros_like: lambda place, X, dtype=None: _zeros(place, X.shape, dtype or X.dtype),
    np.concatenate: _concatenate,
    np.hstack: lambda place, arrays, dtype=None: _concatenate(place, arrays, min(arrays[0].ndim - 1, 1), dtype),
    np.moveaxis: _moveaxis,
    np.take: _take,
    np.where: _where,
    np.may_share_memory: _may_share_memory,
    np.transpose: lambda place, X: X.T,
    np.ravel: lambda place, X: X.ravel(),
    np.ascontiguousarray: lambda place, X: X,
    np.iscomplexobj: lambda place, X: X.dtype.kind == "c",
    np.flip: lambda place, X, axis: X[*[_ALL] * (axis % X.ndim), ::-1],
    np.roll: lambda place, X, shift, axis: DeviceArray(place.xp.roll(X.value, shift, axis=axis), place),
}


# Going to and from a device.


def on_device(X: object) -> bool:
    return type(X) is DeviceArray


def place_of(X: object) -> Place | None:
    return X.place if isinstance(X, DeviceArray) else None


def placed(X: Any, place: Place | None) -> Any:
    """Return an array in this place, by a copy if it is on the host. None is the host."""
    if place is None:
        return on_host(X)
    if isinstance(X, DeviceArray):
        return X
    return DeviceArray(place.put(_as_numpy(X)), place)


def _as_numpy(X: object) -> NDArray:
    if not isinstance(X, (np.ndarray, np.generic, *_NUMBERS)):
        raise NeedsHost(f"a product with a {type(X).__name__}")
    return np.asarray(X)


def on_host(X: Any, name: str = "x") -> Any:
    """Return an array of any library as NumPy's, and anything else as it is."""
    if type(X) is np.ndarray:
        return X
    X = unwrapped(X)
    return to_numpy(name, X) if is_foreign(X) else X


def wrapped(x: Any, place: Place | None = None) -> Any:
    """Return another library's array with NumPy's interface."""
    return DeviceArray(x, place or Place(x))


def unwrapped(X: Any) -> Any:
    """Invert `wrapped`, and leave anything else as it is."""
    return X.value if isinstance(X, DeviceArray) else X


def resident(constant: NDArray, X: Any, dtype: np.dtype | None = None) -> NDArray:
    """Return an array that never changes, where X is. It is copied to a device, and cast to `dtype`, only once."""
    if type(X) is not DeviceArray or type(constant) is DeviceArray:
        return constant
    return wrapped(X.place.constant(np.asarray(constant), dtype or constant.dtype), X.place)


def device_inners(X: Any, Y: Any) -> NDArray:
    """Return the real inner product of each pair of rows, on the host. An iteration waits for these."""
    if len(X) > 1 or X.dtype.kind == "c":
        return on_host((X.conj() * Y).real.sum(axis=1)).astype(np.float64)
    dtype = np.promote_types(X.dtype, Y.dtype)
    x = X.astype(dtype, copy=False).value[0, ...]
    y = x if Y is X else Y.astype(dtype, copy=False).value[0, ...]
    return np.array([complex(X.place.matmul(x, y)).real])


def anywhere(function: Callable[[Any], NDArray], X: Any, what: str) -> NDArray:
    """Return ``function(X)`` where X is. If `what` it stands for needs NumPy, X is copied to the host and back."""
    if type(X) is not DeviceArray:
        return function(X)
    try:
        return function(X)
    except NeedsHost:
        X.place.copied.add(what)
    return placed(function(on_host(X, f"{what.capitalize()} needs NumPy. Its input")), X.place)
