"""What a hardening achieves, holds out, and reports."""

import copy
import json
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F

from asvadv import AsvadvError, load_model
from asvadv.attacks import PGD
from asvadv.audit import audit, progress
from asvadv.corpora.corpus import open_corpus
from asvadv.data import DataDir, Utterance, write_audio
from asvadv.harden.comparing import _advice
from asvadv.harden.splitting import split
from asvadv.metrics import eer
from asvadv.tasks.asv import Verification
from asvadv.tasks.cm import SpoofDetection


def value(results, system, attack, metric="accuracy_pct", condition=None):
    wanted = system, attack, metric, condition
    keys = "system", "attack", "metric", "condition"
    [row] = [row for row in results["rows"] if tuple(map(row.get, keys)) == wanted]
    return row["value"]


def waveforms(data):
    return torch.stack([torch.from_numpy(data.load_audio(each.id)) for each in data])


def test_an_identifier_gains_robustness_and_the_original_stays(tiny, voices, hardened, tmp_path):
    model, data = tiny(8), DataDir.read(voices / "speakers")
    wavs, labels = waveforms(data), torch.arange(32) // 4
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(60):
        optimizer.zero_grad()
        F.cross_entropy(model(wavs), labels).backward()
        optimizer.step()
    before = copy.deepcopy(model.state_dict())
    results = hardened(model, "sid", updates=120, batch_size=16, lr=0.05, max_samples=8)
    assert all(torch.equal(values, before[name]) for name, values in model.state_dict().items())
    assert model.training and all(each.requires_grad for each in model.parameters())
    robust = [value(results, name, "worst_case") for name in ("original", "hardened")]
    assert robust[0] <= 12.5 and robust[1] >= 50
    for edit in "gain-12db", "gain+12db":
        assert value(results, "hardened", edit) == value(results, "hardened", "none")
    assert f"from {robust[0]:.1f} % to {robust[1]:.1f} %. On the" in results["summary"]["verdict"]
    page = (tmp_path / "out/report.html").read_text()
    assert "The price on clean audio" in page and "<audio" in page


def test_a_verifier_leaves_spoofs_out(tiny, voices, hardened, tmp_path):
    hardened(tiny(), data=voices / "cm", updates=1)
    sets = (DataDir.read(tmp_path / "out/data" / name) for name in ("train", "dev", "test"))
    assert {each.label for data in sets for each in data} == {"bonafide"}


def test_a_verifier_its_threshold_and_its_old_enrolments(tiny, hardened, tmp_path):
    original, results = (model := tiny().eval()), hardened(model, updates=30)
    new, stored = (
        load_model(tmp_path / "out"),
        json.loads((tmp_path / "out/hardened.json").read_text()),
    )
    train, dev, test = (DataDir.read(tmp_path / "out/data" / n) for n in ("train", "dev", "test"))
    assert sorted([*train.speakers, *dev.speakers, *test.speakers]) == [f"s{n}" for n in range(8)]

    def scores(data, enroller, tester):
        keys, wavs = [each.id for each in data], waveforms(data)
        cosines = (F.normalize(enroller(wavs)) @ F.normalize(tester(wavs)).T).detach()
        own = [(t.is_target, cosines[keys.index(t.enrol), keys.index(t.test)]) for t in data.trials]
        return [[float(score) for same, score in own if same == kind] for kind in (True, False)]

    targets, impostors = scores(dev, original, original)
    rejected = sum(each <= stored["original_threshold"] for each in targets) / len(targets)
    accepted = sum(each > stored["original_threshold"] for each in impostors) / len(impostors)
    assert (rejected + accepted) / 2 == pytest.approx(eer(targets, impostors)[0])
    targets, impostors = scores(dev, new, new)
    assert min(impostors) < stored["threshold"] < max(targets)
    for condition, enroller in ("all clean audio", new), ("old enrolments", original):
        found = value(results, "hardened", "none", "eer_pct", condition)
        assert found == pytest.approx(100 * eer(*scores(test, enroller, new))[0], abs=1e-3)

    def drift(encoder):
        wavs = waveforms(test)
        cosine = lambda x: F.cosine_similarity(encoder(x), original(wavs).detach())  # noqa: E731
        return 1 - cosine(PGD(0.002)(cosine, wavs, torch.ones(len(wavs)))).mean()

    assert drift(new) < drift(original) / 2
    again = audit(tmp_path / "out", test, task="asv", out=tmp_path / "again", clean_only=True)
    assert again["rows"][0]["threshold"] == stored["threshold"]


