"""What a job was made from, kept beside what it made."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from asvadv.files import read_json, walk_visible, write_json, write_text

RECORD_FILE = "job.json"
SETTINGS_FILE = "hparams.yaml"
_FORMAT = 1
_MOST_HASHED_BYTES = 64 << 20
_DIGEST_FILE = ".digest"


@dataclass
class Record:
    """``inputs`` maps other jobs to the digest of their folders, or to None if they were absent."""

    settings: dict[str, str]
    options: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str | None] = field(default_factory=dict)
    watched: dict[str, str] = field(default_factory=dict)
    finished: bool = False

    @classmethod
    def read(cls, folder: Path) -> "Record | None":
        if not (folder / RECORD_FILE).exists():
            return None
        content = read_json(folder / RECORD_FILE, _FORMAT)
        del content["format"]
        return cls(**content)

    def write(self, folder: Path) -> None:
        write_json(folder / RECORD_FILE, {"format": _FORMAT, **asdict(self)})


def digest_folder(folder: Path, *, contents: bool) -> str:
    """A hash of the names and sizes of a folder's files and, if asked, of their bytes.

    Hidden files and the bookkeeping are left out; a very large file counts by its time.
    A single file in place of the folder counts in the same way.
    """
    if folder.is_file():
        return hashlib.sha256(_contents(folder)).hexdigest()
    paths = (Path(parent, name) for parent, names in walk_visible(folder) for name in names)
    files = {
        p: p.stat() for p in paths if p.name not in (RECORD_FILE, SETTINGS_FILE) and p.exists()
    }

    def digest(about: Callable[[Path], bytes]) -> str:
        total = hashlib.sha256()
        for path, status in files.items():
            total.update(os.fsencode(f"{path.relative_to(folder)}\0{status.st_size}\0"))
            total.update(about(path))
        return total.hexdigest()

    if not contents:
        return digest(lambda path: b"")
    if sum(status.st_size for status in files.values()) <= _MOST_HASHED_BYTES:
        return digest(_contents)
    # Every job that reads a store asks for this, so it is kept until a file is touched.
    touched = digest(lambda path: str(files[path].st_ctime_ns).encode())
    with contextlib.suppress(OSError, ValueError):
        then, kept = (folder / _DIGEST_FILE).read_text().split()
        if then == touched:
            return kept
    found = digest(_contents)
    with contextlib.suppress(OSError):  # another's experiment may be read-only
        write_text(folder / _DIGEST_FILE, f"{touched} {found}\n")
    return found


def _contents(path: Path) -> bytes:
    status = path.stat()
    small = status.st_size <= _MOST_HASHED_BYTES
    return path.read_bytes() if small else str(status.st_mtime_ns).encode()
