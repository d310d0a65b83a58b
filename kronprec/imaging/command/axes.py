"""Which of a picture's axes the blur runs along, which holds its channels, and which are taken a step at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kronprec._util import checks as check
from kronprec.imaging.io.picture import Key, Picture

#: The letters of the axes that are in space, or may be.
SPATIAL = "ZYXQI"


def with_channels(picture: Picture, channel_axis: int | None) -> Picture:
    """Drop the axes of length 1. `channel_axis`, if given, counts the file's own axes and overrides its marking."""
    if channel_axis is not None and "axis" not in picture.meta:  # Beside an axis, the signals are the channels.
        count = len(picture.axes)
        axis = check.integer("channel_axis", channel_axis, -count, count - 1)
        picture = replace(picture, channel_axis=axis % count)
    return picture.squeezed()


@dataclass(frozen=True)
class AxisRoles:
    """Which axes of `shape` are spatial, and which holds channels. The rest, such as time, are `stepped` through."""

    shape: tuple[int, ...]
    spatial: tuple[int, ...]
    channel: int | None

    @classmethod
    def of(cls, picture: Picture) -> "AxisRoles":
        """Return the roles that the picture's file states."""
        spatial = (axis for axis, letter in enumerate(picture.axes) if letter in SPATIAL)
        return cls(picture.pixels.shape, tuple(a for a in spatial if a != picture.channel_axis), picture.channel_axis)

    @property
    def stepped(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in (*self.spatial, self.channel)]

    @property
    def steps(self) -> int:
        return math.prod(self.shape[axis] for axis in self.stepped)

    @property
    def volume(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.shape) if axis not in self.stepped)

    @property
    def channel_in_volume(self) -> int | None:
        return None if self.channel is None else sum(axis < self.channel for axis in self.spatial)

    def keys(self) -> Iterator[Key]:
        """Yield the index of each volume."""
        for index in np.ndindex(*(self.shape[axis] for axis in self.stepped)):
            steps = dict(zip(self.stepped, index, strict=True))
            yield tuple(steps.get(axis, slice(None)) for axis in range(len(self.shape)))
