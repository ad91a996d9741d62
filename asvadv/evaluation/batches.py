"""A batch of test utterances, as the evaluations attack it."""

import zlib
from dataclasses import dataclass

from torch import Tensor

from asvadv.attacks import GradientAttack
from asvadv.errors import AsvadvError
from asvadv.padding import absolute_lengths


@dataclass(frozen=True)
class Batch:
    """Whole utterances, padded."""

    ids: list[str]
    inputs: Tensor
    lengths: Tensor
    labels: Tensor

    def unpadded(self, inputs: Tensor) -> list[Tensor]:
        counts = absolute_lengths(self.lengths, inputs).tolist()
        return [row[:count] for row, count in zip(inputs, counts, strict=True)]

    def seeds(self, seed: int) -> list[int]:
        """With these, a random start depends on the seed and the utterance alone."""
        return [zlib.crc32(f"{seed} {key}".encode()) for key in self.ids]


def single_eps(attack: GradientAttack) -> float:
    if not isinstance(attack.eps, int | float):
        raise AsvadvError(f"a table needs eps to be one number, not {attack.eps!r}")
    return float(attack.eps)
