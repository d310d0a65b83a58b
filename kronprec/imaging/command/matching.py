"""Matching a PSF, a background or weights to a spectrum, by the axes that their tables have."""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

from kronprec._util.memory import check_block
from kronprec.imaging.command.axes import AxisRoles
from kronprec.imaging.io import spectra
from kronprec.imaging.io.picture import Picture
from kronprec.imaging.io.spectra import Hints, SignalAxis
from kronprec.operators.blur import Center, find_center

#: Coordinates that differ by less than this share of a step are the same but for how they were printed.
_SAME = 0.01
#: The PSF's step over the spectrum's, if the user gave it.
Scale = tuple[float, ...] | None


def refuse_axis(psf: Picture) -> None:
    """Refuse an image's PSF whose first column is an axis, or runs through 0 in even steps as offsets do."""
    matrix = psf.pixels
    if matrix.ndim != 2 or not spectra.is_matrix(psf) or "model" in psf.meta:
        return
    first = matrix[:, 0]
    offsets = len(first) > 2 and first.min() < 0 < first.max() and spectra.is_balanced(first)
    if offsets or spectra.has_axis(matrix):
        raise ValueError("the PSF's first column may be an axis; remove it, or pass --axis none if it holds pixels")


def matched_psfs(
    psfs: list[Picture], picture: Picture, center: Center, scale: Scale
) -> tuple[list[Picture], list[str]] | None:
    """Return a signal's PSFs on its samples, centred in their middles, and remarks; or None if none has an axis."""
    signals = 1 if picture.channel_axis is None else picture.pixels.shape[picture.channel_axis]
    found = [_with_offsets(psf, signals) for psf in psfs]
    if not any("axis" in psf.meta for psf in found):
        return None
    if not all("axis" in psf.meta for psf in found) and (center, scale) != (None, None):
        raise ValueError("only some of the PSFs have an axis, so --center and --psf-scale cannot suit them all")
    matched = list[Picture]()
    remarks = list[str]()
    for psf in found:
        if "axis" in psf.meta:
            kernel, new_remarks = _matched(psf, picture, center, scale)
            matched += [Picture(column) for column in kernel.T]
            remarks += new_remarks
        else:
            matched.append(psf)
    return matched, remarks


def _with_offsets(psf: Picture, signals: int) -> Picture:
    """Return a PSF's columns or rows beside its axis, if it has one: one for all the `signals`, or one for each."""
    if not spectra.is_matrix(psf):
        return psf
    plane = psf.squeezed()
    for in_rows in False, True:
        matrix = plane.pixels.T if in_rows else plane.pixels
        rows, width = matrix.shape
        # Beside two signals, two columns may be two responses. One that only decays does not do so in even steps.
        is_axis = spectra.is_balanced if width == signals else spectra.is_ordered
        if width in (2, signals + 1) and rows > 2 and is_axis(matrix[:, 0]):
            return spectra.split(plane, (0,), in_rows)
    return psf


def _matched(psf: Picture, picture: Picture, center: Center, scale: Scale) -> tuple[NDArray, list[str]]:
    """Return a column on the spectrum's samples for each of the PSF's, and what to say of that.

    A `scale` replaces the ratio of the steps. A scale of 1 also keeps the order in which the samples are listed.
    """
    own: SignalAxis = psf.meta["axis"]
    values = psf.pixels.reshape(len(own.coordinates), -1).astype(float)
    ratio = _ratio(own, picture.meta.get("axis"), scale)
    indices = np.arange(len(values), dtype=float)
    # Its samples' coordinates, in its own mean steps.
    coordinates = indices if spectra.is_balanced(own.coordinates) else (own.coordinates - own.coordinates[0]) / own.step
    middle, remarks = _middle(own, values, center)
    offsets = ratio * (coordinates - np.interp(middle, indices, coordinates))
    extent = np.ptp(offsets) + abs(ratio)
    length = max(picture.pixels.shape)
    if scale is None and abs(ratio) != 1 and not 1 < extent < 2 * length:
        raise ValueError(
            f"by its axis the PSF spans {extent:.3g} of the spectrum's {length} samples, so their units may differ; "
            "pass --psf-scale with the PSF's step over the spectrum's"
        )
    check_block("The resampled PSF", int(2 * extent), "check --psf-scale", copies=8)
    if ratio < 0:
        offsets = offsets[::-1]
        values = values[::-1]
        remarks.append("PSF reversed, as its axis runs the other way")
    if abs(ratio) != 1:
        remarks.append(f"PSF resampled, as its step was {abs(ratio):.3g} times the spectrum's")
    return _binned(offsets, values), remarks


