"""Taking the pixels and their weights out of whatever holds them, and putting the result back.

Astropy and xarray are not imported: an object of theirs is known by what it offers.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check


@dataclass(frozen=True)
class Contents:
    """A NumPy or Dask array, with NaN where it was masked, and its inverse variances if it came with any."""

    pixels: Any
    weights: Any
    #: Returns restored pixels in the type of the original, with its unit, labels or coordinates.
    wrap: Callable[[Any], Any]


def is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks") and not hasattr(array, "coords")


def unpack(image: Any, subok: bool) -> Contents:
    """Return the contents. Without `subok`, only a bare Dask array stays lazy."""
    if is_lazy(image):
        return Contents(image, None, lambda pixels: pixels)
    if hasattr(image, "coords") and hasattr(image, "dims"):  # xarray
        pixels = image.data if subok and is_lazy(image.data) else with_nans(image)
        return Contents(pixels, None, lambda restored: _labelled(image, restored))
    if all(hasattr(image, name) for name in ("data", "mask", "uncertainty", "meta")):  # Astropy's NDData
        return _from_nddata(image)
    if np.ma.isMaskedArray(image):
        return Contents(with_nans(image), None, lambda pixels: np.ma.array(pixels, mask=image.mask.copy()))
    if hasattr(image, "unit") and hasattr(image, "__array_function__"):  # Astropy's Quantity, masked or not
        bare = np.ma.array(np.asarray(image), mask=getattr(image, "mask", False))
        return Contents(with_nans(bare), None, lambda pixels: pixels << image.unit)
    subclass = type(image) if isinstance(image, np.ndarray) else np.ndarray
    return Contents(with_nans(image), None, lambda pixels: pixels.view(subclass))


def _labelled(image: Any, pixels: Any) -> Any:
    result = image.copy(data=pixels)
    result.encoding = {}  # It says how the input was packed, which would round the result when it is saved.
    return result


def _from_nddata(image: Any) -> Contents:
    pixels = with_nans(np.ma.array(image.data, mask=False if image.mask is None else np.asarray(image.mask, bool)))
    weights = None
    if image.uncertainty is not None:
        uncertainty = image.uncertainty
        weights = inverse_variance(uncertainty.array, uncertainty.uncertainty_type)
        weights = np.broadcast_to(weights, pixels.shape)

    def wrap(restored: NDArray) -> Any:
        # The uncertainty described the blurred pixels, and is not true of these.
        kept = {name: copy.deepcopy(getattr(image, name)) for name in ("mask", "wcs", "meta", "unit")}
        return type(image)(restored, **kept)

    return Contents(pixels, weights, wrap)


def inverse_variance(values: Any, kind: str) -> NDArray:
    """Return the weights for an uncertainty of one of Astropy's kinds; 0 where it is not a positive number."""
    power = {"std": -2, "var": -1, "ivar": 1}.get(kind)
    if power is None:
        raise ValueError(
            f"the image's uncertainty is of the kind {kind!r}; use a deviation or a variance, or pass weights."
        )
    values = check.numeric("uncertainty", values, real=True).astype(np.float64)
    usable = np.isfinite(values) & (values > 0)
    return np.where(usable, np.where(usable, values, 1) ** power, 0)


def with_nans(image: Any) -> NDArray:
    """Return the image as floats, with NaN where it is masked."""
    return check.with_nans("image", image, real=True)
