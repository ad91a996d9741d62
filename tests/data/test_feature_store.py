import kaldiio
import numpy as np
import pytest
from speechbrain.dataio.dataloader import make_dataloader

from asvadv import AsvadvError
from asvadv.data import DataDir, FeatureStore, StaleFeaturesError, Utterance
from asvadv.data.datasets import make_dataset

SETTINGS = {"n_mels": 3, "band": (0, 8000)}
FEATURES = {f"u{n}": np.full((n + 1, 3), n, dtype=np.float32) for n in range(40)}


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "my feats"
    for shard in (2, 1):
        FeatureStore.write_shard(folder, shard, list(FEATURES.items())[shard - 1 :: 2], SETTINGS)
    FeatureStore.finish(folder, 2, SETTINGS)
    return folder


def test_kaldiio_reads_the_store_and_a_moved_store_still_opens(folder):
    np.testing.assert_equal(dict(kaldiio.load_scp(str(folder / "feats.scp"))), FEATURES)
    moved = folder.rename(folder.with_name("moved"))
    np.testing.assert_equal(dict(FeatureStore.open(moved, SETTINGS)), FEATURES)


def test_workers_read_the_right_features_after_the_parent_has_read(folder):
    store = FeatureStore.open(folder, SETTINGS)
    assert store["u3"].shape == (4, 3)
    dataset = make_dataset(DataDir(Utterance(key, "ann", "") for key in FEATURES), features=store)
    loader = make_dataloader(dataset, batch_size=1, shuffle=True, num_workers=2)
    np.testing.assert_equal({b.id[0]: b.feats.data[0].numpy() for b in loader}, FEATURES)


def test_other_settings_are_stale_and_their_shards_never_mix(folder):
    other = SETTINGS | {"n_mels": 4}
    with pytest.raises(StaleFeaturesError, match="n_mels was 3 and is now 4"):
        FeatureStore.open(folder, other)
    FeatureStore.write_shard(folder, 1, [("u0", np.zeros((1, 4)))], other)
    with pytest.raises(StaleFeaturesError, match="shard 2 of 2"):
        FeatureStore.finish(folder, 2, other)
    np.testing.assert_equal(dict(FeatureStore.open(folder, SETTINGS)), FEATURES)


def test_a_failed_write_loses_nothing_and_a_rewritten_shard_needs_finishing(folder):
    with pytest.raises(AsvadvError, match="holds vectors and matrices"):
        FeatureStore.write_shard(folder, 1, [("a", [1]), ("b", np.zeros((1, 1, 1)))], SETTINGS)
    np.testing.assert_equal(dict(FeatureStore.open(folder, SETTINGS)), FEATURES)
    FeatureStore.write_shard(folder, 1, [("a", [1])], SETTINGS)
    with pytest.raises(StaleFeaturesError, match="no finished"):
        FeatureStore.open(folder, SETTINGS)


def test_a_truncated_shard_is_stale(folder):
    next(folder.glob("*.ark")).write_bytes(b"u0 ")
    with pytest.raises(StaleFeaturesError, match="changed size"):
        FeatureStore.open(folder, SETTINGS)


def test_reads_kaldis_scp_with_relative_paths(real_data):
    store = FeatureStore(real_data / "kaldi/datadir/feats.scp")
    lines = (real_data / "kaldi/datadir/utt2num_frames").read_text().splitlines()
    assert [f"{key} {len(values)}" for key, values in store.items()] == lines
