"""Speakers, from a data dir to a row's interval."""

import math

import pytest

from asvadv.data import DataDir, Trial, Utterance
from asvadv.evaluation.metrics import median
from asvadv.evaluation.outcomes import Outcome, Setting, worst_case
from asvadv.evaluation.rows import difference_rows, rows
from asvadv.tasks import Task
from asvadv.tasks.asv import Verification
from asvadv.tasks.cm import SpoofDetection
from asvadv.tasks.sid import Identification


def data_of(speakers, labels=("bonafide", "spoof"), trials=()):
    named = enumerate(speakers.split())
    return DataDir([Utterance(f"u{n}", s, "a.wav", label=labels[n % 2]) for n, s in named], trials)


def speakers_in(task, data):
    return [(each.speaker, each.enrolled_speaker) for each in task.examples(data).examples]


@pytest.mark.parametrize("task", [Task(), SpoofDetection(), Identification()])
def test_every_task_names_the_speakers(task):
    found = speakers_in(task, data_of("ann ann bob bob"))
    assert found == [("ann", None)] * 2 + [("bob", None)] * 2


@pytest.mark.parametrize(
    "names",
    ["u0 u1 u2 u3", "a b c d", "x x x x", "unknown unknown - -", "real real fake fake", "a b a b"],
)
def test_what_stands_in_for_a_speaker_is_none(names):
    assert speakers_in(SpoofDetection(), data_of(names)) == [(None, None)] * 4


def test_a_trial_names_both_sides_unless_its_label_contradicts_them():
    trials = [Trial("u0", "u1", True), Trial("bob", "u1", False), Trial("u0", "u3", False)]
    found = speakers_in(Verification(), data_of("ann ann bob bob", trials=trials))
    assert found == [("ann", "ann"), ("ann", "bob"), ("bob", "ann")]
    sessions = data_of("day1 day2 day1 day2", trials=trials[::2])
    assert speakers_in(Verification(), sessions) == [(None, None)] * 2


def outcomes_of(system, wrong_speakers):
    """Ten speakers with 30 utterances each, of whom some always get the wrong answer."""
    setting, found = Setting(system, "pgd", eps=0.1), []
    for n in range(300):
        score = (n % 2 - 0.5) * (-1 if n // 30 < wrong_speakers else 1)
        outcome = Outcome.of_score(setting, f"u{n}", n % 2, score)
        found.append(outcome._replace(speaker=f"s{n // 30}", flagged=outcome.correct))
    return found


@pytest.mark.parametrize("metric", ["accuracy_pct", "false_accept_pct", "detection_rate_pct"])
def test_a_row_is_as_uncertain_as_ten_coin_flips(metric):
    stored = [Outcome.from_json(each.as_json()) for each in worst_case(outcomes_of("a", 5))]
    [row] = rows(stored, [metric])
    assert row["ci95"] == pytest.approx([20, 80]) and row["speakers"] == 10
    [row] = rows([each._replace(speaker=None) for each in stored], [metric])
    assert row["ci95"] == pytest.approx([50, 50], abs=8) and "speakers" not in row


def test_clean_rows_and_differences_keep_the_speakers():
    [row] = rows([each.before_attack() for each in outcomes_of("a", 5)], ["eer_pct"])
    assert row["speakers"] == 10 and row["ci95"] == pytest.approx([20, 80])
    [row] = difference_rows(outcomes_of("a", 0) + outcomes_of("b", 5), "a")
    assert (row["value"], row["ci95"], row["speakers"]) == (50, [20, 80], 10)


def test_a_median_may_be_infinite():
    outcomes = outcomes_of("a", 0)
    found = median(outcomes, [n // 30 if n < 180 else math.inf for n in range(300)])
    assert (found.value, found.ci95[1], found.more) == (4.5, math.inf, {"speakers": 10})
    assert median(outcomes[:2], [-math.inf, math.inf]).value == math.inf
