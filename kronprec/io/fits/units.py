"""The units in a FITS header, and the pixel's size on the sky."""

import re
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kronprec._extras import require

#: The keywords in which telescopes and PSF simulators state arcseconds a pixel. Each may end in the axis's number.
_PIXEL_SIZES = ("PIXELSCL", "PIXSCALE", "SECPIX", "PIXSCAL", "PXSCAL")
#: The keywords of the linear map from pixels to world coordinates, in today's spelling and the older one.
_LINEAR = re.compile(r"(CD|PC)([12]_[12]|00[12]00[12])|C(DELT|ROTA)[12]")


def conversion(source: Any, target: Any, power: int = 1) -> float | None:
    """Return the factor from one unit to a power of another; None if either is not known, or there is none."""
    units = require("astropy.units", "Reading FITS")
    try:
        with warnings.catch_warnings(action="ignore"):
            return float(units.Unit(source).to(units.Unit(target) ** power)) if source and target else None
    except (ValueError, TypeError):
        return None


def same_unit(one: str, other: str) -> bool:
    return one.replace(" ", "") == other.replace(" ", "") or bool(np.isclose(conversion(one, other) or 0, 1))


class PixelSizes(Mapping[str, float]):
    """Arcseconds along X and Y, by the world coordinates or else by a keyword.

    They are found when first asked for, since importing Astropy's coordinates takes longer than many a solve.
    """

    def __init__(self, header: Any) -> None:
        self._header = header

    @cached_property
    def _sizes(self) -> dict[str, float]:
        sizes = _by_coordinates(self._header) or [_by_keyword(self._header, axis) for axis in (1, 2)]
        # A step of a whole degree is the standard's default, and no measurement.
        return {axis: float(size) for axis, size in zip("XY", sizes, strict=True) if 0 < size < 3599}

    def __getitem__(self, axis: str) -> float:
        return self._sizes[axis]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sizes)

    def __len__(self) -> int:
        return len(self._sizes)


def _by_coordinates(header: Any) -> list[float]:
    first, second = (_arcseconds(header, axis) for axis in (1, 2))
    second = second or ("CUNIT2" not in header and first)
    linear = {key: value for key, value in header.items() if _LINEAR.fullmatch(key) and isinstance(value, float | int)}
    if not (first and second and linear):
        return []
    # Only the linear part is handed over, so that a projection which Astropy refuses does not cost the pixel size.
    try:
        with warnings.catch_warnings(action="ignore"):
            matrix = require("astropy.wcs", "Reading FITS").WCS({"WCSAXES": 2, **linear}).pixel_scale_matrix
    except ValueError:  # It is singular.
        return []
    return np.linalg.norm(matrix * [[first], [second]], axis=0).tolist()


def _arcseconds(header: Any, axis: int) -> float | None:
    """Return the size of one world axis's unit, if that is an angle."""
    celestial = re.match("RA--|DEC-|[GE]L(ON|AT)", str(header.get(f"CTYPE{axis}")))
    unit = str(header.get(f"CUNIT{axis}", "deg" if celestial else "")).lower()
    return conversion(re.sub("(degree|arcsec|arcmin)s", r"\1", unit), "arcsec")


def _by_keyword(header: Any, axis: int) -> float:
    stated = (header.get(key + ending) for key in _PIXEL_SIZES for ending in (str(axis), ""))
    return next((abs(size) for size in stated if isinstance(size, float | int)), 0)
