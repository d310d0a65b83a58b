"""PNG files. `meta` has "png", the chunks that state its colours, and for an animation "durations" and "loop"."""

from __future__ import annotations

import io
import struct
import zlib
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util.extras import require
from kronprec.imaging.io.curves import SRGB, power
from kronprec.imaging.io.photographs import from_samples, interleaved, with_tags, without_palette
from kronprec.imaging.io.picture import Picture, check_size

if TYPE_CHECKING:
    from PIL.PngImagePlugin import PngImageFile

SIGNATURE = b"\x89PNG"
#: The signature and the header's chunk take this many bytes.
_HEADER = 33
#: The index of the byte that holds the depth in bits.
_DEPTH = 24


def read_png(content: bytes) -> Picture:
    # Opening through the plug-in puts our pixel limit in place of Pillow's, which is lower than some real images.
    image = require("PIL.PngImagePlugin", "Reading PNG").PngImageFile(io.BytesIO(content))
    depth = content[_DEPTH]
    info = dict(image.info)
    indexed = image.mode == "P"
    frames = range(image.default_image, image.n_frames) if image.is_animated else range(1)
    check_size(image.size if len(frames) == 1 else (len(frames), *image.size))
    if depth == 16 and image.is_animated:
        raise ValueError("it is an animation of 16 bits, which cannot be read whole; save it as TIFF")
    planes = []
    durations = []
    for frame in frames:
        image.seek(frame)
        planes.append(_samples(image, content))
        durations.append(image.info.get("duration", 0))
    pixels = np.array(planes)
    picture = without_palette(pixels, "TYX") if indexed else from_samples(pixels, "TYXS", pixels.shape[-1] % 2 == 0)
    if "transparency" in info and not indexed:
        gain = 255 // (2**depth - 1) if 1 < depth < 8 else 1  # Pillow has scaled the pixels, but not this colour.
        picture = _with_transparent_colour(picture, np.multiply(info["transparency"], gain))
    if len(frames) == 1:
        alpha = None if picture.alpha is None else picture.alpha[0]
        weights = None if picture.weights is None else picture.weights[0]
        picture = Picture(picture.pixels[0], picture.axes[1:], alpha=alpha, weights=weights)
    animation = {"durations": durations, "loop": info.get("loop", 0)} if len(frames) > 1 else {}
    picture = replace(picture, meta={"png": _colour_chunks(info), **animation})
    picture = with_tags(picture, info.get("icc_profile"), image.getexif(), info.get("dpi"))
    # A profile overrides the sRGB chunk, and that overrides a gamma.
    if info.get("icc_profile"):
        return picture
    if "srgb" in info:
        return replace(picture, curve=SRGB)
    if 0.1 <= info.get("gamma", 0) <= 10:
        return replace(picture, curve=power(1 / info["gamma"]))
    return picture


def _samples(image: PngImageFile, content: bytes) -> NDArray:
    if content[_DEPTH] == 16:  # Pillow would keep only the high byte of colour.
        return np.atleast_3d(require("imagecodecs", "Reading 16-bit PNG").png_decode(content))
    mode = {"1": "L", "P": "RGBA" if image.has_transparency_data else "RGB"}.get(image.mode, image.mode)
    return np.atleast_3d(np.asarray(image if mode == image.mode else image.convert(mode)))


def _with_transparent_colour(picture: Picture, key: NDArray) -> Picture:
    """Make one colour transparent. It stands for no light, so its pixels are left out of the fit."""
    pixels = picture.pixels
    opaque = np.any(pixels != key, axis=-1) if key.ndim else pixels != key
    weights = np.broadcast_to(opaque[..., None] if key.ndim else opaque, pixels.shape)
    return replace(picture, alpha=opaque.astype(pixels.dtype) * np.iinfo(pixels.dtype).max, weights=weights)


def _colour_chunks(info: dict[str, Any]) -> dict[bytes, bytes]:
    chunks = {b"sRGB": bytes([info["srgb"]])} if "srgb" in info else {}
    for name, key in (b"gAMA", "gamma"), (b"cHRM", "chromaticity"):
        if key in info:
            chunks[name] = np.rint(1e5 * np.ravel(info[key])).astype(">u4").tobytes()
    return chunks


def write_png(file: IO[bytes], picture: Picture) -> None:
    meta = picture.meta
    if "durations" in meta:
        first, *rest = map(require("PIL.Image", "Writing PNG").fromarray, interleaved(picture, "PNG", frames=True))
        options = {"append_images": rest, "duration": meta["durations"], "loop": meta["loop"]}
        stream = io.BytesIO()
        first.save(stream, "PNG", save_all=True, **options)
        content = stream.getvalue()
    else:
        content = require("imagecodecs", "Writing PNG").png_encode(interleaved(picture, "PNG"))
    chunks = dict(meta.get("png", {}))
    if "icc" in meta:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(meta["icc"])
    if "exif" in meta:
        chunks[b"eXIf"] = meta["exif"].removeprefix(b"Exif\0\0")
    if "dpi" in meta:
        chunks[b"pHYs"] = struct.pack(">IIB", *(min(round(dots / 0.0254), 2**31 - 1) for dots in meta["dpi"]), 1)
    file.write(content[:_HEADER])
    for name, data in chunks.items():
        require("PIL.PngImagePlugin", "Writing PNG").putchunk(file, name, data)
    file.write(content[_HEADER:])
