"""Models whose robust accuracy has a closed form."""

import numpy as np
import pytest
import torch
from scipy.stats import binomtest

from asvadv import metrics
from asvadv.data import DataDir, Trial


def radii(model, wavs, labels, dual):
    """The least change that reaches each class; 0 or less where the answer is wrong."""
    gaps = model.weight[labels][:, None] - model.weight
    return ((gaps * wavs[:, None]).sum(2) / gaps.norm(dual, dim=2)).nan_to_num(9).amin(1)


def read_back(folder):
    data = DataDir.read(folder)
    return data, {u.id: torch.from_numpy(data.load_audio(u.id)) for u in data}


def test_a_linear_classifier_at_each_eps_and_its_audio_read_back(linear, stored, audited):
    model, wavs, labels = linear
    least = radii(model, wavs, labels, 1)
    # Just past some radii, where only the right rival and a full step will do.
    budgets = (least.sort().values[[8, 14, 20]] * 1.001).tolist()
    found = audited(model, stored(wavs, labels), eps=budgets[::-1])
    assert found.value("none") == pytest.approx(100 * (least > 0).numpy().mean(), abs=1e-3)
    for eps in budgets:
        row, left = found.row(eps=eps), int((least > eps).sum())
        assert row["value"] == pytest.approx(100 * left / 24, abs=1e-3)
        low, high = 100 * np.array(binomtest(left, 24).proportion_ci(method="wilson"))
        assert row["ci95"][0] <= low + 1e-3 and high - 1e-3 <= row["ci95"][1]
        saved = torch.stack([*read_back(found.out / f"adversarial/eps{eps:.9g}")[1].values()])
        assert (model(saved).argmax(1) == labels).sum() == left
        assert (saved - wavs).abs().max() <= eps
    assert any(found.value("apgd_margin", eps=eps) > found.value(eps=eps) for eps in budgets)
    assert found["warnings"] == [] and all(check["passed"] for check in found["checks"])


def test_a_linear_classifier_at_an_snr(linear, stored, audited):
    model, wavs, labels = linear
    needed_db = -20 * (radii(model, wavs, labels, 2).clamp_min(0) / wavs.norm(dim=1)).log10()
    snr = round(float(needed_db.median()) - 0.02, 3)
    found = audited(model, stored(wavs, labels), snr_db=snr, quick=True)
    assert found.value(min_snr_db=snr) == pytest.approx(
        100 * (needed_db < snr).numpy().mean(), 1e-4
    )
    saved = torch.stack([*read_back(found.out / f"adversarial/snr{snr}")[1].values()])
    assert (20 * (wavs.norm(dim=1) / (saved - wavs).norm(dim=1)).log10()).min() > snr - 1e-3


@pytest.mark.parametrize("form", ["score", "logits"])
def test_a_countermeasure_that_knows_nothing_of_lengths(stored, audited, form):
    labels = np.arange(20) % 2
    levels = 0.02 * (2 * labels - 1) + 0.01 * np.random.default_rng(0).standard_normal(20) + 0.1
    wavs = [np.full(100 + 50 * (n % 3), level, np.float32) for n, level in enumerate(levels)]

    def model(batch):
        score = 50 * batch.mean(1) - 5
        return score if form == "score" else torch.stack([-score / 2, score / 2], 1)

    found = audited(model, stored(wavs, labels, task="cm"), "cm", eps=0.018, quick=True)
    threshold, clean = found.row()["threshold"], 50 * levels - 5
    between = (clean[labels == 0].max() + clean[labels == 1].min()) / 2
    assert threshold == pytest.approx(between if form == "score" else 0, abs=1e-5)
    assert found.warns("came from the audited samples") == (form == "score")
    spoofs, genuine = clean[labels == 0] + 0.9, clean[labels == 1] - 0.9
    assert found.value(metric="spoof_accepted_pct") == pytest.approx(
        100 * np.mean(spoofs > threshold)
    )
    assert found.value(metric="bonafide_rejected_pct") == pytest.approx(
        100 * np.mean(genuine <= threshold)
    )
    assert 0 < found.value(metric="eer_pct") == pytest.approx(100 * metrics.eer(genuine, spoofs)[0])


def test_a_verifier_on_the_circle_and_its_trials_read_back(stored, audited):
    """Two samples are the embedding, so an SNR is the sine of the angle that it can turn."""
    angles = torch.arange(12) // 3 * 0.7 + 0.12 * torch.randn(12)
    wavs = 0.3 * torch.stack([angles.cos(), angles.sin()], 1)
    pairs = [(3 * s, n) for s in range(4) for n in range(12) if n % 3 and abs(n // 3 - s) < 2]
    trials = [Trial(f"s{a // 3:02}", f"u{b:02}", a // 3 == b // 3) for a, b in pairs]
    data = stored(wavs, torch.arange(12) // 3, trials=trials)
    found = audited(torch.nn.Identity(), data, "asv", snr_db=12, threshold=0.93)

    apart = np.array([abs(angles[a] - angles[b]) for a, b in pairs])
    same, turn = np.array([t.is_target for t in trials]), np.arcsin(10 ** (-12 / 20))
    worst = np.cos(np.where(same, apart + turn, np.maximum(apart - turn, 0)))
    accepted, rate = np.mean(worst[~same] > 0.93), metrics.eer(worst[same], worst[~same])[0]
    assert 0 < found.value(metric="false_accept_pct") == pytest.approx(100 * accepted, abs=1e-3)
    assert 0 < found.value(metric="eer_pct") == pytest.approx(100 * rate, abs=1e-3)

    saved = found.out / "adversarial/snr12"
    again = audited(torch.nn.Identity(), saved, "asv", eps=1e-7, threshold=0.93, quick=True)
    for metric in "accuracy_pct", "eer_pct", "false_accept_pct", "false_reject_pct":
        assert again.value("none", metric) == found.value(metric=metric)


def test_only_a_near_miss_gets_the_longest_run(stored, audited):
    """The score is the mean, so a budget of 0.01 leaves a sixth of one margin and half the next."""

    def mean_through_a_logarithm(wavs):
        return 100 * wavs[:, None].exp().log().mean((1, 2))

    data = stored(
        [torch.full([100], level) for level in (0.005, 0.012, -0.02)], [1, 1, 0], task="cm"
    )
    found = audited(mean_through_a_logarithm, data, "cm", eps=0.01, threshold=0)
    lines = (found.out / "findings.jsonl").read_text().splitlines()
    assert ["adam_near_miss" in line for line in sorted(lines)] == [False, True, False]
    assert round(found.value()) == 67
