"""A table of scores or labels, whatever form it was saved in."""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asvadv import limits
from asvadv.data.cells import as_float, flag_of, is_number, mostly, plain_name, sample
from asvadv.data.column import Column
from asvadv.data.json_table import is_json, read_json_table
from asvadv.data.text_table import read_text_table
from asvadv.errors import AsvadvError
from asvadv.files import read_text_blocks
from asvadv.garbage import uncollected

# What pandas, R and people call a column of row numbers, in the form of ``plain_name``.
_INDEX_HEADING = re.compile(r"|unnamed\d+|level\d|index|idx|row(s|id|names?|no|num(ber)?)?|x\d?|nr")


@dataclass
class Sheet:
    """The cells of a table by column.

    ``lines`` has each row's line number in the file, or its number among the records of a JSON
    document; ``unit`` says which.
    """

    path: Path
    columns: list[Column]
    lines: Sequence[int]
    header: Sequence[str] = ()
    warnings: list[str] = field(default_factory=list)
    unit: str = "line"

    def __post_init__(self) -> None:
        self.columns = [c if isinstance(c, Column) else Column(c) for c in self.columns]

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.path}:{'' if self.unit == 'line' else f' {self.unit} '}{self.lines[row]}"

    def error(self, row: int, cause: str) -> AsvadvError:
        return AsvadvError(f"{self.place(row)}: {cause}")

    def name(self, column: int) -> str:
        """The column's heading in lower-case letters and digits, if there is one."""
        return plain_name(self.header[column]) if self.header else ""

    def describe(self, column: int) -> str:
        is_named = self.name(column).strip("0123456789")
        return f"{column + 1} ({self.header[column] if is_named else self.columns[column][0]})"

    def find(self, column: str) -> int:
        """The column that a user gave by its number from 1, or by its heading."""
        places = range(len(self.columns))
        found = [place for place in places if column == str(place + 1)] or [
            place for place in places if self.header and plain_name(column) == self.name(place)
        ]
        if len(found) != 1:
            known = ", ".join(map(self.describe, places))
            cause = f"has {'more than one' if found else 'no'} column '{column}'"
            raise AsvadvError(f"{self.path}: {cause}; its columns are {known}")
        return found[0]

    def is_numeric(self, column: int) -> bool:
        return mostly(is_number, self.columns[column])

    def is_whole(self, column: int) -> bool:
        """Whether the column holds whole numbers, as ids may be; pandas may add ``.0``."""
        return all(cell.removesuffix(".0").isdigit() for cell in sample(self.columns[column]))

    def is_fractional(self, column: int) -> bool:
        """Whether the column holds measures, which no id or label is."""
        return self.is_numeric(column) and not self.is_whole(column)

    def is_flag(self, column: int) -> bool:
        """Whether the column holds only 1, 0 and -1."""
        cells = self.columns[column]
        return all(map(flag_of, sample(cells))) and all(map(flag_of, cells.words))

    def is_headed_as_index(self, column: int) -> bool:
        """Whether the heading, or its lack in a header, says that the column numbers the rows."""
        is_headed = self.header and _INDEX_HEADING.fullmatch(self.name(column))
        return bool(is_headed) and self.is_whole(column)

    def is_row_number(self, column: int) -> bool:
        """Whether the column may be the index that pandas or R adds, in any order."""
        if self.is_headed_as_index(column):
            return True
        cells = self.columns[column]
        if len(cells) < 3 or not self.is_whole(column) or cells.distinct < len(cells):
            return False
        try:
            numbers = cells.to_array(int, np.int64)
        except (ValueError, OverflowError):
            return False
        # A spreadsheet's ROW() starts at 2, under a header.
        return bool(numbers.min() <= 2 and np.ptp(numbers) == len(cells) - 1)

    def numbers(self, column: int) -> NDArray[np.float64]:
        """The column as finite numbers."""
        cells = self.columns[column]
        try:
            if cells.has_text("_"):
                raise ValueError("float() would skip it")
            values = cells.to_array(float, np.float64)
        except ValueError:
            decimal_comma = not cells.has_text(".")
            parsed = (self._number(row, cell, decimal_comma) for row, cell in enumerate(cells))
            values = np.fromiter(parsed, np.float64, len(cells))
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


@uncollected()
def read_sheet(path: Path) -> Sheet:
    """JSON, or text whose fields are parted by spaces, tabs, commas or semicolons.

    Blank lines and ``#`` comments are skipped, and so are a title and a header.
    """
    warnings: list[str] = []
    blocks = deque(read_text_blocks(path, limits.LINE_BYTES, limits.LONG_LINE_BYTES, warnings))
    if is_json(blocks):
        columns, lines, headings, unit = read_json_table(path, blocks, warnings)
        return Sheet(path, columns, lines, headings, warnings, unit)
    return Sheet(path, *read_text_table(path, blocks, warnings), warnings)
