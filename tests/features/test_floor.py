import math

import pytest
import torch
import torchaudio
from hypothesis import given
from hypothesis import strategies as st
from speechbrain.lobes.features import Fbank
from torch import nn

from asvadv import AsvadvError
from asvadv.features import LFCC, KaldiFbank, LogMel, LogPowerSpectrum
from asvadv.models import Floored, SpeakerCNN

EPS = 0.002


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, wavs):
        return self.function(wavs)


def tones(hertz, amplitude=EPS):
    return amplitude * torch.sin(2 * math.pi * hertz[:, None] * torch.arange(3200) / 16000)


def kaldi(wavs):
    return torch.stack([torchaudio.compliance.kaldi.fbank(row[None]) for row in wavs])


def magnitudes(wavs):
    spectrum = torch.stft(wavs, 256, window=torch.hann_window(256), return_complex=True)
    return (spectrum.abs() + 1e-9).log().mT


FRONT_ENDS = {
    "log_mel": (LogMel, 10 / math.log(10)),
    "fbank": (lambda: KaldiFbank(scale=32768), 1),
    "spectrum": (LogPowerSpectrum, 10 / math.log(10)),
    "speechbrain": (Fbank, 10 / math.log(10)),
    "torchaudio": (lambda: Function(kaldi), 1),
    "magnitudes": (lambda: Function(magnitudes), 1),
}


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_the_floor_is_the_most_that_a_steady_tone_puts_into_each_band(name):
    make, per_nat = FRONT_ENDS[name]
    loudest = make()(tones(torch.arange(5.0, 8000, 10)))[:, 6:-6].amax((0, 1))
    silence = Floored(make(), EPS)(torch.zeros(1, 3200))[0, 8]
    assert ((silence - loudest) / per_nat).abs()[1:-1].max() < 0.15


def test_a_bin_of_the_power_spectrum_has_the_closed_form():
    peak = (EPS / 2 * torch.hamming_window(400).sum()) ** 2
    silence = Floored(LogPowerSpectrum(), EPS)(torch.zeros(1, 3200))
    assert torch.allclose(silence[..., 3:-3], 10 * peak.log10(), atol=0.1)


def test_the_floor_is_added_and_hides_no_gradient(wavs):
    wavs = (0.05 * wavs / wavs.square().mean().sqrt()).requires_grad_()
    plain, model = LogMel(), Floored(LogMel(), EPS)
    floor = 10 ** (model(torch.zeros(1, 3200))[0, 8] / 10)
    expected = 10 * (10 ** (plain(0.05 * wavs / wavs.square().mean().sqrt()) / 10) + floor).log10()
    found = model(wavs)
    assert torch.allclose(found, expected, atol=1e-3)
    ours, theirs = (torch.autograd.grad(each.sum(), wavs)[0] for each in (found, expected))
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()
    assert torch.equal(model.model(wavs), plain(wavs))  # nothing stays behind in the model


def test_both_logarithms_of_lfcc_are_floored():
    model = Floored(LFCC(), EPS)
    faint = model.floor.laid(model.model)
    with faint:
        moved = model.model(1e-5 * torch.randn(1, 3200)) - model.model(torch.zeros(1, 3200))
    assert moved.abs().max() < 0.01


def test_a_logarithm_of_something_else_is_left_alone():
    def network(wavs):
        return wavs.unfold(1, 40, 40).mul(9).softmax(2).log()

    model, wavs = Floored(Function(network), EPS, level=1.0), torch.randn(1, 800).sign()
    assert not model.has_floor and torch.allclose(model(wavs), network(wavs), atol=1e-4)


@pytest.fixture(scope="module")
def classifier():
    torch.manual_seed(0)
    return Floored(SpeakerCNN, EPS, n_classes=4, pooling="mean").eval()


@given(decibels=st.floats(-20, 20), share=st.floats(0.6, 1))
def test_neither_the_level_nor_padding_changes_the_outputs(classifier, decibels, share):
    wavs, count = 0.1 * torch.randn(2, 8000), round(8000 * share)
    together = classifier(wavs * 10 ** (decibels / 20), torch.tensor([count / 8000, 1]))
    alone = torch.cat([classifier(wavs[:1, :count]), classifier(wavs[1:])])
    assert torch.allclose(together, alone, atol=1e-4)


def test_measuring_leaves_a_model_in_training_as_it_was():
    network = SpeakerCNN(3)
    before = {name: values.clone() for name, values in network.state_dict().items()}
    Floored(network, EPS)
    assert all(module.training for module in network.modules())
    assert all(torch.equal(values, before[name]) for name, values in network.state_dict().items())


@pytest.mark.parametrize("settings", [{"eps": 20}, {"eps": -1}, {"eps": EPS, "level": 0}])
def test_settings_in_the_wrong_unit_are_refused(settings):
    with pytest.raises(AsvadvError, match="full scale is 1"):
        Floored(LogMel(), **settings)
