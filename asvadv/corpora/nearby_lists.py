"""Noticing the protocols and trial lists that lie beside a folder's audio."""

import gzip
import os
import re
import zlib
from collections.abc import Container, Sequence
from pathlib import Path

from asvadv.corpora.audio_files import Files, path_parts
from asvadv.data.labels import label_of
from asvadv.files import walk_visible

_LIST_FOLDER = re.compile("protocol|keys?$|lists?$|meta|trials?$", re.IGNORECASE)
_LIST_NAME = re.compile(
    r"[^.]*(\.(txt|csv|tsv|lst|list|trl))?|.*\.(txt|csv|tsv|lst|list|trl)(\.gz)?"
)
_FLAGS = {"0", "1", "-1", "true", "false"}
_MAX_FILES = 200
_HEAD_BYTES = 1 << 16


def find_lists(root: Path, files: Files) -> list[Path]:
    """Those under ``root``, and those next to it that name some of its audio."""
    stems = {parts[-1] for parts in files.recordings}
    inside = sorted(files.texts, key=lambda path: path.count(os.sep))
    own = [path for path in _candidates(inside) if _is_list(_head(path), stems)]
    heads = ((path, _head(path)) for path in _candidates(_beside(Path(os.path.abspath(root)))))
    return own + [
        path
        for path, head in heads
        if _is_list(head, stems) and any(_names_audio(words, stems) for words in head)
    ]


def _candidates(paths: Sequence[str]) -> list[Path]:
    named = (path for path in paths if _LIST_NAME.fullmatch(os.path.basename(path).lower()))
    return [Path(path) for path, _ in zip(named, range(_MAX_FILES), strict=False)]


def _beside(root: Path) -> list[str]:
    """A release keeps its lists next to ``flac`` or ``wav``, or next to the folder of that."""
    paths = []
    for parent in root.parents[: 2 if root.name.lower() in ("flac", "wav") else 1]:
        try:
            entries = sorted(os.scandir(parent), key=lambda entry: entry.name)
        except OSError:
            continue
        for entry in entries:
            if entry.is_file():
                paths.append(entry.path)
            elif _LIST_FOLDER.search(entry.name) and not root.is_relative_to(entry.path):
                folders = zip(walk_visible(Path(entry.path)), range(_MAX_FILES), strict=False)
                paths += [os.path.join(at, name) for (at, names), _ in folders for name in names]
    return paths


def _head(path: Path) -> list[list[str]]:
    """The words of the first lines. This only gives a hint, so any failure gives none."""
    if not path.is_file():
        return []
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            text = file.read(_HEAD_BYTES).replace(b"\0", b"").decode(errors="ignore")
    except (EOFError, OSError, zlib.error):
        return []
    return list(filter(None, (re.findall(r'[^\s,;|"\ufeff]+', line) for line in text.splitlines())))


def _is_list(head: list[list[str]], stems: Container[str]) -> bool:
    def is_row(words: list[str]) -> bool:
        has_flag = any(word.lower() in _FLAGS for word in words)
        is_trial = has_flag and len(words) == 3 and any(re.search("[/.][A-Za-z]", w) for w in words)
        is_labelled = len(words) > 1 and any(map(label_of, words))
        return is_trial or is_labelled or (has_flag and _names_audio(words, stems))

    return len(head) > 1 and 2 * sum(map(is_row, head[:50])) > len(head[:50])


def _names_audio(words: list[str], stems: Container[str]) -> bool:
    names = (path_parts(word) for word in words if not word.isdigit())
    return any(parts[-1] in stems for parts in names if parts)
