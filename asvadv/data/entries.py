"""The values in ``wav.scp`` and ``utt2label``, which may hold spaces but not a further column."""

import os
import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path

from asvadv.data.ark import split_entry
from asvadv.data.audio import AUDIO_EXTENSIONS
from asvadv.data.cells import is_number
from asvadv.data.labels import label_of
from asvadv.data.pipes import is_pipe
from asvadv.data.tables import Line, locate
from asvadv.data.video import VIDEO_EXTENSIONS

_EXTENSION = re.compile(r"\w\.[A-Za-z]\w{1,3}$")
_MEDIA = "|".join(map(re.escape, (*AUDIO_EXTENSIONS, *VIDEO_EXTENSIONS)))
_PATH_END = re.compile(rf"({_MEDIA}|\.ark:\d+)\"?(?=[\s,;]|$)", re.IGNORECASE)
_SEPARATOR = re.compile(r"[\s,;]+")
_MAX_PATH_WORDS = 32


def names_audio(line: Line, scp: Path) -> int:
    """How much a line looks like a row of ``wav.scp``."""
    if line.rest and _is_there(line.rest, scp):
        return 2
    return is_pipe(line.rest) or bool(_EXTENSION.search(line.rest) or _PATH_END.search(line.rest))


def read_audio_entry(line: Line, scp: Path) -> str:
    """A command as it stands; a path, or an ark's with an offset, made absolute."""
    if is_pipe(line.rest):
        return line.rest
    entry = line.rest
    if (_SEPARATOR.search(entry) or '"' in entry) and not _is_there(entry, scp):
        entry = _unquoted(entry)
        if not _is_there(entry, scp) and (line.columns > 1 or _has_more_than_path(entry, scp)):
            raise line.error(
                f"expected '<id> <path>', but '{entry}' is not one file; remove the extra "
                "column, or end the line with '|' if it is a command"
            )
    path, offset = split_entry(entry)
    if offset is None or os.path.isfile(locate(entry, scp)):
        return str(locate(entry, scp))
    return f"{locate(path, scp)}:{offset}"


def read_labels(lines: Mapping[str, Line], is_stored: bool, warnings: list[str]) -> dict[str, str]:
    """``is_stored`` if ``DataDir.write`` may have made the table: 0.1.0 put no label in quotes.

    Then only a code or a number on every line, as in ``spoof A01``, is surely a column.
    """
    labels = {line.rest for line in lines.values()}
    are_words = all(word.isalpha() for label in labels for word in _SEPARATOR.split(label))
    may_be_whole = is_stored and (are_words or not all(map(_has_more_than_label, labels)))
    return {key: _read_label(line, may_be_whole, warnings) for key, line in lines.items()}


def _read_label(line: Line, may_be_whole: bool, warnings: list[str]) -> str:
    """A label of several words that may be one label is kept, and the first earns a warning."""
    label = _unquoted(line.rest)
    if label != line.rest:
        return label
    if line.columns > 1 or (not (line.is_quoted or may_be_whole) and _has_more_than_label(label)):
        raise line.error(
            f"expected '<id> <label>', but '{label}' is more than a label; remove the extra "
            "column, or put the label in double quotes if it is one"
        )
    if _SEPARATOR.search(label) and not (warnings or line.is_quoted or label_of(label)):
        warnings.append(
            f"{line.place}: '{label}' is read as one label; if a part of it is an extra column, "
            "remove that, or else put the label in double quotes"
        )
    return label


def written_label(label: str) -> str:
    """The label as ``read_labels`` reads it back."""
    is_plain = label == _unquoted(label) and "\t" not in label and not _has_more_than_label(label)
    return label if is_plain else f'"{label}"'


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 2 and value[0] == value[-1] == '"' else value


def _is_there(entry: str, scp: Path) -> bool:
    return any(os.path.isfile(locate(path, scp)) for path in {entry, split_entry(entry)[0]})


def _has_more_than_path(entry: str, scp: Path) -> bool:
    """The audio may be on another machine, so an extension before the end counts too."""
    ends = [match.end() for match in _PATH_END.finditer(entry)]
    if ends and ends[-1] < len(entry):
        return True
    gaps = list(_SEPARATOR.finditer(entry))[:_MAX_PATH_WORDS]
    sides = (side for gap in gaps for side in (entry[: gap.start()], entry[gap.end() :]))
    return any(_is_there(side, scp) for side in sides if side)


def _has_more_than_label(label: str) -> bool:
    """Such as ``spoof A01``, ``bona fide -`` or ``male 3.2``."""
    words = _SEPARATOR.split(label)
    if len(words) == 1 or (label_of(label) and all(map(str.isalpha, words))):
        return False
    pairs = map("".join, pairwise(words))
    has_decimal = any("." in word and is_number(word) for word in words)
    return has_decimal or any(map(label_of, (*words, *pairs)))
