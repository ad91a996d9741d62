"""A stand-in for AVspoof in the release's layout, with a video of each recording session."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import butter, sosfilt

from asvadv.corpora import SYNTHETIC_MARK, video_map
from asvadv.corpora.avspoof import PARTS, avspoof_list
from asvadv.corpora.talking_faces import Face, make_faces, mouth_openings
from asvadv.corpora.voices import Voice, make_voices
from asvadv.data.audio import SAMPLE_RATE, Samples
from asvadv.data.video import FRAME_RATE, write_video
from asvadv.files import replacing, write_text

_VIDEO_RATES = (25, 30)
_PAUSE_SECONDS = (0.3, 0.5)
_HISS_RMS = 2e-4


@dataclass(frozen=True)
class _Person:
    name: str
    voice: Voice
    face: Face
    seed: int

    @property
    def folder(self) -> str:
        return f"{'male' if self.name[0] == 'm' else 'female'}/{self.name}"

    def sentence(self, number: int, seconds: float, voice: Voice | None = None) -> Samples:
        """In another ``voice`` it keeps its words and timing, as a conversion does."""
        return (voice or self.voice).speak(seconds, np.random.default_rng([self.seed, number]))


def synthesize(
    folder: Path, speakers: int, sentences: int, seconds: float, lag_frames: float, seed: int
) -> None:
    """Write so many speakers for each partition. Their mouths move ``lag_frames`` late.

    Two faults are planted in the first video: the last sentence is absent, and most of the one
    before it is other speech.
    """
    random = np.random.default_rng(seed)
    count = len(PARTS) * speakers
    looks = zip(make_voices(count, random), make_faces(count, random), strict=True)
    people = [
        _Person(f"{'m' if 2 * n < count else 'f'}{901 + n}", *both, int(random.integers(2**31)))
        for n, both in enumerate(looks)
    ]
    with replacing(folder) as root:
        for place, part in enumerate(PARTS):
            group, stems = people[place :: len(PARTS)], []
            for person, other in zip(group, group[1:] + group[:1], strict=True):
                for stem, sound in _recordings(person, other, sentences, seconds, random):
                    (root / stem).parent.mkdir(parents=True, exist_ok=True)
                    soundfile.write(root / f"{stem}.wav", sound, SAMPLE_RATE, subtype="PCM_16")
                    stems.append(stem)
            for kind, top in ("real", "genuine"), ("attack", "attacks"):
                lines = (f"{stem}\n" for stem in stems if stem.startswith(top))
                write_text(root / "lists" / avspoof_list(part, kind), "".join(lines))
        for number, person in enumerate(people):
            said = [person.sentence(n, seconds) for n in range(sentences)]
            if not number:
                kept = round(0.4 * len(said[-2]))
                said[-2][kept:] = person.voice.speak(seconds, random)[kept:]
                del said[-1]
            path, rate = root / f"video/{person.name}.mp4", _VIDEO_RATES[number % 2]
            _film(path, person.face, said, rate, lag_frames / FRAME_RATE, random)
        lines = (f"{person.name}/sess1 video/{person.name}.mp4\n" for person in people)
        write_text(root / video_map.DEFAULT_NAME, "".join(lines))
        write_text(root / SYNTHETIC_MARK, "Synthetic voices and faces made by asvadv.\n")


def _recordings(
    person: _Person, other: _Person, sentences: int, seconds: float, random: np.random.Generator
) -> Iterator[tuple[str, Samples]]:
    session = f"{person.folder}/sess1"
    for number in range(sentences):
        name, sound = f"sentence{number + 1:02d}", person.sentence(number, seconds)
        yield f"genuine/{session}/laptop/read/{name}", sound
        if number % 2 == 0:  # another microphone, cut a little later
            hissing = 0.7 * sound + _HISS_RMS * random.standard_normal(len(sound))
            yield f"genuine/{session}/phone1/read/{name}", hissing[200:].astype(np.float32)
        yield f"attacks/replay_laptop/{session}/laptop/read/{name}", _played(sound, random)
        if number % 2:
            converted = _played(other.sentence(number, seconds, person.voice), random)
            stem = f"{session}/laptop/read/{other.name}_{name}_{person.name}"
            yield f"attacks/voice_conversion_physical_access/{stem}", converted
        elif number % 4 == 0:
            stem = f"{person.folder}/{person.name}_Session1_{number + 1:02d}_replay"
            made = _played(person.voice.speak(seconds, random), random)
            yield f"attacks/speech_synthesis_physical_access/{stem}", made


def _played(sound: Samples, random: np.random.Generator) -> Samples:
    """Through a small loudspeaker, into the microphone again."""
    band = random.uniform(250, 450), random.uniform(3000, 5000)
    thin = sosfilt(butter(2, band, "bandpass", fs=SAMPLE_RATE, output="sos"), sound)
    return (thin + _HISS_RMS / 8 * random.standard_normal(len(sound))).astype(np.float32)


def _film(
    path: Path,
    face: Face,
    said: list[Samples],
    rate: int,
    lag_seconds: float,
    random: np.random.Generator,
) -> None:
    def pause() -> Samples:
        return np.zeros(round(random.uniform(*_PAUSE_SECONDS) * SAMPLE_RATE), dtype=np.float32)

    speech = np.concatenate([pause(), *(part for sound in said for part in (sound, pause()))])
    frames = face.film(mouth_openings(speech, rate, lag_seconds), random).frames
    camera = 0.5 * speech + _HISS_RMS * random.standard_normal(len(speech))
    write_video(path, frames, rate, camera.astype(np.float32))
