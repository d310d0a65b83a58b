"""Bright compact sources, which are fitted separately from the diffuse light.

No single damp suits both. A point has as much energy at the PSF's cut-off as at any frequency, so a damp that resolves
it makes it ring over the light round it. The scene is therefore modelled as non-negative sources, which cannot ring,
plus a remainder that gets its own damp.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._util.checks import Shape
from kronprec._util.inpainting import filled
from kronprec._util.random import generator
from kronprec.imaging.model import Model
from kronprec.imaging.repairs.frame import Frame
from kronprec.imaging.repairs.neighbours import MAD_TO_DEVIATION, around, axial, roughness, sampled
from kronprec.imaging.repairs.psf import profile_widths
from kronprec.imaging.source_fit import SHARPEST, Box, PatchFit, add_points, best_match, box_round, dilated, rim
from kronprec.operators.blur import BlurOperator, find_center

#: The level of an image's fine detail is this quantile of its heights above the smooth light.
_DETAIL_QUANTILE = 0.75
#: A peak is bright if it is this many times that level. Fainter ones ring by about the image's own detail, and there
#: are many more of them to fit.
_CONTRAST = 10.0
#: Nothing is fitted unless the brightest peak is this many times the noise. Below that, its rings hardly show, and the
#: fit cannot tell a point from a small object.
_LEAST_SNR = 100.0
#: Nor unless it is this many times the light round it. An extended object would set the damp anyway.
_COMPACTNESS = 6.0
#: If it is this many times the level of the fine detail, all bright peaks are fitted. Below that, one damp restores a
#: resolved object as well as a fit does, and far sooner, so only `_FEW_POINTS` unresolved points are fitted.
_STRONG_CONTRAST = 150.0
_FEW_POINTS = 8
#: In a crowd of points, the fine detail is their own wings. So the brightest is compared with the gaps between them,
#: which are this quantile of the heights. On a blank sky, this contrast is the same as `_STRONG_CONTRAST`.
_GAP_QUANTILE = 0.25
_GAP_CONTRAST = 270.0
#: An unresolved point's image is at most this many times as wide as the PSF. More would admit small extended objects.
_POINT_WIDTH = 1.38
#: The least side of an image in which a point can be told from an extended object.
_LEAST_SIDE = 30
#: Each round takes the peaks within this factor of the highest. More saves rounds, but takes rings for sources.
_ROUND_RANGE = 4.0
#: A peak below this share of the light that was fitted there is an error of the PSF.
_RESIDUE = 0.03
#: The photon noise of the fitted light is measured where that light is over this share of its peak. Less gives more
#: samples, but lets in the sky's noise and the sources that are not yet fitted.
_CORE_SHARE = 0.1
#: That noise dips by this many deviations. Less takes its dips for the smooth light, and the wings for peaks.
_DIP = 3.0
#: The work of all fits, counted in entries of their matrices, is at most the larger of these. It bounds their time.
_BUDGET = 2**26
_BUDGET_PER_PIXEL = 32
#: The same for a rough fit of the brightest sources alone.
_ROUGH_BUDGET = 2**23
#: A fit costs at least this many entries, however small it is.
_OVERHEAD = 2**15
#: A fit of n unknowns also costs n³ over this, for its non-negative least squares.
_FLOPS_PER_ENTRY = 32
#: A fit of more unknowns than this takes too long.
_MOST_UNKNOWNS = 800
#: A source starts with the pixels within this many of the PSF's widths, and grows by as much. More is slower.
_SUPPORT = 0.65
#: The least such radius, which holds a point between pixels, and the greatest, which bounds the time.
_LEAST_RADIUS = 1.5
_MOST_RADIUS = 5.0
#: A fit reads this many widths beyond its sources' pixels. Fewer cannot tell them from the diffuse light.
_MARGIN = 2.0
#: Light above this share of a fit's misfit is worth another fit. Less is slower, and more leaves faint rings.
_SIGNIFICANT = 0.5
#: After each round, the sources are fitted again up to this many times, as each one's light biases its neighbours.
_SWEEPS = 3
#: Sources that leave a hole this deep, as a share of the brightest one, did not come through the PSF.
_HOLE_DEPTH = 0.05
#: The number of fits that give a source's error bar, to about a fifth. More is slower.
_DRAWS = 12


def without_sources(model: Model, frame: Frame) -> Frame:
    """Return the frame less the light of its bright sources, if it has any and the damp is to be chosen."""
    if model.damp is not None or not model.objective.quadratic or frame.optics.grid is not None:
        return frame
    if not has_bright_source(frame):
        return frame
    K = model.normal(frame.optics, frame.pixels.shape).K
    scene = _Search(frame, K.dims, K.view).run()
    if not scene.any():
        return frame
    pixels = frame.pixels - (K @ scene).astype(frame.pixels.dtype)
    measured = pixels if frame.missing is None else pixels[~frame.missing]
    if measured.min() < frame.low - _HOLE_DEPTH * (frame.top - frame.low):
        return frame
    frame = replace(frame, sources=scene, whole=frame)
    return replace(frame, pixels=pixels, low=float(measured.min()), top=float(measured.max()))


def brightest_sources(frame: Frame, K: BlurOperator) -> NDArray:
    """Return a rough scene of only the frame's brightest sources, on the grid of its blur K."""
    search = _Search(frame, K.dims, K.view)
    search.budget = _ROUGH_BUDGET
    search.take_brightest()
    return search.scene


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
    variance = np.zeros(frame.sources.shape)
    variance[pixels] = np.var(draws, axis=0, ddof=1)
    return variance[model.normal(frame.optics, frame.pixels.shape).K.view]


