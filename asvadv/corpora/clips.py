"""A folder of talking-face clips: their speakers, where each one's speech lies, and swaps."""

import os
from collections.abc import Iterator, Mapping
from itertools import permutations
from pathlib import Path

import numpy as np

from asvadv.corpora.audio_files import Parts, as_id, joined_id, shared_folders
from asvadv.data import Utterance
from asvadv.data.audio import Samples
from asvadv.data.labels import BONAFIDE
from asvadv.data.video import SAMPLES_PER_FRAME, VIDEO_EXTENSIONS
from asvadv.errors import AsvadvError
from asvadv.files import walk_visible

_BACKGROUND_PERCENTILE = 10
_MAX_RANGE_DB = 50


def find_clips(root: Path) -> list[Utterance]:
    """Each video under ``root``. Its speaker is its top folder, or one for all if there is none."""
    if not root.is_dir():
        raise AsvadvError(f"{root}: is no folder of clips")
    paths: dict[Parts, str] = {}
    for folder, names in walk_visible(root):
        for stem, extension in map(os.path.splitext, names):
            if extension.lower() in VIDEO_EXTENSIONS:
                parts = *Path(folder).relative_to(root).parts, stem
                paths.setdefault(parts, os.path.join(folder, stem + extension))
    if not paths:
        raise AsvadvError(f"{root}: holds no video, such as .mp4 or .mpg files")
    shared, clips = shared_folders(paths), []
    for parts, path in paths.items():
        own = parts[len(shared) :]
        own = own if len(own) > 1 else ((root.name, *shared)[-1], *own)
        clips.append(Utterance(joined_id(own), as_id(own[0]), path, label=BONAFIDE))
    return clips


def speech_frames(sound: Samples) -> tuple[int, int] | None:
    """The first and the last video frame whose sound is nearer to the loudest than to the quiet."""
    count = len(sound) // SAMPLES_PER_FRAME
    if not count or not sound.any():
        return None
    # The difference of neighbouring samples has no hum or rumble.
    sharp = np.diff(sound, prepend=sound[0])[: count * SAMPLES_PER_FRAME].reshape(count, -1)
    levels = 10 * np.log10(np.square(sharp, dtype=np.float64).mean(1) + 1e-20)
    background = max(np.percentile(levels, _BACKGROUND_PERCENTILE), levels.max() - _MAX_RANGE_DB)
    loud = np.flatnonzero(levels >= (background + levels.max()) / 2)
    return int(loud[0]), int(loud[-1])


def swaps(durations: Mapping[str, int], count: int) -> Iterator[tuple[str, str]]:
    """Pairs of a picture and another clip's sound, of like duration: ``count`` for each picture.

    A clip gives its sound as often as its picture. So the swapped sounds are just the genuine ones
    again, and nothing can be told from them. Too few clips give fewer pairs.
    """
    ordered = sorted(durations, key=lambda key: (durations[key], key))
    groups = np.array_split(np.arange(len(ordered)), max(1, len(ordered) // (count + 1)))
    for group in groups:
        for place, other in permutations(range(len(group)), 2):
            if (other - place) % len(group) <= count:
                yield ordered[group[place]], ordered[group[other]]
