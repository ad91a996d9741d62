"""Telling ids from row numbers and from other columns of a table."""

import re
from collections.abc import Sequence
from enum import IntEnum

from asvadv.data.cells import sample
from asvadv.data.labels import label_of
from asvadv.data.sheet import Sheet

_GENDERS = {"m", "f", "male", "female"}
_FILE_HEADING = re.compile("file|utt|name|path|audio|wav|clip|seg|trial")
_SIDE_HEADING = re.compile("side|channel|chan")
# A column tells the rows apart though a few are repeated, as by a padded batch.
_MIN_SHARE_DISTINCT = 0.9


class Specificity(IntEnum):
    """How surely a column names trials, the surest first."""

    NAMES = 0
    FILE_NUMBERS = 1
    ID_NUMBERS = 2
    NUMBERS = 3
    COUNTER = 4
    INDEX = 5


def specificity(sheet: Sheet, column: int) -> Specificity:
    cells = sheet.columns[column]
    if not sheet.is_whole(column):
        return Specificity.NAMES
    if sheet.is_headed_as_index(column):
        return Specificity.INDEX
    if _FILE_HEADING.search(sheet.name(column)):
        return Specificity.FILE_NUMBERS
    if sheet.name(column).endswith("id"):
        return Specificity.ID_NUMBERS
    if column == 0 and not sheet.name(column).strip("0123456789"):
        counted = (sample(range(first, first + len(cells))) for first in (0, 1))
        if any(sample(cells) == list(map(str, numbers)) for numbers in counted):
            return Specificity.COUNTER
    return Specificity.NUMBERS


def counts_lines(sheet: Sheet, column: int) -> bool:
    """Whether the cells go up with the lines, as ``0, 1, 2`` and ``row_1, row_2, row_3`` do."""
    numbers = [re.sub(r"^\D*0*(?=\d)", "", cell) for cell in sample(sheet.columns[column])]
    counted = (sample(range(first, first + len(sheet))) for first in (0, 1))
    return any(numbers == list(map(str, each)) for each in counted)


def likely_ids(sheet: Sheet, columns: Sequence[int], ids_per_trial: int) -> list[int]:
    """The columns that may hold ids, the likeliest first."""

    def may_be_ids(column: int) -> bool:
        words = all(label_of(c) or c.lower() in _GENDERS for c in sample(sheet.columns[column]))
        return not (words or sheet.is_fractional(column) or sheet.is_flag(column))

    named = list(filter(may_be_ids, columns))
    if len(named) < 2:
        return named
    if ids_per_trial > 1:
        return sorted(named, key=lambda column: _unlikeliness_in_a_pair(sheet, column, named))
    distinct = {column: sheet.columns[column].distinct for column in named}
    most = max((distinct[c] for c in named if not sheet.is_headed_as_index(c)), default=0)

    def unlikeliness(column: int) -> tuple[bool, bool, int, int, bool]:
        # An utterance differs on every line; on a tie it follows the speaker.
        repeats = distinct[column] < _MIN_SHARE_DISTINCT * most
        is_index = sheet.is_headed_as_index(column)
        return is_index, repeats, specificity(sheet, column), -distinct[column], column != 1

    return sorted(named, key=unlikeliness)


def _unlikeliness_in_a_pair(sheet: Sheet, column: int, named: Sequence[int]) -> tuple[bool, bool]:
    """An index that has lost rows has gaps, but it still stands before both ids."""
    leads = column == 0 and sheet.is_whole(0) and sheet.columns[0].distinct == len(sheet)
    is_third = sum(sheet.columns[c].distinct > 2 for c in named) > 2
    leads = leads and not sheet.name(0) and is_third
    heading = sheet.name(column)
    is_file = _FILE_HEADING.search(heading) and not (is_third and "trial" in heading)
    is_number = sheet.is_row_number(column) and not is_file
    return sheet.is_headed_as_index(column), leads or is_number


def has_names(sheet: Sheet, columns: Sequence[int], ids_per_trial: int) -> bool:
    """Whether columns of names tell the rows apart, so that row numbers are not needed."""
    names = [sheet.columns[column] for column in columns if not sheet.is_whole(column)]
    if ids_per_trial > 1:
        return len(names) >= ids_per_trial
    return any(cells.distinct >= _MIN_SHARE_DISTINCT * len(sheet) for cells in names)


def side_column(sheet: Sheet) -> int | None:
    """The side of a telephone call, which NIST's lists make a part of the trial."""
    for column, cells in enumerate(sheet.columns):
        is_lettered = not sheet.header and {cell.lower() for cell in sample(cells)} == {"a", "b"}
        if _SIDE_HEADING.fullmatch(sheet.name(column)) or (is_lettered and column > 1):
            return column
    return None
