"""The one audio reader: anything in, 16 kHz mono float out."""

import math
import warnings

import numpy as np

from asvadv import limits
from asvadv.data.decoding import recording, resampling
from asvadv.errors import AsvadvError
from asvadv.files import PathLike, replacing

SAMPLE_RATE = recording.SAMPLE_RATE
LSB = 1 / 32768  # one step of 16-bit audio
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
Samples = resampling.Samples

# As in Kaldi's extract-segments: rounded end times may pass the recording's end a little.
MOST_OVERSHOOT_SECONDS = 0.5
_HIGHEST_PEAK = 32  # floats may pass full scale, but not by 30 dB


def read_audio(
    source: PathLike,
    start: float = 0.0,
    end: float | None = None,
    *,
    allow_pipes: bool = False,
    channel: int | None = None,
) -> Samples:
    """Decode a file to ``(samples,)`` float32 at 16 kHz, mono, with full scale 1.

    Channels are averaged, with a warning if they are unlike, and nothing is clipped. Files that
    were joined are read to the end of the last. What libsndfile cannot decode, such as a video's
    sound, goes to FFmpeg through PyAV.

    Arguments
    ---------
    source : path
        Or, as in Kaldi, ``wav.ark:offset`` or a shell command that ends in ``|``.
    start, end : float
        In seconds; the whole recording by default.
    allow_pipes : bool
        Commands are refused without it, since a data dir may come from anyone.
    channel : int, optional
        The one channel to read, counted from 0.

    Example
    -------
    >>> import soundfile
    >>> path = getfixture("tmp_path") / "stereo.wav"
    >>> soundfile.write(path, np.zeros((44100, 2)), 44100)
    >>> read_audio(path).shape, read_audio(path, 0.25, 0.75).shape
    ((16000,), (8000,))
    """
    samples, notes = read_with_notes(source, start, end, allow_pipes, channel)
    for note in notes:
        warnings.warn(f"{source}: {note}", stacklevel=2)
    return samples


def read_with_notes(
    source: PathLike, start: float, end: float | None, allow_pipes: bool, channel: int | None
) -> tuple[Samples, tuple[str, ...]]:
    """``read_audio``'s samples and the causes of its warnings, for a caller that gathers them."""
    if not 0 <= start < (math.inf if end is None else end) or start > limits.RECORDING_SECONDS:
        raise AsvadvError(f"{source}: {start} to {end} s is not a span of time")
    first = round(start * SAMPLE_RATE)
    last = None if end is None else round(min(end, 2 * limits.RECORDING_SECONDS) * SAMPLE_RATE)
    try:
        samples, total, notes = recording.decode(source, first, last, channel, allow_pipes)
    except MemoryError:
        raise AsvadvError(
            f"{source}: there is not enough memory to decode it; an hour takes 230 MB"
        ) from None
    if not total:
        raise AsvadvError(f"{source}: the recording is empty")
    if first >= total or (last or 0) > total + MOST_OVERSHOOT_SECONDS * SAMPLE_RATE:
        raise AsvadvError(
            f"{source}: {start} to {end} s is asked of a recording of {total / SAMPLE_RATE:g} s"
        )
    peak = float(np.maximum(samples.max(initial=0), -samples.min(initial=0)))  # abs would copy
    if not math.isfinite(peak):
        raise AsvadvError(f"{source}: the recording holds NaN or infinite samples")
    if peak > _HIGHEST_PEAK:
        raise AsvadvError(
            f"{source}: its samples reach {peak:.0f}, and full scale is 1; "
            "if they are 16-bit values saved as floats, divide them by 32768"
        )
    return samples, notes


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
