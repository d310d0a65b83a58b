"""One channel of an image or of a tile, with the pixels that are to be left out of the fit."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from kronprec._util.inpainting import filled
from kronprec._util.threads import by_rows
from kronprec.imaging.psf.photons import Photons
from kronprec.imaging.repairs.defects import clip_level, is_margin, zero_runs
from kronprec.imaging.repairs.hot import hot_pixels
from kronprec.imaging.repairs.neighbours import roughness
from kronprec.imaging.repairs.psf import Optics
from kronprec.imaging.repairs.width import scale_from_stars

_DESCRIPTIONS = {
    "clipped": "are clipped at the sensor's limit",
    "hot": "are hot pixels or cosmic rays, sharper than the PSF allows",
    "margin": "are a margin of zeros, as registration leaves",
}


@dataclass(frozen=True)
class ChannelDefects:
    """The noise and the kinds of defect of a whole channel. Its tiles share them, so that they repair alike."""

    #: The standard deviation of the noise, by `roughness`.
    noise: float
    #: The level at which the sensor saturates.
    clip: float | None = None
    #: Whether it has a margin of zeros, and whether it has hot pixels.
    margin: bool = False
    hot: bool = False
    #: The photon noise, which a dark tile cannot measure for itself.
    photons: Photons | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """The user's pixels, which are never written to, and what was found in them."""

    pixels: NDArray
    weights: NDArray | None
    background: NDArray | float
    optics: Optics
    #: The least and the greatest pixel.
    low: float
    top: float
    #: The mask of the pixels that are left out of the fit, for any reason.
    missing: NDArray | None
    #: The number of pixels that were left out, for each reason.
    found: Counter[str] = field(default_factory=Counter)
    defects: ChannelDefects | None = None
    #: The masks of the clipped pixels and of the margin of zeros.
    clipped: NDArray | None = None
    margin: NDArray | None = None
    #: The width of its stars over the PSF's, where they would have passed for hot pixels.
    narrower: float | None = None
    #: The scene of the point sources whose light was taken out of `pixels`, and the frame that still held it.
    sources: NDArray | None = None
    whole: "Frame | None" = None

    @classmethod
    def read(cls, pixels: NDArray, weights: NDArray | None, background: NDArray | float, optics: Optics) -> "Frame":
        """Find the pixels that the user left out."""
        low, top = _range(pixels)
        missing = None if np.isfinite([low, top]).all() else np.isnan(pixels)
        found = Counter(missing=0 if missing is None else int(np.count_nonzero(missing)))
        if weights is not None and not weights.all():
            missing = weights == 0 if missing is None else missing | (weights == 0)
        frame = cls(pixels, weights, background, optics, low, top, None, found)
        frame = frame if missing is None else frame.without(missing)
        if not frame.empty and np.isinf([frame.low, frame.top]).any():
            count = np.count_nonzero(np.isinf(pixels))
            raise ValueError(
                f"image holds infinity in {count} of its pixels; set them to NaN to leave them out of the fit."
            )
        return frame

    @property
    def empty(self) -> bool:
        return self.missing is not None and bool(self.missing.all())

    @property
    def peak(self) -> float:
        return max(abs(self.low), abs(self.top))

    @property
    def fitted(self) -> NDArray | None:
        """The weights of the fit, with 0 where a pixel is missing."""
        if self.missing is None:
            return self.weights
        return ~self.missing if self.weights is None else ~self.missing * self.weights

    def without(self, mask: NDArray) -> "Frame":
        """Return the frame with these pixels left out too."""
        missing = mask if self.missing is None else mask | self.missing
        low, top = _range(np.where(missing, np.nan, self.pixels), np.fmin, np.fmax)
        return replace(self, missing=missing, low=low, top=top)

    def repaired(self, shared: ChannelDefects | None = None) -> "Frame":
        """Return the frame with its defects left out. A tile is given the defects that are `shared` by its channel."""
        if self.empty or self.low == self.top:
            return self
        frame = self
        psf = self.optics.psf
        found = self.found.copy()
        pixels = self.pixels if self.missing is None else np.where(self.missing, np.nan, self.pixels)
        known = shared or ChannelDefects(roughness(pixels))
        noise = known.noise

        margin = zero_runs(pixels)
        if margin is not None and (known.margin or is_margin(pixels, margin, psf, noise)):
            frame = frame.without(margin)
            pixels = np.where(margin, np.nan, pixels)
            found["margin"] = int(np.count_nonzero(margin))
        else:
            margin = None

        hot = hot_pixels(pixels, self.optics.sharpest, noise, known.hot, known.photons)
        narrower = None if hot is None else scale_from_stars(filled(pixels, np.isnan(pixels)), self.optics.sharpest)
        if narrower:  # They are stars under a PSF that is too wide.
            hot = None
        if hot is not None:
            frame = frame.without(hot)
            pixels = np.where(hot, np.nan, pixels)
            found["hot"] = int(np.count_nonzero(hot))

        clip = known.clip or clip_level(pixels, psf, frame.low, frame.top, noise)
        clipped = pixels == clip if clip is not None and frame.top >= clip else None
        if clipped is not None:
            frame = frame.without(clipped)
            found["clipped"] = int(np.count_nonzero(clipped))
        defects = ChannelDefects(noise, clip, margin is not None, hot is not None)
        return replace(frame, found=found, defects=defects, clipped=clipped, margin=margin, narrower=narrower)


def _range(pixels: NDArray, least: np.ufunc = np.minimum, most: np.ufunc = np.maximum) -> tuple[float, float]:
    lows, tops = zip(*by_rows(lambda block: (least.reduce(block, None), most.reduce(block, None)), pixels), strict=True)
    return float(least.reduce(lows)), float(most.reduce(tops))


def pixel_notes(found: Counter[str], whose: str) -> list[str]:
    """Return a note for each kind of pixel that was left out. `whose` is "the image's" or "a tile's"."""
    notes = []
    if found["missing"]:
        notes.append(
            f"{found['missing']} of {whose} pixels are missing (NaN or masked); they were left out and filled in."
        )
    for kind, what in _DESCRIPTIONS.items():
        if found[kind]:
            action = "left out of the fit" if kind == "margin" else "left out of the fit and filled in"
            notes.append(f"{found[kind]} of {whose} pixels {what}; they were {action}. Pass repair=False to keep them.")
    return notes
