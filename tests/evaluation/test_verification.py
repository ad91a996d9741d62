"""A verifier and a detector small enough to reason about."""

import numpy as np
import pytest
import torch
from asvadv.evaluation.verification import Adversary, TrialBench, Watched
from torch import nn

from asvadv.attacks import BIM, TrialScore, UndetectedTrial
from asvadv.data import DataDir, Trial, Utterance, write_audio
from asvadv.defenses import ScoreDifferenceDetector, StraightThrough
from asvadv.evaluation.outcomes import LSB

# The score leans on the second sample, which the transform removes.
WEIGHTS = {"e": np.array([1, 3], dtype=np.float32) / LSB}
LEVELS = {"own": 8, "other": -8}
TRIALS = [Trial("e", "own", True), Trial("e", "other", False)]


class Dot(nn.Module):
    def forward(self, wavs, enrolment):
        return (wavs * enrolment).sum(1)


def first_sample_alone(wavs):
    return wavs * torch.tensor([1.0, 0.0])


@pytest.fixture
def bench(tmp_path):
    for key, level in LEVELS.items():
        write_audio(tmp_path / key, np.array([level * LSB, 0], dtype=np.float32))
    return TrialBench(DataDir(Utterance(key, key, str(tmp_path / key)) for key in LEVELS), WEIGHTS)


def test_bim_moves_each_score_the_wrong_way_by_whole_steps(bench):
    for eps, steps in (10, 5), (10, 3), (10.9, 5):
        adversary = Adversary(BIM(eps * LSB, steps, objective=TrialScore()), Dot())
        assert bench.scores(Dot(), TRIALS, adversary).tolist() == [[8 - 40, -8 + 40]]


@pytest.mark.parametrize(
    "transform", [first_sample_alone, StraightThrough(first_sample_alone, first_sample_alone)]
)
def test_the_aware_attacker_slips_past_a_detector_that_catches_the_unaware_one(bench, transform):
    detector = ScoreDifferenceDetector(Dot(), transform)
    unaware = BIM(10 * LSB, 5, objective=TrialScore())
    objective = UndetectedTrial(0.0, most_difference=4.0, penalty=2.0, margin=1.0)
    aware = BIM(10 * LSB, 20, step_size=LSB, objective=objective, stop_when_fooled=True)
    for adversary, caught in (
        (Adversary(unaware, Dot()), True),
        (
            Adversary(aware, Watched(detector, draws=2)),
            False,
        ),
    ):
        plain, transformed = bench.scores(detector.outputs, TRIALS, adversary)
        assert (plain > 0).tolist() == [False, True]
        assert (abs(plain - transformed) > 4).tolist() == [caught] * 2


def test_chance_depends_on_the_utterance_and_not_on_the_other_trials(bench):
    detector = ScoreDifferenceDetector(Dot(), torch.rand_like)
    both, second = (bench.scores(detector.distance, trials) for trials in (TRIALS, TRIALS[1:]))
    assert both[0, 1] == second[0, 0] != both[0, 0]
