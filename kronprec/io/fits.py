"""FITS files. `meta` has "fits": the headers from the primary one to the image's, and the extensions to carry over.

It may also have "deviation", which is written where `CCDData` looks for an uncertainty.
"""

import gzip
import re
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from kronprec._extras import require
from kronprec.io.picture import Picture, check_size, select
from kronprec.restore.containers import inverse_variance, mask_notes

#: These describe how the input's values were stored, and would be false of the output.
_STORAGE_KEYS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
#: The tables of distortion that world coordinates refer to, and what `CCDData` stores beside its pixels.
_DISTORTIONS, _COMPANIONS = ("WCSDVARR", "D2IMARR"), ("MASK", "UNCERT", "PSFIMAGE", "FLAGS")
_UNCERTAINTIES = {"StdDevUncertainty": "std", "VarianceUncertainty": "var", "InverseVariance": "ivar"}
#: The planes of a mask, as the pipelines of Subaru and Rubin name them, which mean that a pixel holds no measurement.
_BAD_PLANES = ("BAD", "SAT", "SATURATED", "CR", "COSMIC_RAY", "INTRP", "INTERPOLATED", "NO_DATA", "UNMASKEDNAN")
_ARCSECONDS = {"deg": 3600.0, "degree": 3600.0, "degrees": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}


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
            pixels = _values(unit)
            mask, uncertainty = (_companion(units, unit, kind) for kind in ("MASK", "UNCERT"))
            weights, notes = None, tuple[str, ...]()
            if uncertainty is not None:
                kind = uncertainty.header.get("UTYPE", "StdDevUncertainty")
                weights = inverse_variance(_values(uncertainty), _UNCERTAINTIES.get(kind, kind))
            if mask is not None:
                bad, notes = _bad_pixels(mask, units[0].header)
                pixels, notes = np.where(bad, np.nan, pixels), (*notes, *mask_notes(pixels, bad))
            tables = {value for key, value in unit.header.items() if re.fullmatch(r"PS\d+_0[A-Z]?", key)}
            kept = [other.copy() for other in units if other is mask or other.name in {*_DISTORTIONS, *tables}]
    spacing, meta = _spacing(headers[-1]), {"fits": (headers, kept), "unit": headers[-1].get("BUNIT")}
    return Picture(pixels, "YX"[-pixels.ndim :], spacing, "arcsec", weights=weights, meta=meta, notes=notes)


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
    named, images = (
        [each for each in versions if each.name == name],
        [each for each in versions if not _auxiliary(each)],
    )
    if not named or not images or unit is not images[0]:
        return None
    found = named[0]
    if found.shape != unit.shape:
        raise ValueError(f"its {name} has the shape {found.shape}, but its image has {unit.shape}")
    return found


def _values(unit: Any) -> NDArray:
    """Return the data, with NaN where it is BLANK. Astropy leaves those in unsigned integers."""
    header = unit.header.copy()  # Reading the data rewrites it.
    pixels = np.array(unit.data)
    if header["BITPIX"] < 0 or not isinstance(header.get("BLANK"), int):
        return pixels
    blank = pixels == header["BLANK"] * header.get("BSCALE", 1) + header.get("BZERO", 0)
    return np.where(blank, np.nan, pixels) if blank.any() else pixels


def _spacing(header: Any) -> dict[str, float]:
    """Return the pixel's size on the sky, by the world coordinates or else by a keyword that PSF simulators write."""
    unit = str(header.get("CUNIT1", "deg" if re.match("RA--|DEC-|[GE]L(ON|AT)", str(header.get("CTYPE1"))) else ""))
    if unit.lower() in _ARCSECONDS and any(re.fullmatch(r"(CD|PC)[12]_[12]|CDELT[12]", key) for key in header):
        if any(re.fullmatch(r"CD[12]_[12]", key) for key in header):
            matrix = [[header.get(f"CD{i}_{j}", 0.0) for j in (1, 2)] for i in (1, 2)]
        else:
            matrix = [[header.get(f"CDELT{i}", 1) * header.get(f"PC{i}_{j}", i == j) for j in (1, 2)] for i in (1, 2)]
        sizes = np.linalg.norm(np.array(matrix, float), axis=0) * _ARCSECONDS[unit.lower()]
    else:
        stated = (header.get(key) for key in ("PIXELSCL", "PIXSCALE"))
        sizes = np.full(2, next((size for size in stated if isinstance(size, float | int)), 0))
    # A step of a whole degree is the standard's default, and no measurement.
    return {axis: float(size) for axis, size in zip("XY", sizes, strict=True) if 0 < size < 3600}


def write_fits(file: IO[bytes], picture: Picture, tiled: bool = False) -> None:
    """Write the image where the input had it, under the input's header."""
    fits = require("astropy.io.fits", "Writing FITS")
    headers, kept = picture.meta.get("fits", ([fits.Header()], []))
    *primary, own = headers = [header.copy() for header in headers]
    for header in headers:
        for key in _STORAGE_KEYS:
            header.remove(key, ignore_missing=True, remove_all=True)
    # Axes of length 1 come back, since the header's world coordinates may refer to them.
    pixels = np.asarray(picture.pixels)
    shape = [own[f"NAXIS{axis}"] for axis in range(own.get("NAXIS", 0), 0, -1)] or pixels.shape
    pixels = pixels.reshape(shape) if np.prod(shape) == pixels.size else pixels
    own.add_history("Deblurred by kronprec")
    first = [fits.PrimaryHDU(header=primary[0] if primary else None)]
    if tiled:  # Without quantising, so that nothing is lost.
        units = [*first, fits.CompImageHDU(pixels, own, compression_type="GZIP_2", quantize_level=0)]
    else:
        units = [*first, fits.ImageHDU(pixels, own)] if primary else [fits.PrimaryHDU(pixels, own)]
    if "deviation" in picture.meta:
        cards = {"UTYPE": "StdDevUncertainty", "BUNIT": own.get("BUNIT"), "EXTVER": own.get("EXTVER")}
        header = fits.Header({key: value for key, value in cards.items() if value})
        units.append(fits.ImageHDU(np.asarray(picture.meta["deviation"]).reshape(pixels.shape), header, "UNCERT"))
    fits.HDUList(units + [unit.copy() for unit in kept]).writeto(file, output_verify="silentfix+ignore")


def write_fits_gzip(file: IO[bytes], picture: Picture) -> None:
    with gzip.GzipFile("", "wb", fileobj=file) as compressed:
        write_fits(compressed, picture)  # type: ignore[arg-type]


def write_fits_tiled(file: IO[bytes], picture: Picture) -> None:
    write_fits(file, picture, tiled=True)
