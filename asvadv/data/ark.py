"""Kaldi archives. Only this module imports kaldiio, whose licence is not Apache's."""

import io
import math
import os
import re
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from asvadv import limits
from asvadv.errors import AsvadvError
from asvadv.files import PathLike

Array = NDArray[Any]

_MOST_KEY_BYTES = 4096
_ENTRY = re.compile(r"(.+):([0-9]{1,20})")
# After \0B: the token, how the sizes follow it, and the least bytes that a value takes.
_LAYOUTS = {
    b"\4": ("<i", 5),
    b"FV ": ("<xi", 4),
    b"DV ": ("<xi", 8),
    b"FM ": ("<xixi", 4),
    b"DM ": ("<xixi", 8),
    b"CM ": ("<8xii", 1),
    b"CM2 ": ("<8xii", 2),
    b"CM3 ": ("<8xii", 1),
}


class _TooLargeError(Exception):
    pass


def read_ark(path: PathLike) -> Iterator[tuple[str, Array]]:
    """Each key and array of an ark: binary, compressed or text.

    Matrices are ``(frames, dims)``. Text entries in brackets come back as float32, and
    bare ones (alignments) as int32. Pickled entries are refused, since they can run code.

    Example
    -------
    >>> path = getfixture("tmp_path") / "text.ark"
    >>> _ = path.write_text("ann-1 [ 1 0.5 ]\\n")
    >>> dict(read_ark(path))
    {'ann-1': array([1. , 0.5], dtype=float32)}
    """
    with _open(path) as file:
        while key := _read_key(file, path):
            yield key, _read_array(file, f"{path}: entry '{key[:80]}'")


def read_entry(path: PathLike, offset: int) -> Array:
    """The array at a byte offset. Nothing stays open, so forked workers share no position."""
    with _open(path) as file:
        file.seek(min(offset, _size(file)))
        return _read_array(file, f"{path}:{offset}")


def read_printed(output: bytes, place: str) -> Array:
    """The array that a command in an scp file has printed."""
    return _read_array(io.BytesIO(output), place)


def split_entry(entry: str) -> tuple[str, int | None]:
    """The file and offset of ``wav.ark:1234``. Any other path comes back with None."""
    match = _ENTRY.fullmatch(entry)
    return (match[1], int(match[2])) if match and not os.path.isfile(entry) else (entry, None)


def audio_bytes(file: BinaryIO, offset: int, place: str) -> range:
    """Where the recording at an offset lies, as Kaldi's wav-copy or kaldiio stores one."""
    size = _size(file)
    file.seek(min(offset, size))
    head = file.read(16)
    if head.startswith(b"RIFF"):
        stop = offset + 8 + int.from_bytes(head[4:8], "little")
    elif head.startswith(b"fLaC"):  # its length is not stored
        stop = size
    elif head.startswith(b"AUDIO") and len(head) > 5:  # a length's width, the length, and a file
        offset += 6 + head[5]
        stop = offset + int.from_bytes(head[6 : 6 + head[5]], "little")
    elif head.startswith(b"\0B"):
        raise AsvadvError(f"{place}: is a matrix or vector, not audio; list it in feats.scp")
    else:
        raise AsvadvError(f"{place}: no recording starts at this offset of the ark's {size} bytes")
    return range(min(offset, size), min(stop, size))


def write_entry(file: BinaryIO, key: str, values: ArrayLike) -> int:
    """Append a float32 vector or matrix, and return the offset that an scp line needs."""
    from kaldiio.matio import write_array

    array = np.ascontiguousarray(values, dtype=np.float32)
    if array.ndim not in (1, 2):
        raise AsvadvError(f"'{key}' has shape {array.shape}; an ark holds vectors and matrices")
    file.write(f"{key} ".encode())
    offset = file.tell()
    write_array(file, array)
    return offset


def _open(path: PathLike) -> BinaryIO:
    try:
        return open(path, "rb")
    except OSError as error:
        raise AsvadvError(f"{path}: cannot be read: {error.strerror}") from error
    except ValueError as error:
        raise AsvadvError(f"{path!r} is not a path") from error


