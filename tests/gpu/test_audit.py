"""An audit finds on the pretend GPU what it finds on a CPU."""

import json

import numpy as np
import pytest
import torch
from speechbrain.processing.features import InputNormalization
from torch import nn

from asvadv.audit import audit
from asvadv.audit.attacker import means
from asvadv.cli.main import main
from asvadv.data import DataDir, Utterance, write_audio

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")

FACTORY = """
from speechbrain.inference.classifiers import EncoderClassifier

def load():
    return EncoderClassifier.from_hparams({folder!r}, run_opts=dict(device="cpu")).encode_batch
"""


@pytest.fixture
def data(tmp_path):
    """Three speakers with two tones each, of which the second counts as a spoof."""
    utterances, times = [], np.arange(1600) / 16000
    for number in range(6):
        tone = 0.1 * np.sin(2 * np.pi * (300 + 170 * number) * times)
        path = tmp_path / f"{number}.wav"
        write_audio(path, (tone + np.random.default_rng(number).normal(0, 0.01, 1600)).astype("f"))
        speaker, label = ["ann", "bob", "cy"][number // 2], ["bonafide", "spoof"][number % 2]
        utterances.append(Utterance(f"{speaker}-{number}", speaker, str(path), label=label))
    DataDir(utterances).write(tmp_path / "data")
    return tmp_path / "data"


class Recurrent(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.lstm = nn.LSTM(400, outputs, batch_first=True)

    def forward(self, wavs):
        return self.lstm(wavs.reshape(wavs.shape[0], -1, 400))[0].mean(1)


def figures(results):
    return {
        tuple(str(row.get(key)) for key in ("attack", "defense", "metric", "eps")): row["value"]
        for row in results["rows"]
    }


@pytest.fixture
def compared(fake_gpu, data, tmp_path):
    """Audits ``make(device)`` on both devices, and holds the figures to be the same."""

    def run(make, device, **options):
        torch.manual_seed(0)
        options = {"eps": 0.02, "quick": True, "progress": False} | options
        return audit(make(device), data, out=tmp_path / device[:3], device=device, **options)

    def compare(make, **options):
        expected = run(make, "cpu", **options)
        with fake_gpu() as gpu:
            found = run(make, str(gpu.device), **options)
        assert figures(found) == pytest.approx(figures(expected), rel=0.02)
        assert found["warnings"] == expected["warnings"]
        accuracy = {key[0]: value for key, value in figures(found).items() if "accuracy_pct" in key}
        assert accuracy["worst_case"] < accuracy["none"]
        return gpu

    return compare


def convolutional(outputs):
    layers = nn.Conv1d(1, outputs, 160, 80), nn.Softplus(20), nn.AdaptiveAvgPool1d(1)
    return nn.Sequential(nn.Unflatten(1, (1, -1)), *layers, nn.Flatten())


def assert_convolved_there(gpu):
    assert gpu.on_device["convolution_backward"] and not gpu.on_host["convolution_backward"]


@pytest.mark.parametrize(
    ("task", "outputs", "options"),
    [
        ("sid", 3, {"defenses": ["median"], "snr_db": 20, "eps": None}),
        ("cm", 1, {"defenses": ["gaussian"], "detector": "median", "fpr": 0.4}),
        ("asv", 8, {"detector": "mean", "fpr": 0.4}),
        ("cm", 2, {"defenses": [lambda wavs: (64 * wavs.detach()).round() / 64]}),
    ],
)
def test_each_task_behind_defences_and_detectors(compared, task, outputs, options):
    assert_convolved_there(compared(lambda device: convolutional(outputs), task=task, **options))


@pytest.mark.parametrize("wrapping", ["function", "script", "frozen script"])
def test_a_hidden_lstm_has_its_gradient(compared, wrapping):
    def make(device):
        model = Recurrent(3).to(device).eval()
        if wrapping == "function":
            return lambda wavs: model(wavs)
        script = torch.jit.script(model)
        return script if wrapping == "script" else torch.jit.freeze(script)

    assert compared(make, task="sid").on_device["recurrent"]


@pytest.fixture
def folder(speechbrain_folder):
    """Its normaliser has global statistics, which SpeechBrain keeps in plain attributes."""
    path = speechbrain_folder / "hyperparams.yaml"
    text = path.read_text().replace("norm_type: sentence", "norm_type: global")
    path.write_text(f"{text}    mean_var_norm: !ref <mean_var_norm>\n")
    normalizer = InputNormalization()
    normalizer(torch.randn(2, 9, 20))
    normalizer._save(speechbrain_folder / "mean_var_norm.ckpt")
    return speechbrain_folder


@pytest.mark.parametrize("task", ["sid", "asv"])
def test_a_speechbrain_folder(compared, folder, task):
    assert_convolved_there(compared(lambda device: folder, task=task, max_samples=2))


@pytest.mark.parametrize("kind", ["speechbrain_folder", "folder"])
def test_the_command_with_a_factory_that_returns_encode_batch(gpu, request, kind, data, tmp_path):
    folder = request.getfixturevalue(kind)
    (tmp_path / "factory.py").write_text(FACTORY.format(folder=str(folder)))
    options = ["--model", f"{tmp_path}/factory.py:load", "--data", data, "--out", tmp_path / "out"]
    options += [
        "--task",
        "asv",
        "--eps",
        0.02,
        "--quick",
        "--max-samples",
        2,
        "--device",
        gpu.device,
    ]
    assert main(["audit", *map(str, options)]) == 0
    assert figures(json.loads((tmp_path / "out/results.json").read_text()))
    assert_convolved_there(gpu)


def test_a_model_that_mixes_devices_is_an_error_and_not_a_result(gpu, data, tmp_path):
    forgotten = torch.ones(1600, 3)
    with pytest.raises(ValueError, match="same device"):
        audit(
            lambda wavs: wavs @ forgotten,
            data,
            task="sid",
            eps=0.02,
            out=tmp_path / "out",
            device="gpu:0",
        )


THREATS = {
    "channels": {"channels": ["room", "noise", "gain", "g711"]},
    "masked": {"threat": "masked"},
    "malafide": {"threat": "malafide=epochs=1"},
    "malacopula": {"threat": "malacopula=epochs=1"},
    "universal": {"threat": "universal=epochs=1"},
    "no gradients": {"queries": 60},
    "transfer": {"task": "asv", "cm": None, "surrogates": [lambda wavs: wavs[:, 95:120]]},
}


@pytest.mark.parametrize("name", THREATS)
def test_each_threat_stays_on_the_device_with_a_verifier_behind_a_countermeasure(
    name, fake_gpu, tmp_path, monkeypatch
):
    for setting, size in ("steps", 3), ("queries", 10), ("draws", 2):
        monkeypatch.setitem(means._QUICK, setting, size)
    for part in "test", "dev":
        for number, key in enumerate(["ann0", "ann1", "bob0", "fake0"]):
            wavs = 0.01 * torch.randn(900 + 50 * number) + (0.1 if "ann" in key else 0)
            write_audio(tmp_path / part / f"{key}.wav", wavs.numpy())
    (trials := tmp_path / "list").write_text(
        "ann0 ann1 target\nann0 bob0 nontarget\nann0 fake0 spoof"
    )
    options = {"trials": trials, "dev": tmp_path / "dev", "dev_trials": trials, **THREATS[name]}
    options = {"task": "sasv", "eps": 0.02, "quick": True, "progress": False} | options
    options.setdefault("cm", lambda wavs: wavs[:, 400:800].mean(1))
    with fake_gpu() as gpu:
        found = audit(
            lambda wavs: wavs[:, 100:108],
            data=tmp_path / "test",
            out=tmp_path / "out",
            device=str(gpu.device),
            **options,
        )
    attacked = [row for row in found["rows"] if "max_linf" in row]
    assert attacked and 0 < max(row["max_linf"] for row in attacked) <= 0.02001
