"""A span of a recording at 16 kHz, at a cost that follows the span's length."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from asvadv.data.decoding import decoders
from asvadv.data.decoding.cache import Cache
from asvadv.data.decoding.channels import Downmix
from asvadv.data.decoding.parts import find_parts
from asvadv.data.decoding.resampling import Resampler, Samples
from asvadv.data.decoding.source import Part, Source, identity, open_source
from asvadv.data.pipes import is_pipe, refusal
from asvadv.errors import AsvadvError
from asvadv.files import PathLike

SAMPLE_RATE = 16000
# Shorter recordings are utterances, which are seldom read twice in a row.
_MIN_KEPT_SAMPLES = 30 * SAMPLE_RATE


class Decoded(NamedTuple):
    """Samples, how many the whole recording has, and what a user should know of it."""

    samples: Samples
    total: int
    notes: tuple[str, ...]


class _Index(NamedTuple):
    """The parts of a recording that can be sought in, with their frames."""

    rate: int
    parts: list[tuple[Part, int]]
    notes: tuple[str, ...]


_indexes: Cache[_Index] = Cache(max_size=1 << 14)  # parts
_recordings: Cache[Decoded] = Cache(max_size=256 << 20)  # bytes


def decode(
    entry: PathLike, first: int, last: int | None, channel: int | None, allow_pipes: bool
) -> Decoded:
    """Samples ``first`` to ``last``.

    A seek in a lossy stream gives slightly other samples, and a command cannot seek. Such a
    recording is decoded whole, and kept for its other segments.
    """
    if is_pipe(entry) and not allow_pipes:
        raise AsvadvError(refusal(str(entry)))
    if not first and last is None:
        with open_source(entry, allow_pipes) as source:
            return _whole(source, find_parts(source), channel)
    state = identity(entry)
    key = state and (state, channel)
    with _recordings.turn(key or str(entry)):
        if not (whole := _recordings.get(key)):
            with open_source(entry, allow_pipes) as source:
                if source.path:
                    with suppress(*decoders.LIBSNDFILE_ERRORS):
                        if index := _index(source, state):
                            return _span(source, index, first, last, channel)
                whole = _whole(source, find_parts(source), channel)
            if whole.total >= _MIN_KEPT_SAMPLES:
                _recordings.put(key, whole, whole.samples.nbytes)
    return whole._replace(samples=whole.samples[first:last].copy())


def _index(source: Source, state: Hashable) -> _Index | None:
    if index := _indexes.get(state):
        return index
    rates, parts = set(), []
    for part in find_parts(source):
        if not (length := decoders.seekable_length(source, part)):
            return None
        rates.add(length[0])
        parts.append((part, length[1]))
    if len(rates) != 1:
        return None
    index = _Index(rates.pop(), parts, tuple(source.notes))
    decoders.check_limits(source, sum(frames for _, frames in parts), index.rate)
    _indexes.put(state, index, len(parts))
    return index


def _span(
    source: Source, index: _Index, first: int, last: int | None, channel: int | None
) -> Decoded:
    resampler, downmix = Resampler(index.rate, SAMPLE_RATE), Downmix(source, channel)
    total = resampler.length(sum(frames for _, frames in index.parts))
    needed = resampler.needed(first, total if last is None else last)

    def blocks() -> Iterator[Samples]:
        start = 0
        for part, frames in index.parts:
            if span := range(max(0, needed.start - start), min(frames, needed.stop - start)):
                yield from (downmix(block) for _, block in decoders.decode_span(source, part, span))
            start += frames

    samples, offset = _joined(source, resampler(blocks())), resampler.length(needed.start)
    samples = samples[first - offset : None if last is None else last - offset]
    return Decoded(samples, total, _notes(index.notes, downmix))


def _whole(source: Source, parts: list[Part], channel: int | None) -> Decoded:
    downmix = Downmix(source, channel)

    def resampled() -> Iterator[Samples]:
        blocks = (block for part in parts for block in decoders.decode(source, part))
        for rate, run in groupby(blocks, itemgetter(0)):
            yield from Resampler(rate, SAMPLE_RATE)(downmix(block) for _, block in run)

    samples = _joined(source, resampled())
    return Decoded(samples, len(samples), _notes(source.notes, downmix))


def _joined(source: Source, blocks: Iterable[Samples]) -> Samples:
    """One buffer grows in place; a list of blocks and its concatenation would take twice that."""
    content = bytearray()
    for block in blocks:
        content += np.ascontiguousarray(block).data
        decoders.check_limits(source, len(content) // block.itemsize, SAMPLE_RATE)
    return np.frombuffer(content, np.float32)


def _notes(found: Iterable[str], downmix: Downmix) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*found, *downmix.notes()]))
