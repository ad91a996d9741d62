"""Finding each trial of a key among the rows of a score file.

Ids are compared by 64-bit hashes. Among six million, two share one in a millionth of all runs,
and are then refused as duplicates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, groupby, permutations, product

import numpy as np
from numpy.typing import NDArray

from asvadv.data.cells import sample
from asvadv.data.choices import Choices
from asvadv.data.column import Hashes, count_distinct, joint_hashes, places_in
from asvadv.data.id_columns import Specificity, counts_lines, has_names, side_column, specificity
from asvadv.data.keys import Key
from asvadv.data.sheet import Sheet
from asvadv.data.subsets import phases
from asvadv.data.trial_ids import (
    DEPTHS,
    Rows,
    bare_id,
    bare_ids,
    count_once,
    duplicate_error,
    first_rows,
    id_at,
)
from asvadv.errors import AsvadvError, some_of

_MAX_ID_COLUMNS = 4
Columns = tuple[int, ...]


@dataclass(frozen=True)
class _Match:
    """One way to compare the files: the key's columns and ids, and those of the scores."""

    listed: Columns
    scored: Columns
    wanted: Hashes
    offered: Hashes

    @cached_property
    def rows(self) -> Rows:
        """For each row of the key, a row of the scores that has its id, or -1."""
        return places_in(self.offered, self.wanted)

    @cached_property
    def hits(self) -> int:
        """How many distinct ids both files have."""
        return count_distinct(self.wanted[self.rows >= 0])


def match_rows(
    key: Key, scores: Sheet, score_column: int, columns: Sequence[int], choices: Choices
) -> Rows | None:
    """For each chosen trial of the key, its row in ``scores``; None if the two share no id.

    ``columns`` are those of ``scores`` that may hold ids. Rows that the key lacks are
    counted in a warning. Duplicates that disagree, and trials with no score, are refused.
    """
    match = _Search(key, scores, columns, choices).best_match()
    if match is None:
        return None
    match = _with_more_columns(match, key, scores, score_column)
    _refuse_a_trial_as_header(match, key, scores)
    chosen = key.rows()
    if _count_listed_repeats(match, key, chosen) and np.array_equal(match.wanted, match.offered):
        return chosen
    firsts = first_rows(match.offered)
    if (firsts != np.arange(len(firsts))).any():
        count_once(scores, match.scored, firsts, {"score": scores.numbers(score_column)})
    if len(missing := chosen[match.rows[chosen] < 0]):
        raise _missing_error(match, key, scores, missing, len(chosen), choices)
    is_listed = np.zeros(len(scores), bool)
    is_listed[firsts[match.rows[match.rows >= 0]]] = True
    if len(extra := np.flatnonzero(~is_listed[firsts])):
        scores.warnings.append(
            f"{scores.path}: {len(extra)} extra row(s) are not in {key.sheet.path}, "
            f"and were left out: {_some_ids(scores, match.scored, extra)}"
        )
    return match.rows[chosen]


