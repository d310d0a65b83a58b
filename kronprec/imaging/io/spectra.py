"""Telling signals beside their axis, such as the wavelength, from an image. Every format of floats shares the rule.

`meta` has the `SignalAxis` as "axis". A text table comes with its "headings", its "lines" and its "cells".
Signals keep the "matrix" that they were part of, whose header is true of them once they are beside their axis again.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec.imaging.io.picture import Picture

#: The words of ``--table``, in pairs that exclude each other.
CHOICES = (
    ("heading", "no-heading"),
    ("row-names", "no-row-names"),
    ("decimal-point", "decimal-comma"),
    ("keep-empty", "skip-empty"),
    ("keep-outer", "skip-outer"),
)


@dataclass(frozen=True)
class Hints:
    """The flags that say how to read a table or a matrix that is ambiguous."""

    #: The words of ``--table``. Each applies only where a table is ambiguous, so one serves all of a command's files.
    words: frozenset[str] = frozenset()
    #: The columns that hold axes, counted from 0; none for an image; or "row" for the first row. None leaves it open.
    axis: tuple[int, ...] | Literal["row"] | None = None
    #: Whether the user has named an axis of channels, so that the matrix need not be an image.
    channels: bool = False

    def __post_init__(self) -> None:
        for one, other in CHOICES:
            if {one, other} <= self.words:
                raise ValueError(f"--table takes {one} or {other}, not both")


NO_HINTS = Hints()


#: Spectra have at least so many rows for each signal. Fewer are often in order by chance; more would miss short ones.
_ROWS_PER_SIGNAL = 5
#: An axis is uneven if its steps differ by more than this share, which leaves room for how it was printed.
_UNEVEN = 0.05
#: A column may still be an axis if this share of its steps go back, as where two detectors overlap.
_BACKWARD = 0.1
#: It may be one if only this share of its steps move at all, as when it is printed with too few digits.
_MOVING = 0.25


@dataclass(frozen=True)
class SignalAxis:
    """Where a signal's samples lie, and what is needed to write them as they came."""

    coordinates: NDArray
    #: Each column that is an axis, by its index. Those of a text table keep their digits.
    columns: dict[int, NDArray]
    name: str = ""
    in_rows: bool = False

    @property
    def step(self) -> float:
        """The mean step, which is negative where the axis falls."""
        steps = np.diff(self.coordinates)
        return float(np.copysign(np.abs(steps).mean(), self.coordinates[-1] - self.coordinates[0]))

    def beside(self, signals: NDArray, dtype: DTypeLike) -> NDArray:
        """Return the matrix of the axes and the signals."""
        columns: list[NDArray] = list(signals.reshape(len(signals), -1).T.astype(dtype))
        for index in sorted(self.columns):
            columns.insert(index, self.columns[index][: len(signals)].astype(dtype))
        return np.stack(columns, axis=0 if self.in_rows else 1)


def is_ordered(column: NDArray) -> bool:
    """Tell whether the values only rise or only fall."""
    return len(column) > 1 and _first_out_of_order(column) is None


def is_balanced(column: NDArray) -> bool:
    """Tell whether the values are in order, in equal steps."""
    if not is_ordered(column):
        return False
    steps = np.diff(column)
    return bool(np.ptp(steps) <= _UNEVEN * abs(steps.mean()))


def is_long(rows: int, width: int) -> bool:
    """Tell whether a matrix has the rows that spectra have, were one of its columns their axis."""
    return rows >= _ROWS_PER_SIGNAL * (width - 1)


def has_axis(matrix: NDArray) -> bool:
    """Tell whether the first column is an axis beyond doubt."""
    rows, width = matrix.shape
    if width < 2 or not is_long(rows, width) or not is_ordered(matrix[:, 0]):
        return False
    if width == 2:
        return True
    if _follows(matrix[:, 1], matrix[:, 0]):  # It may be the edge of an image.
        return False
    return not any(map(is_ordered, matrix.T[1:]))


def is_matrix(picture: Picture) -> bool:
    """Tell whether a picture is one plane of values, which its file does not mark as a photograph or as channels."""
    axes = "".join(letter for letter, size in zip(picture.axes, picture.pixels.shape, strict=True) if size != 1)
    return axes in ("QQ", "YX") and picture.alpha is None and picture.curve is None


def is_elongated(picture: Picture) -> bool:
    """Tell whether a picture is as long as spectra are, either way round."""
    sizes = sorted(picture.pixels.shape)
    return len(sizes) > 1 and is_long(sizes[-1], sizes[-2])


