"""Restoring one picture, a volume at a time."""

import argparse
import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import IO

import numpy as np
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec.imaging.channels import restore, warn_if_unconverged
from kronprec.imaging.command.axes import AxisRoles
from kronprec.imaging.command.found import FoundPSFs, find_psf, needs_picture
from kronprec.imaging.command.matching import on_axis
from kronprec.imaging.command.options import hints
from kronprec.imaging.command.psfs import AdaptedPSF, read_auxiliary, read_psf
from kronprec.imaging.io.curves import Curve, white
from kronprec.imaging.io.files import errors_about
from kronprec.imaging.io.fits import same_unit
from kronprec.imaging.io.picture import Key, Picture, Pixels, Spool
from kronprec.imaging.model import Model, read_model
from kronprec.imaging.restoration import Restoration
from kronprec.inversion.objective import Objective
from kronprec.inversion.parameter_choice.sampling import Strength
from kronprec.inversion.posterior import check_quadratic
from kronprec.operators.base import describe
from kronprec.solvers.problem import Progress, Setups
from kronprec.structure.weights import check_weights

#: Set-ups are kept from file to file for at most so many channels. More would save time, and cost memory.
_CACHED_CHANNELS = 8


class Batch:
    """What the files of one command have in common: the options, the PSF, and the set-up of the last one."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.hints = hints(arguments)
        self._psfs = [source if needs_picture(source) else read_psf(source, self.hints) for source in arguments.psf]
        named = {"weights": arguments.weights, "background": arguments.background}
        self._extras = {
            role: read_auxiliary(name, self.hints).squeezed() for role, name in named.items() if isinstance(name, str)
        }
        self.objective = self._objective(0.0 if "background" in self._extras else arguments.background)
        check_quadratic(self.objective.quadratic or not arguments.uncertainty)
        self._last_key: Hashable = None
        self._last_model: Model | None = None

    def _objective(self, background: float | NDArray) -> Objective:
        options = self.arguments
        bounds = (0, None) if options.nonnegative else None
        return Objective.read(options.regularizer, bounds, options.noise, background)

    def weights(self, picture: Picture) -> NDArray | None:
        """Return the weights of ``--weights``, at the picture's samples."""
        if "weights" not in self._extras:
            return None
        with errors_about(self.arguments.weights):
            return check_weights(on_axis("weights", self._extras["weights"], picture, self.hints))

    def psfs(self, picture: Picture, weights: NDArray | None) -> FoundPSFs:
        """Return the PSFs, finding those that depend on the picture."""
        each = [find_psf(psf, picture, weights) if isinstance(psf, str) else FoundPSFs([psf], []) for psf in self._psfs]
        psfs = [psf for found in each for psf in found.psfs]
        remarks = [text for found in each for text in found.remarks]
        return FoundPSFs(psfs, remarks)

    def check_alike(self, picture: Picture) -> None:
        """Refuse weights or a background whose file states another order of the axes, or another unit."""
        for role, extra in self._extras.items():
            if extra.axes != picture.axes and sorted(extra.axes) == sorted(picture.axes):
                raise ValueError(f"its axes are {picture.axes}, but those of the {role} are {extra.axes}")
            units = [str(each.meta.get("unit") or "") for each in (picture, extra)]
            if role == "background" and all(units) and not same_unit(*units):
                raise ValueError(f"it is in {units[0]}, but the background is in {units[1]}; convert that")

    def model(self, adapted: AdaptedPSF, picture: Picture) -> Model:
        """Return the model for a picture."""
        shape = adapted.roles.volume
        axis = adapted.roles.channel_in_volume
        options = self.arguments
        key = (shape, axis, adapted.center, adapted.psf.shape, adapted.psf.tobytes())
        if self._last_model is None or self._last_key != key:
            model = read_model(
                shape,
                adapted.psf,
                self.objective,
                boundary=options.boundary,
                damp=options.damp,
                center=adapted.center,
                channel_axis=axis,
                repair=options.repair,
            )
            channels = 1 if axis is None else min(shape[axis], _CACHED_CHANNELS)
            setups = Setups(2 + 2 * channels)
            self._last_key = key
            self._last_model = replace(model, setups=setups)
        if "background" not in self._extras:
            return self._last_model
        with errors_about(options.background):
            background = on_axis("background", self._extras["background"], picture, self.hints)
            return replace(self._last_model, objective=self._objective(background))


class Job:
    """The solve of one picture."""

    def __init__(self, picture: Picture, roles: AxisRoles, model: Model, weights: NDArray | None) -> None:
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

    def run(self, spools: Sequence[IO[bytes]], narrow: bool, progress: Progress) -> Sequence[Pixels]:
        """Return the restored pixels, and given a second spool their deviations. Several volumes lie in the spools."""
        roles = self.roles
        stored = self.picture.pixels.dtype
        dtype = np.result_type(stored, np.float32) if narrow else check.float_type(stored)
        outs = [Spool(file, roles.shape, dtype, self._outer()) for file in spools if roles.stepped]
        restored = None
        # Notes that differ only in their numbers are reported once.
        notes_by_kind = dict[str, list[str]]()

        def part(index: float) -> Progress:
            return lambda share: progress((index + share) / (roles.steps * len(spools)))

        for step, key in enumerate(roles.keys()):
            pixels = self.picture.pixels[key]
            made = [pixels] * len(spools)
            if roles.stepped and np.isnan(pixels).all():
                notes_by_kind.setdefault("empty", []).append("Every pixel is missing, so it stays NaN.")
            else:
                restored = self._restore(pixels, key, part(step * len(spools)))
                for note in restored.notes:
                    notes_by_kind.setdefault(re.sub(r"\d+", "", note), []).append(note)
                made[0] = self._stored(restored.image, pixels, narrow)
                if len(spools) > 1:  # The difference carries it through any tone curve.
                    sigma = restored.uncertainty(progress=part(2 * step + 1))
                    low = self._stored(restored.image - sigma, pixels, tiff=False)
                    high = self._stored(restored.image + sigma, pixels, tiff=False)
                    made[1] = (high - low) / 2 if self.picture.curve else sigma
            for out, volume in zip(outs, made, strict=False):
                out[key] = volume
        if restored is None:
            raise ValueError("image has no valid pixel: all are NaN.")
        for notes in notes_by_kind.values():
            where = f"In {len(notes)} of {roles.steps} volumes, as in the first of them: " if roles.stepped else ""
            self.notes.append(where + notes[0])
        for note in self.notes:
            warnings.warn(note, stacklevel=1)
        if roles.stepped:
            return outs
        return [volume.astype(dtype, copy=False) for volume in made]

    def _outer(self) -> int:
        """Return how many axes count planes. All the stepped ones do."""
        plane_axes = 3 if "S" in self.picture.axes[-3:] else 2
        return max(len(self.roles.shape) - plane_axes, self.roles.stepped[-1] + 1)

    def _restore(self, pixels: NDArray, key: Key, progress: Progress) -> Restoration:
        curve: Curve | None = self.picture.curve
        image = curve.decode(pixels / white(pixels)) if curve else check.numeric("image", pixels)
        weights = self.weights
        if weights is not None and weights.shape == self.roles.shape:
            weights = weights[key]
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

    def view(self, pixels: Pixels) -> NDArray:
        """Return the first volume: as an RGB image with its colours last, or else its middle channel."""
        volume = pixels[next(self.roles.keys())]
        axis = self.roles.channel_in_volume
        if axis is None:
            return volume
        frames = np.moveaxis(volume, axis, -1)
        return frames if frames.ndim == 3 and frames.shape[-1] == 3 else frames[..., frames.shape[-1] // 2]