def has_bright_source(frame: Frame) -> bool:
    """Tell whether the brightest pixel far outshines most of the image, the noise, and the light round it."""
    values = sampled(frame.pixels)
    values = values if frame.missing is None else values[~sampled(frame.missing)]
    if not len(values):
        return False
    sky, usual = np.quantile(values, [0.5, _DETAIL_QUANTILE])
    height = frame.top - sky
    if not 0 < _CONTRAST * (usual - sky) < height:
        return False
    pixels = frame.pixels if frame.missing is None else np.where(frame.missing, np.nan, frame.pixels)
    if height < _LEAST_SNR * (frame.defects.noise if frame.defects else roughness(pixels)):
        return False
    peak = np.unravel_index(np.argmax(pixels) if frame.missing is None else np.nanargmax(pixels), pixels.shape)
    reach = (_SUPPORT + _MARGIN) * profile_widths(frame.optics.psf) + 2
    whole = tuple(slice(0, size) for size in pixels.shape)
    level = np.nanmedian(pixels[box_round(np.array([peak]), reach, whole)])
    return bool(height > _COMPACTNESS * (level - sky))


@dataclass(eq=False)
class _Source:
    #: The pixels that it may occupy, one to a row.
    pixels: NDArray
    #: The part of the image that its last fit read, the residual that it left there, and its misfit.
    patch: Box
    residual: NDArray
    misfit: float


