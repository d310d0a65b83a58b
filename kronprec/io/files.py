"""Reading and writing by file name, with errors that name the file and no half-written output."""

import logging
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from kronprec.io import arrays, fits, images, tables
from kronprec.io.picture import Picture

# tifffile logs the damage that it then raises. With no handler, each message would be a further line of the error.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class FileError(Exception):
    """A file cannot be used; the message names it and says why."""


@dataclass(frozen=True)
class Format:
    read: Callable[[Path, str | None], Picture]
    write: Callable[[IO[bytes], Picture], None] | None
    #: Whether ``file:NAME`` picks one of several arrays.
    named: bool = False
    #: For a format of integers, the most bits that it holds.
    bits: int | None = None


FORMATS = {
    ".npy": Format(arrays.read_npy, arrays.write_npy),
    ".npz": Format(arrays.read_npz, arrays.write_npz, named=True),
    ".mat": Format(arrays.read_mat, arrays.write_mat, named=True),
    ".png": Format(images.read_photograph, images.write_png, bits=16),
    ".gz": Format(fits.read_fits, fits.write_fits_gzip, named=True),
    **dict.fromkeys([".fits", ".fit", ".fts"], Format(fits.read_fits, fits.write_fits, named=True)),
    **dict.fromkeys([".tif", ".tiff"], Format(images.read_tiff, images.write_tiff, named=True)),
    **dict.fromkeys([".jpg", ".jpeg"], Format(images.read_photograph, images.write_jpeg, bits=8)),
    **dict.fromkeys([".txt", ".csv", ".tsv", ".dat"], Format(tables.read_table, None)),
}


@contextmanager
def blaming(name: str | Path) -> Iterator[None]:
    """Turn any failure into a `FileError` about `name`. Decoders raise many types of error for a damaged file."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        ours = error.__traceback__
        while ours is not None and ours.tb_next is not None:
            ours = ours.tb_next
        foreign = ours is not None and not ours.tb_frame.f_globals.get("__name__", "").startswith("kronprec.")
        if foreign and not isinstance(error, MemoryError) and not getattr(error, "errno", None):
            cause = f"it is truncated, damaged or not in this format ({cause})"
        raise FileError(f"{name}: {cause}") from error


def read(source: str) -> Picture:
    """Read ``file`` or ``file:NAME``."""
    stem, _, tail = source.rpartition(":")
    named = Path(stem).suffix.lower() in FORMATS and not os.path.exists(source)
    path, name = (Path(stem), tail) if named else (Path(source), None)
    with blaming(path):
        if path.is_dir():
            raise ValueError("it is a folder, not a file")
        if path.is_file() and path.stat().st_size == 0:
            raise ValueError("the file is empty")
        path.stat()
        kind = format_of(path)
        if name is not None and not kind.named:
            raise ValueError(f"this format holds one array; leave out :{name}")
        picture = kind.read(path, name)
        if picture.pixels.dtype.kind not in "biuf":
            raise ValueError(f"it holds {picture.pixels.dtype} values, not real numbers")
    return picture


def format_of(path: Path, *, writing: bool = False) -> Format:
    """Return the format that the extension names, in any letter case."""
    known = {suffix: kind for suffix, kind in FORMATS.items() if kind.write or not writing}
    if path.suffix.lower() not in known:
        verb = "write" if writing else "read"
        raise FileError(f"{path}: cannot {verb} the extension {path.suffix!r}; use one of {' '.join(sorted(known))}")
    return known[path.suffix.lower()]


def check_writable(path: Path, force: bool) -> None:
    """Fail now if `replacing` would fail later."""
    with blaming(path):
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
    """Open a temporary file that becomes `path` only once it is complete."""
    temporary = _temporary(path)
    try:
        with blaming(path):
            with temporary.open("wb") as file:
                yield file
            check_writable(path, force)  # It may have appeared while we worked.
            temporary.replace(path.resolve())
    finally:
        temporary.unlink(missing_ok=True)


def _temporary(path: Path) -> Path:
    return path.resolve().with_name(f".kronprec-{secrets.token_hex(6)}.tmp")
