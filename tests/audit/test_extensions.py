"""Each kind of thing is added by one file: a user's own, or one in the package."""

import importlib
import json
import shutil
import sys

import pytest
import torch

from asvadv import AsvadvError, plugins
from asvadv.attacks import PGD, Margin
from asvadv.cli.main import main
from asvadv.data import DataDir, Trial
from asvadv.threats import ThreatModel

LSB = 1 / 32768
LEVELS = [-0.01, 0.01, -0.03, 0.03, -0.05, 0.05]


def mean(wavs):
    return 100 * wavs.mean(1)


@pytest.fixture(autouse=True)
def mine(repo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text("def load():\n    return lambda wavs: 100 * wavs.mean(1)\n")
    return shutil.copy(repo / "tests/mine.py", tmp_path)


@pytest.fixture
def data(stored):
    """The class is the sign of the mean, so a budget above an utterance's level turns it."""
    return stored([torch.full([100], level) for level in LEVELS], [0, 1] * 3, task="cm")


def test_the_command_takes_an_attack_a_channel_a_threat_model_and_a_metric(data, capsys):
    call = (
        f"audit --task cm --model model.py:load --data {data} --eps 0.04 --quick --out out --json"
    )
    call += " --attack mine.py:offset --attack mifgsm=5 --threat mine.py:first_half --threshold 0"
    assert (
        main(
            [
                *call.split(),
                "--channel",
                "mine.py:attenuate=0.25",
                "--channel",
                "pcm16",
                "--metric",
                "mine.py:fallen",
            ]
        )
        == 0
    )
    rows = json.loads(capsys.readouterr().out)["rows"]
    [worst] = [r for r in rows if (r["attack"], r["metric"]) == ("worst_case", "fallen")]
    assert (worst["value"], worst["condition"]) == (2, "first_half, attenuate=0.25 + pcm16")
    attacked = [row["attack"] for row in rows if row.get("ran")]
    assert attacked[-2:] == ["offset", "mifgsm=5"]


def test_an_attack_joins_the_suite_and_is_held_to_the_budget(data, audited):
    def locked(wavs):
        """It has no gradient, and one input that no search would find opens it."""
        is_open = (wavs - 0.05 - 0.02 * pattern).abs().amax(1) < 1e-6
        return torch.where(is_open, -1, mean(wavs.detach()).sign())

    pattern = torch.randn(100).sign()

    class Key:
        def replace(self, **settings):
            return self

        def __call__(self, model, wavs, labels):
            return wavs + pattern

    options = {"task": "cm", "eps": 0.02, "threshold": 0}
    found = audited(locked, data, attacks=[Key()], **options)
    assert found.row()["max_linf"] <= 0.02 and round(found.value("black_box")) == 67
    assert found.value("key") == found.value() == 50


def test_an_attack_gets_plain_waveforms_in_a_trial_too(stored, audited):
    wavs = torch.tensor([[0.3, 0.0], [0.2, 0.01], [0.01, 0.2]])
    data = stored(wavs, [0, 0, 1], trials=[Trial("u00", "u01", True), Trial("u00", "u02", False)])
    options = {"eps": 0.001, "threshold": 0.5, "quick": True, "attacks": ["mine.py:offset"]}
    assert audited(torch.nn.Identity(), data, "asv", **options).value("offset") == 100


def test_an_added_attack_is_adaptive_to_a_detector(data, audited):
    seen = []

    class Watching(Margin):
        def __call__(self, logits, goal):
            seen.append(logits.shape[1])
            return super().__call__(logits, goal)

    attacks = [PGD(0, 2, objective=Watching())]
    found = audited(mean, data, eps=0.02, detector="mean", fpr=0.2, quick=True, attacks=attacks)
    assert set(seen) == {2} and found.value("own_pgd") == found.value()


@pytest.mark.parametrize(("eps", "left"), [(0.4, 100), (0.7, 0)])
def test_16_bits_erase_a_change_of_under_half_a_step(stored, audited, eps, left):
    data = stored([torch.full([100], level * LSB) for level in (0, 1)], [0, 1], task="cm")
    options = {"task": "cm", "eps": eps * LSB, "threshold": 70 * LSB, "quick": True}
    assert audited(mean, data, **options).value() < 100
    found = audited(mean, data, channels=["pcm16"], **options)
    assert found.value(condition="pcm16") == left and found.value("none", condition="pcm16") == 100
    sent = DataDir.read(next(found.out.glob("adversarial/*"))).load_audio("u00")
    assert sent.max() == 0 if left else 0.5 * LSB < sent.max() <= eps * LSB  # and so not rounded


def test_the_threshold_is_set_through_the_channel(stored, audited):
    data = stored([torch.full([100], level) for level in (0.2, 0.4)], [0, 1], task="cm")
    found = audited(mean, data, "cm", eps=0.01, quick=True, channels=["mine.py:attenuate"])
    assert found.row()["threshold"] == pytest.approx(15)


def test_a_threat_model_that_changes_half_the_samples_has_half_the_reach(data, audited):
    options = {"eps": [0.03, 0.07], "threshold": 0, "quick": True, "threat": "mine.py:first_half"}
    found = audited(mean, data, "cm", **options)
    assert [round(found.value(eps=eps)) for eps in (0.03, 0.07)] == [67, 33]
    assert (DataDir.read(found.out / "adversarial/eps0.07").load_audio("u01")[50:] == 0.01).all()


def test_a_universal_perturbation_is_fitted_on_other_data(data, stored, audited):
    options = {"eps": 0.04, "threshold": 0, "quick": True, "threat": "mine.py:universal"}
    with pytest.raises(AsvadvError, match="--dev"):
        audited(mean, data, "cm", **options)
    dev = stored([torch.full([80], level) for level in (-0.2, 0.2)], [0, 1], "dev", "cm")
    found = audited(mean, data, "cm", dev=dev, **options)
    assert round(found.value(metric="spoof_accepted_pct")) == 67
    assert found.value(metric="bonafide_rejected_pct") == 0


def test_a_task_a_loader_and_a_metric(stored, audited, tmp_path):
    data = stored([torch.full([100], level) for level in LEVELS], range(6))
    found = audited(mean, data, "mine.py:parity", eps=0.02, quick=True)
    assert found["title"] == "Audit of a judge of parity" and round(found.value()) == 67
    (tmp_path / "a model").write_text("10 0.2")
    data = stored([torch.full([100], level) for level in (0.01, 0.03)], [0, 1], "cm", "cm")
    options = {"eps": 0.001, "quick": True, "metrics": ["mine.py:mean_score", "min_dcf"]}
    found = audited("mine.py:level_model=a model", data, "cm", **options)
    assert (found.row()["system"], found.row()["threshold"], found.value()) == ("level", 0.2, 100)
    assert (
        found.value("none", "mean_score") == pytest.approx(0.2)
        and found.value(metric="min_dcf") == 0
    )


BUILT_IN = {
    "attacks": ("from mine import offset as make", {"attacks": ["added"]}, ("attack", "added")),
    "channels": (
        "from mine import attenuate as make",
        {"channels": ["added"]},
        ("condition", "added"),
    ),
    "threats": ("from mine import first_half as make", {"threat": "added"}, ("condition", "added")),
    "tasks": (
        "from asvadv.tasks.cm import build as make",
        {"task": "added"},
        ("metric", "eer_pct"),
    ),
    "loaders": (
        "from mine import level_model as make",
        {"model": "added=level"},
        ("system", "level"),
    ),
    "evaluation.metrics": (
        "def added(outcomes):\n    return 1",
        {"metrics": ["added"]},
        ("metric", "added"),
    ),
}


@pytest.fixture
def add_file(tmp_path, monkeypatch):
    """Puts one more file, ``added.py``, into a folder of the package."""
    monkeypatch.syspath_prepend(tmp_path)
    before = set(sys.modules)

    def add(kind, text):
        package, folder = importlib.import_module(f"asvadv.{kind}"), tmp_path / "more"
        folder.mkdir()
        build = "\n\ndef build(*setting):\n    return make(*setting)\n" * ("make" in text)
        (folder / "added.py").write_text(text + build)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(folder)])

    yield add
    for name in set(sys.modules) - before:
        if name.endswith(".added"):
            del sys.modules[name]


