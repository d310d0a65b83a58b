"""Reading FITS."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._extras import require
from kronprec.io.fits.units import PixelSizes, conversion
from kronprec.io.picture import Encoding, Picture, check_size, select
from kronprec.restore.containers import inverse_variance, mask_notes

#: The tables of distortion that world coordinates refer to, and what `CCDData` and Rubin store beside the pixels.
_DISTORTIONS, _COMPANIONS = ("WCSDVARR", "D2IMARR"), ("MASK", "UNCERT", "VARIANCE", "PSFIMAGE", "FLAGS")
#: Each kind of uncertainty, and the power of the image's unit that it is in.
_UNCERTAINTIES = {"StdDevUncertainty": ("std", 1), "VarianceUncertainty": ("var", 2), "InverseVariance": ("ivar", -2)}
#: The planes of a mask, as the pipelines of Subaru and Rubin name them, which mean that a pixel holds no measurement.
_BAD_PLANES = ("BAD", "SAT", "SATURATED", "CR", "COSMIC_RAY", "INTRP", "INTERPOLATED", "NO_DATA", "UNMASKEDNAN")


def read_fits(path: Path, name: str | None) -> Picture:
    fits = require("astropy.io.fits", "Reading FITS")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Error validating header")
        warnings.filterwarnings("ignore", ".*(truncated|BLANK)")
        _check_length(path)
        with path.open("rb") as file, fits.open(file, memmap=False) as units:
            for each in units:
                _mend(each.header)
            unit = _choose(units, name)
            headers = [units[0].header.copy()] + ([] if unit is units[0] else [unit.header.copy()])
            pixels = _values(path, units, unit)
            mask, notes = _companion(units, unit, "MASK"), tuple[str, ...]()
            weights = _weights(path, units, unit)
            if mask is not None:
                bad, notes = _bad_pixels(mask, units[0].header)
                pixels, notes = np.where(bad, np.nan, pixels), (*notes, *mask_notes(pixels, bad))
            tables = {value for key, value in unit.header.items() if re.fullmatch(r"PS\d+_0[A-Z]?", key)}
            kept = [other.copy() for other in units if other is mask or other.name in {*_DISTORTIONS, *tables}]
    spacing, meta = PixelSizes(headers[-1]), {"fits": (headers, kept), "unit": headers[-1].get("BUNIT")}
    picture = Picture(pixels, "YX"[-pixels.ndim :], spacing, "arcsec", weights=weights, meta=meta, notes=notes)
    return replace(picture, encoding=_encoding(headers[-1]))


def _weights(path: Path, units: Any, unit: Any) -> NDArray | None:
    """Return the inverse variances in the image's own unit, if the file has an uncertainty."""
    if (found := _companion(units, unit, "UNCERT")) is not None:
        kind = found.header.get("UTYPE", "StdDevUncertainty")
    elif (found := _companion(units, unit, "VARIANCE")) is not None:
        kind = "VarianceUncertainty"
    else:
        return None
    kind, power = _UNCERTAINTIES.get(kind, (kind, 1))
    factor = conversion(found.header.get("BUNIT"), unit.header.get("BUNIT"), power)
    return inverse_variance(_values(path, units, found) * (factor or 1), kind)


def _encoding(header: Any) -> Encoding:
    """FITS has no unsigned types but the byte, and states the others by an offset of half their range."""
    bits, scale, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
    if bits < 0:
        return Encoding(np.dtype(f"f{-bits // 8}"))
    own, other, offset = ("u", "i", -128) if bits == 8 else ("i", "u", 2 ** (bits - 1))
    if (scale, zero) == (1, offset):
        return Encoding(np.dtype(f"{other}{bits // 8}"))
    return Encoding(np.dtype(f"{own}{bits // 8}"), scale, zero)


def _mend(header: Any) -> None:
    """Fix the cards that do not parse, as Astropy would on writing, and drop those that it cannot fix."""
    for index in reversed(range(len(header))):
        try:
            header.cards[index].verify("silentfix")
            str(header.cards[index]), header[index]
        except (require("astropy.io.fits", "Reading FITS").VerifyError, ValueError):
            del header[index]


