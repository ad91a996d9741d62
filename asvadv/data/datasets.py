"""Data dirs as SpeechBrain datasets."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from speechbrain.dataio.dataset import DynamicItemDataset
from torch import Tensor

from asvadv.data.ark import Array
from asvadv.data.audio import SAMPLE_RATE, read_audio
from asvadv.data.datadir import DataDir
from asvadv.errors import AsvadvError, some_of

__all__ = ["RandomCrops", "make_dataset"]


def make_dataset(
    data: DataDir,
    speakers: Sequence[str] | None = None,
    features: Mapping[str, Array] | None = None,
) -> DynamicItemDataset:
    """A SpeechBrain dataset with the keys of SpeechBrain's speaker recipes.

    Items hold ``id``, ``sig`` (``(samples,)`` at 16 kHz) and ``spk_id_encoded`` (``(1,)``).
    ``spk_id``, ``label`` and ``duration`` (seconds) are there for ``set_output_keys``
    and ``filtered_sorted``.

    Arguments
    ---------
    data : DataDir
    speakers : list of str, optional
        The classes in order; give a test set the training set's. Default: ``data.speakers``.
    features : FeatureStore, optional
        Items then hold ``feats``, ``(frames, dims)``, in place of ``sig``.

    Example
    -------
    >>> from asvadv.data import Utterance, write_audio
    >>> path = getfixture("tmp_path") / "1.wav"
    >>> write_audio(path, np.ones(800, dtype=np.float32))
    >>> item = make_dataset(DataDir([Utterance("bob-1", "bob", str(path))]), ["ann", "bob"])[0]
    >>> item["sig"].shape, item["spk_id_encoded"]
    (torch.Size([800]), tensor([1]))
    """
    classes = _class_numbers(data, speakers)
    rows = {u.id: {"spk_id": u.speaker, "label": u.label} for u in data}
    dataset = DynamicItemDataset(rows)
    dataset.add_dynamic_item(data.seconds, "id", "duration")
    dataset.add_dynamic_item(partial(_signal, data), "id", "sig")
    dataset.add_dynamic_item(partial(_encoded, classes), "spk_id", "spk_id_encoded")
    if features is not None:
        if missing := [key for key in rows if key not in features]:
            raise AsvadvError(f"{len(missing)} utterance(s) have no features: {some_of(missing)}")
        dataset.add_dynamic_item(partial(_features, features), "id", "feats")
    dataset.set_output_keys(["id", "sig" if features is None else "feats", "spk_id_encoded"])
    return dataset


class RandomCrops(torch.utils.data.Dataset):
    """Training crops of one length, with ``make_dataset``'s keys; batch them by ``PaddedBatch``.

    Items come already shuffled, and depend on the seed and ``set_epoch`` alone, so neither
    workers nor resuming change them. A short utterance is repeated: padding would reach
    BatchNorm's statistics.

    Arguments
    ---------
    data : DataDir
    seconds : float
        Length of a crop.
    per_epoch : int, optional
        Crops in an epoch; one for each utterance by default.
    seed : int

    Example
    -------
    >>> from asvadv.data import Utterance, write_audio
    >>> path = getfixture("tmp_path") / "1.wav"
    >>> write_audio(path, np.ones(800, dtype=np.float32))
    >>> crops = RandomCrops(DataDir([Utterance("ann-1", "ann", str(path))]), 0.5, per_epoch=3)
    >>> len(crops), crops[2]["sig"].shape
    (3, torch.Size([8000]))
    """

    def __init__(
        self, data: DataDir, seconds: float, per_epoch: int | None = None, seed: int = 0
    ) -> None:
        if seconds <= 0 or (per_epoch is not None and per_epoch < 1):
            raise AsvadvError(f"cannot take {per_epoch or 'any'} crops of {seconds} s an epoch")
        self._data = data
        self._utterances = list(data)
        self._classes = _class_numbers(data, None)
        self._seconds = seconds
        self._count = per_epoch or len(data)
        self._seed = seed
        self.set_epoch(0)

    def set_epoch(self, epoch: int, seconds: float | None = None) -> None:
        """Draw the crops of an epoch, of another length if ``seconds`` is given."""
        self._samples = round((seconds or self._seconds) * SAMPLE_RATE)
        random = np.random.default_rng([self._seed, epoch])
        passes = math.ceil(self._count / len(self._utterances))
        orders = [random.permutation(len(self._utterances)) for _ in range(passes)]
        self._order = np.concatenate(orders)[: self._count]
        self._positions = random.random(self._count)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> dict[str, Any]:
        utterance = self._utterances[self._order[index]]
        spare = round(self._data.seconds(utterance.id) * SAMPLE_RATE) - self._samples
        if spare > 0:
            start = utterance.start + int(self._positions[index] * (spare + 1)) / SAMPLE_RATE
            end = start + self._samples / SAMPLE_RATE
            samples = read_audio(
                utterance.audio,
                start,
                end,
                allow_pipes=self._data.allow_pipes,
                channel=utterance.channel,
            )
        else:
            samples = self._data.load_audio(utterance.id)
        return {
            "id": utterance.id,
            "sig": torch.from_numpy(np.resize(samples, self._samples)),
            "spk_id_encoded": _encoded(self._classes, utterance.speaker),
        }


def _class_numbers(data: DataDir, speakers: Sequence[str] | None) -> dict[str, int]:
    names = data.speakers if speakers is None else speakers
    classes = {speaker: number for number, speaker in enumerate(names)}
    if unknown := [speaker for speaker in data.speakers if speaker not in classes]:
        raise AsvadvError(
            f"{len(unknown)} speaker(s) are not among the classes: {some_of(unknown)}"
        )
    return classes


def _signal(data: DataDir, key: str) -> Tensor:
    return torch.from_numpy(data.load_audio(key))


def _features(features: Mapping[str, Array], key: str) -> Tensor:
    return torch.from_numpy(features[key]).float()


def _encoded(classes: Mapping[str, int], speaker: str) -> Tensor:
    return torch.tensor([classes[speaker]])
