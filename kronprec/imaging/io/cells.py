"""Splitting a text table into cells, and parsing those as numbers."""

import csv
import re
from collections import Counter
from itertools import filterfalse
from typing import NamedTuple

from kronprec.imaging.io.spectra import Hints

#: In the order in which they win a tie: where another would do, a comma is a decimal mark.
_SEPARATORS = ";|\t ,"
#: The separator is chosen on so many of the last lines: enough to outvote a title, and few enough to be quick.
_SAMPLE = 20
#: The spellings of a missing value. "Na" is not among them, as it may be a heading for sodium.
GAPS = frozenset(["", "n/a", "N/A", "NA", "na", "#N/A", "#NA", "null", "NULL", "None", "none"])
#: Spaces and apostrophes that group thousands.
_GROUPING = " '’\xa0\u202f"
#: A byte of a code page, which passes from the input to the output without being decoded.
_UNDECODED = r"[\udc80-\udcff]"


def _number(decimal: str, thousands: str) -> str:
    """Return the pattern of a number with these marks. Fortran writes its exponent with a D."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}})+)"
    mantissa = rf"(?:{whole}(?:[{decimal}]\d+|\.)?|[{decimal}]\d+)"
    exponent = r"(?:[eEdD][-+−]?\d+)?"
    return rf"[-+−]?(?:{mantissa}{exponent}|(?i:nan|inf|infinity))"


#: A number, by its decimal mark. The other mark, a space or an apostrophe may group its thousands.
NUMBERS = {".": re.compile(_number(".．", ",")), ",": re.compile(_number(",", "."))}
_PLAIN = {
    ".": str.maketrans("−．dD", "-.ee", "," + _GROUPING),
    ",": str.maketrans("−,dD", "-.ee", "." + _GROUPING),
}
#: A capital, or any character of another alphabet or a code page.
_CAPITAL = r"[A-Z\x80-\uffff]"
#: A spreadsheet's error in any language, such as #DIV/0! or #N/A, or the ### of a number too wide to show.
_ERROR = rf"#(?:(?:{_CAPITAL}|[/0])+[!?]|{_CAPITAL}/{_CAPITAL}(?![\w/])|N[AVD]\b|YOK\b|#+(?=[,;\t]\d))"
#: How Microsoft's C prints NaN and infinity, as in -1.#IND.
_NOT_FINITE = r"-?1[.,]#[A-Z]+0*"
#: A date, such as 1.5.2024, which is a title.
_DATE = r"\d\d?\.\d\d?\.\d{4}$"
#: What may stand before a number's digits: signs, typeset dashes, currencies, and invisible characters.
_PREFIX = r"[-+−–—‐‑(\[<>≤≥~≈$€£ \u200b-\u200f\u2060\ufeff]"
#: A value that cannot be read, such as 12%. A line that has one is refused, and never skipped as a title.
_DAMAGED = re.compile(
    rf"{_ERROR}|{_NOT_FINITE}|(?!{_DATE}){_PREFIX}*[.,]?\d"
    rf"(?:[\d.,;|'’\s]|{_UNDECODED}\d|[eEdD][-+]?\d)*[-%)*$€£ ]*"
)
#: A comment fills its line, or follows numbers. In a heading, a # is a character like any other.
_COMMENT = re.compile(rf"((?:[-+\s\d.,;|\"eE]|nan|n/a|NA)*+)(?!{_ERROR}|(?<=1[.,])#[A-Z])#.*")
_BEGINS_WITH_TEXT = re.compile(r'[^",;\t]*[^\W\d_eE]')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*$')


class Line(NamedTuple):
    number: int
    text: str


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(NUMBERS["."].fullmatch(cell) or NUMBERS[","].fullmatch(cell))


def is_value(cell: str) -> bool:
    """Tell whether the cell is a number, or was meant as one."""
    return cell not in GAPS and (is_number(cell) or bool(_DAMAGED.fullmatch(cell)))


def is_text(cell: str) -> bool:
    return cell not in GAPS and not is_value(cell)


def lines_of(text: str) -> list[Line]:
    """Return the lines without their comments. A quoted heading may run over the end of one."""
    parts = list[tuple[int, list[str]]]()
    previous = ""
    # Python's own writer of CSV ends its lines with \r\r\n on Windows, and DOS ends a file with \x1a.
    for number, line in enumerate(re.split(r"\r{0,2}\n|\r", text.rstrip("\x1a")), start=1):
        comment = _COMMENT.fullmatch(line) if "#" in line else None
        closes_quote = '"' in line and _OPEN_QUOTE.search(previous)
        if closes_quote and _BEGINS_WITH_TEXT.match(line):
            parts[-1][1].append(line)
        elif not comment:
            parts.append((number, [line]))
        elif comment[1].strip(' \t"'):
            parts.append((number, [comment[1].rstrip()]))
        previous = "" if comment else line
    return [Line(number, " ".join(texts)) for number, texts in parts]


def cells_of(line: str, separator: str | None) -> list[str]:
    """Split a line, which may end in separators of another kind. With no separator, it is one cell."""
    line = line.rstrip(_SEPARATORS.replace(separator or "\n", ""))
    if separator == " ":
        line = line.replace("\t", " ").strip().rstrip(_SEPARATORS)
    if '"' in line or not line:
        cells = next(csv.reader([line], delimiter=separator or "\0", skipinitialspace=True))
    else:  # The same, in a fraction of the time.
        cells = line.split(separator or "\0")
        cells = list(filter(None, cells)) if separator == " " else cells
    return list(map(str.strip, cells))


def find_separator(lines: list[Line]) -> str | None:
    """Return the one that splits the most lines into equally many numbers, or None for a single column."""
    sample = [line.text for line in lines if line.text.strip(_SEPARATORS)][-_SAMPLE:]

    def score(separator: str) -> tuple[int, int]:
        """Count such lines, and for a tie those that are such but for a row name."""
        whole = Counter[int]()
        named = Counter[int]()
        for line in sample:
            cells = cells_of(line, separator)
            if any(cells[1:]) and all(cell in GAPS or is_number(cell) for cell in cells[1:]):
                named[len(cells)] += 1
                whole[len(cells)] += cells[0] in GAPS or is_number(cells[0])
        return max(whole.values(), default=0), max(named.values(), default=0)

    best = max(_SEPARATORS, key=score)
    whole, named = score(best)
    # A title above a single column may look like a row with its name, but the last line does not.
    if whole or (named and len(cells_of(sample[-1], best)) > 1):
        return best
    # Where the rows end in a separator, a heading may name a column that is empty.
    ending = sample[-1][-1] if sample else " "
    if ending in ";|\t," and any(any(cells_of(line.text, ending)[1:]) for line in lines[:_SAMPLE]):
        return ending
    return None


def plain_numbers(rows: list[Row], separator: str | None, hints: Hints) -> list[list[str]]:
    """Return the cells as Python writes numbers, with "nan" for a gap."""
    plain = _PLAIN[_decimal_mark(rows, separator, hints)]
    lines = ("\n".join(["nan" if cell in GAPS else cell for cell in row.cells]) for row in rows)
    return [line.translate(plain).split("\n") for line in lines]


def _decimal_mark(rows: list[Row], separator: str | None, hints: Hints) -> str:
    """Return the mark with which every cell is a number."""
    fails_point = _first_non_number(rows, NUMBERS["."])
    fails_comma = _first_non_number(rows, NUMBERS[","])
    if fails_point is None and fails_comma is None:
        return _ambiguous_mark(rows, separator, hints)
    if fails_point is None:
        return "."
    if fails_comma is None:
        return ","
    failures = sorted([fails_point, fails_comma])
    for line, cell in failures:
        if re.search(_UNDECODED, cell):
            raise ValueError(f"line {line} has {cell[:40]!r} in place of a number; save it as UTF-8")
        if not is_number(cell):
            raise ValueError(
                f"line {line} has {cell[:40]!r} in place of a number; "
                "write n/a for a value that is missing, and remove any column of text"
            )
    both = " and ".join(f"{cell!r} on line {line}" for line, cell in failures)
    raise ValueError(f"{both} mark decimals differently")


def _first_non_number(rows: list[Row], number: re.Pattern[str]) -> tuple[int, str] | None:
    for row in rows:
        for cell in filterfalse(number.fullmatch, row.cells):
            if cell not in GAPS:
                return row.line, cell
    return None


def _ambiguous_mark(rows: list[Row], separator: str | None, hints: Hints) -> str:
    """Return the decimal mark of a table in which three digits follow every mark, as in 1,234 or 1.234."""
    marked = ((row.line, cell) for row in rows for cell in row.cells if "," in cell or "." in cell[:-1])
    line, cell = next(marked, (0, ""))
    if not cell:
        return "."
    mark = "," if "," in cell else "."
    # Decimals are printed alike down a column, whereas 999 has no thousands to mark.
    columns = zip(*(row.cells for row in rows), strict=True)
    mixed = any(mark in "".join(column) and any(map(str.isdigit, column)) for column in columns)
    # The separator tells too: semicolons go with a decimal comma, and commas with a decimal point.
    doubtful_comma = mark == "," and (mixed or separator != ";")
    doubtful_point = mark == "." and mixed and separator != ","
    if not (doubtful_comma or doubtful_point):
        return mark
    if hints.words & {"decimal-point", "decimal-comma"}:
        return "," if "decimal-comma" in hints.words else "."
    raise ValueError(
        f"in {cell!r} on line {line}, {mark!r} may mark decimals or thousands; "
        "pass --table decimal-point or --table decimal-comma"
    )
