"""Finding the rectangle of numbers in a text. What can be read two ways is refused, unless the `Hints` settle it.

`meta` has the "headings", a list of cells for each line of them; each row's number among the "lines"; and the "cells".
"""

import json
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kronprec.io import spectra
from kronprec.io.hints import NO_HINTS, Hints
from kronprec.io.picture import Picture
from kronprec.io.tables.cells import (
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

#: So many values that count from 0 or 1 are unlikely to be measurements.
_COUNTING = 5
#: The name of an axis begins with a letter, and does not end in a number as "about 400" does.
_NAME = re.compile(r"[^\W\d_](.*\D)?", re.DOTALL)


def read_table(path: Path, name: str | None, hints: Hints = NO_HINTS) -> Picture:
    content = path.read_bytes()
    # Bytes of a code page pass through to the output as they are. Digits are the same in all of them.
    lines = lines_of(content.decode(json.detect_encoding(content), "surrogateescape"))
    separator = find_separator(lines)
    if separator == "," and _is_one_column(lines, hints):
        separator = None
    rows = [Row(line.number, cells_of(line.text, separator)) for line in lines]
    start = _first_numbers(rows)
    above, body = rows[:start], rows[start:]
    if _is_numeric_heading(above, body, hints):
        above, body = rows[: start + 1], rows[start + 1 :]
    return _read_rectangle(above, body, separator, hints)


def _read_rectangle(above: list[Row], body: list[Row], separator: str | None, hints: Hints) -> Picture:
    titles = [row for row in above if any(row.cells)]
    filled = [row for row in body if not _is_empty(row, separator)]
    columns = _used_columns(titles, filled)
    filled = [Row(row.line, row.cells[columns]) for row in filled]
    titles = [Row(row.line, _trimmed(row.cells[columns.start :])) for row in titles]
    notes: tuple[str, ...] = ()
    labelled = _has_row_names(titles, filled)
    if labelled:
        cornered = len(titles[-1].cells) == len(filled[0].cells)
        titles = [Row(titles[-1].line, titles[-1].cells[cornered:])]
        filled = [Row(row.line, row.cells[1:]) for row in filled]
        notes = ("Its row names were skipped.",)
    cells = plain_numbers(filled, separator, hints)
    values = np.array(cells, float)
    if not labelled:
        _check_titles(titles, values, hints)
    headings = _headings(titles, values.shape[1])
    _check_labels(filled, headings, values, hints)

    # An empty row has no place on an axis, so only where there is none can it be a row of gaps.
    placed = bool(hints.axis) or (hints.axis is None and spectra.has_axis(values))
    lines = [row.line for row in filled]
    empty = [] if placed else _empty_lines(body if titles else above + body, separator, lines[-1], hints)
    if empty:
        by_line = dict(zip(lines, cells, strict=True))
        lines = sorted(lines + empty)
        cells = [by_line.get(line, ["nan"] * values.shape[1]) for line in lines]
    kept = _kept_columns(filled, headings, hints)
    if empty or len(kept) < values.shape[1]:
        cells, headings = ([[row[index] for index in kept] for row in part] for part in (cells, headings))
        values = np.array(cells, float)
    return Picture(values, meta={"headings": headings, "lines": lines, "cells": cells}, notes=notes)


def _is_one_column(lines: list[Line], hints: Hints) -> bool:
    """Tell whether lines such as 12,5 are one number each, rather than two."""
    rows = [Row(line.number, cells_of(line.text, None)) for line in lines]
    body = [row for row in rows if row.cells and not is_text(row.cells[0]) and row.cells[0] not in GAPS]
    marks = [mark for mark, number in NUMBERS.items() if all(number.fullmatch(row.cells[0]) for row in body)]
    if not body or not marks or hints.axis is not None:
        return False
    pairs = [row.cells[0].split(",") for row in body]
    if any(len(pair) != 2 for pair in pairs):
        return len({len(pair) for pair in pairs}) > 1
    headed = any(len(cells_of(line.text, ",")) == 2 for line in lines if line.number == body[0].line - 1)
    if headed or not all(pair[0].isdigit() or is_number(pair[0]) for pair in pairs):
        return False
    if spectra.is_ordered(np.array([pair[0].replace("−", "-") for pair in pairs], float)):
        return False
    words = ["decimal-comma" if mark == "," else "decimal-point" for mark in marks]
    if hints.words & set(words):
        return True
    raise ValueError(
        f"{body[0].cells[0]!r} on line {body[0].line} may be one value or two; "
        f"pass --table {' or --table '.join(words)} for one, or --axis 1 or --axis none for two"
    )


def _first_numbers(rows: list[Row]) -> int:
    """Return the index of the first row without text; or where all have names, of the first with no other text."""
    for skipped in 0, 1:
        for index, row in enumerate(rows):
            cells = row.cells[skipped:]
            if any(cells) and not any(map(is_text, cells)):
                return index
            if row.cells == [""] and index and any(rows[index - 1].cells):  # So pandas writes a gap in a column.
                return index
    last = next((row for row in reversed(rows) if any(row.cells)), None)
    raise ValueError("it holds no rows of numbers" + (f"; line {last.line} has {_shown(last)}" if last else ""))


def _is_numeric_heading(above: list[Row], body: list[Row], hints: Hints) -> bool:
    """Tell whether the first row of numbers is a heading. Refuse one that may be."""
    first, *rest = (Row(row.line, _trimmed(row.cells)) for row in body if any(row.cells) or row is body[0])
    if not rest or not first.cells:
        return False
    width = max(len(row.cells) for row in rest)
    if any(len(_trimmed(row.cells)) == width > 1 and not any(map(is_value, row.cells)) for row in above[-1:]):
        return False  # It has its heading.
    names = [row.cells[0] for row in rest]
    cornered = not first.cells[0] and all(first.cells[1:]) and all(names)
    if cornered and _counts(first.cells[1:]):
        return True
    if cornered and (_counts(names) or all(map(is_text, names))):
        cause = "has an empty corner, as column headings do"
    elif len(body[0].cells) < width:
        cause = f"has {len(first.cells)} values, but those below have {width}"
    elif _numbers_the_columns(first.cells, names) and hints.axis != "row":
        cause = "counts, as column numbers do"
    else:
        return False
    if not hints.words & {"heading", "no-heading"}:
        raise ValueError(f"line {first.line} {cause}; pass --table heading, or --table no-heading if it holds values")
    return "heading" in hints.words


def _numbers_the_columns(cells: list[str], below: list[str]) -> bool:
    """Tell whether a first row counts. A short one must start at 0, as pandas does, and not begin an even axis."""
    if len(cells) < 2 or not _counts(cells):
        return False
    if len(cells) >= _COUNTING:
        return True
    start = [cell.replace(",", ".") for cell in ["0", *below[:2]]]
    even = all(re.fullmatch(r"-?\d+\.?\d*([eE][-+]?\d+)?", cell) for cell in start) and len(start) > 2
    return cells[0] == "0" and not (even and spectra.is_even(np.array(start, float)))


def _is_empty(row: Row, separator: str | None) -> bool:
    return not any(row.cells) and not (separator is None and row.cells)


def _used_columns(titles: list[Row], rows: list[Row]) -> slice:
    """Return the columns without the empty ones at either side. Refuse rows of unequal length."""
    width = max(max(len(_trimmed(row.cells)) for row in rows), 1)
    for row in rows:
        if len(row.cells) < width:
            longest = next(other for other in rows if len(_trimmed(other.cells)) == width)
            odd = next((other for other in rows if any(map(is_text, other.cells[1:]))), row)
            if any(map(is_text, odd.cells)):
                raise ValueError(f"line {odd.line} has {_shown(odd)} in place of a row of numbers; remove it")
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values, but line {longest.line} has {width}; "
                "write n/a for a value that is missing, and no separator within a number"
            )
    if titles:  # A column with a heading is there, though it is empty.
        width = max(width, min(len(_trimmed(titles[-1].cells)), *(len(row.cells) for row in rows)))
    used = (index for index in range(width) if any(row.cells[index] for row in rows))
    return slice(next(used, 0), width)


