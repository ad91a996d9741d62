"""VoxCeleb's face tracks, the videos that they refer to, and synthetic ones."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asvadv.corpora import SYNTHETIC_MARK
from asvadv.data import Utterance, read_audio
from asvadv.data.cells import as_float, is_number
from asvadv.data.faces import Boxes, bridged
from asvadv.data.video import FRAME_RATE, SAMPLES_PER_FRAME, write_video
from asvadv.errors import AsvadvError
from asvadv.files import read_text, replacing, walk_visible, write_text

# VoxCeleb1's boxes are in pixels of a picture this high; VoxCeleb2's are shares of it.
TRACK_HEIGHT = 360
_MOST_FRAMES = 3600 * FRAME_RATE
_PAUSE_FRAMES = 3


class Track(NamedTuple):
    """A box for each frame from ``first`` on, as the file gives it."""

    first: int
    boxes: Boxes

    def shares(self, width: int, height: int, track_height: int) -> Boxes:
        """The boxes as shares of a picture of that size."""
        if self.boxes[:, 2:].max() < 2:
            return self.boxes
        return self.boxes / np.tile([track_height * width / height, track_height], 2)


def read_track(path: Path) -> Track:
    """Rows of ``FRAME X Y W H`` under a header. Frames that are left out are bridged."""
    rows: dict[int, list[float]] = {}
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        fields = re.findall(r'[^\s,;|"]+', line)
        if not fields or fields[0].startswith("#") or not (rows or fields[0].isdigit()):
            continue
        values = [as_float(field) if is_number(field) else np.nan for field in fields]
        if len(values) != 5 or not np.isfinite(values).all() or not fields[0].isdigit():
            raise AsvadvError(f"{path}:{number}: expected the five numbers FRAME X Y W H")
        if min(values[3:]) <= 0:
            raise AsvadvError(f"{path}:{number}: the box has no width or no height")
        rows[int(values[0])] = values[1:]
    if not rows:
        raise AsvadvError(f"{path}: has no rows of FRAME X Y W H")
    frames = sorted(rows)
    first, count = frames[0], frames[-1] - frames[0] + 1
    if count > _MOST_FRAMES:
        raise AsvadvError(f"{path}: frames {first} to {frames[-1]} span more than an hour")
    known = np.array([rows[frame] for frame in frames])
    return Track(first, bridged([frame - first for frame in frames], known, count))


class FilesByEnd:
    """The files of some kinds under some folders, found by how their paths end."""

    def __init__(self, roots: Sequence[Path], extensions: Sequence[str]) -> None:
        self._files: dict[tuple[str, ...], Path | None] = {}
        for root in dict.fromkeys(root.absolute() for root in roots):
            for folder, names in walk_visible(root):
                for stem, extension in map(os.path.splitext, names):
                    if extension.lower() in extensions:
                        self._add((*Path(folder).parts, stem), Path(folder, stem + extension))

    def __bool__(self) -> bool:
        return bool(self._files)

    def _add(self, parts: tuple[str, ...], path: Path) -> None:
        for depth in 1, 2, 3:
            known = self._files.setdefault(parts[-depth:], path)
            if known and known.parent != path.parent:
                self._files[parts[-depth:]] = None  # it could be either

    def get(self, *parts: str) -> Path | None:
        """The one file whose path ends in these parts, its extension aside."""
        return self._files.get(parts)


def synthesize(folder: Path, utterances: Sequence[Utterance], seed: int) -> None:
    """Film each speaker's utterances: ``video/<id>/<video>.mp4``, with tracks under ``txt``."""
    from asvadv.corpora.talking_faces import HEIGHT, WIDTH, make_faces, mouth_openings

    random = np.random.default_rng(seed)
    speakers = sorted({utterance.speaker for utterance in utterances})
    faces = dict(zip(speakers, make_faces(len(speakers), random), strict=True))
    by_video: dict[tuple[str, str], list[Path]] = {}
    for utterance in utterances:
        path = Path(utterance.audio)
        by_video.setdefault((utterance.speaker, path.parent.name), []).append(path)
    with replacing(folder) as root:
        for number, ((speaker, video), paths) in enumerate(by_video.items()):
            sounds = [read_audio(path) for path in paths]
            counts = [len(sound) // SAMPLES_PER_FRAME + 1 for sound in sounds]
            firsts = np.cumsum([0, *counts]) + _PAUSE_FRAMES * np.arange(1, len(counts) + 2)
            speech = np.zeros(firsts[-1] * SAMPLES_PER_FRAME, dtype=np.float32)
            for sound, first in zip(sounds, firsts, strict=False):
                speech[first * SAMPLES_PER_FRAME :][: len(sound)] = sound
            rate = 30 if number % 4 == 3 else FRAME_RATE
            film = faces[speaker].film(mouth_openings(speech, rate), random)
            write_video(root / "video" / speaker / f"{video}.mp4", film.frames, rate, speech)
            pixels = film.boxes * np.tile([TRACK_HEIGHT * WIDTH / HEIGHT, TRACK_HEIGHT], 2)
            for path, first, count in zip(paths, firsts, counts, strict=False):
                rows = [
                    " \t".join([f"{n:06d}", *(f"{v:.0f}" for v in pixels[n * rate // FRAME_RATE])])
                    for n in range(first, first + count)
                ]
                head = [f"Identity  : \t{speaker}", f"Reference : \t{video}", ""]
                text = "\n".join([*head, "FRAME \tX \tY \tW \tH ", *rows, ""])
                write_text(root / "txt" / speaker / video / f"{path.stem}.txt", text)
        write_text(root / SYNTHETIC_MARK, "Synthetic faces made by asvadv, not VoxCeleb.\n")
