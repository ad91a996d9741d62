"""The one video reader: anything in, RGB at 25 frames a second out."""

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asvadv import limits
from asvadv.data.audio import SAMPLE_RATE, Samples
from asvadv.data.decoding.ffmpeg import open_container
from asvadv.errors import AsvadvError
from asvadv.files import PathLike, replacing

FRAME_RATE = 25
SAMPLES_PER_FRAME = SAMPLE_RATE // FRAME_RATE
VIDEO_EXTENSIONS = (
    ".mp4",
    ".mkv",
    ".webm",
    ".mov",
    ".avi",
    ".mpg",
    ".mpeg",
    ".m4v",
    ".flv",
    ".wmv",
    ".3gp",
    ".ogv",
    ".mts",
    ".m2ts",
)
Frames = NDArray[np.uint8]

# Just before the middle of its 40 ms, so that no common rate puts a frame's edge there.
_MOMENT = 0.49
_SEEK_MARGIN_SECONDS = 12.0  # longer than encoders leave between key frames
_PIXEL_FORMAT = "yuv420p"


def read_video(path: PathLike, start: float = 0.0, end: float | None = None) -> Frames:
    """Decode a file to ``(frames, height, width, 3)`` RGB bytes, upright, at 25 frames a second.

    Each frame is the picture on show in the middle of its 40 ms, whatever the file's rate.
    ``start`` and ``end`` are in seconds from the first sample that ``read_audio`` gives.

    Example
    -------
    >>> path = getfixture("tmp_path") / "fast.mp4"
    >>> write_video(path, np.zeros((60, 48, 64, 3), dtype=np.uint8), rate=60)
    >>> read_video(path).shape, len(read_video(path, 0.2, 0.6))
    ((25, 48, 64, 3), 10)
    """
    if start < 0 or (end is not None and end <= start):
        raise AsvadvError(f"{path}: {start} to {end} s is not a span of time")
    first = round(start * FRAME_RATE)
    count = None if end is None else max(1, round(end * FRAME_RATE) - first)
    frames = []
    for frame in decode_frames(path, first, count):
        frames.append(frame)
        if len(frames) * frame.nbytes > limits.VIDEO_BYTES:
            most = limits.VIDEO_BYTES >> 30
            raise AsvadvError(f"{path}: its frames are over the limit of {most} GiB; give an end")
    return np.stack(frames)


def decode_frames(path: PathLike, first: int = 0, count: int | None = None) -> Iterator[Frames]:
    """The same, one ``(height, width, 3)`` frame at a time: ``count`` at most, and one at least."""
    import av

    if not Path(path).is_file():
        raise AsvadvError(f"{path}: no such video file")
    try:
        with open_container(str(Path(path).absolute())) as file:
            still = av.stream.Disposition.attached_pic  # an audio file's cover
            tracks = [track for track in file.streams.video if not track.disposition & still]
            if not tracks:
                raise AsvadvError(f"{path}: holds no video")
            tracks[0].codec_context.thread_count = 1  # as ``_converter`` explains
            size, convert = None, _converter()
            for frame in islice(_on_show(file, tracks[0], first), count):
                size = size or {"width": frame.width, "height": frame.height}
                pixels = convert(frame, format="rgb24", **size).to_ndarray()
                yield np.rot90(pixels, round(frame.rotation / 90))
    except av.FFmpegError as error:
        raise AsvadvError(f"{path}: cannot be decoded as video: {error.strerror}") from error
    if size is None:
        raise AsvadvError(f"{path}: the video ends before {first / FRAME_RATE:g} s")


def write_video(
    path: PathLike, frames: Iterable[Frames], rate: int = FRAME_RATE, audio: Samples | None = None
) -> None:
    """Save ``(height, width, 3)`` frames of even size as H.264 in MP4, and any audio as FLAC."""
    import av

    pictures = (av.VideoFrame.from_ndarray(np.ascontiguousarray(f), "rgb24") for f in frames)
    convert = _converter()
    with replacing(path) as temporary, av.open(str(temporary.absolute()), "w", "mp4") as file:
        # One thread makes the bytes repeatable; a key frame a second makes seeking quick.
        options = {"crf": "18", "preset": "veryfast", "threads": "1", "g": str(rate)}
        options["x264-params"] = "mbtree=0"  # with it, the bytes depend on what was in memory
        track: Any = file.add_stream("h264", rate, options=options)
        sound: Any = None if audio is None else file.add_stream("flac", SAMPLE_RATE, layout="mono")
        for number, picture in enumerate(pictures):
            if not number:
                coder = track.codec_context
                coder.width, coder.height = picture.width, picture.height
                coder.pix_fmt = _PIXEL_FORMAT
            picture.pts, picture.time_base = number, Fraction(1, rate)
            file.mux(track.encode(convert(picture, format=_PIXEL_FORMAT)))
        file.mux(track.encode())
        if audio is not None:
            whole = np.clip(np.round(audio * 32768), -32768, 32767).astype(np.int16)
            block = av.AudioFrame.from_ndarray(whole[None], "s16", "mono")
            block.sample_rate, block.pts = SAMPLE_RATE, 0
            file.mux([*sound.encode(block), *sound.encode()])


def frame_numbers(count: int, rate: float) -> list[int]:
    """Which of so many frames a model sees that takes ``rate`` of them a second."""
    if not 0 < rate <= FRAME_RATE:
        raise AsvadvError(f"a frame rate must be above 0 and at most {FRAME_RATE}, not {rate}")
    return np.arange(0, count, FRAME_RATE / rate).astype(int).tolist()


def frames_in(samples: int) -> int:
    """How many frames go with so much audio."""
    return max(1, round(samples / SAMPLES_PER_FRAME))


def _converter() -> Callable[..., Any]:
    """Changes a frame's format, without threads.

    A forked child, such as a loader's worker, would wait for its parent's threads for ever, even
    if only to collect them as garbage.
    """
    import av

    reformat = av.video.reformatter.VideoReformatter().reformat
    try:
        reformat(av.VideoFrame(2, 2, "rgb24"), threads=1)
    except TypeError:  # an older PyAV, which starts none
        return reformat
    return partial(reformat, threads=1)


def _on_show(file: Any, track: Any, first: int) -> Iterator[Any]:
    """The decoded picture for each frame number from ``first`` on."""
    clock = file.streams.audio[0] if file.streams.audio else track
    origin = float((clock.start_time or 0) * clock.time_base)
    period = 1 / float(track.average_rate or track.guessed_rate or FRAME_RATE)
    # Containers with no index land past the place that is asked for.
    margin = 0 if "mp4" in file.format.name else _SEEK_MARGIN_SECONDS
    if (place := first / FRAME_RATE - margin) > 0:
        file.seek(int((origin + place) / track.time_base), stream=track)
    number, shown, since = first, None, -period
    for frame in file.decode(track):
        since = since + period if frame.time is None else frame.time - origin
        if max(since, period) > limits.RECORDING_SECONDS:
            hours = limits.RECORDING_SECONDS // 3600
            raise AsvadvError(f"{file.name}: lasts over the limit of {hours} hours")
        while (number + _MOMENT) / FRAME_RATE < since:
            yield frame if shown is None else shown
            number += 1
        shown = frame
    while shown is not None and (number + _MOMENT) / FRAME_RATE < since + period:
        yield shown
        number += 1
