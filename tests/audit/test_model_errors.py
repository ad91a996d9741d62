"""A fault in the user's model or machine must never look like robustness."""

import inspect
import subprocess
import sys

import pytest
import torch

from asvadv import AsvadvError
from asvadv.data import Trial
from asvadv.devices import usable_gpus


@pytest.fixture
def signs(stored):
    labels = torch.arange(4) % 2
    return stored(0.01 * (2 * labels[:, None] - 1).expand(4, 100).float(), labels)


class FailingKernel(torch.autograd.Function):
    @staticmethod
    def forward(context, wavs):
        return wavs.clone()

    @staticmethod
    def backward(context, gradient):
        raise RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED")  # marked


def in_place(wavs):
    squashed = wavs.tanh()  # marked
    squashed *= 2
    return squashed


def fails_once_perturbed(wavs):
    if (wavs.abs() - 0.01).abs().max() > 0.001:
        raise KeyError("band")  # marked
    return wavs


def marked_line(code):
    lines, first = inspect.getsourcelines(code)
    return first + next(n for n, line in enumerate(lines) if "# marked" in line)


FAULTS = [
    (FailingKernel.apply, FailingKernel, "RuntimeError: cuDNN error"),
    (in_place, in_place, "modified by an inplace operation"),
    (fails_once_perturbed, fails_once_perturbed, "KeyError: 'band'"),
]


@pytest.mark.parametrize("place", ["model", "defence"])
@pytest.mark.parametrize(("faulty", "code", "cause"), FAULTS)
def test_an_error_is_shown_with_the_users_line(signs, audited, faulty, code, cause, place):
    def model(wavs):
        return 100 * (faulty(wavs) if place == "model" else wavs).mean(1)

    with pytest.raises(AsvadvError, match=cause) as caught:
        audited(model, signs, eps=0.03, quick=True, defenses=[faulty] * (place == "defence"))
    assert str(caught.value).endswith(f"({__file__}:{marked_line(code)})")


def test_running_out_of_memory_in_a_defence_is_not_a_missing_gradient(signs, audited):
    def hungry(wavs):
        if wavs.requires_grad:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return wavs

    with pytest.raises(torch.OutOfMemoryError):
        audited(lambda wavs: wavs.mean(1), signs, eps=0.02, quick=True, defenses=[hungry])


MIXING = {
    "one row for all": lambda wavs: wavs[:1],
    "the first row repeated": lambda wavs: wavs[:1].expand(len(wavs), -1),
    "only the last row is wrong": lambda wavs: torch.cat([wavs[:3], -wavs[3:]]),
}


@pytest.mark.parametrize("fault", MIXING)
def test_a_model_that_mixes_up_a_batch_is_attacked_one_example_at_a_time(stored, audited, fault):
    """Alone, each of these models is the identity, and 12 dB turns a point by 0.25 radians."""
    angles = torch.tensor([0.0, 0.2, -0.2, 0.4, -0.4])
    trials = [Trial("u00", f"u{n:02}", n < 3) for n in range(1, 5)]
    data = stored(
        0.3 * torch.stack([angles.cos(), angles.sin()], 1), [0, 0, 0, 1, 1], trials=trials
    )
    found = audited(MIXING[fault], data, "asv", snr_db=12, threshold=0.955, quick=True)
    assert found.value("none") == 100 and found.value("apgd_margin") == 0


def test_cards_that_cuda_cannot_use_do_not_count(signs, audited, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert usable_gpus() == 0
    for device in "cpu", "auto":
        found = audited(lambda wavs: wavs.mean(1), signs, eps=0.02, quick=True, device=device)
        assert found.value() == 0


def test_tf32_is_off_within_an_audit_and_as_it_was_after(signs, tmp_path):
    script = """
import sys, torch
from asvadv.audit import audit
def flags():
    return torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32
def model(wavs):
    assert flags() == (False, False)
    return wavs.mean(1)
import speechbrain
before = flags()
audit(model, sys.argv[1], task="sid", eps=0.02, out=sys.argv[2], quick=True, progress=False)
assert flags() == before and before[1]
"""
    subprocess.run([sys.executable, "-c", script, signs, tmp_path / "out"], check=True)
