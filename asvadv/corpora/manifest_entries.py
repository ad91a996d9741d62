"""What the readers of manifests share: an entry as it is written, and its fields."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from asvadv.data.cells import as_float, is_number
from asvadv.errors import AsvadvError


class Row(NamedTuple):
    """A line of a table, or an object of a JSON file. ``place`` is ``file:line``."""

    place: str
    fields: Mapping[str, Any]

    def error(self, cause: str) -> AsvadvError:
        return AsvadvError(f"{self.place}: {cause}")

    def get(self, *names: str) -> Any:
        """The first of these fields that has a value."""
        values = (self.fields.get(name) for name in names)
        return next((value for value in values if value not in (None, "")), None)

    def text(self, *names: str) -> str:
        value = self.get(*names)
        if isinstance(value, dict | list):
            raise self.error(f"the {names[0]} must be one name, not {str(value)[:60]}")
        return "" if value is None else str(value).strip()

    def number(self, *names: str) -> float | None:
        if not (text := self.text(*names)):
            return None
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
            raise self.error(f"the comma in the {names[0]} '{text}' is ambiguous; write a point")
        if not is_number(text) or not math.isfinite(as_float(text)):
            raise self.error(f"the {names[0]} '{text[:60]}' is not a number")
        return as_float(text)


@dataclass
class Entry:
    """An utterance whose path is still as written. Its id and speaker may be empty.

    ``alias`` is another name that a list may use for it.
    """

    place: str
    id: str
    speaker: str
    audio: str
    label: str = ""
    start: float = 0.0
    end: float | None = None
    in_samples: bool = False
    channel: int | None = None
    alias: str = ""
