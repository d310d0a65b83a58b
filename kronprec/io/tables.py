"""Tables of numbers in text, as people type them and spreadsheets save them.

For a signal beside its wavelengths or times, `meta` has those as "axis", in their own digits, and any "heading".
"""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from kronprec.io.picture import Picture

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
#: A comment runs from # to the end of the line, unless that # begins a spreadsheet's error, such as #DIV/0! or #N/A.
_COMMENT = re.compile(r"#(?![¡¿]?[A-Z/0]+[!?]|N/?[AVD]\b).*")
#: A row may end in separators of any kind.
_TRAILING = " \t,;|"
#: What stands for a sample of a signal that was not measured.
_MISSING = re.compile(r"#?n/?a|null|none|", re.IGNORECASE)
#: An axis has at least so many rows for each signal beside it, and is uneven if its steps differ by this share.
_LONG, _UNEVEN = 5, 0.05
_TWO_WIDE = (
    "It was read as an image two pixels wide. For a spectrum, put the axis first, with no gap or repeat in its values."
)
#: Each row's line number, and its cells.
Rows = list[tuple[int, list[str]]]


def read_table(path: Path, name: str | None) -> Picture:
    text = unicodedata.normalize("NFKC", _decode(path.read_bytes())).replace("−", "-").strip("\x1a")
    lines = [(number, _COMMENT.sub("", line)) for number, line in enumerate(text.splitlines(), start=1)]
    delimiter = _delimiter([line for _, line in lines if re.fullmatch(r"[\s\d.,;|eE\"+-]*", line)])
    rows = [(number, _cells(line.rstrip(_TRAILING), delimiter)) for number, line in lines]
    quoted = {number for number, line in lines if line.strip() == '""'}  # So pandas writes a gap in a column.
    rows, heading, notes = _body([(number, cells or ["n/a"]) for number, cells in rows if cells or number in quoted])
    width = max(len(cells) for _, cells in rows)
    beside = _has_axis(rows, width)
    if beside or 1 in (width, len(rows)):
        rows = [(number, _with_gaps(cells, width)) for number, cells in rows]
    _check_cells(rows)
    _check_decimal_marks(rows, delimiter)
    pixels = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    if not (beside and width == 2):
        _check_numbering(rows, pixels)
    if width == 1 and (empty := sum(not line.strip() for line in text.splitlines()[: rows[-1][0]])):
        notes += (f"{empty} of its lines are empty, and were skipped. Write n/a for a sample that is missing.",)
    if width == 2 and len(rows) >= _LONG and not beside:
        notes += (_TWO_WIDE,)
    return _signals(rows, pixels, heading, notes) if beside else Picture(pixels, notes=notes)


def write_table(file: IO[bytes], picture: Picture, delimiter: str = "\t") -> None:
    pixels = np.asarray(picture.pixels)
    if pixels.ndim > 2:
        raise ValueError(f"a table holds one or two axes, not {pixels.ndim}; write TIFF, FITS or .npy")
    rows = pixels.reshape(len(pixels), -1).astype(str).tolist()
    if "axis" in picture.meta:
        rows = [[place, *row] for place, row in zip(picture.meta["axis"], rows, strict=False)]
    heading = [picture.meta["heading"]] if picture.meta.get("heading") else []
    csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(heading + rows)
    file.write(text.getvalue().encode())


def _has_axis(rows: Rows, width: int) -> bool:
    """Tell whether the first column only rises or only falls. In a wider table, the next must not: it is a ramp."""

    def steady(column: int) -> bool:
        cells = [cells[column] for _, cells in rows if len(cells) > column and _NUMBER.fullmatch(cells[column])]
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
        return len(cells) == len(rows) and np.isfinite(steps).all() and bool(np.all(steps > 0) or np.all(steps < 0))

    return width > 1 and len(rows) >= _LONG * (width - 1) and steady(0) and (width == 2 or not steady(1))


def _with_gaps(cells: list[str], width: int) -> list[str]:
    return ["nan" if _MISSING.fullmatch(cell) else cell for cell in cells + [""] * (width - len(cells))]


def _signals(rows: Rows, pixels: NDArray, heading: list[str], notes: tuple[str, ...]) -> Picture:
    """Return the columns beside an axis, as channels. Steps of 1 only count the samples, and are no pixel size."""
    steps = np.abs(np.diff(pixels[:, 0]))
    if np.ptp(steps) > _UNEVEN * steps.mean():
        span = f"from {steps.min():.3g} to {steps.max():.3g}"
        notes += (f"The steps of its first column are uneven, {span}. The PSF is taken to be the same in samples.",)
    meta = {
        "axis": [cells[0].replace(",", ".") for _, cells in rows],
        "heading": heading if len(heading) == pixels.shape[1] else None,
    }
    spacing = {} if np.all(steps == 1) else {"X": float(steps.mean())}
    values, axes = (pixels[:, 1], "X") if pixels.shape[1] == 2 else (pixels[:, 1:], "XC")
    return Picture(values, axes, spacing, "table", meta=meta, notes=notes)


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    # Digits are the same in every code page, so an unknown one can spoil only a title.
    return data.decode("utf-8-sig", errors="replace")