def _has_row_names(titles: list[Row], rows: list[Row]) -> bool:
    """Tell whether the first column only names the rows, under a corner that R and pandas leave empty or leave out."""
    if not titles:
        return False
    heading, width = titles[-1].cells, len(rows[0].cells)
    cornered = len(heading) == width > 1 and not heading[0]
    short = len(heading) == width - 1 > 1 and all(heading)
    names = [row.cells[0] for row in rows]
    return (cornered or short) and (_counts(names) or all(map(is_text, names)))


def _check_titles(titles: list[Row], values: NDArray, hints: Hints) -> None:
    """Refuse a line between the heading and the numbers that may be a row with a slip in it."""
    width = values.shape[1]
    for row in reversed(titles):
        numeric = [is_value(cell) for cell in row.cells]
        full = len(numeric) == width
        if full and not any(numeric):
            return
        if not any(numeric) or not (full or numeric[0] or all(numeric[-width:])) or "heading" in hints.words:
            continue
        # A name such as "nm" heads an axis, and the numbers beside it head the signals.
        named = any(len(other.cells) == width and not any(map(is_value, other.cells)) for other in titles)
        if full and not named and _NAME.fullmatch(row.cells[0]) and (hints.axis or spectra.has_axis(values)):
            return
        text = next(filter(is_text, row.cells), row.cells[0])
        raise ValueError(
            f"line {row.line} has {text[:40]!r} among numbers; mend it, or pass --table heading if it holds no values"
        )


