"""A batch of test utterances, as the evaluations attack it."""

from dataclasses import dataclass

from torch import Tensor

from asvadv.attacks import GradientAttack
from asvadv.corpora.sampling import seed_for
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
        return [seed_for(seed, key) for key in self.ids]


def attack_name(name: str, attack: GradientAttack) -> str:
    """As rows have it: with the number of steps, unless that is one."""
    return f"{name}{attack.steps}" if attack.steps > 1 else name


def single_eps(attack: GradientAttack) -> float:
    if not isinstance(attack.eps, int | float):
        raise AsvadvError(f"a table needs eps to be one number, not {attack.eps!r}")
    return float(attack.eps)
