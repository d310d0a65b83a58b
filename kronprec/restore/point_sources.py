"""Bright point sources on diffuse light, which are fitted apart from it.

No one damp suits both. A point has as much energy at the PSF's cut-off as anywhere, so a damp that resolves it rings
over all the light round it. So the scene is taken for a few points, which are non-negative and cannot ring, plus a rest
that gets its own damp.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, signal, spatial, special

from kronprec._checks import Shape
from kronprec._inpainting import filled
from kronprec._random import generator
from kronprec.blur.psf import find_center
from kronprec.damping.glare import in_blocks, relief
from kronprec.kronecker.products import kron_apply, outer
from kronprec.restore.model import Model
from kronprec.restore.repairs.frame import Frame
from kronprec.restore.repairs.neighbours import roughness, sampled
from kronprec.restore.repairs.psf import Optics, profile_widths

#: A source is bright if it stands so many times as high above the sky as the light round it, and as this share of the
#: image does. A fainter one rings by less than that light.
_CONTRAST, _MOST = 6.0, 0.95
#: So many sources are tried, or one for so many pixels if that is more. It bounds their share of the time.
_FEW, _PIXELS_PER_SOURCE = 8, 2**17
#: A source is strong if it stands so many times as high as the noise. It then draws the damp down and rings far, so up
#: to this many times as many of those are tried. Below it, few pixels cannot tell a point from a compact object.
_STRONG, _MORE = 150.0, 6
#: The fits' matrices may hold so many entries in all, or so many for each pixel if that is more. It bounds their time.
_ENTRIES, _ENTRIES_PER_PIXEL = 2**24, 32
#: If one this share as high as the brightest is left, it would set the damp and ring as they did.
_CROWD = 0.25
#: A point's image is between these multiples of the PSF's width. A narrower one belies the PSF. A wider one is
#: resolved, and hardly rings.
_WIDTHS = (0.9, 1.38)
#: A source's pixels lie within this many of the PSF's widths of its middle. More would take in the diffuse light.
_SUPPORT = 0.65
#: That reach is at least the first of these, which holds a point between pixels, and at most the second, for speed.
_REACHES = (1.5, 5.0)
#: The fit reads so many widths round a source. There the diffuse light may vary with wavelengths of so many widths.
_PATCH, _WAVELENGTH = 2.5, 3.0
#: Diffuse light is looked for in blocks of this side. Larger ones miss compact galaxies, and smaller ones see noise.
_BLOCK = 10
#: Points that leave a hole this deep, as a share of the brightest one, did not come through the PSF.
_HOLE = 0.05
#: The active set may change so many times for each unknown. The columns are nearly dependent, which slows it.
_NNLS_STEPS = 50
#: A source's variance is at least this, in square pixels. That is far within one pixel, and can still be inverted.
_LEAST_VARIANCE = 1e-3
#: The fit's detail is kept only if it shows in the data by this share of a point's image, however faint the
#: noise. Less lets light that overflows a source's pixels pile up on their rim. More blurs a point under a defocus.
_TRUSTED = 0.05
#: So many fits give a source's error bar, to about a fifth.
_DRAWS = 12
#: The PSF's transform is sampled at so many frequencies along an axis, and a beam reaches so many deviations.
_FREQUENCIES, _BEAM_REACH = 64, 5

Box = tuple[slice, ...]


def without_sources(model: Model, frame: Frame) -> Frame:
    """Return the frame less the light of its bright point sources, if the damp is ours to choose and it has any."""
    if model.damp is not None or not model.objective.quadratic or frame.optics.grid is not None:
        return frame
    if not _has_bright_pixel(frame):
        return frame
    shape = frame.pixels.shape
    missing = np.zeros(shape, bool) if frame.missing is None else frame.missing
    rest = filled(frame.pixels - frame.background, missing).astype(np.float64)
    weights = np.broadcast_to(1.0 if frame.fitted is None else frame.fitted, shape)
    sky, bright = _levels(sampled(rest))
    rest -= sky
    strong = _STRONG * (frame.verdict.noise if frame.verdict else roughness(rest))
    # A signal or a cut-out shows a source in few pixels, and a volume's fits are dear.
    if (len(shape) != 2 or min(shape) < 3 * _BLOCK) and rest.max() < strong:
        return frame
    # A rough subtraction shows a crowd, or a sky with nothing else on it, at a small share of the fits' cost.
    rough = _roughly_cleaned(rest, frame.optics.psf, bright, strong)
    if rough.max() > max(_CROWD * rest.max(), bright) or not _has_diffuse_light(rough):
        return frame
    # The brightest points' own light raised the level from which a source counts as bright.
    bright = min(bright, max(_levels(sampled(rough))[1], strong))
    deepest = np.where(missing, -np.inf, rest.min() - _HOLE * rest.max())
    points, sources = _take_out(rest, weights, frame.optics, bright, strong, deepest)
    if not points.any() or np.any(rest < deepest) or not _has_diffuse_light(filled(rest, missing)):
        return frame
    K = model.normal(frame.optics, shape).K
    scene = np.zeros(K.dims)
    scene[K.view] = points
    pixels = frame.pixels - (K @ scene).astype(frame.pixels.dtype)
    measured = pixels[~missing]
    frame = replace(frame, sources=sources, whole=frame)
    return replace(frame, pixels=pixels, low=float(measured.min()), top=float(measured.max()))


def source_variance(model: Model, frame: Frame, noise: float) -> NDArray | None:
    """Return the variance of the frame's `sources` between captures, by fitting them again under more `noise`."""
    whole = frame.whole
    if whole is None or frame.sources is None:
        return None
    weights = 1.0 if whole.weights is None else np.where(whole.weights > 0, whole.weights, 1)
    rng = generator()
    pixels = np.nonzero(frame.sources)
    draws = []
    for _ in range(_DRAWS):
        noisier = whole.pixels + noise / np.sqrt(weights) * rng.standard_normal(whole.pixels.shape)
        sources = without_sources(model, replace(whole, pixels=noisier)).sources
        draws.append((frame.sources if sources is None else sources)[pixels])
    variance = np.zeros(frame.pixels.shape)
    variance[pixels] = np.var(draws, axis=0, ddof=1)
    return variance


