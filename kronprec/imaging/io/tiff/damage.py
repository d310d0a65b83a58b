"""Refusing what tifffile would read in part. It fills what is lost with zeros, and at most logs that."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: The complaints while a file is opened that concern its pixels, as against a tag that we do not need.
STRUCTURAL = r"(?i)missing|zeroed|corrupted (file|tag list)|failed to (read|reshape)|incomplete|incorrect|OME series"


@contextmanager
def heeding(pattern: str = "") -> Iterator[None]:
    """Raise the first of tifffile's warnings that matches."""
    records: list[logging.LogRecord] = []
    handler = logging.Handler(logging.WARNING)
    logger = logging.getLogger("tifffile")
    handler.emit = records.append  # type: ignore[method-assign, assignment]
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    for message in (record.getMessage() for record in records):
        if re.search(pattern, message):
            cause = re.sub(r"<tifffile[^>]*> |, raised .*|\.? Missing data are zeroed", "", message)
            raise ValueError(f"it is truncated, damaged or incomplete ({cause})")


def check_chain(file: Any) -> None:
    """Refuse a file whose last page points to another that is gone."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    if any(handle.read(file.tiff.offsetsize)):
        raise ValueError("it is truncated or damaged: some of its pages are missing")


def check_strips(series: Any, sparse: bool) -> None:
    """Refuse a series with a page or a strip that is not all in its file. A `sparse` one may leave strips out."""
    if series.dataoffset is not None:
        whole = series.dataoffset + series.nbytes <= series.keyframe.parent.filehandle.size
    else:
        whole = all(
            page is not None
            and all(
                (sparse or (start and count)) and start + count <= page.parent.filehandle.size
                for start, count in zip(page.dataoffsets, page.databytecounts, strict=True)
            )
            for page in series
        )
    if not whole:
        raise ValueError("it is truncated or incomplete: some of its pixels are missing")
