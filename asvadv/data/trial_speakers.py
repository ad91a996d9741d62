"""Who speaks in each trial of a score file: from a table, a column or the ids."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asvadv.data.cells import mostly, sample
from asvadv.data.column import Column, places_in
from asvadv.data.keys import Key, Task
from asvadv.data.labels import NONTARGET, SPOOF, TARGET, label_of
from asvadv.data.sheet import Sheet
from asvadv.data.speaker_column import headed_speakers, speaker_column
from asvadv.data.speaker_table import SpeakerTable
from asvadv.data.speakers import is_speaker
from asvadv.data.trial_ids import Rows, bare_id
from asvadv.errors import AsvadvError, some_of
from asvadv.metrics.bootstrap import UNKNOWN

Codes = NDArray[np.int32]
# From a cell to a speaker's name, which is empty if there is none.
Rule = Callable[[str], str]
_VOXCELEB = re.compile(r"(?:^|[/\\_-])(id\d{5})(?:$|[/\\_-])")
_ASVSPOOF = re.compile(r"^((?:LA|PA|[TDE])_\d{4})(?:$|-)")
# A published list may have a few wrong labels.
_MAX_SHARE_CONTRADICTED = 0.01
_REMEMBERED_CELLS = 2**18


class TrialSpeakers(NamedTuple):
    """``(trials,)`` numbers in the order of the speakers' names, or ``UNKNOWN``.

    A countermeasure's trials have the same on both sides. ``origin`` follows the word "from".
    """

    enrolled: Codes
    tested: Codes
    origin: str


def find_trial_speakers(
    key: Key, listed: Rows, scores: Sheet, scored: Rows, task: Task, utt2spk: Path | None
) -> TrialSpeakers | None:
    """``listed`` and ``scored`` are the trials' rows in the key and in the score file."""
    search = _Search(key, listed, scores, scored)
    if utt2spk:
        return search.in_table(SpeakerTable(utt2spk), task.ids_per_trial)
    found = search.of_utterances() if task.ids_per_trial == 1 else search.of_pairs()
    return next(filter(None, found), None)


