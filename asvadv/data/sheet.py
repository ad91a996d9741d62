"""Text tables with no fixed layout, as scripts and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asvadv.data.cells import as_float, flag_of, is_number, mostly, plain_name, sample
from asvadv.data.labels import label_of
from asvadv.errors import AsvadvError
from asvadv.files import read_text

# As Python prints a one-element tensor, array or list.
_WRAPPED = re.compile(
    r"(?:tensor|np\.float\d+)\(\[{0,4} *([^\s,\])]{1,40})[^)\n]{0,200}\)"
    r"|\[{1,4} *([-+.\de]+) *\]+"
)
_DIGITS = re.compile(r"\d{2,}")
_NO_CONTENT = " \t,;\xa0"
_MOST_LINES_ABOVE = 20


@dataclass
class Sheet:
    """The cells of a table by column. ``lines`` has each row's line number in the file."""

    path: Path
    columns: list[Sequence[str]]
    lines: Sequence[int]
    header: Sequence[str] = ()
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: int, cause: str) -> AsvadvError:
        return AsvadvError(f"{self.path}:{self.lines[row]}: {cause}")

    def name(self, column: int) -> str:
        """The column's heading in lower-case letters and digits, if there is one."""
        return plain_name(self.header[column]) if self.header else ""

    def describe(self, column: int) -> str:
        return f"{column + 1} ({self.header[column] if self.header else self.columns[column][0]})"

    def is_numeric(self, column: int) -> bool:
        return mostly(is_number, self.columns[column])

    def is_fractional(self, column: int) -> bool:
        """Whether the column holds measures, which no id or label is."""
        return self.is_numeric(column) and not all(map(str.isdigit, sample(self.columns[column])))

    def is_flag(self, column: int) -> bool:
        """Whether the column holds only 1, 0 and -1."""
        return all(map(flag_of, sample(self.columns[column]))) and all(
            map(flag_of, set(self.columns[column]))
        )

    def is_row_number(self, column: int) -> bool:
        """Whether the column is the index that pandas or R adds, in any order."""
        cells = self.columns[column]
        if len(cells) < 3 or not all(cell.isascii() and cell.isdigit() for cell in cells):
            return False
        return set(cells) in ({str(n + first) for n in range(len(cells))} for first in (0, 1))

    def numbers(self, column: int) -> NDArray[np.float64]:
        """The column as finite numbers."""
        cells = self.columns[column]
        try:
            values = np.array(cells, dtype=np.float64)
        except ValueError:
            decimal_comma = not any("." in cell for cell in cells)
            values = np.array([self._number(n, c, decimal_comma) for n, c in enumerate(cells)])
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise self.error(
                bad[0], f"the score is '{cells[bad[0]]}'; {len(bad)} score(s) are NaN or infinite"
            )
        return values

    def _number(self, row: int, cell: str, decimal_comma: bool) -> float:
        if not is_number(cell):
            cause = f"'{cell}' is not a number" if cell else "is empty"
            raise self.error(row, f"the score {cause}")
        if "," in cell and not decimal_comma:
            raise self.error(row, f"the score '{cell}' has a comma, but others have a point")
        return as_float(cell)


