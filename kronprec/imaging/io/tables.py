"""Reading and writing text tables. What can be read two ways is refused, unless the `Hints` settle it.

`meta` has the "headings", a list of cells for each line of them; each row's number among the "lines"; the "cells"; and
whether the text "declared" itself to be Unicode, as by a byte order mark.
"""

import csv
import io
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from kronprec.imaging.io import spectra
from kronprec.imaging.io.cells import (
    GAPS,
    NUMBERS,
    Line,
    Row,
    cells_of,
    find_separator,
    is_number,
    is_text,
    is_value,
    lines_of,
    plain_numbers,
)
from kronprec.imaging.io.picture import Picture
from kronprec.imaging.io.spectra import NO_HINTS, Hints
from kronprec.operators.base import describe

#: So many values that count from 0 or 1 may be labels. Fewer would refuse small PSFs; more would miss short headings.
_LEAST_COUNT = 5
#: The name of an axis begins with a letter, and does not end in a number as "about 400" does.
_NAME = re.compile(r"[^\W\d_](.*\D)?", re.DOTALL)
#: A number with decimals and one word, such as its unit. A line of such cells may be values as well as a heading.
_WITH_UNIT = re.compile(r"(\S+ )?[-+]?\d+[.,]\d+|[-+]?\d+[.,]\d+ ?\S+")
#: The two parts of a number that was cut at the mark of its thousands.
_FIRST_GROUP = re.compile(r"-?[1-9]\d{0,2}")
_LAST_GROUP = re.compile(r"\d{3}([.,]\d+)?")


def read_table(path: Path, name: str | None, hints: Hints = NO_HINTS) -> Picture:
    content = path.read_bytes()
    # The standard library has no other call that tells UTF-8 from UTF-16.
    encoding = json.detect_encoding(content)
    # Bytes of a code page pass through to the output as they are. Digits are the same in all of them.
    lines = lines_of(content.decode(encoding, "surrogateescape"))
    separator = find_separator(lines)
    if separator == "," and _is_one_column(lines, hints):
        separator = None
    rows = [Row(line.number, cells_of(line.text, separator)) for line in lines]
    start = _first_numbers(rows)
    above = rows[:start]
    body = rows[start:]
    notes: tuple[str, ...] = ()
    if _is_numeric_heading(above, body, hints):
        # The flag may have been meant for another of the command's files.
        if "heading" in hints.words:
            notes = (f"The numbers on line {body[0].line} were taken for a heading.",)
        above = rows[: start + 1]
        body = rows[start + 1 :]
    picture = _read_rectangle(above, body, separator, hints)
    return replace(picture, meta={**picture.meta, "declared": encoding != "utf-8"}, notes=notes + picture.notes)


