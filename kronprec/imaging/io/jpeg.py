"""JPEG files."""

import io
from dataclasses import replace
from typing import IO

import numpy as np

from kronprec._util.extras import require
from kronprec.imaging.io.photographs import from_samples, interleaved, profile, with_tags
from kronprec.imaging.io.picture import Picture, check_size

SIGNATURE = b"\xff\xd8"


def read_jpeg(content: bytes) -> Picture:
    # Opening through the plug-in puts our pixel limit in place of Pillow's, which is lower than some real images.
    image = require("PIL.JpegImagePlugin", "Reading JPEG").JpegImageFile(io.BytesIO(content))
    check_size(image.size)
    picture = from_samples(np.atleast_3d(np.asarray(image)), "YXS", alpha=False)
    picture = replace(picture, meta={"cmyk": "jpeg"} if image.mode == "CMYK" else {})
    stated = image.info.get("dpi")
    dpi = tuple(map(float, stated)) if stated else None
    return with_tags(picture, image.info.get("icc_profile"), image.getexif(), dpi)


def write_jpeg(file: IO[bytes], picture: Picture) -> None:
    if picture.alpha is not None:
        raise ValueError("JPEG cannot keep the input's alpha channel; write PNG or TIFF")
    pixels = interleaved(picture, "JPEG")
    meta = picture.meta
    mode = "RGB" if pixels.ndim == 3 else "L"
    if "cmyk" in meta:
        mode = "CMYK"
    image = require("PIL.Image", "Writing JPEG").frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
    dpi = meta.get("dpi") if max(meta.get("dpi", [0])) < 2**16 else None
    tags = {"icc_profile": profile(picture), "exif": meta.get("exif"), "dpi": dpi}
    image.save(file, "JPEG", quality=95, subsampling=0, **{key: value for key, value in tags.items() if value})
