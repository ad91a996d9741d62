"""A release's audits, cascade and feature store open, and give the release's results."""

import json

import pytest
import torch

from asvadv.audit import audit
from asvadv.data import FeatureStore, StaleFeaturesError, read_ark
from asvadv.defenses import Cascade

from .stored import assert_has_rows, asvadv, written


def findings(folder):
    lines = (folder / "findings.jsonl").read_text().splitlines()
    return [finding for line in lines for finding in json.loads(line)]


@pytest.mark.parametrize("state", ["finished", "interrupted"])
@pytest.mark.parametrize("name", ["sid", "cm", "asv", "cascade", "experiment"])
def test_an_audit_goes_on_from_its_findings(root, expected, name, state):
    before, folder = expected["audits"][name], root / f"audits/{name}.{state}"
    stored = findings(folder)
    keys = {finding["key"] for finding in stored}
    audio = {path for path in folder.glob("adversarial/*/wav/*") if path.stem in keys}
    assert len(audio) == len(stored) > 0
    rows = json.loads(asvadv(root, f"{before['command']}.{state}"))["rows"]
    assert not (folder / "superseded").exists()
    assert audio & set(written(folder)) == set(), "stored samples were attacked again"
    assert [f for f in stored if not any(f.items() <= g.items() for g in findings(folder))] == []
    assert_has_rows(rows, before["rows"], compare=None if state == "finished" else ["value", "n"])


def test_an_audit_is_drawn_from_its_results(root):
    asvadv(root, "report @ROOT@/audits/cm.finished")
    assert "gaussian" in (root / "audits/cm.finished/report.html").read_text()


def always_wrong(wavs):
    """It names a third speaker of two, so no time goes into attacks."""
    return wavs.mean(1, keepdim=True) + torch.tensor([0.0, 0.0, 1.0])


def test_transforms_keep_their_names(root):
    names = ["median", "mean", "gaussian", "gl_lin", "gl_mel", "gl_coarse"]
    options = {"task": "sid", "eps": 0.5, "max_samples": 2, "max_seconds": 0.06, "quick": True}
    results = audit(always_wrong, root / "audio/long", out=root / "out", defenses=names, **options)
    assert " + ".join(names) in {row["defense"] for row in results["rows"]}


def assert_same_verdict(verdict, before):
    assert verdict["accepted"] == before["accepted"]
    assert verdict["refused_by"] == before["refused_by"]
    for gate, score in before["scores"].items():
        assert verdict["scores"][gate] == pytest.approx(score, abs=1e-5)
        assert verdict["thresholds"][gate] == before["thresholds"][gate]


def test_verify_gives_the_same_verdicts(root, expected):
    for command, before in expected["verdicts"].items():
        assert_same_verdict(json.loads(asvadv(root, command)), before)


def test_a_cascade_loads_in_python(root, expected):
    cascade = Cascade.load(root / "cascade")
    enrolment, test = (cascade.read_clip(root / f"audio/long/ann/{n}.wav") for n in (0, 1))
    [verdict] = cascade.decide(test, cascade.enrol(enrolment))
    before = next(iter(expected["verdicts"].values()))
    assert_same_verdict({name: getattr(verdict, name) for name in before}, before)


def test_a_feature_store_opens_under_its_settings_alone(root, expected):
    folder, before = root / "features", expected["features"]
    for entries in (
        FeatureStore.open(folder, before["settings"]).items(),
        FeatureStore(folder / "feats.scp").items(),
        [entry for ark in folder.glob("*.ark") for entry in read_ark(ark)],
    ):
        assert {key: values.tolist() for key, values in entries} == before["values"]
    with pytest.raises(StaleFeaturesError):
        FeatureStore.open(folder, before["settings"] | {"n_mels": 3})


def test_a_feature_store_is_finished_from_the_stored_shards(root, expected):
    folder, before = root / "features", expected["features"]
    (folder / "store.json").unlink()
    FeatureStore.finish(folder, 2, before["settings"])
    assert set(FeatureStore.open(folder, before["settings"])) == set(before["values"])
