"""TorchScript keeps its values, and gets back the gradients that it cuts off."""

import pytest
import torch
from torch import Tensor, nn

from asvadv import AsvadvError, load_model
from asvadv.attacks.hidden_gradients import restored_gradients
from asvadv.features import KaldiFbank
from asvadv.loaders.base import load
from asvadv.models.pretrained import place_model

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")


def in_no_grad(x: Tensor) -> Tensor:
    with torch.no_grad():
        y = 2 * x
    return y / 2


def detached(x: Tensor) -> Tensor:
    return x.detach()


def rounded(x: Tensor) -> Tensor:
    return (x * 64).round() / 64


def rounded_in_place(x: Tensor) -> Tensor:
    y = x * 64
    if x.size(0) > 0:
        y.floor_()
    return y / 64


def divided(x: Tensor) -> Tensor:
    return torch.div(x, 0.25, rounding_mode="floor") * 0.25


def as_pcm(x: Tensor) -> Tensor:
    return (x * 1024).to(torch.int16).float() / 1024


def with_an_index(x: Tensor) -> Tensor:
    return x.detach() + torch.zeros(9)[(x.abs() > 9).long() + (0 * x).long()]


def plain(x: Tensor) -> Tensor:
    return x.to(torch.float64).float() + torch.ones(1).round().detach()


HIDING = {
    in_no_grad: "no_grad",
    detached: "detach",
    rounded: "rounding",
    rounded_in_place: "rounding",
    divided: "rounding",
    as_pcm: "integer casts",
    with_an_index: "detach",
    plain: None,
}


class Net(nn.Module):
    def __init__(self, front):
        super().__init__()
        self.front, self.linear = torch.jit.script(front), nn.Linear(5, 3)

    def forward(self, x: Tensor, gain: float = 1.0):
        return self.linear(self.front(x) * gain)


def check(loaded, net, kind):
    wavs = torch.randn(2, 5, requires_grad=True)
    with restored_gradients(set()):
        outputs = loaded.model(wavs)
    torch.testing.assert_close(outputs, net(wavs.detach()))
    [gradient] = torch.autograd.grad(outputs[:, 0].sum(), wavs)
    torch.testing.assert_close(gradient, net.linear.weight[:1].expand(2, -1))
    assert [f"by {kind}." in note for note in loaded.notes] == [True] * bool(kind)


@pytest.mark.parametrize("front", HIDING)
def test_gradients_are_restored_in_a_file(tmp_path, front):
    torch.jit.script(net := Net(front)).save(tmp_path / "model.pt")
    check(load(tmp_path / "model.pt", "sid"), net, HIDING[front])


@pytest.mark.parametrize("form", ["script", "trace", "frozen", "child", "closure", "method"])
def test_a_factorys_script_is_restored_and_stays_untouched(form):
    net = Net(rounded).eval()
    script = torch.jit.trace(net, torch.ones(1, 5)) if form == "trace" else torch.jit.script(net)
    script = torch.jit.freeze(script) if form == "frozen" else script
    forms = {
        "child": nn.Sequential(script),
        "closure": lambda x: script(x),
        "method": script.forward,
    }
    check(load(forms.get(form, script), "sid"), net, "rounding")
    wavs = torch.randn(2, 5, requires_grad=True)
    assert not torch.autograd.grad(script(wavs).sum(), wavs)[0].any()


class Counted(nn.Module):
    sample_rate: int

    def __init__(self):
        super().__init__()
        self.sample_rate = 8000

    def forward(self, x: Tensor, length: Tensor):
        return length.float()


class OfFeatures(nn.Module):
    def forward(self, feats: Tensor):
        return torch.tensor(0.0), feats[:, 3]


def test_a_length_a_sample_rate_and_an_fbank(tmp_path, wavs):
    torch.jit.script(Counted()).save(path := tmp_path / "final.zip")
    assert load_model(path, "cm")(wavs).tolist() == [8000]
    assert load_model(f"torchscript={path},steps=99", "cm")(wavs).tolist() == [99]
    torch.jit.script(OfFeatures()).save(path)
    with pytest.raises(AsvadvError, match="torchscript=FILE,fbank=wespeaker"):
        load_model(path)
    expected = KaldiFbank(window="hamming", scale=32768, remove_mean=True)(wavs)[:, 3]
    assert torch.equal(load_model(f"torchscript={path},fbank=wespeaker")(wavs), expected)


def test_weights_are_not_taken_for_torchscript_nor_the_reverse(tmp_path):
    torch.save(nn.Linear(2, 2).state_dict(), path := tmp_path / "model.pt")
    with pytest.raises(AsvadvError, match="weights without their network"):
        load_model(f"torchscript={path}")
    torch.jit.script(nn.Linear(2, 2)).save(path)
    with pytest.raises(AsvadvError, match="torchscript=FILE"):
        load_model(f"aasist={path}")


@pytest.mark.parametrize("frozen", [False, True])
def test_a_frozen_script_is_not_sent_to_a_gpu(monkeypatch, frozen):
    script, asked = torch.jit.script(nn.Linear(4, 2).eval()), []
    model = nn.Sequential(torch.jit.freeze(script) if frozen else script)
    monkeypatch.setattr("asvadv.models.pretrained.usable_gpus", lambda: 1)
    monkeypatch.setattr(torch, "empty", lambda _, device: asked.append(device) or torch.zeros(0))
    place_model(model, "auto")
    assert asked == ["cpu" if frozen else "cuda"]
