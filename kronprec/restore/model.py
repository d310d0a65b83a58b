"""How `deblur` models an image: its blur, its regulariser, and the damp that its data calls for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec._regularizer import REGULARIZERS
from kronprec.blur.operator import BlurOperator
from kronprec.restore.missing import filled
from kronprec.solvers.parameters import damp_by_rule, safe_floor, tikhonov_filters
from kronprec.solvers.spectra import Spectrum, diagonalize

_LEAST_DAMP = 1e-4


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

    def choose_damp(self, stacks: Sequence[NDArray]) -> float:
        """Return one damp for stacks of frames, which may hold NaN and differ in shape from stack to stack.

        It minimises Mallows's estimate of the predictive risk, ``‖r‖² − 2η² Σ(1 − φ)``, for noise of variance η².
        """
        usable = [
            [filled(frame.astype(np.float64)) for frame in stack if not np.isnan(frame).all()] for stack in stacks
        ]
        arrays = [np.array(frames) for frames in usable if frames]
        if not arrays:
            raise ValueError("image has no valid pixel in the parts sampled to choose damp; pass damp.")
        peak = max(np.abs(B).max() for B in arrays) or 1.0
        spectra = {
            name: Spectrum.joined([diagonalize(self.blur(B.shape[1:]), B / peak, REGULARIZERS[name]) for B in arrays])
            for name in {self.regularizer, "identity"}
        }
        # Stars pass for noise under the gradient. The identity is not fooled, but it reads low on photographs.
        own = spectra[self.regularizer]
        variance = min(_noise_variance(own), 2.5 * _noise_variance(spectra["identity"]))
        damps = np.geomspace(100, _LEAST_DAMP, 181)
        filtered = tikhonov_filters(own, damps)
        best = float(damps[np.argmin(filtered.residuals - 2 * variance * filtered.freedom)])
        return max(best, safe_floor(own, damp_by_rule(own, "robust-gcv")))


def _noise_variance(spectrum: Spectrum) -> float:
    """Return ``‖r‖² / Σ(1 − φ)`` at the damp of plain GCV."""
    filtered = tikhonov_filters(spectrum, np.array([damp_by_rule(spectrum, "gcv")]))
    return float(filtered.residuals[0] / filtered.freedom[0])
