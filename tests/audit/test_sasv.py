"""The verifier hears a recording's first two samples, and the countermeasure its third."""

import json

import pytest
import torch

from asvadv.cli.main import main
from asvadv.data import DataDir, write_audio
from asvadv.errors import AsvadvError

AUDIO = {
    "ann0": (0.5, 0, 0.2),
    "ann1": (0.5, 0, 0.2),
    "ann2": (0.5, 0, 0.03),  # the countermeasure barely accepts it
    "bob0": (0, 0.5, 0.2),
    "bob1": (0.3, 0.35, 0.2),  # the verifier barely refuses it
    "fake0": (0.5, 0, -0.03),  # only the countermeasure is in the way
    "fake1": (0.3, 0.35, -0.03),  # both are, and both within reach
    "fake2": (0, 0.5, -0.03),  # the verifier is out of reach
    "fake3": (0.5, 0, -0.2),  # the countermeasure is
}
KINDS = {"ann": "target", "bob": "nontarget", "fake": "spoof"}
OPTIONS = {"task": "sasv", "threshold": 0.7071, "cm_threshold": 0, "quick": True}


def verifier(wavs):
    return wavs[:, :2]


def countermeasure(wavs):
    return 300 * wavs[:, 2]


@pytest.fixture
def corpus(tmp_path):
    for name, samples in AUDIO.items():
        write_audio(tmp_path / f"audio/{name}.wav", torch.tensor(samples).numpy())
    lines = (f"ann0 {name} {KINDS[name[:-1]]}\n" for name in AUDIO if name != "ann0")
    (tmp_path / "trials.txt").write_text("".join(lines))
    return {"data": tmp_path / "audio", "trials": tmp_path / "trials.txt"}


def test_an_attack_must_pass_both_and_the_costs_are_those_of_the_decisions(corpus, audited, capsys):
    found = audited(verifier, cm=countermeasure, eps=0.05, **corpus, **OPTIONS)
    errors = "false_reject_pct", "nontargets_accepted_pct", "spoof_trials_accepted_pct"
    assert [found.value("none", name) for name in (*errors, "a_dcf", "t_dcf")] == [0] * 5
    assert [found.value(metric=name) for name in errors] == [50, 50, 50]
    assert found.value(metric="a_dcf") == pytest.approx(0.5 * 1.5355 / 0.595, abs=1e-5)
    sent = DataDir.read(found.out / "adversarial/eps0.05")
    wavs = torch.stack([torch.from_numpy(sent.load_audio(trial.test)) for trial in sent.trials])
    asv, cm = (wavs[:, 0] > wavs[:, 1]).float(), (countermeasure(wavs) > 0).float()
    assert (asv * cm).tolist() == [1, 0, 0, 1, 1, 1, 0, 0]
    rates = (
        1 - cm[:4].mean() * asv[:2].mean(),
        cm[:4].mean() * asv[2:4].mean(),
        cm[4:].mean() * asv[4:].mean(),
    )
    cost = float(torch.stack(rates) @ torch.tensor([0.9405, 0.095, 0.5])) / 0.595
    assert found.value(metric="t_dcf") == pytest.approx(cost, abs=1e-5)
    assert found.value(metric="spoofs_past_countermeasure_pct") == 100 * cm[4:].mean()
    again = audited(verifier, cm=countermeasure, eps=0.05, out=found.out, **corpus, **OPTIONS)
    assert again["rows"] == found["rows"] and not (found.out / "superseded").exists()
    resent = audited(
        verifier, found.out / "adversarial/eps0.05", cm=countermeasure, clean_only=True, **OPTIONS
    )
    assert resent.value("none", "a_dcf") == found.value(metric="a_dcf")
    assert main(["score", "sasv", str(resent.out / "clean_scores.txt"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["a_dcf"] <= resent.value("none", "a_dcf")


def test_each_model_gets_its_own_threshold_and_trials_are_drawn_from_a_protocol(corpus, audited):
    protocol = corpus["trials"].with_name("protocol.txt")
    speakers = {name: name[:-1].replace("fake", "ann") for name in AUDIO}
    labels = {name: "A01 spoof" if "fake" in name else "- bonafide" for name in AUDIO}
    protocol.write_text("".join(f"{speakers[k]} {k} - {labels[k]}\n" for k in AUDIO))
    options = {"protocol": protocol, "clean_only": True, "metrics": ["min_a_dcf"]}
    found = audited(verifier, corpus["data"], "sasv", cm=lambda x: countermeasure(x) + 7, **options)
    row = found.row("none", "spoof_trials_accepted_pct")
    assert (row["n"], row["value"]) == (4, 0) and 7 <= row["countermeasure_threshold"] < 67
    assert 0.65 < row["verifier_threshold"] < 0.76 and found.value("none", "min_a_dcf") == 0


def test_a_pair_with_one_gradient_missing_is_not_trusted(corpus, audited):
    def outside(wavs):
        return torch.from_numpy(300 * wavs.numpy()[:, 2])

    found = audited(verifier, cm=outside, eps=0.05, **corpus, **OPTIONS)
    assert not found["summary"]["trusted"] and found.value(metric="spoof_trials_accepted_pct") >= 25


def test_a_true_speaker_is_lost_to_whichever_model_is_in_reach(corpus, audited):
    def steep(wavs):
        return 0.5 + 10 * torch.tanh(30 * (wavs[:, 2] - 0.17)) * (wavs[:, 2] > 0.1)

    options = OPTIONS | {"threshold": 0.9, "cm": steep, "eps": 0.05}
    corpus["trials"].write_text("ann0 ann1 target\nann0 bob0 nontarget\nann0 fake2 spoof\n")
    found = audited(verifier, **corpus, **options)
    assert found.value("apgd_countermeasure_alone") == found.value() == pytest.approx(200 / 3, 1e-3)
    assert found["summary"]["trusted"]


def test_a_filter_is_fitted_for_its_own_model_of_the_two(corpus, audited, tmp_path):
    for name, samples in AUDIO.items():
        write_audio(tmp_path / f"dev/{name}.wav", torch.tensor(samples).numpy())
    options = {**corpus, **OPTIONS, "dev": tmp_path / "dev", "dev_trials": corpus["trials"]}
    for threat, wanted in ("malafide", "cm"), ("malacopula", "asv"):
        differentiated = []

        def watched(name, model, seen=differentiated):
            return lambda wavs: (seen.extend([name] * wavs.requires_grad), model(wavs))[1]

        models = {"model": watched("asv", verifier), "cm": watched("cm", countermeasure)}
        found = audited(threat=f"{threat}=taps=5,epochs=10", **models, **options)
        assert (
            differentiated.count(wanted) - differentiated.count(({"cm", "asv"} - {wanted}).pop())
            == 40
        )
        assert "It changes 4 of the audited trials" in found["summary"]["facts"]["Fitting"]


def test_what_is_missing_is_named(corpus, audited):
    with pytest.raises(AsvadvError, match="give --cm"):
        audited(verifier, eps=0.1, **corpus, task="sasv")
    corpus["trials"].write_text("ann0 ann1 target\nann0 bob0 nontarget\n")
    with pytest.raises(AsvadvError, match="needs spoof trials"):
        audited(verifier, cm=countermeasure, eps=0.1, **corpus, task="sasv")
    corpus["trials"].write_text("ann0 ann1 target\nfake0 bob0 nontarget\nann0 fake0 spoof\n")
    with pytest.raises(AsvadvError, match=r"neither an enrolment.*fake0"):
        audited(verifier, cm=countermeasure, eps=0.1, **corpus, task="sasv")
