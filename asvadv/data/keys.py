"""Protocols and trial lists: the class of each trial."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from asvadv.data.cells import flag_of, sample
from asvadv.data.labels import BONAFIDE, NONTARGET, SPOOF, TARGET, label_of
from asvadv.data.sheet import Sheet
from asvadv.errors import AsvadvError

Strings = NDArray[np.str_]
_NO_ATTACK = ("", "-")
_GENDERS = {"m", "f", "male", "female"}
_PREDICTION = re.compile("pred|deci|output|accept|hyp|guess")
_TRUTH = re.compile("label|key|truth")
_TRIAL_CLASSES = {TARGET: TARGET, NONTARGET: NONTARGET, SPOOF: SPOOF}
_TRIAL_FLAGS = {"1": TARGET, "0": NONTARGET, "-1": NONTARGET, "true": TARGET, "false": NONTARGET}


@dataclass(frozen=True)
class Task:
    """How a kind of trial is listed.

    ``vocabularies`` map a column's words to classes.
    """

    score_heading: str
    ids_per_trial: int
    classes: tuple[str, ...]
    vocabularies: tuple[Mapping[str, str], ...]


# 0 and 1 are not taken for a countermeasure's classes: the field uses both orders.
CM = Task(
    "cm-score",
    1,
    (BONAFIDE, SPOOF),
    ({BONAFIDE: BONAFIDE, SPOOF: SPOOF}, {TARGET: BONAFIDE, NONTARGET: BONAFIDE, SPOOF: SPOOF}),
)
ASV = Task("asv-score", 2, (TARGET, NONTARGET), (_TRIAL_CLASSES, _TRIAL_FLAGS))
SASV = Task("sasv-score", 2, (TARGET, NONTARGET, SPOOF), (_TRIAL_CLASSES,))


@dataclass(frozen=True)
class Key:
    """``labels`` and ``attacks`` have an entry for each row of the sheet."""

    sheet: Sheet
    labels: Strings
    attacks: Strings | None
    id_columns: list[int]

    def ids(self) -> list[tuple[str, ...]]:
        return list(zip(*(self.sheet.columns[column] for column in self.id_columns), strict=True))


def find_key(sheet: Sheet, task: Task, score_column: int | None = None) -> Key | None:
    """The key in a sheet's columns, or None if none of them holds labels."""
    free = [column for column in range(len(sheet.columns)) if column != score_column]
    found = _find_labels(sheet, task, free)
    if not found:
        return None
    label_column, labels = found
    others = [column for column in free if column != label_column]
    attack = _find_attacks(sheet, labels, sorted(others, key=lambda c: abs(c - label_column)))
    ids = id_columns(sheet, [column for column in others if column != attack], task)
    attacks = None if attack is None else np.array(sheet.columns[attack])
    return Key(sheet, labels, attacks, ids[: task.ids_per_trial])


def read_key(sheet: Sheet, task: Task) -> Key:
    """The key of a sheet that must be one."""
    key = find_key(sheet, task)
    if key is None:
        raise sheet.error(0, f"no column holds the labels {' and '.join(task.classes)}")
    if any({"eval", "progress"} <= set(sample(cells)) for cells in sheet.columns):
        sheet.warnings.append(
            f"{sheet.path}: its phases, such as 'eval' and 'progress', were pooled; for one "
            "phase's figures, keep only its lines"
        )
    return key


def id_columns(sheet: Sheet, columns: Sequence[int], task: Task) -> list[int]:
    """The columns that may hold ids, the likeliest first."""

    def may_be_ids(column: int) -> bool:
        words = all(label_of(c) or c.lower() in _GENDERS for c in sample(sheet.columns[column]))
        return not (words or sheet.is_fractional(column) or sheet.is_flag(column))

    named = list(filter(may_be_ids, columns))
    named.sort(key=sheet.is_row_number)
    if task.ids_per_trial > 1:
        return named

    def unlikeliness(column: int) -> tuple[bool, int, int]:
        # An utterance differs on every line; on a tie it follows the speaker.
        return sheet.is_row_number(column), -len(set(sheet.columns[column])), column != 1

    return sorted(named, key=unlikeliness)


def _find_labels(sheet: Sheet, task: Task, columns: Sequence[int]) -> tuple[int, Strings] | None:
    truths = [column for column in columns if not _PREDICTION.search(sheet.name(column))]
    nearest: tuple[float, int, Mapping[str, str | None]] | None = None
    whole = {}
    for vocabulary in task.vocabularies:
        for column in truths:
            cells = sheet.columns[column]
            some = sample(cells)
            share = sum(_word(cell) in vocabulary for cell in some) / len(some)
            if share < 0.5:
                continue
            classes = {cell: vocabulary.get(_word(cell)) for cell in set(cells)}
            if all(classes.values()):
                whole[column] = np.array([classes[cell] for cell in cells])
            elif any(label_of(cell) and not classes[cell] for cell in classes):
                continue  # the labels of another task
            elif nearest is None or share > nearest[0]:
                nearest = share, column, classes
    if whole:
        headed = {c: labels for c, labels in whole.items() if _TRUTH.search(sheet.name(c))}
        return _only_truth(sheet, headed or whole)
    if nearest is None:
        return None
    cells = sheet.columns[nearest[1]]
    row = next(row for row, cell in enumerate(cells) if not nearest[2][cell])
    raise sheet.error(row, f"the label '{cells[row]}' is not {' or '.join(task.classes)}")


def _word(cell: str) -> str:
    return label_of(cell) or flag_of(cell) or cell.lower()


def _only_truth(sheet: Sheet, labels: Mapping[int, Strings]) -> tuple[int, Strings]:
    (column, first), *others = labels.items()
    for other, second in others:
        if (first != second).any():
            raise AsvadvError(
                f"{sheet.path}: columns {sheet.describe(column)} and {sheet.describe(other)} both "
                "hold labels, and disagree; give a protocol with the true labels alone"
            )
    return column, first


def _find_attacks(sheet: Sheet, labels: Strings, columns: Sequence[int]) -> int | None:
    """The first column that names something for every spoof, and nothing for other trials."""
    is_spoof = labels == SPOOF
    if not is_spoof.any():
        return None
    for column in sorted(columns, key=lambda column: "attack" not in sheet.name(column)):
        cells = sheet.columns[column]
        if len(names := set(cells)) == len(cells) > 2:
            continue
        blank = {name for name in names if name in _NO_ATTACK or label_of(name)}
        if blank and np.array_equal([cell not in blank for cell in cells], is_spoof):
            return column
    return None
