"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import errno
import gzip
import hashlib
import json
import os
import re
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, takewhile
from pathlib import Path
from typing import Any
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
_BINARY = re.compile(b"[\0-\x08]")
_BLOCK_BYTES = 1 << 16
_TEMPORARY = re.compile(r"\..+\.[0-9a-f]{8}\.tmp")
# What a sync reports when the data did not reach the disk. Any other error is a refusal to sync.
_LOST_WRITE = (errno.EIO, errno.ENOSPC, errno.EDQUOT)
_MOST_NAME_BYTES = 160
_LOCK_TRIES = 20


def read_text(path: PathLike, longest_line: int = limits.LINE_BYTES) -> str:
    """UTF-8, -16 or -32 text, gzipped or not, with plain line ends and no byte-order marks."""
    return "".join(read_text_blocks(path, longest_line))


def read_text_blocks(
    path: PathLike,
    longest_line: int = limits.LINE_BYTES,
    longest_json_line: int | None = None,
    warnings: list[str] | None = None,
) -> Iterator[str]:
    """The text of ``read_text`` in blocks of whole lines.

    ``longest_json_line`` is the limit for a file that opens with a bracket. A caller that
    shows ``warnings`` gets Windows-1252 too, which Excel writes but no file declares.
    """
    line: list[str] = []
    length, number, after_return = 0, 1, False
    for text in _decoded(path, warnings):
        if longest_json_line and text.strip():
            longest_line = longest_json_line if text.lstrip()[0] in "[{" else longest_line
            longest_json_line = None
        halved_line_end, after_return = after_return and text[0] == "\n", text[-1] == "\r"
        text = text[halved_line_end:].replace("\r\n", "\n").replace("\r", "\n")
        whole, end, rest = text.rpartition("\n")
        if length + (text.find("\n") if end else len(text)) > longest_line:
            raise AsvadvError(
                f"{path}:{number}: the line is over the limit of {longest_line >> 20} MiB"
            )
        if end:
            yield "".join([*line, whole, end])
            line, length, number = [], 0, number + text.count("\n")
        line.append(rest)
        length += len(rest)
    if last := "".join(line).rstrip("\x1a"):
        yield last


def _decoded(path: PathLike, warnings: list[str] | None) -> Iterator[str]:
    blocks = _byte_blocks(path)
    first = next(blocks, b"")
    if first.startswith(_NOT_TEXT):
        raise AsvadvError(
            f"{path}: is a workbook, an archive or an array; export it as text or CSV"
        )
    encoding = _encoding(first)
    decoder = codecs.getincrementaldecoder(encoding)()
    number, only_ascii = 1, encoding == "utf-8"
    for block in chain([first], blocks, [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            before, raw = error.object[: error.start], error.object
            line = number + before.count(b"\n")
            if warnings is None or not (only_ascii and before.isascii()) or _BINARY.search(raw):
                raise AsvadvError(
                    f"{path}:{line}: not {encoding.upper()} text; save the file as UTF-8"
                ) from error
            warnings.append(f"{path}:{line}: is not UTF-8, so the file was read as Windows-1252")
            decoder = codecs.getincrementaldecoder("cp1252")("surrogateescape")
            text = decoder.decode(raw)
        number += text.count("\n")
        only_ascii = only_ascii and text.isascii()
        # Marks also turn up mid-file, where files were concatenated.
        if text := text.replace("\ufeff", ""):
            yield text


def _byte_blocks(path: PathLike) -> Iterator[bytes]:
    try:
        with open(path, "rb") as file:
            is_zipped = file.peek(2).startswith(b"\x1f\x8b")
            stream = gzip.GzipFile(fileobj=file) if is_zipped else file
            size, taken = os.fstat(file.fileno()).st_size, 0
            while block := stream.read(_BLOCK_BYTES):
                taken += len(block)
                if max(size, taken) > limits.TEXT_FILE_BYTES:
                    raise AsvadvError(
                        f"{path}: is over the limit of {limits.TEXT_FILE_BYTES >> 30} GiB"
                    )
                yield block
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise AsvadvError(f"{path}: a damaged gzip file: {error}") from error
    except OSError as error:
        raise AsvadvError(f"{path}: cannot be read: {error.strerror}") from error


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if start[:1] == b"\0" else "utf-8"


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


def lock(descriptor: int, shared: bool = False, waiting: bool = False) -> bool:
    """Lock an open file, unless another process holds it."""
    if sys.platform == "win32":
        return True
    import fcntl

    kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    try:
        fcntl.flock(descriptor, kind if waiting else kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # a file system without locks
    return True


def locked(descriptor: int) -> bool:
    """As ``lock``, but a process that was just killed gets 2 s to let go."""
    for _ in range(_LOCK_TRIES):
        if lock(descriptor):
            return True
        time.sleep(0.1)
    return False


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary name, whose file or folder becomes ``path`` if the block succeeds.

    Its content is on the disk before it is renamed, so a power cut leaves the old or the new.
    """
    final = Path(path)
    # Inside another temporary folder, all is synced at once when that one is renamed.
    durable = not any(map(_TEMPORARY.fullmatch, final.parent.parts))
    new_folders = list(takewhile(lambda folder: not folder.exists(), final.parents))
    final.parent.mkdir(parents=True, exist_ok=True)
    # Not the process id: jobs on two nodes may share it.
    temporary = final.with_name(f".{final.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        if durable:
            _sync_tree(temporary)
        if temporary.is_dir() and final.exists():
            # A folder cannot be renamed over one that holds files.
            former = temporary.with_suffix(".old")
            final.rename(former)
            temporary.rename(final)
            _remove(former)
        else:
            temporary.replace(final)
        if durable:
            for entry in final, *new_folders:
                _sync(entry.parent)
    except OSError as error:
        error.filename = error.filename or str(final)  # a full disk names no file
        raise
    finally:
        _remove(temporary)


def _sync_tree(path: Path) -> None:
    if not path.is_dir():
        _sync(path)
    for folder, _, names in os.walk(path, topdown=False):
        for file in (Path(folder, name) for name in names):
            if file.is_file() and not file.is_symlink():
                _sync(file)
        _sync(Path(folder))


def _sync(path: Path) -> None:
    try:
        # Windows syncs only what is open for writing, and opens no folder.
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in _LOST_WRITE:
            raise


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