def _bad_pixels(mask: Any, primary: Any) -> tuple[NDArray, tuple[str, ...]]:
    """Return where a mask is set, and a note. Of named bit planes, only those that mean bad data count."""
    cards = (*primary.items(), *mask.header.items())
    planes = {key[3:].upper(): bit for key, bit in cards if key.upper().startswith("MP_") and bit in range(63)}
    if not planes or mask.data.dtype.kind not in "iu":
        return mask.data != 0, ()
    bits = mask.data.astype(f"u{mask.data.itemsize}").astype(np.int64)
    present = [name for name, bit in planes.items() if np.any(bits & 1 << int(bit))]
    bad, good = ([name for name in present if (name in _BAD_PLANES) is wanted] for wanted in (True, False))
    note = f"Of its mask's planes, {', '.join(bad) or 'none'} left out and {', '.join(good) or 'none'} kept."
    return bits & ~sum({1 << int(planes[name]) for name in good}) != 0, (note,)


def _check_length(path: Path) -> None:
    """Refuse a file that ends within its data. Many programs leave out the padding after it, which is harmless."""
    fits = require("astropy.io.fits", "Reading FITS")
    with path.open("rb") as file, fits.open(file, memmap=False, disable_image_compression=True) as units:
        for unit in units:
            check_size(getattr(unit, "shape", ()))
            place = unit.fileinfo()
        if end := unit.size and place["datLoc"] + unit.size:
            place["file"].seek(end - 1)
            if not place["file"].read(1):
                raise ValueError("it is truncated: some of its data is missing")


def _choose(units: Any, name: str | None) -> Any:
    """Return the image that is asked for by its number, its name, or ``NAME,VERSION``; or else the only one."""
    images = {index: unit for index, unit in enumerate(units) if unit.is_image and unit.shape}
    listed, aliases = dict[str, Any](), dict[str, Any]()
    for index, unit in images.items():
        check_size(unit.shape)
        versioned = f"{unit.name.upper()},{unit.ver}"
        several = sum(other.name == unit.name for other in images.values()) > 1
        key = str(index) if not unit.name or versioned in aliases else versioned if several else unit.name
        listed[key] = unit
        aliases = dict.fromkeys([str(index), unit.name.upper(), versioned], unit) | aliases
    if name is None:
        listed = {key: unit for key, unit in listed.items() if not _auxiliary(unit)} or listed
    wanted = aliases.get(re.sub(r"\s*,\s*", ",", name.upper())) if name else None
    return listed[select({key: unit.shape for key, unit in listed.items()}, name)] if wanted is None else wanted


def _auxiliary(unit: Any) -> bool:
    return unit.name in _DISTORTIONS or unit.name.partition("_")[0] in _COMPANIONS


def _companion(units: Any, unit: Any, name: str) -> Any:
    """Return the extension of this name and the image's version, if that image is the first of its version."""
    versions = [other for other in units if other.is_image and other.shape and other.ver == unit.ver]
    named = [each for each in versions if each.name == name]
    images = [each for each in versions if not _auxiliary(each)]
    if not named or not images or unit is not images[0]:
        return None
    found = named[0]
    if found.shape != unit.shape:
        raise ValueError(f"its {name} has the shape {found.shape}, but its image has {unit.shape}")
    return found


def _values(path: Path, units: Any, unit: Any) -> NDArray:
    """Return the data, with NaN where it is BLANK. Astropy mishandles that in unsigned types and signed bytes."""
    header = unit.header
    if header["BITPIX"] < 0 or not isinstance(header.get("BLANK"), int):
        return np.array(unit.data)
    fits = require("astropy.io.fits", "Reading FITS")
    with path.open("rb") as file, fits.open(file, memmap=False, do_not_scale_image_data=True) as unscaled:
        stored = np.array(unscaled[units.index(unit)].data)
    encoding = _encoding(header)
    blank = stored == header["BLANK"]
    if encoding.plain and encoding.dtype.kind != stored.dtype.kind:  # The offset of half the range flips the top bit.
        top_bit = np.array(1, encoding.dtype) << (8 * stored.itemsize - 1)
        stored = stored.astype(encoding.dtype) ^ top_bit
    if encoding.plain and not blank.any():
        return stored
    values = np.where(blank, np.nan, encoding.decode(stored.astype(np.float64)))
    return values.astype(np.result_type(stored.dtype, np.float32))
