"""A job's work in parts, each kept as soon as it is done, by whichever process did it."""

import hashlib
import json
import math
from collections.abc import Sequence, Sized
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, TypeVar

from asvadv.corpora.sampling import batched
from asvadv.files import replacing, write_text

PARTS_FOLDER = ".parts"
_MOST_PARTS = 200
_Item = TypeVar("_Item")


def in_parts(items: Sequence[_Item], unit: int = 1) -> list[Sequence[_Item]]:
    """Runs of whole units. The count of jobs plays no part, so it cannot change a batch."""
    units = len(batched(items, unit))
    return batched(items, unit * max(1, math.ceil(units / _MOST_PARTS)))


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def outline(tasks: Sequence[Any]) -> str | None:
    """A text that tells two ways to cut the same work apart; None if a task is of no known kind."""

    def plain(value: Any) -> Any:
        return vars(value) if is_dataclass(value) and not isinstance(value, Sized) else len(value)

    try:
        return json.dumps(list(tasks), default=plain)
    except (TypeError, ValueError):
        return None


class Parts:
    """Results by number. One counts only under the ``key`` that it was written with."""

    def __init__(self, job_folder: Path, key: str) -> None:
        self._folder = job_folder / PARTS_FOLDER
        self._first_line = f"{key}\n"

    @classmethod
    def known_as(cls, job_folder: Path, alias: str, key: str) -> "Parts":
        """Under the first key that came with this ``alias``."""
        path = job_folder / PARTS_FOLDER / f".{alias}"
        if not path.exists():
            write_text(path, key)
        return cls(job_folder, path.read_text(encoding="utf-8"))

    def has(self, number: int) -> bool:
        try:
            with self._path(number).open(encoding="utf-8") as file:
                return file.readline() == self._first_line
        except FileNotFoundError:
            return False

    def forget(self, number: int) -> None:
        self._path(number).unlink(missing_ok=True)

    def write(self, number: int, result: Any) -> None:
        with replacing(self._path(number)) as temporary:
            temporary.write_text(self._first_line + json.dumps(result), encoding="utf-8")

    def read(self, number: int) -> Any:
        return json.loads(self._path(number).read_text(encoding="utf-8").partition("\n")[2])

    def _path(self, number: int) -> Path:
        return self._folder / str(number)
