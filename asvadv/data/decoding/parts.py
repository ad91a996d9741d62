"""Finding the files that were joined into one, as streaming writers and ``cat`` leave them.

A decoder stops at the end of the first, and often does not say when a file is cut.
"""

import re
import struct
from collections.abc import Callable
from functools import partial

from asvadv.data.decoding.mpeg_frames import STRAY_BYTES, next_run, split_frames, starts_run
from asvadv.data.decoding.pcm_headers import MAGICS, read_header, sphere_fields, sphere_number
from asvadv.data.decoding.pcm_parts import split_pcm
from asvadv.data.decoding.source import Part, Source
from asvadv.data.decoding.tags import NOT_ZERO, skip_tags

_Split = tuple[list[Part], int]

_FLAC = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_OGG = re.compile(rb"OggS\0")
_MP4 = re.compile(rb"\0\0..ftyp", re.DOTALL)
_MATROSKA = re.compile(rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01", re.DOTALL)
_MATROSKA_SEGMENT = re.compile(rb"\x18\x53\x80\x67")
_AVI = re.compile(rb"RIFF....AVI ", re.DOTALL)
_FLV = re.compile(rb"FLV\x01[\x01\x04\x05]\0\0\0\x09")
_ASF = re.compile(rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11")
_AMR = re.compile(rb"#!AMR(-WB)?\n")
# These may hold MP3 frames, and FFmpeg reads joined ones by itself.
_MPEG_STREAM = re.compile(rb"\0\0\x01\xba|(....)?G.{187}(....)?G", re.DOTALL)
_FRAMED_EXTENSIONS = (".mp3", ".mp2", ".aac")


def find_parts(source: Source) -> list[Part]:
    """The parts in order. A source that is cut, or that goes on with something else, is refused."""
    parts: list[Part] = []
    place = 0
    while (start := skip_tags(source, place)) < source.size:
        if not _starts_part(source, start):
            start = _after_stray_bytes(source, start)
        if split := _splitter(source, start):
            found, place = split(source, start)
            parts += found
        else:
            return [*parts, Part((range(start if place else 0, source.size),))]
        if source.is_in_ark and split is _flac:  # the next entry may follow
            break
    return parts


def _splitter(source: Source, place: int) -> Callable[[Source, int], _Split] | None:
    head = source.read(place, 32)
    if any(magic.match(head) for magic in MAGICS):
        return _split_pcm
    for magic, split in (_FLAC, _flac), (_OGG, _ogg), (_MP4, _mp4), (_MATROSKA, _matroska):
        if magic.match(head):
            return split
    for magic in _AVI, _FLV, _ASF, _AMR:
        if magic.match(head):
            return partial(_up_to_next, magic)
    return split_frames if starts_run(source, place) else None


def _starts_part(source: Source, place: int) -> bool:
    return _splitter(source, place) is not None


def _after_stray_bytes(source: Source, place: int) -> int:
    """Padding may follow a tag, and a recorded stream may begin in the middle of a frame."""
    if _MPEG_STREAM.match(source.read(place, 200)):
        return place
    if _starts_part(source, after := source.find(NOT_ZERO, place)):
        return after
    if place or source.path is None or source.name.lower().endswith(_FRAMED_EXTENSIONS):
        after = next_run(source, place)
        return after if after < source.size and after - place < 1 << 16 else place
    return place


def _split_pcm(source: Source, start: int) -> _Split:
    if header := read_header(source, start):
        return split_pcm(source, start, header, partial(_starts_part, source))
    fields = sphere_fields(source, start)
    coding = fields.get("sample_coding", "pcm")
    if "embedded" in coding and not coding.startswith("pcm,embedded-shorten"):
        raise source.error(
            f"is SPHERE coded as '{coding}', which neither libsndfile nor FFmpeg decodes; list it "
            "in wav.scp as '<id> sph2pipe -f wav -p <file> |' and pass --allow-pipes"
        )
    return [Part((range(start, source.size),), sphere_number(fields, "sample_count"))], source.size


def _up_to_next(magic: re.Pattern[bytes], source: Source, start: int) -> _Split:
    stop = source.find(magic, start + 4)
    size = int.from_bytes(source.read(start + 4, 4), "little") if magic is _AVI else 0
    if stop - start < size < 1 << 31:  # a greater size is a stand-in
        raise source.error(f"truncated: it has {stop - start} of {size + 8} bytes")
    return [Part((range(start, stop),))], stop


def _flac(source: Source, start: int) -> _Split:
    stop, head = source.find(_FLAC, start + 4), source.read(start, 26).ljust(26, b"\0")
    block, max_frame_bytes = int.from_bytes(head[10:12], "big"), int.from_bytes(head[15:18], "big")
    stated = int.from_bytes(head[21:], "big") & (1 << 36) - 1
    count = -(-stated // max(1, block))
    tail_start = max(start, stop - (max_frame_bytes or 1 << 16) - 128)
    tail = source.read(tail_start, stop - tail_start)
    if not _flac_frame(count - 1).search(tail) or _flac_frame(count).search(tail):
        # It does not end with the frame that its length calls for.
        stop = min(stop, next_run(source, start + 4))
        if stated and source.find(_flac_frame(count), start) < stop:
            unstated = head[:21] + bytes([head[21] & 0xF0, 0, 0, 0, 0])
            return [Part((unstated, range(start + len(head), stop)), stated)], stop
    return [Part((range(start, stop),), stated)], stop


def _flac_frame(number: int) -> re.Pattern[bytes]:
    """The start of a frame, whose number is coded as UTF-8 codes a character."""
    coded = chr(number % 0x110000).encode(errors="surrogatepass")
    return re.compile(rb"\xff\xf8[\x10-\xfe][\0-\xae]" + re.escape(coded))


def _ogg(source: Source, start: int) -> _Split:
    """One link of a chain: its pages, up to the next that begins a stream."""
    place, has_content, is_closed = start, False, False
    while _OGG.match(head := source.read(place, 27 + 255)):
        head = head.ljust(27, b"\0")
        begins = bool(head[5] & 2)
        if begins and has_content:
            break
        has_content, is_closed = not begins, bool(head[5] & 4)
        place += 27 + head[26] + sum(head[27 : 27 + head[26]])
    if place > source.size:
        raise source.error("truncated: it ends in the middle of an Ogg page")
    following = skip_tags(source, place)
    if not _starts_part(source, following):
        following = source.find(_OGG, place)
        if following < source.size and not source.read(following + 5, 1).startswith(b"\2"):
            raise source.error(f"is damaged: an Ogg page is missing at byte {place}")
        if source.find(NOT_ZERO, skip_tags(source, place)) < following:
            source.notes.append(STRAY_BYTES)
    if not is_closed:
        source.notes.append("lacks the last page of its Ogg stream, so it may be cut")
    return [Part((range(start, place),))], following


def _mp4(source: Source, start: int) -> _Split:
    place = start
    while len(head := source.read(place, 16)) >= 8:
        size, name = struct.unpack_from(">I4s", head)
        size = int.from_bytes(head[8:], "big") if size == 1 else size
        if place > start and _starts_part(source, place):
            return [Part((range(start, place),))], place
        if name == b"mdat" and place + size > source.size:
            raise source.error(f"truncated: it has {source.size} of {place + size} bytes")
        if size < 8:
            break
        place += size
    return [Part((range(start, source.size),))], source.size


def _matroska(source: Source, start: int) -> _Split:
    stop = source.find(_MATROSKA, start + 4)
    place = source.find(_MATROSKA_SEGMENT, start) + 4
    # The size's leading zero bits give its width, and all ones mean that it is unknown.
    width = 9 - int.from_bytes(source.read(place, 1), "big").bit_length()
    unknown = (1 << 7 * width) - 1
    size = int.from_bytes(source.read(place, width), "big") & unknown
    if size != unknown and (end := place + width + size) > stop:
        raise source.error(f"truncated: it has {stop} of {end} bytes")
    stop = end if size != unknown and _starts_part(source, end) else stop
    return [Part((range(start, stop),))], stop
