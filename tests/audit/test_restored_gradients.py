"""A linear model has its exact robust accuracy, however it hides its gradient."""

import pytest
import torch
from torch import nn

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
        judged.append(wavs.requires_grad or torch.overrides._get_current_function_mode() is None)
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
