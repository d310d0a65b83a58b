"""A few numbers about a blur that predict which preconditioner will suit it. They take a fraction of a millisecond."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec.blur.operator import BlurOperator
from kronprec.blur.psf import profiles
from kronprec.kronecker.products import along
from kronprec.structure.normal import Normal

#: A PSF whose inseparability is below this counts as separable.
SEPARABLE = 1e-4


@dataclass(frozen=True)
class Evidence:
    """What the choice rests on. G is the normal matrix's symbol, ``|H|² + damp²ρ``."""

    #: ``sqrt(max G / min G)``, the condition number of the regularised problem.
    condition: float
    #: How far G is from its mean over mirrored frequencies, as the root of the worst ratio. A product of real bases
    #: cannot tell those frequencies apart, so this is the condition number that it leaves.
    tilt: float
    #: The relative error of the best separable PSF.
    inseparability: float
    #: The PSF's standard deviation in pixels, along its widest axis.
    spread: float
    #: The distance from the PSF's centre to its centroid, in units of its spread, along the worst axis.
    offset: float

    @classmethod
    def gather(cls, N: Normal) -> "Evidence":
        """Sample the symbol on a coarse grid, and measure the PSFs."""
        ndim = len(N.dims)
        count = max(6, round(576 ** (1 / ndim)))
        angles = np.pi * (np.arange(count) / (count - 1)) ** 1.5  # denser where a wide PSF has its pass band
        signed = np.concatenate([-angles[::-1], angles])
        power = np.sum([_power(K.kernel, angles) for K in N.blurs], axis=0)
        G = power + N.damp**2 * N.penalty.symbol([signed] * (ndim - 1) + [angles]) + (1e-12 * power.max() or 1.0)
        mirrored = G
        for axis in range(ndim - 1):
            mirrored = (mirrored + np.flip(mirrored, axis)) / 2

        inseparability, spread, offset = map(max, zip(*map(_shape, N.blurs), strict=True))
        smallest = G.min()
        if offset > 0.5:  # Such a blur pushes the pixels of one edge out of view, whatever its symbol.
            smallest = min(smallest, max(N.damp**2, 1e-12 * G.max()))
        return cls(math.sqrt(G.max() / smallest), math.sqrt((mirrored / G).max()), inseparability, spread, offset)


def _power(kernel: NDArray, angles: NDArray) -> NDArray:
    """Return |H|² at these angles along the last axis, and at both their signs along the others."""
    # The last axis's waves go in as pairs of reals, which halves the product.
    half = (kernel @ _waves(angles, kernel.shape[-1]).view(np.float64)).view(np.complex128)
    for axis, taps in enumerate(kernel.shape[:-1]):
        waves = _waves(angles, taps)
        half = along(np.hstack([waves[:, ::-1].conj(), waves]).T, half, axis)
    return np.abs(half) ** 2


def _shape(K: BlurOperator) -> tuple[float, float, float]:
    """Return the inseparability, the spread and the offset of one PSF."""
    masses = profiles(np.abs(K.kernel))
    moments = [_moments(mass, axis.after) for mass, axis in zip(masses, K.axes, strict=True)]
    spread, offset = max(width for _, width in moments), max(abs(mean) / width for mean, width in moments)
    return _inseparability(K.kernel, masses), spread, offset


def _waves(angles: NDArray, taps: int) -> NDArray:
    """Return ``exp(i·angle·tap)``, a row for each tap."""
    return np.cumprod(np.broadcast_to(np.exp(1j * angles), (taps, len(angles))), axis=0).copy(order="C")


def _moments(mass: NDArray, center: int) -> tuple[float, float]:
    """Return a profile's mean, counted from `center`, and its deviation, to which a pixel's own width adds."""
    taps, mass = np.arange(len(mass)) - center, mass / (mass.sum() or 1.0)
    mean = taps @ mass
    return float(mean), math.sqrt((taps - mean) ** 2 @ mass + 0.25)


def _inseparability(kernel: NDArray, guesses: list[NDArray]) -> float:
    """Find the best rank-one approximation by two sweeps of the power method."""
    rows, weight = [guess[None] / (np.linalg.norm(guess) or 1.0) for guess in guesses], 0.0
    for axis in [*range(kernel.ndim)] * 2:
        vector = kernel
        for other, row in enumerate(rows):
            vector = vector if other == axis else along(row, vector, other)
        weight = float(np.linalg.norm(vector))
        rows[axis] = vector.reshape(1, -1) / (weight or 1.0)
    return math.sqrt(max(1 - (weight / (np.linalg.norm(kernel) or 1.0)) ** 2, 0))
