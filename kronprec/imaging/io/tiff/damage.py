"""Refusing what tifffile would read in part. It fills what is lost with zeros, and at most logs that."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries

#: The complaints while a file is opened that concern its pixels, as against a tag that we do not need.
STRUCTURAL = r"(?i)missing|zeroed|corrupted (file|tag list)|failed to (read|reshape)|incomplete|incorrect|OME series"


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def raising_warnings(pattern: str = "") -> Iterator[None]:
    """Raise the first of tifffile's warnings that matches."""
    handler = _Recorder()
    logger = logging.getLogger("tifffile")
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    for message in handler.messages:
        if re.search(pattern, message):
            cause = re.sub(r"<tifffile[^>]*> |, raised .*|\.? Missing data are zeroed", "", message)
            raise ValueError(f"it is truncated, damaged or incomplete ({cause})")


def check_chain(file: TiffFile) -> None:
    """Refuse a file whose last page points to another that is gone."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    if any(handle.read(file.tiff.offsetsize)):
        raise ValueError("it is truncated or damaged: some of its pages are missing")


def check_strips(series: TiffPageSeries, sparse: bool) -> None:
    """Refuse a series with a page or a strip that is not all in its file. A `sparse` one may leave strips out."""
    if series.dataoffset is not None:
        whole = series.dataoffset + series.nbytes <= series.keyframe.parent.filehandle.size
    else:
        whole = all(page is not None and _is_whole(page, sparse) for page in series)
    if not whole:
        raise ValueError("it is truncated or incomplete: some of its pixels are missing")


def _is_whole(page: TiffPage, sparse: bool) -> bool:
    for start, count in zip(page.dataoffsets, page.databytecounts, strict=True):
        left_out = start == 0 or count == 0
        if (left_out and not sparse) or start + count > page.parent.filehandle.size:
            return False
    return True
