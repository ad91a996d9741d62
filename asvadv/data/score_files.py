"""Score files, joined on their protocol or trial list."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asvadv.data.cells import plain_name
from asvadv.data.keys import Key, Strings, Task, find_key, id_columns, read_key
from asvadv.data.sheet import Sheet, read_sheet
from asvadv.data.trial_ids import index_rows, match_rows
from asvadv.errors import AsvadvError
from asvadv.garbage import uncollected


@dataclass(frozen=True)
class ScoredTrials:
    """``(trials,)`` arrays in the key's order, and what the reader has to say about the files."""

    scores: NDArray[np.float64]
    labels: Strings
    attacks: Strings | None
    warnings: list[str]
    has_own_labels: bool

    def of(self, label: str) -> NDArray[np.float64]:
        return self.scores[self.labels == label]


class ScoreFile:
    """A score file whose rows have been given their classes.

    Without ``key_path`` the labels are the file's own. ``column`` is the heading, or the
    number from 1, of the scores; it is needed only where several columns could be they.
    """

    @uncollected()
    def __init__(
        self, path: Path, task: Task, key_path: Path | None = None, column: str | None = None
    ) -> None:
        self._sheet = sheet = read_sheet(path)
        self._column = _chosen_column(sheet, column) if column else _score_column(sheet, task)
        self._rows: Sequence[int] = range(len(sheet))
        if key_path is None:
            self._key = _own_key(sheet, task, self._column)
        else:
            self._key = read_key(read_sheet(key_path), task)
            self._rows = _join(self._key, sheet, task, self._column)
        for label in task.classes:
            if label not in self._key.labels:
                raise AsvadvError(
                    f"{self._key.sheet.path}: a class is missing: there are no {label} trials"
                )

    def trials(self) -> ScoredTrials:
        key, own = self._key, self._key.sheet is self._sheet
        warnings = list(dict.fromkeys([*key.sheet.warnings, *self._sheet.warnings]))
        return ScoredTrials(self._scores(self._column), key.labels, key.attacks, warnings, own)

    def scores_under(self, heading: str) -> NDArray[np.float64] | None:
        """The scores in another column, in the order of ``trials``, if there are such."""
        for column in range(len(self._sheet.columns)):
            if self._sheet.name(column) == plain_name(heading) and self._sheet.is_numeric(column):
                return self._scores(column)
        return None

    def _scores(self, column: int) -> NDArray[np.float64]:
        return self._sheet.numbers(column)[self._rows]


def _chosen_column(sheet: Sheet, column: str) -> int:
    for place in range(len(sheet.columns)):
        if column == str(place + 1) or (sheet.header and plain_name(column) == sheet.name(place)):
            sheet.numbers(place)  # refuses a column of ids, before the join is blamed
            return place
    known = ", ".join(map(sheet.describe, range(len(sheet.columns))))
    raise AsvadvError(f"{sheet.path}: has no column '{column}'; its columns are {known}")


def _score_column(sheet: Sheet, task: Task) -> int:
    everything = range(len(sheet.columns))
    for heading in plain_name(task.score_heading), "score", "scores":
        if len(headed := [c for c in everything if sheet.name(c) == heading]) == 1:
            return headed[0]
    columns = list(filter(sheet.is_numeric, everything))
    if not columns:
        raise sheet.error(0, "no column holds numbers; is this the protocol, or a header alone?")
    columns = [c for c in columns if not (sheet.is_flag(c) or sheet.is_row_number(c))] or columns
    # Whole numbers before the first fractions are ids.
    columns = list(dropwhile(lambda column: not sheet.is_fractional(column), columns)) or columns
    if len(columns) > 1:
        raise AsvadvError(
            f"{sheet.path}: the scores are ambiguous: they could be in column "
            f"{' or '.join(map(sheet.describe, columns))}; head it '{task.score_heading}' or, "
            "for SCORES, choose it with --column"
        )
    return columns[0]


def _own_key(sheet: Sheet, task: Task, score_column: int) -> Key:
    key = find_key(sheet, task, score_column)
    if key is None:
        flag = "--protocol" if task.ids_per_trial == 1 else "--trials"
        raise AsvadvError(
            f"{sheet.path}: no column holds the true labels ({', '.join(task.classes)}); "
            f"name the file that has them with {flag}"
        )
    if len(key.id_columns) == task.ids_per_trial:
        # A column of speakers repeats too, but each speaker has trials of several classes.
        ids = key.ids()
        distinct, labelled = len(set(ids)), len(set(zip(ids, key.labels.tolist(), strict=True)))
        if 2 * distinct >= len(ids) or labelled == distinct > len(task.classes):
            index_rows(sheet, ids)
    return key


def _join(key: Key, sheet: Sheet, task: Task, score_column: int) -> Sequence[int]:
    others = [column for column in range(len(sheet.columns)) if column != score_column]
    columns = id_columns(sheet, others, task)
    rows = match_rows(key, sheet, columns)
    if rows is not None:
        return rows
    own = find_key(sheet, task, score_column)
    if (own.id_columns if own else columns) and key.id_columns:
        ours = " ".join(sheet.columns[column][0] for column in columns[: task.ids_per_trial])
        raise AsvadvError(
            f"{sheet.path}: none of its ids, such as '{ours}', is in {key.sheet.path}, which "
            f"begins with '{' '.join(key.ids()[0])}'; are they of the same partition and form?"
        )
    if len(sheet) != len(key.sheet):
        raise AsvadvError(
            f"{sheet.path}: there are no ids to join on, and its {len(sheet)} rows cannot be "
            f"the {len(key.sheet)} trials of {key.sheet.path} in order"
        )
    if own and len(differing := np.flatnonzero(own.labels != key.labels)):
        raise sheet.error(
            differing[0], f"there are no ids to join on, and {key.sheet.path} has another label"
        )
    if not own:
        sheet.warnings.append(
            f"{sheet.path}: there are no ids to join on, so the rows were taken in the order "
            f"of {key.sheet.path}"
        )
    return range(len(sheet))
