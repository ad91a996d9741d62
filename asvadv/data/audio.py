"""The one audio reader: anything in, 16 kHz mono float out."""

import io
import math
import re
import subprocess
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray

from asvadv.errors import AsvadvError
from asvadv.files import PathLike, replacing

SAMPLE_RATE = 16000
Samples = NDArray[np.float32]

# As in Kaldi's extract-segments: rounded end times may pass the recording's end a little.
MOST_OVERSHOOT_SECONDS = 0.5
_EXACT_FORMATS = {"WAV", "WAVEX", "FLAC", "NIST", "AIFF", "RF64", "W64"}
_UNKNOWN_FRAMES = 2**62
_STREAMED_WAV_BYTES = 0x7FFF0000  # from here up, a size is the stand-in that sox and FFmpeg write


def is_pipe(source: PathLike) -> bool:
    """Whether a ``wav.scp`` entry is a shell command."""
    return isinstance(source, str) and source.rstrip().endswith("|")


def read_audio(
    source: PathLike, start: float = 0.0, end: float | None = None, *, allow_pipes: bool = False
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

    Example
    -------
    >>> path = getfixture("tmp_path") / "stereo.wav"
    >>> soundfile.write(path, np.zeros((44100, 2)), 44100)
    >>> read_audio(path).shape, read_audio(path, 0.25, 0.75).shape
    ((16000,), (8000,))
    """
    if start < 0 or (end is not None and end <= start):
        raise AsvadvError(f"{source}: {start} to {end} s is not a span of time")
    if is_pipe(source):
        stream: Path | bytes = _run_pipe(str(source), allow_pipes)
    else:
        stream = Path(source)
        if not stream.is_file():
            raise AsvadvError(f"{source}: no such audio file")
    first = round(start * SAMPLE_RATE)
    last = None if end is None else round(end * SAMPLE_RATE)
    samples, total = _decode(stream, first, last, str(source))
    if not total:
        raise AsvadvError(f"{source}: the recording is empty")
    if first >= total or (last or 0) > total + MOST_OVERSHOOT_SECONDS * SAMPLE_RATE:
        raise AsvadvError(
            f"{source}: {start} to {end} s is asked of a recording of {total / SAMPLE_RATE:g} s"
        )
    if not np.isfinite(samples).all():
        raise AsvadvError(f"{source}: the recording holds NaN or infinite samples")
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


def _run_pipe(entry: str, allowed: bool) -> bytes:
    if not allowed:
        raise AsvadvError(
            f"'{entry}' is a shell command; if you trust it, pass --allow-pipes "
            "(allow_pipes=True in Python)"
        )
    command = ["bash", "-o", "pipefail", "-c", entry.rstrip().removesuffix("|")]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().splitlines() or ["no message"]
        raise AsvadvError(f"'{entry}' failed with status {done.returncode}: {said[-1]}")
    return done.stdout


def _decode(stream: Path | bytes, first: int, last: int | None, name: str) -> tuple[Samples, int]:
    """Samples ``first`` to ``last`` at 16 kHz, and how many the recording has."""
    promised = 0
    try:
        with soundfile.SoundFile(_opened(stream)) as file:
            rate = file.samplerate
            if file.frames >= _UNKNOWN_FRAMES:
                raise soundfile.SoundFileError("the header gives no length")
            if isinstance(stream, Path):
                _refuse_cut_wav(file.extra_info, name)
            exact = file.format in _EXACT_FORMATS
            promised = file.frames if exact else 0
            if exact and rate == SAMPLE_RATE:
                file.seek(min(first, promised))
                wanted = max(0, min(promised, promised if last is None else last) - first)
                part = file.read(wanted, dtype="float32", always_2d=True)
                if len(part) < wanted:
                    raise soundfile.SoundFileError("fewer samples than the header gives")
                return part.mean(axis=1), promised
            mono = file.read(dtype="float32", always_2d=True).mean(axis=1)
    except (soundfile.SoundFileError, TypeError):  # TypeError: a .raw file has no header
        mono, rate = _decode_with_ffmpeg(stream, name)
    if len(mono) < promised:
        raise AsvadvError(f"{name}: truncated: {len(mono)} of {promised} samples can be decoded")
    whole = _resample(mono, rate)
    return whole[first:last], len(whole)


def _refuse_cut_wav(header_log: str, name: str) -> None:
    """libsndfile reads what there is of a truncated WAV, and only notes the difference."""
    if sizes := re.search(r"^data\s*: (\d+) \(should be (\d+)\)", header_log, re.MULTILINE):
        promised, found = map(int, sizes.groups())
        if found < promised < _STREAMED_WAV_BYTES:
            raise AsvadvError(f"{name}: truncated: it has {found} of {promised} bytes of audio")


def _opened(stream: Path | bytes) -> str | io.BytesIO:
    # An absolute path, or FFmpeg would take "name:" at its start for a protocol.
    return io.BytesIO(stream) if isinstance(stream, bytes) else str(stream.absolute())


def _decode_with_ffmpeg(stream: Path | bytes, name: str) -> tuple[Samples, int]:
    import av

    try:
        # Playlists can name URLs; only the local file may be opened.
        with av.open(_opened(stream), "r", options={"protocol_whitelist": "file"}) as container:
            if not container.streams.audio:
                raise AsvadvError(f"{name}: holds no audio")
            track = container.streams.audio[0]
            to_float = av.AudioResampler(format="fltp")
            pieces = [
                converted.to_ndarray().mean(axis=0)
                for frame in container.decode(track)
                for converted in to_float.resample(frame)
            ]
            return np.concatenate([np.zeros(0), *pieces], dtype=np.float32), track.rate
    except av.FFmpegError as error:
        raise AsvadvError(f"{name}: cannot be decoded as audio: {error.strerror}") from error


def _resample(samples: Samples, rate: int) -> Samples:
    if rate == SAMPLE_RATE or not len(samples):
        return samples
    from scipy.signal import resample_poly  # slow to import, and seldom needed

    common = math.gcd(rate, SAMPLE_RATE)
    return resample_poly(samples, SAMPLE_RATE // common, rate // common).astype(np.float32)
