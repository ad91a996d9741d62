import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from asvadv.evaluation.checks import masking_checks, warnings_of
from asvadv.evaluation.outcomes import Outcome, Setting, read_outcomes, worst_case, write_outcomes
from asvadv.evaluation.rows import budget_warnings, difference_rows, rows
from asvadv.steps.evaluate.countermeasure import _masking_warnings

SETTINGS = [("a", 1.0), ("b", 0.5), ("b", 2.0), ("c", 1.0)]


@given(st.integers(0, 10**6))
def test_the_worst_case_is_the_most_misleading_score_within_the_budget(seed):
    scores, labels = np.random.default_rng(seed).normal(size=(5, 6)), np.arange(6) % 2
    outcomes = [
        Outcome.of_score(Setting("toy", attack, eps=eps), str(n), label, scores[row, n])._replace(
            clean_score=scores[0, n], clean_correct=(scores[0, n] > 0) == label
        )
        for row, (attack, eps) in enumerate(SETTINGS, 1)
        for n, label in enumerate(labels)
    ]
    found = worst_case(outcomes)
    for eps in 0.5, 1.0, 2.0:
        within = scores[[True, *(size <= eps for _, size in SETTINGS)]]
        expected = np.where(labels, within.min(0), within.max(0))
        own = [each for each in found if each.setting.eps == eps]
        assert [each.score for each in own] == expected.tolist()
        assert [each.correct for each in own] == ((expected > 0) == labels).tolist()
        assert all(each.fooled != each.correct for each in own)
    assert worst_case([*outcomes, *found]) == found


def test_other_defences_conditions_and_details_have_their_own_worst_case():
    fallen = Outcome(Setting("toy", "pgd", eps=0.1), "u", True, False)
    standing = fallen._replace(correct=True)
    others = (
        standing.under(defense="mean"),
        standing.under(condition="mp3"),
        standing.under(fpr=0.1),
    )
    assert [each.correct for each in worst_case([fallen, *others])] == [False, True, True, True]


def test_outcomes_read_back_whole_and_keep_the_first_formats_keys(tmp_path):
    clean = Outcome.of_score(Setting("tö"), "u", 0, -0.5)._replace(linf=0.0, l2=0.0)
    attacked = clean._replace(group=0, distance=0.0).under(attack="pgd", eps=0.1, steps=3, fpr=0.05)
    write_outcomes(tmp_path, [clean, attacked])
    assert read_outcomes(tmp_path) == [clean, attacked]
    first = {
        "system",
        "attack",
        "eps",
        "steps",
        "utterance",
        "clean_correct",
        "correct",
        "linf",
        "l2",
        "snr_db",
    }
    stored = json.loads((tmp_path / "outcomes.json").read_text())["outcomes"]
    assert all(first <= each.keys() for each in stored)


def test_groups_give_a_mean_and_a_deviation_and_are_compared_by_the_first():
    right = {"ours": ["uvw", "u"], "theirs": ["u", "uvwx"]}
    outcomes = [
        Outcome(Setting(system), key, key in keys, key in keys, group=run)
        for system, runs in right.items()
        for run, keys in enumerate(runs)
        for key in "uvwx"
    ]
    ours, _ = rows(outcomes, ["accuracy_pct"])
    assert (ours["value"], ours["runs"], ours["n"]) == (50, [75, 25], 4)
    assert ours["std"] == pytest.approx(np.std([75, 25], ddof=1), abs=1e-4)
    [gain] = difference_rows(outcomes, "ours")
    assert (gain["system"], gain["value"], gain["n"]) == ("theirs", 50, 4)


def test_a_budget_that_16_bits_cannot_carry_is_named():
    [warning] = budget_warnings([0, 1e-5, 1e-5, 0.002])
    assert "below one 16-bit step" in warning


@pytest.mark.parametrize(
    ("fgsm", "transferred", "huge", "verdicts"),
    [
        (60, 90, 0, [True, True, True]),
        (60, 30, 0, [False, True, True]),
        (30, 90, 0, [True, False, True]),
        (60, None, 20, [None, True, False]),
    ],
)
def test_each_sign_of_masked_gradients_is_caught(fgsm, transferred, huge, verdicts):
    def row(attack, steps, value):
        return {"system": "toy", "attack": attack, "steps": steps, "value": value, "eps": 0.1}

    direct = [row("none", 0, 99), row("fgsm", 1, fgsm), row("pgd40", 40, 50), row("fs40", 40, 95)]
    indirect = [row("pgd40_from_standard", 40, transferred)] if transferred else []
    checks = masking_checks("toy", direct, indirect, row("pgd100", 100, huge))
    assert [check.passed for check in checks] == verdicts
    assert len(warnings_of(checks)) == verdicts.count(False)


def test_an_adaptive_attack_that_does_worse_than_the_plain_one_is_called_out():
    outcomes = [
        Outcome(
            Setting("toy", attack, defense, 1.0), str(n), True, (attack, defense) == ("b", "liar")
        )
        for attack in "ab"
        for defense in ("mean", "liar")
        for n in range(10)
    ]
    [warning] = _masking_warnings(rows(outcomes, ["accuracy_pct"]), {"b": "a"})
    assert "liar" in warning and "mask its gradients" in warning
