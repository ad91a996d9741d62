"""Kaldi archives. Only this module imports kaldiio, whose licence is not Apache's."""

import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from asvadv.errors import AsvadvError
from asvadv.files import PathLike

Array = NDArray[Any]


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
        while key := _read_key(file):
            yield key, _read_array(file, f"{path}: entry '{key[:80]}'")


def read_entry(path: PathLike, offset: int) -> Array:
    """The array at a byte offset. Nothing stays open, so forked workers share no position."""
    with _open(path) as file:
        file.seek(offset)
        return _read_array(file, f"{path}:{offset}")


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


def _read_key(file: BinaryIO) -> str:
    key = bytearray()
    while (byte := file.read(1)) and not (key and byte.isspace()):
        if not byte.isspace():
            key += byte
    return key.decode("utf-8-sig", errors="replace")


def _read_array(file: BinaryIO, place: str) -> Array:
    start = file.tell()
    head = file.read(3)
    file.seek(start)
    if head == b"PKL":
        raise AsvadvError(f"{place}: is pickled, and unpickling can run code; it was not read")
    try:
        return _read_binary(file, head) if head.startswith(b"\0B") else _read_text(file)
    except (AssertionError, ValueError, OverflowError, MemoryError, struct.error) as error:
        raise AsvadvError(f"{place}: is cut short, or is not a Kaldi vector or matrix") from error


def _read_binary(file: BinaryIO, head: bytes) -> Array:
    from kaldiio.matio import read_int32vector, read_matrix_or_vector

    if head.endswith(b"\4"):
        return read_int32vector(file)
    start = file.tell()
    is_vector = file.read(4).endswith(b"V")
    file.seek(start)
    array, size = read_matrix_or_vector(file, return_size=True)
    if is_vector and file.tell() - start != size:
        raise ValueError("kaldiio returns what there is of a truncated vector")
    return np.array(array, order="C")  # kaldiio's is read-only


def _read_text(file: BinaryIO) -> Array:
    """kaldiio takes a float vector that begins with ``1`` for integers, and then fails."""
    first = file.readline()
    if not first:
        raise ValueError("end of file")
    if not first.lstrip().startswith(b"["):
        return np.array(first.split(), dtype=np.int32)
    lines = [first.lstrip()[1:]]
    while b"]" not in lines[-1]:
        lines.append(file.readline())
        if not lines[-1]:
            raise ValueError("no closing bracket")
    lines[-1] = lines[-1].rstrip().removesuffix(b"]")
    if len(lines) == 1:
        return np.array(lines[0].split(), dtype=np.float32)
    return np.array([line.split() for line in lines if line.strip()], dtype=np.float32, ndmin=2)