def _headings(titles: list[Row], width: int) -> list[list[str]]:
    """Return the lines just above the numbers that have a cell for each column. A row of units may end early."""
    headings = list[list[str]]()
    for row in reversed(titles):
        fits = len(row.cells) == width or (1 < len(row.cells) < width and not headings and len(titles) > 1)
        if not fits:
            break
        headings.insert(0, row.cells + [""] * (width - len(row.cells)))
    return headings if any(len(row.cells) == width for row in titles[len(titles) - len(headings) :]) else []


def _check_labels(rows: list[Row], headings: list[list[str]], values: NDArray, hints: Hints) -> None:
    """Refuse an outer column that may label the rows: it counts under no heading, or lies under an empty corner."""
    width = values.shape[1]
    if hints.axis is not None or width < 2 or (width == 2 and spectra.is_ordered(values[:, 0])):
        return
    cornered = bool(headings) and not any(heading[0] for heading in headings) and not spectra.has_axis(values)
    for which, index in ("first", 0), ("last", width - 1):
        column = [row.cells[index] for row in rows]
        counting = _counts(column) and (len(rows) >= _COUNTING or (len(rows) > 2 and column[0] == "0"))
        if (counting and not headings) or (cornered and index == 0):
            raise ValueError(
                f"from line {rows[0].line} on, its {which} column may label the rows; remove it from an image, or pass "
                f"--axis {index + 1} for signals beside it, or --axis none if it holds pixels"
            )


def _empty_lines(rows: list[Row], separator: str | None, last: int, hints: Hints) -> list[int]:
    """Return the lines that are rows of gaps. Bare separators may be, and in a single column an empty line."""
    first = next(row.line for row in rows if not _is_empty(row, separator))
    if separator is None:
        lines = [row.line for row in rows if _is_empty(row, separator) and first < row.line < last]
    else:
        lines = [row.line for row in rows if _is_empty(row, separator) and len(row.cells) > 1 and row.line < last]
    return lines if lines and _keeps_empty(f"line {lines[0]}", hints) else []


def _kept_columns(rows: list[Row], headings: list[list[str]], hints: Hints) -> list[int]:
    """Return the columns to read. An empty one without a heading may be a column of gaps, unless beside an axis."""
    every = list(range(len(rows[0].cells)))
    used = [index for index in every if any(row.cells[index] for row in rows) or any(row[index] for row in headings)]
    if used == every or len(rows) == 1:
        return every
    empty = min(set(every) - set(used))
    return every if _keeps_empty(f"from line {rows[0].line} on, column {empty + 1}", hints) else used


def _keeps_empty(what: str, hints: Hints) -> bool:
    if not hints.words & {"keep-empty", "skip-empty"}:
        raise ValueError(f"{what} is empty; pass --table keep-empty if values are missing there, or --table skip-empty")
    return "keep-empty" in hints.words


def _counts(cells: list[str]) -> bool:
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


def _shown(row: Row) -> str:
    return repr(next(filter(is_text, row.cells), "")[:40])
