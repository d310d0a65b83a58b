"""The tags that we do not interpret. Each is copied byte for byte, unless it describes the file and not the picture."""

import io
import struct
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from kronprec._util.extras import require
from kronprec.imaging.io.photographs import EXIF_DIRECTORY, GPS_DIRECTORY, ORIENTATION, exif_bytes, verbatim
from kronprec.imaging.io.tiff.gdal import METADATA, NO_DATA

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


def other_tags(series: Any) -> list[Tag]:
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


def _copied(tag: Any, file: IO[bytes], byteorder: str) -> Tag:
    file.seek(tag.valueoffset)
    content = file.read(tag.valuebytecount)
    if tag.dtype in _RATIONALS:  # tifffile would count their bytes wrongly.
        return Tag(
            tag.code, int(tag.dtype), tag.count, np.frombuffer(content, byteorder + _RATIONALS[tag.dtype]).tolist()
        )
    size = 1 if tag.code == _IPTC else tag.valuebytecount // tag.count
    words = np.frombuffer(content, f"{byteorder}u{size}")
    return Tag(tag.code, int(tag.dtype), tag.count, words.astype(f"<u{size}").tobytes())


# A TIFF's EXIF, which lies among its own tags and in two further directories that tifffile does not write.

#: Make, model, date, artist and copyright.
_DESCRIPTIVE = (271, 272, 306, 315, 33432)
_DIRECTORIES = (EXIF_DIRECTORY, GPS_DIRECTORY)
_INTEROPERABILITY = 0xA005


def read_exif(path: Path, page: Any) -> Any:
    """Return Pillow's EXIF, without the tags that describe how the pixels are stored."""
    exif, whole = (require("PIL.Image", "Reading TIFF").Exif() for _ in range(2))
    for code in (*_DESCRIPTIVE, ORIENTATION):
        value = page.tags.valueof(code)
        if isinstance(value, str | int):
            exif[code] = value.encode().decode("latin-1") if isinstance(value, str) else int(value)
    if any(code in page.tags for code in _DIRECTORIES) and not page.parent.is_bigtiff:
        with path.open("rb") as file:
            whole.load_from_fp(file)
            for code in _DIRECTORIES:
                tags = _directory(whole, code)
                if tags:
                    exif[code] = tags
    whole = type(exif)()
    whole.load(exif_bytes(exif))
    return whole


def _directory(exif: Any, code: int) -> dict[int, Any]:
    tags = {tag: value for tag, value in exif.get_ifd(code).items() if tag != _INTEROPERABILITY}
    return tags | verbatim(tags)


class ExifWriter:
    """Gives tifffile the `tags`, with a stand-in just below the code of each directory, and then appends those."""

    def __init__(self, content: bytes) -> None:
        exif = require("PIL.Image", "Writing EXIF").Exif()
        exif.load(content)
        self.directories = {code: tags for code in _DIRECTORIES if (tags := _directory(exif, code))}
        texts = {code: text.encode("latin-1") for code in _DESCRIPTIVE if isinstance(text := exif.get(code), str)}
        self.tags: list[Any] = [(code, "s", 0, text, True) for code, text in texts.items()]
        self.tags += [(code - 1, "I", 1, 0, True) for code in self.directories]

    def finish(self, file: IO[bytes]) -> None:
        file.seek(0)
        with require("tifffile", "Writing TIFF").TiffFile(file, name="output.tif") as written:
            places = {code: written.pages.first.tags[code - 1].offset for code in self.directories}
        for code, tags in self.directories.items():
            directory = require("PIL.TiffImagePlugin", "Writing EXIF").ImageFileDirectory_v2(prefix=b"II", group=code)
            directory.update(tags)
            file.write(b"\0" * (file.seek(0, io.SEEK_END) % 2))
            start = file.tell()
            file.write(directory.tobytes(start))
            file.seek(places[code])
            file.write(struct.pack("<HHII", code, 4, 1, start))
