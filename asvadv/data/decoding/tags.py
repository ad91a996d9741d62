"""The tags that stand before, between and after streams of audio."""

import re

from asvadv.data.decoding.source import Source

_ID3V2 = re.compile(rb"ID3[\x02-\x04]\0(.)([\0-\x7f]{4})", re.DOTALL)
_LYRICS_END = re.compile(rb"LYRICS(200|END)")
NOT_ZERO = re.compile(rb"[^\0]")


def skip_tags(source: Source, place: int) -> int:
    """The place after any ID3, APE and Lyrics3 tags; past the end if the last of them is cut."""
    while True:
        head = source.read(place, 32)
        if id3 := _ID3V2.match(head):
            size = sum(byte << 7 * power for power, byte in enumerate(reversed(id3[2])))
            place += size + (20 if id3[1][0] & 0x10 else 10)
        elif head.startswith(b"TAG"):
            is_long = head.startswith(b"TAG+") and source.read(place + 227, 3) == b"TAG"
            place += 227 if is_long else 128
        elif head.startswith(b"APETAGEX") and len(head) == 32:
            is_header = head[23] & 0x20
            place += 32 + (int.from_bytes(head[12:16], "little") if is_header else 0)
        elif head.startswith(b"LYRICSBEGIN"):
            place = source.find(_LYRICS_END, place) + 9
        else:
            return place


def blank_tag(size: int) -> bytes:
    """An ID3 tag that holds so many bytes of padding, or a few more."""
    size += 16
    return b"ID3\3\0\0" + bytes(size >> shift & 0x7F for shift in (21, 14, 7, 0)) + bytes(size)
