"""The recordings under a folder, and what else lies there."""

import os
import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from asvadv.data.audio import AUDIO_EXTENSIONS
from asvadv.data.video import VIDEO_EXTENSIONS
from asvadv.files import walk_visible

# A file's folders, and its name without the extension.
Parts = tuple[str, ...]
_TEXT_EXTENSIONS = (
    *("", ".txt", ".csv", ".tsv", ".json", ".jsonl", ".lst", ".list", ".trl", ".gz"),
    *(".md", ".lab", ".db", ".ini", ".phn", ".wrd", ".doc"),
)


class Files(NamedTuple):
    """Absolute paths. ``others`` are neither text nor among the recordings."""

    recordings: dict[Parts, str]
    texts: list[str]
    others: list[str]


def list_files(root: Path) -> Files:
    """Of recordings that differ in their extension alone, the first is taken."""
    root = root.absolute()
    found = Files({}, [], [])
    videos: dict[Parts, str] = {}
    kinds = dict.fromkeys(VIDEO_EXTENSIONS, videos)
    kinds |= dict.fromkeys(AUDIO_EXTENSIONS, found.recordings)
    for folder, names in walk_visible(root):
        above = Path(folder).relative_to(root).parts
        for name in names:
            (stem, extension), path = os.path.splitext(name), os.path.join(folder, name)
            kind = kinds.get(extension.lower())
            if kind is None or kind.setdefault((*above, stem), path) != path:
                (found.texts if extension.lower() in _TEXT_EXTENSIONS else found.others).append(
                    path
                )
    if _are_recordings(videos, found.recordings):
        found.recordings.update(videos)
    else:
        found.others.extend(videos.values())
    return found


def _are_recordings(videos: dict[Parts, str], audio: dict[Parts, str]) -> bool:
    """Videos are, unless they are the pictures of the audio files, or lie apart from those."""
    if not audio or not videos:
        return True
    ends = {parts[-2:] for parts in audio}
    folders = {name for parts in audio for name in parts[:-1]}
    depths, shared = set(map(len, audio)), shared_folders(audio)
    if depths == {len(shared) + 1}:  # the audio may be one speaker's
        shared = shared[:-1]
    return all(
        parts[-2:] not in ends
        and parts[-1] not in folders
        and len(parts) in depths
        and parts[: len(shared)] == shared
        for parts in videos
    )


def shared_folders(files: Iterable[Parts]) -> Parts:
    """The folders that all of the files are under."""
    levels = zip(*{parts[:-1] for parts in files}, strict=False)
    return tuple(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))


def path_parts(name: str) -> Parts:
    """Of a path as any system writes it. Only a recording's extension is dropped."""
    stem, extension = os.path.splitext(name)
    bare = stem if extension.lower() in (*AUDIO_EXTENSIONS, *VIDEO_EXTENSIONS) else name
    return tuple(part for part in bare.replace("\\", "/").split("/") if part not in ("", "."))


def as_id(name: str) -> str:
    """A name in a form that Kaldi's tables can hold."""
    return re.sub(r'\s|^[#",;]', "_", name)


def joined_id(parts: Sequence[str]) -> str:
    return "-".join(map(as_id, parts))
