"""Finding the column of a table that holds the true labels."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from asvadv.data.cells import flag_of, sample
from asvadv.data.choices import Choices
from asvadv.data.labels import BONAFIDE, SPOOF, label_of
from asvadv.data.sheet import Sheet
from asvadv.errors import AsvadvError

# Objects, so that millions of rows share a few strings.
Strings = NDArray[np.object_]
Vocabulary = Mapping[str, str]
_PREDICTION = re.compile("pred|deci|output|accept|hyp|guess")
_MAYBE_PREDICTION = re.compile("result|verdict|system|estim|detect|infer|model|answer|hat$")
_TRUTH = re.compile("truth|true|gold|actual|^ref|^gt|gt$|^y$|^targettype$|^expected")
_LABEL = re.compile("label|key")
# Two classes, and a damaged label that should be reported.
_MAX_NUMBERED_LABELS = 3
_BOOLEANS = {"true": "1", "false": "0"}


class _Rank(IntEnum):
    """How likely a column is to hold the truth, the likeliest first."""

    TRUTH = 0
    LABELS = 1
    NUMBERS = 2
    PREDICTIONS = 3
    DOUBTFUL = 4


@dataclass(frozen=True)
class _Reading:
    """``classes`` has the class of each distinct cell, or None where the cell is no label."""

    column: int
    classes: Mapping[str, str | None]
    share: float

    @property
    def is_whole(self) -> bool:
        return all(self.classes.values())

    @property
    def has_words(self) -> bool:
        return any(map(label_of, self.classes))

    def labels(self, sheet: Sheet) -> Strings:
        return sheet.columns[self.column].to_array(self.classes.__getitem__, object)


def find_labels(
    sheet: Sheet,
    classes: Sequence[str],
    vocabularies: Sequence[Vocabulary],
    score_column: int | None,
    choices: Choices,
) -> tuple[int, Strings] | None:
    """The column of true labels and each row's class, or None if no column has labels."""
    columns = [
        column
        for column in range(len(sheet.columns))
        if column != score_column and not _PREDICTION.search(sheet.name(column))
    ]
    if choices.label_column:
        columns = [sheet.find(choices.label_column)]
    found = (_read(sheet, column, vocabularies, choices.bonafide_label) for column in columns)
    readings = [reading for reading in found if reading]
    if not readings:
        return None
    # Beside scores, a column of 0 and 1 is as likely to be the truth as one of words.
    words_win = score_column is None or any(_LABEL.search(sheet.name(r.column)) for r in readings)
    ranks = {reading.column: _rank(sheet, reading, words_win) for reading in readings}
    best, *others = sorted(readings, key=lambda r: (ranks[r.column], not r.is_whole, -r.share))
    if not best.is_whole:
        row, cell = next(c for c in enumerate(sheet.columns[best.column]) if not best.classes[c[1]])
        raise sheet.error(row, f"the label '{cell}' is not {' or '.join(classes)}")
    labels = best.labels(sheet)
    for other in others:
        rank = ranks[other.column]
        is_rival = rank <= _Rank.LABELS or rank == ranks[best.column] != _Rank.DOUBTFUL
        is_rival |= rank == _Rank.NUMBERS and score_column is not None
        if is_rival and _disagree(labels, other.labels(sheet)):
            _settle(sheet, best.column, other.column, rank == ranks[best.column], choices)
    if ranks[best.column] != _Rank.TRUTH:
        _refuse_numbered_truth(sheet, columns, best.column, labels, choices)
    return best.column, labels


def word_of(cell: str) -> str:
    """The one spelling of a label: ``Bona-fide`` is ``bonafide``; ``1.0`` and ``True`` are 1."""
    return label_of(cell) or flag_of(cell) or _BOOLEANS.get(cell.lower(), cell.lower())


def _read(
    sheet: Sheet, column: int, vocabularies: Sequence[Vocabulary], bonafide_label: str | None
) -> _Reading | None:
    cells = sheet.columns[column]
    some = Counter(map(word_of, sample(cells)))
    if bonafide_label is not None and len(some) <= _MAX_NUMBERED_LABELS:
        vocabularies = [*_two_classes(some, word_of(bonafide_label), cells.words), *vocabularies]
    readings = []
    for vocabulary in vocabularies:
        share = sum(count for word, count in some.items() if word in vocabulary) / some.total()
        if share < 0.5:
            continue
        classes = {cell: vocabulary.get(word_of(cell)) for cell in cells.words}
        if not any(label_of(cell) and not classes[cell] for cell in classes):  # another task's
            readings.append(_Reading(column, classes, share))
    return max(readings, key=lambda reading: (reading.is_whole, reading.share), default=None)


def _two_classes(some: Counter[str], bonafide: str, cells: frozenset[str]) -> list[Vocabulary]:
    """The commonest other value is the spoofs', and a third is a damaged label."""
    words = set(map(word_of, cells))
    if bonafide not in words or len(words) < 2:
        return []
    return [{bonafide: BONAFIDE, max(sorted(words - {bonafide}), key=some.__getitem__): SPOOF}]


def _rank(sheet: Sheet, reading: _Reading, words_win: bool) -> _Rank:
    heading = sheet.name(reading.column)
    one_class = len(set(reading.classes.values()) - {None}) < 2
    counts = any(cell.isdigit() and not label for cell, label in reading.classes.items())
    # Such as attacks beside 'bonafide', or a count that is mostly or always 1.
    is_doubtful = one_class and not reading.is_whole if reading.has_words else one_class or counts
    if _TRUTH.search(heading):
        return _Rank.TRUTH
    if _MAYBE_PREDICTION.search(heading):
        return _Rank.DOUBTFUL if is_doubtful else _Rank.PREDICTIONS
    if _LABEL.search(heading) and not (one_class and not reading.is_whole):
        return _Rank.LABELS
    if is_doubtful:
        return _Rank.DOUBTFUL
    return _Rank.NUMBERS if words_win and not reading.has_words else _Rank.LABELS


def _refuse_numbered_truth(
    sheet: Sheet, columns: Sequence[int], chosen: int, labels: Strings, choices: Choices
) -> None:
    """The truth may be 0 and 1, which were not read, beside a system's decisions in words."""
    for column in columns:
        cells = sheet.columns[column]
        if not (_TRUTH.search(sheet.name(column)) and sheet.is_flag(column)):
            continue
        if len(set(zip(cells, labels == SPOOF, strict=True))) > len(cells.words) > 1:
            raise AsvadvError(
                f"{sheet.path}: column {sheet.describe(column)} seems to hold the true labels, and "
                f"{sheet.describe(chosen)} disagrees"
                + choices.advice("--bonafide-label", "say which value is bona fide with")
                + choices.advice("--label-column", "choose a column with", "remove the wrong one")
            )


def _disagree(labels: Strings, others: Strings) -> bool:
    return bool((others.astype(bool) & (labels != others)).any())


def _settle(sheet: Sheet, column: int, other: int, is_tie: bool, choices: Choices) -> None:
    """Refuse two columns that are as likely; else say which was passed over."""
    if not is_tie:
        sheet.warnings.append(
            f"{sheet.path}: the true labels were taken from column {sheet.describe(column)}, "
            f"not from {sheet.describe(other)}, which disagrees"
            + choices.advice("--label-column", "to choose, use")
        )
        return
    both = " and ".join(map(sheet.describe, sorted([column, other])))
    raise AsvadvError(
        f"{sheet.path}: columns {both} both hold labels, and disagree"
        + choices.advice(
            "--label-column", "choose the true ones with", "head the true ones 'truth'"
        )
    )
