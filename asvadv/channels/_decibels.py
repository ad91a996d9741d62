"""A setting in decibels: one value, or a range from which each recording draws its own."""

from typing import NamedTuple

from torch import Tensor

from asvadv.errors import AsvadvError


class Decibels(NamedTuple):
    low: float
    high: float

    @classmethod
    def read(cls, name: str, given: str, lowest: float, highest: float) -> "Decibels":
        """From ``DB`` or ``LOW:HIGH``."""
        first, is_range, second = given.partition(":")
        try:
            found = cls(float(first), float(second if is_range else first))
        except ValueError:
            found = None
        if found is None or not lowest <= found.low <= found.high <= highest:
            raise AsvadvError(
                f"{name}={given}: give decibels from {lowest:g} to {highest:g}, as one number or "
                "as LOW:HIGH"
            )
        return found

    def amplitudes(self, wavs: Tensor) -> Tensor:
        """``(batch, 1)`` ratios of amplitude."""
        return 10 ** (wavs.new_empty(len(wavs), 1).uniform_(self.low, self.high) / 20)
