"""The user's map from AVspoof's recording sessions to their videos, which no list names."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from asvadv.corpora.avspoof import SPEAKER
from asvadv.errors import AsvadvError
from asvadv.files import read_text

DEFAULT_NAME = "videos.txt"
_LINE = re.compile(r'[\s"]*(?P<key>[^\s,;|"]+)[\s,;|"]*(?P<video>.*)')


def read_video_map(path: Path) -> dict[str, Path]:
    """Lines of ``<speaker>/<session>[/<device>[/<kind>]] <video>``, with paths from the map."""
    videos: dict[str, Path] = {}
    for number, text in enumerate(read_text(path).split("\n"), start=1):
        line = _LINE.fullmatch(text.rstrip(' \t\xa0,;|"'))
        if not line or line["key"].startswith("#"):
            continue
        key, place = _from_speaker(line["key"].replace("\\", "/").strip("/")), f"{path}:{number}"
        if key is None and not videos:  # a title or a header
            continue
        if key is None or not line["video"]:
            raise AsvadvError(
                f"{place}: expected '<speaker>/<session> <video>', as m001/sess1 a.mp4"
            )
        video = (path.parent / line["video"]).absolute()
        if not os.path.isfile(video):
            raise AsvadvError(f"{place}: there is no file {video}")
        if videos.setdefault(key, video) != video:
            raise AsvadvError(f"{place}: '{key}' already has the video {videos[key]}")
    if not videos:
        raise AsvadvError(f"{path}: has no line '<speaker>/<session> <video>', as m001/sess1 a.mp4")
    return videos


def video_for(stem: str, videos: Mapping[str, Path]) -> Path | None:
    """The video under the longest key that fits a genuine recording."""
    parts = (_from_speaker(stem) or "").split("/")
    keys = ("/".join(parts[:length]) for length in range(len(parts), 0, -1))
    return next((videos[key] for key in keys if key in videos), None)


def _from_speaker(path: str) -> str | None:
    parts = path.split("/")
    return next(("/".join(parts[n:]) for n, p in enumerate(parts) if SPEAKER.fullmatch(p)), None)
