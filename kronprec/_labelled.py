"""Arguments that come with units or named dimensions. Astropy and xarray are known by what their objects offer."""

from typing import Any

import numpy as np


def conformed(name: str, value: Any, image: Any, power: int = 1) -> Any:
    """Return `value` along the image's named dimensions, and in the image's unit to this power."""
    if hasattr(value, "coords") and hasattr(image, "coords"):
        return _aligned(name, value, image, power)
    if getattr(value, "unit", None) is None:
        return value
    unit, mask = getattr(image, "unit", None), getattr(value, "mask", None)
    bare = np.asarray(value.data if hasattr(value, "uncertainty") else value)
    bare = bare if mask is None else np.ma.array(bare, mask=mask)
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
    units = value.attrs.get("units"), image.attrs.get("units")
    if power == 1 and all(units) and units[0] != units[1]:
        raise ValueError(f"{name} is in {units[0]} but the image is in {units[1]}; convert it.")
    for dim in value.dims:
        own, wanted = value.indexes.get(dim), image.indexes.get(dim)
        if not (value.sizes[dim] == image.sizes[dim] if own is None or wanted is None else wanted.isin(own).all()):
            raise ValueError(f"{name} does not cover the image's coordinates along {dim!r}.")
    return value.reindex_like(image).broadcast_like(image).transpose(*image.dims).data if value.dims else value.data
