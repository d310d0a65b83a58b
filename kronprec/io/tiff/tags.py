"""The tags that we do not interpret. Each is copied byte for byte, unless it describes the file and not the picture."""

from typing import IO, Any, NamedTuple

import numpy as np

from kronprec.io.photographs import EXIF_DIRECTORY, GPS_DIRECTORY, ORIENTATION
from kronprec.io.tiff.gdal import METADATA, NO_DATA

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