def test_recordings_with_no_labels_are_grouped_by_the_model(tiny, hardened, tmp_path):
    for number in range(21):  # seven "speakers", each of whom hums a note
        hum = 0.1 * torch.sin(torch.arange(8000) * 0.15 * 1.6 ** (number % 7))
        write_audio(tmp_path / f"flat/{number}.wav", (hum + 1e-3 * torch.randn(8000)).numpy())
    model, data = tiny(24).eval(), open_corpus(tmp_path / "flat").data
    model.linear.weight.data, model.linear.bias.data = torch.eye(24), torch.zeros(24)
    model.norm.running_mean = model(waveforms(data)).mean(0).detach()
    results = hardened(model, data=tmp_path / "flat")
    assert any("model-labelled" in warning for warning in results["warnings"])
    sets = [DataDir.read(tmp_path / "out/data" / name) for name in ("train", "dev", "test")]
    found = {(each.speaker, int(each.id) % 7) for data in sets for each in data}
    assert len(found) == 7 and [len(data.speakers) for data in sets] == [3, 2, 2]


def test_a_countermeasure_trained_with_noise_is_certified(tiny, hardened):
    results = hardened(tiny(2), "cm", noise=0.001, updates=20, max_seconds=0.1)
    metrics = {row["metric"] for row in results["rows"] if row["system"] == "hardened"}
    assert {"certified_accuracy_pct", "spoof_accepted_pct", "bonafide_rejected_pct"} <= metrics


def test_the_report_says_when_the_second_audit_was_cut(tiny, hardened, tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0)

    def monotonic():
        clock.now += (tmp_path / "out/after").exists()
        return clock.now

    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=monotonic))
    cut = hardened(tiny(), eps=1e-5, updates=1, max_samples=24, audit_minutes=2)
    attacked = (row for row in cut["rows"] if row["attack"] == "worst_case")
    before, after = (row["n"] for row in attacked if row["metric"] == "accuracy_pct")
    summary = cut["summary"]
    assert before > after and not summary["trusted"]
    assert f"for {before} example(s) and the second for {after};" in summary["verdict"]
    [advice] = summary["advice"]
    assert "do not rely on that model yet" in advice


def utterances(speakers, count=4):
    labels = "bonafide", "spoof"
    pairs = ((name, n) for name in speakers for n in range(count))
    return [Utterance(f"{s}-{n}", s, f"/{s}/{n}.wav", label=labels[n % 2]) for s, n in pairs]


def test_given_sets_are_kept_out_of_training():
    everyone, test = utterances("abcdefgh"), DataDir(utterances("ab", 2))
    sets = split(Verification(), DataDir(everyone), None, test, 0)
    assert sets.test is test and "8 recording(s) were left out" in sets.warnings[0]
    assert sorted([*sets.train.speakers, *sets.dev.speakers]) == list("cdefgh")
    with pytest.raises(AsvadvError, match="hold all the recordings"):
        split(Verification(), test, None, test, 0)


def test_with_too_few_speakers_a_verifier_is_refused_and_a_countermeasure_warned_of():
    few = DataDir(utterances("abc", 10))
    with pytest.raises(AsvadvError, match="too few speakers"):
        split(Verification(), few, None, None, 0)
    sets = split(SpoofDetection(), few, None, None, 0)
    assert "and not speakers" in sets.warnings[0]
    assert [len(each) for each in (sets.train, sets.dev, sets.test)] == [18, 6, 6]
    assert len({u.id for each in (sets.train, sets.dev, sets.test) for u in each}) == 30


@pytest.mark.parametrize(
    ("clean", "advised"), [(95, "Use the hardened"), (60, "keep the original")]
)
def test_a_model_that_lost_much_clean_accuracy_is_not_recommended(clean, advised):
    rows = [
        {"system": system, "metric": metric, "condition": "all clean audio", "value": value}
        for system, accuracy in (("original", 99), ("hardened", clean))
        for metric, value in (("accuracy_pct", accuracy), ("eer_pct", 100 - accuracy))
    ]
    assert advised in next(_advice(rows))
