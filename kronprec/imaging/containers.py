"""Taking the pixels and their weights out of whatever holds them, and putting the result back.

Astropy and xarray are not imported: their objects are recognised by their attributes, and are typed as `Any`.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check

#: The power that makes an inverse variance of each of Astropy's kinds of uncertainty.
_POWERS = {"std": -2, "var": -1, "ivar": 1}
#: Weights that leave out this share of the pixels are suspect, wherever the light lies. A field stop leaves out less.
_NEARLY_ALL = 0.8
#: Light counts from this many median absolute deviations above the sky. Fewer would count the sky's noise.
_LIGHT_THRESHOLD = 4
#: Pixels are defects if the step to them is this many times the step between their neighbours. Less would blame
#: measurements between which the gaps were interpolated.
_DEFECT_STEP = 4
#: Pixels hold no image if their von Neumann ratio is this many times that of the rest. Less would miss defects that
#: only add an offset; more would take a noisy fill value for an image.
_INCOHERENT = 1.5


@dataclass(frozen=True)
class Contents:
    """A NumPy or Dask array, with NaN where it was masked, and its inverse variances if it came with any."""

    pixels: Any
    weights: NDArray | None
    #: Returns restored pixels in the type of the original, with its unit, labels or coordinates.
    wrap: Callable[[Any], object]
    notes: tuple[str, ...] = ()


def is_lazy(array: object) -> bool:
    """Tell whether it is a bare Dask array."""
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks") and not hasattr(array, "coords")


def unpack(image: Any, subok: bool) -> Contents:
    """Return the contents. Without `subok`, only a bare Dask array stays lazy."""
    if is_lazy(image):
        return Contents(image, None, lambda pixels: pixels)
    if hasattr(image, "coords") and hasattr(image, "dims"):  # xarray
        pixels = image.data if subok and is_lazy(image.data) else with_nans(image)
        return Contents(pixels, None, lambda restored: _relabelled(image, restored))
    if all(hasattr(image, name) for name in ("data", "mask", "uncertainty", "meta")):  # Astropy's NDData
        return _from_nddata(image)
    if np.ma.isMaskedArray(image):
        return _masked(image.data, image.mask, None, lambda pixels: np.ma.array(pixels, mask=image.mask.copy()))
    if hasattr(image, "unmasked") and hasattr(image, "from_unmasked"):  # Astropy's Masked
        bare = unpack(image.unmasked, subok)
        return _masked(bare.pixels, image.mask, None, lambda x: image.from_unmasked(bare.wrap(x), image.mask.copy()))
    if hasattr(image, "unit") and hasattr(image, "__array_function__"):  # Astropy's Quantity
        return Contents(with_nans(np.asarray(image)), None, lambda pixels: pixels << image.unit)
    subclass = type(image) if isinstance(image, np.ndarray) else np.ndarray
    return Contents(with_nans(image), None, lambda pixels: pixels.view(subclass))


def _relabelled(image: Any, pixels: ArrayLike) -> object:
    result = image.copy(data=pixels)
    result.encoding = {}  # It says how the input was packed, which would round the result when it is saved.
    return result


def _from_nddata(image: Any) -> Contents:
    weights = None
    if image.uncertainty is not None:
        uncertainty = image.uncertainty
        weights = inverse_variance(uncertainty.array, uncertainty.uncertainty_type)
        if uncertainty.unit is not None and image.unit is not None:
            power = _POWERS[uncertainty.uncertainty_type]
            weights = weights * (uncertainty.unit**power).to(image.unit**-2)
        weights = np.broadcast_to(weights, np.shape(image.data))

    def wrap(restored: NDArray) -> object:
        # The uncertainty described the blurred pixels, and is not true of these.
        kept = {name: copy.deepcopy(getattr(image, name)) for name in ("mask", "wcs", "meta", "unit")}
        return type(image)(restored, **kept)

    return _masked(image.data, False if image.mask is None else np.asarray(image.mask, bool), weights, wrap)


def _masked(
    values: ArrayLike, mask: NDArray | np.bool_ | bool, weights: NDArray | None, wrap: Callable[[NDArray], object]
) -> Contents:
    masked = np.ma.MaskedArray(values, mask=np.asarray(mask))
    return Contents(with_nans(masked), weights, wrap, mask_notes(np.asarray(values), mask))


def mask_notes(values: NDArray, mask: ArrayLike) -> tuple[str, ...]:
    """Return a note if a mask hides most of the light above the sky."""
    share = _hidden_light(values, mask)
    note = (
        f"The mask covers {share:.0%} of the light above the sky, and that is left out. If it marks sources and not "
        "bad pixels, remove it."
    )
    return (note,) if share else ()


def weight_notes(values: NDArray, weights: NDArray) -> tuple[str, ...]:
    """Return a note if the weights leave out the image or keep its defects, as a mask of bad pixels would."""
    if weights.all():
        return ()
    measured = np.isfinite(values)
    unused = measured & (weights == 0)
    kept = measured & ~unused
    share = np.count_nonzero(unused) / (np.count_nonzero(measured) or 1)
    # Where the pixels that are left out hold only a fill value, they were meant to be.
    inverted = share > _NEARLY_ALL and values[unused].min() < values[unused].max()
    if inverted or (_hidden_light(values, unused) and not _are_defects(values, unused, kept)):
        finding = "which leaves out most of the light"
    elif share > 0.5 and _are_defects(values, kept, unused):
        finding = "and the rest look like defects among them"
    else:
        return ()
    return (
        f"The weights are 0 on {share:.0%} of the pixels, {finding}. If they are a mask in which 1 is bad, pass "
        "weights = (mask == 0).",
    )


def _are_defects(values: NDArray, suspects: NDArray, others: NDArray) -> bool:
    """Tell whether the suspect pixels stand out from an image that the others form."""
    values = np.where(others | suspects, values, 0).astype(np.float64)
    if not others.any() or values[others].min() == values[others].max():
        return False
    values /= np.abs(values).max()
    # Each run of a suspect and two others compares a step between the two kinds with the step beside it.
    across = 0.0
    beside = 0.0
    for axis in range(values.ndim):
        for direction in 1, -1:
            lines = np.moveaxis(values, axis, 0)[::direction]
            is_suspect = np.moveaxis(suspects, axis, 0)[::direction]
            is_other = np.moveaxis(others, axis, 0)[::direction]
            runs = is_suspect[:-2] & is_other[1:-1] & is_other[2:]
            steps = np.abs(np.diff(lines, axis=0))
            across += steps[:-1][runs].sum()
            beside += steps[1:][runs].sum()
    if not across > _DEFECT_STEP * beside:
        return False
    return _von_neumann_ratio(values, others) < _INCOHERENT * _von_neumann_ratio(values, suspects)


def _von_neumann_ratio(values: NDArray, chosen: NDArray) -> float:
    """Return half the mean squared step between chosen neighbours, over their variance.

    It is near 0 for a blurred image, and 1 for white noise. A constant, or pixels with no neighbours, count as noise.
    """
    steps = []
    for axis in range(values.ndim):
        lines, is_chosen = (np.moveaxis(array, axis, 0) for array in (values, chosen))
        steps.append(np.diff(lines, axis=0)[is_chosen[:-1] & is_chosen[1:]])
    squares = np.concatenate(steps) ** 2
    if not squares.any():
        return 1.0
    return float(squares.mean() / 2 / values[chosen].var())


def _hidden_light(values: NDArray, mask: ArrayLike) -> float:
    """Return the share of the light that lies under a mask if that is most of it, and otherwise 0."""
    if not np.any(mask) or np.all(mask):
        return 0.0
    values = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
    mask = np.broadcast_to(mask, values.shape)
    sky = np.median(values[~mask])
    scatter = np.median(np.abs(values[~mask] - sky))
    light = np.maximum(values - sky - _LIGHT_THRESHOLD * scatter, 0)
    # A hot pixel stands alone, and a fill value is flat. Neither is light.
    beside = np.minimum(light, np.roll(light, 1, axis=int(np.argmax(light.shape))))
    hidden = beside[mask & (beside < light)].sum()
    if not hidden > beside[~mask].sum() / 2 or not light[mask].sum() > light.sum() / 2:
        return 0.0
    return float(light[mask].sum() / light.sum())


def inverse_variance(values: ArrayLike, kind: str) -> NDArray:
    """Return the weights for an uncertainty of one of Astropy's kinds; 0 where it is not a positive number."""
    power = _POWERS.get(kind)
    if power is None:
        raise ValueError(
            f"the image's uncertainty is of the kind {kind!r}; use a deviation or a variance, or pass weights."
        )
    values = check.numeric("uncertainty", values, real=True).astype(np.float64)
    usable = np.isfinite(values) & (values > 0)
    return np.where(usable, np.where(usable, values, 1) ** power, 0)


def with_nans(image: ArrayLike) -> NDArray:
    """Return the image as floats, with NaN where it is masked."""
    return check.with_nans("image", image, real=True)