def _size(file: BinaryIO) -> int:
    place, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(place)
    return size


def _read_key(file: BinaryIO, path: PathLike) -> str:
    key = bytearray()
    while (byte := file.read(1)) and not (key and byte.isspace()):
        if not byte.isspace():
            key += byte
        if len(key) > _MOST_KEY_BYTES:
            raise AsvadvError(f"{path}: has a key of over {_MOST_KEY_BYTES} bytes; is it an ark?")
    return key.decode("utf-8-sig", errors="replace")


def _read_array(file: BinaryIO, place: str) -> Array:
    start = file.tell()
    head = file.read(3)
    file.seek(start)
    if head == b"PKL":
        raise AsvadvError(f"{place}: is pickled, and unpickling can run code; it was not read")
    if head in (b"RIF", b"fLa", b"AUD"):
        raise AsvadvError(f"{place}: is audio; list it in wav.scp as '<id> <ark file>:<offset>'")
    try:
        return _read_binary(file, head) if head.startswith(b"\0B") else _read_text(file)
    except _TooLargeError as error:
        raise AsvadvError(f"{place}: {error}") from error
    except (AssertionError, ValueError, OverflowError, struct.error) as error:
        raise AsvadvError(f"{place}: is cut short, or is not a Kaldi vector or matrix") from error


def _read_binary(file: BinaryIO, head: bytes) -> Array:
    from kaldiio.matio import read_int32vector, read_matrix_or_vector

    _check_sizes(file)
    if head.endswith(b"\4"):
        return read_int32vector(file)
    return np.array(read_matrix_or_vector(file), order="C")  # kaldiio's is read-only


def _check_sizes(file: BinaryIO) -> None:
    """kaldiio would allocate whatever the header says, and return part of a truncated vector."""
    header = file.read(32)
    file.seek(-len(header), io.SEEK_CUR)
    token = next((token for token in _LAYOUTS if header[2:].startswith(token)), None)
    if token is None:
        raise ValueError("an unknown type")
    layout, value_bytes = _LAYOUTS[token]
    sizes = struct.unpack_from(layout, header, 2 + len(token))
    if min(sizes) < 0:
        raise ValueError("a negative size")
    if max(math.prod(sizes), *sizes) > limits.ARK_VALUES:
        shape = " x ".join(map(str, sizes))
        raise _TooLargeError(f"says {shape} values, over the limit of {limits.ARK_VALUES:,}")
    needed = 2 + len(token) + struct.calcsize(layout) + value_bytes * math.prod(sizes)
    if file.tell() + needed > _size(file):
        raise ValueError("truncated")


def _read_line(file: BinaryIO) -> bytes:
    line = file.readline(limits.LONG_LINE_BYTES)
    if len(line) == limits.LONG_LINE_BYTES:
        raise _TooLargeError(f"has a line over the limit of {limits.LONG_LINE_BYTES >> 20} MiB")
    return line


def _read_text(file: BinaryIO) -> Array:
    """kaldiio takes a float vector that begins with ``1`` for integers, and then fails."""
    first = _read_line(file)
    if not first:
        raise ValueError("end of file")
    if not first.lstrip().startswith(b"["):
        return np.array(first.split(), dtype=np.int32)
    start, lines = file.tell(), [first.lstrip()[1:]]
    while b"]" not in lines[-1]:
        if file.tell() - start > limits.ARK_VALUES:
            raise _TooLargeError(f"is text of over the limit of {limits.ARK_VALUES >> 20} MiB")
        lines.append(_read_line(file))
        if not lines[-1]:
            raise ValueError("no closing bracket")
    lines[-1] = lines[-1].rstrip().removesuffix(b"]")
    if len(lines) == 1:
        return np.array(lines[0].split(), dtype=np.float32)
    return np.array([line.split() for line in lines if line.strip()], dtype=np.float32, ndmin=2)
