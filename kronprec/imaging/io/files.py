"""Reading and writing by file name, with errors that name the file and no half-written output."""

from __future__ import annotations

import errno
import io
import os
import secrets
import shutil
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from kronprec.imaging.io import arrays, jpeg, matlab, png, spectra
from kronprec.imaging.io.fits import read_fits, write_fits, write_fits_gzip, write_fits_tiled
from kronprec.imaging.io.picture import Picture
from kronprec.imaging.io.spectra import NO_HINTS, Hints
from kronprec.imaging.io.tables import read_table, write_table
from kronprec.imaging.io.tiff.reading import open_tiff
from kronprec.imaging.io.tiff.writing import for_imagej, write_ome_tiff, write_tiff

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer


class FileError(Exception):
    """A file cannot be used; the message names it and says why."""


@dataclass(frozen=True)
class Format:
    """How to read and write one kind of file, and what it can hold."""

    #: It returns the picture, or a context in which its pixels can be read.
    read: Callable[[Path, str | None], Picture | AbstractContextManager[Picture]]
    write: Callable[[IO[bytes], Picture], None]
    #: Whether ``file:NAME`` picks one of several arrays.
    named: bool = False
    #: For a format of integers, the most bits that it holds.
    bits: int | None = None
    #: Whether it is written in float32 unless the input was wider, which is all that Fiji opens.
    narrow: bool = False
    #: Whether it can hold CMYK colours.
    cmyk: bool = False
    #: Whether it keeps an uncertainty beside the image.
    uncertainty: bool = False
    #: Whether it is a text table.
    text: bool = False
    #: Whether it holds bare numbers, so that a matrix of any shape may be signals beside their axis.
    bare: bool = False
    #: Whether it states a picture's `Encoding` in a way that its readers undo.
    calibrates: Callable[[Picture], bool] = lambda picture: False


def _read_photograph(path: Path, name: str | None) -> Picture:
    """Read PNG or JPEG, whichever the content is."""
    content = path.read_bytes()
    if not content.startswith((png.SIGNATURE, jpeg.SIGNATURE)):
        raise ValueError("it is not a PNG or JPEG file")
    return png.read_png(content) if content.startswith(png.SIGNATURE) else jpeg.read_jpeg(content)


def _fits(write: Callable[[IO[bytes], Picture], None]) -> Format:
    return Format(read_fits, write, named=True, uncertainty=True, calibrates=lambda picture: True)


_FITS = (".fits", ".fit", ".fts")
_TIFF = (".tif", ".tiff")
FORMATS = {
    ".npy": Format(arrays.read_npy, arrays.write_npy, bare=True),
    ".npz": Format(arrays.read_npz, arrays.write_npz, named=True, bare=True),
    ".mat": Format(matlab.read_mat, matlab.write_mat, named=True, bare=True),
    ".png": Format(_read_photograph, png.write_png, bits=16),
    ".gz": _fits(write_fits_gzip),
    ".fz": _fits(write_fits_tiled),
    **dict.fromkeys(_FITS, _fits(write_fits)),
    **dict.fromkeys(_TIFF, Format(open_tiff, write_tiff, named=True, narrow=True, cmyk=True, calibrates=for_imagej)),
    **dict.fromkeys([".jpg", ".jpeg"], Format(_read_photograph, jpeg.write_jpeg, bits=8, cmyk=True)),
    ".csv": Format(read_table, partial(write_table, delimiter=","), text=True, bare=True),
    **dict.fromkeys([".txt", ".tsv", ".dat"], Format(read_table, write_table, text=True, bare=True)),
}


