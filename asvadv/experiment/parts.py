"""A job's work in parts, each kept as soon as it is done, by whichever process did it."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from asvadv.corpora.sampling import batched
from asvadv.files import replacing

PARTS_FOLDER = ".parts"
_MOST_PARTS = 200
_Item = TypeVar("_Item")


def in_parts(items: Sequence[_Item], unit: int = 1) -> list[Sequence[_Item]]:
    """Runs of whole units. The count of jobs plays no part, so it cannot change a batch."""
    units = len(batched(items, unit))
    return batched(items, unit * max(1, math.ceil(units / _MOST_PARTS)))


class Parts:
    """Results by number. One counts only under the ``key`` that it was written with."""

    def __init__(self, job_folder: Path, key: str) -> None:
        self._folder = job_folder / PARTS_FOLDER
        self._first_line = f"{key}\n"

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
