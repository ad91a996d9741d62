import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from asvadv import AsvadvError
from asvadv.attacks import PGD
from asvadv.models import SpeakerCNN


@pytest.fixture(scope="module")
@torch.random.fork_rng(devices=[])
def model():
    torch.manual_seed(0)
    model = SpeakerCNN(7)
    with torch.no_grad():
        for name, weights in model.named_parameters():
            if "norm" in name:
                weights += 0.2 * torch.randn_like(weights)
        for _ in range(30):  # BatchNorm's statistics settle
            model(0.05 * torch.randn(4, 6000))
    return model.eval()


def layer_by_layer(model, wavs):
    """The published layout, with no folding and no banded matrix."""
    image = model.front_end(wavs).transpose(1, 2)[:, None]
    hidden = model.smoother.norm(model.smoother.conv(image)).transpose(1, 2)
    for number, block in enumerate(model.blocks, start=2):
        hidden = block.norm(block.conv(hidden)).relu()
        if number in (2, 5, 7):
            hidden = nn.functional.max_pool2d(hidden, (1, 2))
    return model.classifier(hidden.amax((2, 3)))


def test_has_the_published_size():
    assert sum(weights.numel() for weights in SpeakerCNN(251).parameters()) == 219_223


def test_equals_the_plain_layout_in_eval_mode(model):
    wavs = (0.05 * torch.randn(3, 9000)).requires_grad_()
    ours, plain = model(wavs), layer_by_layer(model, wavs)
    torch.testing.assert_close(ours, plain, atol=1e-3, rtol=0)
    [mine], [theirs] = (torch.autograd.grad(out.sum(), wavs) for out in (ours, plain))
    assert (mine - theirs).norm() < 1e-2 * theirs.norm()


def test_equals_the_plain_layout_in_training():
    model, wavs = SpeakerCNN(7), 0.05 * torch.randn(3, 9000)
    torch.testing.assert_close(model(wavs), layer_by_layer(model, wavs), atol=1e-3, rtol=0)


@given(samples=st.integers(3681, 9000))
def test_an_utterance_scores_the_same_alone_and_beside_a_longer_one(model, samples):
    """The padding is noise here, so a leak would show."""
    torch.manual_seed(samples)
    wavs = 0.05 * torch.randn(2, 9000)
    together = model(wavs, torch.tensor([1, samples / 9000]))
    torch.testing.assert_close(together[1:], model(wavs[1:, :samples]), atol=1e-4, rtol=0)


def test_gradients_are_finite_for_speech_silence_and_padding(model, speech):
    wavs = torch.from_numpy(speech).repeat(4, 1)
    wavs[1], wavs[2, 4000:12000], wavs[3, 8000:] = 0, 0, 0
    lengths = torch.tensor([1, 1, 1, 0.5])
    [gradient] = torch.autograd.grad(model(wavs.requires_grad_(), lengths).sum(), wavs)
    assert gradient.isfinite().all() and gradient[0].any() and not gradient[3, 8000:].any()
    assert PGD(0.002, 2)(model, wavs, torch.arange(4), lengths).isfinite().all()


def test_too_short_an_utterance_is_refused(model):
    with pytest.raises(AsvadvError, match="3680 samples is too short"):
        model(torch.zeros(1, 3680))
