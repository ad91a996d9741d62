"""The one audio reader: anything in, 16 kHz mono float out."""

import io
import math
import os
import re
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray

from asvadv import limits
from asvadv.data.pipes import is_pipe, run_pipe
from asvadv.errors import AsvadvError
from asvadv.files import PathLike, replacing

SAMPLE_RATE = 16000
AUDIO_EXTENSIONS = (
    ".wav",
    ".flac",
    ".m4a",
    ".mp3",
    ".ogg",
    ".opus",
    ".aac",
    ".aiff",
    ".aif",
    ".sph",
)
Samples = NDArray[np.float32]

# As in Kaldi's extract-segments: rounded end times may pass the recording's end a little.
MOST_OVERSHOOT_SECONDS = 0.5
_EXACT_FORMATS = {"WAV", "WAVEX", "FLAC", "NIST", "AIFF", "RF64", "W64"}
_UNKNOWN_FRAMES = 2**62
_HIGHEST_PEAK = 32  # floats may pass full scale, but not by 30 dB
_BLOCK_VALUES = 1 << 22
_LEAST_DECODED_SHARE = 0.9  # of the length that a lossy file states, which is not exact
_STREAMED_WAV_BYTES = 0x7FFF0000  # from here up, a size is the stand-in that sox and FFmpeg write


def read_audio(
    source: PathLike,
    start: float = 0.0,
    end: float | None = None,
    *,
    allow_pipes: bool = False,
    channel: int | None = None,
) -> Samples:
    """Decode a file to ``(samples,)`` float32 at 16 kHz, mono, with full scale 1.

    Channels are averaged and nothing is clipped. What libsndfile cannot decode goes to
    FFmpeg through PyAV.

    Arguments
    ---------
    source : path
        Or a shell command that ends in ``|`` and prints a recording, as in Kaldi.
    start, end : float
        In seconds; the whole recording by default.
    allow_pipes : bool
        Commands are refused without it, since a data dir may come from anyone.
    channel : int, optional
        The one channel to read, counted from 0.

    Example
    -------
    >>> path = getfixture("tmp_path") / "stereo.wav"
    >>> soundfile.write(path, np.zeros((44100, 2)), 44100)
    >>> read_audio(path).shape, read_audio(path, 0.25, 0.75).shape
    ((16000,), (8000,))
    """
    if not 0 <= start < (math.inf if end is None else end) or start > limits.RECORDING_SECONDS:
        raise AsvadvError(f"{source}: {start} to {end} s is not a span of time")
    if is_pipe(source):
        stream: Path | bytes = run_pipe(str(source), allow_pipes)
    else:
        stream = Path(source)
        if not os.path.isfile(stream):
            raise AsvadvError(f"{source}: no such audio file")
    first = round(start * SAMPLE_RATE)
    last = None if end is None else round(min(end, 2 * limits.RECORDING_SECONDS) * SAMPLE_RATE)
    samples, total = _decode(stream, first, last, str(source), channel)
    if not total:
        raise AsvadvError(f"{source}: the recording is empty")
    if first >= total or (last or 0) > total + MOST_OVERSHOOT_SECONDS * SAMPLE_RATE:
        raise AsvadvError(
            f"{source}: {start} to {end} s is asked of a recording of {total / SAMPLE_RATE:g} s"
        )
    if not np.isfinite(samples).all():
        raise AsvadvError(f"{source}: the recording holds NaN or infinite samples")
    if (peak := float(np.abs(samples).max(initial=0))) > _HIGHEST_PEAK:
        raise AsvadvError(
            f"{source}: its samples reach {peak:.0f}, and full scale is 1; "
            "if they are 16-bit values saved as floats, divide them by 32768"
        )
    return samples


def write_audio(path: PathLike, samples: Samples) -> None:
    """Save ``(samples,)`` at 16 kHz as a float WAV, since 16 bits would round a perturbation.

    Example
    -------
    >>> path = getfixture("tmp_path") / "faint.wav"
    >>> write_audio(path, np.full(4, 1e-6, dtype=np.float32))
    >>> bool((read_audio(path) == np.float32(1e-6)).all())
    True
    """
    # libsndfile would stamp the time into the file, so equal audio would differ.
    from scipy.io import wavfile

    mono = np.asarray(samples)
    if mono.ndim == 2 and 1 in mono.shape:  # torchaudio's (1, samples), or soundfile's (samples, 1)
        mono = mono.reshape(-1)
    if mono.ndim != 1 or mono.dtype.kind != "f":
        raise AsvadvError(f"{path}: expected one channel of floats, not {mono.dtype} {mono.shape}")
    with replacing(path) as temporary:
        wavfile.write(temporary, SAMPLE_RATE, mono.astype(np.float32))


