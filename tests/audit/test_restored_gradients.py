"""A linear model has its exact robust accuracy, however it hides its gradient."""

import pytest
import torch
from torch import nn

from asvadv.attacks.kernels import QuickKernels
from asvadv.data import Trial

SAMPLES, EPS = 400, 0.01
HIDING = {
    "no_grad": lambda wavs: torch.no_grad()(torch.clone)(wavs),
    "inference_mode": lambda wavs: torch.inference_mode()(torch.clone)(wavs),
    "detach": lambda wavs: wavs.detach(),
    "rounding": lambda wavs: (wavs * 32768).round() / 32768,
    "integer casts": lambda wavs: (wavs * 32768).to(torch.int16).float() / 32768,
}


@pytest.fixture
def forty_percent(stored):
    """The weights' signs are random, so that no search without gradients finds them."""
    linear, labels = nn.Linear(SAMPLES, 1, bias=False), torch.arange(10) % 2
    weight = linear.weight.data[0]
    scores = (2 * labels - 1) * EPS * weight.norm(1) * torch.linspace(0.45, 1.35, 10)
    return linear, stored(scores[:, None] * weight / weight.square().sum(), labels, task="cm")


@pytest.mark.parametrize("way", HIDING)
def test_it_is_restored_and_named(forty_percent, audited, way):
    (linear, data), judged = forty_percent, []

    def model(wavs):
        modes = torch.overrides._get_current_function_mode_stack()
        judged.append(wavs.requires_grad or all(isinstance(m, QuickKernels) for m in modes))
        return linear(HIDING[way](wavs))

    found = audited(model, data, "cm", eps=EPS, threshold=0, quick=True)
    assert (found.value("none"), found.value()) == (100, 40) and found["summary"]["trusted"]
    assert found.warns(f"hides its gradient behind {way}") and all(judged)


def test_a_misleading_rest_of_a_gradient_does_not_hide_the_true_one(forty_percent, audited):
    linear, data = forty_percent

    def model(wavs):
        return 1.01 * linear(wavs.detach()) - 0.01 * linear(wavs)

    assert audited(model, data, "cm", eps=EPS, threshold=0, quick=True).value() == 40


def test_a_gradient_that_the_user_gave_on_purpose_is_tried_too(forty_percent, audited):
    linear, data = forty_percent

    def model(wavs):
        """Its true slope is that of a faint ripple, which leads nowhere."""
        exact = torch.from_numpy(linear(wavs).detach().numpy()) + 1e-6 * (1e3 * wavs[:, :1]).sin()
        return exact.detach() + linear(wavs) - linear(wavs).detach()

    found = audited(model, data, "cm", eps=EPS, threshold=0, quick=True)
    assert (found.value("apgd_margin"), found.value("apgd_own_gradient")) == (100, 40)


def test_a_verifiers_own_scoring_is_restored_too(stored, audited):
    @torch.no_grad()
    def pair(enrolment, test):
        return (enrolment * test).sum(1)

    pattern = 0.1 * torch.randn(SAMPLES).sign()
    wavs = pattern * torch.tensor([1, 0.09, 0.11, -0.09, -0.11])[:, None]
    data = stored(
        wavs, [0, 0, 0, 1, 1], trials=[Trial("u00", f"u0{n}", n < 3) for n in range(1, 5)]
    )
    assert audited(pair, data, "asv", eps=EPS, threshold=0, quick=True).value() == 50


class Codebook(nn.Module):
    """Only its ``detach`` gives it a gradient, unless a misleading one leaks past."""

    def __init__(self, linear, leak):
        super().__init__()
        self.linear, self.leak = linear, leak
        self.register_buffer("levels", torch.linspace(-1, 1, 65537))

    def forward(self, wavs):
        nearest = self.levels[torch.bucketize(wavs, self.levels)]
        return self.linear(wavs + (nearest - wavs).detach() - self.leak * wavs)


@pytest.mark.parametrize("leak", [0.0, 0.001])
def test_a_scripts_straight_through_gradient_is_not_lost(forty_percent, audited, leak):
    linear, data = forty_percent
    model = torch.jit.script(Codebook(linear, leak))
    found = audited(model, data, "cm", eps=EPS, threshold=0, quick=True)
    assert found.value() == 40 and found["summary"]["trusted"]
    assert found.warns("hides its gradient") == bool(leak)


@pytest.mark.parametrize("saturated", range(3))
def test_one_example_with_no_gradient_does_not_decide(stored, audited, saturated):
    weight, labels = torch.randn(SAMPLES).sign(), torch.tensor([0, 1, 1])
    sizes = (0.5 * EPS * torch.ones(3)).index_fill(0, torch.tensor(saturated), 0.5)
    data = stored(((2 * labels - 1) * sizes)[:, None] * weight, labels, task="cm")
    model = torch.no_grad()(lambda wavs: (wavs @ weight / SAMPLES).clamp(-0.1, 0.1))
    found = audited(model, data, "cm", eps=EPS, threshold=0, quick=True)
    assert found.value() == pytest.approx(100 / 3, abs=0.01) and found.warns("behind no_grad")
