"""Linear systems, whose outcomes under attack have a closed form."""

import numpy as np
import pytest
import torch
from torch import nn

from asvadv import AsvadvError
from asvadv.attacks import BIM, FGSM, PGD, TrialScore
from asvadv.data.audio import LSB
from asvadv.defenses import MeanFilter
from asvadv.evaluation.evaluate import Run, evaluate
from asvadv.evaluation.outcomes import by_setting, worst_case
from asvadv.evaluation.rows import rows
from asvadv.evaluation.suite import Suite
from asvadv.evaluation.system import System
from asvadv.threats import ThreatModel
from asvadv.threats.frames import delivered
from asvadv.threats.whole_lsb import WholeLsb

LEVELS = {"b1": 0.9, "b2": 0.25, "b3": -0.05, "s1": -0.9, "s2": -0.15, "s3": -0.08, "s4": -0.01}


class MeanAbove(nn.Module):
    """Class 1 if the mean of the real samples is above a level; an attack moves it by eps."""

    def __init__(self, level):
        super().__init__()
        self.level = level

    def forward(self, wavs, lengths):
        return wavs.sum(1) / (lengths * wavs.shape[1]) - self.level


def linear(wavs):
    """The score is 2 x0 - x1. Behind a mean filter of size 3 it is x0."""
    return 2 * wavs[:, 0] - wavs[:, 1]


def ball(*budgets, **more):
    return [ThreatModel().replace(eps=eps, **more) for eps in budgets]


@pytest.fixture
def levels(examples_of):
    return examples_of({key: ([level] * 2, int(key < "s")) for key, level in LEVELS.items()})


@pytest.fixture
def unequal(examples_of):
    return examples_of({f"u{n}": ([0.01 * n] * (10 + n), n % 2) for n in range(6)})


@pytest.mark.parametrize("batch_size", [1, 4])
def test_eps_zero_gives_the_clean_result_and_errors_are_counted_apart(unequal, batch_size):
    system, attack = System(MeanAbove(0.1)), PGD(0, 10, relative_step=0.5)
    runs = [Run([system]), Run([system], attack, ball(0.0, 0.04, 0.2), {10: "pgd10"})]
    found = evaluate(runs, unequal, unequal.by_length(batch_size))
    clean, nothing, weak, strong = rows(found, ["accuracy_pct"])
    assert clean["value"] == nothing["value"] == weak["value"] == 50
    assert (nothing["attack_success_pct"], nothing["already_wrong"]) == (0, 3)
    assert (strong["value"], strong["attack_success_pct"], strong["already_wrong"]) == (0, 100, 3)
    assert strong["max_linf"] <= 0.2 and strong["method"] == "PGD"


def test_transfer_uses_the_whole_budget_and_judges_each_system(unequal):
    systems = [System(MeanAbove(0.15), "near"), System(MeanAbove(0.5), "far")]
    run = Run(systems, BIM(0, 10), ball(0.2), {10: "bim"}, surrogate=System(MeanAbove(0.01)))
    near, far = rows(evaluate([run], unequal, unequal.by_length(6)), ["accuracy_pct"])
    assert (near["system"], near["value"], far["value"]) == ("near", 0, 50)


def test_a_model_that_mixes_the_rows_of_a_batch_is_attacked_one_example_at_a_time(levels):
    system = System(lambda wavs: linear(wavs[:1]).expand(len(wavs)), binary=True)
    found = evaluate([Run([system], FGSM(0), ball(0.1), {1: "fgsm"})], levels, [levels.examples])
    expected = {key: level + (0.3 if key > "s" else -0.3) for key, level in LEVELS.items()}
    assert {each.key: each.score for each in found} == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("targeted", [True, False])
def test_scores_move_by_the_budget_times_the_weights_that_the_attacker_reaches(levels, targeted):
    bare = System(linear, binary=True)
    guarded = System(linear, binary=True, defense=MeanFilter(3), defense_name="mean")
    attack = BIM(0, 10, targeted=targeted, only_improving=True)
    runs = [
        Run([bare, guarded], attack, ball(0.1), {10: "plain"}),
        Run([guarded], attack, ball(0.1), {10: "adaptive"}),
    ]
    found = by_setting(evaluate(runs, levels, levels.by_length(3)))
    for own, shift in zip(found.values(), [0.3, 0.1, 0.1], strict=True):
        expected = {key: level + (shift if key > "s" else -shift) for key, level in LEVELS.items()}
        assert {each.key: each.score for each in own} == pytest.approx(expected, abs=1e-5)
    made = rows(own, ["accuracy_pct", "spoof_accepted_pct", "bonafide_rejected_pct"])
    assert [(round(r["value"], 1), r["n"]) for r in made] == [(57.1, 7), (50, 4), (33.3, 3)]
    assert made[0]["already_wrong"] == 1 and round(made[0]["attack_success_pct"]) == 33


