"""MP3 and AAC (ADTS) files, which are runs of frames. Only counting those gives their length."""

import re
from functools import lru_cache
from typing import NamedTuple

from asvadv.data.decoding.source import Part, Source
from asvadv.data.decoding.tags import NOT_ZERO, blank_tag, skip_tags

_SYNC_OR_TAG = re.compile(rb"\xff[\xe2-\xfd]|ID3|APETAGEX|RIFF|fLaC|OggS")
_OTHER_FORMAT = re.compile(rb"RIFF....WAVE|fLaC[\0\x80]\0\0\x22|OggS\0\x02", re.DOTALL)
_RATES = (44100, 48000, 32000)
_RATE_DIVISORS = {3: 1, 2: 2, 0: 4}  # by the code of the MPEG version
# By whether it is MPEG-1, and by layer.
_KILOBITS = {
    (True, 1): (32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_HEAD_BYTES = 48  # enough for a length tag
_FRAMES_IN_A_RUN = 4  # fewer can turn up by chance
_MAX_MISCOUNT = 1  # encoders differ on whether the tag's own frame counts
_MAX_STRAY_BYTES = 2048
_MAX_BLANK_BYTES = 16 << 20  # past this, the file is left to FFmpeg
STRAY_BYTES = "holds bytes that are neither its audio nor tags, which were not read"


class _Frame(NamedTuple):
    size: int
    coding: tuple[int, ...]  # what a decoder takes to be constant
    samples: int = 0  # unknown for AAC
    tag_place: int = 0


def starts_run(source: Source, place: int) -> bool:
    """Whether frames follow each other from here, or up to a tag or the end."""
    first = _frame(source.read(place, 6))
    for count in range(_FRAMES_IN_A_RUN):
        frame = _frame(source.read(place, 6))
        if not first or not frame or frame.coding != first.coding:
            return count > 1 and (place == source.size or skip_tags(source, place) > place)
        place += frame.size
    return True


def next_run(source: Source, place: int) -> int:
    """Where frames or another format begin, past tags and stray bytes; else the source's size."""
    while (place := skip_tags(source, place)) < source.size:
        if starts_run(source, place) or _OTHER_FORMAT.match(source.read(place, 12)):
            return place
        place = source.find(_SYNC_OR_TAG, place + 1)
    return source.size


def split_frames(source: Source, start: int) -> tuple[list[Part], int]:
    """The frames up to the next length tag or change of coding, and the place after them."""
    head = source.read(start, _HEAD_BYTES)
    first = _frame(head)
    assert first
    stated = _stated_count(head, first)
    place = start if stated is None else start + first.size
    runs, count = [], 0
    while True:
        frames = _run(source, place, first)
        after = _after_run(source, frames)
        runs.append(range(place, frames[-1]))
        count, place = count + len(frames) - 1, after
        head = source.read(place, _HEAD_BYTES)
        if not _continues(head, first) or (stated and count == stated):
            break
    pieces: tuple[range | bytes, ...] = tuple(filter(None, runs))
    if stated and count < stated - _MAX_MISCOUNT:
        raise source.error(f"truncated: it has {count} of the {stated} frames that its tag states")
    if stated and count <= stated + _MAX_MISCOUNT:
        # The tag has the decoder drop the encoder's delay and padding, of up to 4095 samples each.
        pieces = (range(start, start + first.size), *pieces)
        return [Part(pieces, (count - _MAX_MISCOUNT) * first.samples - 2 * 4095)], place
    if first.samples and (lacking := (count + 1) * (first.size + 1) - sum(map(len, pieces))) > 0:
        # libsndfile stops at a length that it guesses from the sizes of the file and first frame.
        pieces = (blank_tag(min(lacking, _MAX_BLANK_BYTES)), *pieces)
    # FFmpeg drops the frame that holds a VBRI tag.
    return [Part(pieces, count * first.samples, slack=first.samples)] if count else [], place


def _continues(head: bytes, first: _Frame) -> _Frame | None:
    """The frame here, if it belongs to the stream that ``first`` began."""
    frame = _frame(head)
    is_same = frame and frame.coding == first.coding and _stated_count(head, frame) is None
    return frame if is_same else None


def _run(source: Source, place: int, first: _Frame) -> list[int]:
    """Where each frame of an unbroken run starts, and where the last one ends."""
    places = [place]
    while frame := _continues(source.read(places[-1], _HEAD_BYTES), first):
        places.append(places[-1] + frame.size)
    return places


def _after_run(source: Source, frames: list[int]) -> int:
    """Where audio goes on. A last frame that the end or another stream cuts short is removed."""
    end = frames[-1]
    stray = skip_tags(source, end)
    if end == source.size or (stray > end and _frame(source.read(stray, 6))):
        return stray
    after = next_run(source, end)
    if len(frames) > 1 and after != end:
        inside = next_run(source, frames[-2] + 1)
        if end > source.size or inside < after:
            source.notes.append("stops in the middle of a frame, so it may be cut")
            frames.pop()
            return inside
    if after - source.find(NOT_ZERO, stray) > _MAX_STRAY_BYTES:
        source.notes.append(STRAY_BYTES)
    return after


def _frame(head: bytes) -> _Frame | None:
    if len(head) < 6 or head[0] != 0xFF:
        return None
    if head[1] & 0xF6 != 0xF0:
        return _mp3_frame(head[1], head[2], head[3] >> 6 == 3)
    size = int.from_bytes(head[3:6], "big") >> 5 & 0x1FFF
    is_valid = size > 7 and head[2] >> 2 & 15 < 13
    return _Frame(size, (head[2] & 0xFD, head[3] >> 6)) if is_valid else None


@lru_cache(maxsize=1024)
def _mp3_frame(second: int, third: int, is_mono: bool) -> _Frame | None:
    version, layer = second >> 3 & 3, 4 - (second >> 1 & 3)
    bit_rate_code, rate_code, padding = third >> 4, third >> 2 & 3, third >> 1 & 1
    if second < 0xE0 or version == 1 or layer == 4 or bit_rate_code in (0, 15) or rate_code == 3:
        return None
    is_mpeg1, rate = version == 3, _RATES[rate_code] // _RATE_DIVISORS[version]
    samples = 384 if layer == 1 else 1152 if is_mpeg1 or layer == 2 else 576
    slot = 4 if layer == 1 else 1
    slots = samples * 125 * _KILOBITS[is_mpeg1, layer][bit_rate_code - 1] // (rate * slot)
    side_bytes = (17 if is_mono else 32) if is_mpeg1 else (9 if is_mono else 17)
    return _Frame((slots + padding) * slot, (rate, layer, is_mono), samples, 4 + side_bytes)


def _stated_count(head: bytes, frame: _Frame) -> int | None:
    """The frames that a Xing or Info tag states: 0 if it was left blank, None if no tag."""
    if not frame.tag_place:
        return None
    tag = head[frame.tag_place :]
    if tag.startswith((b"Xing\0\0\0", b"Info\0\0\0")):
        return int.from_bytes(tag[8:12], "big") if any(flags & 1 for flags in tag[7:8]) else 0
    return None