def _delimiter(numeric_lines: list[str]) -> str | None:
    """Return the character between the cells, or None for runs of spaces."""
    text = "\n".join(line.rstrip(_TRAILING).lstrip(" \t") for line in numeric_lines)
    if any(";" in line for line in numeric_lines) and not re.search(r"[\d.\"][ \t|]|,.*,|\.", text):
        return ";"  # One column with decimal commas, as against MATLAB's rows, which also end so.
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    if re.search(r"[\d.\"][ \t]+[\d.\"+-]", text):  # White space separates, so any comma is a decimal mark.
        return "\t" if "\t" in text and not re.search(r"\d +[\d.+-]|\t\t", text) else None
    return ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    cells = line.split() if delimiter is None else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _body(rows: Rows) -> tuple[Rows, list[str], tuple[str, ...]]:
    """Return the numbers without the titles above them and the row names beside them; their heading; and a note."""
    width, heading = len(rows[-1][1]) if rows else 0, list[str]()
    while rows and _is_title(rows[0][1], width):
        heading, rows = rows[0][1], rows[1:]
    if not rows:
        raise ValueError("it holds no rows of numbers")
    while len(rows) > 1 and not any(cells[0] for _, cells in rows):
        heading, rows = heading[1:], [(number, cells[1:]) for number, cells in rows]
    if len(rows) > 1 and not rows[0][1][0] and _counts(rows[0][1][1:]):
        heading, rows = rows[0][1], rows[1:]
    # A data frame leaves the corner of its headings empty, or leaves it out.
    names = [cells[0] for _, cells in rows]
    cornered = len(heading) == len(rows[0][1]) > 1 and not heading[0] and all(heading[1:])
    short = (
        len(heading) + 1 == len(rows[0][1]) > 3
        and len(rows) > 2
        and (_counts(names) or not any(map(_NUMBER.fullmatch, names)))
    )
    if cornered or short:
        note = "Its row names and column headings were skipped."
        return [(number, cells[1:]) for number, cells in rows], heading[cornered:], (note,)
    return rows, heading, ()


def _counts(cells: list[str]) -> bool:
    """Tell whether the cells count from 0 or from 1."""
    return bool(cells) and any(cells == [str(start + at) for at in range(len(cells))] for start in (0, 1))


def _check_numbering(rows: Rows, pixels: NDArray) -> None:
    """Refuse a first row or an outer column that counts, unless the next is a ramp too. It may be a label or not."""
    number, first = rows[0]
    decimals = any(re.search(r"[.,]", "".join(cells)) for _, cells in rows)

    def labels(cells: list[str], lines: NDArray) -> bool:
        enough = len(cells) > 4 or (len(cells) > 2 and decimals and cells[0] == "0")
        return enough and len(lines) > 1 and _counts(cells) and (decimals or bool(np.diff(lines[1], 2).any()))

    if labels(first, pixels):
        raise ValueError(f"line {number} looks like column numbers, not values; remove it, or write its 1 as 1.0")
    for which, at, columns in ("first", 0, pixels.T), ("last", -1, pixels.T[::-1]):
        if labels([cells[at] for _, cells in rows], columns):
            raise ValueError(f"its {which} column looks like row numbers, not values; remove it, or write its 1 as 1.0")


def _is_title(cells: list[str], width: int) -> bool:
    """Tell a title from a row of numbers with a slip in it, which must not be skipped in silence."""
    numbers = sum(bool(_NUMBER.fullmatch(cell)) or cell.startswith("#") for cell in cells)
    numbers += sum(bool(_MISSING.fullmatch(cell)) for cell in cells if cell[:1].isalpha())
    words = sum(map(bool, cells)) - numbers
    return numbers == 0 or (
        words > 0 and (words > numbers or (len(cells) != width and not _NUMBER.fullmatch(cells[0])))
    )


def _check_cells(rows: Rows) -> None:
    for number, cells in rows:
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                raise ValueError(
                    f"line {number} has {repr(cell[:40]) if cell else 'an empty cell'} in place of a number"
                )
        if len(cells) != len(rows[0][1]):
            raise ValueError(f"line {number} has {len(cells)} values, but line {rows[0][0]} has {len(rows[0][1])}")


def _check_decimal_marks(rows: Rows, delimiter: str | None) -> None:
    """Refuse a table in which a comma or a point could mean two things."""
    marked = {mark: [(number, cell) for number, cells in rows for cell in cells if mark in cell] for mark in ",."}
    whole = any(cell.isdigit() and int(cell) > 0 for _, cells in rows for cell in cells)
    # A point in 1.234 is in doubt only where semicolons suggest that the decimal mark is a comma.
    for mark in ",." if delimiter == ";" else ",":
        grouped = whole and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in marked[mark])
        if marked[mark] and (grouped or all(marked.values())):
            number, cell = marked[mark][0]
            raise ValueError(
                f"in {cell!r} on line {number}, {mark!r} may mark decimals or thousands; save plain numbers"
            )
    if delimiter == "," and all(len(cells) == 2 and cells[0] == "0" and "." not in cells[1] for _, cells in rows):
        raise ValueError(f"line {rows[0][0]} may be two values or one with a decimal comma; use decimal points")
