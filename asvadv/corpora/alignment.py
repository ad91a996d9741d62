"""Finding utterances in a whole recording (Ramesh 2022, Algorithm 4)."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import oaconvolve

from asvadv.data.audio import SAMPLE_RATE, Samples
from asvadv.extras import import_extra

_PREEMPHASIS = 0.9
_VAD_RMS = 0.05
# An utterance may reach so far past the recording's ends.
_OVERHANG = SAMPLE_RATE // 25


class Match(NamedTuple):
    """Where an utterance fits best, in seconds, and the normalised cross-correlation there."""

    start: float
    correlation: float
    proposed: bool


class Recording:
    """The sound track of a video. Voice activity proposes starts within ``shift_seconds``."""

    def __init__(self, samples: Samples, shift_seconds: float = 0.5) -> None:
        self._starts = speech_starts(samples)
        self._sound = np.pad(_whitened(samples), _OVERHANG)
        self._shift = round(shift_seconds * SAMPLE_RATE)

    def find(self, utterance: Samples, enough: float) -> Match:
        """The best match near a proposed start or, if that is not ``enough``, anywhere."""
        wanted, lead = _whitened(utterance), next(iter(speech_starts(utterance)), 0)
        places = [_OVERHANG + start - lead for start in self._starts]
        near = self._best(wanted, [(at - self._shift, at + self._shift) for at in places], True)
        if near.correlation >= enough:
            return near
        return self._best(wanted, [(0, len(self._sound))], False)

    def _best(
        self, wanted: NDArray[np.float64], ranges: Sequence[tuple[int, int]], proposed: bool
    ) -> Match:
        best = Match(0.0, 0.0, proposed)
        for lowest, highest in ranges:
            first = max(0, lowest)
            part = self._sound[first : max(0, highest) + len(wanted)]
            if len(part) >= len(wanted):
                # A microphone may be wired either way round.
                fits = np.abs(normalized_correlation(part, wanted))
                if fits.max() > best.correlation:
                    start = max(0, first + int(fits.argmax()) - _OVERHANG) / SAMPLE_RATE
                    best = Match(start, float(fits.max()), proposed)
        return best


def normalized_correlation(
    long: NDArray[np.float64], short: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The cosine between ``short`` and each stretch of ``long``, by FFT."""
    totals = np.concatenate([[0], np.cumsum(np.square(long))])
    energies = totals[len(short) :] - totals[: len(totals) - len(short)]
    # The floor keeps the FFT's rounding from passing for a match in digital silence.
    energies = np.maximum(energies, 1e-9 * energies.max()) * (short @ short)
    return oaconvolve(long, short[::-1], "valid") / np.sqrt(np.maximum(energies, 1e-300))


def speech_starts(samples: Samples) -> list[int]:
    """The samples at which Silero VAD hears speech begin."""
    level = float(np.sqrt(np.mean(np.square(samples))))
    return _voice_detector()(torch.from_numpy(samples * np.float32(_VAD_RMS / max(level, 1e-9))))


def _whitened(samples: Samples) -> NDArray[np.float64]:
    """Without this, two vowels of one pitch correlate nearly as well as one vowel with itself."""
    centred = samples.astype(np.float64) - samples.mean()
    return centred - _PREEMPHASIS * np.append(centred[0], centred[:-1])


@cache
def _voice_detector() -> Callable[[torch.Tensor], list[int]]:
    threads = torch.get_num_threads()
    silero = import_extra("silero_vad", "video", "aligning video")
    torch.set_num_threads(threads)  # the import leaves the whole process one thread
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it loads TorchScript, which is deprecated
        model = silero.load_silero_vad()
    return lambda sound: [span["start"] for span in silero.get_speech_timestamps(sound, model)]