def with_axis(picture: Picture, hints: Hints) -> Picture:
    """Return the signals of a matrix that has an axis, and any other picture as it is. Refuse what may be either."""
    if not is_matrix(picture) or hints.axis == ():
        return picture
    found = _signals(picture.squeezed(), hints)
    return found if "axis" in found.meta else replace(picture, notes=found.notes)


def _signals(picture: Picture, hints: Hints) -> Picture:
    matrix = picture.pixels
    if hints.axis == "row":
        return split(picture, (0,), in_rows=True)
    if hints.axis is not None:
        return split(picture, hints.axis)
    if has_axis(matrix):
        return split(picture, (0,))
    _refuse_ambiguous(picture)
    rows, width = matrix.shape
    headed = bool(picture.meta.get("headings"))
    if hints.channels or not is_long(rows, width) or (width > 2 and not headed):
        return picture
    if width == 2 and headed:
        raise ValueError(
            f"its first column is out of order on {_location(picture, _first_out_of_order(matrix[:, 0]) or 0)}; "
            "pass --axis 1 if it is an axis all the same, --channel-axis 1 for two signals, or --axis none for an image"
        )
    note = (
        f"It was read as an image {'two' if width == 2 else width} pixels wide. For spectra, name the column of "
        "their axis, as in --axis 1, or pass --channel-axis 1 if they have none."
    )
    return replace(picture, notes=(*picture.notes, note))


def split(picture: Picture, columns: tuple[int, ...], in_rows: bool = False) -> Picture:
    """Return the other columns as signals. The first of `columns` says where their samples lie."""
    matrix = picture.pixels.T if in_rows else picture.pixels
    width = matrix.shape[1]
    if max(columns) >= width or len(columns) == width:
        raise ValueError(f"it has {width} columns, and --axis must name some of them and leave a signal")
    coordinates = matrix[:, columns[0]].astype(float)
    if not np.isfinite(coordinates).all():
        first = int(np.argmin(np.isfinite(coordinates)))
        where = f"column {first + 1}" if in_rows else _location(picture, first)
        raise ValueError(f"{where} has no value on the axis; give it one, or remove it")
    cells = np.array(picture.meta["cells"], object) if "cells" in picture.meta else picture.pixels
    if in_rows:
        cells = cells.T
    headings = picture.meta.get("headings", [])
    name = headings[-1][columns[0]] if headings and not in_rows else ""
    axis = SignalAxis(coordinates, {index: cells[:, index] for index in columns}, name, in_rows)
    notes = picture.notes
    if not is_balanced(coordinates):
        steps = np.diff(coordinates) * np.sign(axis.step)
        span = f"from {steps.min():.3g} to {steps.max():.3g}"
        notes += (f"The steps of its axis are uneven, {span}. The PSF is taken to be the same in samples.",)
    signals = np.delete(matrix, columns, axis=1)
    weights = picture.weights
    if weights is not None:
        weights = np.delete(weights.T if in_rows else weights, columns, axis=1)
    meta = {"axis": axis, "headings": headings, "matrix": picture}
    meta |= {key: picture.meta[key] for key in ("declared", "unit") if key in picture.meta}
    if "fits" in picture.meta:  # Its mask and its other extensions have the shape of the whole matrix.
        headers, _ = picture.meta["fits"]
        meta["fits"] = (headers, [])
    return Picture(signals, "XC", weights=weights, meta=meta, notes=notes, encoding=picture.encoding).squeezed()


def joined(signals: Picture) -> Picture:
    """Return signals beside their axis, under the header of the matrix that they came from."""
    axis: SignalAxis = signals.meta["axis"]
    matrix: Picture = signals.meta["matrix"]
    dtype = np.result_type(signals.pixels.dtype, matrix.pixels.dtype)
    meta = dict(matrix.meta)
    if "deviation" in signals.meta:
        exact = replace(axis, columns=dict.fromkeys(axis.columns, np.zeros_like(axis.coordinates)))
        meta["deviation"] = exact.beside(signals.meta["deviation"], dtype)
    return replace(matrix, pixels=axis.beside(signals.pixels, dtype), meta=meta, encoding=signals.encoding)


