"""The tags that we do not interpret. Each is copied byte for byte, unless it describes the file and not the picture."""

from __future__ import annotations

import io
import struct
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from kronprec._util.extras import require
from kronprec.imaging.io.photographs import EXIF_DIRECTORY, GPS_DIRECTORY, ORIENTATION, exif_bytes, verbatim
from kronprec.imaging.io.tiff.gdal import METADATA, NO_DATA, ExtraTag

if TYPE_CHECKING:
    from PIL.Image import Exif
    from tifffile import TiffPage, TiffPageSeries, TiffTag

DESCRIPTION = 270
_XMP = 700
#: IPTC's record is a string of bytes, though Photoshop gives it the type LONG.
_IPTC = 33723
#: The layout of the pixels, their compression, their range and their colours, which the output has its own of.
_STORAGE = {
    *range(254, 267),
    *(273, 277, 278, 279, 280, 281, 284, 288, 289, 290, 291, 292, 293, 297, 301, 317, 320, 321),
    *range(322, 331),
    *range(338, 348),
    *range(512, 533),
    *(32995, 32996, 32997, 32998, 50674),
}
#: What is read and written afresh: the resolution, the software, the ICC profile, and the metadata of ImageJ and GDAL.
_INTERPRETED = {282, 283, 296, 305, 34675, 50838, 50839, METADATA, NO_DATA, ORIENTATION, EXIF_DIRECTORY, GPS_DIRECTORY}
#: The types of TIFF that are offsets into the file.
_OFFSETS = (13, 18)
#: Those that are pairs of integers, and the type of these.
_RATIONALS = {5: "u4", 10: "i4"}
#: The kinds of tifffile's series whose private tags say nothing of where the pixels lie or how they are scaled.
_PLAIN = ("generic", "uniform", "shaped", "imagej", "ome")
_PRIVATE = 32768


class Tag(NamedTuple):
    """An entry of tifffile's ``extratags``, with its value in little-endian bytes, or as integers for a rational."""

    code: int
    dtype: int
    length: int
    value: bytes | list[int]
    once: bool = True


def other_tags(series: TiffPageSeries) -> list[Tag]:
    """Return the tags of the first page that are to be copied."""
    page = series.keyframe
    skipped = _STORAGE | _INTERPRETED
    if series.kind not in ("generic", "uniform"):  # It holds the layout.
        skipped = skipped | {DESCRIPTION}
    if page.tags.valueof(ORIENTATION, 1) != 1:  # It repeats the orientation, which has been applied.
        skipped = skipped | {_XMP}
    vendors = series.kind not in _PLAIN or page.is_dng
    kept = [
        tag
        for tag in page.tags.values()
        if tag.code not in skipped and tag.dtype not in _OFFSETS and not (vendors and tag.code >= _PRIVATE)
    ]
    return [_copied(tag, page.parent.filehandle, page.parent.byteorder) for tag in kept if tag.count]


def _copied(tag: TiffTag, file: IO[bytes], byteorder: str) -> Tag:
    file.seek(tag.valueoffset)
    content = file.read(tag.valuebytecount)
    if tag.dtype in _RATIONALS:  # tifffile would count their bytes wrongly.
        integers = np.frombuffer(content, byteorder + _RATIONALS[tag.dtype])
        return Tag(tag.code, int(tag.dtype), tag.count, integers.tolist())
    size = 1 if tag.code == _IPTC else tag.valuebytecount // tag.count
    words = np.frombuffer(content, f"{byteorder}u{size}")
    return Tag(tag.code, int(tag.dtype), tag.count, words.astype(f"<u{size}").tobytes())


# A TIFF's EXIF, which lies among its own tags and in two further directories that tifffile does not write.

#: Make, model, date, artist and copyright.
_DESCRIPTIVE = (271, 272, 306, 315, 33432)
_DIRECTORIES = (EXIF_DIRECTORY, GPS_DIRECTORY)
_INTEROPERABILITY = 0xA005


def read_exif(path: Path, page: TiffPage) -> Exif:
    """Return Pillow's EXIF, without the tags that describe how the pixels are stored."""
    pillow = require("PIL.Image", "Reading TIFF")
    exif = pillow.Exif()
    for code in (*_DESCRIPTIVE, ORIENTATION):
        value = page.tags.valueof(code)
        if isinstance(value, str | int):
            exif[code] = value.encode().decode("latin-1") if isinstance(value, str) else int(value)
    if any(code in page.tags for code in _DIRECTORIES) and not page.parent.is_bigtiff:
        with path.open("rb") as file:
            whole = pillow.Exif()
            whole.load_from_fp(file)
            for code in _DIRECTORIES:
                tags = _directory(whole, code)
                if tags:
                    exif[code] = tags
    # Pillow finds the inner directories only in EXIF that it has parsed.
    parsed = pillow.Exif()
    parsed.load(exif_bytes(exif))
    return parsed


def _directory(exif: Exif, code: int) -> dict[int, object]:
    tags = {tag: value for tag, value in exif.get_ifd(code).items() if tag != _INTEROPERABILITY}
    return tags | verbatim(tags)


class ExifWriter:
    """Gives tifffile the `tags`, with a placeholder just below the code of each directory, and then appends those."""

    def __init__(self, content: bytes) -> None:
        exif = require("PIL.Image", "Writing EXIF").Exif()
        exif.load(content)
        directories = {code: _directory(exif, code) for code in _DIRECTORIES}
        self.directories = {code: tags for code, tags in directories.items() if tags}
        texts = {code: exif[code].encode("latin-1") for code in _DESCRIPTIVE if isinstance(exif.get(code), str)}
        self.tags: list[ExtraTag] = [(code, "s", 0, text, True) for code, text in texts.items()]
        self.tags += [(code - 1, "I", 1, 0, True) for code in self.directories]

    def finish(self, file: IO[bytes]) -> None:
        """Append the directories to the written file, and point the placeholders at them."""
        file.seek(0)
        with require("tifffile", "Writing TIFF").TiffFile(file, name="output.tif") as written:
            places = {code: written.pages.first.tags[code - 1].offset for code in self.directories}
        for code, tags in self.directories.items():
            directory = require("PIL.TiffImagePlugin", "Writing EXIF").ImageFileDirectory_v2(prefix=b"II", group=code)
            directory.update(tags)
            end = file.seek(0, io.SEEK_END)
            file.write(b"\0" * (end % 2))  # A directory starts at an even offset.
            start = file.tell()
            file.write(directory.tobytes(start))
            file.seek(places[code])
            file.write(struct.pack("<HHII", code, 4, 1, start))