def _read_rectangle(above: list[Row], body: list[Row], separator: str | None, hints: Hints) -> Picture:
    """Return the numbers of the `body`, with any headings among the lines `above` it."""
    titles = [row for row in above if any(row.cells)]
    filled = [row for row in body if not _is_empty(row, separator)]
    columns = _used_columns(titles, filled)
    shortest = min(len(row.cells) for row in filled)
    outer_columns = (columns.start, max(shortest - columns.stop, 0))
    if any(len(row.cells) > columns.stop - columns.start for row in filled):
        filled = [Row(row.line, row.cells[columns]) for row in filled]
    titles = [Row(row.line, _trimmed(row.cells[columns.start :])) for row in titles]

    notes: tuple[str, ...] = ()
    labelled = _has_row_names(titles, filled, separator, hints)
    if labelled:
        heading = titles[-1]
        skipped = 1 if len(heading.cells) == len(filled[0].cells) else 0
        titles = [Row(heading.line, heading.cells[skipped:])]
        notes = (f"Its row names, {filled[0].cells[0][:40]!r} to {filled[-1].cells[0][:40]!r}, were skipped.",)
        filled = [Row(row.line, row.cells[1:]) for row in filled]

    cells = plain_numbers(filled, separator, hints)
    values = np.array(cells, float)
    if not labelled:
        _check_titles(titles, values, hints)
    headings = _headings(titles, values.shape[1])
    _check_labels(filled, headings, values, hints)
    if separator in (",", " ") and hints.axis is None and not headings:
        _check_thousands(titles, filled, separator)

    # Beside an axis, an empty row has no coordinate, and an empty column is no signal. Elsewhere they may be gaps.
    every = list(range(values.shape[1]))
    kept = [index for index in every if any(row.cells[index] for row in filled) or any(row[index] for row in headings)]
    has_axis = spectra.has_axis(values[:, kept]) if hints.axis is None else bool(hints.axis)
    if len(filled) == 1 or len(every) == 1:
        kept = every
    elif kept != every and not has_axis:
        column = min(set(every) - set(kept)) + 1
        if _keeps_empty(f"from line {filled[0].line} on, column {column}", hints):
            kept = every

    lines = [row.line for row in filled]
    below_titles = [row for row in above + body if not titles or row.line > titles[-1].line]
    gaps = [] if has_axis else _empty_lines(below_titles, separator)
    # A spreadsheet writes bare separators for the spacing under a title, and after its last row.
    top = lines[0] if titles and not headings else 0
    inner_lines = [line for line in gaps if top < line < lines[-1]]
    outer_lines = [line for line in gaps if not top < line < lines[-1]]
    if inner_lines and not _keeps_empty(f"line {inner_lines[0]}", hints):
        inner_lines = []
    if inner_lines or kept != every:
        by_line = dict(zip(lines, cells, strict=True))
        lines = sorted(lines + inner_lines)
        cells = [[by_line[line][index] if line in by_line else "nan" for index in kept] for line in lines]
        headings = [[heading[index] for index in kept] for heading in headings]
        values = np.array(cells, float)

    meta = {"headings": headings, "lines": lines, "cells": cells}
    if has_axis:
        return Picture(values, meta=meta, notes=notes)
    notes += _heading_notes(titles, headings)
    notes += _block_notes(filled, body, separator)
    return _with_outer(Picture(values, meta=meta, notes=notes), outer_lines, outer_columns, hints)


def _heading_notes(titles: list[Row], headings: list[list[str]]) -> tuple[str, ...]:
    """Warn of several headings. With no axis beside it, a row of words such as OVER looks like one of them."""
    if len(headings) < 2:
        return ()
    first = titles[-len(headings)].line
    return (f"Lines {first} to {titles[-1].line} were taken for headings. Write n/a for a value that is missing.",)


def _block_notes(filled: list[Row], body: list[Row], separator: str | None) -> tuple[str, ...]:
    """Warn if blank lines or comments cut the rows into equal blocks, which is how a stack is saved as text."""
    # Lines of bare separators, and blank lines in a single column, are settled by a flag instead.
    settled = set(_empty_lines(body, separator))
    lines = [row.line for row in filled]
    starts = [
        index
        for index in range(1, len(lines))
        if lines[index] > lines[index - 1] + 1 and lines[index] - 1 not in settled
    ]
    heights = set(np.diff([0, *starts, len(lines)]).tolist())
    if not starts or len(heights) > 1 or heights == {1}:
        return ()
    note = f"Its {len(starts) + 1} blocks of {starts[0]} rows were joined into one. Save a stack as TIFF, FITS or .npy."
    return (note,)


def _with_outer(picture: Picture, empty: list[int], beside: tuple[int, int], hints: Hints) -> Picture:
    """Return an image with a note of the `empty` lines and the columns `beside` it; or if asked, with them as gaps."""
    if "skip-outer" in hints.words or not (empty or any(beside)):
        return picture
    lines = picture.meta["lines"]
    above = sum(line < lines[0] for line in empty)
    padded = np.pad(picture.pixels, [(above, len(empty) - above), beside], constant_values=np.nan)
    if "keep-outer" in hints.words:
        return Picture(padded, meta={"lines": sorted(lines + empty)}, notes=picture.notes)
    note = (
        f"Its empty outer rows or columns were skipped, which leaves {describe(picture.pixels.shape)} of "
        f"{describe(padded.shape)}. Pass --table keep-outer if values are missing there, or --table skip-outer."
    )
    return replace(picture, notes=(*picture.notes, note))


