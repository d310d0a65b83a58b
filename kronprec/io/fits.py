"""FITS files."""

import gzip
import warnings
from pathlib import Path
from typing import IO

import numpy as np

from kronprec._extras import require
from kronprec.io.picture import Picture, check_size, select

#: These describe how the input's values were stored, and would be false of the output.
_STORAGE_KEYS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def read_fits(path: Path, name: str | None) -> Picture:
    fits = require("astropy.io.fits", "Reading FITS")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(truncated|Error validating header)")
        with path.open("rb") as file, fits.open(file, memmap=False) as units:
            images, shapes = {}, {}
            for index, unit in enumerate(units):
                if unit.is_image and unit.shape:
                    check_size(unit.shape)
                    key = unit.name if unit.name and unit.name not in images else str(index)
                    images[key] = images[str(index)] = unit
                    shapes[key] = unit.shape
            wanted = images.get(name.upper()) if name else None
            unit = images[select(shapes, name)] if wanted is None else wanted
            headers = [units[0].header.copy()] + ([] if unit is units[0] else [unit.header.copy()])
            pixels = np.array(unit.data)
    return Picture(pixels, headers=tuple(headers))


def write_fits(file: IO[bytes], picture: Picture) -> None:
    """Write the image where the input had it, under the input's header."""
    fits = require("astropy.io.fits", "Writing FITS")
    headers = [header.copy() for header in picture.headers or [fits.Header()]]
    for header in headers:
        for key in _STORAGE_KEYS:
            header.remove(key, ignore_missing=True, remove_all=True)
    *primary, own = headers
    # Axes of length 1 come back, since the header's world coordinates may refer to them.
    shape = [own[f"NAXIS{axis}"] for axis in range(own.get("NAXIS", 0), 0, -1)] or picture.pixels.shape
    pixels = picture.pixels.reshape(shape) if np.prod(shape) == picture.pixels.size else picture.pixels
    own.add_history("Deblurred by kronprec")
    units = (
        [fits.PrimaryHDU(header=primary[0]), fits.ImageHDU(pixels, own)] if primary else [fits.PrimaryHDU(pixels, own)]
    )
    fits.HDUList(units).writeto(file, output_verify="silentfix+ignore")


def write_fits_gzip(file: IO[bytes], picture: Picture) -> None:
    with gzip.GzipFile("", "wb", fileobj=file) as compressed:
        write_fits(compressed, picture)  # type: ignore[arg-type]
