"""Score files, joined on their protocol or trial list."""

from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asvadv.data.cells import plain_name
from asvadv.data.choices import NO_CHOICES, Choices
from asvadv.data.column import count_distinct, joint_hashes
from asvadv.data.id_columns import side_column
from asvadv.data.join import match_rows
from asvadv.data.keys import Key, Task, advice_on_labels, find_key, id_columns, read_key
from asvadv.data.label_column import Strings
from asvadv.data.sheet import Sheet, read_sheet
from asvadv.data.trial_ids import Rows, count_once, first_rows, id_at
from asvadv.data.trial_speakers import TrialSpeakers, find_trial_speakers
from asvadv.errors import AsvadvError


@dataclass(frozen=True)
class ScoredTrials:
    """``(trials,)`` arrays in the key's order, and what the reader has to say about the files."""

    scores: NDArray[np.float64]
    labels: Strings
    attacks: Strings | None
    warnings: list[str]
    has_own_labels: bool
    speakers: TrialSpeakers | None = None

    def of(self, label: str) -> NDArray[np.float64]:
        return self.scores[self.labels == label]


class ScoreFile:
    """A score file whose rows have been given their classes.

    Without ``key_path`` the labels are the file's own. ``column`` is the heading, or the
    number from 1, of the scores; it is needed only where several columns could be they.
    """

    def __init__(
        self,
        path: Path,
        task: Task,
        key_path: Path | None = None,
        column: str | None = None,
        choices: Choices = NO_CHOICES,
    ) -> None:
        self._sheet = sheet = read_sheet(path)
        place = sheet.find(column) if column else _score_column(sheet, task, choices)
        if column:
            sheet.numbers(place)  # refuses a column of ids, before the join is blamed
        if key_path is None:
            key = _own_key(sheet, task, place, choices)
            listed = self._rows = _own_rows(key, task, place, choices)
        else:
            key = read_key(read_sheet(key_path), task, choices)
            listed, self._rows = key.rows(), _join(key, sheet, task, place, choices)
        scores, labels = sheet.numbers(place)[self._rows], key.labels[listed]
        for label in task.classes:
            if label not in labels:
                where = "" if key.chosen is None else f" in the subset '{choices.subset}'"
                raise AsvadvError(
                    f"{key.sheet.path}: a class is missing: there are no {label} trials{where}"
                )
        speakers = find_trial_speakers(key, listed, sheet, self._rows, task, choices.utt2spk)
        # The key's text is not kept: it is most of the memory.
        self._trials = ScoredTrials(
            scores,
            labels,
            None if key.attacks is None else key.attacks[listed],
            list(dict.fromkeys([*key.sheet.warnings, *sheet.warnings])),
            key_path is None,
            speakers,
        )

    def trials(self) -> ScoredTrials:
        return self._trials

    def scores_under(self, heading: str) -> NDArray[np.float64] | None:
        """The scores in another column, in the order of ``trials``, if there are such."""
        for column in range(len(self._sheet.columns)):
            if self._sheet.name(column) == plain_name(heading) and self._sheet.is_numeric(column):
                return self._sheet.numbers(column)[self._rows]
        return None


def _score_column(sheet: Sheet, task: Task, choices: Choices) -> int:
    everything = range(len(sheet.columns))
    for heading in plain_name(task.score_heading), "score", "scores":
        if len(headed := [c for c in everything if sheet.name(c) == heading]) == 1:
            return headed[0]
    ids = list(map(sheet.find, choices.id_columns))
    columns = [c for c in everything if sheet.is_numeric(c) and c not in ids]
    if not columns:
        raise sheet.error(0, "no column holds numbers; is this the protocol, or a header alone?")
    columns = [c for c in columns if not (sheet.is_flag(c) or sheet.is_row_number(c))] or columns
    # Whole numbers before the first fractions are ids.
    columns = list(dropwhile(lambda column: not sheet.is_fractional(column), columns)) or columns
    if len(columns) > 1:
        count = "two" if len(columns) == 2 else len(columns)
        raise AsvadvError(
            f"{sheet.path}: the scores are ambiguous: each {sheet.unit} holds {count} numbers that "
            f"could be its score, in column {' or '.join(map(sheet.describe, columns))}; "
            f"head it '{task.score_heading}'" + choices.advice("--column", "or choose it with")
        )
    return columns[0]


