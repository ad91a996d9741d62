"""Any corpus that keeps each speaker's recordings under one folder."""

import os
import re
from collections.abc import Container, Iterable
from pathlib import Path

from asvadv.data import Utterance
from asvadv.data.audio import AUDIO_EXTENSIONS
from asvadv.data.trial_ids import bare_id
from asvadv.errors import AsvadvError, some_of
from asvadv.files import walk_visible

VOXCELEB_SPEAKER = re.compile(r"id\d{5}")


def find_utterances(root: Path, speaker_depth: int | None = None) -> list[Utterance]:
    """The recordings under ``root``. An id is the path from the speaker down, joined by dashes.

    ``speaker_depth`` counts folders from ``root`` to a speaker's, so 1 for ``root/<speaker>``.
    Without it, VoxCeleb's and LibriSpeech's speakers are known by their names, and others are
    the first folders that differ.
    """
    if not root.is_dir():
        raise AsvadvError(f"{root}: no such directory")
    root = root.absolute()
    files: dict[tuple[str, ...], str] = {}
    for folder, names in walk_visible(root):
        above = Path(folder).relative_to(root).parts
        for name in names:
            stem, extension = os.path.splitext(name)
            if extension.lower() in AUDIO_EXTENSIONS:
                files.setdefault((*above, stem), os.path.join(folder, name))
    if not files:
        raise AsvadvError(f"{root}: holds no audio files")
    if speaker_depth is not None and speaker_depth < 1:
        raise AsvadvError(f"speaker_depth must be 1 or more, not {speaker_depth}")
    common = os.path.commonpath([os.path.dirname(path) for path in files.values()])
    shared = len(Path(common).relative_to(root).parts)
    utterances, loose = [], []
    for parts, path in files.items():
        known = speaker_depth - 1 if speaker_depth else _known_speaker(parts)
        names = [_as_id(part) for part in parts[shared if known is None else known :]]
        if len(names) < 2:
            loose.append(path)
        else:
            key = names[-1] if _is_librispeech(names) else "-".join(names)
            utterances.append(Utterance(key, names[0], path))
    if loose:
        raise AsvadvError(
            f"{len(loose)} file(s) are in no speaker's folder, or there is but one speaker: "
            + some_of(loose)
        )
    return utterances


def match_entries(entries: Iterable[str], ids: Container[str]) -> dict[str, str]:
    """The id of each entry of a list that is one, or whose path ends as that utterance's does."""
    matches = {}
    for entry in entries:
        depths = range(1, len(re.split(r"[/\\]", entry)) + 1)
        forms = (entry, *(_as_id(bare_id(entry, depth)) for depth in depths))
        if key := next((form for form in forms if form in ids), None):
            matches[entry] = key
    return matches


def _known_speaker(parts: tuple[str, ...]) -> int | None:
    if _is_librispeech(parts[-3:]):
        return len(parts) - 3
    return next((n for n, part in enumerate(parts[:-1]) if VOXCELEB_SPEAKER.fullmatch(part)), None)


def _is_librispeech(parts: list[str] | tuple[str, ...]) -> bool:
    return len(parts) == 3 and parts[2].startswith(f"{parts[0]}-{parts[1]}-")


def _as_id(name: str) -> str:
    return re.sub(r'\s|^[#",;]', "_", name)
