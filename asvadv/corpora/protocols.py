"""Giving utterances the labels and speakers of a protocol."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from asvadv.corpora.audio_files import as_id
from asvadv.corpora.audio_index import AudioIndex
from asvadv.data import Utterance
from asvadv.data.cells import mostly, sample
from asvadv.data.choices import Choices
from asvadv.data.keys import CM, Key, read_key
from asvadv.data.labels import NONTARGET, label_of
from asvadv.data.sheet import Sheet, read_sheet
from asvadv.data.speaker_column import speaker_column
from asvadv.errors import AsvadvError, some_of


class Labelled(NamedTuple):
    """The listed utterances that have audio, their attacks, and the entries that have none."""

    utterances: list[Utterance]
    attacks: dict[str, str]
    missing: list[str]
    names_speakers: bool
    warnings: list[str]


def apply_protocol(path: Path, index: AudioIndex, choices: Choices) -> Labelled:
    key = read_key(read_sheet(path), CM, choices)
    sheet = key.sheet
    column, found = _audio_column(key, index)
    speakers, labels = _speakers(sheet, column), key.labels.tolist()
    labelled: dict[str, tuple[int, Utterance]] = {}
    rows = key.rows().tolist()
    entries = sheet.columns[column].take(rows)
    for row, entry in zip(rows, entries, strict=True):
        named = found.get(entry, [])
        if len({utterance.audio for utterance in named}) > 1:
            raise sheet.error(row, ambiguity(entry, named))
        for utterance in named:
            first, earlier = labelled.get(utterance.id, (row, utterance))
            if labels[first] != labels[row]:
                raise sheet.error(
                    row,
                    f"'{entry}' is {labels[row]}, but {labels[first]} on "
                    f"{sheet.unit} {sheet.lines[first]}",
                )
            speaker = (speakers and speakers[row]) or earlier.speaker
            labelled[utterance.id] = first, replace(utterance, label=labels[row], speaker=speaker)
    if not labelled:
        raise AsvadvError(f"{path}: no utterance of the subset '{choices.subset}' has audio")
    attacks = (
        {} if key.attacks is None else {k: str(key.attacks[n]) for k, (n, _) in labelled.items()}
    )
    missing = [entry for entry in dict.fromkeys(entries) if entry not in found]
    utterances = [utterance for _, utterance in labelled.values()]
    return Labelled(utterances, attacks, missing, bool(speakers), list(sheet.warnings))


def ambiguity(entry: str, named: Sequence[Utterance]) -> str:
    return (
        f"'{entry}' could be any of {len(named)} utterances: {some_of(u.id for u in named)}; "
        "write one of these ids, or give the folder that holds only the listed audio"
    )


def _audio_column(key: Key, index: AudioIndex) -> tuple[int, dict[str, list[Utterance]]]:
    """The column that names the most audio. Numbers are ids only where no names match."""
    sheet = key.sheet
    best: tuple[int, dict[str, list[Utterance]]] = 0, {}
    columns = list(dict.fromkeys([*key.id_columns, *range(len(sheet.columns))]))
    named = [
        c for c in columns if not sheet.is_numeric(c) and not mostly(label_of, sheet.columns[c])
    ]
    has_names = any(2 * sheet.columns[c].distinct > len(sheet) for c in named)
    numbered = [
        c
        for c in columns
        if sheet.is_numeric(c)
        and not sheet.is_flag(c)
        and not (has_names and sheet.is_row_number(c))
    ]
    for candidates in named, numbered:
        for column in candidates:
            if len(found := index.match(sheet.columns[column])) > len(best[1]):
                best = column, found
            if len(found) >= min(len(sheet), len(index)):
                break
        if best[1]:
            return best
    example = sheet.columns[columns[0]][0]
    raise sheet.error(0, f"none of its utterances, such as '{example}', {index.contrast()}")


def _speakers(sheet: Sheet, audio_column: int) -> list[str] | None:
    if (column := speaker_column(sheet, audio_column)) is None:
        return None
    names = ["" if name == "-" else as_id(name) for name in sheet.columns[column]]
    for cells in sheet.columns:  # a verifier's protocol names who is claimed, not who speaks
        if NONTARGET in map(label_of, set(sample(cells))):
            names = [
                "" if label_of(c) == NONTARGET else n for c, n in zip(cells, names, strict=True)
            ]
    return names
