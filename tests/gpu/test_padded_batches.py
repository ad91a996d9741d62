"""Padded batches go through the models whole, and the host never waits for the device."""

import runpy
from pathlib import Path

import pytest
import torch

from asvadv.errors import AsvadvError
from asvadv.padding import absolute_lengths, checked_lengths

CASES = runpy.run_path(str(Path(__file__).parents[1] / "models" / "test_padding.py"))
WAITING = {
    "item": lambda x: x[0].item(),
    "bool": lambda x: bool(x.any()),
    "equal": lambda x: torch.equal(x, x),
    "tolist": lambda x: x.tolist(),
    "to the host": lambda x: torch.zeros(3).copy_(x),
    "to the device": lambda x: torch.zeros(3).to(x.device),
    "copy_": lambda x: x.copy_(torch.zeros(3)),
    "tensor": lambda x: torch.tensor([1.0], device=x.device),
    "new_tensor": lambda x: x.new_tensor(1.0),
    "host index": lambda x: x[torch.tensor([0, 1])],
    "list index": lambda x: x[[0, 1]],
    "mask": lambda x: x[x > 0],
    "assignment by mask": lambda x: x.index_put((x > 0,), x[0]),
    "nonzero": lambda x: x.nonzero(),
    "masked_select": lambda x: x.masked_select(x > 0),
    "unique": lambda x: x.unique(),
    "repeat_interleave": lambda x: x.repeat_interleave(x.long()),
}
NOT_WAITING = {
    "host scalar": lambda x: x * torch.tensor(2.0) + 1,
    "host value": lambda x: torch.ones(1).item(),
    "non_blocking": lambda x: torch.zeros(3).to(x.device, non_blocking=True),
    "non_blocking copy_": lambda x: x.copy_(torch.zeros(3), non_blocking=True),
    "within the device": lambda x: x.double().copy_(x),
    "device index": lambda x: x[x.long()],
    "where": lambda x: torch.where(x > 0, x, 0),
    "repeats of known size": lambda x: x.repeat_interleave(x.long(), output_size=3),
    "equal repeats": lambda x: x.repeat_interleave(2),
}


@pytest.mark.parametrize("name", [*WAITING, *NOT_WAITING])
def test_the_pretend_gpu_counts_waits(gpu, name):
    (WAITING | NOT_WAITING)[name](torch.arange(3.0, device=gpu.device))
    assert gpu.waits.total() == (name in WAITING)


def test_the_stand_in_for_recurrent_kernels_adds_no_waits(gpu):
    lstm = torch.nn.LSTM(2, 2).to(gpu.device)
    gpu.waits.clear()
    lstm(torch.ones(3, 1, 2, device=gpu.device))[0].sum().backward()
    assert not gpu.waits


def test_the_pretend_gpu_lists_the_batches_of_its_convolutions(gpu):
    for rows, device in (3, gpu.device), (2, "cpu"), (1, gpu.device):
        signal = torch.ones(rows, 1, 4, device=device, requires_grad=True)
        torch.conv1d(signal, torch.ones(1, 1, 2, device=device)).sum().backward()
    assert gpu.batches == [3, 1]


def test_lengths_on_the_device_are_checked_only_on_request(gpu):
    wavs, lengths = torch.ones(2, 10, device=gpu.device), torch.full((2,), 5.0, device=gpu.device)
    absolute_lengths(lengths, wavs)
    assert not gpu.waits
    for check, given in (checked_lengths, lengths), (absolute_lengths, lengths.cpu()):
        with pytest.raises(AsvadvError, match="must be relative"):
            check(given, wavs)
    counts = checked_lengths(lengths / 10, wavs)
    assert counts.device == gpu.device and counts.tolist() == [5, 5]


@pytest.mark.parametrize("is_padded", [False, True])
@pytest.mark.parametrize("name", CASES["MODELS"])
def test_a_batch_stays_whole_and_the_host_never_waits(gpu, name, is_padded):
    model, answer = CASES["frozen"](name), CASES["outputs_and_gradient"]
    wavs, lengths = CASES["padded_batch"]([6000, 4321])
    inputs = [wavs, lengths] if is_padded else [wavs]
    expected = answer(model, *inputs)
    model, inputs = model.to(gpu.device), [each.to(gpu.device) for each in inputs]
    gpu.waits.clear()
    found = answer(model, *inputs)
    assert not gpu.waits
    rows = 4 if name == "excitation" else 2  # it takes both polarities
    assert set(gpu.batches) == (set() if name in CASES["FRONT_ENDS"] else {rows})
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours.cpu() - theirs).norm() <= 1e-2 * theirs.norm()
