"""Training crops at several speeds, each of which counts as another speaker."""

from collections.abc import Sequence
from typing import Any

import torch
from torchaudio.functional import resample

from asvadv.data.audio import SAMPLE_RATE
from asvadv.data.datadir import DataDir
from asvadv.data.datasets import RandomCrops
from asvadv.errors import AsvadvError


class SpeedCrops(torch.utils.data.Dataset):
    """``RandomCrops`` that take the speeds in turn; there are ``n_classes`` voices in all."""

    def __init__(
        self,
        data: DataDir,
        seconds: float,
        speeds: Sequence[float],
        per_epoch: int | None,
        seed: int,
    ) -> None:
        if not speeds or not all(0.5 <= speed <= 2 for speed in speeds):
            raise AsvadvError(f"speeds must list factors from 0.5 to 2, not {list(speeds)}")
        self._percentages = [round(100 * speed) for speed in speeds]
        self._samples = round(seconds * SAMPLE_RATE)
        longest = (self._samples * max(self._percentages) // 100 + 1) / SAMPLE_RATE
        self._crops = RandomCrops(data, longest, per_epoch, seed)
        self.set_epoch = self._crops.set_epoch
        self.n_classes = len(data.speakers) * len(speeds)

    def __len__(self) -> int:
        return len(self._crops)

    def __getitem__(self, index: int) -> dict[str, Any]:
        item, speed = self._crops[index], index % len(self._percentages)
        item["sig"] = resample(item["sig"], self._percentages[speed], 100)[: self._samples]
        item["spk_id_encoded"] = item["spk_id_encoded"] * len(self._percentages) + speed
        return item