def _is_one_column(lines: list[Line], hints: Hints) -> bool:
    """Tell whether lines such as 12,5 are one number each, rather than two."""
    last = next((line.text for line in reversed(lines) if re.search(r"\d", line.text)), "none")
    if not is_number(cells_of(last, None)[0]):
        return False
    rows = [Row(line.number, cells_of(line.text, None)) for line in lines]
    body = [row for row in rows if row.cells and not is_text(row.cells[0]) and row.cells[0] not in GAPS]
    marks = [mark for mark, number in NUMBERS.items() if all(number.fullmatch(row.cells[0]) for row in body)]
    example = next((row for row in body if "," in row.cells[0]), None)
    if example is None or not marks:
        return False
    parts = [row.cells[0].split(",") for row in body]
    widths = set(map(len, parts))
    headed = any(widths == {len(cells_of(line.text, ","))} for line in lines if line.number == body[0].line - 1)
    firsts = [part[0] for part in parts]
    pairs = widths == {2} and all(first.removeprefix("-").isdecimal() for first in firsts)
    if headed or (pairs and spectra.is_ordered(np.array(firsts, float))):
        return False
    words = ["decimal-comma" if mark == "," else "decimal-point" for mark in marks]
    if hints.words & set(words):
        return True
    if hints.axis is not None:
        return False
    raise ValueError(
        f"{example.cells[0]!r} on line {example.line} may be one value or two; "
        f"pass --table {' or --table '.join(words)} for one, or --axis 1 or --axis none for two"
    )


def _first_numbers(rows: list[Row]) -> int:
    """Return the index of the first row without text; or where all have names, of the first with no other text."""
    for skipped in 0, 1:
        for index, row in enumerate(rows):
            cells = row.cells[skipped:]
            if any(cells) and not any(map(is_text, cells)):
                while index and rows[index - 1].cells == [""]:  # So pandas writes a gap in a single column.
                    index -= 1
                return index
    last = next((row for row in reversed(rows) if any(row.cells)), None)
    example = f", but text such as {_first_text(last)} on line {last.line}; remove any column of text" if last else ""
    raise ValueError(f"it holds no rows of numbers{example}")


def _is_numeric_heading(above: list[Row], body: list[Row], hints: Hints) -> bool:
    """Tell whether the first row of numbers is a heading. Refuse one that may be."""
    first = Row(body[0].line, _trimmed(body[0].cells))
    rest = [row for row in body[1:] if any(row.cells)]
    if not rest or not first.cells:
        return False
    width = max(len(_trimmed(row.cells)) for row in rest)
    if any(_is_names(Row(row.line, _trimmed(row.cells)), width) for row in above[-1:]):
        return False  # It has its heading.
    names = [row.cells[0] for row in rest]
    blank_top_left = not first.cells[0] and all(first.cells[1:]) and all(names)
    cropped = len(first.cells) > 3 and _is_filtered_count(first.cells[1:]) and _is_filtered_count(names)
    if blank_top_left and (cropped or _is_count(first.cells[1:])):
        return True
    if blank_top_left and len(first.cells) > 1:
        cause = "begins with an empty cell, as a heading over row names does"
    elif len(body[0].cells) < width:
        cause = f"has {len(first.cells)} values, but those below have {width}"
    elif _numbers_the_columns(first.cells, rest) and hints.axis != "row":
        cause = "counts up, as column numbers do"
    else:
        return False
    if not hints.words & {"heading", "no-heading"}:
        raise ValueError(f"line {first.line} {cause}; pass --table heading, or --table no-heading if it holds values")
    return "heading" in hints.words


def _numbers_the_columns(cells: list[str], below: list[Row]) -> bool:
    """Tell whether a first row counts. A short one must start at 0, as pandas' heading does."""
    if not _is_count(cells):
        return False
    if cells == ["0"]:  # pandas does not write bare whole numbers among decimals.
        whole = {row.cells[0].lstrip("-").isdecimal() for row in below if row.cells[0] not in GAPS}
        return whole != {True, False}
    return cells[0] == "0" or len(cells) >= _LEAST_COUNT


def _is_empty(row: Row, separator: str | None) -> bool:
    if separator is None:  # In a single column, a quoted empty cell is a missing value.
        return not row.cells
    return not any(row.cells)


