"""Protocols and trial lists: the class of each trial."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from asvadv.data.cells import flag_of, sample
from asvadv.data.choices import NO_CHOICES, Choices
from asvadv.data.id_columns import likely_ids
from asvadv.data.label_column import Strings, Vocabulary, find_labels, word_of
from asvadv.data.labels import BONAFIDE, NONTARGET, SPOOF, TARGET, label_of
from asvadv.data.sheet import Sheet
from asvadv.data.subsets import Mask, choose_subset

_NO_ATTACK = ("", "-")
_TRIAL_CLASSES = {TARGET: TARGET, NONTARGET: NONTARGET, SPOOF: SPOOF}
_TRIAL_FLAGS = {"1": TARGET, "0": NONTARGET, "-1": NONTARGET}


@dataclass(frozen=True)
class Task:
    """How a kind of trial is listed.

    ``vocabularies`` map a column's words to classes.
    """

    score_heading: str
    ids_per_trial: int
    classes: tuple[str, ...]
    vocabularies: tuple[Vocabulary, ...]


# 0 and 1 are a countermeasure's classes only if the user says which is which: both orders are used.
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
    """``labels`` and ``attacks`` have an entry for each row of the sheet.

    So has ``chosen``, which marks the rows of the subset if one was asked for. ``candidates``
    are all the columns that may hold ids, the likeliest first.
    """

    sheet: Sheet
    labels: Strings
    attacks: Strings | None
    id_columns: list[int]
    candidates: Sequence[int] = ()
    label_column: int | None = None
    chosen: Mask | None = None

    def ids(self) -> list[tuple[str, ...]]:
        return list(zip(*(self.sheet.columns[column] for column in self.id_columns), strict=True))

    def rows(self) -> NDArray[np.intp]:
        """The numbers of the chosen rows."""
        return np.arange(len(self.sheet)) if self.chosen is None else np.flatnonzero(self.chosen)


def find_key(
    sheet: Sheet, task: Task, score_column: int | None = None, choices: Choices = NO_CHOICES
) -> Key | None:
    """The key in a sheet's columns, or None if none of them holds labels."""
    found = find_labels(sheet, task.classes, task.vocabularies, score_column, choices)
    if not found:
        return None
    label_column, labels = found
    others = [c for c in range(len(sheet.columns)) if c not in (label_column, score_column)]
    attack = _find_attacks(sheet, labels, sorted(others, key=lambda c: abs(c - label_column)))
    ids = id_columns(sheet, [column for column in others if column != attack], task)
    attacks = None
    if attack is not None:
        names = {name: name for name in sheet.columns[attack].words}
        attacks = sheet.columns[attack].to_array(names.__getitem__, object)
    chosen = choose_subset(sheet, choices)
    return Key(sheet, labels, attacks, ids[: task.ids_per_trial], ids, label_column, chosen)


def read_key(sheet: Sheet, task: Task, choices: Choices = NO_CHOICES) -> Key:
    """The key of a sheet that must be one."""
    key = find_key(sheet, task, None, choices)
    if key is None:
        cause = f"no column holds the labels {' and '.join(task.classes)}"
        raise sheet.error(0, cause + advice_on_labels(sheet, task, choices))
    return key


def advice_on_labels(sheet: Sheet, task: Task, choices: Choices) -> str:
    """The end of a message that no labels were found, if an option would find them."""
    if choices.label_column:
        return f" in column {sheet.describe(sheet.find(choices.label_column))}" + (
            choices.advice("--bonafide-label", "say which value is bona fide with")
        )
    for column, cells in enumerate(sheet.columns):
        values = set(map(word_of, sample(cells)))
        if any(values <= set(vocabulary) for vocabulary in task.vocabularies) and len(values) > 1:
            found = f"if column {sheet.describe(column)} has the true ones"
            return choices.advice("--label-column", f"{found}, choose it with")
        if len(values) == 2 and all(flag_of(value) or value == "2" for value in values):
            found = f"if they are the {' and '.join(sorted(values))} of column {column + 1}"
            return choices.advice("--bonafide-label", f"{found}, say which is bona fide with")
    return ""


def id_columns(sheet: Sheet, columns: Sequence[int], task: Task) -> list[int]:
    """The columns that may hold ids, the likeliest first."""
    return likely_ids(sheet, columns, task.ids_per_trial)


def _find_attacks(sheet: Sheet, labels: Strings, columns: Sequence[int]) -> int | None:
    """The first column that names something for every spoof, and nothing for other trials."""

    def is_attack(name: str) -> bool:
        return name not in _NO_ATTACK and not label_of(name)

    is_spoof = labels == SPOOF
    if not is_spoof.any():
        return None
    sampled = is_spoof[list(sample(range(len(sheet))))].tolist()
    for column in sorted(columns, key=lambda column: "attack" not in sheet.name(column)):
        cells = sheet.columns[column]
        if list(map(is_attack, sample(cells))) != sampled or cells.distinct == len(cells) > 2:
            continue
        named = set(filter(is_attack, cells.words))
        if named < cells.words and np.array_equal(
            cells.to_array(named.__contains__, bool), is_spoof
        ):
            return column
    return None