class _Search:
    """The search for one frame's sources, from the brightest down, as in CLEAN.

    Its arrays lie on the scene's grid, of which the image is the `view`. So a source may lie beyond the image's edge.
    """

    def __init__(self, frame: Frame, dims: Shape, view: Box) -> None:
        self.optics = frame.optics
        self.view = tuple(slice(*side.indices(size)) for side, size in zip(view, dims, strict=True))
        self.widths = profile_widths(frame.optics.psf)
        self.margin = _MARGIN * self.widths + 2
        self.radii = np.clip(_SUPPORT * self.widths, _LEAST_RADIUS, _MOST_RADIUS)
        self.missing = np.zeros(frame.pixels.shape, bool) if frame.missing is None else frame.missing
        self.data = filled(frame.pixels - frame.background, self.missing)
        #: The data, less the blurred sources.
        self.rest = np.zeros(dims)
        self.rest[view] = self.data
        self.weights = np.zeros(dims, np.float32)
        self.weights[view] = 1.0 if frame.fitted is None else frame.fitted
        #: The number of the clipped area that each pixel is in, or 0.
        self.plateaus = np.zeros(dims, np.int32)
        if frame.clipped is not None:
            self.plateaus[view] = ndimage.label(frame.clipped)[0]
        self.scene = np.zeros(dims)
        #: The deviation of the Gaussian that each pixel of a source stands for.
        self.sigmas = np.full(dims, SHARPEST, np.float32)
        self.tried = np.zeros(dims, bool)
        self.sources: list[_Source] = []
        #: The first and the last pixel of the box round each source.
        self.boxes = np.empty((0, 2, len(dims)), int)
        self.strong = False
        self.budget: float = max(_BUDGET, _BUDGET_PER_PIXEL * frame.pixels.size)

    def run(self) -> NDArray:
        """Return the scene of the sources, which is empty if they did not come through the PSF."""
        more = True
        while more and self.budget > 0:
            more = self.take_brightest()
            for _ in range(_SWEEPS):
                self._sweep()
            if self._has_hole():
                return np.zeros(self.scene.shape)
        # Only now is each misfit the noise, and not the light of neighbours. Each source gets one more fit.
        self.budget = np.inf
        for source in self.sources:
            fit = self._trial(source.pixels)
            if fit:
                fluxes, sigma = fit.smoothest()
                self._subtract(fit.pixels, fluxes)
                self.sigmas[*source.pixels.T] = sigma
        return self.scene

    def _has_hole(self) -> bool:
        """Tell whether the residual falls further below the data than the sources not yet fitted could explain."""
        rest = self.rest[self.view][~self.missing]
        low = self.data.min()
        return bool(low - rest.min() > max(_HOLE_DEPTH * np.ptp(self.data), rest.max() - low))

    def _subtract(self, pixels: NDArray, fluxes: NDArray) -> None:
        """Give these pixels of the scene new fluxes, and keep the rest in step."""
        add_points(self.rest, pixels, self.scene[*pixels.T] - fluxes, self.optics)
        self.scene[*pixels.T] = fluxes

    def take_brightest(self) -> bool:
        """Fit the highest of the bright peaks that are left, and tell whether to look for more."""
        rest = self.rest[self.view]
        tried = self.tried[self.view]
        smooth = filled(rest, self.missing)
        photon_noise = self._photon_noise(smooth)
        level = ndimage.grey_opening(smooth + _DIP * photon_noise, 2 * np.ceil(self.margin).astype(int) + 1)
        heights = smooth - level
        detail = np.quantile(sampled(heights), _DETAIL_QUANTILE)
        if not self.sources:
            self.strong = bool(heights.max() > _STRONG_CONTRAST * detail) or self._is_crowd(heights, detail)
        residue = np.maximum(_RESIDUE * (self.data - rest), _CONTRAST * photon_noise)
        heights[tried | self.missing | (heights < residue)] = 0
        least = max(_CONTRAST * detail, heights.max() / _ROUND_RANGE)
        peaks = np.argwhere(heights > least)
        corner = [side.start for side in self.view]
        for peak in peaks[np.argsort(-heights[*peaks.T])]:
            if self.budget <= 0:
                break
            if tried[*peak] or rest[*peak] - level[*peak] <= least:
                continue
            if not self.strong and (len(self.sources) == _FEW_POINTS or not self._is_point(peak + corner)):
                return False
            self._add(peak + corner)
        return len(peaks) > 0

    def _photon_noise(self, rest: NDArray) -> NDArray | float:
        """Return the deviation of the noise that the fitted light has left in the rest. Its variance is that light's.

        A fit to that noise would take only its peaks, and leave the rest of the image too dark round the source.
        """
        if not self.sources:
            return 0.0
        light = np.where(self.missing, 0, self.data - rest).clip(0)
        core = np.array(np.nonzero(light > _CORE_SHARE * light.max()))
        if not core.size:
            return 0.0
        steps = axial(rest.ndim)
        excess = (rest[*core] - around(rest, core, steps).mean(axis=0)) / np.sqrt(1 + 1 / len(steps))
        return MAD_TO_DEVIATION * np.median(np.abs(excess) / np.sqrt(light[*core])) * np.sqrt(light)

    def _is_crowd(self, heights: NDArray, detail: float) -> bool:
        """Tell whether there are many bright peaks, mostly points, which far outshine the gaps between them."""
        if not heights.max() > _GAP_CONTRAST * np.quantile(sampled(heights), _GAP_QUANTILE):
            return False
        peaks = np.argwhere(heights > _CONTRAST * detail)
        corner = [side.start for side in self.view]
        points = 0
        for _ in range(_FEW_POINTS):
            if not len(peaks):
                return False
            peak = peaks[np.argmax(heights[*peaks.T])]
            points += self._is_point(peak + corner)
            peaks = peaks[np.any(np.abs(peaks - peak) > self.margin, axis=1)]
        return 2 * points > _FEW_POINTS

    def _is_point(self, peak: NDArray) -> bool:
        """Tell whether a peak's area at half its height is about the PSF's."""
        if self.data.ndim != 2 or min(self.data.shape) < _LEAST_SIDE:
            return False
        level = np.median(self.rest[box_round(peak[None], self.margin, self.view)])
        light = self.rest[box_round(peak[None], self.widths, self.view)] - level
        between = 3  # A point between pixels lights this many more of them.
        return _bright_area(light) <= _POINT_WIDTH**2 * _bright_area(self.optics.psf) + between

    def _sweep(self) -> None:
        """Fit each source again whose patch the others have changed."""
        for index, source in enumerate(self.sources):
            change = np.sqrt(self.weights[source.patch]) * (self.rest[source.patch] - source.residual)
            if np.linalg.norm(change) > _SIGNIFICANT * source.misfit:
                self.sources[index] = self._fitted(source.pixels) or source
                self.boxes[index] = _corners(self.sources[index].pixels)

    def _add(self, peak: NDArray) -> None:
        """Fit the source that lights this pixel."""
        near = box_round(peak[None], self.widths / 2, self.view)
        self.tried[near] = True
        number = self.plateaus[near].max()
        if number:
            # The PSF's peak falls somewhere on the plateau.
            plateau = np.argwhere(self.plateaus == number)
            self.plateaus[*plateau.T] = 0
            seeds = plateau + np.subtract(self.optics.center, find_center(self.optics.psf, "peak"))
        else:
            seeds = best_match(self.rest, peak, box_round(peak[None], self.margin, self.view), self.optics)[None]
        source = self._fitted(dilated(seeds[: _MOST_UNKNOWNS + 1], self.radii, self.rest.shape))
        if source:
            self.sources.append(source)
            self.boxes = np.concatenate([self.boxes, [_corners(source.pixels)]])

    def _fitted(self, own: NDArray) -> _Source | None:
        """Fit a source on these pixels, and on more for as long as its light piles up on their rim and more helps."""
        fit = self._trial(own)
        if not fit:
            return None
        while True:
            significant = fit.fluxes * np.linalg.norm(self.optics.psf) > _SIGNIFICANT * fit.misfit
            on_rim = fit.pixels[significant & fit.own & rim(fit.pixels)]
            wider = np.unique(np.vstack([own, dilated(on_rim, self.radii, self.rest.shape)]), axis=0)
            better = self._trial(wider) if len(wider) > len(own) else None
            if not better or not better.needs_more_than(fit.pixels):
                break
            own = wider
            fit = better
        self._subtract(fit.pixels, fit.fluxes)
        return _Source(own, fit.patch, self.rest[fit.patch].copy(), fit.misfit)

    def _trial(self, own: NDArray) -> PatchFit | None:
        """Return the fit of these pixels with those of their neighbours, unless it would take too long."""
        first, last = _corners(own)
        gaps = np.maximum(self.boxes[:, 0] - last, first - self.boxes[:, 1])
        neighbours = [self.sources[index].pixels for index in np.flatnonzero(np.all(gaps <= self.widths, axis=1))]
        others = np.vstack([own[:0], *neighbours])
        pixels, firsts = np.unique(np.vstack([own, others]), axis=0, return_index=True)
        is_own = firsts < len(own)
        if len(pixels) > _MOST_UNKNOWNS:
            pixels = pixels[is_own]
            is_own = is_own[is_own]
        patch = box_round(pixels, self.margin, self.view)
        cost = _OVERHEAD + len(pixels) * (self.rest[patch].size + len(pixels) ** 2 // _FLOPS_PER_ENTRY)
        self.budget -= _OVERHEAD
        if len(pixels) > _MOST_UNKNOWNS or cost > self.budget or not self.weights[patch].any():
            return None
        self.budget -= cost - _OVERHEAD
        # The diffuse light is smooth beside the source, so that it cannot absorb the source.
        sizes = np.maximum(self.widths, (last - first) / 2)
        fluxes = self.scene[*pixels.T]
        sigmas = self.sigmas[*pixels.T]
        return PatchFit.of(self.optics, self.rest, self.weights, patch, pixels, is_own, fluxes, sigmas, sizes)


def _bright_area(image: NDArray) -> int:
    return int(np.count_nonzero(image > image.max() / 2))


def _corners(pixels: NDArray) -> NDArray:
    return np.array([pixels.min(axis=0), pixels.max(axis=0)])