def _levels(values: NDArray) -> tuple[float, float]:
    """Return the sky's level, and the height above it from which a source is bright."""
    sky, usual = np.quantile(values, [0.5, _MOST])
    return float(sky), _CONTRAST * float(usual - sky)


def _has_bright_pixel(frame: Frame) -> bool:
    values = sampled(frame.pixels)
    values = values if frame.missing is None else values[~sampled(frame.missing)]
    if not len(values):
        return False
    sky, bright = _levels(values)
    return 0 < bright < frame.top - sky


def _peaks(image: NDArray, bright: float, strong: float, unseen: NDArray) -> Iterator[NDArray]:
    """Yield the highest `unseen` pixel for as long as one is `bright`, and after a few, `strong` too.

    The caller changes both arrays as it goes.
    """
    candidates = np.flatnonzero(unseen)
    few = max(_FEW, image.size // _PIXELS_PER_SOURCE)
    for count in range(_MORE * few):
        least = bright if count < few else max(bright, strong)
        candidates = candidates[unseen.flat[candidates] & (image.flat[candidates] > least)]
        if not len(candidates):
            return
        yield np.array(np.unravel_index(candidates[np.argmax(image.flat[candidates])], image.shape))


def _roughly_cleaned(image: NDArray, psf: NDArray, bright: float, strong: float) -> NDArray:
    """Return the image less a copy of the PSF under each bright peak, as in Högbom's CLEAN."""
    rest = image.copy()
    center = find_center(psf, "peak")
    for peak in _peaks(rest, bright, strong, rest > bright):
        _add_points(rest, peak[None], -rest[*peak] / psf.max(), psf, center)
    return rest


def _take_out(
    rest: NDArray, weights: NDArray, optics: Optics, bright: float, strong: float, deepest: NDArray
) -> tuple[NDArray, NDArray]:
    """Subtract the points that are `bright` from `rest`, from the brightest down, until one digs below `deepest`.

    Return the scene that was fitted, and the one to show for it.
    """
    scene, rounded, resolved = np.zeros((3, *rest.shape))
    area = _bright_area(optics.psf)
    widths = profile_widths(optics.psf)
    reach = _PATCH * widths + 2
    middles = np.empty((0, rest.ndim), int)
    unseen = rest > bright
    budget = max(_ENTRIES, _ENTRIES_PER_PIXEL * rest.size)
    for peak in _peaks(rest, bright, strong, unseen):
        core = _box(peak, widths, rest.shape)
        shown = rest[core].size / np.prod(2 * widths + 1)
        if not _is_point(rest[core], np.median(rest[_box(peak, reach, rest.shape)]), area, shown):
            unseen[_box(peak, reach, rest.shape)] = False
            continue
        unseen[_box(peak, widths / 2, rest.shape)] = False
        middles = np.vstack([middles, _best_match(rest, core, optics)])
        # Neighbours are fitted together, as each one's light would bias the other's fit.
        group = middles[np.all(np.abs(middles - middles[-1]) < reach + widths, axis=1)]
        patch = _box(group, reach, rest.shape)
        pixels = _supports(group, widths, rest.shape)
        budget -= rest[patch].size * len(pixels)
        if budget < 0:
            break
        A = _columns(optics, pixels, patch)
        data = rest[patch] + (A @ scene[*pixels.T]).reshape(rest[patch].shape)
        fluxes, misfit, R = _fit(A, data, weights[patch], widths)
        _add_points(rest, pixels, scene[*pixels.T] - fluxes, optics.psf, optics.center)
        if np.any(rest[patch] < deepest[patch]):
            break
        scene[*pixels.T] = fluxes
        rounded[*pixels.T] = _rounded(fluxes, _gaussians(fluxes, pixels, group), R, misfit)
        resolved[*pixels.T] = _resolved(optics.psf, fluxes.sum(), misfit)
    return scene, _under_beams(rounded, resolved)


def _bright_area(image: NDArray) -> int:
    return int(np.count_nonzero(image > image.max() / 2))


def _is_point(core: NDArray, level: float, area: int, shown: float) -> bool:
    """Tell whether a peak far outshines the `level` round it, and has about the PSF's `area`.

    At the frame's edge, only a share of its `core` is `shown`.
    """
    smallest, largest = area * np.power(_WIDTHS, core.ndim)
    slack = 2**core.ndim - 1  # A point between pixels lights so many more.
    fits = min(shown * smallest, smallest - slack) <= _bright_area(core - level) <= largest + slack
    return bool(fits and core.max() > _CONTRAST * level)


def _box(pixels: NDArray, reach: NDArray, shape: Shape) -> Box:
    """Return the part of an image that lies within `reach` of the box round one or more pixels."""
    pixels = np.atleast_2d(pixels)
    steps = np.ceil(reach).astype(int)
    return tuple(
        map(slice, np.maximum(pixels.min(axis=0) - steps, 0), np.minimum(pixels.max(axis=0) + steps + 1, shape))
    )


def _best_match(image: NDArray, box: Box, optics: Optics) -> NDArray:
    """Return the pixel from which the PSF best matches this part of the image."""
    matches = signal.correlate(image[box], optics.psf)
    best = np.array(np.unravel_index(np.argmax(matches), matches.shape))
    middle = best - np.subtract(optics.psf.shape, 1) + optics.center + [side.start for side in box]
    return middle.clip(0, np.subtract(image.shape, 1))


def _supports(middles: NDArray, widths: NDArray, shape: Shape) -> NDArray:
    """Return the pixels that these sources may occupy, one to a row."""
    radii = np.clip(_SUPPORT * widths, *_REACHES)
    steps = np.argwhere(np.ones(2 * radii.astype(int) + 1)) - radii.astype(int)
    steps = steps[np.sum((steps / radii) ** 2, axis=1) <= 1]
    pixels = (middles[:, None] + steps).reshape(-1, len(shape))
    return np.unique(pixels.clip(0, np.subtract(shape, 1)), axis=0)


def _columns(optics: Optics, pixels: NDArray, patch: Box) -> NDArray:
    """Return the blur as a matrix, from these pixels to those of the patch."""
    padded = np.pad(optics.psf, 1)
    lines = zip(np.ogrid[patch], pixels.T, optics.center, padded.shape, strict=True)
    taps = [(rows[..., None] - columns + middle + 1).clip(0, size - 1) for rows, columns, middle, size in lines]
    return padded[*taps].reshape(-1, len(pixels))


def _fit(A: NDArray, data: NDArray, weights: NDArray, widths: NDArray) -> tuple[NDArray, float, NDArray]:
    """Return the s ≥ 0 that minimises ``‖As + smooth light − data‖``, that least norm, and the fit's R factor."""
    counts = np.ceil(2 * np.divide(data.shape, _WAVELENGTH * np.maximum(widths, 2))).astype(int)
    cosines = [
        np.cos(np.outer((np.arange(n) + 0.5) * np.pi / n, range(k))) for n, k in zip(data.shape, counts, strict=True)
    ]
    roots = np.sqrt(weights / (weights.max() or 1.0)).reshape(-1, 1)
    height = np.abs(data).max()
    system = roots * np.column_stack([A, data.ravel() / height])
    if np.ptp(roots):
        smooth = linalg.orth(roots * reduce(np.kron, cosines))
        system -= smooth @ (smooth.T @ system)
    else:  # Under even weights the projection is a Kronecker product.
        bases = [linalg.orth(waves) for waves in cosines]
        coefficients = kron_apply([Q.T for Q in bases], system.T.reshape(-1, *data.shape))
        system -= kron_apply(bases, coefficients).reshape(system.shape[::-1]).T
    R = np.asarray(np.linalg.qr(system, mode="r"))
    fluxes, misfit = optimize.nnls(R[:, :-1], R[:, -1], maxiter=_NNLS_STEPS * len(R))
    return height * fluxes, height * misfit, R[:, :-1]


def _gaussians(fluxes: NDArray, pixels: NDArray, middles: NDArray) -> NDArray:
    """Return each source as the Gaussian of its flux, centroid and covariance. A pixel belongs to the nearest."""
    owners = spatial.distance.cdist(pixels, middles).argmin(axis=1)
    gaussians = np.zeros(len(pixels))
    for owner in np.unique(owners[fluxes > 0]):
        own = fluxes * (owners == owner)
        offsets = pixels - np.average(pixels, axis=0, weights=own)
        covariance = (offsets.T * own) @ offsets / own.sum() + _LEAST_VARIANCE * np.eye(pixels.shape[1])
        squares = np.sum(offsets * np.linalg.solve(covariance, offsets.T).T, axis=1)
        gaussians += own.sum() * special.softmax(-squares / 2)
    return gaussians


def _rounded(fluxes: NDArray, guess: NDArray, R: NDArray, misfit: float) -> NDArray:
    """Return the fluxes as far as the data fix them, and otherwise the `guess`.

    A non-negative fit breaks a source that is slightly resolved into spikes, which the data do not ask for.
    """
    flux = fluxes.sum()
    if not flux:
        return fluxes
    ridge = max(misfit / flux, _TRUSTED * np.linalg.norm(R, axis=0).max()) * np.eye(len(fluxes))
    target = np.concatenate([R @ fluxes, ridge @ guess]) / flux
    shares = optimize.nnls(np.vstack([R, ridge]), target, maxiter=_NNLS_STEPS * len(R))[0]
    return flux * shares / shares.sum() if shares.any() else fluxes


def _resolved(psf: NDArray, flux: float, misfit: float) -> float:
    """Return the mean over the frequencies of Wiener's filter factors, for a point of this flux."""
    power = np.abs(np.fft.fftn(psf, np.maximum(psf.shape, _FREQUENCIES).tolist(), range(psf.ndim))) ** 2
    return float(np.mean(power / (power + (misfit / flux) ** 2 + np.finfo(np.float64).eps))) if flux else 0.0


def _under_beams(scene: NDArray, resolved: NDArray) -> NDArray:
    """Return the points as Gaussians that peak as high as Wiener's filter would leave them, like CLEAN's beam.

    The fit cannot tell how a source's flux lies within that width, so it is not shown.
    """
    restored = np.zeros(scene.shape)
    pixels = np.argwhere(scene)
    shares = resolved[*pixels.T]
    for share in np.unique(shares):
        sigma = math.sqrt((share ** (-2 / scene.ndim) - 1) / (2 * np.pi))
        reach = math.ceil(_BEAM_REACH * sigma)
        beam = outer([signal.windows.gaussian(2 * reach + 1, sigma)] * scene.ndim)
        own = pixels[shares == share]
        _add_points(restored, own, scene[*own.T], beam / beam.sum(), (reach,) * scene.ndim)
    return restored


def _add_points(image: NDArray, pixels: NDArray, fluxes: NDArray, kernel: NDArray, center: Shape) -> None:
    """Add the light that points with these fluxes cast on the image through a kernel."""
    points = np.zeros(np.ptp(pixels, axis=0) + 1)
    points[*(pixels - pixels.min(axis=0)).T] = fluxes
    light = points * kernel if points.size == 1 else signal.convolve(points, kernel)
    corner = pixels.min(axis=0) - center
    first = np.maximum(corner, 0)
    last = np.minimum(corner + light.shape, image.shape)
    image[*map(slice, first, last)] += light[*map(slice, first - corner, last - corner)]


def _has_diffuse_light(rest: NDArray) -> bool:
    """Tell whether the median of some block stands out of a sloping sky by more than the noise of a pixel."""
    counts = [max(size // _BLOCK, min(size, 3)) for size in rest.shape]
    levels = np.median(in_blocks(rest, counts), axis=-1)
    return bool(relief(levels).max() > roughness(rest))