def _used_columns(titles: list[Row], rows: list[Row]) -> slice:
    """Return the columns without the empty ones at either side. Refuse rows of unequal length."""
    width = max(max(len(_trimmed(row.cells)) for row in rows), 1)
    for row in rows:
        if len(row.cells) < width:
            longest = next(other for other in rows if len(_trimmed(other.cells)) == width)
            odd = next((other for other in rows if any(map(is_text, other.cells[1:]))), row)
            if any(map(is_text, odd.cells)):
                raise ValueError(f"line {odd.line} has {_first_text(odd)} in place of a row of numbers; remove it")
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values, but line {longest.line} has {width}; "
                "write n/a for a value that is missing, and no separator within a number"
            )
    if titles:  # A column with a heading is there, though it is empty.
        width = max(width, min(len(_trimmed(titles[-1].cells)), *(len(row.cells) for row in rows)))
    used = (index for index in range(width) if any(row.cells[index] for row in rows))
    return slice(next(used, 0) if len(rows) > 1 else 0, width)


def _has_row_names(titles: list[Row], rows: list[Row], separator: str | None, hints: Hints) -> bool:
    """Tell whether the first column only names the rows, under a cell that pandas leaves empty and R leaves out.

    Refuse a column that may as well hold an axis, or pixels.
    """
    heading = titles[-1].cells if titles else []
    width = len(rows[0].cells)
    blank_top_left = width > 1 and len(heading) == width and not heading[0]
    short = width > 2 and len(heading) == width - 1 and all(heading)
    if not (blank_top_left or short):
        return False
    if any(_is_names(row, width) and all(row.cells) for row in titles[-2:-1]):
        return False  # The column has its name, above a line of units.
    names = [row.cells[0] for row in rows]
    if _is_count(names) or all(map(is_text, names)):
        return True
    if short and any(map(is_value, heading)) and not _is_filtered_count(heading):
        return False  # It is a title, or a row with a typing error.
    if hints.words & {"row-names", "no-row-names"}:
        return "row-names" in hints.words
    if short and not _is_filtered_count(names):
        return False  # A title may have so many words by chance.
    values = np.array(plain_numbers(rows, separator, hints), float)
    if width == 2 and spectra.is_ordered(values[:, 0]) and hints.axis != ():
        return False  # One signal is restored alike either way, and keeps the column.
    # Whole numbers may be wavelengths too, but not of so few rows, nor beside the true axis.
    no_axis = not spectra.is_long(*values.shape) or spectra.has_axis(values[:, 1:])
    positions = blank_top_left and _is_filtered_count(names) and no_axis
    if positions and not hints.axis:
        return True
    may_count = blank_top_left and all(map(str.isdecimal, names))
    plain_axis = spectra.has_axis(values) and not may_count and hints.axis != ()
    if plain_axis or (hints.axis == (0,) and not positions):
        return False
    raise ValueError(
        f"from line {rows[0].line} on, its first column may label the rows, as it has no heading; "
        "pass --table row-names to skip it, or --table no-row-names if it holds an axis or pixels"
    )


def _is_filtered_count(cells: list[str]) -> bool:
    """Tell whether the cells are a cropped or filtered count: whole numbers that rise, some by one."""
    if len(cells) < 2 or not all(map(str.isdecimal, cells)):
        return False
    return bool(np.diff(np.array(cells, float)).min() == 1)


def _check_titles(titles: list[Row], values: NDArray, hints: Hints) -> None:
    """Refuse a line between the heading and the numbers that may be a row with a typing error."""
    width = values.shape[1]
    for row in reversed(titles):
        if not any(map(is_text, row.cells)):  # These numbers have been found to be a heading.
            return
        with_units = len(row.cells) == width and all(map(_WITH_UNIT.fullmatch, row.cells))
        numeric = [with_units or is_value(cell) for cell in row.cells]
        full = len(numeric) == width
        if full and not any(numeric):
            # Signs alone, such as --, may stand for an image's missing values.
            wordless = row is titles[0] and all(set(cell) <= set("-–—*?.") for cell in row.cells)
            if wordless and "heading" not in hints.words:
                raise ValueError(
                    f"line {row.line} has only {_first_text(row)}; write n/a for values that are missing, "
                    "or pass --table heading if it holds none"
                )
            return
        like_a_row = any(numeric) and (full or numeric[0] or all(numeric[-width:]))
        if not like_a_row or "heading" in hints.words:
            continue
        # A name such as "nm" heads an axis, and the numbers beside it head the signals.
        named = any(_is_names(other, width) for other in titles)
        may_name_axis = full and not named and _NAME.fullmatch(row.cells[0])
        if may_name_axis and (hints.axis or spectra.has_axis(values)):
            return
        text = next(filter(is_text, row.cells), row.cells[0])
        raise ValueError(
            f"line {row.line} has {text[:40]!r} among numbers; mend it, or pass --table heading if it holds no values"
        )


