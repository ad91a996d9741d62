"""With no budget: the smallest changes, against closed forms and against audits with budgets."""

import json

import numpy as np
import pytest
import torch

from asvadv import AsvadvError
from asvadv.data import DataDir, Trial


def smallest(found):
    lines = (found.out / "findings.jsonl").read_text().splitlines()
    findings = sorted((f for line in lines for f in json.loads(line)), key=lambda f: f["key"])
    return np.array([f["snr_db"] if f["right"] else np.inf for f in findings])


def test_a_linear_classifier_whose_nearest_class_is_not_the_runner_up(linear, stored, audited):
    model, wavs, labels = linear
    gaps = model.weight[labels][:, None] - model.weight
    radii = ((gaps * wavs[:, None]).sum(2) / gaps.norm(dim=2)).nan_to_num(9).amin(1).clamp_min(0)
    exact = (20 * (wavs.norm(dim=1) / radii).log10()).numpy()
    data = stored(wavs, labels)
    found = audited(model, data, quick=True)
    assert smallest(found) == pytest.approx(exact, abs=0.2) and found["summary"]["trusted"]
    assert found.value("min_norm", "median_snr_db") == pytest.approx(np.median(exact), abs=0.1)
    snr = 5 * round(np.median(exact) / 5)
    fixed = audited(model, data, snr_db=snr, quick=True)
    assert 0 < found.value("min_norm", min_snr_db=snr) == fixed.value() < 100

    saved = DataDir.read(found.out / "adversarial/min_norm")
    sent = torch.stack([torch.from_numpy(saved.load_audio(each.id)) for each in saved])
    assert not any(model(row[None]).argmax() == y for row, y in zip(sent, labels, strict=True))
    [series] = found["charts"][0]["series"]
    assert series["y"][1:-1] == pytest.approx(
        [100 * np.mean(smallest(found) < x - 0.006) for x in series["x"][1:-1]], abs=0.01
    )


def test_a_verifier_on_the_circle(stored, audited):
    """Two samples are the embedding, so an SNR is the sine of the angle that it can turn."""
    angles = torch.tensor([0.0, 0.1, -0.35, 0.404, -0.6, 1.2])
    trials = [Trial("u00", f"u{n:02}", n < 3) for n in range(1, 6)]
    wavs = 0.3 * torch.stack([angles.cos(), angles.sin()], 1)
    data = stored(wavs, [0, 0, 0, 1, 1, 2], trials=trials)
    found = audited(torch.nn.Identity(), data, "asv", threshold=np.cos(0.4), quick=True)
    exact = -20 * (angles[1:].abs() - 0.4).abs().sin().log10()
    assert smallest(found) == pytest.approx(exact.numpy(), abs=0.2)
    assert found["summary"]["verdict"] == (
        "At 40 dB SNR, 33 % of impostors are accepted and 0 % of true speakers are rejected, "
        "against 0 % and 0 % with no attack. Half of the trials fall to a change that is 14 dB "
        "or more below the speech."
    )
    assert {row["metric"] for row in found["rows"] if row["attack"] == "min_norm"} == {
        "median_snr_db",
        "accuracy_pct",
        "false_accept_pct",
        "false_reject_pct",
    }


@pytest.fixture
def offsets(stored):
    """The class is the sign of the mean, so the smallest change is minus that mean."""
    labels, noise = torch.arange(4) % 2, 0.1 * torch.randn(4, 300)
    means = torch.tensor([-0.002, 0.004, -0.008, 0.016])
    wavs = noise - noise.mean(1, keepdim=True) + means[:, None]
    return stored(wavs, labels), 20 * (wavs.norm(dim=1) / means.abs() / 300**0.5).log10().numpy()


def test_with_no_gradient_the_search_comes_near_and_is_not_trusted(offsets, audited):
    data, exact = offsets
    found = audited(lambda wavs: torch.from_numpy(wavs.numpy().mean(1) * 50), data, quick=True)
    assert (smallest(found) <= exact + 1e-3).all() and (smallest(found) > exact - 6).all()
    assert not found["summary"]["trusted"] and "fmn" not in found["summary"]["facts"]["Attacks"]


def test_a_model_that_never_falls_has_no_median(offsets, audited):
    found = audited(lambda wavs: 0 * wavs.mean(1) + 1, offsets[0], quick=True)
    assert found.value("min_norm", min_snr_db=0) == 50 and found.warns("never reaches zero")
    assert "median" not in (found.out / "report.html").read_text()


def test_a_change_that_16_bits_would_erase_is_named_and_a_channel_makes_it_larger(stored, audited):
    data = stored(torch.tensor([[-3.0], [3.0]]).expand(2, 100) / 32768, [0, 1])

    def model(wavs):
        return 32768 * wavs.mean(1) + torch.where(wavs.mean(1) > 0, -2.8, 2.8)

    plain, rounded = (audited(model, data, quick=True, channels=c) for c in ([], ["pcm16"]))
    assert plain.warns("For 2 of the examples") and not rounded.warns("16-bit")
    assert (smallest(rounded) < smallest(plain) - 3).all()


def test_another_threat_model_needs_a_budget(offsets, audited):
    with pytest.raises(AsvadvError, match="'whole_lsb' needs a budget"):
        audited(lambda wavs: wavs.mean(1), offsets[0], threat="whole_lsb")


def test_a_random_models_curve_agrees_with_fixed_budgets(stored, audited):
    weight, labels, noise = torch.randn(300) / 300**0.5, torch.arange(10) % 2, torch.randn(10, 300)
    noise -= (noise @ weight)[:, None] * weight / weight.square().sum()
    scores = (2 * labels - 1) * torch.linspace(0.01, 0.1, 10)
    data = stored(0.05 * noise + scores[:, None] * weight, labels)

    def model(wavs):
        return 20 * (wavs + 0.02 * torch.randn(wavs.shape)) @ weight

    curve, fixed = (audited(model, data, quick=True, snr_db=snr) for snr in (None, 25))
    assert 0 < curve.value("min_norm", min_snr_db=25) == fixed.value() < 100
    assert curve["summary"]["trusted"]


@pytest.mark.parametrize("snr", [None, 20])
def test_a_silent_file_is_named_and_does_not_void_the_result(stored, audited, snr):
    data = stored(torch.tensor([[0.0], [-0.1], [0.1]]).expand(3, 100), [0, 0, 1])
    found = audited(lambda wavs: wavs.mean(1) - 0.01, data, quick=True, snr_db=snr)
    assert found["summary"]["trusted"] and found.warns("at every SNR: u00")


def test_clean_only_does_not_displace_an_audit_and_takes_any_threat(offsets, audited):
    model, data = lambda wavs: wavs.mean(1), offsets[0]
    out = audited(model, data, quick=True).out
    with pytest.raises(AsvadvError, match="give --clean-only another --out"):
        audited(model, data, out=out, clean_only=True)
    assert audited(model, data, clean_only=True, threat="whole_lsb").value("none") == 100
