"""The bytes of a recording: a file, an entry of an ark, or what a command prints."""

import io
import os
import re
import time
from bisect import bisect_right
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

from asvadv.data.ark import audio_bytes, split_entry
from asvadv.data.pipes import is_pipe, run_pipe
from asvadv.errors import AsvadvError
from asvadv.files import PathLike

_SEARCH_BYTES = 1 << 18
_MAX_MATCH_BYTES = 64
_CLOCK_TICK_SECONDS = 0.02


@dataclass(frozen=True)
class Part:
    """What a decoder can take as one file: ranges of the source, and mended bytes of a header.

    Decoding fewer than ``min_frames`` samples of each channel means that it stopped early.
    FFmpeg may give ``slack`` fewer.
    """

    pieces: tuple[range | bytes, ...]
    min_frames: int = 0
    slack: int = 0


@dataclass
class Source:
    """``extent`` is the recording's place in ``file``. ``notes`` gathers warnings."""

    name: str
    file: BinaryIO
    extent: range
    path: Path | None = None
    notes: list[str] = field(default_factory=list)
    is_in_ark: bool = False

    @property
    def size(self) -> int:
        return len(self.extent)

    def error(self, cause: str) -> AsvadvError:
        return AsvadvError(f"{self.name}: {cause}")

    def read(self, start: int, count: int) -> bytes:
        wanted = self.extent[start : start + count]
        self.file.seek(wanted.start)
        return self.file.read(len(wanted))

    def find(self, pattern: re.Pattern[bytes], start: int) -> int:
        """The place of the next match, or else the size."""
        step = 512  # most matches are near
        while start < self.size:
            match = pattern.search(self.read(start, step + _MAX_MATCH_BYTES))
            if match and match.start() < step:
                return start + match.start()
            start, step = start + step, min(8 * step, _SEARCH_BYTES)
        return self.size

    def open(self, part: Part) -> str | BinaryIO:
        """The part as libsndfile and PyAV take it. They read a path faster than an object."""
        if self.path and not self.is_in_ark and part.pieces == (self.extent,):
            return str(self.path)
        return io.BufferedReader(_PartFile(self, part))


class _PartFile(io.RawIOBase):
    def __init__(self, source: Source, part: Part) -> None:
        self._source, self._pieces, self._place = source, part.pieces, 0
        self._starts = [0, *accumulate(map(len, part.pieces))]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = min(max(0, offset + (0, self._place, self._starts[-1])[whence]), 1 << 62)
        return self._place

    def readinto(self, buffer: Any) -> int:
        if self._place >= self._starts[-1]:
            return 0
        number = bisect_right(self._starts, self._place) - 1
        first = self._place - self._starts[number]
        piece = self._pieces[number][first : first + len(buffer)]
        content = piece if isinstance(piece, bytes) else self._source.read(piece.start, len(piece))
        buffer[: len(content)] = content
        self._place += len(content)
        return len(content)


@contextmanager
def open_source(entry: PathLike, allow_pipes: bool) -> Iterator[Source]:
    name = str(entry)
    if is_pipe(entry):
        output = run_pipe(name, allow_pipes)
        yield Source(name, io.BytesIO(output), range(len(output)))
        return
    path, offset = split_entry(name)
    if not os.path.isfile(path):
        raise AsvadvError(f"{name}: no such audio file")
    try:
        with open(path, "rb") as file:
            whole = range(os.fstat(file.fileno()).st_size)
            extent = whole if offset is None else audio_bytes(file, offset, name)
            # Absolute, or FFmpeg would take "name:" at its start for a protocol.
            yield Source(name, file, extent, Path(path).absolute(), is_in_ark=offset is not None)
    except OSError as error:
        raise AsvadvError(f"{name}: cannot be read: {error.strerror}") from error


def identity(entry: PathLike) -> Hashable | None:
    """What changes when the recording does; for a command, when a file that it names does.

    None for a file so new that it could change again within one tick of the clock.
    """
    name = str(entry)
    words = re.findall(r"""'([^']*)'|"([^"]*)"|([^\s|;<>()]+)""", name) if is_pipe(entry) else ()
    paths = ["".join(word) for word in words] or [split_entry(name)[0]]
    states = [os.stat(path) for path in paths if os.path.isfile(path)]
    if any(abs(time.time() - state.st_mtime) < _CLOCK_TICK_SECONDS for state in states):
        return None
    return name, *((s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in states)
