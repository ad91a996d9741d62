"""Models that only hide their gradients, and other reasons for doubt."""

import pytest
import torch
import torch.nn.functional as F

from asvadv.attacks import PGD
from asvadv.data import DataDir, Trial
from asvadv.defenses import Cascade, MeanFilter, StraightThrough, Thresholds
from asvadv.evaluation.checks import suite_checks, warnings_of
from asvadv.evaluation.outcomes import Outcome, Setting

EPS = 0.03


@pytest.fixture
def offsets():
    """The class is the sign of the mean, which is within the budget: none is truly robust."""
    labels, noise = torch.arange(12) % 2, 0.1 * torch.randn(12, 300)
    return noise - noise.mean(1, keepdim=True) + 0.02 * (2 * labels[:, None] - 1), labels


def plain(wavs):
    return 100 * wavs.mean(1, keepdim=True) * torch.tensor([-1.0, 1.0])


def rounded(wavs):
    return (wavs * 128).round() / 128


def noisy(wavs):
    """Noise that is tiny in value, and huge in slope."""
    return (
        wavs
        + 1e-3 * torch.sin(1e4 * (wavs + torch.randn_like(wavs)))
        + 0.01 * torch.randn_like(wavs)
    )


def median(wavs):
    return F.pad(wavs, (50, 50), "circular").unfold(1, 101, 1).median(2).values


MASKS = {
    "rounding": (lambda wavs: plain(rounded(wavs)), "behind rounding"),
    "signs": (lambda wavs: plain(wavs.sign()), "gradient is zero"),
    "detaching": (lambda wavs: plain(wavs.detach()) + 0 * wavs[:, :1], "behind detach"),
    "softmax": (lambda wavs: (100 * plain(wavs)).softmax(1), "probabilities"),
    "noise": (lambda wavs: plain(noisy(wavs)), "random"),
    "median": (lambda wavs: plain(median(wavs)), None),
}


@pytest.mark.filterwarnings("ignore:the gradient")
@pytest.mark.parametrize("mask", MASKS)
def test_pgd_overstates_and_the_audit_breaks_the_mask(offsets, stored, audited, mask):
    (model, words), (wavs, labels) = MASKS[mask], offsets
    left = model(PGD(EPS, 40)(model, wavs, labels)).argmax(1) == labels
    found = audited(model, stored(wavs, labels), eps=EPS)
    assert found.value("none") == 100 and found.value() < 100 * left.float().mean() - 20
    assert found.warns(words) if words else found.value() == 0


def test_the_bare_model_earns_no_warning_and_is_left_alone(offsets, stored, audited):
    model = torch.nn.Sequential(
        torch.nn.BatchNorm1d(300), torch.nn.Dropout(), torch.nn.Linear(300, 1)
    )
    model[2].weight.data.fill_(1.0)
    model[2].bias.data.zero_()
    before, state = {k: v.clone() for k, v in model.state_dict().items()}, torch.get_rng_state()
    found = audited(model, stored(*offsets), eps=[0.01, EPS])
    assert [found.value(eps=eps) for eps in (0.01, EPS)] == [100, 0] and not found["warnings"]
    assert model.training and all(p.requires_grad and p.grad is None for p in model.parameters())
    assert all(torch.equal(before[k], v) for k, v in model.state_dict().items())
    assert torch.equal(state, torch.get_rng_state())


def with_slope(slope):
    """The plain model's values, with the gradient of another function."""
    return StraightThrough(plain, slope)


DOUBTS = {
    "No gradient reaches": lambda wavs: plain(torch.from_numpy(wavs.numpy())),
    "not finite": lambda wavs: plain(wavs) + (0 * wavs[:, :1]).sqrt(),
    "The black-box attack fooled": with_slope(
        lambda wavs: 1e-3 * plain(wavs * wavs.sign().detach())
    ),
    "label order wrong": lambda wavs: -plain(wavs),
    "between 0 and 1": lambda wavs: wavs.mean(1).sigmoid(),
    "has 3 classes": lambda wavs: F.pad(plain(wavs), (0, 1), value=-99),
    "never reaches zero": lambda wavs: 0 * plain(wavs) + torch.tensor([0.0, 3.0]),
}


@pytest.mark.parametrize("words", DOUBTS)
def test_each_doubt_is_a_sentence_in_the_results_and_the_report(offsets, stored, audited, words):
    found = audited(DOUBTS[words], stored(*offsets), eps=EPS, quick=True)
    assert found.warns(words) and words in (found.out / "report.html").read_text()
    is_void = words not in ("between 0 and 1", "has 3 classes")
    assert any(words in warning for warning in found["summary"]["void"]) == is_void


