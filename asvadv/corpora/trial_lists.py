"""Trial lists and enrolment lists, joined on the utterances that they name."""

import re
from collections.abc import Container, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from asvadv import limits
from asvadv.corpora.audio_files import as_id
from asvadv.corpora.audio_index import AudioIndex
from asvadv.corpora.protocols import ambiguity
from asvadv.data import Trial, Utterance
from asvadv.data.choices import NO_CHOICES, Choices
from asvadv.data.keys import ASV, read_key
from asvadv.data.labels import SPOOF, TARGET
from asvadv.data.sheet import read_sheet
from asvadv.errors import AsvadvError
from asvadv.files import read_text


class Joined(NamedTuple):
    """The trials that have audio, by id, and the utterances that enrol a speaker in them.

    ``ids`` has the entries that have audio, and ``missing`` the others.
    """

    trials: list[Trial]
    enrolling: list[Utterance]
    ids: dict[str, str]
    missing: list[str]


def read_trials(
    path: Path, choices: Choices = NO_CHOICES, spoofs: set[str] | None = None
) -> tuple[list[Trial], list[str]]:
    """The target and nontarget trials, their entries as written, and the reader's warnings.

    With ``spoofs``, spoof trials are kept as nontarget ones, and that set gets their test sides.
    """
    key = read_key(read_sheet(path), ASV, replace(choices, bonafide_label=None))
    if len(key.id_columns) != 2:
        raise key.sheet.error(0, "expected '<1|0> <enrolment file> <test file>'")
    rows, warnings = key.rows().tolist(), list(key.sheet.warnings)
    labels = key.labels[rows].tolist()
    enrols, tests = (key.sheet.columns[column].take(rows) for column in key.id_columns)
    trials = [
        Trial(enrol, test, label == TARGET)
        for enrol, test, label in zip(enrols, tests, labels, strict=True)
        if label != SPOOF or spoofs is not None
    ]
    if spoofs is not None:
        spoofs.update(test for test, label in zip(tests, labels, strict=True) if label == SPOOF)
    if not trials:
        raise AsvadvError(f"{path}: lists no target or nontarget trials")
    if left_out := len(labels) - len(trials):
        warnings.append(
            f"{path.name}: {left_out} spoof trial(s) were left out; a verifier is measured on "
            "target and nontarget trials."
        )
    return trials, warnings


def read_enrolments(paths: Sequence[Path]) -> dict[str, list[str]]:
    """``<speaker> <utterance>,<utterance>...``, on one line for each speaker or on several."""
    enrolments: dict[str, list[str]] = {}
    for path in paths:
        lines = read_text(path, limits.LONG_LINE_BYTES).split("\n")
        rows = [row for line in lines if (row := re.findall(r'[^\s,;|"]+', line))]
        for speaker, *entries in (row for row in rows if not row[0].startswith("#")):
            enrolments.setdefault(speaker, []).extend(entries)
    return enrolments


def join_trials(
    path: Path,
    trials: Sequence[Trial],
    index: AudioIndex,
    speakers: Container[str] = (),
    enrolments: dict[str, list[str]] | None = None,
) -> Joined:
    """A trial enrols an entry of ``enrolments``, else an utterance, else one of ``speakers``."""
    sides = dict.fromkeys(trial.enrol for trial in trials)
    models = {name: own for name, own in (enrolments or {}).items() if name in sides and own}
    entries = [name for name in sides if name not in models]
    entries += [trial.test for trial in trials] + [name for own in models.values() for name in own]
    found = index.match(entries)
    for entry, named in found.items():
        if len(named) > 1:
            raise AsvadvError(f"{path}: {ambiguity(entry, named)}")
    ids = {entry: named[0].id for entry, named in found.items()}
    enrolled = {name: as_id(name) for name in sides if as_id(name) in speakers}
    enrolled = {name: key for name, key in (enrolled | ids).items() if name not in models}
    tested = {ids.get(trial.test) for trial in trials}
    enrolling: dict[str, Utterance] = {}
    for name, own in models.items():
        present = {ids[entry]: found[entry][0] for entry in own if entry in found}
        if present and len(own) == 1:
            enrolled[name] = ids[own[0]]
            continue
        for key, utterance in present.items():
            if key in tested or key in enrolling:
                raise AsvadvError(
                    f"{path}: '{key}' enrols {name}, and is also tested or enrols another; an "
                    "enrolment of several utterances must have them to itself"
                )
            enrolled[name], enrolling[key] = as_id(name), replace(utterance, speaker=as_id(name))
    kept = [Trial(enrolled[a], ids[b], same) for a, b, same in trials if a in enrolled and b in ids]
    missing = sorted({entry for entry in entries if entry not in ids and entry not in enrolled})
    return Joined(kept, list(enrolling.values()), ids, missing)