class _Search:
    """Tries the pairings of both files' columns, from the most specific to the least."""

    def __init__(self, key: Key, scores: Sheet, columns: Sequence[int], choices: Choices) -> None:
        self._key, self._scores, self._choices = key, scores, choices
        self._count = len(key.id_columns)
        self._listed, self._scored = list(key.candidates), list(columns)
        self._hashes: dict[tuple[bool, int, int], Hashes] = {}
        if self._count == 1:
            distinct = [key.sheet.columns[column].distinct for column in self._listed]
            pairs = zip(self._listed, distinct, strict=True)
            self._listed = [c for c, n in pairs if 2 * n >= max(distinct) or c in key.id_columns]
        # Where both files have names, it is no match that their row numbers agree.
        if has_names(key.sheet, self._listed, self._count) and (
            has_names(scores, columns, self._count) and not choices.id_columns
        ):
            self._listed = [c for c in self._listed if not self._is_counted(key.sheet, c)]
            self._scored = [c for c in self._scored if not self._is_counted(scores, c)]

    @staticmethod
    def _is_counted(sheet: Sheet, column: int) -> bool:
        is_file = specificity(sheet, column) == Specificity.FILE_NUMBERS
        return sheet.is_row_number(column) and not is_file

    def best_match(self) -> _Match | None:
        if not self._count:
            return None
        pairings = product(
            combinations(self._listed[:_MAX_ID_COLUMNS], self._count),
            permutations(self._scored[:_MAX_ID_COLUMNS], self._count),
        )
        ranked = sorted(pairings, key=self._rank)
        for _, equals in groupby(ranked, self._rank):
            best: _Match | None = None
            for match in filter(None, (self._best_depth(*pairing) for pairing in equals)):
                if best and self._count == 1:
                    self._refuse_a_tie(best, match)
                if not best or match.hits > best.hits:
                    best = match
                if self._count > 1 and self._is_complete(best):
                    break
            if best:
                best = self._against_other_columns(best, ranked) if self._count == 1 else best
                self._check_row_numbers(best)
                return best
        return None

    def _against_other_columns(
        self, best: _Match, pairings: Sequence[tuple[Columns, Columns]]
    ) -> _Match:
        """Both files may have a second column that matches as well, but pairs other rows."""
        sheet, scores = self._key.sheet, self._scores
        is_counted, doubtful = counts_lines(scores, best.scored[0]), None
        for (listed,), (scored,) in pairings:
            if scored in best.scored or scores.is_headed_as_index(scored):
                continue
            if not is_counted and (listed in best.listed or scores.is_whole(scored)):
                continue
            if counts_lines(scores, scored) or scores.columns[scored].distinct < best.hits:
                continue
            other = self._best_depth((listed,), (scored,))
            if other is None or other.hits < best.hits or np.array_equal(best.rows, other.rows):
                continue
            may_be_index = scores.is_row_number(scored) or sheet.is_row_number(listed)
            if not is_counted:
                self._refuse_a_tie(best, other)
            elif self._have_one_heading(listed, scored) or not may_be_index:
                return other
            else:
                doubtful = scored
        if doubtful is not None:
            scores.warnings.append(
                f"{scores.path}: column {scores.describe(best.scored[0])} was taken for ids, "
                f"but it counts the lines, and {scores.describe(doubtful)} matches as well"
                + self._choices.advice("--id-column", "to choose, use")
            )
        return best

    def _rank(self, pairing: tuple[Columns, Columns]) -> tuple[int, ...]:
        listed, scored = pairing
        sheet, scores = self._key.sheet, self._scores
        if self._count > 1:
            indices = sum(map(sheet.is_headed_as_index, listed))
            indices += sum(map(scores.is_headed_as_index, scored))
            return indices, *map(self._listed.index, listed)
        ours = Specificity.NAMES if self._choices.id_columns else specificity(scores, scored[0])
        if ours == Specificity.INDEX:  # it may count the key's rows, or number its files
            return (2 * ours,)
        vagueness = ours + specificity(sheet, listed[0])
        return (
            vagueness,
            self._listed.index(listed[0]),
            not self._have_one_heading(listed[0], scored[0]),
        )

    def _best_depth(self, listed: Columns, scored: Columns) -> _Match | None:
        """The most literal form of the ids in which the most of them agree."""
        best = None
        cells = [self._key.sheet.columns[c] for c in listed]
        everything = [*cells, *(self._scores.columns[c] for c in scored)]
        for depth in DEPTHS:
            if depth and depth > 1 and not any(c.has_text("/", "\\") for c in everything):
                continue
            wanted = [self._hashed(self._key.sheet, column, depth) for column in listed]
            if any(
                hashes is not c.hashes and count_distinct(hashes) < c.distinct
                for hashes, c in zip(wanted, cells, strict=True)
            ):
                break  # so short a form no longer tells the key's ids apart
            offered = [self._hashed(self._scores, column, depth) for column in scored]
            match = _Match(listed, scored, joint_hashes(wanted), joint_hashes(offered))
            if match.hits > (best.hits if best else 0):
                best = match
                if self._is_complete(match):
                    break
        return best

    def _hashed(self, sheet: Sheet, column: int, depth: int | None) -> Hashes:
        cells = sheet.columns[column]
        if depth is None or not cells.has_text(".", "/", "\\", ":"):
            return cells.hashes
        name = sheet is self._scores, column, depth if cells.has_text("/", "\\") else 1
        if name not in self._hashes:
            self._hashes[name] = bare_ids(cells, depth).hashes
        return self._hashes[name]

    def _is_complete(self, match: _Match) -> bool:
        rows = match.rows if self._key.chosen is None else match.rows[self._key.chosen]
        return bool((rows >= 0).all())

    def _refuse_a_tie(self, best: _Match, other: _Match) -> None:
        if other.hits != best.hits or np.array_equal(best.rows, other.rows):
            return
        if not (self._is_complete(best) and self._is_complete(other)):
            return
        sheet, scores = self._key.sheet, self._scores
        ways = " or ".join(
            f"its column {scores.describe(m.scored[0])} with {sheet.describe(m.listed[0])}"
            for m in (best, other)
        )
        raise AsvadvError(
            f"{scores.path}: the ids are ambiguous: {ways} of {sheet.path} both match, but pair "
            "other rows" + self._choices.advice("--id-column", "name the column of ids with")
        )

    def _check_row_numbers(self, match: _Match) -> None:
        """Files may be named by numbers, and then any count of rows seems to match them."""
        sheet, scores, choices = self._key.sheet, self._scores, self._choices
        if choices.id_columns:
            return
        for listed, scored in zip(match.listed, match.scored, strict=True):
            if self._have_one_heading(listed, scored) and not sheet.is_headed_as_index(listed):
                continue
            ours, theirs = self._is_suspect(scores, scored), self._is_suspect(sheet, listed)
            kind = specificity(scores, scored)
            if ours and not theirs and kind >= Specificity.COUNTER:
                raise AsvadvError(
                    f"{scores.path}: only column {scores.describe(scored)} matches the ids in "
                    f"{sheet.path}, but it looks like row numbers"
                    + choices.advice("--id-column", "if it does hold ids, name it with")
                )
            if kind == Specificity.COUNTER and self._count == 1:
                ours |= bool((np.diff(match.rows[match.rows >= 0]) < 0).any())
            if ours or theirs:
                file, column = (scores, scored) if ours else (sheet, listed)
                scores.warnings.append(
                    f"{file.path}: column {file.describe(column)} was taken for ids, since no "
                    "other matches, but it may be row numbers"
                )

    def _is_suspect(self, sheet: Sheet, column: int) -> bool:
        """Whether a column is an index by its heading, or counts rows that have names too."""
        columns = self._scored if sheet is self._scores else self._listed
        return sheet.is_headed_as_index(column) or (
            self._is_counted(sheet, column) and has_names(sheet, columns, self._count)
        )

    def _have_one_heading(self, listed: int, scored: int) -> bool:
        heading = self._key.sheet.name(listed)
        return bool(heading.strip("0123456789")) and heading == self._scores.name(scored)


