"""The transcript check of an alignment, and the check of its recogniser."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from asvadv.data.audio import SAMPLE_RATE, Samples

Transcribe = Callable[[Samples], str]

_LEAST_STEADY = 0.8
_MOST_CONFUSED = 0.2
_LEAST_UTTERANCES = 5
_CONTROL_SNR_DB = 30
_CONTROL_DELAY = SAMPLE_RATE // 200


def difference(first: str, second: str) -> float:
    """The edit distance in letters, over the longer text. Two empty texts agree on nothing."""
    from torchaudio.functional import edit_distance

    texts = ["".join(text.casefold().split()) for text in (first, second)]
    return edit_distance(*texts) / max(map(len, texts)) if any(texts) else 1.0


@dataclass(frozen=True)
class Fitness:
    """Of ``n`` utterances, the shares that agree with their own noisy copy and with another."""

    n: int
    steady: float
    confused: float

    @property
    def enough(self) -> bool:
        sharp = self.steady >= _LEAST_STEADY and self.confused <= _MOST_CONFUSED
        return sharp and self.n >= _LEAST_UTTERANCES

    def __str__(self) -> str:
        return (
            f"of {self.n} utterances, {100 * self.steady:.0f} % agree with a noisy copy of "
            f"themselves ({100 * _LEAST_STEADY:.0f} % are needed) and {100 * self.confused:.0f} % "
            f"with another sentence ({100 * _MOST_CONFUSED:.0f} % are allowed)"
        )


def try_recognizer(
    transcribe: Transcribe, sounds: Sequence[Samples], most_difference: float
) -> Fitness:
    """Whether its agreement means anything. Each sound must have other words than the next."""
    random = np.random.default_rng(0)

    def disturbed(sound: Samples) -> Samples:
        level = np.sqrt(np.mean(sound**2)) * 10 ** (-_CONTROL_SNR_DB / 20)
        later = np.pad(sound, (_CONTROL_DELAY, 0))
        return (later + level * random.standard_normal(len(later))).astype(np.float32)

    def agreeing(firsts: Sequence[str], seconds: Sequence[str]) -> float:
        hits = [difference(*pair) <= most_difference for pair in zip(firsts, seconds, strict=False)]
        return sum(hits) / max(1, len(hits))

    texts = [transcribe(sound) for sound in sounds]
    copies = [transcribe(disturbed(sound)) for sound in sounds]
    return Fitness(len(sounds), agreeing(texts, copies), agreeing(texts, copies[1:]))
