"""FITS files."""

from __future__ import annotations

import gzip
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from kronprec._util.extras import require
from kronprec.imaging.containers import inverse_variance, mask_notes
from kronprec.imaging.io.picture import Encoding, Picture, check_size, select

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header, ImageHDU

# Reading FITS.

#: The tables of distortion that world coordinates refer to.
_DISTORTIONS = ("WCSDVARR", "D2IMARR")
#: What `CCDData` and Rubin store beside the pixels.
_COMPANIONS = ("MASK", "UNCERT", "VARIANCE", "PSFIMAGE", "FLAGS")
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
        with path.open("rb") as file, fits.open(file, memmap=False) as hdus:
            for each in hdus:
                _repair_cards(each.header)
            hdu = _choose(hdus, name)
            headers = [hdus[0].header.copy()] + ([] if hdu is hdus[0] else [hdu.header.copy()])
            pixels = _values(path, hdus, hdu)
            mask = _companion(hdus, hdu, "MASK")
            notes = tuple[str, ...]()
            weights = _weights(path, hdus, hdu)
            if mask is not None:
                bad, notes = _bad_pixels(mask, hdus[0].header)
                notes = (*notes, *mask_notes(pixels, bad))
                pixels = np.where(bad, np.nan, pixels)
            tables = {value for key, value in hdu.header.items() if re.fullmatch(r"PS\d+_0[A-Z]?", key)}
            kept = [other.copy() for other in hdus if other is mask or other.name in {*_DISTORTIONS, *tables}]
    spacing = PixelSizes(headers[-1])
    meta = {"fits": (headers, kept), "unit": headers[-1].get("BUNIT")}
    picture = Picture(pixels, "YX"[-pixels.ndim :], spacing, "arcsec", weights=weights, meta=meta, notes=notes)
    return replace(picture, encoding=_encoding(headers[-1]))


def _weights(path: Path, hdus: HDUList, hdu: ImageHDU) -> NDArray | None:
    """Return the inverse variances in the image's own unit, if the file has an uncertainty."""
    found = _companion(hdus, hdu, "UNCERT")
    if found is not None:
        kind = found.header.get("UTYPE", "StdDevUncertainty")
    else:
        found = _companion(hdus, hdu, "VARIANCE")
        kind = "VarianceUncertainty"
    if found is None:
        return None
    kind, power = _UNCERTAINTIES.get(kind, (kind, 1))
    factor = conversion(found.header.get("BUNIT"), hdu.header.get("BUNIT"), power)
    return inverse_variance(_values(path, hdus, found) * (factor or 1), kind)


def _encoding(header: Header) -> Encoding:
    """FITS has no unsigned types but the byte, and states the others by an offset of half their range."""
    bits = header["BITPIX"]
    scale = header.get("BSCALE", 1)
    zero = header.get("BZERO", 0)
    if bits < 0:
        return Encoding(np.dtype(f"f{-bits // 8}"))
    own = "u" if bits == 8 else "i"
    other = "i" if bits == 8 else "u"
    offset = -128 if bits == 8 else 2 ** (bits - 1)
    if (scale, zero) == (1, offset):
        return Encoding(np.dtype(f"{other}{bits // 8}"))
    return Encoding(np.dtype(f"{own}{bits // 8}"), scale, zero)


def _repair_cards(header: Header) -> None:
    """Fix the cards that do not parse, as Astropy would on writing, and drop those that it cannot fix."""
    for index in reversed(range(len(header))):
        try:
            header.cards[index].verify("silentfix")
            # Astropy parses a card only when it is printed or read.
            str(header.cards[index])
            header[index]
        except (require("astropy.io.fits", "Reading FITS").VerifyError, ValueError):
            del header[index]


def _bad_pixels(mask: ImageHDU, primary: Header) -> tuple[NDArray, tuple[str, ...]]:
    """Return where a mask is set, and a note. Of named bit planes, only those that mean bad data count."""
    cards = (*primary.items(), *mask.header.items())
    planes = {key[3:].upper(): bit for key, bit in cards if key.upper().startswith("MP_") and bit in range(63)}
    if not planes or mask.data.dtype.kind not in "iu":
        return mask.data != 0, ()
    bits = mask.data.astype(f"u{mask.data.itemsize}").astype(np.int64)
    present = [name for name, bit in planes.items() if np.any(bits & 1 << int(bit))]
    bad = [name for name in present if name in _BAD_PLANES]
    good = [name for name in present if name not in _BAD_PLANES]
    note = f"Of its mask's planes, {', '.join(bad) or 'none'} left out and {', '.join(good) or 'none'} kept."
    harmless = sum({1 << int(planes[name]) for name in good})
    return (bits & ~harmless) != 0, (note,)


