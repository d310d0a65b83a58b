"""Deblurring a Dask array in overlapping tiles.

The unknown boundary assumes nothing about a tile's surroundings, so far enough from its edges a tile's solution is
that of the whole image. What a channel's tiles must agree on is decided once, from a sample of its chunks.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap, trim_internal
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.random import generator
from kronprec.imaging import damps
from kronprec.imaging.channels import restore_frame, warn_if_unconverged
from kronprec.imaging.containers import is_lazy, with_nans
from kronprec.imaging.model import Model, broadcast
from kronprec.imaging.pedestals import shows_halo
from kronprec.imaging.point_sources import without_sources
from kronprec.imaging.psf.photons import Photons
from kronprec.imaging.repairs.frame import ChannelDefects, Frame, pixel_notes
from kronprec.imaging.repairs.psf import pedestal_notes
from kronprec.inversion.parameter_choice.rules import LEAST_DAMP
from kronprec.operators.blur import profiles
from kronprec.structure.penalty import read_penalty
from kronprec.structure.weights import check_weights

#: At most this many chunks of a channel are sampled, and at most this many channels decide together.
#: More gives a steadier damp, but reads more of the image before the first tile is solved.
_SAMPLED_CHUNKS = 8
_LEAST_SAMPLED_CHUNKS = 3
#: The share of the restoring filter's energy that may lie beyond the overlap: −62 dB. Less needs wider overlaps.
_MISSED_ENERGY = 10**-6.2
#: The overlap is fixed before the damp is chosen, so it assumes this one, which suits about 0.5% noise.
_TYPICAL_DAMP = 0.02
#: The widest overlap in a signal or an image, and in a volume. More hides seams better, but takes more memory.
_MOST_OVERLAP = 512
_MOST_VOLUME_OVERLAP = 64
#: The overlap exceeds the PSF's size by at least this many pixels, over which the effect of a tile's edge decays.
_EXTRA_OVERLAP = 16
_TRUE_HALO = (
    "A bright source shows that the PSF's flat level is a true halo, so its tile kept that level. Pass repair=False to "
    "keep it in all tiles."
)


@dataclass(frozen=True)
class TileSettings:
    """The settings that all tiles of one channel share."""

    model: Model
    channel: int
    damp: float
    defects: ChannelDefects | None


def restore_lazily(image: da.Array, weights: ArrayLike | None, model: Model) -> tuple[da.Array, list[str]]:
    """Return the restored image as a Dask array with the same chunks, and any notes. Nothing is computed."""
    if any(math.isnan(size) for size in image.shape):
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first.")
    dtype = check.numeric("image", np.empty(0, image.dtype), real=True).dtype
    frames: da.Array = model.frames(image)
    depth, chunks, notes = _tiling(frames, model)
    frames = frames.rechunk(chunks)
    extras = {name: array.rechunk(chunks) for name, array in _per_pixel(image, weights, model).items()}
    corners = [np.cumsum((0, *sizes[:-1])) for sizes in chunks[1:]]
    largest = tuple(max(sizes) + 2 * depth[axis] for axis, sizes in enumerate(chunks))[1:]
    for optics in model.psfs:
        model.outline(optics, largest)

    # Left unoptimised, these are the very tasks that feed the tiles, so no chunk is read twice. One task a sampled
    # chunk keeps all workers busy; idle ones would read ahead through the whole image.
    pieces = [array.to_delayed(optimize_graph=False).reshape(len(frames), -1) for array in (frames, *extras.values())]
    chosen = _stratified_sample(pieces[0].shape[1], max(_SAMPLED_CHUNKS // len(frames), _LEAST_SAMPLED_CHUNKS))
    shared = dask.delayed(model, traverse=False)
    settings = []
    for first in range(0, len(frames), _SAMPLED_CHUNKS):
        channels = range(first, min(first + _SAMPLED_CHUNKS, len(frames)))
        samples = [
            [dask.delayed(_sample)(shared, c, list(extras), *(piece[c, index] for piece in pieces)) for index in chosen]
            for c in channels
        ]
        decided = dask.delayed(_decide)(shared, first, samples)
        shape = (1,) * frames.ndim
        settings += [da.from_delayed(dask.delayed(_boxed)(decided, c - first, shape), shape, object) for c in channels]

    tiles = [overlap(array, depth, boundary="none") for array in (frames, *extras.values())]
    starts = [np.maximum(at - depth[axis], 0) for axis, at in enumerate(corners, start=1)]
    meta = np.empty((0,) * frames.ndim, dtype)
    restored = da.map_blocks(
        _restore_tile, tiles[0], da.concatenate(settings), *tiles[1:], names=list(extras), starts=starts, meta=meta
    )
    result: da.Array = model.image(trim_internal(restored, depth, boundary="none"))
    return result.rechunk(image.chunks), pedestal_notes(model.psfs) + notes


def _tiling(frames: da.Array, model: Model) -> tuple[dict[int, int], tuple[Shape, ...], list[str]]:
    """Return the overlap and the chunks along each axis, and a note if an overlap is not as wide as it should be."""
    depth = dict.fromkeys(range(frames.ndim), 0)
    chunks = [(1,) * len(frames), *frames.chunks[1:]]
    if max(frames.numblocks[1:]) == 1:
        return depth, tuple(chunks), []
    if model.boundary != "unknown" or not isinstance(model.objective.smoothing(), str):
        raise ValueError(
            f'boundary must be "unknown" for an image in several chunks, not {model.boundary!r}, and regularizer no '
            "operator, as a tile has neighbours; or rechunk so that each frame is one chunk."
        )
    reaches, capped = overlaps(model, frames.shape[1:])
    for axis, reach in enumerate(reaches, start=1):
        # A chunk of less than twice the overlap would be mostly overlap.
        chunks[axis] = ensure_minimum_chunksize(min(2 * reach, frames.shape[axis]), chunks[axis])
        depth[axis] = reach if len(chunks[axis]) > 1 else 0
    short = [depth[axis] for axis in capped if depth[axis]]
    if not short:
        return depth, tuple(chunks), []
    note = (
        f"The tiles' overlap has hit its cap of {max(short)} pixels, and the restoring filter of this PSF reaches "
        "further, so seams may show faintly. Use larger chunks or a larger damp."
    )
    return depth, tuple(chunks), [note]


def _per_pixel(image: da.Array, weights: da.Array | ArrayLike | None, model: Model) -> dict[str, da.Array]:
    """Return the weights and the background, where there is one for each pixel, as Dask arrays of frames."""
    arrays = {}
    if weights is not None:
        lazy = da.asarray(weights).astype(np.float64) if is_lazy(weights) else da.from_array(check_weights(weights))
        frames = broadcast("weights", lazy, image.shape, model)
        # Their mean takes one pass over the weights, but none over the image.
        factor = dask.delayed(_inverse_mean)(frames.min(), frames.sum(), (frames > 0).sum())
        arrays["weights"] = frames * da.from_delayed(factor, (), float)
    if np.ndim(model.objective.background):
        arrays["background"] = broadcast("background", da.from_array(model.objective.background), image.shape, model)
    return arrays


def _inverse_mean(least: float, total: float, count: int) -> NDArray:
    check_weights([least, total])
    return np.array(count / total)


def _stratified_sample(count: int, most: int) -> list[int]:
    """Return a few chunks, one from each equal stretch, at seeded places so as not to follow a column."""
    edges = np.linspace(0, count, min(count, most) + 1).astype(int)
    return generator().integers(edges[:-1], edges[1:]).tolist()


def _frame(model: Model, channel: int, names: Sequence[str], chunk: NDArray, *extras: NDArray) -> Frame:
    given = {name: extra[0] for name, extra in zip(names, extras, strict=True)}
    background = given.get("background", model.objective.background)
    frame = Frame.read(with_nans(chunk[0]), given.get("weights"), background, model.optics(channel))
    model.objective.check_counts("image", frame.low)
    return frame


def _sample(model: Model, channel: int, names: Sequence[str], *chunks: NDArray) -> damps.Examination | None:
    frame = _frame(model, channel, names, *chunks)
    if frame.low == frame.top:
        return None
    frame = frame.repaired() if model.repair else frame
    if frame.optics.with_pedestal and shows_halo(frame):
        frame = replace(frame, optics=frame.optics.with_pedestal)
    if frame.defects:
        photons = Photons.of(frame.pixels, frame.defects.noise)
        frame = replace(frame, defects=replace(frame.defects, photons=photons))
    return damps.examine(model, without_sources(model, frame))


def _decide(model: Model, first: int, sampled: list[list[damps.Examination | None]]) -> list[TileSettings]:
    """Return the settings of neighbouring channels. A channel whose samples are blank uses those of the others."""
    own = [[sample for sample in samples if sample] for samples in sampled]
    everything = [sample for samples in own for sample in samples]
    for note in damps.notes(model, everything):
        warnings.warn(note, stacklevel=1)
    chosen = [_TYPICAL_DAMP if model.damp is None else model.damp] * len(own)
    if model.damp is None and everything:
        strengths = damps.strengths([samples or everything for samples in own])
        chosen = [strength.weight(model.objective.prior) for strength in strengths]
    elif model.damp is None:
        warnings.warn(
            f"The chunks sampled to choose damp are blank or missing, so it is {_TYPICAL_DAMP}.", stacklevel=1
        )
    return [
        TileSettings(model, channel, damp, _merged_defects([sample.defects for sample in samples if sample.defects]))
        for channel, (damp, samples) in enumerate(zip(chosen, own, strict=True), start=first)
    ]


def _merged_defects(sampled: list[ChannelDefects]) -> ChannelDefects | None:
    """Return a channel's defects from those of its sampled chunks."""
    if not sampled:
        return None
    clip = max((each.clip for each in sampled if each.clip is not None), default=None)
    noise = float(np.median([each.noise for each in sampled]))
    measured = sorted(each.photons for each in sampled if each.photons and each.photons.gain)
    photons = measured[len(measured) // 2] if measured else None
    margin = any(each.margin for each in sampled)
    # A dark chunk takes its stray photons for defects, but the tiles then judge them by the lit chunks' photon noise.
    hot = any(each.hot for each in sampled)
    return ChannelDefects(noise, clip, margin, hot, photons)


def _boxed(settings: list[TileSettings], index: int, shape: Shape) -> NDArray:
    """Return one channel's settings as an array, which Dask can broadcast over a channel's tiles."""
    return np.full(shape, settings[index], object)


def _restore_tile(
    tile: NDArray, boxed: NDArray, *extras: NDArray, names: list[str], starts: list[NDArray], block_id: Shape = ()
) -> NDArray:
    settings: TileSettings = boxed.item()
    model = settings.model
    frame = _frame(model, settings.channel, names, tile, *extras)
    out = np.full(tile.shape, np.nan, frame.pixels.dtype)
    if frame.empty:
        warnings.warn(f"All {out.size} pixels of a tile are missing (NaN or masked), so it stays NaN.", stacklevel=1)
        return out
    corner = tuple(int(at[index]) for at, index in zip(starts, block_id[1:], strict=True))
    if model.repair:
        frame = frame.repaired(settings.defects)
    if frame.optics.with_pedestal and shows_halo(frame):
        frame = replace(frame, optics=frame.optics.with_pedestal)
        warnings.warn(_TRUE_HALO, stacklevel=1)
    frame = replace(frame, optics=frame.optics.from_corner(corner))
    for note in pixel_notes(frame.found, "a tile's"):
        warnings.warn(note, stacklevel=1)
    if frame.empty:  # It lies wholly in a margin of zeros, or on a clipped source.
        return frame.pixels[None].copy()
    frame = without_sources(model, frame)
    result = restore_frame(model, frame, settings.damp, out[0])
    warn_if_unconverged(result, settings.damp, stacklevel=1)
    for note in damps.sky_notes(model, [frame], [out[0]]):
        warnings.warn(note, stacklevel=1)
    return out


def overlaps(model: Model, shape: Shape) -> tuple[Shape, list[int]]:
    """Return the overlap along each axis, and the axes, counted from 1, on which it has hit its cap.

    A restored pixel depends on distant data through the filter ``damp²ρ / (|H|² + damp²ρ)``, where ρ is the penalty's
    symbol. For a smooth PSF it decays within a few pixels. Where H has zeros, as for motion and defocus, it decays
    over many widths of the PSF.
    """
    limit = _MOST_OVERLAP if len(shape) <= 2 else _MOST_VOLUME_OVERLAP
    grid = fourier.fast_shape([min(2 * size, 3 * limit) for size in shape])
    damp = _TYPICAL_DAMP if model.damp is None or model.objective.prior else max(model.damp, LEAST_DAMP)
    penalty = damp**2 * read_penalty(model.objective.smoothing(), shape).symbol(fourier.frequencies(grid))
    filter_reaches = np.zeros(len(shape), int)
    least = np.zeros(len(shape), int)
    for optics in model.psfs:
        power = np.abs(fourier.transfer_function(optics.psf, grid, optics.center)) ** 2
        kernel = fourier.signal(penalty / (power + penalty) + 0j, grid, grid)
        for axis, energy in enumerate(profiles(kernel**2)):
            lags = np.arange(len(energy))
            beyond = np.cumsum(np.bincount(np.minimum(lags, len(lags) - lags), energy)[::-1])
            filter_reaches[axis] = max(filter_reaches[axis], np.sum(beyond > _MISSED_ENERGY))
        least = np.maximum(least, np.add(optics.psf.shape, _EXTRA_OVERLAP))
        if optics.with_pedestal:  # A tile must hold every source whose halo may reach it.
            least = np.maximum(least, np.array(optics.with_pedestal.psf.shape) // 2 + _EXTRA_OVERLAP)
    reaches = np.maximum(np.minimum(filter_reaches, limit), least)
    return tuple(reaches.tolist()), (1 + np.flatnonzero(filter_reaches > reaches)).tolist()
