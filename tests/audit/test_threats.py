import json

import numpy as np
import pytest
import torch

from asvadv.channels import Channel
from asvadv.data import DataDir, write_audio
from asvadv.errors import AsvadvError

QUICK = {"task": "cm", "quick": True}
TIME = torch.arange(1600) / 16000
LOW, HIGH = (torch.sin(2 * torch.pi * hertz * TIME) for hertz in (1000, 6500))


def mean(wavs):
    return 100 * wavs.mean(1)


def saved(found):
    data = DataDir.read(next(found.out.glob("adversarial/*")))
    return torch.stack([torch.from_numpy(data.load_audio(each.id)) for each in data])


@pytest.fixture
def levels(stored):
    return stored(
        [torch.full([100], x) for x in (-0.03, -0.005, 0.005, 0.03)], [0, 0, 1, 1], task="cm"
    )


def test_an_attack_through_a_phone_line_stays_in_its_band_and_a_digital_one_is_lost(
    stored, audited
):
    def model(wavs):
        return wavs @ (LOW + 20 * HIGH) / 8

    data = stored([level * LOW for level in (0.1, 0.11, 0.13, 0.14)], [0, 0, 1, 1], task="cm")
    found = audited(model, data, channels=["g711"], snr_db=12, **QUICK)
    assert (
        found.value("no_channel")
        == found.value("none")
        == found.value("digital_through_channel")
        == 100
    )
    assert found.value("digital") == found.value() == 0
    accepted = model(Channel("g711")(saved(found))) > found.row()["threshold"]
    assert accepted.tolist() == [True, True, False, False]
    assert "What the channel does" in (found.out / "report.html").read_text()


def test_a_distorting_channel_gets_a_threshold_of_its_own(stored, audited):
    def model(wavs):
        return torch.stack([torch.full_like(wavs[:, 0], 30), mean(wavs)], 1)

    data = stored([torch.full([100], level) for level in (0.2, 0.4)], [0, 1], task="cm")
    found = audited(model, data, "cm", channels=["gain=-20"], clean_only=True)
    assert found.row("none")["threshold"] == pytest.approx(-27) and found.value("none") == 100
    assert found.value("no_channel") == 50


def test_an_attack_is_judged_in_a_room_that_it_never_saw(stored, audited, tmp_path):
    """One room turns the audio upside down, so what works in the other does the opposite."""
    for name, sign in ("a", 1), ("b", -1):
        write_audio(tmp_path / f"rooms/{name}.wav", np.float32([sign]))

    def model(wavs):
        return 100 * (wavs[:, 0].abs() - 0.2) + mean(wavs[:, 1:])

    data = stored([torch.eye(1, 100)[0] * level for level in (0.1, 0.3)], [0, 1], task="cm")
    options = {"eps": 0.08, "threshold": 0, **QUICK}
    known = audited(model, data, channels=[f"room={tmp_path}/rooms/a.wav"], **options)
    unknown = audited(model, data, channels=[f"room={tmp_path}/rooms"], **options)
    assert known.value() == 0 and known.warns("knows the very room") and unknown.value() == 100


def test_a_bad_channel_is_refused_before_the_model_runs(levels, audited, tmp_path):
    write_audio(tmp_path / "silent.wav", np.zeros(9, np.float32))
    for channel in "opus=3", f"room={tmp_path}/silent.wav":
        with pytest.raises(AsvadvError, match=r"kbit/s|is silent"):
            audited(lambda wavs: pytest.fail("it ran"), levels, "cm", eps=0.1, channels=[channel])