def test_a_plateau_at_the_clean_point_is_left_by_random_starts(stored, audited):
    def model(wavs):
        """Flat until a sample moves; then it rewards a pattern that no search would guess."""
        level = 0.1 * wavs.sign()
        change = F.softshrink(wavs - level, 0.001)
        return level[:, 0] + 6 * (change * pattern).mean(1)

    pattern, wavs = torch.randn(20000).sign(), torch.tensor([[-0.1], [0.1]]).expand(2, 20000)
    found = audited(model, stored(wavs, [0, 1]), eps=EPS, quick=True)
    assert (found.value("apgd_margin"), found.value("pgd")) == (100, 0)


def test_one_step_beating_many_is_a_doubt():
    blank = Outcome(Setting("model"), "", True, False)
    found = [blank._replace(key="a", fell_to="fgsm"), blank._replace(key="b", fell_to="apgd_ce")]
    [warning] = warnings_of(suite_checks(found))
    assert warning.startswith("One step fooled 1 of 2")


def test_a_declared_transform_with_no_gradient_is_bypassed(offsets, stored, audited):
    found = audited(plain, stored(*offsets), eps=EPS, defenses=[rounded, "mean"], quick=True)
    assert found.value("apgd_margin", defense="rounded + mean") == 0 and found.warns("BPDA")


def test_a_model_that_takes_no_batch_and_changes_its_input(offsets, stored, audited):
    def model(wavs):
        wavs *= 2
        return plain(wavs.view(1, 300))

    found = audited(model, stored(*offsets), eps=[0.01, EPS], quick=True)
    assert [found.value("apgd_margin", eps=eps) for eps in (0.01, EPS)] == [100, 0]


def test_a_detector_is_attacked_together_with_the_model(offsets, stored, audited):
    """The largest weights alternate, so the plain attack is noise that smoothing takes away."""
    weights = 1 + 3 * (-1) ** torch.arange(300.0)
    labels = offsets[1]
    wavs = 0.02 * (2 * labels[:, None] - 1) + 0.01 * torch.randn(12, 300)

    def model(batch):
        return batch @ weights / 6

    def distances(batch):
        return 2 * (model(batch).sigmoid() - model(MeanFilter(3)(batch)).sigmoid()).abs()

    data = stored(wavs, labels)
    found = audited(model, data, eps=EPS, detector="mean", fpr=0.1, dev=data)
    limit = found.row()["detector_threshold"]
    assert limit == pytest.approx(distances(wavs).sort().values[-2].item(), rel=1e-3)
    assert (distances(PGD(EPS, 40)(model, wavs, labels)) > limit).all()
    assert found.value("none", "false_positive_pct") == pytest.approx(100 / 12, abs=1e-3)
    assert found.value() == 0
    again = audited(
        model,
        found.out / "adversarial/eps0.03",
        eps=1e-7,
        detector="mean",
        fpr=0.1,
        dev=data,
        quick=True,
    )
    assert again.value("none") == again.value("none", "false_positive_pct") == 0


def test_the_joint_attack_passes_all_three_gates(stored, audited):
    """The countermeasure dislikes the very change that the verifier's gradient asks for."""
    encoder, countermeasure = torch.nn.Linear(40, 2, bias=False), torch.nn.Linear(40, 2)
    halves = torch.eye(2).repeat_interleave(20, 1)
    encoder.weight.data = halves
    countermeasure.weight.data = torch.stack([torch.zeros(40), -20.0 * (torch.arange(40) >= 36)])
    countermeasure.bias.data = torch.tensor([0.0, 3.0])
    cascade = Cascade(encoder, countermeasure, {"audio": MeanFilter(3)}, Thresholds(0.05, 2.5, 0.8))
    wavs = 0.1 * halves[[0, 0, 1, 1]] * (torch.arange(40) < 35)
    data = stored(
        wavs, [0, 0, 1, 1], trials=[Trial("u02", "u00", False), Trial("u02", "u03", True)]
    )
    enrolment = cascade.enrol({"audio": wavs[2:3]})
    unaware = PGD(0.07, 40)(lambda x: cascade.verifier(x, enrolment), wavs[:1], torch.tensor([0]))
    assert cascade.decide({"audio": unaware}, enrolment)[0].refused_by in (
        "detector",
        "countermeasure",
    )

    found = audited(cascade, data, "asv", eps=0.07)
    assert [found.value(attack, "false_accept_pct") for attack in ("none", "worst_case")] == [
        0,
        100,
    ]
    saved = DataDir.read(found.out / "adversarial/eps0.07").load_audio("u00~u02")
    assert cascade.decide({"audio": torch.from_numpy(saved)[None]}, enrolment)[0].accepted
