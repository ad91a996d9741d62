"""AVspoof (Ergunay and others, 2015) and BTAS 2016 (Korshunov and others): lists and names.

A stem is a recording's path in AVspoof, such as ``genuine/male/m001/sess1/laptop/read/sentence01``.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from asvadv.data import Utterance
from asvadv.data.audio import AUDIO_EXTENSIONS
from asvadv.data.labels import BONAFIDE, SPOOF, label_of
from asvadv.errors import AsvadvError
from asvadv.files import read_text

HOME_PAGE = "https://www.idiap.ch/en/scientific-research/data/avspoof"
LISTS_PAGE = "https://pypi.org/project/bob.db.avspoof/"
PARTS = ("train", "dev", "test")
NO_ATTACK = "-"
SPEAKER = re.compile(r"[mf]\d{3}")
_KINDS = ("real", "attack")
_CONVERTED = re.compile(r"(?P<source>[mf]\d{3})_(?P<sentence>.+)_[mf]\d{3}")
_MATCHED_NAMES = "btas2016-testset-match-names.txt"
_WAV = re.compile(r"\.wav$", re.IGNORECASE)


class Entry(NamedTuple):
    """A listed recording; its audio may be absent."""

    utterance: Utterance
    stem: str
    attack: str


@dataclass(frozen=True)
class Release:
    """Where the audio is, and the folders in which lists may be."""

    root: Path
    list_folders: Sequence[Path]
    lists_read: list[Path] = field(default_factory=list)

    @classmethod
    def find(cls, root: Path, list_dir: Path | None) -> "Release":
        """The corpus in ``root``, or in a folder of it."""
        root = root.parent if root.is_file() else root  # beside a manifest
        below = sorted(path for path in root.iterdir() if not path.name.startswith("."))
        has_audio = (f for f in (root, *below) if (f / "genuine").is_dir() or (f / "dev").is_dir())
        audio = next(has_audio, root)
        places = ("", "lists", "protocols", *PARTS)
        tops = dict.fromkeys([list_dir] if list_dir else [audio, root])
        return cls(audio.absolute(), [top / place for top in tops for place in places])

    def read(self, part: str) -> list[Entry]:
        """A partition, from BTAS 2016's lists if they are there, else from AVspoof's."""
        originals, anchors = self._test_key() if part == "test" else ({}, set())
        entries: dict[str, Entry] = {}
        for kind in _KINDS:
            for place, before, name, after in _listed_files(self._list(part, kind)):
                stem = originals.get(name, name)
                if stem not in anchors:
                    entry = self._entry(place, part, kind, name, stem, before, after)
                    if entries.setdefault(entry.utterance.id, entry) != entry:
                        raise AsvadvError(f"{place}: '{name}' is listed twice, in different ways")
        return list(entries.values())

    def _entry(
        self, place: str, part: str, kind: str, name: str, stem: str, before: str, after: str
    ) -> Entry:
        folders = stem.split("/")[:-1]
        said = after or (folders[1] if folders[0] == "attacks" and folders[1:] else folders[0])
        if said.lower() == "unknown":
            raise AsvadvError(f"{place}: has no label; the test set needs its derandomized lists")
        if (label_of(said) == BONAFIDE) != (kind == "real"):
            raise AsvadvError(f"{place}: '{name}' is {said}, which is not for a list of {kind}s")
        speaker = next(filter(SPEAKER.fullmatch, folders), before)
        if not speaker:
            raise AsvadvError(f"{place}: '{name}' has no speaker's folder, such as m001")
        audio = _in_any_format(self.root / (part if before else "") / name)
        label, attack = (BONAFIDE, NO_ATTACK) if kind == "real" else (SPOOF, said)
        key = f"{speaker}-{stem.replace('/', '-')}"  # file names alone repeat
        return Entry(Utterance(key, speaker, audio, label=label), stem, attack)

    def _list(self, part: str, kind: str) -> Path:
        names = f"{part}-{kind}-list-derandomized.txt", f"{part}-{kind}-list.txt"
        if path := self._file(*names, avspoof_list(part, kind)):
            return path
        raise AsvadvError(
            f"{self.list_folders[0]}: has neither {names[1]} nor {avspoof_list(part, kind)}; "
            f"AVspoof's lists come with {LISTS_PAGE}, and the setting list_dir names their folder"
        )

    def _file(self, *names: str) -> Path | None:
        paths = (
            f / (name + end) for name in names for f in self.list_folders for end in ("", ".gz")
        )
        found = next(filter(Path.is_file, paths), None)
        self.lists_read.extend([found.absolute()] if found else [])
        return found

    def _test_key(self) -> tuple[dict[str, str], set[str]]:
        """The stems of anonymous test files, and the development files that were hidden there."""
        matched = self._file(_MATCHED_NAMES)
        if matched is None:
            return {}, set()
        originals = {_as_name(other): stem for _, _, stem, other in _listed_files(matched)}
        lists = filter(None, (self._file(f"{kind}-dev-anchors4test.txt") for kind in _KINDS))
        return originals, {stem for path in lists for _, _, stem, _ in _listed_files(path)}


def avspoof_list(part: str, kind: str) -> str:
    return f"{kind}-physical_access-allsupports-{part.replace('dev', 'devel')}.txt"


def source_of(stem: str) -> str | None:
    """The genuine recording that a stem is, or was replayed or converted from."""
    parts = stem.split("/")
    if parts[0] == "genuine":
        return stem
    if parts[0] != "attacks" or len(parts) != 8:
        return None
    if parts[1].startswith("replay"):
        return "/".join(["genuine", *parts[2:]])
    if converted := _CONVERTED.fullmatch(parts[-1]):
        speaker = converted["source"]
        gender = "male" if speaker[0] == "m" else "female"
        return "/".join(["genuine", gender, speaker, *parts[4:7], converted["sentence"]])
    return None


def _listed_files(path: Path) -> Iterator[tuple[str, str, str, str]]:
    """Each line's place, and its first path with the fields before and after it."""
    found = False
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        fields = ["", *re.findall(r'[^\s,;|"]+', line.replace("\\", "/")), ""]
        if len(fields) == 2 or fields[1].startswith("#"):
            continue
        at = next((n for n, cell in enumerate(fields) if re.search(r"\w/\w", cell)), None)
        if at is not None:
            found = True
            yield f"{path}:{number}", fields[at - 1], _as_name(fields[at]), fields[at + 1]
        elif found:  # above the first file, it is a title or a header
            raise AsvadvError(f"{path}:{number}: names no file, such as genuine/male/m001/...")
    if not found:
        raise AsvadvError(f"{path}: lists no files")


def _in_any_format(stem: Path) -> str:
    """The release's ``.wav``, unless only a converted file is there."""
    wav = f"{stem}.wav"
    if os.path.exists(wav) or not os.path.isdir(stem.parent):
        return wav
    others = (f"{stem}{case}" for each in AUDIO_EXTENSIONS for case in (each, each.upper()))
    return next(filter(os.path.exists, others), wav)


def _as_name(cell: str) -> str:
    return _WAV.sub("", cell.removeprefix("./"))
