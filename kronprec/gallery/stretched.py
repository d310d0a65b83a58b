"""The round PSFs with a width for each axis, which the command line offers."""

import inspect
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec._memory import check_block
from kronprec.gallery.psfs import PSFS

#: How many widths each model reaches by default.
_REACHES = {"gaussian": 4, "moffat": 4, "defocus": 1}


def stretched(
    name: str, widths: Sequence[float], shape: Sequence[int] | int | None = None, **options: float
) -> NDArray:
    """Return a model whose size, as the gallery's function takes it, differs from axis to axis."""
    check.one_of("a model with a width for each axis", name, _REACHES)
    if unknown := set(options) - ({"beta"} if name == "moffat" else set()):
        raise ValueError(f"{min(unknown)} cannot be combined with a width for each axis")
    default = [2 * math.ceil(_REACHES[name] * width) + 1 for width in widths]
    sizes = check.shape("shape", default if shape is None else shape if np.iterable(shape) else [shape] * len(widths))
    if len(sizes) != len(widths):
        raise ValueError(f"shape has {len(sizes)} axes, but there are {len(widths)} widths")
    check_block(f"A PSF of shape {sizes}", 4 * math.prod(sizes), "choose a smaller one")
    lines = np.ix_(*((np.arange(size) - size // 2) / width for size, width in zip(sizes, widths, strict=True)))
    squares = sum(line**2 for line in lines)
    if name == "gaussian":
        psf = np.exp(-squares / 2)
    elif name == "moffat":
        beta = check.positive("beta", options.get("beta", inspect.signature(PSFS[name]).parameters["beta"].default))
        psf = (1 + 4 * (2 ** (1 / beta) - 1) * squares) ** -beta
    else:
        psf = np.clip((1 - np.sqrt(squares)) * min(widths) + 0.5, 0, 1)
    return psf / np.sum(psf)
