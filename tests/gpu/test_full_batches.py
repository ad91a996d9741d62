"""An audit keeps a GPU busy: batches of unlike lengths, and few waits."""

import json
import statistics

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from asvadv import devices, models
from asvadv.attacks import APGD, PGD, AdamPGD, BurstSearch
from asvadv.audit import audit
from asvadv.audit.attacker import means, tuning
from asvadv.data import DataDir, Utterance, write_audio
from asvadv.evaluation.system import System
from asvadv.threats import Batch, Example

STOPPING = {"stop_when_fooled": True}


@pytest.mark.parametrize(
    "attack",
    [
        PGD(0.05, 100),
        APGD(0.05, 100, give_up=True, **STOPPING),
        AdamPGD(0.05, 100, whitened=True, precision="bf16", **STOPPING),
        BurstSearch(0.05, 200, **STOPPING),
    ],
    ids=lambda attack: type(attack).__name__,
)
def test_an_attack_waits_at_most_once_in_ten_steps_and_fools_what_it_does_on_a_cpu(
    fake_gpu, attack
):
    levels = torch.tensor([0.001, 0.01, 0.02, 0.04, 0.06, 0.5])
    wavs, labels, lengths = levels[:, None].repeat(1, 600), torch.ones(6), torch.ones(6)

    def model(wavs, lengths):
        return 100 * wavs.mean(1)

    with fake_gpu() as gpu:
        given = [each.to(gpu.device) for each in (wavs, labels, lengths)]
        gpu.waits.clear()
        sent = attack(model, *given)
        assert 0 < gpu.waits.total() <= attack.steps / 10, gpu.waits
        sent = sent.cpu()
    assert (model(sent, None) < 0).tolist() == (levels < 0.05).tolist()


@pytest.fixture
def data(tmp_path):
    utterances = []
    for number in range(48):
        level, path = 0.001 * (1 + number) * (-1) ** number, tmp_path / f"{number}.wav"
        write_audio(path, (level + 0.003 * torch.randn(4000 + 37 * number)).numpy())
        label = ["bonafide", "spoof"][number % 2]
        utterances.append(Utterance(f"u{number:02}", f"s{number % 2}", str(path), label=label))
    return DataDir(utterances)


class FixedInput(nn.Module):
    """It takes no lengths, and cuts or extends its input to 5000 samples."""

    def __init__(self, extend, most_rows=99):
        super().__init__()
        self.extend, self.most_rows = extend, most_rows
        self.mean = nn.Conv1d(1, 1, 100, 100, bias=False)
        self.mean.weight.data.fill_(1.0)

    def forward(self, wavs):
        if len(wavs) > self.most_rows and wavs.requires_grad:
            raise torch.OutOfMemoryError("out of memory")
        return self.mean(self.extend(wavs)[:, None, :5000]).mean((1, 2))


def repeated(wavs):
    return wavs.repeat(1, 2)


@pytest.fixture
def compared(fake_gpu, data, tmp_path, monkeypatch):
    for setting, size in ("steps", 5), ("queries", 10):
        monkeypatch.setitem(means._QUICK, setting, size)

    def findings(make, device, task, **options):
        torch.manual_seed(0)
        out, options = tmp_path / device[:3], {"eps": 0.0205, "quick": True} | options
        audit(make(), data, task=task, out=out, device=device, progress=False, **options)
        lines = (out / "findings.jsonl").read_text().splitlines()
        return {each["key"]: each for line in lines for each in json.loads(line)}

    def compare(make, task="cm", **options):
        expected = findings(make, "cpu", task, **options)
        with fake_gpu() as gpu:
            found = findings(make, str(gpu.device), task, **options)
        for key, each in expected.items():
            assert found[key]["fooled"] == each["fooled"]
            assert found[key]["clean_score"] == pytest.approx(each["clean_score"], abs=1e-4)
        return gpu, sum(each["fell_to"] is not None for each in found.values())

    return compare


@pytest.mark.parametrize("extend", [repeated, lambda wavs: F.pad(wavs, (0, 5000))])
def test_a_model_with_a_fixed_input_gets_unlike_lengths_together(compared, extend):
    gpu, fallen = compared(lambda: FixedInput(extend))
    assert 16 < fallen < 24 and statistics.mean(gpu.batches) >= 8


def test_a_model_that_padding_would_change_gets_none(compared):
    layers = nn.Unflatten(1, (1, -1)), FixedInput(None).mean, nn.AdaptiveAvgPool1d(1)
    gpu, _ = compared(lambda: nn.Sequential(*layers), max_samples=4)
    assert sum(size > 1 for size in gpu.batches) < 9 < len(gpu.batches)  # but for the trial


def test_a_batch_is_halved_when_memory_runs_out(compared):
    gpu, fallen = compared(lambda: FixedInput(repeated, most_rows=13), eps=0.1)
    assert fallen == 48 and any(6 < size <= 13 for size in gpu.batches)


def test_our_own_model_gets_full_batches_of_tests_and_of_enrolments(compared):
    gpu, _ = compared(lambda: models.SpeakerCNN(16), "asv", eps=0.5)
    assert statistics.mean(gpu.batches) >= 8


def test_the_batch_takes_half_of_the_free_memory(monkeypatch):
    class Card:
        """1000 bytes are free, and a pass takes 10."""

        reset_peak_memory_stats = staticmethod(lambda device: None)
        memory_allocated = staticmethod(lambda device: 50)
        memory_reserved = staticmethod(lambda device: 150)
        max_memory_allocated = staticmethod(lambda device: 60)
        mem_get_info = staticmethod(lambda device: (900, 2000))

    monkeypatch.setattr(torch, "get_device_module", lambda kind: Card)
    share = devices.peak_share_of_memory(torch.device("meta"), lambda: None)
    monkeypatch.setattr(tuning, "peak_share_of_memory", lambda device, work: share)
    longest = Batch([Example("a", "a", 0)], {"audio": torch.zeros(1, 1024)})
    assert (share, tuning.values_that_fit(System(torch.sum), longest, 7)) == (0.01, 32 * 1024)