class _Search:
    def __init__(self, key: Key, listed: Rows, scores: Sheet, scored: Rows) -> None:
        self._key, self._listed = key, listed
        self._sheets = [(key.sheet, listed)] + [(scores, scored)] * (scores is not key.sheet)
        self._ids = [key.sheet.columns[column] for column in key.id_columns]
        self._is = {kind: (key.labels == kind)[listed] for kind in (TARGET, NONTARGET, SPOOF)}

    def of_utterances(self) -> Iterator[TrialSpeakers | None]:
        key = self._key
        for sheet, rows in self._sheets:
            is_key = sheet is key.sheet and self._ids
            column = speaker_column(sheet, key.id_columns[0]) if is_key else headed_speakers(sheet)
            if column is not None:
                [codes] = _numbered([sheet.columns[column]], str)
                # A verifier's protocol names who is claimed, not who speaks.
                for cells in sheet.columns:
                    if NONTARGET in map(label_of, set(sample(cells))):
                        is_claim = cells.to_array(lru_cache(_is_nontarget), bool)
                        codes[is_claim] = UNKNOWN
                origin = f"column {sheet.describe(column)} of {sheet.path}"
                yield _if_shared(codes[rows], codes[rows], origin)
        if self._ids and mostly(_VOXCELEB.search, self._ids[0]):
            codes = _numbered(self._ids, partial(_matched, _VOXCELEB))[0][self._listed]
            yield _if_shared(codes, codes, "the ids")

    def of_pairs(self) -> Iterator[TrialSpeakers | None]:
        for sheet, rows in self._sheets:
            headed = [
                c for c in range(len(sheet.columns)) if re.search("spk|speaker", sheet.name(c))
            ]
            if len(headed) == 2:
                first, second = _numbered([sheet.columns[column] for column in headed], str)
                origin = f"columns {' and '.join(map(sheet.describe, headed))} of {sheet.path}"
                yield self._confirmed(first[rows], second[rows], origin)
        for rule in self._likely_rules() if len(self._ids) == 2 else ():
            first, second = (codes[self._listed] for codes in _numbered(self._ids, rule))
            yield self._confirmed(first, second, "the ids")
        sheet = self._key.sheet
        if (column := headed_speakers(sheet)) in self._key.id_columns:
            yield self._claimed(column, str)
        for column in self._key.id_columns:
            if all(map(_ASVSPOOF.match, sample(sheet.columns[column]))):
                yield self._claimed(column, partial(_matched, _ASVSPOOF))

    def _likely_rules(self) -> list[Rule]:
        """Those that a sample bears out. Fewer names come first, since more may be sessions."""
        kinds = (self._listed[self._is[kind]] for kind in (TARGET, NONTARGET))
        rows = [row for own in kinds for row in own[:: len(own) // 100 + 1].tolist()]
        rows.sort()
        same, sides = self._key.labels[rows] == TARGET, [ids.take(rows) for ids in self._ids]
        rules: list[Rule] = [partial(_matched, _VOXCELEB)]
        rules += [partial(part, n) for part in (_folder, _prefix) for n in (1, 2, 3, 4)]
        counted = []
        for rule in rules:
            first, second = (np.array(list(map(rule, side))) for side in sides)
            if rows and ((first == second) == same).mean() > 0.9:
                counted.append((len({*first, *second}), rule))
        return [rule for _, rule in sorted(counted, key=lambda each: each[0])]

    def _confirmed(self, first: Codes, second: Codes, origin: str) -> TrialSpeakers | None:
        """If target trials have one speaker on both sides, and nontarget trials have two."""
        known = (first != UNKNOWN) & (second != UNKNOWN)
        for kind, agrees in (TARGET, first == second), (NONTARGET, first != second):
            own = self._is[kind]
            if (own & ~(known & agrees)).sum() > _MAX_SHARE_CONTRADICTED * own.sum():
                return None
        # No label vouches for a spoof's name, which may be that of its attack.
        if self._is[SPOOF].any():
            people = np.unique([first[~self._is[SPOOF]], second[~self._is[SPOOF]]])
            first, second = (np.where(np.isin(s, people), s, UNKNOWN) for s in (first, second))
        return _if_shared(first, second, origin)

    def _claimed(self, column: int, rule: Rule) -> TrialSpeakers | None:
        """An impostor is known only if the same utterance is also somebody's target trial."""
        sheet, is_target = self._key.sheet, self._is[TARGET]
        enrolled = _numbered([sheet.columns[column]], rule)[0][self._listed]
        tested = np.where(is_target, enrolled, UNKNOWN)
        for other in {*self._key.id_columns} - {column}:
            utterances = sheet.columns[other].hashes[self._listed]
            places = places_in(utterances[is_target], utterances)
            tested = np.where(places < 0, UNKNOWN, enrolled[is_target][places])
            tested[is_target] = enrolled[is_target]
        origin = f"the claimed speakers in column {sheet.describe(column)} of {sheet.path}"
        return _if_shared(enrolled, tested, origin)

    def in_table(self, table: SpeakerTable, ids_per_trial: int) -> TrialSpeakers | None:
        key, path = self._key, table.sheet.path
        if len(self._ids) < ids_per_trial:
            raise AsvadvError(f"{key.sheet.path}: has no ids to look up in --utt2spk {path}")
        [codes], sides = _numbered([table.speakers], str), []
        for ids in self._ids:
            rows = table.rows_of(ids)
            if ids_per_trial > 1:  # a trial may enrol a speaker by name
                rows = np.where(rows < 0, places_in(table.speakers.hashes, ids.hashes), rows)
            rows = rows[self._listed]
            is_excused = self._is[SPOOF] & (ids_per_trial > 1)  # it has the claimed speaker
            if len(missing := self._listed[(rows < 0) & ~is_excused]):
                raise AsvadvError(
                    f"{path}: gives no speaker for {len(missing)} trial(s), such as "
                    f"{some_of(dict.fromkeys(ids.take(missing[:3])))} (see "
                    f"{key.sheet.place(missing[0])}); add them, with '-' for an unknown speaker, "
                    "or leave out --utt2spk"
                )
            sides.append(np.where(rows < 0, UNKNOWN, codes[rows]))
        first, second = sides[0], sides[-1]
        key.sheet.warnings += table.sheet.warnings
        differ = self._is[TARGET] & (first != second) & (np.minimum(first, second) != UNKNOWN)
        if differ.any():
            cause = (
                f"{path}: gives two speakers to {differ.sum()} of {self._is[TARGET].sum()} target "
                f"trials (see {key.sheet.place(self._listed[differ.argmax()])})"
            )
            if differ.sum() > _MAX_SHARE_CONTRADICTED * self._is[TARGET].sum():
                raise AsvadvError(f"{cause}; correct it, or leave out --utt2spk")
            key.sheet.warnings.append(cause)
        if not (found := _if_shared(first, second, str(path))):
            key.sheet.warnings.append(
                f"{path}: was not used, since it has fewer than two speakers for these trials, "
                "or another for each"
            )
        return found


def _if_shared(enrolled: Codes, tested: Codes, origin: str) -> TrialSpeakers | None:
    """One speaker for all, or another for each trial, says nothing of who speaks."""
    other = tested[(tested != UNKNOWN) & (tested != enrolled)]
    counts = np.bincount(np.concatenate([enrolled[enrolled != UNKNOWN], other]))
    is_shared = np.count_nonzero(counts) > 1 and counts.max() > 1
    return TrialSpeakers(enrolled, tested, origin) if is_shared else None


def _numbered(columns: Sequence[Column], rule: Rule) -> list[Codes]:
    """Each cell's speaker, numbered by name so that the order of the rows changes nothing."""
    seen: dict[str, int] = {}

    @lru_cache(_REMEMBERED_CELLS)
    def number(cell: str) -> int:
        return seen.setdefault(" ".join(rule(cell).split()), len(seen))

    found = [cells.to_array(number, np.int32) for cells in columns]
    ranks = {name: rank for rank, name in enumerate(sorted(filter(is_speaker, seen)))}
    codes = np.array([ranks.get(name, UNKNOWN) for name in seen], np.int32)
    return [codes[each] for each in found]


def _is_nontarget(cell: str) -> bool:
    return label_of(cell) == NONTARGET


def _matched(pattern: re.Pattern[str], cell: str) -> str:
    return found[1] if (found := pattern.search(cell)) else ""


def _folder(height: int, cell: str) -> str:
    """The folder so far above the file. An id with no folders may be a speaker's name."""
    parts = cell.replace("\\", "/").split("/")
    return parts[max(0, len(parts) - 1 - height)]


def _prefix(words: int, cell: str) -> str:
    return "-".join(re.split("[-_.]", bare_id(cell))[:words])
