"""Face or mouth crops, kept as small video files that utterances share."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asvadv.data.video import Frames, decode_frames
from asvadv.errors import AsvadvError
from asvadv.files import read_json, write_json

_FORMAT = 1
_INDEX = "crops.json"


class Span(NamedTuple):
    """``count`` frames of a file in the store, from ``first`` on."""

    file: str
    first: int
    count: int  # type: ignore[assignment]


class CropStore:
    """Which frames of which file each utterance has. No file stays open."""

    def __init__(self, folder: Path, spans: Mapping[str, Span], region: str, size: int) -> None:
        self.folder = folder
        self.spans = dict(spans)
        self.region = region
        self.size = size

    @classmethod
    def read(cls, folder: Path) -> "CropStore":
        index = read_json(folder / _INDEX, _FORMAT)
        try:
            spans = {key: Span(*span) for key, span in index["utterances"].items()}
            return cls(folder, spans, index["region"], index["size"])
        except (AttributeError, KeyError, TypeError) as error:
            raise AsvadvError(f"{folder / _INDEX}: is damaged: {error}") from error

    def write(self) -> None:
        index = {"region": self.region, "size": self.size, "utterances": self.spans}
        write_json(self.folder / _INDEX, {"format": _FORMAT, **index})

    def frames(self, key: str, first: int, count: int) -> Frames:
        """``(count, size, size, 3)`` from an utterance's frame ``first``; the last one is held."""
        span = self.spans[key]
        first = min(first, span.count - 1)
        wanted = min(count, span.count - first)
        found = list(decode_frames(self.folder / span.file, span.first + first, wanted))
        return np.stack(found + found[-1:] * (count - len(found)))
