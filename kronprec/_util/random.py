"""Our random numbers. They must be independent of the user's, whose matrix may well come from ``default_rng(0)``."""

from typing import Any

import numpy as np

#: Marks a stream as ours. Any number would do that `Generator.spawn` will not count up to.
_KEY = int.from_bytes(b"kron")


def generator(seed: Any = 0) -> np.random.Generator:
    """Return our own stream for a seed. A generator, or anything else with a state, is used as it is."""
    plain = isinstance(seed, int | np.integer | list | tuple | np.ndarray)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_KEY]) if plain else seed)
