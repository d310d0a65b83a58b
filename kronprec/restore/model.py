"""How `deblur` models an image: its blur, its regulariser, and the damp that its data calls for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec.blur.operator import BlurOperator
from kronprec.restore.missing import filled
from kronprec.solvers.parameters import damp_by_rule, safe_floor
from kronprec.solvers.spectra import Spectrum, diagonalize
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import read_penalty

LEAST_DAMP = 1e-4
#: The largest magnitude in some data, and its spectrum under each regulariser once scaled by that.
Survey = tuple[float, dict[str, Spectrum]]


@dataclass(frozen=True, eq=False)
class Model:
    """A prepared PSF and the checked options of `deblur`."""

    psf: NDArray
    center: Shape
    boundary: str
    regularizer: str

    def blur(self, shape: Shape) -> BlurOperator:
        """Return the blur of a frame of this shape."""
        return BlurOperator(self.psf, shape, self.boundary, center=self.center)

    def survey(self, frames: NDArray) -> list[Survey]:
        """Return what `choose_damp` needs of a stack of frames, in a list that is empty if all its pixels are NaN."""
        B = np.array([filled(frame.astype(np.float64)) for frame in frames if not np.isnan(frame).all()])
        if not len(B):
            return []
        peak = float(np.abs(B).max())
        B /= peak or 1.0
        spectrum_for = diagonalize(Normal.read(self.blur(B.shape[1:]), 0.0, "identity"), B)
        assert spectrum_for
        return [
            (peak, {name: spectrum_for(read_penalty(name, B.shape[1:])) for name in {self.regularizer, "identity"}})
        ]

    def choose_damp(self, surveys: Sequence[Survey]) -> float:
        """Return the damp of the least predictive risk, ``‖r‖² − 2η² Σ(1 − φ)`` for noise of variance η²."""
        if not surveys:
            raise ValueError("image has no valid pixel in the parts sampled to choose damp; pass damp.")
        top = max(peak for peak, _ in surveys) or 1.0
        own, plain = (
            Spectrum.joined([(peak / top, spectra[name]) for peak, spectra in surveys])
            for name in (self.regularizer, "identity")
        )
        # Stars pass for noise under the gradient. The identity is not fooled, but it reads low on photographs.
        variance = min(_noise_variance(own), 2.5 * _noise_variance(plain))
        damps = np.geomspace(100, LEAST_DAMP, 181)
        filtered = own.filters(damps)
        best = float(damps[np.argmin(filtered.residuals - 2 * variance * filtered.freedom)])
        return max(best, safe_floor(own, damp_by_rule(own, "robust-gcv")))


def _noise_variance(spectrum: Spectrum) -> float:
    """Return ``‖r‖² / Σ(1 − φ)`` at the damp of plain GCV."""
    filtered = spectrum.filters(np.array([damp_by_rule(spectrum, "gcv")]))
    return float(filtered.residuals[0] / filtered.freedom[0])
