"""An audit's folder: one audit at a time, and a record from which it goes on."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from asvadv.errors import AsvadvError
from asvadv.evaluation.findings import Finding
from asvadv.files import locked, read_json, write_json, write_text

_FORMAT = 1
_SETTINGS, _FINDINGS = "audit.json", "findings.jsonl"
# The settings come last: until they move, the rest is known to be an audit's.
OWN_FILES = ("results.json", "report.html", _FINDINGS, "adversarial", "examples", _SETTINGS)


@contextmanager
def taken(folder: Path) -> Iterator[None]:
    """Refuse a folder that another audit is using, or whose files an audit would overwrite."""
    if not (folder / _SETTINGS).exists():
        for path in filter(Path.exists, map(folder.joinpath, OWN_FILES)):
            raise AsvadvError(f"{path}: is there, and no audit made it; use another --out")
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / ".lock", "w") as lock:
        if not locked(lock.fileno()):
            raise AsvadvError(f"another audit is using {folder}")
        yield


class Journal:
    """The findings so far. ``holds`` says whether stored ones are true of today's model."""

    def __init__(
        self, folder: Path, settings: Mapping[str, Any], holds: Callable[[list[Finding]], bool]
    ) -> None:
        self._path = folder / _FINDINGS
        self.found: list[Finding] = []
        self.superseded: Path | None = None
        content = json.loads(json.dumps({"format": _FORMAT, **settings}))
        if (folder / _SETTINGS).exists():
            same = read_json(folder / _SETTINGS, _FORMAT) == content
            self.found = list(self._read()) if same else []
            if not same or not holds(self.found):
                self.found, self.superseded = [], _shelve(folder)
        write_json(folder / _SETTINGS, content)
        write_text(self._path, _line(self.found) if self.found else "")

    def add(self, batch: Iterable[Finding]) -> None:
        """A batch is one line, so it is there whole or not at all."""
        new = list(batch)
        with open(self._path, "a", encoding="utf-8") as file:
            file.write(_line(new))
            file.flush()
            os.fsync(file.fileno())
        self.found += new

    def _read(self) -> Iterator[Finding]:
        for line in self._path.read_bytes().splitlines() if self._path.exists() else []:
            with suppress(ValueError, TypeError):  # a line that was cut short is done again
                yield from [Finding(**fields) for fields in json.loads(line)]


def _line(found: Iterable[Finding]) -> str:
    return json.dumps([each._asdict() for each in found]) + "\n"


def _shelve(folder: Path) -> Path:
    shelf = next(p for n in count(1) if not (p := folder / "superseded" / str(n)).exists())
    shelf.mkdir(parents=True)
    for path in filter(Path.exists, map(folder.joinpath, OWN_FILES)):
        path.rename(shelf / path.name)
    return shelf