@contextmanager
def errors_about(name: str | Path, *, writing: bool = False) -> Iterator[None]:
    """Turn any failure into a `FileError` about `name`. Decoders raise many types of error for a damaged file."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        from_system = isinstance(error, MemoryError) or getattr(error, "errno", None)
        if not from_system and not _raised_by_kronprec(error):
            what = "kronprec failed to write it" if writing else "it is truncated, damaged or not in this format"
            cause = f"{what} ({cause})"
        raise FileError(f"{name}: {cause}") from error


def _raised_by_kronprec(error: Exception) -> bool:
    """Tell whether the innermost frame is ours, so that the message was written for the user."""
    frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    return frame.f_globals.get("__name__", "").startswith("kronprec.")


def locate(source: str) -> tuple[Path, str | None]:
    """Split ``file`` or ``file:NAME``."""
    stem, _, tail = source.rpartition(":")
    named = Path(stem).suffix.lower() in FORMATS and not os.path.exists(source)
    return (Path(stem), tail) if named else (Path(source), None)


@contextmanager
def opened(source: str, hints: Hints = NO_HINTS, whole: bool = False) -> Iterator[Picture]:
    """Yield the picture, whose pixels may be `Planes` that can be read only meanwhile.

    A matrix comes without the axis of its signals, unless it is to stay `whole`.
    """
    path, name = locate(source)
    with ExitStack() as files:
        with errors_about(path):
            if path.is_dir():
                raise ValueError("it is a folder, not a file")
            if path.is_file() and path.stat().st_size == 0:
                raise ValueError("the file is empty")
            path.stat()
            kind = format_of(path)
            if name is not None and not kind.named:
                raise ValueError(f"this format holds one array; leave out :{name}")
            found = read_table(path, name, hints) if kind.text else kind.read(path, name)
            picture = found if isinstance(found, Picture) else files.enter_context(found)
            if picture.pixels.dtype.kind not in "biuf":
                raise ValueError(f"it holds {picture.pixels.dtype} values, not real numbers")
            if not whole and _may_hold_signals(picture, kind, hints):
                picture = spectra.with_axis(picture, hints)
        yield picture


def _may_hold_signals(picture: Picture, kind: Format, hints: Hints) -> bool:
    """Tell whether to look for the axis of a spectrum in this picture."""
    if kind.bare:
        return True
    if kind.bits:  # PNG and JPEG hold no spectra.
        return False
    # FITS and TIFF are made for images, so only a long and narrow one is ambiguous.
    return bool(hints.axis) or spectra.is_elongated(picture)


def read(source: str, hints: Hints = NO_HINTS, whole: bool = False) -> Picture:
    """Return the picture with all its pixels in memory."""
    with opened(source, hints, whole) as picture, errors_about(locate(source)[0]):
        return replace(picture, pixels=np.asarray(picture.pixels))


def format_of(path: Path, *, writing: bool = False) -> Format:
    """Return the format that the extension names, in any letter case."""
    suffix = path.suffix.lower()
    inner = Path(path.stem).suffix.lower()
    if writing and suffix in (".gz", ".fz") and inner[1:2].isalpha() and inner not in _FITS:
        raise FileError(
            f"{path}: cannot write the extension {inner + suffix!r}; only FITS is compressed, as .fits{suffix}"
        )
    if suffix not in FORMATS:
        verb = "write" if writing else "read"
        raise FileError(f"{path}: cannot {verb} the extension {path.suffix!r}; use one of {' '.join(sorted(FORMATS))}")
    if suffix in _TIFF and inner == ".ome":
        return replace(FORMATS[suffix], write=write_ome_tiff, calibrates=lambda picture: False)
    return FORMATS[suffix]


def check_writable(path: Path, force: bool) -> None:
    """Fail now if `replacing` would fail later."""
    with errors_about(path):
        if path.is_dir():
            raise ValueError("it is a folder; name a file")
        if os.path.lexists(path) and not force:
            raise ValueError("the file exists; pass --force to replace it")
        probe = _temporary(path)
        try:
            probe.touch(exist_ok=False)
        except OSError as error:
            raise ValueError(f"cannot write in its folder: {error.strerror}") from error
        probe.unlink()


@contextmanager
def replacing(path: Path, force: bool) -> Iterator[IO[bytes]]:
    """Open a temporary file that becomes `path` only once it is complete and on the disk."""
    temporary = _temporary(path)
    try:
        with errors_about(path, writing=True):
            with temporary.open("x+b", buffering=0) as raw:
                if path.exists():
                    shutil.copymode(path, temporary)
                with io.BufferedRandom(_Guarded(raw)) as file:
                    yield file
                _flush(raw)
            check_writable(path, force)  # It may have appeared while we worked.
            temporary.replace(path.resolve())
    finally:
        temporary.unlink(missing_ok=True)


def _flush(file: io.FileIO) -> None:
    """Put a file on the disk, where its file system can be asked to. Any other failure may mean that data was lost."""
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP):
            raise


class _Guarded(io.RawIOBase):
    """A file that hides its descriptor. Libraries that get hold of one write to it directly, and miss a short write."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer) -> int | None:
        return self._file.readinto(buffer)

    def write(self, data: ReadableBuffer) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)


def _temporary(path: Path) -> Path:
    return path.resolve().with_name(f".kronprec-{secrets.token_hex(6)}.tmp")
