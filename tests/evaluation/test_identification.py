import pytest
import torch
from asvadv.evaluation.identification import Bench, Classifier, conditions
from asvadv.evaluation.masking import check_masking, masking_warnings
from asvadv.evaluation.saved_audio import AudioSaver
from torch import nn

from asvadv.attacks import FGSM, PGD
from asvadv.data import DataDir
from asvadv.evaluation.outcomes import Outcome, accuracy_rows, budget_warnings, worst_case


class MeanAbove(nn.Module):
    """Answers "bob" if the mean sample is above a threshold; an attack moves that mean by eps."""

    def __init__(self, threshold):
        super().__init__()
        self.threshold = threshold

    def forward(self, wavs):
        return wavs.mean(1) - self.threshold


@pytest.fixture
def bench(data_dir):
    return Bench(DataDir.read(data_dir))


def system(threshold, name="toy"):
    return Classifier(name, MeanAbove(threshold), ["ann", "bob"])


def test_eps_zero_gives_the_clean_figure_and_errors_are_counted_apart(bench):
    """The model always says "ann" until it is attacked."""
    runs = conditions({"pgd": PGD(1, relative_step=0.5)}, [10], [0.0, 0.05, 0.2])
    clean, nothing, weak, strong = accuracy_rows(bench.white_box(system(0.1), runs))
    assert clean["value"] == nothing["value"] == weak["value"] == 50
    assert (nothing["attack_success_pct"], nothing["already_wrong"]) == (0, 3)
    assert (strong["value"], strong["attack_success_pct"], strong["already_wrong"]) == (0, 100, 3)


def test_saved_audio_gives_the_reported_figures_even_below_one_16_bit_step(bench, tmp_path):
    eps = 1e-5
    highest = max(bench.data.load_audio(f"ann-{n}").mean() for n in (1, 2, 3))
    model, saver = system(float(highest) + eps / 2), AudioSaver(tmp_path, bench.data)
    outcomes = bench.white_box(model, conditions({"fgsm": FGSM(eps)}, []), saver)
    saver.finish()
    reported = {o.utterance: o.correct for o in outcomes if o.attack == "fgsm"}
    reread = Bench(DataDir.read(tmp_path / "fgsm_eps1e-05")).white_box(model, [])
    assert {o.utterance: o.correct for o in reread} == reported
    assert any(o.clean_correct and not o.correct for o in outcomes)
    [warning] = budget_warnings(outcome.eps for outcome in outcomes)
    assert "below one 16-bit step" in warning


def test_transfer_uses_the_whole_budget_and_scores_the_target(bench):
    runs = conditions({"pgd": PGD(0.2, relative_step=0.5)}, [10])
    targets = [system(0.15, "near"), system(0.5, "far")]
    near, far = accuracy_rows(bench.transfer(system(0.01, "source"), targets, runs))
    assert (near["attack"], near["value"], far["value"]) == ("pgd10_from_source", 0, 50)


def test_step_counts_share_a_trajectory_only_when_the_step_is_fixed():
    shared = conditions({"fgsm": FGSM(1), "pgd": PGD(1, relative_step=0.2)}, [10, 40])
    assert [run.names for run in shared] == [{1: "fgsm"}, {10: "pgd10", 40: "pgd40"}]
    assert [run.attack.steps for run in conditions({"pgd": PGD(1)}, [10, 40])] == [10, 40]


def test_the_worst_case_is_taken_for_each_utterance():
    survived = {("a", 1.0): "uv", ("b", 0.5): "vw", ("b", 2.0): ""}
    outcomes = [
        Outcome("toy", attack, eps, 1, key, True, key in keys)
        for (attack, eps), keys in survived.items()
        for key in "uvwx"
    ]
    [row] = accuracy_rows(worst_case(outcomes, 1.0))
    assert (row["attack"], row["value"], row["n"]) == ("worst_case", 25, 4)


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
    checks = check_masking("toy", direct, indirect, row("pgd100", 100, huge))
    assert [check["passed"] for check in checks] == verdicts
    assert len(masking_warnings(checks)) == verdicts.count(False)


def test_logits_that_are_not_finite_are_not_scored(bench):
    with pytest.raises(ValueError, match="not finite"):
        bench.white_box(system(torch.nan), [])
