"""Kaldi's text tables: a key and its fields on each line."""

import csv
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from asvadv import limits
from asvadv.data.cells import plain_name, sample
from asvadv.errors import AsvadvError
from asvadv.files import read_text, write_text

_MOST_LINES_ABOVE = 2  # a title and a header
_HEADING = re.compile(
    "(id|key|name|utt|utterance|seg|segment|rec|reco|recording|file|wav|audio|spk|speaker|"
    "enrol|enroll|enrolment|enrollment|model|trial|label|target){1,3}s?"
)
_HAS_CONTENT = re.compile(r'[\s,;"]*[^\s,;"#]')


@dataclass(frozen=True)
class Line:
    """A line of a table; ``place`` is ``file:line``.

    ``columns`` counts the cells after the key that tabs or a spreadsheet's separator set apart.
    """

    place: str
    key: str
    rest: str
    columns: int = 1
    is_quoted: bool = False

    def error(self, cause: str) -> AsvadvError:
        return AsvadvError(f"{self.place}: {cause}")

    def fields(self, *names: str) -> list[str]:
        """The fields after the key, which must be as many as ``names``."""
        found = self.rest.split()
        if len(found) != len(names):
            wanted = " ".join(f"<{name}>" for name in ("id", *names))
            raise self.error(f"expected '{wanted}', but the line has {len(found) + 1} field(s)")
        return found

    def seconds(self, field: str) -> float:
        try:
            value = float(field)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"'{field}' is not a number of seconds, such as 1.25")
        return value


# How much a line looks like a row of its table: 0 for not at all.
Likeness = Callable[[Line], int]


def read_lines(
    path: Path, likeness: Likeness | None = None, longest: int = limits.LINE_BYTES
) -> list[Line]:
    """The lines of a table, without blank ones and ``#`` comments.

    With a ``likeness`` it may also be as a spreadsheet saves it: parted by commas or semicolons,
    quoted, and under a title and a header.
    """
    numbered = enumerate(read_text(path, longest).split("\n"), start=1)
    texts = [(f"{path}:{number}", text) for number, text in numbered if _HAS_CONTENT.match(text)]
    if likeness is None:
        return [_by_spaces(*each) for each in texts]

    def fit(delimiter: str | None) -> int:
        lines = (_parsed(*each, delimiter) for each in sample(texts, 20))
        return sum(likeness(line) for line in lines if not line.key.endswith((",", ";")))

    delimiter = max((None, ",", ";"), key=fit)
    lines = [_parsed(*each, delimiter) for each in texts]
    return lines[_first_row(lines, likeness) :]


def _by_spaces(place: str, text: str) -> Line:
    key, *rest = text.split(maxsplit=1)
    value = "".join(rest).strip()
    return Line(place, key, value, len(re.split(r"\t\s*", value)) if "\t" in value else 1)


def _parsed(place: str, text: str, delimiter: str | None) -> Line:
    is_quoted = text.startswith('"') or '\t"' in text
    if delimiter is None and (not is_quoted or text.rstrip().endswith("|")):
        return _by_spaces(place, text)
    try:
        [cells] = csv.reader([text.strip()], delimiter=delimiter or "\t", skipinitialspace=True)
    except csv.Error:  # a field of over 128 KiB
        cells = text.split(delimiter)
    key, *rest = [cell.strip() for cell in cells]
    if len(key.split()) != 1:
        return _by_spaces(place, text)
    return Line(place, key, " ".join(rest).strip(), sum(map(bool, rest)), '"' in text)


def _first_row(lines: Sequence[Line], likeness: Likeness) -> int:
    """Above it stand headings, and titles. A line in the shape of a row is a damaged row."""
    for number, row in enumerate(lines[: _MOST_LINES_ABOVE + 1]):
        if likeness(row):
            return number if all(_is_above(line, row) for line in lines[:number]) else 0
    return 0


def _is_above(line: Line, row: Line) -> bool:
    shapes = {(len(each.rest.split()), "/" in each.rest) for each in (line, row)}
    is_title = len(shapes) > 1 and not any(map(str.isdigit, line.key))
    return is_title or _HEADING.fullmatch(plain_name(line.key)) is not None


def read_table(
    path: Path, likeness: Likeness | None = None, longest: int = limits.LINE_BYTES
) -> dict[str, Line]:
    """A table whose keys are unique, in any order."""
    table: dict[str, Line] = {}
    for line in read_lines(path, likeness, longest):
        if line.key in table:
            raise line.error(f"'{line.key}' is already listed at {table[line.key].place}")
        if not line.rest:
            raise line.error(f"nothing follows '{line.key}'; separate fields by spaces or tabs")
        table[line.key] = line
    return table


def check_id(name: str) -> str:
    """Refuse an id that would not be read back from a table."""
    if name.split() != [name] or name.startswith(("#", '"', ",", ";")):
        raise AsvadvError(
            f'{name!r} cannot be an id: it is empty, holds a space, or starts with one of #",;'
        )
    return name


def write_table(path: Path, table: Mapping[str, str]) -> None:
    """Write in the order that Kaldi's tools want."""
    for key, rest in table.items():
        if "\n" in rest or "\r" in rest:
            raise AsvadvError(f"{path}: the entry for '{key}' holds a line break: {rest!r}")
    write_text(path, "".join(f"{check_id(key)} {table[key]}\n" for key in sorted(table)))


def locate(entry: str, table: Path) -> Path:
    """A path in a table: from the working directory as in Kaldi, else from the table's folder."""
    path = Path(entry)
    beside = table.parent / path
    return (beside if not os.path.exists(path) and os.path.exists(beside) else path).absolute()