def _with_more_columns(match: _Match, key: Key, scores: Sheet, score_column: int) -> _Match:
    """Add the columns that belong to the id: a call's side, or what tells duplicates apart."""

    def extended(listed: int, scored: int) -> _Match:
        return replace(
            match,
            listed=(*match.listed, listed),
            scored=(*match.scored, scored),
            wanted=joint_hashes([match.wanted, _any_case(key.sheet, listed)]),
            offered=joint_hashes([match.offered, _any_case(scores, scored)]),
        )

    def free(sheet: Sheet, *taken: int | None) -> Iterator[tuple[int, set[str]]]:
        for column, cells in enumerate(sheet.columns):
            if not (column in taken or sheet.is_fractional(column) or sheet.is_row_number(column)):
                yield column, {cell.lower() for cell in sample(cells)}

    listed_side, scored_side = side_column(key.sheet), side_column(scores)
    if listed_side is not None and scored_side is not None and listed_side not in match.listed:
        match = sided if (sided := extended(listed_side, scored_side)).hits else match
    if all(count_distinct(ids) == len(ids) for ids in (match.wanted, match.offered)):
        return match
    for (listed, words), (scored, others) in product(
        free(key.sheet, *match.listed, key.label_column), free(scores, *match.scored, score_column)
    ):
        if len(words & others) > 1 and (longer := extended(listed, scored)).hits > match.hits:
            match = longer
    return match


