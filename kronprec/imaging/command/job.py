"""Restoring one picture, a volume at a time."""

import argparse
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec.imaging.channels import restore, warn_if_unconverged
from kronprec.imaging.command.axes import Roles
from kronprec.imaging.command.found import Found, find_psf, is_pending
from kronprec.imaging.command.matching import on_axis
from kronprec.imaging.command.options import hints
from kronprec.imaging.command.psfs import Fitted, read_aloud, read_psf
from kronprec.imaging.io.curves import Curve, white
from kronprec.imaging.io.files import blaming
from kronprec.imaging.io.fits import same_unit
from kronprec.imaging.io.picture import Key, Picture, Spool
from kronprec.imaging.model import Model, read_model
from kronprec.imaging.restoration import Restoration
from kronprec.inversion.objective import Objective, check_weights
from kronprec.inversion.parameter_choice.sampling import Strength
from kronprec.inversion.posterior import check_quadratic
from kronprec.operators.base import describe
from kronprec.solvers.problem import Progress, Setups


class Shared:
    """What the files of one command have in common: the options, the PSF, and the set-up of the last one."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.hints = hints(arguments)
        self._psfs = [source if is_pending(source) else read_psf(source, self.hints) for source in arguments.psf]
        named = {"weights": arguments.weights, "background": arguments.background}
        self._extras = {
            role: read_aloud(name, self.hints).squeezed() for role, name in named.items() if isinstance(name, str)
        }
        self.objective = self._objective(0.0 if "background" in self._extras else arguments.background)
        check_quadratic(self.objective.quadratic or not arguments.uncertainty)
        self._last: tuple[Any, Model] | None = None

    def _objective(self, background: float | NDArray) -> Objective:
        options = self.arguments
        return Objective.read(
            options.regularizer, (0, None) if options.nonnegative else None, options.noise, background
        )

    def weights(self, picture: Picture) -> NDArray | None:
        """Return those of ``--weights``, at the picture's samples."""
        if "weights" not in self._extras:
            return None
        with blaming(self.arguments.weights):
            return check_weights(on_axis("weights", self._extras["weights"], picture, self.hints))

    def psfs(self, picture: Picture, weights: NDArray | None) -> Found:
        """Return them, with those that waited for the picture."""
        each = [find_psf(psf, picture, weights) if isinstance(psf, str) else Found([psf], []) for psf in self._psfs]
        psfs = [psf for found in each for psf in found.psfs]
        remarks = [text for found in each for text in found.remarks]
        return Found(psfs, remarks)

    def check_alike(self, picture: Picture) -> None:
        """Refuse weights or a background whose file states another order of the axes, or another unit."""
        for role, extra in self._extras.items():
            if extra.axes != picture.axes and sorted(extra.axes) == sorted(picture.axes):
                raise ValueError(f"its axes are {picture.axes}, but those of the {role} are {extra.axes}")
            units = [str(each.meta.get("unit") or "") for each in (picture, extra)]
            if role == "background" and all(units) and not same_unit(*units):
                raise ValueError(f"it is in {units[0]}, but the background is in {units[1]}; convert that")

    def model(self, fitted: Fitted, picture: Picture) -> Model:
        """Return the model for a picture."""
        shape = fitted.roles.volume
        axis = fitted.roles.channel_in_volume
        options = self.arguments
        key = shape, axis, fitted.center, fitted.psf.shape, fitted.psf.tobytes()
        if self._last is None or self._last[0] != key:
            model = read_model(
                shape,
                fitted.psf,
                self.objective,
                boundary=options.boundary,
                damp=options.damp,
                center=fitted.center,
                channel_axis=axis,
                repair=options.repair,
            )
            setups = Setups(2 + 2 * (1 if axis is None else min(shape[axis], 8)))
            self._last = key, replace(model, setups=setups)
        if "background" not in self._extras:
            return self._last[1]
        with blaming(options.background):
            background = on_axis("background", self._extras["background"], picture, self.hints)
            return replace(self._last[1], objective=self._objective(background))