def _ratio(own: SignalAxis, other: SignalAxis | None, scale: Scale) -> float:
    """Return the PSF's step over the spectrum's. It is negative where they run opposite ways."""
    if scale is not None and len(scale) != 1:
        raise ValueError(f"--psf-scale has {len(scale)} ratios, but the PSF has one axis")
    if other is None or scale == (1.0,):
        return scale[0] if scale else 1.0
    if not other.step:
        raise ValueError("the spectrum's axis does not move; pass --psf-scale off")
    ratio = own.step / other.step
    if scale is not None or abs(abs(ratio) - 1) <= _SAME:
        return float(np.copysign(scale[0] if scale else 1, ratio))
    counting = own.step == 1 or (other.step == 1 and other.coordinates[0] in (0, 1))
    if counting and not (own.name and own.name == other.name):
        raise ValueError(
            f"the PSF's axis has steps of {own.step:.4g} and the spectrum's of {other.step:.4g}, and one of them may "
            f"only count samples; pass --psf-scale off if so, or --psf-scale {abs(ratio):.6g} if they share a unit"
        )
    return ratio


def _middle(own: SignalAxis, values: NDArray, center: Center) -> tuple[float, list[str]]:
    """Return the fractional index of the PSF's centre: as given, or where its axis is zero."""
    usual = find_center(values.sum(axis=1), center)[0]
    rising = own.coordinates * np.sign(own.step)
    if center is not None:
        return usual, []
    if rising[0] > 0 or rising[-1] < 0:
        return usual, [f"PSF centred on its middle row, at {own.coordinates[usual]:g}, as its axis has no zero"]
    zero = float(np.interp(0, rising, np.arange(len(rising))))
    if zero in (0, len(rising) - 1):
        raise ValueError(
            f"the PSF's axis ends at 0, which may be its centre or only where it begins; pass --center {zero:.0f} for "
            f"that, --center {usual} for its middle, or --center peak"
        )
    if abs(zero - round(zero)) < _SAME:
        zero = round(zero)
    return zero, []


def _binned(offsets: NDArray, values: NDArray) -> NDArray:
    """Return the light that falls on each whole offset, as far either side of 0, by interpolating its running sum."""
    outer = offsets[[0, -1]] + (offsets[[0, -1]] - offsets[[1, -2]]) / 2
    edges = np.concatenate([outer[:1], (offsets[1:] + offsets[:-1]) / 2, outer[1:]])
    light = values * (np.diff(edges) / np.diff(edges).mean())[:, None]
    sums = np.insert(np.cumsum(light, axis=0), 0, 0, axis=0)
    reach = np.ceil(np.abs(outer).max() - 0.5 - _SAME)
    new = np.clip(np.arange(-reach, reach + 2) - 0.5, *outer)
    with np.errstate(over="ignore", divide="ignore"):  # It takes the reciprocals of faint slopes.
        return np.diff(PchipInterpolator(edges, sums)(new), axis=0)


def on_axis(role: str, extra: Picture, picture: Picture, hints: Hints) -> NDArray:
    """Return a background or weights at the samples of `picture`. Only a background is interpolated."""
    axis: SignalAxis | None = picture.meta.get("axis")
    if not spectra.is_matrix(extra) or len(AxisRoles.of(picture).spatial) > 1:
        return extra.pixels
    if axis is None:
        same = extra.pixels.shape == picture.pixels.shape
        return extra.pixels if same else spectra.with_axis(extra, Hints(channels=True)).pixels
    # The flag that placed the picture's axis also coordinates that of a table with as many columns.
    width = picture.pixels.size // len(axis.coordinates) + len(axis.columns)
    alike = extra.pixels.shape[0 if axis.in_rows else 1] == width
    columns = hints.axis if alike else None
    # With fewer rows than the spectrum it is of use only by its axis, however few they are.
    if columns is None and len(extra.pixels) < len(axis.coordinates) and extra.pixels.shape[1] in (2, width):
        columns = (0,) if spectra.is_ordered(extra.pixels[:, 0]) else None
    extra = spectra.with_axis(extra, Hints(axis=columns, channels=True))
    if "axis" in extra.meta:
        return _interpolated(role, extra.meta["axis"], extra.pixels, axis)
    return extra.pixels.T if axis.in_rows else extra.pixels


def _interpolated(role: str, own: SignalAxis, values: NDArray, axis: SignalAxis) -> NDArray:
    slack = _SAME * abs(axis.step)
    for order in slice(None), slice(None, None, -1):
        if len(own.coordinates) == len(axis.coordinates) and np.allclose(
            own.coordinates[order], axis.coordinates, rtol=0, atol=slack
        ):
            return values[order]
    spans = [f"{each.coordinates.min():g} to {each.coordinates.max():g}" for each in (own, axis)]
    covers = (
        own.coordinates.min() - slack <= axis.coordinates.min()
        and axis.coordinates.max() <= own.coordinates.max() + slack
    )
    if role != "background" or not covers or not spectra.is_ordered(own.coordinates):
        need = "be in order and cover" if role == "background" else "have the same values as"
        raise ValueError(f"its axis, from {spans[0]}, must {need} the spectrum's, from {spans[1]}")
    rising = np.argsort(own.coordinates)
    return np.apply_along_axis(
        lambda column: np.interp(axis.coordinates, own.coordinates[rising], column), 0, values[rising]
    )
