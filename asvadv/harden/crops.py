"""The training examples of a hardening."""

from typing import Any

import numpy as np
import torch

from asvadv.corpora.sampling import spread
from asvadv.data import DataDir
from asvadv.data.datasets import RandomCrops
from asvadv.data.excerpts import BalancedExcerpts, Clips
from asvadv.data.speed_crops import SpeedCrops
from asvadv.errors import AsvadvError

# The teacher labels any voice, so other speeds are further speakers at no cost.
_SPEEDS = (1.0, 0.9, 1.1, 0.95, 1.05, 0.85, 1.15)
_LEVEL_UTTERANCES = 200


def usual_level(data: DataDir) -> float:
    """The median RMS."""
    sounds = (data.load_audio(each.id) for each in spread(list(data), _LEVEL_UTTERANCES))
    level = np.median([np.sqrt(np.square(each, dtype=np.float64).mean()) for each in sounds])
    if not level > 0:
        raise AsvadvError("most of the training audio is digital silence")
    return min(1.0, float(f"{level:.3g}"))


class Crops(torch.utils.data.Dataset):
    """Items hold ``audio`` and a ``label``; for a model that takes ``pairs``, an ``enrolment``."""

    def __init__(
        self,
        task: str,
        data: DataDir,
        labels: dict[str, int],
        seconds: float,
        seed: int,
        pairs: bool,
    ) -> None:
        self._task, self._data, self._labels, self._pairs = task, data, labels, pairs
        self._seconds, self._seed = seconds, seed

    def draw(self, epoch: int, count: int) -> None:
        data, seconds, seed = self._data, self._seconds, self._seed
        self._items: Any
        if self._task == "asv":
            self._items = SpeedCrops(data, seconds * (1 + self._pairs), _SPEEDS, count, seed)
        elif self._task == "cm":
            self._items = BalancedExcerpts(Clips(data), seconds, count, seed)
        else:
            self._items = RandomCrops(data, seconds, count, seed)
        self._items.set_epoch(epoch)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> dict[str, Any]:
        item = self._items[index]
        wavs = item["audio" if self._task == "cm" else "sig"]
        found = {"audio": wavs, "label": torch.tensor([self._labels.get(item["id"], 0)])}
        if not self._pairs:
            return found
        # Every other trial is of one recording's two halves.
        other = self._items[index - 1]["sig"] if index % 2 else wavs
        return found | {"audio": wavs.chunk(2)[0], "enrolment": other.chunk(2)[1]}
