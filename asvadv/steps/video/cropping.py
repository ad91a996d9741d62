"""Cutting crops out of videos into a job's store."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from asvadv.corpora.face_tracks import read_track
from asvadv.data.crop_store import CropStore, Span
from asvadv.data.faces import Boxes, cut_out, detect_faces
from asvadv.data.video import FRAME_RATE, Frames, decode_frames, write_video
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job
from asvadv.experiment.parts import in_parts
from asvadv.extras import MissingExtraError

_MOST_HELD_FRAMES = 5
NO_VIDEO = "utterance(s) have no usable video, and the systems that take video go without them"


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
    """Write a file for each shot. Those that fail are added to ``problems``."""

    def attempt(shot: Shot) -> str | None:
        try:
            write_video(job.folder / f"{region}/{shot.name}.mp4", _crops(shot, region, size))
        except MissingExtraError:
            raise
        except AsvadvError as error:
            return str(error)
        return None

    spans = {}
    failures = list(chain(*job.gather(in_parts(shots), lambda part: list(map(attempt, part)))))
    for shot, failure in zip(shots, failures, strict=True):
        for key, span in shot.utterances.items():
            if failure:
                problems.append(f"{key} {failure}")
            else:
                spans[key] = Span(f"{region}/{shot.name}.mp4", *span)
    if not spans:
        raise AsvadvError(f"no {region} could be cropped; the first failure: {min(problems)}")
    return CropStore(job.folder, spans, region, size)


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
