"""The forms that a trial's id takes, and ids that are repeated."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from asvadv.data.column import Column, Hashes
from asvadv.data.sheet import Sheet
from asvadv.errors import AsvadvError

TrialId = tuple[str, ...]
Rows = NDArray[np.intp]
# How many parts of a path to compare; None compares ids as they are written.
DEPTHS = (None, 4, 3, 2, 1)
_EXTENSION = re.compile(
    r"\.(?:flac|wav|mp3|m4a|mp4|aac|ogg|opus|sph|npy|npz|pt):?$|:$", re.IGNORECASE | re.MULTILINE
)
_POINT_ZERO = re.compile(r"^(\d+)\.0$", re.MULTILINE)


def bare_id(name: str, depth: int = 1) -> str:
    """The last parts of a path without its extension, joined by dashes as in Kaldi's ids."""
    return "-".join(_EXTENSION.sub("", name).replace("\\", "/").split("/")[-depth:])


def bare_ids(cells: Column, depth: int) -> Column:
    """``bare_id`` of each cell. A number loses the ``.0`` that pandas gave it."""

    def shorten(block: str) -> str:
        if "/" in block or "\\" in block:
            paths = block.replace("\\", "/").split("\n")
            block = "\n".join(["-".join(path.split("/")[-depth:]) for path in paths])
        block = _EXTENSION.sub("", block)
        return _POINT_ZERO.sub(r"\1", block) if ".0" in block else block

    return cells.rewritten(shorten)


def index_rows(sheet: Sheet, ids: Sequence[TrialId]) -> dict[TrialId, int]:
    """The row of each id; a duplicate is refused."""
    rows: dict[TrialId, int] = {}
    for row, trial in enumerate(ids):
        if (first := rows.setdefault(trial, row)) != row:
            raise duplicate_error(sheet, trial, row, first, len(ids) - len(set(ids)))
    return rows


def id_at(sheet: Sheet, columns: Sequence[int], row: int) -> TrialId:
    return tuple(sheet.columns[column].take([row])[0] for column in columns)


def first_rows(hashes: Hashes) -> Rows:
    """For each row, the first row that has its id."""
    ordered = np.sort(hashes)
    if (ordered[1:] != ordered[:-1]).all():
        return np.arange(len(hashes))
    _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
    return firsts[groups]


def duplicate_error(
    sheet: Sheet, trial: TrialId, row: int, first: int, repeats: int, difference: str = ""
) -> AsvadvError:
    return sheet.error(
        row,
        f"'{' '.join(trial)}' is a duplicate of {sheet.unit} {sheet.lines[first]}{difference}; "
        f"{repeats} row(s) repeat an id",
    )


def count_once(
    sheet: Sheet, columns: Sequence[int], firsts: Rows, values: dict[str, NDArray[np.generic]]
) -> None:
    """Warn of rows that repeat an id with all its values, and refuse those that do not."""
    repeats = np.flatnonzero(firsts != np.arange(len(firsts)))
    if not len(repeats):
        return
    for name, value in values.items():
        for row in repeats[value[repeats] != value[firsts[repeats]]][:1]:
            trial = id_at(sheet, columns, row)
            raise duplicate_error(
                sheet, trial, row, firsts[row], len(repeats), f", with another {name}"
            )
    sheet.warnings.append(
        f"{sheet.place(repeats[0])}: {len(repeats)} duplicate row(s) repeat both an id and its "
        "score, as a padded batch leaves them; each counts once"
    )
