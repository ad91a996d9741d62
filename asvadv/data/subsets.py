"""The phases of a key, such as ASVspoof 2021's ``eval``, ``progress`` and ``hidden``."""

import re
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from asvadv.data.cells import mostly
from asvadv.data.choices import Choices
from asvadv.data.sheet import Sheet
from asvadv.errors import AsvadvError, some_of

Mask = NDArray[np.bool_]
_PHASE = re.compile(
    r"eval(uation)?|progress|hidden\w*|dev(el(opment)?)?|train(ing)?|test|val(id(ation)?)?",
    re.IGNORECASE,
)
_HEADINGS = ("subset", "phase", "split", "partition")


def choose_subset(sheet: Sheet, choices: Choices) -> Mask | None:
    """The rows of the chosen subset, or None for all. Phases that stay pooled get a warning."""
    chosen = _rows_with(sheet, choices.subset) if choices.subset else None
    if choices.subset and chosen is None and not choices.subset_may_be_absent:
        known = phases(sheet)
        cause = f"its subsets are {some_of(known, 12)}" if known else "it names no subsets"
        raise AsvadvError(f"{sheet.path}: no row is of the subset '{choices.subset}'; {cause}")
    unknown = [f"'{name}'" for name in phases(sheet) if not _PHASE.fullmatch(name)]
    if unknown and chosen is not None and _PHASE.fullmatch(choices.subset or ""):
        sheet.warnings.append(
            f"{sheet.path}: rows whose phase is {some_of(unknown)} were left out; is that a typo?"
        )
    if len(pooled := phases(sheet, chosen)) > 1:
        advice = choices.advice(
            "--subset", "choose one with", "for one phase's results, keep only its lines"
        )
        sheet.warnings.append(f"{sheet.path}: its phases {some_of(pooled, 12)} were pooled{advice}")
    return chosen


def phases(sheet: Sheet, rows: Mask | None = None) -> list[str]:
    """The names of the phases that the rows are of."""
    for column in _phase_columns(sheet):
        cells = sheet.columns[column]
        present = cells.words if rows is None else set(compress(cells, rows.tolist()))
        return sorted({name.lower() for name in present})
    return []


def _phase_columns(sheet: Sheet) -> list[int]:
    return [
        column
        for column, cells in enumerate(sheet.columns)
        if sheet.name(column) in _HEADINGS or mostly(_PHASE.fullmatch, cells)
    ]


def _rows_with(sheet: Sheet, name: str) -> Mask | None:
    """Where no phase has the name, it may be that of another condition, such as a codec."""
    for columns in _phase_columns(sheet), range(len(sheet.columns)):
        found = [column for column in columns if sheet.columns[column].has_word(name)]
        if not found:
            continue
        first, *others = (
            sheet.columns[column].rewritten(str.lower).to_array(name.lower().__eq__, bool)
            for column in found
        )
        if any((first != other).any() for other in others):
            raise AsvadvError(
                f"{sheet.path}: the subset '{name}' is ambiguous: columns "
                f"{' and '.join(map(sheet.describe, found))} have it on different rows; "
                "head the one that you mean 'subset'"
            )
        return first
    return None
