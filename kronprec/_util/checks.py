"""Checks of user input, made once at each public entry."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from kronprec._util.device_array import on_device, on_host

Shape = tuple[int, ...]
Name = TypeVar("Name", bound=str)

#: Entries are checked for NaN in blocks of this many, so that no mask is as large as a matrix.
_BLOCK = 2**16


def float_type(dtype: DTypeLike) -> np.dtype:
    """Return the native single or double precision type in which data of `dtype` is held."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def numeric(name: str, value: Any, *, real: bool = False) -> NDArray:
    """Return `value` as a floating-point array, without a copy where it is one already.

    Another library's array is copied to the host, unless the caller has wrapped it as a `DeviceArray`.
    """
    try:
        array = value if type(value) is np.ndarray or on_device(value) else np.asarray(on_host(value, name))
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: its rows differ in length.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__} of dtype {array.dtype}.")
    if real and array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {array.dtype}.")
    return array.astype(float_type(array.dtype), copy=False)


def with_nans(name: str, value: ArrayLike, *, real: bool = False) -> NDArray:
    """Return `value` as a floating-point array, with NaN where it is masked."""
    array = numeric(name, np.ma.getdata(value) if np.ma.isMaskedArray(value) else value, real=real)
    return np.where(np.ma.getmask(value), np.nan, array) if np.ma.is_masked(value) else array


def finite(name: str, value: object, *, real: bool = False) -> NDArray:
    """Return `value` as a floating-point array that is not empty and has no missing or infinite entry."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in. Only deblur's image may have missing pixels.")
    array = numeric(name, value, real=real)
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}.")
    blocks = np.array_split(array, 1 + array.size // _BLOCK) if array.ndim and not on_device(array) else [array]
    if not all(np.isfinite(block).all() for block in blocks):
        count = array.size - np.count_nonzero(np.isfinite(on_host(array)))
        raise ValueError(f"{name} must be finite, but holds NaN or infinity in {count} of {array.size} entries.")
    return array


def integer(name: str, value: object, minimum: int, maximum: float = math.inf) -> int:
    """Return `value` as an int within the closed range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not minimum <= int(value) <= maximum:
        allowed = f"at least {minimum}" if maximum == math.inf else f"between {minimum} and {maximum}"
        raise ValueError(f"{name} must be {allowed}, not {value}.")
    return int(value)


def non_negative(name: str, value: Any) -> float:
    """Return `value` as a finite float that is zero or more."""
    value = on_host(value, name)  # No other conversion comes first: that would drop a unit or a mask without a word.
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and non-negative, not {value}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    number = non_negative(name, value)
    if number == 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return number


def share(name: str, value: object) -> float:
    """Return `value` as a float above zero and below one."""
    number = non_negative(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")
    return number


def shape(name: str, value: object) -> Shape:
    """Return `value` as a tuple of positive ints; one int is the shape of a signal."""
    sizes = tuple(value) if np.iterable(value) else (value,)
    if not sizes:
        raise ValueError(f"{name} must have at least one axis.")
    return tuple(integer(f"each size in {name}", size, 1) for size in sizes)


def one_of(name: str, value: object, options: Collection[Name], hint: str = "") -> Name:
    """Return `value` if it is among the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.{hint}")
    return cast(Name, value)


# Arguments that come with units or named dimensions. Astropy and xarray are known by what their objects offer.


def conformed(name: str, value: Any, image: Any, power: int = 1) -> Any:
    """Return `value` along the image's named dimensions, and in the image's unit to this power."""
    if hasattr(value, "coords") and hasattr(image, "coords"):
        return _aligned(name, value, image, power)
    if getattr(value, "unit", None) is None:
        return on_host(value, name)
    unit = getattr(image, "unit", None)
    mask = getattr(value, "mask", None)
    bare = np.asarray(value.data if hasattr(value, "uncertainty") else value)
    if mask is not None:
        bare = np.ma.array(bare, mask=mask)
    if power < 0 and (unit is None or value.unit == ""):  # Weights may be relative.
        return bare
    try:
        return bare * value.unit.to("" if unit is None else unit**power)
    except ValueError:
        theirs = "has no unit" if unit is None else f"is in {unit}"
        raise ValueError(f"{name} is in {value.unit}, which cannot be converted, as the image {theirs}.") from None


def _aligned(name: str, value: Any, image: Any, power: int) -> Any:
    if not set(value.dims) <= set(image.dims):
        raise ValueError(f"{name} has the dimensions {value.dims}, which are not among the image's {image.dims}.")
    own_unit = value.attrs.get("units")
    image_unit = image.attrs.get("units")
    if power == 1 and own_unit and image_unit and own_unit != image_unit:
        raise ValueError(f"{name} is in {own_unit} but the image is in {image_unit}; convert it.")
    for dim in value.dims:
        own = value.indexes.get(dim)
        wanted = image.indexes.get(dim)
        is_labelled = own is not None and wanted is not None
        covers = wanted.isin(own).all() if is_labelled else value.sizes[dim] == image.sizes[dim]
        if not covers:
            raise ValueError(f"{name} does not cover the image's coordinates along {dim!r}.")
    return value.reindex_like(image).broadcast_like(image).transpose(*image.dims).data if value.dims else value.data
