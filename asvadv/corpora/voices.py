"""Synthetic voices: a pulse train through vowel resonances, in syllables and pauses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.signal.windows import tukey

from asvadv.data.audio import SAMPLE_RATE, Samples

# The first four formants of five vowels, and their bandwidths, in Hz.
_VOWELS = np.array(
    [
        [730, 1090, 2440, 3400],
        [530, 1840, 2480, 3500],
        [270, 2290, 3010, 3600],
        [570, 840, 2410, 3300],
        [300, 870, 2240, 3300],
    ]
)
_WORDS = ("AH", "EH", "EE", "AW", "OO")
_BANDWIDTHS = (80, 100, 140, 200)
_PAUSE_SECONDS = (0.025, 0.07)
_SPEECH_RMS = 0.1
_ROOM_RMS = 2e-4


@dataclass(frozen=True)
class Voice:
    """A speaker. Pitch and tract are loud cues; the room is a faint one that noise can hide.

    Real corpora have both kinds, and an undefended model leans on the faint ones.
    """

    pitch_hz: float
    formant_scale: float
    room_hz: float

    def speak(self, seconds: float, random: np.random.Generator) -> Samples:
        """``(samples,)`` of babble at 16 kHz."""
        return self.utter(seconds, random)[0]

    def utter(self, seconds: float, random: np.random.Generator) -> tuple[Samples, str]:
        """The same, with a word for each vowel. Equal generators give any voice equal timing."""
        total = round(seconds * SAMPLE_RATE)
        speech, words = np.zeros(total), []
        position = _samples(random.uniform(0.02, 0.08))
        while position < total:
            syllable, word = self._syllable(random)
            speech[position : position + len(syllable)] = syllable[: total - position]
            words.append(word)
            position += len(syllable) + _samples(random.uniform(*_PAUSE_SECONDS))
        room = _resonate(random.standard_normal(total), self.room_hz, 600)
        room = _scaled(room, _ROOM_RMS) + _ROOM_RMS / 4 * random.standard_normal(total)
        return (speech + room).astype(np.float32), " ".join(words)

    def _syllable(self, random: np.random.Generator) -> tuple[NDArray[np.float64], str]:
        length = _samples(random.uniform(0.12, 0.25))
        first, last = self.pitch_hz * random.uniform(0.95, 1.05, size=2)
        pitch = np.linspace(first, last, length)
        cycles = np.cumsum(pitch) / SAMPLE_RATE
        sound = np.diff(np.floor(cycles), prepend=0)
        vowel = random.choice(len(_VOWELS))
        formants = _VOWELS[vowel] * self.formant_scale * random.uniform(0.98, 1.02, size=4)
        for formant, bandwidth in zip(formants, _BANDWIDTHS, strict=True):
            sound = _resonate(sound, formant, bandwidth)
        sound = (sound - sound.mean()) * tukey(length, 0.4)
        return _scaled(sound, _SPEECH_RMS * random.uniform(0.7, 1.3)), _WORDS[vowel]


def make_voices(count: int, random: np.random.Generator) -> list[Voice]:
    """Voices spread over the human range."""
    pitches = np.geomspace(90, 280, count)
    scales = random.permutation(np.linspace(0.85, 1.2, count))
    rooms = random.permutation(np.geomspace(2500, 7000, count))
    return [Voice(*traits) for traits in zip(pitches, scales, rooms, strict=True)]


def _samples(seconds: float) -> int:
    return round(seconds * SAMPLE_RATE)


def _scaled(sound: NDArray[np.float64], rms: float) -> NDArray[np.float64]:
    return sound * rms / np.sqrt(np.mean(sound**2))


def _resonate(sound: NDArray[np.float64], hz: float, bandwidth: float) -> NDArray[np.float64]:
    radius = np.exp(-np.pi * bandwidth / SAMPLE_RATE)
    return lfilter([1.0], [1, -2 * radius * np.cos(2 * np.pi * hz / SAMPLE_RATE), radius**2], sound)