def _any_case(sheet: Sheet, column: int) -> Hashes:
    return sheet.columns[column].rewritten(str.lower).hashes


def _refuse_a_trial_as_header(match: _Match, key: Key, scores: Sheet) -> None:
    """A key's first row may be so damaged that only its score shows it to be a trial."""
    if not key.sheet.header or key.label_column is None or match.hits == len(scores):
        return
    is_unlisted = np.ones(len(scores), bool)
    is_unlisted[match.rows[match.rows >= 0]] = False
    trial = [bare_id(key.sheet.header[column]) for column in match.listed]
    wanted = joint_hashes(np.array([hash(name)]) for name in trial)
    if all(trial) and (match.offered[is_unlisted] == wanted).any():
        raise AsvadvError(
            f"{key.sheet.path}: the line above {key.sheet.unit} {key.sheet.lines[0]} is no header, "
            f"since '{' '.join(trial)}' has a score, but '{key.sheet.header[key.label_column]}' "
            "is no label"
        )


def _count_listed_repeats(match: _Match, key: Key, chosen: Rows) -> int:
    """Some published trial lists repeat a pair. Any other duplicate in a key is refused."""
    firsts = chosen[first_rows(match.wanted[chosen])]
    is_repeat = firsts != chosen
    repeats, firsts = chosen[is_repeat], firsts[is_repeat]
    differs: NDArray[np.bool_] = key.labels[repeats] != key.labels[firsts]
    difference = ", with another label" if differs.any() else ""
    side = side_column(key.sheet)
    if len(repeats) and side is not None and side not in match.listed:
        sides = _any_case(key.sheet, side)
        if (sides[repeats] != sides[firsts]).any():
            differs = sides[repeats] != sides[firsts]
            difference = f", but for column {key.sheet.describe(side)}, which the scores lack"
    if difference or (len(repeats) and len(key.id_columns) == 1):
        row, first = repeats[differs.argmax()], firsts[differs.argmax()]
        trial = id_at(key.sheet, match.listed, row)
        raise duplicate_error(key.sheet, trial, row, first, len(repeats), difference)
    if len(repeats):
        key.sheet.warnings.append(
            f"{key.sheet.path}: {len(repeats)} trial(s) are duplicates, and count as often as "
            "listed"
        )
    return len(repeats)


def _missing_error(
    match: _Match, key: Key, scores: Sheet, missing: Rows, total: int, choices: Choices
) -> AsvadvError:
    advice = ""
    if whole := sorted(set(phases(key.sheet)) - set(phases(key.sheet, match.rows < 0))):
        advice = choices.advice("--subset", f"all of {some_of(whole)} is scored: choose it with")
    return AsvadvError(
        f"{scores.path}: {len(missing)} of {total} trials are missing: "
        f"{_some_ids(key.sheet, match.listed, missing)} (see {key.sheet.place(missing[0])}){advice}"
    )


def _some_ids(sheet: Sheet, columns: Columns, rows: Rows) -> str:
    shown = [" ".join(id_at(sheet, columns, row)) for row in rows[:3]]
    return some_of(shown + [""] * (len(rows) - len(shown)))
