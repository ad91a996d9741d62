"""What a release stores outside an experiment: a cascade, audits and a feature store."""

import json
from pathlib import Path
from typing import Any

import torch
from experiments import interrupted
from hyperpyyaml import load_hyperpyyaml
from recordings import record
from stored import ROOT, asvadv

from asvadv.cli.main import main
from asvadv.data import FeatureStore
from asvadv.defenses import Cascade, Thresholds

ARCHITECTURE = """\
encoder: !name:asvadv.models.XVector {normalize: none, channels: 4, pooled_channels: 4, dims: 8}
countermeasure: !name:asvadv.models.SpectrumLSTM {seconds: 0.25, hidden: 2, layers: 1}
squeezers:
  audio: !new:asvadv.defenses.MedianFilter {size: 3}
"""
# An audit goes on only if the weights are the same to the bit, so these are exact in binary.
MODELS = """\
import torch


class Roughness(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("middle", torch.tensor(0.03125))

    def forward(self, wavs):
        excess = 64 * (wavs.diff().square().mean(1).sqrt() - self.middle)
        return torch.stack([-excess, excess], 1)


def classifier():
    return Roughness()


def encoder():
    return torch.nn.Sequential(Roughness(), torch.nn.Softmax(1))
"""
# A threshold that an audit sets itself differs in its last digit between CPUs, so these are given.
AUDITS = {
    "sid": f"--task sid --model {ROOT}/models.py:classifier --data {ROOT}/audio/short "
    "--eps 1/8192 --eps 0.0625",
    "cm": f"--task cm --model {ROOT}/models.py:classifier --data {ROOT}/audio/classes --snr 50 "
    "--defense gaussian --threshold -1.25 --quick",
    "asv": f"--task asv --model {ROOT}/models.py:encoder --data {ROOT}/audio/short --eps 0.0625 "
    "--threshold 0.75 --max-samples 4 --quick",
    "cascade": f"--task asv --model {ROOT}/cascade --data {ROOT}/audio/long --eps 0.0001 "
    "--max-samples 2 --quick",
    "experiment": f"--task sid --model {ROOT}/exp/LibriSpeech --system standard "
    f"--data {ROOT}/audio/long --eps 0.0001 --max-samples 2 --quick",
}


def store_products(root: Path) -> dict[str, Any]:
    for speaker, label, hertz in ("ann", "spoof", 500), ("bob", "bonafide", 3000):
        for number in range(2):
            more = 2 * number + (speaker == "bob")  # unequal lengths are audited one by one
            record(root / f"audio/short/{speaker}/{number}.wav", hertz, 1 + more)
            record(root / f"audio/classes/{label}/{number}.wav", hertz, 1 + more)
            record(root / f"audio/long/{speaker}/{number}.wav", hertz, 10 + more)
    (root / "models.py").write_text(MODELS)
    return {
        "verdicts": store_cascade(root),
        "audits": {name: store_audit(root, name, flags) for name, flags in AUDITS.items()},
        "features": store_features(root),
    }


def store_cascade(root: Path) -> dict[str, Any]:
    torch.manual_seed(0)
    parts = load_hyperpyyaml(ARCHITECTURE)
    modules = parts["encoder"](), parts["countermeasure"](), parts["squeezers"]
    thresholds = Thresholds(0.5, -3.0, 0.996, detector_by_frr={0.05: 1e-6})
    Cascade(*modules, thresholds).save(root / "cascade", ARCHITECTURE)
    enrol = f"verify --system {ROOT}/cascade --json {ROOT}/audio/long/ann/0.wav {ROOT}/audio/long"
    calls = [f"{enrol}/ann/1.wav", f"{enrol}/bob/1.wav", f"{enrol}/ann/1.wav --frr 0.05"]
    return {call: json.loads(asvadv(root, call)) for call in calls}


def store_audit(root: Path, name: str, flags: str) -> dict[str, Any]:
    """The same audit twice: to its end, and interrupted half way."""
    command, folder = (
        f"audit {flags} --device cpu --json --out {ROOT}/audits/{name}",
        root / "audits",
    )
    rows = json.loads(asvadv(root, f"{command}.finished"))["rows"]
    (folder / f"{name}.finished/report.html").unlink()  # it is large, and never read
    half = len((folder / f"{name}.finished/findings.jsonl").read_text().splitlines()) // 2
    findings = folder / f"{name}.interrupted/findings.jsonl"
    with interrupted(lambda: findings.exists() and findings.read_text().count("\n") >= half > 0):
        assert main(f"{command}.interrupted".replace(ROOT, str(root)).split()) == 130
    return {"command": command, "rows": rows}


def store_features(root: Path) -> dict[str, Any]:
    settings = {"n_mels": 2, "window": "hann"}
    values = {"ann-1": [[0.5, 1.0], [-2.0, 0.25]], "bob-1": [[3.0, -4.5]]}
    for shard, entry in enumerate(values.items(), start=1):
        FeatureStore.write_shard(root / "features", shard, [entry], settings)
    FeatureStore.finish(root / "features", len(values), settings)
    return {"settings": settings, "values": values}
