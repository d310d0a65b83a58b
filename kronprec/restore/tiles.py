"""Deblurring a Dask array in overlapping tiles.

The unknown boundary assumes nothing about a tile's surroundings, so far enough from its edges a tile's solution is
that of the whole image. All tiles share one damp.
"""

import math
import warnings
from itertools import chain
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap, trim_internal
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec.restore.missing import with_nans
from kronprec.restore.model import Model, Survey
from kronprec.restore.overlap import overlaps
from kronprec.restore.restorer import Restorer

#: At most this many chunks are read to choose damp.
SAMPLE_SIZE = 8


def restore_lazily(image: Any, model: Model, damp: float | None, channel_axis: int | None) -> Any:
    """Return the restored image as a Dask array with the same chunks. Nothing is computed."""
    if any(math.isnan(size) for size in image.shape):
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first.")
    dtype = check.numeric("image", np.empty(0, image.dtype), real=True).dtype
    frames = image[None] if channel_axis is None else da.moveaxis(image, channel_axis, 0)
    depth, chunks = dict.fromkeys(range(frames.ndim), 0), [(1,) * len(frames), *frames.chunks[1:]]
    if max(frames.numblocks[1:]) > 1:
        if model.boundary != "unknown":
            raise ValueError(
                f'boundary must be "unknown" for an image in several chunks, not {model.boundary!r}, as a tile has '
                "neighbours; or rechunk so that each frame is one chunk."
            )
        for axis, reach in enumerate(overlaps(model, damp, frames.shape[1:]), start=1):
            # A chunk of less than twice the overlap would be mostly overlap.
            chunks[axis] = ensure_minimum_chunksize(min(2 * reach, frames.shape[axis]), chunks[axis])
            depth[axis] = reach if len(chunks[axis]) > 1 else 0
    frames = frames.rechunk(tuple(chunks))

    # One task a sampled chunk keeps all workers busy. Idle ones would read ahead through the whole image.
    surveys = [dask.delayed(_survey)(model, chunk) for chunk in (_sample(frames) if damp is None else [])]
    restorer = dask.delayed(_make_restorer)(model, damp, surveys)
    tiles = overlap(frames, depth, boundary="none")
    restored = tiles.map_blocks(_restore_tile, restorer, dtype=dtype, meta=np.empty((0,) * tiles.ndim, dtype))
    restored = trim_internal(restored, depth, boundary="none")
    return (restored[0] if channel_axis is None else da.moveaxis(restored, 0, channel_axis)).rechunk(image.chunks)


def _sample(frames: Any) -> list[Any]:
    """Return a few chunks, one from each equal stretch of the array, at seeded places so as not to follow a column."""
    count, rng = math.prod(frames.numblocks), np.random.default_rng(0)
    edges = np.linspace(0, count, min(count, SAMPLE_SIZE) + 1).astype(int)
    # Left unoptimised, these are the very tasks that feed the tiles, so no chunk is read twice.
    return list(frames.to_delayed(optimize_graph=False).flat[rng.integers(edges[:-1], edges[1:])])


def _survey(model: Model, chunk: NDArray) -> list[Survey]:
    return model.survey(with_nans(chunk))


def _make_restorer(model: Model, damp: float | None, surveys: list[list[Survey]]) -> Restorer:
    return Restorer(model, model.choose_damp(list(chain(*surveys))) if damp is None else damp)


def _restore_tile(tile: NDArray, restorer: Restorer) -> NDArray:
    tile = with_nans(tile)
    missing = np.count_nonzero(np.isnan(tile))
    if missing == tile.size:
        warnings.warn(f"All {missing} pixels of a tile are missing (NaN or masked), so it stays NaN.", stacklevel=1)
        return tile
    if missing:
        warnings.warn(f"{missing} pixels of a tile are missing (NaN or masked); they were filled in.", stacklevel=1)
    return restorer.restore(tile)[0]
