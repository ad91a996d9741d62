"""Cutting crops out of videos into a job's store."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from asvadv.corpora.face_tracks import read_track
from asvadv.data.crop_store import CropStore, Span
from asvadv.data.faces import Boxes, cut_out, detect_faces
from asvadv.data.video import FRAME_RATE, Frames, decode_frames, write_video
from asvadv.errors import AsvadvError
from asvadv.experiment.jobs import Job
from asvadv.files import write_text

_MOST_HELD_FRAMES = 5


class Shot(NamedTuple):
    """A stretch of a video, and each utterance's first frame and count within it.

    With a ``track``, that gives the first frame and the boxes; else the face is detected.
    """

    name: str
    video: Path
    first: int
    count: int  # type: ignore[assignment]
    utterances: Mapping[str, tuple[int, int]]
    track: Path | None = None
    track_height: int = 0


def store_crops(
    job: Job, shots: Sequence[Shot], region: str, size: int, problems: list[str]
) -> CropStore:
    """Write a file for each shot that has none yet. Those that fail are added to ``problems``."""

    def attempt(shot: Shot) -> dict[str, Span]:
        file = f"{region}/{shot.name}.mp4"
        try:
            if not (job.folder / file).exists():
                write_video(job.folder / file, _crops(shot, region, size))
        except AsvadvError as error:
            problems.extend(f"{key} {error}" for key in shot.utterances)
            return {}
        return {key: Span(file, *span) for key, span in shot.utterances.items()}

    with ThreadPoolExecutor(job.options.workers) as pool:  # the codecs release the GIL
        done = pool.map(attempt, shots)
        done = tqdm(done, total=len(shots), leave=False, disable=not job.options.progress)
        spans = {key: span for found in done for key, span in found.items()}
    if not spans:
        raise AsvadvError(f"no {region} could be cropped; the first failure: {min(problems)}")
    return CropStore(job.folder, spans, region, size)


def list_left_out(job: Job, problems: Sequence[str]) -> list[str]:
    """Write the problems down. Returns the report's warning, if there are any."""
    if not problems:
        return []
    write_text(job.folder / "left_out.txt", "\n".join(sorted(problems)) + "\n")
    warning = (
        f"{len(problems)} utterance(s) have no usable video, and the systems that take video "
        f"go without them; {job.name}/left_out.txt says why."
    )
    job.say(f"Warning: {warning}")
    return [warning]


def _crops(shot: Shot, region: str, size: int) -> Iterator[Frames]:
    first, boxes = _boxes(shot)
    count = 0
    for crop in cut_out(shot.video, first, boxes[: shot.count], region, size):
        count += 1
        yield crop
    if count < shot.count - _MOST_HELD_FRAMES:
        raise AsvadvError(
            f"{shot.track or shot.video}: gives {count / FRAME_RATE:g} s of video from "
            f"{first / FRAME_RATE:g} s on, and {shot.count / FRAME_RATE:g} s are needed"
        )
    yield from [crop] * (shot.count - count)


def _boxes(shot: Shot) -> tuple[int, Boxes]:
    if shot.track is None:
        return shot.first, detect_faces(shot.video, shot.first, shot.count)
    track = read_track(shot.track)
    [frame] = decode_frames(shot.video, 0, 1)
    return track.first, track.shares(frame.shape[1], frame.shape[0], shot.track_height)
