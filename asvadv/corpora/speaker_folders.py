"""Any corpus that keeps each speaker's recordings under one folder."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from asvadv.corpora.audio_files import Parts, as_id, joined_id, list_files, shared_folders
from asvadv.corpora.speaker_levels import SpeakersNotFound, find_levels, is_no_person
from asvadv.data import Utterance
from asvadv.data.speaker_column import SEX
from asvadv.errors import AsvadvError, some_of

VOXCELEB_SPEAKER = re.compile(r"id\d{5}")


class Speakers(NamedTuple):
    """Each file's speaker; where the names came from, as words that follow "from"; and warnings."""

    names: dict[Parts, str]
    origin: str
    warnings: list[str]


def find_utterances(root: Path, speaker_depth: int | None = None) -> list[Utterance]:
    """The recordings under ``root``, each with its speaker."""
    files = list_files(root).recordings
    ids, speakers = utterance_ids(files, speaker_depth), find_speakers(files, speaker_depth)
    return [Utterance(ids[parts], speakers.names[parts], path) for parts, path in files.items()]


def utterance_ids(files: Collection[Parts], level: int | None) -> dict[Parts, str]:
    """Each path below the folders that all share, joined by dashes.

    Where the speaker's folder is given, or known by its name, the id starts there.
    """
    shared, ids = len(shared_folders(files)), {}
    for parts in files:
        known = min(level, len(parts)) - 1 if level else _known_speaker(parts)
        names = parts[shared if known is None else known :]
        ids[parts] = joined_id(names[-1:] if _is_librispeech(names) else names)
    if level and len(set(ids.values())) < len(ids):  # such as train/ann/1 and test/ann/1
        return {parts: joined_id(parts[shared:]) for parts in files}
    return ids


def find_speakers(files: Mapping[Parts, str], level: int | None) -> Speakers:
    """``level`` counts folders from the root to a speaker's, so 1 for ``root/<speaker>``.

    Without it, VoxCeleb's, CN-Celeb's and LibriSpeech's speakers are known by their names, and
    the level of others is found.
    """
    warnings: list[str] = []
    in_names = {} if level else {p: name for p in files if (name := _speaker_in_name(p))}
    if level:
        places = {parts: level - 1 for parts in files if level < len(parts)}
    else:
        places = {p: place for p in files if (place := _known_speaker(p)) is not None}
        rest = [parts for parts in files if parts not in places and parts not in in_names]
        found, warnings = find_levels(rest, len(shared_folders(files)))
        places |= found
    if loose := [path for p, path in files.items() if p not in places and p not in in_names]:
        raise SpeakersNotFound(
            f"{len(loose)} file(s) are in no speaker's folder, or there is but one speaker: "
            + some_of(loose)
        )
    levels = " and ".join(map(str, sorted({place + 1 for place in places.values()})))
    origins = [f"the folders at level {levels}"] * bool(places) + ["file names"] * bool(in_names)
    return Speakers(in_names | _names(places), " and from ".join(origins), warnings)


def check_level(level: int | None) -> None:
    if level is not None and level < 1:
        raise AsvadvError(f"the level of the speakers' folders must be 1 or more, not {level}")


def _names(places: Mapping[Parts, int]) -> dict[Parts, str]:
    """One name is one person, but ``female/01`` is not ``male/01``."""
    above = {parts: parts[:place] for parts, place in places.items()}
    sex_of = {folders: list(filter(SEX.fullmatch, folders))[-1:] for folders in set(above.values())}
    sexes: dict[str, set[bool]] = defaultdict(set)
    for parts, place in places.items():
        sexes[parts[place]].update(name.lower()[0] in "fw" for name in sex_of[above[parts]])
    return {
        parts: joined_id([*sex_of[above[parts]] * (len(sexes[parts[place]]) > 1), parts[place]])
        for parts, place in places.items()
    }


def _known_speaker(parts: Parts) -> int | None:
    if _is_librispeech(parts[-3:]):
        return len(parts) - 3
    return next((n for n, part in enumerate(parts[:-1]) if VOXCELEB_SPEAKER.fullmatch(part)), None)


def _speaker_in_name(parts: Parts) -> str | None:
    """As in CN-Celeb's ``eval/test/id00800-singing-01-001``."""
    name = parts[-1].partition("-")[0]
    if not VOXCELEB_SPEAKER.fullmatch(name) or _known_speaker(parts) is not None:
        return None
    return as_id(name) if all(map(is_no_person, parts[-2:-1])) else None


def _is_librispeech(parts: Parts) -> bool:
    return len(parts) == 3 and parts[2].startswith(f"{parts[0]}-{parts[1]}-")
