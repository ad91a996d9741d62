"""Training examples for a countermeasure, with both classes equally often."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from asvadv.data.ark import Array
from asvadv.data.datadir import DataDir
from asvadv.data.labels import CM_CLASSES
from asvadv.errors import AsvadvError


class Balanced(torch.utils.data.Dataset):
    """Items take spoof and bona fide in turn, so every batch of even size is balanced.

    They hold their ``inputs``, the class number ``label`` and the other one, ``wrong_label``.
    Each class is gone through in full before any of it repeats. Items depend on the seed and
    ``set_epoch`` alone.
    """

    def __init__(self, data: DataDir, per_epoch: int | None, seed: int) -> None:
        self._ids = [[u.id for u in data if u.label == label] for label in CM_CLASSES]
        if not all(self._ids):
            raise AsvadvError("training needs both bona fide and spoof utterances")
        if per_epoch is not None and per_epoch < 1:
            raise AsvadvError(f"cannot take {per_epoch} examples an epoch")
        self._count = per_epoch or len(data)
        self._seed = seed
        self.set_epoch(0)

    def weigh_alike(self, attacks: Mapping[str, str]) -> None:
        """Repeat the spoofs of the rarer ``attacks``, so that each comes about equally often."""
        counts = Counter(attacks[key] for key in self._ids[0])
        repeats = {name: round(max(counts.values()) / count) for name, count in counts.items()}
        self._ids[0] = [key for key in self._ids[0] for _ in range(repeats[attacks[key]])]
        self.set_epoch(0)

    def inputs(self, key: str, position: float) -> dict[str, torch.Tensor]:
        """What a model gets of an utterance; ``position`` is random, from 0 to 1."""
        raise NotImplementedError

    def set_epoch(self, epoch: int) -> None:
        random = np.random.default_rng([self._seed, epoch])
        self._orders = [
            np.concatenate(
                [random.permutation(len(ids)) for _ in range(math.ceil(self._count / len(ids)))]
            )
            for ids in self._ids
        ]
        self._positions = random.random(self._count)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> dict[str, Any]:
        turn, label = divmod(index, 2)
        key = self._ids[label][self._orders[label][turn]]
        return {
            "id": key,
            **self.inputs(key, self._positions[index]),
            "label": torch.tensor([label]),
            "wrong_label": torch.tensor([1 - label]),
        }


class BalancedFeatures(Balanced):
    """Items hold ``feats``. With ``frames``, they start at a random frame and wrap around."""

    def __init__(
        self,
        data: DataDir,
        features: Mapping[str, Array],
        per_epoch: int | None = None,
        frames: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(data, per_epoch, seed)
        if frames is not None and frames < 1:
            raise AsvadvError(f"cannot take examples of {frames} frames")
        self._features = features
        self._frames = frames

    def inputs(self, key: str, position: float) -> dict[str, torch.Tensor]:
        features = self._features[key]
        if self._frames:
            start = int(position * len(features))
            features = features.take(range(start, start + self._frames), axis=0, mode="wrap")
        return {"feats": torch.from_numpy(features).float()}
