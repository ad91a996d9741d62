"""Finding each trial of a key among the rows of a score file."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import permutations

from asvadv.data.cells import sample
from asvadv.data.keys import Key
from asvadv.data.sheet import Sheet
from asvadv.errors import AsvadvError, some_of

TrialId = tuple[str, ...]
_EXTENSION = re.compile(
    r"(\.(flac|wav|mp3|m4a|mp4|aac|ogg|opus|sph|npy|npz|pt))?:?$", re.IGNORECASE
)
# How many parts of a path to compare; None compares ids as they are written.
_DEPTHS = (None, 4, 3, 2, 1)
_MOST_ID_COLUMNS = 4


def match_rows(key: Key, scores: Sheet, columns: Sequence[int]) -> list[int] | None:
    """For each trial of the key, its row in ``scores``; None if the two share no id.

    ``columns`` are those of ``scores`` that may hold ids. Rows that the key lacks are
    counted in a warning. Duplicates, and trials with no score, are refused.
    """
    best: tuple[int, list[TrialId], list[TrialId]] = (0, [], [])
    for wanted, offered in _readings(key, scores, columns):
        probes = set(sample(wanted))
        hits = len(probes.intersection(offered))
        if hits > best[0]:
            best = hits, wanted, offered
        if hits == len(probes):
            break
    hits, wanted, offered = best
    if not hits:
        return None
    # Some published trial lists repeat a pair, and a system then scores it twice.
    if wanted == offered and len(wanted[0]) > 1 and (repeats := len(wanted) - len(set(wanted))):
        scores.warnings.append(
            f"{key.sheet.path}: {repeats} trial(s) are duplicates, and count as often as listed"
        )
        return list(range(len(wanted)))
    listed, rows = index_rows(key.sheet, wanted), index_rows(scores, offered)
    if missing := [row for row, trial in enumerate(wanted) if trial not in rows]:
        ids = key.ids()
        raise AsvadvError(
            f"{scores.path}: {len(missing)} of {len(wanted)} trials are missing: "
            f"{some_of(' '.join(ids[row]) for row in missing)} "
            f"(see {key.sheet.path}:{key.sheet.lines[missing[0]]})"
        )
    if extra := [" ".join(trial) for trial in offered if trial not in listed]:
        scores.warnings.append(
            f"{scores.path}: {len(extra)} extra row(s) are not in {key.sheet.path}, "
            f"and were left out: {some_of(extra)}"
        )
    return [rows[trial] for trial in wanted]


def index_rows(sheet: Sheet, ids: Sequence[TrialId]) -> dict[TrialId, int]:
    """The row of each id; a duplicate is refused."""
    rows: dict[TrialId, int] = {}
    for row, trial in enumerate(ids):
        if (first := rows.setdefault(trial, row)) != row:
            raise sheet.error(
                row,
                f"'{' '.join(trial)}' is a duplicate of line {sheet.lines[first]}; "
                f"{len(ids) - len(set(ids))} row(s) repeat an id",
            )
    return rows


def bare_id(name: str, depth: int = 1) -> str:
    """The last parts of a path without its extension, joined by dashes as in Kaldi's ids."""
    return "-".join(_EXTENSION.sub("", name).replace("\\", "/").split("/")[-depth:])


def _readings(
    key: Key, scores: Sheet, columns: Sequence[int]
) -> Iterator[tuple[list[TrialId], list[TrialId]]]:
    """Both files' ids in each way that they might agree, the most literal first."""
    if not key.id_columns:
        return
    listed = [key.sheet.columns[column] for column in key.id_columns]
    for depth in _DEPTHS:
        shortened = [_shortened(cells, depth) for cells in listed]
        if depth and any(len(set(a)) < len(set(b)) for a, b in zip(shortened, listed, strict=True)):
            return  # so short a form no longer tells the key's ids apart
        wanted = _zipped(shortened)
        candidates = [_shortened(scores.columns[c], depth) for c in columns[:_MOST_ID_COLUMNS]]
        for choice in permutations(candidates, len(listed)):
            yield wanted, _zipped(choice)


def _shortened(cells: Sequence[str], depth: int | None) -> Sequence[str]:
    if depth is None or not re.search(r"[./\\:]", "".join(cells)):
        return cells
    bare = {cell: bare_id(cell, depth) for cell in set(cells)}
    return [bare[cell] for cell in cells]


def _zipped(columns: Iterable[Sequence[str]]) -> list[TrialId]:
    return list(zip(*columns, strict=True))