def test_the_suite_can_take_only_what_the_listed_attacks_left(levels):
    system = System(linear, binary=True)
    weak = Run([system], BIM(0, 1, relative_step=0.1), ball(0.1), {1: "weak"})
    suite = Run([system], Suite(steps=5, queries=0), ball(0.1), survivors_only=True)
    found = evaluate([weak, suite], levels, [levels.examples])
    assert {o.key for o in found if o.setting.attack == "audit"} == LEVELS.keys() - {"b3", "s4"}
    assert [each.key for each in worst_case(found) if each.correct] == ["b1", "s1"]


def test_outputs_that_are_not_finite_are_not_scored(unequal):
    with pytest.raises(AsvadvError, match="not finite"):
        evaluate([Run([System(MeanAbove(torch.nan))])], unequal, unequal.by_length(2))


def test_a_targeted_attack_needs_two_classes():
    with pytest.raises(AsvadvError, match="targeted"):
        Run([System(linear)], PGD(0, targeted=True))


@pytest.fixture
def trials(examples_of):
    """The embedding is the two samples, and the enrolment points along the first."""
    given = {"own": ([80 * LSB, 30 * LSB], 1), "other": ([-20 * LSB, 60 * LSB], 0)}
    return examples_of(given, "e", embeddings={"model": {"e": np.float32([1, 0])}})


@pytest.mark.parametrize(("eps", "steps"), [(10, 5), (10, 3), (10.9, 5)])
def test_whole_steps_of_16_bit_audio_move_each_score_the_wrong_way(trials, eps, steps):
    threats, attack = [WholeLsb().replace(eps=eps * LSB)], BIM(0, steps, objective=TrialScore())
    run, sent = Run([System(nn.Identity(), binary=True)], attack, threats, {steps: "bim"}), {}
    found = evaluate([run], trials, trials.by_utterance(), lambda o, x: sent.update({o.key: x}))
    assert [(each["audio"] / LSB).tolist() for each in sent.values()] == [[[70, 40]], [[-10, 70]]]
    assert [o.score for o in found] == pytest.approx(
        [70 / np.hypot(70, 40), -10 / np.hypot(10, 70)]
    )


def test_a_random_draw_depends_on_the_utterance_and_not_on_the_other_trials(trials):
    run, groups = Run([System(nn.Identity(), detector=torch.rand_like)]), trials.by_utterance()
    both, second = (evaluate([run], trials, each) for each in (groups, groups[1:]))
    assert both[1].distance == second[0].distance != both[0].distance


def test_a_change_to_the_video_carries_over_to_other_frame_rates():
    clip = {"video": torch.full((1, 50, 3, 2, 2), 0.5)}

    def changes(sent_rate, rate, held=False):
        sent = {"video": torch.full((1, 2 * sent_rate, 3, 2, 2), 0.75)}
        return (
            delivered(clip, sent, sent_rate, rate, held)["video"].mean((0, 2, 3, 4)) - 0.5
        ).tolist()

    assert changes(1, 2) == [0.25, 0, 0.25, 0] and changes(1, 2, held=True) == [0.25] * 4
    assert changes(2, 1) == [0.25] * 2
    assert [n for n, change in enumerate(changes(2, 25)) if change] == [0, 12, 25, 37]


class Sums(nn.Module):
    """Its cosine with (1, 0) rises with every sample and pixel."""

    frame_rate = 1

    def forward(self, clip):
        total = clip["audio"].mean(1) + clip["video"].flatten(1).mean(1)
        return torch.stack([total, torch.ones_like(total)], 1)


@pytest.mark.parametrize("modalities", [["audio"], ["video"], ["audio", "video"]])
def test_only_the_chosen_modalities_change_within_budget_and_bounds(trials, modalities):
    trials.read = lambda key: {
        "audio": torch.zeros(1, 32000),
        "video": torch.full((1, 50, 3, 2, 2), 0.95),
    }
    threats = ball((0.01, 0.1), modalities=modalities, bounds={"video": (0, 1)})
    run = Run([System(Sums(), binary=True)], FGSM(0), threats, {1: "fgsm"})
    found = evaluate([run], trials, [trials.examples[1:] * 2])
    totals = (
        0.95
        + np.array([0.01, 0.1]) * ("audio" in modalities)
        + np.array([0.01, 0.05]) * ("video" in modalities)
    )
    assert [each.score for each in found] == pytest.approx(totals / np.hypot(totals, 1))
    assert [each.setting.eps for each in found] == [0.01, 0.1]
