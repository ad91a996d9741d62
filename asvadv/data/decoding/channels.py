"""Making one channel of several, and noticing when their average misleads."""

import numpy as np
from numpy.typing import NDArray

from asvadv.data.decoding.source import Source

# Of the channels' power, their average keeps all if they are equal, and half if two are unrelated.
_MIN_KEPT_POWER = 0.75
_REMEDY = "name one in the fifth field of segments, counted from 0 (channel= in Python)"


class Downmix:
    """Takes the one ``channel``, or else the average."""

    def __init__(self, source: Source, channel: int | None) -> None:
        self._source, self._channel = source, channel
        self._power = self._kept = self._if_unrelated = 0.0

    def __call__(self, block: NDArray[np.float32]) -> NDArray[np.float32]:
        count = block.shape[1]
        if self._channel is not None:
            if not 0 <= self._channel < count:
                raise self._source.error(
                    f"has {count} channel(s), counted from 0, so no channel {self._channel}"
                )
            return block[:, self._channel]
        mono = block.mean(axis=1)
        if count > 1:
            power = float(np.einsum("ij,ij->", block, block)) / count
            self._power += power
            self._if_unrelated += power / count
            self._kept += float(np.einsum("i,i->", mono, mono))
        return mono

    def notes(self) -> list[str]:
        if self._kept < self._if_unrelated / 2:
            return [f"has channels in opposite phase, which cancel when averaged; {_REMEDY}"]
        if self._kept < _MIN_KEPT_POWER * self._power:
            return [
                f"has unlike channels, as a two-sided call does, which were averaged; {_REMEDY}"
            ]
        return []