@pytest.mark.parametrize("kind", BUILT_IN)
def test_one_new_file_in_the_package_is_found_by_its_name(kind, add_file, data, audited, tmp_path):
    text, options, (key, value) = BUILT_IN[kind]
    add_file(kind, text)
    (tmp_path / "level").write_text("10 0")
    options = {"model": mean, "task": "cm", "eps": 0.02, "quick": True, **options}
    assert any(row.get(key) == value for row in audited(data=data, **options)["rows"])


def test_one_new_file_is_a_training_loss(add_file):
    add_file("brains.losses", "from mine import twice_the_adversarial_loss as make")
    assert {"added", "weighted"} <= set(plugins.built_in("brains/losses"))
    assert plugins.build("brains/losses", "added")[1].__name__ == "loss"


class Noise(torch.nn.Module):
    def __init__(self, level):
        super().__init__()
        self.level = level

    def forward(self, wavs):
        return wavs + self.level * torch.randn_like(wavs)


class Scaled(ThreatModel):
    name = "scaled"

    def __init__(self, share):
        self.share = share

    def perturb(self, model, attack, batch):
        clean = batch.inputs["audio"]
        return clean + self.share * (attack(model, batch.inputs, batch.labels)["audio"] - clean)


@pytest.mark.parametrize(
    "changes",
    [
        [{"threat": Scaled(share)} for share in (0.1, 1, 1)],
        [{"channels": [Noise(level)]} for level in (0.05, 0.005, 0.005)],
        [{"attacks": [PGD(0, 2, objective=Margin(margin))]} for margin in (1, 2, 2)],
    ],
)
def test_other_settings_of_an_object_start_the_audit_anew(data, audited, tmp_path, changes):
    for change in changes:
        audited(mean, data, "cm", tmp_path / "out", eps=0.02, threshold=0, quick=True, **change)
    assert len(list(tmp_path.glob("out/superseded/*"))) == 1


