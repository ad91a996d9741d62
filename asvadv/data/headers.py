"""Telling a table's title and header from its first rows."""

import re
from collections.abc import Sequence
from itertools import pairwise

from asvadv.data.cells import is_number, mostly, plain_name
from asvadv.data.labels import label_of, resembles_label

Row = Sequence[str]
MAX_LINES_ABOVE = 20
_HEADING = re.compile(
    r"(?:id|index|file|name|path|utt(?:erance)?|audio|wav|clip|trial|seg(?:ment)?|speaker|spk|model"
    r"|enroll?(?:ment)?|test|label|key|class|category|type|truth|true|ground|gt|is|target|spoof"
    r"|fake|real|bonafide|attack|system|score|llr|cm|s?asv|set|gender|col(?:umn)?|v(?=\d)){1,4}s?\d?"
)
_DIGITS, _LONG_DIGITS = re.compile(r"\d+"), re.compile(r"\d{2,}")
_EXTENSION = re.compile(r"\.[a-z]\w{1,3}$", re.IGNORECASE)


def is_known_header(row: Row) -> bool:
    """Whether a row that holds no data has a usual heading, or those that pandas makes up."""
    return any(map(_is_heading, row)) or _is_numbered(row)


def first_data_row(top: Sequence[Row], below: Sequence[Row], width: int) -> int:
    """How many of the ``top`` rows stand above the data; ``below`` is a sample of that."""
    after_header = None
    for number, row in enumerate(top):
        # Parts of a file may have been joined, each with its header.
        others = [other for other in below if len(other) == width and other != row] or [row]
        if _is_data(row, list(map(_Pattern, zip(*others, strict=True))), width):
            return after_header or number
        if len(row) == width and 2 * sum(map(_is_heading, row)) > width:
            after_header = number + 1
    return after_header or 0


class _Pattern:
    """What the cells of a column look like."""

    def __init__(self, cells: Sequence[str]) -> None:
        self.cells = set(cells) - {""}
        self.numeric, self.labels = mostly(is_number, cells), mostly(label_of, cells)
        self._names = [cell for cell in self.cells if not is_number(cell)]
        self._files = mostly(_EXTENSION.search, cells)

    def surely_fits(self, cell: str) -> bool:
        """One digit will not do: headings such as ``utt1`` have it."""
        if self._files and _EXTENSION.search(cell):
            return cell[-3:].lower() in {name[-3:].lower() for name in self._names}
        return self._has_form(cell, _LONG_DIGITS)

    def fits(self, cell: str) -> bool:
        return cell in self.cells or self._has_form(cell, _DIGITS)

    def _has_form(self, cell: str, digits: re.Pattern[str]) -> bool:
        form, count = digits.subn("#", cell)
        return bool(count) and any(digits.sub("#", name) == form for name in self._names)


def _is_data(row: Row, patterns: Sequence[_Pattern], width: int) -> bool:
    pairs = list(zip(row, patterns, strict=False))
    if len(row) != width:  # a title may hold a number or a label; a damaged row still has its id
        return any(pattern.surely_fits(cell) for cell, pattern in pairs)
    if _is_numbered(row) and not (row[0] and all(pattern.numeric for pattern in patterns)):
        return False
    if any(is_number(c) if pattern.numeric else pattern.surely_fits(c) for c, pattern in pairs):
        return True
    headed = [_is_heading(cell) and not pattern.fits(cell) for cell, pattern in pairs]
    is_label = [pattern.labels and bool(label_of(cell)) for cell, pattern in pairs]
    if any(is_label):  # but a column of labels may be headed 'target'
        others = [h for h, label, c in zip(headed, is_label, row, strict=True) if c and not label]
        return not (others and all(others))
    return not any(headed) and any(
        pattern.fits(cell) or (pattern.labels and resembles_label(cell)) for cell, pattern in pairs
    )


def _is_heading(cell: str) -> bool:
    return _HEADING.fullmatch(plain_name(cell)) is not None


def _is_numbered(row: Row) -> bool:
    """As pandas heads the columns of a table that it read without a header: ``,0,1,2``."""
    cells = row if row[0] else row[1:]
    if not (cells and all(re.fullmatch("[0-9]{1,2}", cell) for cell in cells)):
        return False
    return len(row) > 1 and all(int(left) < int(right) for left, right in pairwise(cells))
