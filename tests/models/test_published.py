"""The networks of published checkpoints: their sizes, padding and training."""

import pytest
import torch

from asvadv.models import AASIST, CAMPlusPlus, WeSpeakerResNet

TINY = {
    "aasist": lambda: AASIST([2, 2, 3, 3, 3, 3], 4),
    "campplus": lambda: CAMPlusPlus(6, [1, 2, 1], 8, 4, 8),
    "resnet": lambda: WeSpeakerResNet([1] * 4, channels=2, dims=6),
}


def test_aasist_has_the_published_number_of_parameters():
    models = AASIST(), AASIST.light()
    assert [sum(p.numel() for p in model.parameters()) for model in models] == [297866, 85306]


@pytest.mark.parametrize("name", TINY)
def test_every_weight_trains_and_padding_changes_nothing(name):
    model, wavs = TINY[name](), torch.randn(2, 4000) / 9
    (model(wavs) ** 3).sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.requires_grad)
    model.eval().requires_grad_(False)
    padded = model(wavs.requires_grad_(), torch.tensor([1.0, 0.5]))
    torch.testing.assert_close(padded[1:], model(wavs[1:, :2000]), atol=1e-5, rtol=1e-4)
    [gradient] = torch.autograd.grad(padded[1, 0], wavs)
    assert gradient[1, :2000].any() and not gradient[1, 2000:].any() and not gradient[0].any()


@pytest.mark.parametrize("name", TINY)
def test_they_compute_on_the_device_of_their_weights(name):
    assert TINY[name]().eval().to("meta")(torch.empty(2, 4000, device="meta")).is_meta
