"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import gzip
import hashlib
import json
import os
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

from asvadv import limits
from asvadv.errors import AsvadvError

PathLike = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY")
_BLOCK_BYTES = 1 << 16
_MOST_NAME_BYTES = 160
_LOCK_TRIES = 20


def read_text(path: PathLike, longest_line: int = limits.LINE_BYTES) -> str:
    """UTF-8, -16 or -32 text, gzipped or not, with plain line ends and no byte-order marks."""
    try:
        with open(path, "rb") as file:
            is_zipped = file.peek(2).startswith(b"\x1f\x8b")
            stream = gzip.GzipFile(fileobj=file) if is_zipped else file
            raw = _read_within_limits(stream, path, longest_line)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise AsvadvError(f"{path}: a damaged gzip file: {error}") from error
    except OSError as error:
        raise AsvadvError(f"{path}: cannot be read: {error.strerror}") from error
    if raw.startswith(_NOT_TEXT):
        raise AsvadvError(
            f"{path}: is a workbook, an archive or an array; export it as text or CSV"
        )
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise AsvadvError(
            f"{path}:{line}: not {encoding.upper()} text; save the file as UTF-8"
        ) from error
    # Marks also turn up mid-file, where files were concatenated.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _read_within_limits(file: IO[bytes] | gzip.GzipFile, path: PathLike, longest: int) -> bytearray:
    raw, line_start = bytearray(), 0
    size = os.fstat(file.fileno()).st_size
    while block := file.read(_BLOCK_BYTES):
        if max(size, len(raw)) > limits.TEXT_FILE_BYTES:
            raise AsvadvError(f"{path}: is over the limit of {limits.TEXT_FILE_BYTES >> 30} GiB")
        if (end := max(block.rfind(b"\n"), block.rfind(b"\r"))) >= 0:
            line_start = len(raw) + end + 1
        raw += block
        if len(raw) - line_start > longest:
            number = raw.count(b"\n") + 1
            raise AsvadvError(f"{path}:{number}: the line is over the limit of {longest >> 20} MiB")
    return raw


def _encoding(raw: bytearray) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if raw[:1] == b"\0" else "utf-8"


def read_json(path: PathLike, newest_format: int) -> dict[str, Any]:
    """One of our own JSON files, whose ``format`` must be one that this release knows."""
    text = read_text(path, limits.LONG_LINE_BYTES)
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise AsvadvError(f"{path}:{error.lineno}: not JSON: {error.msg}") from error
    except (RecursionError, ValueError) as error:
        raise AsvadvError(f"{path}: is nested too deeply, or has an endless number") from error
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise AsvadvError(f"{path}: has no 'format' number, so asvadv did not write it")
    if version > newest_format:
        raise AsvadvError(f"{path}: format {version} is from a newer asvadv; upgrade to read it")
    return content


def walk_visible(root: Path) -> Iterator[tuple[str, list[str]]]:
    """Each folder under ``root`` with its file names, sorted, and nothing hidden.

    Links are followed, and a folder is visited once, so a link back up the tree is harmless.
    """
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = os.path.realpath(folder)
        if real in visited:
            subfolders.clear()
            continue
        visited.add(real)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        yield folder, sorted(name for name in names if not name.startswith("."))


def file_name(name: str) -> str:
    """Any id as one part of a path, short enough for any file system, and no other id's."""
    quoted = quote(name, safe="", errors="surrogateescape")
    if quoted.startswith((".", "-")):
        quoted = f"%{ord(quoted[0]):X}{quoted[1:]}"
    if len(quoted) <= _MOST_NAME_BYTES:
        return quoted
    return f"{quoted[:_MOST_NAME_BYTES]}+{hashlib.sha256(quoted.encode()).hexdigest()[:16]}"


def locked(descriptor: int) -> bool:
    """Lock an open file, unless another process holds it. One that was just killed gets 2 s."""
    if sys.platform == "win32":
        return True
    import fcntl

    for _ in range(_LOCK_TRIES):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.1)
            continue
        except OSError:
            pass  # a file system without locks
        return True
    return False


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary name, whose file or folder becomes ``path`` if the block succeeds."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    # Not the process id: jobs on two nodes may share it.
    temporary = final.with_name(f".{final.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        if temporary.is_dir() and final.exists():
            # A folder cannot be renamed over one that holds files.
            former = temporary.with_suffix(".old")
            final.rename(former)
            temporary.rename(final)
            _remove(former)
        else:
            temporary.replace(final)
    except OSError as error:
        error.filename = error.filename or str(final)  # a full disk names no file
        raise
    finally:
        _remove(temporary)


def remove_leftovers(folder: Path) -> None:
    """Remove what ``replacing`` left under a folder when its process was killed."""
    for path in list(folder.rglob(f".*.{'[0-9a-f]' * 8}.tmp")):
        _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: PathLike, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")
