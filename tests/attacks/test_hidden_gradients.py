"""Each way of hiding a gradient keeps its values, and gets the gradient of the plain function."""

import pytest
import torch

from asvadv.attacks.hidden_gradients import restored_gradients
from asvadv.defenses import StraightThrough
from asvadv.features import LogMel

STEP = 2**-7


def within(block):
    def run(wavs):
        with block():
            with torch.no_grad():
                doubled = 2 * wavs
            return doubled / 2

    return run


def switched_off(wavs):
    torch.set_grad_enabled(False)
    wavs = wavs + 0
    torch.set_grad_enabled(True)
    return wavs


def pcm(wavs):
    samples = (wavs / STEP).to(torch.int16)
    return torch.cat([samples[:, :3], samples[:, 3:].long()], 1).clamp_(-999, 999) * STEP


def quantized(wavs):
    return torch.quantize_per_tensor(wavs, STEP, 0, torch.qint32).dequantize()


HIDERS = {
    "no_grad": (within(torch.no_grad), "no_grad"),
    "decorator": (torch.no_grad()(lambda wavs: wavs + 0), "no_grad"),
    "switch": (switched_off, "no_grad"),
    "inference": (within(torch.inference_mode), "inference_mode"),
    "inference decorator": (torch.inference_mode()(lambda wavs: wavs + 0), "inference_mode"),
    "detach": (lambda wavs: wavs.detach(), "detach"),
    "data": (lambda wavs: wavs.data, "detach"),
    "copy": (lambda wavs: torch.tensor(wavs), "detach"),
    "round": (lambda wavs: torch.round(wavs, decimals=2), "rounding"),
    "floor in place": (lambda wavs: (wavs / STEP).floor_() * STEP, "rounding"),
    "floor division": (lambda wavs: wavs // STEP * STEP, "rounding"),
    "own estimator": (lambda wavs: wavs + (wavs.round() - wavs).detach(), "rounding"),
    "int": (lambda wavs: (wavs / STEP).int().float() * STEP, "integer casts"),
    "pcm": (pcm, "integer casts"),
    "8 bits of 16": (lambda wavs: (wavs * 32768).long() // 256 / 128, "integer casts"),
    "quantized": (quantized, "integer casts"),
    "array": (lambda wavs: torch.as_tensor(wavs.detach().cpu().numpy()), "NumPy"),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", HIDERS)
def test_the_values_stay_and_the_gradient_is_the_identitys(name):
    (hide, word), found = HIDERS[name], set()
    wavs, weights = (0.2 * torch.randn(2, 9)).requires_grad_(), torch.randn(2, 9)
    with restored_gradients(found):
        hidden = hide(wavs.clone())
    assert torch.equal(hidden, hide(wavs.detach().clone())) and word in found
    assert torch.allclose(torch.autograd.grad(hidden, wavs, weights)[0], weights)
    assert torch.is_grad_enabled() and not torch.no_grad()(torch.is_grad_enabled)()
    assert torch.inference_mode()(torch.is_inference_mode_enabled)()


@pytest.mark.parametrize("block", [torch.no_grad, torch.inference_mode])
def test_a_front_end_with_a_backward_of_its_own_and_work_in_place(block):
    front_end, gain = LogMel(), torch.nn.Parameter(torch.tensor(3.0))

    def features(wavs):
        with block():
            gain.clamp_(0, 2)
            levels = front_end(wavs)
            spread = levels.std(1, keepdim=True)
            spread += 1
            return gain * levels / spread

    wavs = (0.1 * torch.randn(1, 2000)).requires_grad_()
    with restored_gradients(set(), copying=True):
        total = features(wavs).square().sum()
    plain = 2 * front_end(wavs) / (front_end(wavs).std(1, keepdim=True) + 1)
    found, expected = (torch.autograd.grad(t, wavs)[0] for t in (total, plain.square().sum()))
    assert torch.allclose(found, expected, rtol=1e-3, atol=1e-3 * expected.abs().max())


def test_indices_and_a_declared_estimator_are_left_alone():
    wavs, table, found = torch.tensor([[1.2, 2.7]], requires_grad=True), torch.arange(4.0), set()
    outside = StraightThrough(lambda x: torch.from_numpy(x.numpy() ** 2), lambda x: 5 * x)
    with restored_gradients(found):
        total = (table[wavs.long()] + outside(wavs)).sum()
    assert total.item() == pytest.approx(3 + 1.2**2 + 2.7**2) and not found
    assert torch.autograd.grad(total, wavs)[0].tolist() == [[5, 5]]
