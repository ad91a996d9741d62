"""Resampling in pieces, to the very samples that resampling the whole gives."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float32]

_PIECE_SAMPLES = 1 << 20
_FILTER_PERIODS = 10  # SciPy's filter reaches so many periods of the lower rate to each side


class Resampler:
    """A piece starts where both rates have a sample, and has a margin as wide as the filter."""

    def __init__(self, rate: int, new_rate: int) -> None:
        common = math.gcd(rate, new_rate)
        self._up, self._down = new_rate // common, rate // common
        reach = _FILTER_PERIODS * max(self._up, self._down) // self._up + 2
        self._margin = 0 if rate == new_rate else -(-reach // self._down) * self._down

    def length(self, count: int) -> int:
        """How many samples come of so many."""
        return -(-count * self._up // self._down)

    def needed(self, first: int, last: int) -> range:
        """The input that decides the output from ``first`` to ``last``."""
        start = first // self._up * self._down - self._margin
        return range(max(0, start), -(-last // self._up) * self._down + self._margin)

    def __call__(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        if self._up == self._down:
            yield from blocks
            return
        held: list[Samples] = []
        count = done = 0  # of the held samples, the first ``done`` are only a margin
        for block in blocks:
            held.append(block)
            count += len(block)
            if count > _PIECE_SAMPLES + 4 * self._margin:
                samples = np.concatenate(held)
                stop = (count - self._margin) // self._down * self._down
                yield self._resample(samples)[self.length(done) : self.length(stop)]
                held = [samples[stop - self._margin :]]
                count, done = len(held[0]), self._margin
        if count:
            yield self._resample(np.concatenate(held))[self.length(done) :]

    def _resample(self, samples: Samples) -> Samples:
        from scipy.signal import resample_poly  # slow to import, and seldom needed

        return resample_poly(samples, self._up, self._down).astype(np.float32, copy=False)
