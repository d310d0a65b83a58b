"""The PSF of a microscope, by scalar diffraction."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.memory import check_block

#: A pixel is sampled at least this many times over the finest period that the aperture passes, and a radius ten times
#: as often. More is more accurate, and slower.
_SAMPLES = 8
#: By default the PSF reaches this many axial resolutions above and below the focus, and as far out as its cone does.
_DEPTHS = 8
#: A step is taken to be in another unit than the wavelength if it is finer than this share of the lateral resolution.
_FINEST = 0.01
#: So is one that is coarser than this many resolutions along its own axis. Stacks are often far coarser in depth.
_COARSEST = 10
_COARSEST_IN_DEPTH = 50


def microscope(
    aperture: float,
    wavelength: float,
    spacing: Sequence[float],
    *,
    index: float,
    shape: Sequence[int] | None = None,
    confocal: bool = False,
) -> NDArray:
    r"""Return the PSF of an ideal widefield or confocal microscope, integrated over each pixel.

    With lengths in wavelengths, scalar diffraction gives the widefield PSF as

    .. math:: h(r, z) \propto \left|\int_0^\mathrm{NA} J_0(2\pi\rho r) e^{2\pi i z \sqrt{n^2 - \rho^2}}
              \rho \, d\rho\right|^2.

    The specimen's refractive index matches the immersion's, so there is no aberration.

    Parameters
    ----------
    aperture : float
        The numerical aperture, NA. It must be less than `index`.
    wavelength : float
        The wavelength of the emitted light, in vacuum.
    spacing : tuple of float
        The steps ``(z, y, x)``, in the unit of `wavelength`; or ``(y, x)``, for the plane of focus alone.
    index : float
        The immersion's refractive index, n.
    shape : tuple of int, optional
        The shape of the PSF. By default it reaches several resolutions from the focus along each axis.
    confocal : bool, optional
        Return the square of the widefield PSF, as for a closed pinhole and the same wavelength both ways.

    Returns
    -------
    ndarray
        It sums to 1 and is centred at ``shape // 2``.

    Raises
    ------
    ValueError
        If a step is so far from the resolution along its axis that it must be in another unit than `wavelength`.

    References
    ----------
    M. Born and E. Wolf, Principles of Optics, section 8.8.

    Examples
    --------
    >>> microscope(1.4, 0.52, (0.2, 0.1, 0.1), index=1.515, shape=(9, 15, 15)).shape
    (9, 15, 15)
    """
    aperture, index, steps = _optics(aperture, wavelength, spacing, index)
    sizes = _default_shape(aperture, index, steps, confocal) if shape is None else check.shape("shape", shape)
    if len(sizes) != len(steps):
        raise ValueError(f"shape has {len(sizes)} axes but spacing has {len(steps)}.")
    counts = [math.ceil(_SAMPLES * 2 * aperture * step) for step in steps[-2:]]
    entries = max(math.prod(sizes), 4 * math.prod([*sizes[-2:], *counts]))
    check_block(f"A PSF of shape {sizes}", entries, "take a smaller one")
    lines = [
        step * ((np.arange(size * count) + 0.5) / count - 0.5 - size // 2)
        for step, size, count in zip(steps[-2:], sizes[-2:], counts, strict=True)
    ]
    radii = np.hypot(*np.ix_(*lines))
    depths = steps[0] * (np.arange(sizes[0]) - sizes[0] // 2) if len(sizes) == 3 else np.zeros(1)
    nodes = np.linspace(0, radii.max(), 2 + math.ceil(10 * _SAMPLES * 2 * aperture * radii.max()))
    profiles = _intensity(aperture, index, nodes, depths) ** (2 if confocal else 1)
    blocks = (sizes[-2], counts[0], sizes[-1], counts[1])
    psf = np.array([np.interp(radii, nodes, profile).reshape(blocks).sum(axis=(1, 3)) for profile in profiles])
    return psf.reshape(sizes) / psf.sum()


def shape_for(
    stack: Shape, aperture: float, wavelength: float, spacing: Sequence[float], *, index: float, confocal: bool = False
) -> Shape:
    """Return the default shape of `microscope`, less the part that joins no two voxels of a stack of this shape."""
    aperture, index, steps = _optics(aperture, wavelength, spacing, index)
    if len(steps) != len(stack):
        raise ValueError(f"spacing has {len(steps)} axes but the image has {len(stack)}.")
    sizes = _default_shape(aperture, index, steps, confocal, (stack[0] - 1) * steps[0])
    return tuple(min(size, 2 * length - 1) for size, length in zip(sizes, stack, strict=True))


def _optics(
    aperture: float, wavelength: float, spacing: Sequence[float], index: float
) -> tuple[float, float, list[float]]:
    """Check the arguments. Return the aperture, the index, and the steps in wavelengths."""
    aperture = check.positive("aperture", aperture)
    wavelength = check.positive("wavelength", wavelength)
    index = check.positive("index", index)
    if not aperture < index:
        raise ValueError(f"aperture must be less than the immersion's index, {index:g}, not {aperture:g}.")
    steps = [check.positive("each of spacing", step) / wavelength for step in np.ravel(spacing)]
    if len(steps) not in (2, 3):
        raise ValueError(f"spacing must be (z, y, x) or (y, x), not {spacing}.")
    lateral = _COARSEST / aperture
    axial = _COARSEST_IN_DEPTH / (index - math.sqrt(index**2 - aperture**2))
    for name, step, coarsest in zip("xyz", steps[::-1], (lateral, lateral, axial), strict=False):
        if not _FINEST / aperture < step < coarsest:
            raise ValueError(
                f"spacing {spacing} and wavelength {wavelength:g} must be in the same unit, "
                f"but the step in {name} is {step:.3g} wavelengths."
            )
    return aperture, index, steps


def _intensity(aperture: float, index: float, radii: NDArray, depths: NDArray) -> NDArray:
    """Return ``|∫ J₀(2πρr) exp(2πiz √(n² − ρ²)) ρ dρ|²`` over the pupil, with lengths in wavelengths."""
    turns = aperture * radii.max() + np.abs(depths).max() * aperture**2 / math.sqrt(index**2 - aperture**2)
    nodes, weights = special.roots_legendre(16 + math.ceil(math.pi * min(turns, 500)))
    rho = aperture * (nodes + 1) / 2
    pupil = weights * rho * np.exp(2j * np.pi * np.outer(depths, np.sqrt(index**2 - rho**2)))
    return np.abs(pupil @ special.j0(2 * np.pi * np.outer(rho, radii))) ** 2


def _default_shape(
    aperture: float, index: float, steps: list[float], confocal: bool, deepest: float = math.inf
) -> Shape:
    axial = math.sqrt(index**2 - aperture**2)
    depth = min(_DEPTHS / (index - axial) / (2 if confocal else 1), deepest)
    has_cone = len(steps) == 3 and not confocal
    cone = depth * min(aperture / axial, 1) if has_cone else 0.0
    reach = max(cone, _DEPTHS / aperture / (2 if confocal else 1))
    lengths = [depth, reach, reach][-len(steps) :]
    return tuple(2 * math.ceil(length / step) + 1 for length, step in zip(lengths, steps, strict=True))
