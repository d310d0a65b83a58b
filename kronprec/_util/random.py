"""Our random numbers. They must be independent of the user's, whose matrix may well come from ``default_rng(0)``."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

#: What ``numpy.random.default_rng`` takes.
Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | NDArray[np.integer]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)

#: Marks a stream as ours. Any number would do that `Generator.spawn` will not count up to.
_KEY = int.from_bytes(b"kron")


def generator(seed: Seed = 0) -> np.random.Generator:
    """Return our own stream for a seed. A generator, or anything else with a state, is used as it is."""
    if isinstance(seed, int | np.integer | list | tuple | np.ndarray):
        seed = np.random.SeedSequence(seed, spawn_key=[_KEY])
    return np.random.default_rng(seed)