def read_sheet(path: Path) -> Sheet:
    """Fields may be parted by spaces, tabs, commas or semicolons.

    Blank lines and ``#`` comments are skipped, and so are a title and a header.
    """
    text = read_text(path)
    if "(" in text or "[" in text:
        text = _WRAPPED.sub(r"\1\2", text)
    all_lines = text.split("\n")
    numbered = [
        (number, line)
        for number, line in enumerate(all_lines, start=1)
        if line.lstrip(_NO_CONTENT)[:1] not in ("", "#")
    ]
    if not numbered:
        raise AsvadvError(f"{path}: is empty")
    lines, texts = zip(*numbered, strict=True)
    delimiter = _delimiter(sample(texts[min(len(texts) // 2, _MOST_LINES_ABOVE) :]))
    rows = _split(texts, delimiter, path, lines)
    width = Counter(map(len, reversed(sample(rows)))).most_common(1)[0][0]
    first = _first_data_row(rows, width)
    above = rows[first - 1] if first else []
    if not first and lines[0] > 1:  # NumPy writes its header as a comment
        above = all_lines[lines[0] - 2].lstrip("# ").split(delimiter)
    header = above if len(above) == width else []
    sheet = Sheet(path, [], lines[first:], header)
    if first > bool(header):
        sheet.warnings.append(f"{path}:{lines[0]}: '{texts[0][:60]}' was taken for a title")
    body = rows[first:]
    if header and header in body:  # parts of a file were joined, each with its header
        kept = [number for number, row in enumerate(body) if row != header]
        body, sheet.lines = [body[n] for n in kept], [sheet.lines[n] for n in kept]
    for number, row in enumerate(body):
        if len(row) < width or any(row[width:]):
            raise sheet.error(number, f"has {len(row)} field(s), but the other lines have {width}")
    sheet.columns = list(islice(zip(*body, strict=False), width))
    while len(sheet.columns) > 1 and not any(sheet.columns[-1]):  # as spreadsheets pad lines
        sheet.columns.pop()
    return sheet


def _split(
    texts: Sequence[str], delimiter: str | None, path: Path, lines: Sequence[int]
) -> list[list[str]]:
    if delimiter is None:
        return [text.replace('"', "").split() for text in texts]
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        for row in reader:
            if reader.line_num > len(rows) + 1:
                raise csv.Error("a quotation mark is not closed")
            by_spaces = delimiter == "\t" and len(row) == 1  # a line that was typed in later
            rows.append(row[0].split() if by_spaces else [cell.strip() for cell in row])
    except csv.Error as error:
        raise AsvadvError(f"{path}:{lines[len(rows)]}: {error}") from error
    return rows


def _delimiter(texts: Sequence[str]) -> str | None:
    """What parts the fields; None stands for any run of white space."""

    def has_parting_comma(text: str) -> bool:
        words = text.replace('"', "").split()
        return any("," in word and (len(words) == 1 or not is_number(word)) for word in words)

    for delimiter in ";|":
        if all(delimiter in text for text in texts):
            return delimiter
    if all("\t" in text for text in texts):
        by_tabs = {text.count("\t") + 1 for text in texts}
        by_spaces = {len(text.split()) for text in texts}
        spaces_part_too = len(by_spaces) == 1 and max(by_spaces) > max(by_tabs)
        return "\t" if len(by_tabs) == 1 and not spaces_part_too else None
    return "," if mostly(has_parting_comma, texts) else None


def _first_data_row(rows: Sequence[Sequence[str]], width: int) -> int:
    """The first with a number, a label or a numbered id in a column that is made of such."""
    below = rows[min(len(rows) // 2, _MOST_LINES_ABOVE) :]
    columns = list(zip(*(row for row in sample(below) if len(row) == width), strict=True))
    tests = [
        (place, test)
        for place, cells in enumerate(columns)
        for test in (is_number, label_of, _is_numbered_like(cells))
        if mostly(test, cells)
    ]
    for number, row in enumerate(rows[:_MOST_LINES_ABOVE]):
        # A title may hold a number or a label. A row that lost a field still has its id.
        usable = [(p, t) for p, t in tests if len(row) == width or t not in (is_number, label_of)]
        if any(test(row[place]) for place, test in usable if place < len(row)):
            return number
    return 0


def _is_numbered_like(cells: Sequence[str]) -> Callable[[str], bool]:
    """One digit will not do: headings such as ``utt1`` have it."""
    patterns = {_DIGITS.sub("#", c) for c in cells if _DIGITS.search(c) and not is_number(c)}
    return lambda cell: _DIGITS.sub("#", cell) in patterns
