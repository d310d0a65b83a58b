"""How `deblur` models an image: its optics and its objective, read from the arguments."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec.imaging.repairs.psf import Optics, prepare_psf
from kronprec.inversion.objective import Objective
from kronprec.inversion.plan import USUAL_DAMP, outline
from kronprec.operators.base import describe
from kronprec.operators.blur import check_psf
from kronprec.operators.boundary import Boundary, check_boundary
from kronprec.solvers.problem import Controls, Setups
from kronprec.solvers.result import Plan
from kronprec.solvers.stopping import Contrast, Settled
from kronprec.structure.normal import Normal


@dataclass(frozen=True, eq=False)
class Model:
    """The checked options of `deblur`."""

    #: One for all channels, or one for each.
    psfs: tuple[Optics, ...]
    boundary: Boundary
    objective: Objective
    damp: float | None
    repair: bool
    #: Counted from the front.
    channel_axis: int | None
    #: What was found in the PSFs.
    notes: tuple[str, ...] = ()
    setups: Setups = field(default_factory=Setups)

    def optics(self, channel: int) -> Optics:
        return self.psfs[channel % len(self.psfs)]

    def normal(self, optics: Optics, shape: Shape) -> Normal:
        """Return the blur of a frame, with the nearest quadratic regulariser."""

        def read() -> Normal:
            K = optics.blur(shape, self.boundary)
            return Normal.read(K, 0.0, self.objective.smoothing(K))

        return self.setups.get((optics, shape), read)

    def outline(self, optics: Optics, shape: Shape, extra: float = 0.0) -> Plan:
        """Return the plan for a frame, before its damp is chosen; or refuse it, given `extra` bytes besides."""
        N = self.normal(optics, shape)
        blank = np.broadcast_to(0.0, (1, *shape))
        problem = self.objective.problem(N, blank, None, 0.0).at(self.damp or USUAL_DAMP * N.norm)
        return outline(problem, Controls(settled=Settled((), 1.0, Contrast(0.0, 1.0, 1.0))), extra=extra)

    def frames(self, image: Any) -> Any:
        """Return a NumPy or Dask array with its channels on a leading axis."""
        return image[None] if self.channel_axis is None else np.moveaxis(image, self.channel_axis, 0)

    def image(self, frames: Any) -> Any:
        """Invert `frames`."""
        return frames[0] if self.channel_axis is None else np.moveaxis(frames, 0, self.channel_axis)


def read_model(
    shape: Shape,
    psf: Any,
    objective: Objective,
    *,
    boundary: Boundary = "unknown",
    damp: float | None = None,
    center: Any = None,
    channel_axis: int | None = None,
    positions: Any = None,
    repair: bool = True,
) -> Model:
    """Check the options against the image's shape."""
    cells = isinstance(psf, np.ndarray) and psf.dtype == object  # a MATLAB cell array, as loadmat returns it
    kernel = check_psf("psf", psf.tolist() if cells else psf)
    boundary = check_boundary(boundary)
    if 0 in shape or not shape:
        raise ValueError(f"image is empty or has no axes: its shape is {shape}.")
    if not isinstance(repair, bool | np.bool_):
        raise TypeError(f"repair must be True or False, not {repair!r}.")
    frame = shape
    if channel_axis is not None:
        channel_axis = check.integer("channel_axis", channel_axis, -len(shape), len(shape) - 1) % len(shape)
        frame = shape[:channel_axis] + shape[channel_axis + 1 :]
    damp = objective.check_damp(damp)
    kernels = _kernels(kernel, shape, channel_axis, positions)
    prepared = [prepare_psf(each, frame, center, positions, bool(repair)) for each in kernels]
    psfs = [optics for optics, _ in prepared]
    for optics in psfs:
        check_reach(frame, optics.psf.shape, boundary)
    notes = tuple(dict.fromkeys(note for _, found in prepared for note in found))
    return Model(tuple(psfs), boundary, objective, damp, bool(repair), channel_axis, notes)


def _kernels(psf: NDArray, shape: Shape, channel_axis: int | None, positions: Any) -> list[NDArray]:
    """Return the one PSF or grid of PSFs, or the PSF of each channel."""
    axes = len(shape) - (channel_axis is not None)
    if axes and psf.ndim == 2 * axes and (axes > 1 or positions is not None):
        return [psf]
    if positions is not None:
        raise ValueError(f"positions needs a grid of PSFs, with {2 * axes} axes, but psf has {psf.ndim}.")
    if channel_axis is not None and axes and psf.ndim == axes + 1:
        if psf.shape[channel_axis] != shape[channel_axis]:
            raise ValueError(
                f"psf has {psf.ndim} axes but the image has {axes} besides channel_axis, so it holds a PSF for each "
                f"channel. There are {psf.shape[channel_axis]} PSFs along axis {channel_axis}, which does not match "
                f"the image's {shape[channel_axis]} channels."
            )
        return [
            check_psf(f"the psf of channel {at}", each) for at, each in enumerate(np.moveaxis(psf, channel_axis, 0))
        ]
    if psf.ndim == axes:
        return [psf]
    if channel_axis is not None:
        raise ValueError(f"psf has {psf.ndim} axes but the image has {axes} besides channel_axis.")
    if psf.ndim == axes - 1:
        raise ValueError(
            f"psf has {psf.ndim} axes but the image has {axes}; for a colour image or a stack of frames, pass "
            f"channel_axis, and for a {'volume' if axes == 3 else 'blur along every axis'}, a {axes}-D PSF."
        )
    raise ValueError(f"psf has {psf.ndim} axes but the image has {axes}; they must match.")


def broadcast(name: str, values: Any, shape: Shape, model: Model) -> Any:
    """Return a value for each pixel, channels first, from one for each pixel of the image or of a frame."""
    frames = model.frames(np.broadcast_to(0, shape)).shape
    if values.shape == shape:
        return model.frames(values)
    if values.shape == frames[1:] or (math.prod(values.shape) == 1 and name != "weights"):
        return np.broadcast_to(values, frames)
    raise ValueError(f"{name} has shape {values.shape}, which does not match the image's {shape}.")


# How far a PSF may reach, checked before any heavy work.

#: The image with the PSF's margin may hold this many times its own pixels, or `_SMALL` pixels whatever the image. That
#: allows a PSF five times a volume's size along every axis. Beyond it, almost nothing that is solved for is ever seen.
_MOST_GROWTH, _SMALL = 256, 2**18
#: The inverse along an edge costs the square of the PSF's width: about ten seconds at this one.
_WIDEST = 32_768


def check_reach(shape: Shape, taps: Shape, boundary: str) -> None:
    """Refuse a PSF that dwarfs the frame. Under the zero boundary, the taps that cannot reach it are dropped."""
    extended = math.prod(_extended(shape, taps, boundary))
    remedy = 'crop the PSF to its bright part, check that it is on the image\'s pixels, or pass boundary="zero"'
    if extended > max(_MOST_GROWTH * math.prod(shape), _SMALL):
        raise ValueError(
            f"A {describe(taps)} PSF reaches {extended / math.prod(shape):.0f} times the pixels of a {describe(shape)} "
            f"image, past the limit of {_MOST_GROWTH}; {remedy}."
        )
    if boundary == "unknown" and max(taps) > _WIDEST:
        raise ValueError(f"A {describe(taps)} PSF is wider than the limit of {_WIDEST} pixels; {remedy}.")


def _extended(shape: Shape, taps: Shape, boundary: str) -> list[int]:
    margins = np.minimum(np.array(taps) // 2, shape) if boundary == "zero" else np.subtract(taps, 1)
    return (margins + shape).tolist()