class Job:
    """The solve of one picture."""

    def __init__(self, picture: Picture, roles: Roles, model: Model, weights: NDArray | None) -> None:
        self.picture = picture
        self.roles = roles
        self.model = model
        own = None if model.objective.poisson and "fits" in picture.meta else picture.weights
        self.weights = own if weights is None else weights
        self.damps = list[float]()
        self.iterations = 0
        #: Whether the weights are the file's own inverse variances.
        self.stated = own is not None and weights is None and "fits" in picture.meta
        self.notes = [*picture.notes, *model.notes]
        self._series: list[Strength] = []

    def run(self, spools: Sequence[IO[bytes]], narrow: bool, progress: Progress) -> list[Any]:
        """Return the restored pixels, and given a second spool their deviations. Several volumes lie in the spools."""
        roles = self.roles
        stored = self.picture.pixels.dtype
        dtype = np.result_type(stored, np.float32) if narrow else check.float_type(stored)
        outs = [Spool(file, roles.shape, dtype, self._outer()) for file in spools if roles.stepped]
        restored = None
        found = dict[str, list[str]]()

        def part(index: float) -> Progress:
            return lambda share: progress((index + share) / (roles.steps * len(spools)))

        for step, key in enumerate(roles.keys()):
            made = [pixels := self.picture.pixels[key]] * len(spools)
            if roles.stepped and np.isnan(pixels).all():
                found.setdefault("empty", []).append("Every pixel is missing, so it stays NaN.")
            else:
                restored = self._restore(pixels, key, part(step * len(spools)))
                for note in restored.notes:
                    found.setdefault(re.sub(r"\d+", "", note), []).append(note)
                made[0] = self._stored(restored.image, pixels, narrow)
                if len(spools) > 1:  # The difference carries it through any tone curve.
                    sigma = restored.uncertainty(progress=part(2 * step + 1))
                    low, high = (self._stored(restored.image + sign * sigma, pixels, False) for sign in (-1, 1))
                    made[1] = (high - low) / 2 if self.picture.curve else sigma
            for out, volume in zip(outs, made, strict=False):
                out[key] = volume
        if restored is None:
            raise ValueError("image has no valid pixel: all are NaN.")
        where = f"In {{}} of {roles.steps} volumes, as in the first of them: " * bool(roles.stepped)
        self.notes += [where.format(len(notes)) + notes[0] for notes in found.values()]
        for note in self.notes:
            warnings.warn(note, stacklevel=1)
        return outs or [volume.astype(dtype, copy=False) for volume in made]

    def _outer(self) -> int:
        """Return how many axes count planes. All the stepped ones do."""
        return max(len(self.roles.shape) - 2 - ("S" in self.picture.axes[-3:]), self.roles.stepped[-1] + 1)

    def _restore(self, pixels: NDArray, key: Key, progress: Progress) -> Restoration:
        curve: Curve | None = self.picture.curve
        image = curve.decode(pixels / white(pixels)) if curve else check.numeric("image", pixels)
        whole = self.weights is not None and self.weights.shape == self.roles.shape
        weights = self.weights[key] if self.weights is not None and whole else self.weights
        restored = restore(self.model, image, weights, progress=progress, series=self._series, stated=self.stated)
        self.damps += restored.damps
        self.iterations = max(self.iterations, restored.result.iterations)
        warn_if_unconverged(restored.result, restored.damp, stacklevel=1)
        return restored

    def _stored(self, image: NDArray, original: NDArray, tiff: bool) -> NDArray:
        """Return a restored volume on the picture's own tone curve. A TIFF that marks its gaps keeps them, as NaN."""
        curve = self.picture.curve
        encoding = self.picture.encoding
        if curve:  # What lies below black stays there, to be counted when it is clipped.
            image = np.where(image < 0, -curve.encode(-image), curve.encode(image)) * white(original)
        keeps_gaps = tiff and encoding and encoding.blank is not None
        return np.where(np.isnan(original), np.nan, image) if keeps_gaps else image

    def summary(self, seconds: float) -> str:
        damps = " to ".join(dict.fromkeys(f"{damp:.3g}" for damp in (min(self.damps), max(self.damps))))
        return f"{describe(self.roles.shape)} restored in {seconds:.2f} s, damp {damps}, {self.iterations} iterations"

    def view(self, pixels: Any) -> NDArray:
        """Return the first volume: as an RGB image with its colours last, or else its middle channel."""
        volume = pixels[next(self.roles.keys())]
        axis = self.roles.channel_in_volume
        if axis is None:
            return volume
        frames = np.moveaxis(volume, axis, -1)
        return frames if frames.ndim == frames.shape[-1] == 3 else frames[..., frames.shape[-1] // 2]
