"""The problems: real ones where their folder is given, and otherwise generated stand-ins."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

import kronprec as kp
from benchmarks.harness import Run, distance
from kronprec import gallery
from kronprec.imaging.io.files import read


@dataclass(frozen=True)
class Case:
    """The PSF, the data and the truth of a problem. It holds no operator, so that building one is timed."""

    name: str
    psf: NDArray
    b: NDArray
    truth: NDArray
    boundary: str = "zero"
    center: tuple[int, ...] | None = None

    def blur(self) -> kp.BlurOperator | kp.VaryingBlurOperator:
        model = kp.BlurOperator if self.psf.ndim == self.b.ndim else kp.VaryingBlurOperator
        return model(self.psf, self.b.shape, boundary=self.boundary, center=self.center)

    def solve(
        self,
        damp: float,
        build: Callable[..., kp.Preconditioner] = kp.preconditioner,
        rtol: float = 1e-6,
        **options: Any,
    ) -> kp.Result:
        """Build the operator and the preconditioner ``build(K, damp)``, and run `pcgls`."""
        K = self.blur()
        return kp.pcgls(K, self.b, build(K, damp), rtol=rtol, **options)

    def invariant(self) -> "Case":
        """Return this case with one PSF: the middle one of a grid."""
        if self.psf.ndim == self.b.ndim:
            return self
        return replace(self, psf=self.psf[len(self.psf) // 2, self.psf.shape[1] // 2])

    def error(self, x: NDArray) -> float:
        """Return the relative distance from the truth."""
        return distance(x, self.truth)

    def with_new_data(self, noise: float) -> "Case":
        """Return this case with its data made anew from the truth, with white noise."""
        clean = self.blur() @ self.truth
        error = np.random.default_rng(0).standard_normal(clean.shape)
        b = clean + noise * np.linalg.norm(clean) / np.linalg.norm(error) * error
        return replace(self, b=b)

    def binned(self, size: int) -> "Case":
        """Return this square case reduced to `size` pixels a side, by summing blocks."""
        step = len(self.b) // size

        def sum_blocks(image: NDArray) -> NDArray:
            return image.reshape(-1, step, len(image) // step, step).sum(axis=(1, 3))

        center = None if self.center is None else tuple(index // step for index in self.center)
        name = f"{self.name} at {size}²"
        return Case(name, sum_blocks(self.psf), sum_blocks(self.b), sum_blocks(self.truth), self.boundary, center)


#: For each file of RestoreTools: the names of its data and its truth, its boundary and its centre.
RESTORE_TOOLS = {
    "satellite": ("b", "x_true", "zero", (128, 128)),
    "Grain": ("b", "x_true", "reflexive", (128, 128)),
    "AtmosphericBlur30": ("g", "f_true", "zero", (127, 127)),
    "AtmosphericBlur50": ("g", "f_true", "zero", (127, 127)),
}
REAL = (*RESTORE_TOOLS, "star_cluster", "bars")
#: For each file of RestoreTools: the strength and the frames of the speckle PSF that stands in for its own.
STAND_IN_SPECKLES = {
    "satellite": (12.0, 60),
    "Grain": (5.0, 60),
    "AtmosphericBlur30": (20.0, 8),
    "AtmosphericBlur50": (30.0, 8),
}


def read_pixels(path: Path) -> NDArray:
    """Return the pixels of an image file, in float64."""
    return read(str(path)).pixels.astype(float)


def real(folder: Path, name: str) -> Case:
    """Load one of `REAL`."""
    if name == "bars":
        psf = read_pixels(folder / "bars-kernel.tif")
        b = read_pixels(folder / "bars-data.tif")
        truth = read_pixels(folder / "bars-actual.tif")
        psf /= psf.sum()
        # The data and the truth are stored in different units.
        blurred = kp.BlurOperator(psf, b.shape) @ truth
        return Case(name, psf, b * np.vdot(blurred, blurred) / np.vdot(blurred, b), truth)
    file = scipy.io.loadmat(folder / f"{name}.mat")
    if name == "star_cluster":
        psfs = np.array(file["PSF25"].tolist(), dtype=float)
        return Case(name, psfs, file["b"].astype(float), file["x_true"].astype(float), "zero", (29, 30))
    data, truth, boundary, center = RESTORE_TOOLS[name]
    return Case(name, *(np.array(file[key], float, order="C") for key in ("PSF", data, truth)), boundary, center)


def load(run: Run, name: str) -> Case:
    """Return a real problem, or without the data a generated one of the same kind. A quick run reduces either."""
    case = real(run.data, name) if run.data else _stand_in(name, run.quick)
    run.sources.add(case.name)
    if not run.quick:
        return case
    if name in RESTORE_TOOLS:
        return case.binned(32)
    # Keep the middle of the PSFs and of the image.
    taps = 9
    size = 12 if name == "bars" else 40
    ndim = case.truth.ndim
    center = case.center or tuple(length // 2 for length in case.psf.shape)
    psf = case.psf[..., *(slice(middle - taps // 2, middle + taps // 2 + 1) for middle in center)]
    truth = case.truth[*(slice((length - size) // 2, (length + size) // 2) for length in case.truth.shape)]
    psf = psf / psf.sum(axis=tuple(range(-ndim, 0)), keepdims=True)
    return Case(f"{case.name}, cropped", psf, truth, truth).with_new_data(0.01)


def generated(run: Run, name: str, psf: NDArray, size: int | tuple[int, ...], **options: Any) -> Case:
    """Return a gallery problem, of this shape or this side."""
    run.sources.add("gallery")
    problem = gallery.problem(psf, size if isinstance(size, tuple) else (size, size), **options)
    return Case(name, psf, problem.b, problem.x_true, problem.K.boundary)


def levin(folder: Path) -> dict[str, NDArray]:
    """Return the recorded camera shakes of Levin, Weiss, Durand and Freeman."""
    return {f"Levin {index}": read(f"{folder / 'Levin09.mat'}:kernels{{{index}}}").pixels for index in range(1, 9)}


def _stand_in(name: str, quick: bool) -> Case:
    label = f"generated stand-in for {name}"
    if name == "bars":
        truth = np.zeros((32, 64, 64))
        truth[12:20, 8:56, 20:44] = np.arange(24) % 8 < 3
        psf = gallery.moffat(4.0, aspect=0.5, angle=90, shape=(15, 15, 15))
        return Case(label, psf, truth, truth).with_new_data(0.02)
    if name == "star_cluster":
        psfs = [
            [gallery.moffat(4.0 + row / 2, aspect=1 + column / 8, shape=41) for column in range(5)] for row in range(5)
        ]
        return Case(label, np.array(psfs), gallery.stars(), gallery.stars(), center=(20, 20)).with_new_data(0.02)
    seed = list(RESTORE_TOOLS).index(name)
    strength, frames = STAND_IN_SPECKLES[name]
    psf = gallery.speckle(strength, frames=2 if quick else frames, shape=256, seed=seed)
    truth = gallery.landscape() if name == "Grain" else gallery.satellite()
    return Case(label, psf, truth, truth, RESTORE_TOOLS[name][2], (128, 128)).with_new_data(0.02)
