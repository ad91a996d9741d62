import math

import pytest
import torch

from asvadv.brains.vocoder import Contest, stft_loss
from asvadv.models.parallel_wavegan import WaveDiscriminator


def test_twice_the_amplitude_has_the_closed_form_loss():
    noise = torch.randn(2, 4000)
    assert stft_loss(noise, noise) == 0
    assert stft_loss(2 * noise, noise) == pytest.approx(1 + math.log(2), abs=1e-4)


def test_each_network_learns_from_its_own_loss_alone():
    judge, real = WaveDiscriminator(3, 4), torch.randn(2, 2000)
    rebuilt = torch.randn(2, 2000, requires_grad=True)
    total = Contest(lambda _: rebuilt, judge)(real, 4.0)
    on_real, on_rebuilt = judge(real[:, None]), judge(rebuilt[:, None])
    losses = [
        (stft_loss(rebuilt, real) + 4 * (1 - on_rebuilt).square().mean(), [rebuilt]),
        ((1 - on_real).square().mean() + on_rebuilt.square().mean(), list(judge.parameters())),
    ]
    for loss, leaves in losses:
        expected = torch.autograd.grad(loss, leaves, retain_graph=True)
        torch.testing.assert_close(torch.autograd.grad(total, leaves, retain_graph=True), expected)