def test_a_filter_is_fitted_once_judged_beside_a_random_one_and_used_again(stored, audited):
    gradients = []

    def model(wavs):
        gradients.append(wavs.requires_grad)
        return (wavs @ HIGH / (wavs @ LOW)).abs().log() - 0.7

    def part(name, count):
        ratios = torch.rand(count, 1) / 5 + torch.tensor([[1], [3.0]]).repeat(count // 2, 1)
        return stored(0.02 * (LOW + ratios * HIGH), [0, 1] * (count // 2), name, "cm")

    data, dev = part("test", 8), part("dev", 12)
    options = {"task": "cm", "threat": "malafide=taps=129", "threshold": 0}
    with pytest.raises(AsvadvError, match="other data with --dev"):
        audited(model, data, dev=data, **options)
    found = audited(model, data, dev=dev, **options)
    accepted = {
        name: found.value(name, "spoof_accepted_pct")
        for name in ("none", "as_sent", "random_control")
    }
    assert accepted["none"] == 0 and accepted["as_sent"] == 100 and accepted["random_control"] <= 50
    assert found.value(metric="bonafide_rejected_pct") == 0 and found["summary"]["trusted"]
    assert found["summary"]["verdict"].startswith("Under malafide, 100 % of spoofs")
    gradients.clear()
    assert audited(model, data, dev=dev, out=found.out, **options)["rows"] == found["rows"]
    options["threat"] = f"malafide={found.out}/adversarial/no_budget/perturbation.json"
    assert torch.equal(saved(audited(model, data, **options)), saved(found)) and sum(gradients) < 12


def test_masking_needs_no_budget_and_has_masked_noise_as_its_control(stored, audited):
    near = torch.sin(2 * torch.pi * 1200 * TIME)
    data = stored([0.3 * LOW + level * near for level in (-0.002, 0.002)], [0, 1], task="cm")
    options = {"threshold": 0, **QUICK}
    loud, faint = (
        audited(lambda x: x @ near, data, threat=f"masked={db}", **options) for db in (0, -50)
    )
    assert (loud.value(), faint.value(), faint.value("random_control")) == (0, 100, 100)
    assert "under the masking threshold -50 dB" in faint["summary"]["facts"]["Threat model"]


def test_queries_are_counted_for_each_attack_and_no_gradient_is_taken(levels, audited):
    def model(wavs):
        assert not wavs.requires_grad
        return mean(wavs)

    found = audited(model, levels, "cm", eps=0.02, threshold=0, queries=300)
    assert (
        found.value() == 50 and found["summary"]["trusted"] and found.warns("says nothing of one")
    )
    success = {n: found.value("fakebob", "query_success_pct", queries=n) for n in (10, 30, 300)}
    assert success == {10: 0, 30: 0, 300: 50}
    assert found.value("black_box", "query_success_pct", queries=300) == 50
    lines = (found.out / "findings.jsonl").read_text().splitlines()
    records = [each for line in lines for each in json.loads(line)]
    took = [each["fell_after"] for each in records if each["fooled"]]
    assert len(took) == 2 and all(each["fakebob"] % 51 == 2 for each in took)
    assert "Success against queries" in (found.out / "report.html").read_text()


def test_a_model_without_a_gradient_gets_those_attacks_unasked(levels, audited):
    found = audited(
        lambda x: torch.from_numpy(x.numpy().mean(1)), levels, "cm", eps=0.02, threshold=0
    )
    assert found.value("fakebob", "query_success_pct", queries=1000) == 50
    assert not found["summary"]["trusted"]


def test_transfer_works_as_far_as_the_surrogates_agree_and_noise_does_not(levels, audited):
    def first(wavs):
        return mean(wavs[:, :50])

    def last(wavs):
        return 1000 * mean(wavs[:, 50:])

    options = {"eps": 0.04, "threshold": 0, **QUICK}
    half, both = (
        audited(mean, levels, surrogates=own, **options) for own in ([first], [first, last])
    )
    assert (half.value(), both.value()) == (50, 0) and both.value("random_control") >= 75
    assert both.row("random_control")["median_snr_db"] == both.row("as_sent")["median_snr_db"]
    assert (
        "has only surrogate 1 (first) and surrogate 2" in both["summary"]["facts"]["Threat model"]
    )
    inverted = audited(mean, levels, surrogates=[lambda x: -mean(x)], **options)
    assert (
        inverted.value() == 100
        and not inverted["summary"]["trusted"]
        and both["summary"]["trusted"]
    )


def test_an_edited_surrogate_starts_the_audit_anew(levels, audited, tmp_path):
    options = {"eps": 0.04, "threshold": 0, "surrogates": f"{tmp_path}/other.py:load", **QUICK}
    for end, left in (50, 50), (100, 0):
        (tmp_path / "other.py").write_text(f"def load():\n    return lambda x: x[:, :{end}].sum(1)")
        assert audited(mean, levels, out=tmp_path / "out", **options).value() == left


def test_few_queries_are_spent_on_a_random_channel_too(levels, audited):
    found = audited(mean, levels, "cm", eps=0.5, threshold=0, queries=20, channels=["noise=40"])
    assert found.value() == 0 and found.warns("FAKEBOB did not run")


def test_a_fit_with_no_slope_is_refused(levels, stored, audited):
    dev = stored([torch.full([100], level) for level in (-0.5, 0.5)], [0, 1], "dev", "cm")
    with pytest.raises(AsvadvError, match="gradient is zero throughout"):
        audited(lambda x: mean(x).clamp(-0.1, 0.1), levels, "cm", dev=dev, threat="malafide=taps=3")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"queries": 100}, "need a budget"),
        ({"queries": 0, "eps": 0.1}, "10 or more"),
        ({"queries": 100, "eps": 0.1, "attacks": ["mifgsm"]}, "take no --attack"),
        ({"queries": 100, "threat": "malafide"}, "takes no --attack"),
        ({"threat": "universal"}, "needs a budget"),
        ({"eps": 0.1, "surrogates": [lambda x: torch.from_numpy(x.numpy().sum(1))]}, "no gradient"),
        ({"eps": 0.1, "cm": mean}, "for --task sasv"),
    ],
)
def test_what_cannot_be_done_is_refused(levels, audited, options, cause):
    with pytest.raises(AsvadvError, match=cause):
        audited(mean, levels, "cm", **options)
