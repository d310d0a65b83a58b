"""A TIFF's EXIF, which lies among its own tags and in two further directories that tifffile does not write."""

import io
import struct
from pathlib import Path
from typing import IO, Any

from kronprec._extras import require
from kronprec.io.photographs import EXIF_DIRECTORY, GPS_DIRECTORY, ORIENTATION, exif_bytes, verbatim

#: Make, model, date, artist and copyright.
_DESCRIPTIVE = (271, 272, 306, 315, 33432)
_DIRECTORIES = (EXIF_DIRECTORY, GPS_DIRECTORY)
_INTEROPERABILITY = 0xA005


def read_exif(path: Path, page: Any) -> Any:
    """Return Pillow's EXIF, without the tags that describe how the pixels are stored."""
    exif, whole = (require("PIL.Image", "Reading TIFF").Exif() for _ in range(2))
    for code in (*_DESCRIPTIVE, ORIENTATION):
        if isinstance(value := page.tags.valueof(code), str | int):
            exif[code] = value.encode().decode("latin-1") if isinstance(value, str) else int(value)
    if any(code in page.tags for code in _DIRECTORIES) and not page.parent.is_bigtiff:
        with path.open("rb") as file:
            whole.load_from_fp(file)
            for code in _DIRECTORIES:
                if tags := _directory(whole, code):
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
