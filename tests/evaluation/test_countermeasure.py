"""A linear countermeasure, whose scores under attack have a closed form."""

import numpy as np
import pytest
import torch
from asvadv.evaluation.countermeasure import (
    Countermeasure,
    Scores,
    Setting,
    labelled_batches,
    score_settings,
)
from asvadv.evaluation.countermeasure_rows import Summary, worst_cases
from torch import nn

from asvadv.attacks import BIM
from asvadv.data import DataDir, Utterance
from asvadv.defenses import MeanFilter
from asvadv.metrics import AsvRates

LEVELS = {"b1": 9.0, "b2": 3.0, "b3": -0.5, "s1": -9.0, "s2": -1.5, "s3": -0.8, "s4": -0.1}
DATA = DataDir(
    Utterance(key, "ann", "unused", 1.0, "bonafide" if key < "s" else "spoof") for key in LEVELS
)
FEATURES = {key: np.full((2, 1), level, dtype=np.float32) for key, level in LEVELS.items()}


class Linear(nn.Module):
    """The score is 2 x0 - x1. Behind a mean filter of size 3 it is x0."""

    def forward(self, features):
        return 2 * features[:, 0] - features[:, 1]


class Detached(nn.Module):
    """Changes no value, and points the gradient the wrong way."""

    def forward(self, features):
        return 2 * features.detach() - features


def evaluate(defenses, targeted=True):
    attacks = {"pgd": BIM(1.0, 10, targeted=targeted, only_improving=True)}
    batches = labelled_batches(DATA, FEATURES, 3, "cpu")
    found = score_settings(Countermeasure(Linear()), defenses, attacks, batches, seed=0)
    found |= worst_cases(found, DATA)
    summary = Summary("standard", DATA, AsvRates(0.02, 0.02, 0.8))
    summary.add(found)
    return found, summary


@pytest.mark.parametrize("targeted", [True, False])
def test_scores_move_by_the_budget_times_the_weights_that_the_attacker_reaches(targeted):
    found, summary = evaluate({"mean": MeanFilter([3, 1])}, targeted)
    shifts = {("pgd10", "none"): 3, ("pgd10", "mean"): 1, ("pgd10_aware", "mean"): 1}
    for (attack, defense), shift in shifts.items():
        expected = {k: level + (shift if k > "s" else -shift) for k, level in LEVELS.items()}
        assert found[Setting(attack, defense, 1.0, 10)].score == pytest.approx(expected, abs=1e-4)
    rows = {
        r["metric"]: r for r in summary.rows if (r["attack"], r["defense"]) == ("pgd10", "mean")
    }
    figures = {metric: (round(row["value"], 1), row["n"]) for metric, row in rows.items()}
    assert figures["accuracy_pct"] == (57.1, 7)
    assert figures["spoof_accepted_pct"] == (50, 4) and figures["bonafide_rejected_pct"] == (
        33.3,
        3,
    )
    accuracy = rows["accuracy_pct"]
    assert accuracy["already_wrong"] == 1 and round(accuracy["attack_success_pct"]) == 33
    assert summary.warnings == []


def test_the_worst_case_takes_each_utterances_most_misleading_score():
    first, second = Scores({"b1": 1.0, "s1": -1.0}), Scores({"b1": -2.0, "s1": -3.0})
    found = {Setting("none", "none"): first, Setting("pgd10", "none", 5.0, 10): second}
    worst = worst_cases(found, DATA)[Setting("worst_case", "none", 5.0)]
    assert worst.score == {"b1": -2.0, "s1": -1.0}


def test_a_defence_that_misleads_gradients_is_called_out_and_gains_nothing():
    _, summary = evaluate({"liar": Detached()})
    worst = [
        r for r in summary.rows if (r["attack"], r["metric"]) == ("worst_case", "accuracy_pct")
    ]
    assert worst[0]["value"] == worst[1]["value"] < 50
    [warning] = summary.warnings
    assert "liar" in warning and "mask its gradients" in warning


def test_scores_that_are_not_finite_are_refused():
    with pytest.raises(ValueError, match="not finite"):
        Countermeasure(Linear()).score(torch.full((1, 2, 1), torch.nan))