def _headings(titles: list[Row], width: int) -> list[list[str]]:
    """Return the last line of names with a cell for each column, and those next to it. Units below it may end early."""
    full = [index for index, row in enumerate(titles) if len(row.cells) == width]
    if not full or full[-1] < len(titles) - 2 or len(titles[-1].cells) > width:
        return []
    first = full[-1]
    if first < len(titles) - 1 and not _is_names(titles[first], width):
        return []
    while first and _is_names(titles[first - 1], width) and titles[first - 1].line + 1 == titles[first].line:
        first -= 1
    return [row.cells + [""] * (width - len(row.cells)) for row in titles[first:]]


def _is_names(row: Row, width: int) -> bool:
    return len(row.cells) == width and not any(map(is_value, row.cells))


def _check_labels(rows: list[Row], headings: list[list[str]], values: NDArray, hints: Hints) -> None:
    """Refuse an outer column that may label the rows, as it counts under no heading."""
    width = values.shape[1]
    if headings or hints.axis is not None or width < 2:
        return
    if width == 2 and spectra.is_ordered(values[:, 0]):  # It is one signal beside its axis.
        return
    for which, index in ("first", 0), ("last", width - 1):
        column = [row.cells[index] for row in rows]
        long_enough = len(rows) >= _LEAST_COUNT or (len(rows) > 2 and column[0] == "0")
        if long_enough and _is_count(column):
            raise ValueError(
                f"from line {rows[0].line} on, its {which} column may label the rows; remove it from an image, or pass "
                f"--axis {index + 1} for signals beside it, or --axis none if it holds pixels"
            )


def _check_thousands(titles: list[Row], rows: list[Row], separator: str) -> None:
    """Refuse two columns that may be one with its thousands grouped, as a leading zero or a short heading suggests."""
    width = len(rows[0].cells)
    short = separator == "," and width > 2 and any(_is_names(row, width - 1) for row in titles[-1:])
    for index in range(1, width):
        if not all(
            _FIRST_GROUP.fullmatch(row.cells[index - 1]) and _LAST_GROUP.fullmatch(row.cells[index]) for row in rows
        ):
            continue
        example = next((row for row in rows if short or row.cells[index].startswith("0")), None)
        if example:
            raise ValueError(
                f"{separator.join(example.cells[index - 1 : index + 1])!r} on line {example.line} may be one value or "
                "two; put it in quotes for one, or pass --axis 1 or --axis none for two"
            )


def _empty_lines(rows: list[Row], separator: str | None) -> list[int]:
    """Return the lines that may be rows of gaps: bare separators, or an empty line within a single column."""
    if separator is not None:
        return [row.line for row in rows if _is_empty(row, separator) and len(row.cells) > 1]
    filled = [row.line for row in rows if not _is_empty(row, separator)]
    return [row.line for row in rows if _is_empty(row, separator) and filled[0] < row.line < filled[-1]]


def _keeps_empty(what: str, hints: Hints) -> bool:
    if not hints.words & {"keep-empty", "skip-empty"}:
        raise ValueError(f"{what} is empty; pass --table keep-empty if values are missing there, or --table skip-empty")
    return "keep-empty" in hints.words


def _is_count(cells: list[str]) -> bool:
    """Tell whether the cells count from 0 or from 1."""
    if not cells or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(count) for count, cell in enumerate(cells, start=int(cells[0])))


def _trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _first_text(row: Row) -> str:
    return repr(next(filter(is_text, row.cells), "")[:40])


# Writing a table, with the axis and the headings that its signals came with.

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
    if is_number(cell) and cell[-1].isdigit():
        return cell
    return _FORMULA.sub("'", cell)