def _refuse_ambiguous(picture: Picture) -> None:
    """Refuse a matrix with an outer column, or a first row, that may be an axis or may be pixels."""
    matrix = picture.pixels
    width = matrix.shape[1]
    if _may_be_axis(matrix):
        broken = _first_out_of_order(matrix[:, 0])
        others = [index + 1 for index in range(1, width) if is_ordered(matrix[:, index])]
        start = _location(picture, 0)
        if broken is not None and not np.isfinite(matrix[broken, 0]):
            raise ValueError(
                f"its first column is in order like an axis, but {_location(picture, broken)} has no value on it; "
                "give it one or remove it, or pass --axis none for an image"
            )
        if broken is not None:
            cause = f"its first column is in order like an axis, but not on {_location(picture, broken)}; pass --axis 1"
        elif others:
            cause = (
                f"from {start} on, columns 1 and {others[0]} are both in order like an axis; "
                f"pass --axis 1,{others[0]} for two axes, --axis 1"
            )
        else:
            cause = f"from {start} on, its first column is in order, and may be an axis or pixels; pass --axis 1"
        raise ValueError(f"{cause} for signals beside that column, or --axis none for an image")
    if _may_be_axis(matrix[:, ::-1]):
        raise ValueError(
            f"from {_location(picture, 0)} on, its last column is in order, and may be an axis or pixels; "
            f"pass --axis {width} for signals beside that column, or --axis none for an image"
        )
    if _may_be_axis(matrix.T):
        raise ValueError(
            f"{_location(picture, 0)} is in order, and may be an axis or pixels; "
            "pass --axis row for signals beneath it, or --axis none for an image"
        )
    if is_long(*matrix.shape):
        _refuse_inner_axis(picture)


def _refuse_inner_axis(picture: Picture) -> None:
    """Refuse a long matrix with an inner column that is nearly in order, and is unlike both of its neighbours."""
    columns = picture.pixels.T
    for index in range(1, len(columns) - 1):
        left, column, right = columns[index - 1 : index + 2].astype(float)
        if _is_nearly_ordered(column) and not (_follows(left, column) or _follows(right, column)):
            raise ValueError(
                f"from {_location(picture, 0)} on, column {index + 1} is mostly in order, and may be coordinates or "
                f"pixels; pass --axis {index + 1} for signals beside that column, or --axis none for an image with a "
                "pixel in every cell. A list of x, y and value must first be reshaped to a matrix"
            )


def _is_nearly_ordered(column: NDArray) -> bool:
    """Tell whether the values are in order, but for some that repeat and a few that step back."""
    steps = np.diff(column[np.isfinite(column)])
    backward, forward = sorted([np.sum(steps < 0), np.sum(steps > 0)])
    least_forward = max(_ROWS_PER_SIGNAL - 1, _MOVING * len(column))
    always_allowed = 1 if len(column) > 2 * _ROWS_PER_SIGNAL else 0
    most_backward = max(_BACKWARD * forward, always_allowed)
    return bool(forward >= least_forward and backward <= most_backward)


def _may_be_axis(matrix: NDArray) -> bool:
    """Tell whether the first column could be an axis: it is nearly in order, and is not plainly an image's edge."""
    rows, width = matrix.shape
    column = matrix[:, 0].astype(float)
    if not _is_nearly_ordered(column):
        return False
    if width == 2:
        return True
    # A second axis follows the first too, so in a matrix as long as spectra are, every column must.
    neighbours = matrix.T[1:] if is_long(rows, width) else matrix.T[1:2]
    return not all(_follows(neighbour, column) for neighbour in neighbours)


def _follows(neighbour: NDArray, column: NDArray) -> bool:
    """Tell whether one column rises and falls with another, as in a blurred image.

    It does if their difference varies half as much as the column, or less. Medians pass over stars and spectral lines.
    """
    finite = np.isfinite(neighbour) & np.isfinite(column)
    if not finite.any():
        return False
    pair = np.array([neighbour[finite].astype(float) - column[finite], column[finite]])
    deviations = np.median(np.abs(pair - np.median(pair, axis=1, keepdims=True)), axis=1)
    return bool(2 * deviations[0] <= deviations[1])


def _first_out_of_order(column: NDArray) -> int | None:
    """Return the index of the first value that is missing, repeats the last, or goes against most steps."""
    finite = np.isfinite(column)
    if not finite.all():
        return int(np.argmin(finite))
    signs = np.sign(np.diff(column.astype(float)))
    wrong = signs != (1 if signs.sum() >= 0 else -1)
    return int(np.argmax(wrong)) + 1 if wrong.any() else None


def _location(picture: Picture, row: int) -> str:
    return f"line {picture.meta['lines'][row]}" if "lines" in picture.meta else f"row {row + 1}"
