"""Random numbers that are a function of a key, so that they do not depend on how the keys are spread over ranks."""

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.inversion.vectors import Array, Indices

type Stream = tuple[int, ...]


def _bits(stream: Stream, keys: Indices) -> NDArray[np.uint64]:
    """SplitMix64, started from the stream's seed and advanced by ``key`` steps."""
    start = np.random.SeedSequence([len(stream), *stream]).generate_state(1, np.uint64)[0]
    state = start + keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def uniform(stream: Stream, keys: Indices) -> Array:
    return ((_bits(stream, keys) >> np.uint64(12)) + 0.5) * 2.0**-52


def normal(stream: Stream, keys: Indices, draws: range) -> Array:
    """Independent standard normal values, (draws × keys)."""
    from scipy.special import ndtri  # Slow to import, and most commands draw nothing.

    return ndtri([uniform((*stream, draw), keys) for draw in draws]).reshape(len(draws), len(keys))


def colours_and_signs(stream: Stream, keys: Indices, count: int) -> tuple[Indices, Array]:
    """For each key, one of ``count`` colours and a sign ±1."""
    bits = _bits(stream, keys)
    return ((bits >> np.uint64(1)) % np.uint64(count)).astype(np.int64), 1.0 - 2.0 * (bits & np.uint64(1))
