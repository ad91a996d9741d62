import numpy as np
import pytest
import torch
from speechbrain.dataio.dataloader import make_dataloader

from asvadv import AsvadvError
from asvadv.data import DataDir, Utterance, write_audio
from asvadv.data.datasets import RandomCrops, make_dataset


def test_batches_come_padded_with_lengths_and_the_given_classes(data_dir):
    dataset = make_dataset(DataDir.read(data_dir), ["bob", "eve", "ann"])
    [batch] = make_dataloader(dataset, batch_size=6, num_workers=1)
    assert batch.sig.lengths.tolist() == pytest.approx([2 / 3, 1, 0.8] * 2)
    assert batch.spk_id_encoded.data[:, 0].tolist() == [2, 2, 2, 0, 0, 0]
    assert dataset.filtered_sorted(sort_key="duration", reverse=True)[5]["id"].endswith("-1")


def test_unknown_speakers_and_missing_features_are_named(data_dir):
    data = DataDir.read(data_dir)
    with pytest.raises(AsvadvError, match="not among the classes: bob"):
        make_dataset(data, ["ann"])
    with pytest.raises(AsvadvError, match=r"5 utterance.* no features: ann-2"):
        make_dataset(data, features={"ann-1": np.zeros((1, 1))})


def test_crops_lie_within_their_segment_and_depend_on_seed_and_epoch_alone(tmp_path):
    write_audio(tmp_path / "ramp.wav", np.arange(32000, dtype=np.float32) / 32768)
    data = DataDir([Utterance("a", "ann", str(tmp_path / "ramp.wav"), 1.0, None, "r", 0.5, 1.5)])

    def crops(seed, epoch):
        dataset = RandomCrops(data, 0.25, per_epoch=50, seed=seed)
        dataset.set_epoch(epoch)
        return 32768 * torch.stack([dataset[index]["sig"] for index in range(50)])

    first = crops(1, 1)
    assert (first.diff() == 1).all() and 8000 <= first.min() < 9000 and 23000 < first.max() < 24000
    assert torch.equal(first, crops(1, 1))
    assert not torch.equal(first, crops(1, 2)) and not torch.equal(first, crops(2, 1))


def test_an_epoch_visits_each_utterance_and_repeats_short_ones(data_dir):
    crops = RandomCrops(DataDir.read(data_dir), 1.0)
    items = {crops[index]["id"]: crops[index]["sig"] for index in range(len(crops))}
    assert len(items) == 6 and torch.equal(items["ann-1"][:8000], items["ann-1"][8000:])
