"""A hardening runs on the pretend GPU, and what it stores loads on a CPU."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes

from asvadv import load_model
from asvadv.corpora.voices import make_voices
from asvadv.data import write_audio
from asvadv.harden import harden, run, training
from asvadv.models import SpeakerCNN, XVector

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")


@pytest.mark.parametrize("task", ["asv", "sid"])
def test_training_certificates_and_the_export(fake_gpu, task, tmp_path, wavs, monkeypatch):
    random = np.random.default_rng(0)
    for speaker, voice in enumerate(make_voices(5, random)):
        for number in range(2):
            write_audio(tmp_path / f"data/s{speaker}/{number}.wav", voice.speak(0.3, random))
    monkeypatch.setattr(run, "export", _disable_current_modes()(run.export))  # or none can trace
    monkeypatch.setattr(training, "_GPU_WORKERS", 0)
    monkeypatch.setattr("asvadv.audit.entry.DEFAULT_DRAWS", 20)
    quick = {"steps": 2, "queries": 0, "long_run": 0}
    monkeypatch.setattr("asvadv.audit.attacker.means._QUICK", quick)
    model = XVector(channels=8, pooled_channels=8, dims=4) if task == "asv" else SpeakerCNN(5)
    options = {"updates": 2, "batch_size": 2, "crop_seconds": 0.3, "noise": 1e-4, "eps": 0.002}
    options |= {"max_samples": 2, "quick": True, "progress": False, "precision": "fp32"}
    with fake_gpu() as gpu:
        results = harden(
            model,
            tmp_path / "data",
            task=task,
            out=tmp_path / "out",
            device=str(gpu.device),
            **options,
        )
    assert gpu.on_device["convolution_backward"] and not gpu.on_host["convolution_backward"]
    assert any(row["attack"] == "certified" for row in results["rows"])
    assert torch.jit.load(tmp_path / "out/model.pt")(wavs).is_cpu
    assert load_model(tmp_path / "out")(wavs).isfinite().all()
