"""Kaldi's text tables: a key and its fields on each line."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from asvadv.errors import AsvadvError
from asvadv.files import read_text, write_text


@dataclass(frozen=True)
class Line:
    """A line of a table; ``place`` is ``file:line``."""

    place: str
    key: str
    rest: str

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


def read_lines(path: Path) -> Iterator[Line]:
    """The lines of a table, without blank ones and ``#`` comments."""
    for number, text in enumerate(read_text(path).split("\n"), start=1):
        parts = text.split(maxsplit=1)
        if parts and not parts[0].startswith("#"):
            yield Line(f"{path}:{number}", parts[0], "".join(parts[1:]).strip())


def read_table(path: Path) -> dict[str, Line]:
    """A table whose keys are unique, in any order."""
    table: dict[str, Line] = {}
    for line in read_lines(path):
        if line.key in table:
            raise line.error(f"'{line.key}' is already listed at {table[line.key].place}")
        if not line.rest:
            raise line.error(f"nothing follows '{line.key}'; separate fields by spaces or tabs")
        table[line.key] = line
    return table


def check_id(name: str) -> str:
    """Refuse an id that would not be read back from a table."""
    if name.split() != [name] or name.startswith("#"):
        raise AsvadvError(f"{name!r} cannot be an id: it is empty, holds a space or starts with #")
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
    return (beside if not path.exists() and beside.exists() else path).absolute()
