"""How `deblur` models an image: its optics and its objective, read from the arguments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec.imaging.repairs.psf import Optics, prepare_psf
from kronprec.inversion.objective import Objective
from kronprec.inversion.plan import USUAL_DAMP, outline
from kronprec.operators.base import describe
from kronprec.operators.blur import Center, check_psf
from kronprec.operators.boundary import Boundary, check_boundary
from kronprec.solvers.problem import Controls, Setups
from kronprec.solvers.result import Plan
from kronprec.solvers.stopping import Contrast, ImageTolerance
from kronprec.structure.normal import Normal

#: The image with the PSF's margin may hold this many times its own pixels. That allows a PSF five times a volume's size
#: along every axis. Beyond it, almost none of the unknowns is observed.
_MOST_GROWTH = 256
#: This many unknowns are cheap to solve for, and are allowed for any image.
_ALWAYS_ALLOWED = 2**18
#: The widest PSF under the unknown boundary. The inverse along an edge costs the square of the PSF's width.
_WIDEST = 32_768


@dataclass(frozen=True, eq=False)
class Model:
    """The checked options of `deblur`."""

    #: One for all channels, or one for each.
    psfs: tuple[Optics, ...]
    boundary: Boundary
    objective: Objective
    damp: float | None
    repair: bool
    #: Never negative.
    channel_axis: int | None
    #: The notes on the PSFs and on the mask.
    notes: tuple[str, ...] = ()
    setups: Setups = field(default_factory=Setups)

    def optics(self, channel: int) -> Optics:
        """Return a channel's PSF."""
        return self.psfs[channel % len(self.psfs)]

    def normal(self, optics: Optics, shape: Shape) -> Normal:
        """Return a frame's normal operator at damp 0. A prior is replaced by the nearest quadratic regulariser."""

        def read() -> Normal:
            K = optics.blur(shape, self.boundary)
            return Normal.read(K, 0.0, self.objective.smoothing(K))

        return self.setups.get((optics, shape), read)

    def outline(self, optics: Optics, shape: Shape, extra: float = 0.0) -> Plan:
        """Return the plan for a frame, before its damp is chosen. Raise if it would not fit beside `extra` bytes."""
        N = self.normal(optics, shape)
        blank = np.broadcast_to(0.0, (1, *shape))
        problem = self.objective.problem(N, blank, None, 0.0).at(self.damp or USUAL_DAMP * N.norm)
        return outline(problem, Controls(image_tolerance=ImageTolerance((), 1.0, Contrast(0.0, 1.0, 1.0))), extra=extra)

    def frames(self, image: NDArray) -> NDArray:
        """Return a NumPy or Dask array with its channels on a leading axis."""
        return image[None] if self.channel_axis is None else np.moveaxis(image, self.channel_axis, 0)

    def image(self, frames: NDArray) -> NDArray:
        """Invert `frames`."""
        return frames[0] if self.channel_axis is None else np.moveaxis(frames, 0, self.channel_axis)


def read_model(
    shape: Shape,
    psf: ArrayLike,
    objective: Objective,
    *,
    boundary: Boundary = "unknown",
    damp: float | None = None,
    center: Center = None,
    channel_axis: int | None = None,
    positions: Sequence[ArrayLike] | None = None,
    repair: bool = True,
) -> Model:
    """Check the options against the image's shape."""
    if isinstance(psf, np.ndarray) and psf.dtype == object:  # a MATLAB cell array, as loadmat returns it
        psf = psf.tolist()
    kernel = check_psf("psf", psf)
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
    kernels = _psfs_by_channel(kernel, shape, channel_axis, positions)
    prepared = [prepare_psf(each, frame, center, positions, bool(repair)) for each in kernels]
    psfs = [optics for optics, _ in prepared]
    for optics in psfs:
        check_reach(frame, optics.psf.shape, boundary)
    notes = tuple(dict.fromkeys(note for _, found in prepared for note in found))
    return Model(tuple(psfs), boundary, objective, damp, bool(repair), channel_axis, notes)


def _psfs_by_channel(
    psf: NDArray, shape: Shape, channel_axis: int | None, positions: Sequence[ArrayLike] | None
) -> list[NDArray]:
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


def broadcast(name: str, values: NDArray, shape: Shape, model: Model) -> NDArray:
    """Return a value for each pixel, channels first, from one for each pixel of the image or of a frame."""
    frames = model.frames(np.broadcast_to(0, shape)).shape
    if values.shape == shape:
        return model.frames(values)
    if values.shape == frames[1:] or (math.prod(values.shape) == 1 and name != "weights"):
        return np.broadcast_to(values, frames)
    raise ValueError(f"{name} has shape {values.shape}, which does not match the image's {shape}.")


def check_reach(shape: Shape, taps: Shape, boundary: str) -> None:
    """Refuse a PSF far larger than the frame. Under the zero boundary, only the taps that can reach the frame count."""
    extended = math.prod(_extended(shape, taps, boundary))
    remedy = 'crop the PSF to its bright part, check that it is on the image\'s pixels, or pass boundary="zero"'
    if extended > max(_MOST_GROWTH * math.prod(shape), _ALWAYS_ALLOWED):
        raise ValueError(
            f"A {describe(taps)} PSF reaches {extended / math.prod(shape):.0f} times the pixels of a {describe(shape)} "
            f"image, past the limit of {_MOST_GROWTH}; {remedy}."
        )
    if boundary == "unknown" and max(taps) > _WIDEST:
        raise ValueError(f"A {describe(taps)} PSF is wider than the limit of {_WIDEST} pixels; {remedy}.")


def _extended(shape: Shape, taps: Shape, boundary: str) -> list[int]:
    margins = np.minimum(np.array(taps) // 2, shape) if boundary == "zero" else np.subtract(taps, 1)
    return (margins + shape).tolist()