def _check_length(path: Path) -> None:
    """Refuse a file that ends within its data. Many programs leave out the padding after it, which is harmless."""
    fits = require("astropy.io.fits", "Reading FITS")
    with path.open("rb") as file, fits.open(file, memmap=False, disable_image_compression=True) as hdus:
        for hdu in hdus:
            check_size(getattr(hdu, "shape", ()))
            place = hdu.fileinfo()
        if hdu.size:
            place["file"].seek(place["datLoc"] + hdu.size - 1)
            if not place["file"].read(1):
                raise ValueError("it is truncated: some of its data is missing")


def _choose(hdus: HDUList, name: str | None) -> ImageHDU:
    """Return the image that is asked for by its number, its name, or ``NAME,VERSION``; or else the only one."""
    images = {index: hdu for index, hdu in enumerate(hdus) if hdu.is_image and hdu.shape}
    listed: dict[str, ImageHDU] = {}
    aliases: dict[str, ImageHDU] = {}
    for index, hdu in images.items():
        check_size(hdu.shape)
        versioned = f"{hdu.name.upper()},{hdu.ver}"
        several = sum(other.name == hdu.name for other in images.values()) > 1
        key = versioned if several else hdu.name
        if not hdu.name or versioned in aliases:
            key = str(index)
        listed[key] = hdu
        aliases = dict.fromkeys([str(index), hdu.name.upper(), versioned], hdu) | aliases
    if name is None:
        listed = {key: hdu for key, hdu in listed.items() if not _auxiliary(hdu)} or listed
    wanted = aliases.get(re.sub(r"\s*,\s*", ",", name.upper())) if name else None
    if wanted is not None:
        return wanted
    shapes = {key: hdu.shape for key, hdu in listed.items()}
    return listed[select(shapes, name)]


def _auxiliary(hdu: ImageHDU) -> bool:
    return hdu.name in _DISTORTIONS or hdu.name.partition("_")[0] in _COMPANIONS


def _companion(hdus: HDUList, hdu: ImageHDU, name: str) -> ImageHDU | None:
    """Return the extension of this name and the image's version, if that image is the first of its version."""
    versions = [other for other in hdus if other.is_image and other.shape and other.ver == hdu.ver]
    named = [each for each in versions if each.name == name]
    images = [each for each in versions if not _auxiliary(each)]
    if not named or not images or hdu is not images[0]:
        return None
    found = named[0]
    if found.shape != hdu.shape:
        raise ValueError(f"its {name} has the shape {found.shape}, but its image has {hdu.shape}")
    return found


def _values(path: Path, hdus: HDUList, hdu: ImageHDU) -> NDArray:
    """Return the data, with NaN where it is BLANK. Astropy mishandles that in unsigned types and signed bytes."""
    header = hdu.header
    if header["BITPIX"] < 0 or not isinstance(header.get("BLANK"), int):
        return np.array(hdu.data)
    fits = require("astropy.io.fits", "Reading FITS")
    with path.open("rb") as file, fits.open(file, memmap=False, do_not_scale_image_data=True) as unscaled:
        stored = np.array(unscaled[hdus.index(hdu)].data)
    encoding = _encoding(header)
    blank = stored == header["BLANK"]
    if encoding.plain and encoding.dtype.kind != stored.dtype.kind:  # The offset of half the range flips the top bit.
        top_bit = np.array(1, encoding.dtype) << (8 * stored.itemsize - 1)
        stored = stored.astype(encoding.dtype) ^ top_bit
    if encoding.plain and not blank.any():
        return stored
    values = np.where(blank, np.nan, encoding.decode(stored.astype(np.float64)))
    return values.astype(np.result_type(stored.dtype, np.float32))


# Writing FITS. A "deviation" in `meta` goes where `CCDData` looks for an uncertainty.

