import numpy as np
import pytest
import torch
from torch import nn

from asvadv.corpora.voices import make_voices
from asvadv.data import DataDir, Utterance, write_audio
from asvadv.features import LogMel
from asvadv.harden import harden


class Tiny(nn.Module):
    def __init__(self, outputs=8):
        super().__init__()
        self.front_end = LogMel.for_verification(24)
        self.norm, self.linear = nn.BatchNorm1d(24), nn.Linear(24, outputs)

    def forward(self, wavs):
        features = self.front_end(wavs).mean(1) / 10
        return self.linear(self.norm(features - features.mean(1, keepdim=True)))


@pytest.fixture
def tiny():
    return Tiny


@pytest.fixture(scope="session")
def voices(tmp_path_factory):
    """Eight synthetic speakers with four recordings each, of which two are muffled "spoofs"."""
    folder, random, utterances = tmp_path_factory.mktemp("voices"), np.random.default_rng(0), []
    for speaker, voice in enumerate(make_voices(8, random)):
        for number in range(4):
            samples, key = voice.speak(0.5, random), f"s{speaker}-{number}"
            if number % 2:
                samples = np.convolve(samples, np.ones(4, "f") / 4, "same")
            write_audio(path := folder / "flat" / f"{random.integers(10**9)}.wav", samples)
            label = ["bonafide", "spoof"][number % 2]
            utterances.append(Utterance(key, f"s{speaker}", str(path), label=label))
    DataDir(utterances).write(folder / "cm")
    DataDir(Utterance(u.id, u.speaker, u.audio) for u in utterances).write(folder / "speakers")
    return folder


@pytest.fixture
def hardened(voices, tmp_path):
    def run(model, task="asv", data=None, out="out", **options):
        data = data or voices / ("cm" if task == "cm" else "speakers")
        quick = {"eps": 0.002, "updates": 3, "crop_seconds": 0.3, "batch_size": 4, "lr": 0.01}
        quick |= {"max_samples": 2, "quick": True, "progress": False, "precision": "fp32"}
        return harden(model, data, task=task, out=tmp_path / out, **quick | options)

    return run


@pytest.fixture
def factory(tmp_path, monkeypatch):
    """The source ``network.py:load`` in the working directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    torch.save(Tiny().state_dict(), "tiny.ckpt")
    (tmp_path / "network.py").write_text(
        f"import runpy, torch\nTiny = runpy.run_path({__file__!r}, None, 'tiny')['Tiny']\n"
        "def load():\n    model = Tiny()\n"
        "    model.load_state_dict(torch.load('tiny.ckpt'))\n    return model\n"
    )
    return "network.py:load"