@pytest.mark.parametrize(("share", "left"), [(0, 100), (1, 67), (2, 33)])
def test_perturb_gets_an_attack_with_the_budget_and_is_checked(data, audited, share, left):
    found = audited(mean, data, "cm", eps=0.02, threshold=0, quick=True, threat=Scaled(share))
    assert round(found.value()) == left and found.warns("keep to its eps") == (share != 1)


def test_a_subclasss_own_call_is_used_also_behind_a_detector(data, audited):
    calls = []

    class Mine(PGD):
        def __call__(self, model, wavs, labels, lengths=None):
            calls.append(wavs.shape)
            return 2 * super().__call__(model, wavs, labels) - wavs

    found = audited(mean, data, eps=0.02, detector="mean", fpr=0.2, quick=True, attacks=[Mine(0)])
    assert set(calls) == {(1, 100)} and found.row()["max_linf"] <= 0.02


def test_another_attack_or_channel_starts_the_audit_anew(data, audited, tmp_path):
    options = {"task": "cm", "eps": 0.02, "quick": True, "out": tmp_path / "out"}
    changes = (
        {},
        {"channels": ["pcm16"]},
        {"attacks": {"a": PGD(0, 2)}},
        {"attacks": {"a": PGD(0, 3)}},
    )
    for change in *changes, changes[-1]:
        audited(mean, data, **options, **change)
    assert len(list(tmp_path.glob("out/superseded/*"))) == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channels": ["pcm61"]}, "did you mean 'pcm16'"),
        ({"channels": ["pcm16=3"]}, "pcm16=3: TypeError"),
        ({"channels": [lambda wavs: wavs[:, 1:]]}, "must keep the shape"),
        ({"attacks": ["mine.py:attenuate"]}, "has a method replace"),
        ({"threat": "mine.py:offset"}, "must be a ThreatModel"),
        ({"task": "mine.py:offset"}, "must give a Task"),
        ({"threat": Scaled(torch.nan)}, "with no NaN"),
        ({"task": "sv"}, "did you mean 'asv'"),
        ({"metrics": ["eer"]}, "there is no metric 'eer'"),
        ({"metrics": [lambda outcomes: 1 / 0]}, r"ZeroDivisionError.*test_extensions.py:\d+"),
    ],
)
def test_a_wrong_extension_is_named(data, audited, options, cause):
    with pytest.raises(AsvadvError, match=cause):
        audited(mean, data, **{"task": "cm", "eps": 0.02, "quick": True, **options})
