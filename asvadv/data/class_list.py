"""A file that names a model's classes in order."""

import re
from pathlib import Path

from asvadv.errors import AsvadvError
from asvadv.files import read_text

# SpeechBrain's label_encoder.txt has lines of 'name' => 3, and ends with a rule and settings.
_SEPARATORS = re.compile(r"\s*=>\s*|[\s,;|]+")
_HEADER = re.compile(r"(speaker|spk|label|class|name|id)s?(_?(id|name))?", re.IGNORECASE)


def read_labels(path: Path) -> list[str]:
    """A speaker on each line, in the model's order or followed by the class's number."""
    places: dict[int, str] = {}
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if line.startswith("====="):
            break
        cells = [cell for part in _SEPARATORS.split(line) if (cell := part.strip("\"'"))]
        if not cells or cells[0].startswith("#"):
            continue
        name, *rest = cells
        numbered = len(rest) == 1 and rest[0].isdecimal() and len(rest[0]) < 10
        if not places and not numbered and (rest or _HEADER.fullmatch(name)):
            continue  # a title or a header
        if rest and not numbered:
            raise AsvadvError(f"{path}:{number}: expected '<speaker>' or '<speaker> <number>'")
        place = int(rest[0]) if rest else len(places)
        if place in places or name in places.values():
            raise AsvadvError(f"{path}:{number}: '{name}' or its number is there twice")
        places[place] = name
    if not places or max(places) >= len(places):
        raise AsvadvError(f"{path}: must list speakers, whose numbers run from 0 with no gap")
    return [places[place] for place in range(len(places))]
