from collections import Counter

import numpy as np

from asvadv.data import DataDir, Utterance
from asvadv.data.balanced import BalancedFeatures

DATA = DataDir(
    Utterance(f"u{n:02d}", "ann", "unused", label="bonafide" if n < 2 else "spoof")
    for n in range(20)
)
FEATURES = {u.id: np.arange(6, dtype=np.float32)[:, None] for u in DATA}


def test_every_batch_is_balanced_and_no_utterance_is_favoured():
    items = list(map(BalancedFeatures(DATA, FEATURES, per_epoch=36).__getitem__, range(36)))
    assert [int(item["label"]) for item in items] == [0, 1] * 18
    assert all(int(item["label"]) == (item["id"] < "u02") != item["wrong_label"] for item in items)
    assert sorted(Counter(item["id"] for item in items).values()) == [1] * 18 + [9, 9]


def test_a_rare_spoofing_attack_can_come_as_often_as_a_common_one():
    examples = BalancedFeatures(DATA, FEATURES, per_epoch=60)
    examples.weigh_alike({u.id: "rare" if u.id < "u05" else "common" for u in DATA})
    assert sum(examples[n]["id"] < "u05" for n in range(0, 60, 2)) == 15


def test_crops_wrap_around_and_depend_on_the_epoch_alone():
    examples = BalancedFeatures(DATA, FEATURES, frames=4)

    def epoch(number):
        examples.set_epoch(number)
        return [(examples[n]["id"], examples[n]["feats"][:, 0].tolist()) for n in range(20)]

    first = epoch(1)
    assert first != epoch(2) and first == epoch(1)
    assert all(crop == [(crop[0] + n) % 6 for n in range(4)] for _, crop in first)
    assert max(crop[0] for _, crop in first) > 2