def _decode(
    stream: Path | bytes, first: int, last: int | None, name: str, channel: int | None
) -> tuple[Samples, int]:
    """Samples ``first`` to ``last`` at 16 kHz, and how many the recording has."""
    promised = 0
    try:
        with soundfile.SoundFile(_opened(stream)) as file:
            rate = file.samplerate
            if file.frames >= _UNKNOWN_FRAMES:
                raise soundfile.SoundFileError("the header gives no length")
            if isinstance(stream, Path):  # what comes through a pipe states any length
                _check_limits(file.frames, rate, name)
                _refuse_cut_wav(file.extra_info, name)
            exact = file.format in _EXACT_FORMATS
            promised = file.frames if exact else _stated_frames(file, stream)
            if exact and rate == SAMPLE_RATE:
                file.seek(min(first, promised))
                wanted = max(0, min(promised, promised if last is None else last) - first)
                part = _read_mono(file, wanted, name, channel)
                if len(part) < wanted:
                    raise soundfile.SoundFileError("fewer samples than the header gives")
                return part, promised
            mono = _read_mono(file, file.frames, name, channel)
    except (soundfile.SoundFileError, TypeError):  # TypeError: a .raw file has no header
        mono, rate = _decode_with_ffmpeg(stream, name, channel)
    if len(mono) < promised:
        raise AsvadvError(f"{name}: truncated: {len(mono)} of {promised} samples can be decoded")
    whole = _resample(mono, rate)
    return whole[first:last], len(whole)


def _check_limits(frames: float, rate: int, name: str) -> None:
    if rate not in limits.SAMPLE_RATES:
        raise AsvadvError(f"{name}: its sample rate of {rate} Hz is not from 1 to 768 kHz")
    if frames > limits.RECORDING_SECONDS * rate:
        hours = limits.RECORDING_SECONDS // 3600
        raise AsvadvError(f"{name}: lasts over the limit of {hours} hours; cut it into several")


def _stated_frames(file: soundfile.SoundFile, stream: Path | bytes) -> int:
    """The least that a whole lossy file gives. Only an MP3's Xing or Info tag states it."""
    if file.format != "MP3" or not isinstance(stream, Path):
        return 0
    with stream.open("rb") as raw:
        is_tagged = re.search(rb"\0{8}(Xing|Info)\0\0\0", raw.read(1 << 16))
    return int(_LEAST_DECODED_SHARE * file.frames) if is_tagged else 0


def _read_mono(file: soundfile.SoundFile, frames: int, name: str, channel: int | None) -> Samples:
    """In blocks, so that memory follows what is there, and not what the header says."""
    pieces, count, size = [], 0, max(1, _BLOCK_VALUES // file.channels)
    while count < frames:
        block = file.read(min(size, frames - count), dtype="float32", always_2d=True)
        if not len(block):
            break
        count += len(block)
        _check_limits(count, file.samplerate, name)
        pieces.append(_mono(block, name, channel))
    return np.concatenate([np.zeros(0), *pieces], dtype=np.float32)


def _mono(block: Samples, name: str, channel: int | None) -> Samples:
    if channel is None:
        return block.mean(axis=1)
    if not 0 <= channel < block.shape[1]:
        raise AsvadvError(f"{name}: has {block.shape[1]} channel(s), so no channel {channel}")
    return block[:, channel]


def _refuse_cut_wav(header_log: str, name: str) -> None:
    """libsndfile reads what there is of a truncated WAV, and only notes the difference."""
    if sizes := re.search(r"^data\s*: (\d+) \(should be (\d+)\)", header_log, re.MULTILINE):
        promised, found = map(int, sizes.groups())
        if found < promised < _STREAMED_WAV_BYTES:
            raise AsvadvError(f"{name}: truncated: it has {found} of {promised} bytes of audio")


def _opened(stream: Path | bytes) -> str | io.BytesIO:
    # An absolute path, or FFmpeg would take "name:" at its start for a protocol.
    return io.BytesIO(stream) if isinstance(stream, bytes) else str(stream.absolute())


def _decode_with_ffmpeg(
    stream: Path | bytes, name: str, channel: int | None
) -> tuple[Samples, int]:
    import av

    try:
        # Playlists can name URLs; only the local file may be opened.
        options = {"protocol_whitelist": "file"}
        with av.open(_opened(stream), "r", options=options, metadata_errors="ignore") as container:
            if not container.streams.audio:
                raise AsvadvError(f"{name}: holds no audio")
            track = container.streams.audio[0]
            if track.codec_context is None:
                raise AsvadvError(f"{name}: its audio is in a codec that FFmpeg lacks")
            stated = float((track.duration or 0) * (track.time_base or 0)) * track.rate
            if isinstance(stream, Path):
                _check_limits(stated, track.rate, name)
            to_float, pieces, count = av.AudioResampler(format="fltp"), [], 0
            for frame in container.decode(track):
                count += frame.samples
                _check_limits(count, track.rate, name)
                pieces += [
                    _mono(each.to_ndarray().T, name, channel) for each in to_float.resample(frame)
                ]
            if "m4a" in container.format.name and count < _LEAST_DECODED_SHARE * stated:
                raise AsvadvError(f"{name}: truncated: {count} of {stated:.0f} samples are there")
            return np.concatenate([np.zeros(0), *pieces], dtype=np.float32), track.rate
    except av.FFmpegError as error:
        raise AsvadvError(f"{name}: cannot be decoded as audio: {error.strerror}") from error
    except ValueError as error:
        if isinstance(error, AsvadvError):
            raise
        raise AsvadvError(f"{name}: cannot be decoded as audio: {error}") from error


def _resample(samples: Samples, rate: int) -> Samples:
    if rate == SAMPLE_RATE or not len(samples):
        return samples
    from scipy.signal import resample_poly  # slow to import, and seldom needed

    common = math.gcd(rate, SAMPLE_RATE)
    return resample_poly(samples, SAMPLE_RATE // common, rate // common).astype(np.float32)
