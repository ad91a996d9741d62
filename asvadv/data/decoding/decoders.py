"""A part's samples, from libsndfile or else from FFmpeg."""

from collections.abc import Generator, Iterator

import numpy as np
import soundfile
from numpy.typing import NDArray

from asvadv import limits
from asvadv.data.decoding.ffmpeg import open_container
from asvadv.data.decoding.source import Part, Source
from asvadv.errors import AsvadvError

# A sample rate, and ``(frames, channels)`` samples.
Block = tuple[int, NDArray[np.float32]]

# TypeError: a .raw file has no header.
LIBSNDFILE_ERRORS = (soundfile.SoundFileError, TypeError)
_UNKNOWN_FRAMES = 2**62
_BLOCK_VALUES = 1 << 18
_MIN_DECODED_SHARE = 0.9  # of the length that a lossy file states, which is not exact
_SEEKABLE_CODINGS = ("PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW", "IMA_ADPCM", "MS_ADPCM")


class _SoundFile(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Or soundfile seeks after every read, which disturbs the MP3 decoder."""
        return False


def check_limits(source: Source, frames: float, rate: int) -> None:
    if rate not in limits.SAMPLE_RATES:
        raise source.error(f"its sample rate of {rate} Hz is not from 1 to 768 kHz")
    if frames > limits.RECORDING_SECONDS * rate:
        hours = limits.RECORDING_SECONDS // 3600
        raise source.error(f"lasts over the limit of {hours} hours; cut it into several")


def seekable_length(source: Source, part: Part) -> tuple[int, int] | None:
    """The rate and frames of a part in which a seek gives the very samples of a whole reading."""
    with _SoundFile(source.open(part)) as file:
        if not file.subtype.startswith(_SEEKABLE_CODINGS) or file.frames >= _UNKNOWN_FRAMES:
            return None
        return (file.samplerate, file.frames) if file.frames >= part.min_frames else None


def decode_span(source: Source, part: Part, span: range) -> Iterator[Block]:
    """Those frames of a part that has a ``seekable_length``."""
    with _SoundFile(source.open(part)) as file:
        file.seek(span.start)
        if (yield from _read(file, len(span))) < len(span):
            raise soundfile.SoundFileError("fewer samples than the header gives")


def decode(source: Source, part: Part) -> Iterator[Block]:
    """All of a part, in blocks: memory follows what is there, and not what a header says."""
    count, min_frames = 0, part.min_frames
    try:
        with _SoundFile(source.open(part)) as file:
            # libsndfile stops at the length that it has found, or for an MP3 has guessed.
            if min_frames <= file.frames < _UNKNOWN_FRAMES:
                check_limits(source, 0 if file.format == "MP3" else file.frames, file.samplerate)
                if file.subtype.startswith(_SEEKABLE_CODINGS):
                    min_frames = file.frames
                for rate, block in _read(file, file.frames):
                    count += len(block)
                    yield rate, block
                if count >= min_frames:
                    return
    except LIBSNDFILE_ERRORS:
        pass
    given, count = count, 0
    for rate, block in _decode_with_ffmpeg(source, part):
        yield rate, block[max(0, given - count) :]
        count += len(block)
    if count < min_frames - part.slack:
        raise source.error(f"truncated: {count} of {min_frames} samples can be decoded")


def _read(file: soundfile.SoundFile, frames: int) -> Generator[Block, None, int]:
    count, size = 0, max(1, _BLOCK_VALUES // file.channels)
    while count < frames:
        block = file.read(min(size, frames - count), dtype="float32", always_2d=True)
        if not len(block):
            break
        count += len(block)
        yield file.samplerate, block
    return count


def _decode_with_ffmpeg(source: Source, part: Part) -> Iterator[Block]:
    import av

    try:
        with open_container(source.open(part)) as container:
            if not container.streams.audio:
                raise source.error("holds no audio")
            track = container.streams.audio[0]
            if track.codec_context is None:
                raise source.error("its audio is in a codec that FFmpeg lacks")
            # For bare frames, FFmpeg guesses the duration from the first bit rates.
            is_guessed = container.format.name in ("mp3", "aac")
            stated = 0 if is_guessed else float((track.duration or 0) * (track.time_base or 0))
            rate = track.codec_context.sample_rate
            if source.path and rate:  # what comes through a pipe states any length
                check_limits(source, stated * rate, rate)
            seconds, coding = 0.0, None
            for frame in container.decode(track):
                check_limits(source, 0, frame.rate)
                if coding != (coding := (frame.format.name, frame.layout.name, frame.rate)):
                    to_float = av.AudioResampler(format="fltp")
                seconds += frame.samples / frame.rate
                for each in to_float.resample(frame):
                    yield frame.rate, np.asarray(each.to_ndarray(), np.float32).T
            if seconds < _MIN_DECODED_SHARE * stated:
                if "m4a" in container.format.name:
                    raise source.error(f"truncated: {seconds:.2f} of {stated:.2f} s are there")
                if source.path and stated - seconds > 0.5:
                    source.notes.append("has less sound than it states, so it may be cut")
    except av.FFmpegError as error:
        raise source.error(f"cannot be decoded as audio: {error.strerror}") from error
    except ValueError as error:
        if isinstance(error, AsvadvError):
            raise
        raise source.error(f"cannot be decoded as audio: {error}") from error