def _own_key(sheet: Sheet, task: Task, score_column: int, choices: Choices) -> Key:
    key = find_key(sheet, task, score_column, choices)
    if key is None:
        option = "--protocol" if task.ids_per_trial == 1 else "--trials"
        raise AsvadvError(
            f"{sheet.path}: no column holds the true labels ({', '.join(task.classes)})"
            + advice_on_labels(sheet, task, choices)
            + choices.advice(option, "name a file that has them with")
        )
    return key


def _own_rows(key: Key, task: Task, score_column: int, choices: Choices) -> Rows:
    """The chosen rows of a file with its own labels, each trial once."""
    sheet, rows = key.sheet, key.rows()
    columns = list(map(sheet.find, choices.id_columns)) or key.id_columns
    if len(columns) < task.ids_per_trial:
        return rows
    if (side := side_column(sheet)) is not None:
        columns = [*columns, side]
    ids = joint_hashes(sheet.columns[column].hashes for column in columns)
    if key.chosen is not None:  # the rows of other subsets repeat nothing
        ids = np.where(key.chosen, ids, np.arange(len(ids)))
    distinct = count_distinct(ids[rows])
    if distinct == len(rows):
        return rows
    firsts, scores = first_rows(ids), sheet.numbers(score_column)
    # A column of speakers repeats too, but each speaker has trials of several classes.
    one_class_each = (key.labels == key.labels[firsts]).all() and distinct > len(task.classes)
    if not (choices.id_columns or 2 * distinct >= len(rows) or one_class_each):
        return rows
    count_once(sheet, columns, firsts, {"score": scores, "label": key.labels})
    return rows[firsts[rows] == rows]


def _join(key: Key, sheet: Sheet, task: Task, score_column: int, choices: Choices) -> Rows:
    others = [column for column in range(len(sheet.columns)) if column != score_column]
    columns = list(map(sheet.find, choices.id_columns)) or id_columns(sheet, others, task)
    rows = match_rows(key, sheet, score_column, columns, choices)
    if rows is not None:
        return rows
    own = find_key(sheet, task, score_column, Choices(bonafide_label=choices.bonafide_label))
    if (own.id_columns if own else columns) and key.id_columns:
        ours = " ".join(id_at(sheet, columns[: task.ids_per_trial], 0))
        theirs = " ".join(id_at(key.sheet, key.id_columns, 0))
        advice = ""
        if len(columns) > task.ids_per_trial:
            advice = choices.advice("--id-column", "if another column has the ids, name it with")
        raise AsvadvError(
            f"{sheet.path}: none of its ids, such as '{ours}', is in {key.sheet.path}, which "
            f"begins with '{theirs}'{advice}; are they of the same partition and form?"
        )
    listed = key.rows()
    rows = listed if len(sheet) == len(key.sheet) else np.arange(len(sheet))
    if len(rows) != len(listed):
        raise AsvadvError(
            f"{sheet.path}: there are no ids to join on, and its {len(sheet)} rows cannot be "
            f"the {len(listed)} trials of {key.sheet.path} in order"
        )
    if own and len(differing := rows[own.labels[rows] != key.labels[listed]]):
        raise sheet.error(
            differing[0], f"there are no ids to join on, and {key.sheet.path} has another label"
        )
    if not own:
        sheet.warnings.append(
            f"{sheet.path}: there are no ids to join on, so the rows were taken in the order "
            f"of {key.sheet.path}"
        )
    return rows
