"""The new threshold, on a model whose worst case is known: its score is the mean sample."""

import numpy as np
import pytest

from asvadv.attacks import PGD
from asvadv.data import DataDir, Utterance, write_audio
from asvadv.evaluation.system import System
from asvadv.harden.thresholds import clean_threshold, robust_threshold
from asvadv.tasks.cm import SpoofDetection

# One spoof lies just below the bona fide utterances, and draws the clean EER's threshold to them.
SPOOFS, BONA_FIDE = np.r_[np.linspace(0, 0.01, 9), 0.09], np.linspace(0.1, 0.11, 10)


@pytest.fixture
def thresholds(tmp_path):
    utterances = []
    for label, levels in ("spoof", SPOOFS), ("bonafide", BONA_FIDE):
        for number, level in enumerate(levels):
            write_audio(path := tmp_path / f"{label}{number}.wav", np.full(100, level, "f"))
            utterances.append(Utterance(path.stem, "ann", str(path), label=label))
    dev = SpoofDetection().examples(DataDir(utterances))
    system = System(lambda wavs: wavs.mean(1), "mean", binary=True)

    def at(eps):
        attack = PGD({"audio": eps}, 2, relative_step=1.5)
        return clean_threshold(system, dev), robust_threshold(system, dev, attack)

    return at


def test_it_leaves_room_for_the_attack_on_both_sides(thresholds):
    def robust_accuracy(threshold):
        return np.r_[threshold >= SPOOFS + 0.02, threshold < BONA_FIDE - 0.02].mean()

    clean, robust = thresholds(0.02)
    assert clean == pytest.approx(0.095, abs=1e-4) and robust_accuracy(clean) == 0.45
    assert robust_accuracy(robust) >= 0.85


def test_it_stays_at_the_clean_eer_if_the_attack_wins_everywhere(thresholds):
    clean, robust = thresholds(0.5)
    assert robust == clean
