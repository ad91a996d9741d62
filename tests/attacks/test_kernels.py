"""The quick kernels against PyTorch's own, and the loop's way back from them."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from asvadv.attacks import BIM
from asvadv.attacks.kernels import QuickKernels, convolutions, pointwise, spectra


@pytest.fixture(autouse=True, scope="module")
def any_size():
    with pytest.MonkeyPatch.context() as patch:
        for module, name in [(convolutions, "_MIN_WORK"), (pointwise, "_MIN_VALUES")]:
            patch.setattr(module, name, 0)
        patch.setattr(spectra, "_MIN_SAMPLES", 0)
        patch.setattr(spectra, "_MIN_CELLS", 0)
        yield


def assert_same(layer, inputs, exchanges=1):
    def both():
        leaf = inputs.clone().requires_grad_()
        made = layer(leaf * 1)
        weights = torch.randn(made.shape, generator=torch.Generator().manual_seed(0))
        return made, torch.autograd.grad((made * weights).sum(), leaf)[0]

    with QuickKernels() as kernels:
        quick = both()
    assert kernels.exchanges >= exchanges
    torch.testing.assert_close(quick, both(), rtol=1e-4, atol=1e-3)


sizes = st.tuples(st.integers(1, 5), st.integers(1, 5))
quickly = settings(max_examples=40, deadline=None, derandomize=True)


@quickly
@given(st.sampled_from([1, 3]), sizes, sizes, sizes, st.integers(5, 70), st.booleans())
def test_a_convolution_of_a_picture(channels, kernel, stride, padding, width, bias):
    padding = [each - 1 for each in padding]
    layer = nn.Conv2d(channels, 4, kernel, stride, padding, bias=bias).requires_grad_(False)
    assert_same(layer, torch.randn(2, channels, 7, width))


@quickly
@given(st.integers(1, 130), st.integers(1, 40), st.integers(0, 9), st.integers(130, 400))
def test_filters_on_a_waveform(taps, hop, padding, samples):
    layer = nn.Conv1d(1, 5, taps, hop, padding).requires_grad_(False)
    assert_same(layer, torch.randn(2, 1, samples))


@quickly
@given(st.sampled_from([16, 50]), st.integers(1, 60), st.integers(2, 16), st.booleans())
def test_a_spectrogram_with_digital_silence(size, hop, window, center):
    def magnitudes(wavs):
        options = {"center": center, "return_complex": True}
        return torch.stft(wavs, size, hop, window, torch.hamming_window(window), **options).abs()

    assert_same(magnitudes, F.pad(torch.randn(2, 203), (0, 120)), exchanges=2)


@pytest.mark.parametrize("layer", [nn.SELU(), nn.SELU(True), nn.ELU(0.5), nn.ELU(inplace=True)])
def test_exponential_units_in_place_or_not(layer):
    assert_same(lambda hidden: layer(hidden) + hidden, 3 * torch.randn(2, 50))


def stack():
    norm = nn.BatchNorm2d(4)
    norm.running_mean.normal_(), norm.running_var.uniform_(0.5, 2), norm.weight.data.normal_()
    layers = nn.Conv2d(1, 4, 3), norm, nn.ReLU(), nn.Conv2d(4, 3, 3)
    return nn.Sequential(*layers).eval().requires_grad_(False)


def test_batch_norm_and_a_view_of_the_other_layout():
    model = stack()
    assert_same(lambda picture: model(picture).view(2, -1), torch.randn(2, 1, 8, 9), exchanges=3)


def test_weights_that_are_trained_keep_pytorchs_own_kernels():
    with QuickKernels() as kernels:
        nn.Conv2d(1, 4, 3)(torch.randn(2, 1, 8, 9, requires_grad=True))
    assert kernels.exchanges == 0


class Contiguous(torch.autograd.Function):
    @staticmethod
    def forward(context, hidden):
        assert hidden.is_contiguous()
        return hidden.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient


@pytest.mark.parametrize(
    "reading",
    [lambda hidden: hidden.as_strided((2, 60), (60, 1)), lambda h: Contiguous.apply(h).flatten(1)],
    ids=["gives other values", "fails"],
)
def test_a_model_that_counts_on_its_layout_is_attacked_plainly(reading):
    layers, pictures = stack(), torch.randn(2, 1, 8, 9)

    def model(picture):
        return reading(layers(picture))

    attack, labels = BIM(0.1, 3), model(pictures).argmax(1)
    plainly = attack.replace(quick_kernels=False)(model, pictures, labels)
    assert torch.equal(attack(model, pictures, labels), plainly)


def test_the_check_of_the_kernels_leaves_a_random_models_draws_as_they_are():
    layers, pictures = stack(), torch.randn(2, 1, 8, 9)

    def model(picture):
        return layers(picture + torch.randn_like(picture)).mean((2, 3))

    def attacked():
        torch.manual_seed(0)
        return BIM(0.1, 3)(model, pictures, torch.zeros(2))

    assert torch.equal(attacked(), attacked())
