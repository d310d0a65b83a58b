"""Writing a table, with the axis and the headings that its signals came with."""

import csv
import io
import re
from typing import IO

import numpy as np

from kronprec.io.picture import Picture
from kronprec.io.tables.cells import is_number

#: Where a formula could begin: at the start of a cell, or where a spreadsheet with another separator would start one.
_FORMULA = re.compile(r"""(^|(?<=[,;\t\r\n]))(?=[ "\ufeff]*[=＝]|["\ufeff]*[-+@－＋＠].)""", re.DOTALL)


def write_table(file: IO[bytes], picture: Picture, delimiter: str = "\t") -> None:
    pixels = np.asarray(picture.pixels)
    if pixels.ndim > 2:
        raise ValueError(f"a table holds one or two axes, not {pixels.ndim}; write TIFF, FITS or .npy")
    axis = picture.meta.get("axis")
    rows = axis.beside(pixels, str) if axis else pixels.reshape(len(pixels), -1).astype(str)
    image = pixels.ndim == 2 and picture.channel_axis is None
    headings = [] if image else picture.meta.get("headings", [])
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([_as_text(cell) for cell in heading] for heading in headings if len(heading) == rows.shape[1])
    writer.writerows(rows.tolist())
    content = text.getvalue()
    # Without a byte order mark, Excel would read such headings in its code page.
    marked = picture.meta.get("declared") and not content.isascii()
    file.write(content.encode("utf-8-sig" if marked else "utf-8", "surrogateescape"))


def _as_text(cell: str) -> str:
    """Return a heading with an apostrophe before whatever a spreadsheet would evaluate."""
    return cell if is_number(cell) and cell[-1].isdigit() else _FORMULA.sub("'", cell)
