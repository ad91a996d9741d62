import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.defenses import MedianFilter, ScoreDifferenceDetector


@pytest.fixture
def detector():
    return ScoreDifferenceDetector(lambda x: x.sum(1), torch.zeros_like)  # the distance is |sum|


@given(st.lists(st.integers(0, 30), min_size=20, max_size=200), st.sampled_from([0.05, 0.1, 0.29]))
def test_the_threshold_is_the_lowest_that_keeps_the_rate(distances, rate):
    detector = ScoreDifferenceDetector(torch.abs, torch.abs)
    detector.calibrate(distances, [rate])
    threshold, values = detector.threshold(rate), np.array(distances)
    assert (values > threshold).mean() <= rate + 1e-9 and (values >= threshold).mean() > rate


def test_thresholds_are_saved_and_a_rate_needs_enough_trials(detector, tmp_path):
    detector.calibrate(np.arange(1, 101), [0.05, 0.01])
    detector.save_thresholds(tmp_path / "thresholds.json")
    detector.thresholds.clear()
    detector.load_thresholds(tmp_path / "thresholds.json")
    inputs = torch.tensor([[95.0], [-96.0], [100.0], [torch.nan]])
    assert detector(inputs).tolist() == [False, True, True, True]
    assert detector(inputs, fpr=0.01).tolist() == [False, False, True, True]
    with pytest.raises(AsvadvError, match="100 trials are too few"):
        detector.calibrate(np.arange(100), [0.005])
    with pytest.raises(AsvadvError, match=r"there are: 0\.05, 0\.01"):
        detector(inputs, fpr=0.1)


def test_several_outputs_give_the_l1_distance_of_feature_squeezing():
    detector = ScoreDifferenceDetector(lambda x, gain: gain * x, MedianFilter(3))
    spiky = torch.tensor([[0.0, 5.0, 0.0, 0.0, -2.0, 0.0]])
    assert detector.distance(spiky, torch.tensor(2.0)).tolist() == [14]
