"""Where WAV, RF64, Wave64, AIFF, CAF, AU and SPHERE headers say that their samples lie.

libsndfile trusts a size that is too small, and keeps quiet about one that is too large.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from asvadv.data.decoding.source import Source


class Chunks(NamedTuple):
    """How a format lays out its chunks."""

    layout: str  # of the name and the size
    alignment: int
    first: int
    audio_name: bytes = b"data"
    counted: int = 0  # bytes of a chunk's own header that its size includes

    def walk(self, source: Source, place: int) -> Iterator[tuple[bytes, int, int]]:
        """The name, start and size of each chunk's content."""
        width = struct.calcsize(self.layout)
        while len(head := source.read(place, width)) == width:
            name, size = struct.unpack(self.layout, head)
            size = max(0, size - self.counted)
            yield name[:4], place + width, size
            place = self.after_padding(source, place + width + size, size)

    def after_padding(self, source: Source, place: int, size: int) -> int:
        """Some writers leave out the padding after a chunk."""
        padding = -size % self.alignment
        is_left_out = padding and re.fullmatch(rb"[A-Za-z][ -~]{3}", source.read(place, 4))
        return place if is_left_out else place + padding


class SizeField(NamedTuple):
    """A number in a header, which is the bytes of audio plus ``extra``."""

    place: int
    layout: str
    extra: int = 0


@dataclass(frozen=True)
class Header:
    """``size`` is the stated bytes of audio from ``start``, and ``magic`` finds the next header."""

    magic: re.Pattern[bytes]
    start: int
    size: int
    fields: tuple[SizeField, ...] = ()
    chunks: Chunks | None = None
    frame_bytes: int = 1
    bytes_per_second: int = 0


_RIFF, _RIFX = Chunks("<4sI", 2, 12), Chunks(">4sI", 2, 12)
_CHUNKED = {
    re.compile(rb"RIFF....WAVE", re.DOTALL): _RIFF,
    re.compile(rb"RIFX....WAVE", re.DOTALL): _RIFX,
    re.compile(rb"RF64....WAVE", re.DOTALL): _RIFF,
    re.compile(rb"riff\x2e\x91\xcf\x11"): Chunks("<16sQ", 8, 40, counted=24),
    re.compile(rb"FORM....AIF[FC]", re.DOTALL): Chunks(">4sI", 2, 12, b"SSND"),
    re.compile(rb"caff\0\x01\0\0"): Chunks(">4sQ", 1, 8),
}
_AU = re.compile(rb"\.snd\0\0.{6}\0\0\0[\x01-\x1b]", re.DOTALL)
_SPHERE = re.compile(rb"NIST_1A\n *(\d{1,7})\n")
MAGICS = (*_CHUNKED, _AU, _SPHERE)


def read_header(source: Source, start: int) -> Header | None:
    """None for other formats, and for a header too damaged to say."""
    head = source.read(start, 32)
    if _AU.match(head):
        offset, size = struct.unpack_from(">II", head, 4)
        return Header(_AU, start + max(24, offset), size, (SizeField(start + 8, ">I"),))
    if sphere := _SPHERE.match(head):
        return _sphere_header(source, start, int(sphere[1]))
    for magic, chunks in _CHUNKED.items():
        if magic.match(head):
            return _chunked_header(source, start, magic, chunks)
    return None


def _chunked_header(
    source: Source, start: int, magic: re.Pattern[bytes], chunks: Chunks
) -> Header | None:
    order, layout = chunks.layout[0], chunks.layout[0] + chunks.layout[-1]
    kind, bytes_per_second, frame_bytes, ds64 = source.read(start, 4), 0, 1, None
    for name, place, size in chunks.walk(source, start + chunks.first):
        content = source.read(place, 16).ljust(16, b"\0")
        if name == b"fmt ":
            bytes_per_second, frame_bytes = struct.unpack_from(f"{order}IH", content, 8)
        elif name == b"ds64" and kind == b"RF64":
            ds64 = SizeField(place + 8, "<Q"), int.from_bytes(content[8:], "little")
        elif name == chunks.audio_name:
            # Before the samples, AIFF has an offset and a block size, and CAF a count of edits.
            lead = {b"FORM": 8 + int.from_bytes(content[:4], "big"), b"caff": 4}.get(kind, 0)
            field = SizeField(place - struct.calcsize(layout), layout, lead + chunks.counted)
            field, size = ds64 or (field, max(0, size - lead))
            whole = SizeField(start + 4, layout, place + lead - start - 8)
            fields = (whole, field) if kind in (b"RIFF", b"RIFX", b"FORM") else (field,)
            return Header(
                magic, place + lead, size, fields, chunks, frame_bytes or 1, bytes_per_second
            )
        elif not any(name):
            break
    return None


def sphere_fields(source: Source, start: int) -> dict[str, str]:
    """The fields of a NIST SPHERE header, or none."""
    sphere = _SPHERE.match(source.read(start, 32))
    text = source.read(start, int(sphere[1])).decode("latin-1") if sphere else ""
    return dict(re.findall(r"^(\w+) -\w+ (\S+)", text.partition("end_head")[0], re.MULTILINE))


def sphere_number(fields: dict[str, str], name: str, default: int = 0) -> int:
    return int(fields[name]) if re.fullmatch("[0-9]{1,18}", fields.get(name, "")) else default


def _sphere_header(source: Source, start: int, length: int) -> Header | None:
    fields = sphere_fields(source, start)
    coding = fields.get("sample_coding", "pcm")
    if "embedded" in coding or length < 16:
        return None
    width = sphere_number(fields, "sample_n_bytes", 1 if "law" in coding else 2)
    frame_bytes = max(1, width * sphere_number(fields, "channel_count", 1))
    size = frame_bytes * sphere_number(fields, "sample_count")
    return Header(_SPHERE, start + length, size, frame_bytes=frame_bytes)
