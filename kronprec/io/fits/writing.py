"""Writing FITS. A "deviation" in `meta` goes where `CCDData` looks for an uncertainty."""

import gzip
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from kronprec._extras import require
from kronprec.io.picture import Encoding, Picture

#: These describe how the input's values were stored, and would be false of the output.
_STORAGE_KEYS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def write_fits(file: IO[bytes], picture: Picture, tiled: bool = False) -> None:
    """Write the image where the input had it, under the input's header."""
    fits = require("astropy.io.fits", "Writing FITS")
    headers, kept = picture.meta.get("fits") or ([fits.Header(_pixel_size(picture))], [])
    *primary, own = headers = [header.copy() for header in headers]
    for header in headers:
        for key in _STORAGE_KEYS:
            header.remove(key, ignore_missing=True, remove_all=True)
    # Axes of length 1 come back, since the header's world coordinates may refer to them.
    pixels, scaling = _scaled(np.asarray(picture.pixels), picture.encoding)
    shape = [own[f"NAXIS{axis}"] for axis in range(own.get("NAXIS", 0), 0, -1)] or pixels.shape
    pixels = pixels.reshape(shape) if np.prod(shape) == pixels.size else pixels
    own.add_history("Deblurred by kronprec")

    def extension(data: NDArray, header: Any) -> Any:
        if tiled:  # Without quantising, so that nothing is lost.
            return fits.CompImageHDU(data, header, compression_type="GZIP_2", quantize_level=0)
        return fits.ImageHDU(data, header)

    if primary or tiled:
        units = [fits.PrimaryHDU(header=primary[0] if primary else None), extension(pixels, own)]
    else:
        units = [fits.PrimaryHDU(pixels, own)]
    units[-1].header.update(scaling)
    if "deviation" in picture.meta:
        cards = {"UTYPE": "StdDevUncertainty", "BUNIT": own.get("BUNIT"), "EXTVER": own.get("EXTVER")}
        header = fits.Header({"EXTNAME": "UNCERT"} | {key: value for key, value in cards.items() if value})
        units.append(extension(np.asarray(picture.meta["deviation"]).reshape(pixels.shape), header))
    # Beside a tiled image all are tiled, as `CCDData` would take the first that is not for the image.
    units += [extension(unit.data, unit.header) if tiled and unit.is_image else unit.copy() for unit in kept]
    fits.HDUList(units).writeto(file, output_verify="silentfix+ignore")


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
