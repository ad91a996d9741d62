"""Utterances with their crops, whole and as training excerpts."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asvadv.data.audio import SAMPLE_RATE
from asvadv.data.balanced import Balanced
from asvadv.data.crop_store import CropStore
from asvadv.data.datadir import DataDir
from asvadv.data.datasets import RandomCrops
from asvadv.data.video import SAMPLES_PER_FRAME, Frames, frame_numbers, frames_in
from asvadv.devices import sent_to


def as_video(frames: Frames) -> Tensor:
    """``(frames, height, width, 3)`` bytes as models take them: ``(frames, 3, height, width)``."""
    return torch.tensor(frames).permute(0, 3, 1, 2).contiguous() / 255


@dataclass(frozen=True)
class Clips:
    """A data dir and, unless there is no video, the store of its crops."""

    data: DataDir
    crops: CropStore | None = None

    @classmethod
    def read(cls, folder: Path, name: str) -> "Clips":
        """One of the data dirs in the folder of a store."""
        return cls(DataDir.read(folder / name), CropStore.read(folder))

    def whole(self, key: str, device: str = "cpu") -> dict[str, Tensor]:
        """An utterance as a batch of one."""
        clip = {"audio": torch.from_numpy(self.data.load_audio(key))}
        if self.crops:
            clip["video"] = as_video(self.crops.frames(key, 0, frames_in(len(clip["audio"]))))
        return {name: sent_to(values[None], torch.device(device)) for name, values in clip.items()}

    def excerpt(self, key: str, seconds: float, position: float = 0.0) -> dict[str, Tensor]:
        """So many seconds from a frame's start, ``position`` (0 to 1) of the way through.

        A shorter utterance is repeated, its sound and its pictures in step.
        """
        sound, samples = self.data.load_audio(key), round(seconds * SAMPLE_RATE)
        first = int(position * (max(0, len(sound) - samples) // SAMPLES_PER_FRAME + 1))
        sound = sound[first * SAMPLES_PER_FRAME :][:samples]
        clip = {"audio": torch.from_numpy(np.resize(sound, samples))}
        if self.crops:
            moments = (np.arange(frames_in(samples)) + 0.5) * SAMPLES_PER_FRAME % len(sound)
            shown = (moments // SAMPLES_PER_FRAME).astype(int)
            clip["video"] = as_video(self.crops.frames(key, first, shown.max() + 1)[shown])
        return clip


class BalancedExcerpts(Balanced):
    """``Balanced`` items that hold ``audio`` and, if there are crops, ``video``."""

    def __init__(self, clips: Clips, seconds: float, per_epoch: int | None, seed: int) -> None:
        super().__init__(clips.data, per_epoch, seed)
        self._clips = clips
        self._seconds = seconds

    def inputs(self, key: str, position: float) -> dict[str, Tensor]:
        return self._clips.excerpt(key, self._seconds, position)


class SpeakerExcerpts(RandomCrops):
    """``RandomCrops`` that hold ``audio``, and ``video`` at ``frame_rate`` frames a second."""

    def __init__(
        self, clips: Clips, seconds: float, frame_rate: float, per_epoch: int | None, seed: int
    ) -> None:
        super().__init__(clips.data, seconds, per_epoch, seed)
        self._clips = clips
        self._frame_rate = frame_rate
        self.n_classes = len(self._classes)

    def __getitem__(self, index: int) -> dict[str, Any]:
        utterance = self._utterances[self._order[index]]
        clip = self._clips.excerpt(utterance.id, self._seconds, self._positions[index])
        clip["video"] = clip["video"][frame_numbers(len(clip["video"]), self._frame_rate)]
        speaker = torch.tensor([self._classes[utterance.speaker]])
        return {"id": utterance.id, **clip, "spk_id_encoded": speaker}
