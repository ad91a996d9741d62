"""What an audit leaves out must change no result."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from asvadv import AsvadvError, metrics
from asvadv.audit import follow_ups
from asvadv.audit.attacker import tuning
from asvadv.data import Trial, read_audio
from asvadv.defenses import StraightThrough
from asvadv.evaluation.batching import Batching
from asvadv.evaluation.outcomes import Outcome, Setting
from asvadv.evaluation.system import System
from asvadv.models import AASIST, CAMPlusPlus
from asvadv.threats import Batch, Example


class Mean(torch.nn.Module):
    """The class is the sign of the mean. It counts its passes, one for each row."""

    def __init__(self):
        super().__init__()
        self.rows, self.precisions = [], set()

    def forward(self, wavs):
        self.rows.append(len(wavs))
        self.precisions.add((torch.is_autocast_enabled("cpu"), wavs.requires_grad))
        return 100 * wavs.mean(1)


def levels(stored, values, task="cm", labels=None, **more):
    wavs = [torch.full([100 + n], level) for n, level in enumerate(values)]
    return stored(wavs, labels or [level > 0 for level in values], task=task, **more)


def findings(found):
    lines = (found.out / "findings.jsonl").read_text().splitlines()
    return [each for line in lines for each in json.loads(line)]


@pytest.mark.parametrize("task", ["sid", "cm"])
def test_an_example_that_falls_at_once_costs_at_most_twelve_passes(stored, audited, task):
    model = Mean()
    found = audited(model, levels(stored, [-0.01, 0.01] * 16, task), task, eps=0.03)
    assert (found.value("none"), found.value()) == (100, 0) and sum(model.rows) <= 12 * 32


def test_so_does_a_trial_with_its_enrolment(stored, audited):
    rows, angles = [], [0.0, 0.1, 0.3] * 16
    wavs = [torch.tensor([np.cos(a), np.sin(a)], dtype=torch.float32) / 4 for a in angles]
    trials = [Trial(f"u{n - n % 3:02}", f"u{n:02}", n % 3 == 1) for n in range(48) if n % 3]
    data = stored(wavs, range(48), trials=trials)
    found = audited(lambda wavs: rows.append(len(wavs)) or wavs, data, "asv", eps=0.05)
    assert (found.value(), found.value(metric="eer_pct")) == (0, 100) and sum(rows) <= 12 * 32


@pytest.mark.parametrize("whole", [False, True])
def test_a_cut_may_spare_the_enrolments(stored, audited, whole):
    def model(wavs):
        return torch.stack([wavs[:, :160].mean(1), wavs[:, -160:].mean(1)], 1)

    halves = (0.1, 0.3), (0.1, 0.2), (-0.1, 0.2)
    wavs = [torch.tensor(each).repeat_interleave(160) for each in halves]
    data = stored(wavs, range(3), trials=[Trial("u00", "u01", True), Trial("u00", "u02", False)])
    cuts = {"max_seconds": 0.01, "whole_enrolments": whole}
    found = audited(model, data, "asv", eps=0.001, quick=True, **cuts)
    _, *lines = (found.out / "clean_scores.txt").read_text().splitlines()
    cosine = 4 / 20**0.5 if whole else 1  # of (1, 1) and the enrolment
    assert [float(line.split()[-1]) for line in lines] == pytest.approx([cosine, -cosine], 1e-3)
    [enrolment] = found.out.rglob("wav/u00.wav")
    assert len(read_audio(enrolment)) == (320 if whole else 160)
    assert ("except as an enrolment" in found["summary"]["facts"]["Cuts"]) == whole


def test_a_cpu_takes_larger_batches_of_a_model_with_many_small_layers():
    single = Batch([Example("u", "u", 0)], {"audio": torch.zeros(1, 800)})
    deep, usual = (Batching.probe(System(m, "m"), [single]) for m in (CAMPlusPlus(), AASIST()))
    assert deep.max_values == 4 * usual.max_values


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(1, 9))
def test_scores_that_stop_at_their_goals_give_the_eer_of_scores_that_go_all_the_way(seed, n, m):
    random, labels = np.random.default_rng(seed), np.array([1] * n + [0] * m)
    utmost, signs = random.normal(random.normal(), 1, n + m), 1 - 2 * labels
    margins = np.minimum(utmost, 1e-3 * random.random(n + m))  # attacks stop at the threshold
    settled = set(map(str, np.flatnonzero(utmost < 0)))
    while True:
        scored = enumerate(zip(labels.tolist(), margins * signs, strict=True))
        outcomes = [Outcome.of_score(Setting(""), str(key), *own) for key, own in scored]
        if (goals := follow_ups.eer_goals(outcomes, settled, 0.0)) is None:
            break
        goal = np.array(goals)[labels]
        short = [key for key in np.flatnonzero(margins <= goal) if str(key) not in settled]
        assert short
        margins[short] = np.minimum(utmost, goal + 1e-3 * random.random(n + m))[short]
        settled |= {str(key) for key in short if margins[key] <= goal[key]}
    found, truth = (metrics.eer((s * signs)[:n], (s * signs)[n:])[0] for s in (margins, utmost))
    assert found == pytest.approx(truth)


def test_scores_are_pushed_as_far_as_the_metrics_need(stored, audited):
    """Every spoof falls, and can pass two of the three genuine scores that hold."""
    values = [-0.001, -0.002, -0.003, -0.004, 0.002, 0.042, 0.055, 0.09]
    data, options = levels(stored, values), {"eps": 0.03, "threshold": 0, "quick": True}
    utmost = 100 * (np.array(values) - 0.03 * np.sign(values))
    found = audited(Mean(), data, "cm", **options)
    assert found.value(metric="eer_pct") == 100 * metrics.eer(utmost[4:], utmost[:4])[0] == 75
    assert next(each["score"] for each in findings(found) if each["key"] == "u04") > utmost[4] + 1

    def mean_spoof_score(outcomes):
        return np.mean([each.score for each in outcomes if not each.label])

    again = audited(Mean(), data, "cm", out=found.out, metrics=[mean_spoof_score], **options)
    assert again.value(metric="mean_spoof_score") == pytest.approx(utmost[:4].mean(), abs=1e-4)


def test_a_survivor_of_the_largest_budget_meets_only_the_leading_attacks_below(stored, audited):
    found = audited(Mean(), levels(stored, [-0.09, 0.025], "sid"), eps=[0.01, 0.02, 0.03])
    assert [found.value(eps=eps) for eps in (0.01, 0.02, 0.03)] == [100, 100, 50]
    whole = {(each["key"], each["eps"]) for each in findings(found) if "pgd" in each["tried"]}
    assert whole == {("u00", 0.03), ("u01", 0.02)}


def test_the_black_box_takes_a_sample_and_all_once_it_wins_there(stored, audited):
    def searched(found):
        return sum("black_box" in each["tried"] for each in findings(found))

    data = levels(stored, [-0.01, 0.01] * 6, "sid")
    found = audited(Mean(), data, eps=0.005, quick=True)
    assert searched(found) == 5 and "5 of the 12 survivors" in found["summary"]["facts"]["Attacks"]
    misleading = StraightThrough(Mean(), lambda wavs: 1e-3 * wavs[:, 0])
    found = audited(misleading, data, eps=0.02, quick=True)
    assert (searched(found), found.value("fgsm"), found.value()) == (12, 100, 0)


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_half_precision_finds_the_way_and_full_precision_judges(linear, stored, audited, precision):
    model, wavs, labels = linear
    data, options = stored(wavs, labels), {"eps": 0.002, "quick": True}
    exact, found = (audited(model, data, precision=p, **options) for p in ("fp32", precision))
    assert 0 < found.value() == exact.value() < found.value("none")
    assert all(
        "apgd_full_precision" in each["tried"] for each in findings(found) if not each["fooled"]
    )
    assert f"taken in {precision}" in found["summary"]["facts"]["Attacks"]
    counting = Mean()
    audited(
        counting, levels(stored, [-0.1, 0.001], "sid", name="two"), precision=precision, **options
    )
    assert (True, True) in counting.precisions and model.weight.dtype == torch.float32


def test_a_curve_refuses_half_precision(stored, audited):
    with pytest.raises(AsvadvError, match="needs a budget"):
        audited(Mean(), levels(stored, [-0.1, 0.1]), "cm", precision="bf16")


@pytest.mark.parametrize(
    ("seconds", "turned", "runs", "chosen"),
    [
        ({"bf16": 0.3}, False, 10, ("bf16", True, False)),
        ({"bf16": 0.3}, True, 10, ("fp32", True, False)),
        ({"bf16": 0.3}, False, 1, ("fp32", True, False)),
        ({"bf16": 0.9, "plain": 0.5, "compiled": 0.1}, False, 10, ("fp32", False, False)),
        ({"bf16": None, "compiled": 0.1}, False, 300, ("fp32", True, True)),
    ],
    ids=["quicker", "another gradient", "a short audit", "too short to compile", "bf16 fails"],
)
def test_the_trial_takes_what_pays_for_itself(monkeypatch, seconds, turned, runs, chosen):
    def timed(system, batch, way):
        name = "compiled" if way.compiled else way.precision if way.quick_kernels else "plain"
        direction = torch.eye(2)[None, int(turned and name != "fp32")]
        return (took := seconds.get(name, 1.0)) and tuning.Timed(took, direction)

    monkeypatch.setattr(tuning, "_timed", timed)
    monkeypatch.setattr(tuning, "half_precisions", lambda device: ["bf16"])
    single = Batch([Example("a", "a", 0)], {"audio": torch.zeros(1, 9)})
    assert tuning.tune(None, [single], Batching(), runs, "auto")[0] == chosen


@pytest.mark.parametrize("works", [True, False])
def test_compiled_steps_give_the_same_result_or_fall_back(stored, audited, monkeypatch, works):
    calls = []

    def compiler(function, **options):
        def compiled(*given):
            calls.append(torch.is_grad_enabled())
            return function(*given) if works else 1 / 0

        return compiled

    monkeypatch.setattr(torch, "compile", compiler)
    monkeypatch.setattr(tuning, "tune", lambda *_: (("fp32", True, True), None))
    found = audited(Mean(), levels(stored, [-0.1, 0.01], "sid"), eps=0.02, quick=True)
    assert found.value() == 50 and all(calls) and (len(calls) > 20 if works else len(calls) == 1)