#: These describe how the input's values were stored, and would be false of the output.
_STORAGE_KEYS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def write_fits(file: IO[bytes], picture: Picture, tiled: bool = False) -> None:
    """Write the image where the input had it, under the input's header."""
    fits = require("astropy.io.fits", "Writing FITS")
    headers, kept = picture.meta.get("fits") or ([fits.Header(_pixel_size(picture))], [])
    headers = [header.copy() for header in headers]
    *primary, own = headers
    for header in headers:
        for key in _STORAGE_KEYS:
            header.remove(key, ignore_missing=True, remove_all=True)
    # Axes of length 1 come back, since the header's world coordinates may refer to them.
    pixels, scaling = _scaled(np.asarray(picture.pixels), picture.encoding)
    shape = [own[f"NAXIS{axis}"] for axis in range(own.get("NAXIS", 0), 0, -1)] or pixels.shape
    if np.prod(shape) == pixels.size:
        pixels = pixels.reshape(shape)
    own.add_history("Deblurred by kronprec")

    def extension(data: NDArray, header: Header) -> ImageHDU:
        if tiled:  # Without quantising, so that nothing is lost.
            return fits.CompImageHDU(data, header, compression_type="GZIP_2", quantize_level=0)
        return fits.ImageHDU(data, header)

    if primary or tiled:
        hdus = [fits.PrimaryHDU(header=primary[0] if primary else None), extension(pixels, own)]
    else:
        hdus = [fits.PrimaryHDU(pixels, own)]
    hdus[-1].header.update(scaling)
    if "deviation" in picture.meta:
        cards = {"UTYPE": "StdDevUncertainty", "BUNIT": own.get("BUNIT"), "EXTVER": own.get("EXTVER")}
        header = fits.Header({"EXTNAME": "UNCERT"} | {key: value for key, value in cards.items() if value})
        hdus.append(extension(np.asarray(picture.meta["deviation"]).reshape(pixels.shape), header))
    # Beside a tiled image all are tiled, as `CCDData` would take the first that is not for the image.
    hdus += [extension(hdu.data, hdu.header) if tiled and hdu.is_image else hdu.copy() for hdu in kept]
    fits.HDUList(hdus).writeto(file, output_verify="silentfix+ignore")


def _pixel_size(picture: Picture) -> dict[str, float | str]:
    """Return the cards that state a pixel's size on the sky, for a picture that has no header of its own."""
    if picture.unit != "arcsec" or set(picture.spacing) != {"X", "Y"}:
        return {}
    return {"CDELT1": picture.spacing["X"], "CUNIT1": "arcsec", "CDELT2": picture.spacing["Y"], "CUNIT2": "arcsec"}


def _scaled(pixels: NDArray, encoding: Encoding | None) -> tuple[NDArray, dict[str, float]]:
    """Return the pixels in a type of FITS, and the cards that say what they mean."""
    if encoding is None or encoding.plain or pixels.dtype.kind == "f":
        return pixels, {}
    if pixels.dtype == np.uint16:
        return (pixels ^ 2**15).view(np.int16), {"BSCALE": encoding.scale, "BZERO": encoding.decode(2**15)}
    return pixels, {"BSCALE": encoding.scale, "BZERO": encoding.zero}


def write_fits_gzip(file: IO[bytes], picture: Picture) -> None:
    with gzip.GzipFile("", "wb", fileobj=file) as compressed:
        write_fits(compressed, picture)  # type: ignore[arg-type]


def write_fits_tiled(file: IO[bytes], picture: Picture) -> None:
    write_fits(file, picture, tiled=True)


# The units in a FITS header, and the pixel's size on the sky.

#: The keywords in which telescopes and PSF simulators state arcseconds a pixel. Each may end in the axis's number.
_PIXEL_SIZES = ("PIXELSCL", "PIXSCALE", "SECPIX", "PIXSCAL", "PXSCAL")
#: The keywords of the linear map from pixels to world coordinates, in today's spelling and the older one.
_LINEAR = re.compile(r"(CD|PC)([12]_[12]|00[12]00[12])|C(DELT|ROTA)[12]")


def conversion(source: str | None, target: str | None, power: int = 1) -> float | None:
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

    def __init__(self, header: Header) -> None:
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


def _by_coordinates(header: Header) -> list[float]:
    first = _arcseconds(header, 1)
    second = _arcseconds(header, 2)
    if not second and "CUNIT2" not in header:
        second = first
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


def _arcseconds(header: Header, axis: int) -> float | None:
    """Return the size of one world axis's unit, if that is an angle."""
    celestial = re.match("RA--|DEC-|[GE]L(ON|AT)", str(header.get(f"CTYPE{axis}")))
    unit = str(header.get(f"CUNIT{axis}", "deg" if celestial else "")).lower()
    return conversion(re.sub("(degree|arcsec|arcmin)s", r"\1", unit), "arcsec")


def _by_keyword(header: Header, axis: int) -> float:
    stated = (header.get(key + ending) for key in _PIXEL_SIZES for ending in (str(axis), ""))
    return next((abs(size) for size in stated if isinstance(size, float | int)), 0)
