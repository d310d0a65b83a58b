"""The non-negative fit of a few sources to a patch of an image, on top of smooth light."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy import linalg, ndimage, optimize, signal, spatial

from kronprec._util.checks import Shape
from kronprec.imaging.repairs.psf import Optics
from kronprec.operators.products import kron_apply

#: The diffuse light may vary with wavelengths of this many of a source's widths. Shorter ones take the source's light.
_WAVELENGTH = 3.0
#: A source needs more pixels if they lower its misfit by this factor. Less lets it grow into the diffuse light.
_LEAST_IMPROVEMENT = 1.05
#: A smoother source may raise the misfit by this factor. Less shows its photon noise as spikes, and more blurs a point.
_SLACK = 1.25
#: A source is made of Gaussians of one of these deviations, in pixels. The first is a single pixel.
SHARPEST = 0.1
_SIGMAS = (SHARPEST, 0.4, 0.55, 0.75, 1.0, 1.4, 2.0, 2.8)
#: A Gaussian is cut off where it has fallen to this share of its peak.
_TAIL = 1e-9
#: The active set may change this many times for each unknown. The columns are nearly dependent, which slows it.
_NNLS_STEPS = 50

Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class PatchFit:
    """The s ≥ 0 that minimises ``‖As + smooth light − data‖``, for one source together with its neighbours."""

    patch: Box
    #: The pixels of s, one to a row; which are the source's own; and the deviation of the Gaussian on each.
    pixels: NDArray
    own: NDArray
    sigmas: NDArray
    #: The triangular factor of ``[A, data]``, with the smooth light projected out.
    R: NDArray
    #: The solution in which the source may be as sharp as one pixel, and its residual norm.
    fluxes: NDArray
    misfit: float

    @classmethod
    def of(
        cls,
        optics: Optics,
        rest: NDArray,
        weights: NDArray,
        patch: Box,
        pixels: NDArray,
        own: NDArray,
        fluxes: NDArray,
        sigmas: NDArray,
        widths: NDArray,
    ) -> "PatchFit":
        """`rest` is the image less the light of these `fluxes`. The smooth light varies slowly over these `widths`."""
        A = _columns(optics, pixels, patch)
        data = rest[patch] + (A @ fluxes).reshape(rest[patch].shape)
        R = _projected_factor(A, data, weights[patch].astype(np.float64), widths)
        sharpest, misfit = _nonnegative_fit(R, pixels, np.where(own, SHARPEST, sigmas))
        return cls(patch, pixels, own, sigmas, R, sharpest, misfit)

    def needs_more_than(self, pixels: NDArray) -> bool:
        """Tell whether the fit would be worse if the source had only these pixels."""
        kept = ~self.own | (spatial.distance.cdist(self.pixels, pixels).min(axis=1) == 0)
        sigmas = np.where(self.own, SHARPEST, self.sigmas)
        misfit = _nonnegative_fit(self.R[:, np.append(kept, True)], self.pixels[kept], sigmas[kept])[1]
        return misfit > _LEAST_IMPROVEMENT * self.misfit

    def smoothest(self) -> tuple[NDArray, float]:
        """Return the fluxes with the source made of the widest Gaussians that fit as well, and their deviation.

        The sharpest fit breaks a source that is slightly resolved into spikes, which the data do not ask for.
        """
        fluxes = self.fluxes
        fits = 0
        fails = len(_SIGMAS)
        while fails - fits > 1:
            middle = (fits + fails) // 2
            smoother, misfit = _nonnegative_fit(self.R, self.pixels, np.where(self.own, _SIGMAS[middle], self.sigmas))
            if misfit > _SLACK * self.misfit:
                fails = middle
            else:
                fits = middle
                fluxes = smoother
        return fluxes, _SIGMAS[fits]


def _columns(optics: Optics, pixels: NDArray, patch: Box) -> NDArray:
    """Return the blur as a matrix, from these pixels to those of the patch."""
    padded = np.pad(optics.psf, 1)
    lines = zip(np.ogrid[patch], pixels.T, optics.center, padded.shape, strict=True)
    taps = [(rows[..., None] - columns + middle + 1).clip(0, size - 1) for rows, columns, middle, size in lines]
    return padded[*taps].reshape(-1, len(pixels))


def _projected_factor(A: NDArray, data: NDArray, weights: NDArray, widths: NDArray) -> NDArray:
    """Return the R factor of the weighted ``[A, data]``, less the polynomials that vary slowly over `widths`."""
    counts = np.ceil(2 * np.divide(data.shape, _WAVELENGTH * np.maximum(widths, 2))).astype(int)
    polynomials = [legvander(np.linspace(-1, 1, n), k - 1) for n, k in zip(data.shape, counts, strict=True)]
    roots = np.sqrt(weights / weights.max()).reshape(-1, 1)
    system = roots * np.column_stack([A, data.ravel()])
    if np.ptp(roots):
        smooth = linalg.orth(roots * reduce(np.kron, polynomials))
        system -= smooth @ (smooth.T @ system)
    else:  # Under uniform weights the projection is a Kronecker product.
        bases = [linalg.orth(each) for each in polynomials]
        coefficients = kron_apply([Q.T for Q in bases], system.T.reshape(-1, *data.shape))
        system -= kron_apply(bases, coefficients).reshape(system.shape[::-1]).T
    return np.asarray(np.linalg.qr(system, mode="r"))


def _nonnegative_fit(R: NDArray, pixels: NDArray, sigmas: NDArray) -> tuple[NDArray, float]:
    """Return the fluxes that fit best as a non-negative sum of Gaussians on the pixels, and their misfit."""
    # Gaussians that are closer than their deviation add nothing but time.
    strides = np.maximum(sigmas.astype(int), 1)
    kept = np.all((pixels - pixels[len(pixels) // 2]) % strides[:, None] == 0, axis=1)
    exponents = spatial.distance.cdist(pixels, pixels[kept], "sqeuclidean") / (-2 * sigmas[kept] ** 2)
    gaussians = np.exp(exponents, out=np.zeros_like(exponents), where=exponents > np.log(_TAIL))
    size = np.abs(R[:, -1]).max() or 1.0
    amounts, misfit = optimize.nnls(R[:, :-1] @ gaussians, R[:, -1] / size, maxiter=_NNLS_STEPS * len(pixels))
    return size * (gaussians @ amounts), float(size * misfit)


def best_match(image: NDArray, peak: NDArray, box: Box, optics: Optics) -> NDArray:
    """Return the pixel from which the PSF best matches this box of the image, while it lights the `peak`."""
    psf = optics.psf
    light = image[box] - np.median(image[box])
    start = peak - [side.start for side in box]
    # Entry k of this window is the match with the PSF's tap k on the peak.
    window = tuple(map(slice, start, start + psf.shape))
    products = np.flip(signal.correlate(light, psf)[window])
    energies = np.flip(signal.correlate(np.ones(light.shape), psf**2)[window])
    taps = psf > psf.max() / 2
    best = np.argmax(products[taps] / np.sqrt(energies[taps]))
    return peak - np.argwhere(taps)[best] + optics.center


def add_points(image: NDArray, pixels: NDArray, fluxes: NDArray, optics: Optics) -> None:
    """Add the light that points with these fluxes cast on the image."""
    points = np.zeros(np.ptp(pixels, axis=0) + 1)
    points[*(pixels - pixels.min(axis=0)).T] = fluxes
    light = signal.convolve(points, optics.psf)
    corner = pixels.min(axis=0) - optics.center
    first = np.maximum(corner, 0)
    last = np.minimum(corner + light.shape, image.shape)
    image[*map(slice, first, last)] += light[*map(slice, first - corner, last - corner)]


def box_round(pixels: NDArray, reach: NDArray, within: Box) -> Box:
    """Return the part of `within` that is no further than `reach` from the box round some pixels."""
    steps = np.ceil(reach).astype(int)
    starts = [side.start for side in within]
    stops = [side.stop for side in within]
    first = np.clip(pixels.min(axis=0) - steps, starts, stops)
    last = np.clip(pixels.max(axis=0) + steps + 1, starts, stops)
    return tuple(map(slice, first, last))


def dilated(pixels: NDArray, radii: NDArray, shape: Shape) -> NDArray:
    """Return the pixels within an ellipsoid round any of these, one to a row."""
    steps = np.argwhere(np.ones(2 * radii.astype(int) + 1)) - radii.astype(int)
    steps = steps[np.sum((steps / radii) ** 2, axis=1) <= 1]
    pixels = (pixels[:, None] + steps).reshape(-1, len(shape))
    return np.unique(pixels.clip(0, np.subtract(shape, 1)), axis=0)


def rim(pixels: NDArray) -> NDArray:
    """Return which of these pixels lack a neighbour among them."""
    offsets = pixels - pixels.min(axis=0)
    inside = np.zeros(offsets.max(axis=0) + 1, bool)
    inside[*offsets.T] = True
    return ~ndimage.binary_erosion(inside)[*offsets.T]
