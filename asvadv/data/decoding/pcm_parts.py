"""Where the samples after a WAV's header, or one like it, really end."""

import re
import struct
from collections.abc import Callable

from asvadv import limits
from asvadv.data.decoding.pcm_headers import MAGICS, Header
from asvadv.data.decoding.source import Part, Source
from asvadv.data.decoding.tags import NOT_ZERO, skip_tags

_CHUNK_NAME = re.compile(rb"[A-Za-z_][ -~]{3}")
_KNOWN_TRAILER = re.compile(rb"LIST|id3 |ID3|cue |bext|iXML|_PMX|smpl|JUNK|ANNO|TAG|APETAGEX")
_TEXT = re.compile(rb"[\s -~]*")
_MAX_TRAILER_BYTES = 1 << 20
_MAX_STRAY_BYTES = 256
_MAX_PART_BYTES = 1 << 30  # so that a mended size fits 32 bits
_MIN_PIPED_SHARE = 0.99  # sox states a length before it has resampled or changed the speed


def split_pcm(
    source: Source, start: int, header: Header, starts_part: Callable[[int], bool]
) -> tuple[list[Part], int]:
    """The parts that hold this header's audio, and the place after them."""
    end = header.start + header.size
    chunks_end = _skip_chunks(source, header, end)
    tags_end = skip_tags(source, chunks_end)
    after = tags_end if starts_part(tags_end) else source.find(NOT_ZERO, tags_end)
    as_stated = [Part((range(start, min(chunks_end, source.size)),))] if header.size else []
    if header.chunks and header.chunks.counted and header.size:  # or Wave64's tags become audio
        as_stated = [Part((range(start, end),))]
    is_silent_stream = not header.size and tags_end == end < after
    if end <= source.size and not is_silent_stream and (after == source.size or starts_part(after)):
        return as_stated, after

    following = source.find(header.magic, header.start)
    found = _before_trailer(source, header, following) - header.start
    if end > following:
        is_near = source.path is None and found >= _MIN_PIPED_SHARE * header.size
        if not is_near and not _is_stand_in(header):
            raise source.error(_truncation(header, max(0, found)))
    elif header.size:
        stray = following - after
        if stray <= _MAX_STRAY_BYTES or _is_text(source, after, following):
            source.notes.append(
                "has a few bytes after its stated end, which were not read as audio"
            )
            return as_stated, following
        if tags_end >= end + 8:
            raise source.error(
                f"goes on for {stray} bytes after its stated end and its tags; "
                "it is damaged, or was joined with a file of another kind"
            )
        source.notes.append("goes on after its stated end, and the rest was read as audio")
    step = _MAX_PART_BYTES - _MAX_PART_BYTES % (header.frame_bytes * 840)
    audio = range(header.start, header.start + found)
    runs = (audio[first : first + step] for first in range(0, found, step))
    return [Part((_mended(source, start, header, len(run)), run)) for run in runs], following


def _is_stand_in(header: Header) -> bool:
    """A writer that cannot go back to its header puts a huge or round number there."""
    size = header.size
    is_huge = size >= 1 << 40 or 0 < header.bytes_per_second * limits.RECORDING_SECONDS < size
    is_near_limit = any(-(1 << 25) < size - limit < 1 << 16 for limit in (1 << 31, 1 << 32))
    is_round = any(size > unit / 2 and (size + 128) % unit <= 256 for unit in (10**8, 1 << 27))
    return is_huge or is_near_limit or is_round


def _truncation(header: Header, found: int) -> str:
    if header.fields:
        return f"truncated: it has {found} of {header.size} bytes of audio"
    count, stated = found // header.frame_bytes, header.size // header.frame_bytes
    return f"truncated: it has {count} of the {stated} samples that its header states"


def _is_text(source: Source, start: int, stop: int) -> bool:
    """Such as a message that a command printed after its audio. 8-bit audio has no words."""
    if stop - start > 1 << 14:
        return False
    content = source.read(start, stop - start)
    return bool(_TEXT.fullmatch(content)) and b" " in content


def _skip_chunks(source: Source, header: Header, place: int, size: int | None = None) -> int:
    """The place after the chunks that follow ``size`` bytes of audio, which end at ``place``."""
    if not (chunks := header.chunks):
        return place
    place = chunks.after_padding(source, place, header.size if size is None else size)
    for name, start, length in chunks.walk(source, place):
        head = source.read(place, 32)
        is_other = skip_tags(source, place) > place or any(magic.match(head) for magic in MAGICS)
        fits = start + length <= source.size or (size is None and _KNOWN_TRAILER.match(name))
        if is_other or not fits or not _CHUNK_NAME.match(name):
            break
        if name == chunks.audio_name and length:
            raise source.error("has a second chunk of audio under one header; write it anew")
        place = chunks.after_padding(source, start + length, length)
    return place


def _before_trailer(source: Source, header: Header, stop: int) -> int:
    """Where audio of no stated size ends: chunks and tags that reach ``stop`` are not audio."""
    first = max(header.start, stop - _MAX_TRAILER_BYTES)
    for match in _KNOWN_TRAILER.finditer(source.read(first, max(0, stop - first))):
        place = first + match.start()
        if skip_tags(source, _skip_chunks(source, header, place, 0)) in (stop, stop + 1):
            return place
    return stop


def _mended(source: Source, start: int, header: Header, size: int) -> bytes:
    content = bytearray(source.read(start, header.start - start))
    for place, layout, extra in header.fields:
        struct.pack_into(layout, content, place - start, size + extra)
    return bytes(content)
