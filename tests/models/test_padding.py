"""Each row of a padded batch gets the outputs and the gradient that it would get alone."""

import copy

import pytest
import torch
from torch import nn

from asvadv import models
from asvadv.errors import AsvadvError
from asvadv.features import LFCC, KaldiFbank, LogMel, LogPowerSpectrum
from asvadv.models.front_ended import WithFrontEnd
from asvadv.padding import masked_deviation


def speaker_resnet(**options):
    return models.SpeakerResNet(channels=[4, 4, 8, 8], blocks=[1, 2, 1, 1], dims=6, **options)


def xvector(**options):
    return models.XVector(channels=8, pooled_channels=8, dims=6, **options)


def wespeaker(**options):
    fbank = KaldiFbank(16, remove_mean=True)
    return models.WeSpeakerResNet([1] * 4, channels=4, dims=6, front_end=fbank, **options)


def campplus(**options):
    fbank = KaldiFbank(16, remove_mean=True)
    return models.CAMPlusPlus(6, [1, 2, 1], 8, 4, 8, front_end=fbank, **options)


def on_spectra(model, frames=60):
    return WithFrontEnd(model, LogPowerSpectrum(64, 64, frames=frames))


class Embeddings(models.Verifier):
    forward = models.Verifier.embed


FRONT_ENDS = {
    "log-mel": LogMel,
    "fbank": lambda: KaldiFbank(remove_mean=True),
    "spectrum": lambda: LogPowerSpectrum(frames=60),
}
MODELS = FRONT_ENDS | {
    "aasist": lambda: models.AASIST([2, 2, 3, 3, 3, 3], 4),
    "campplus": campplus,
    "campplus with an offset": lambda: campplus(variance_offset=1e-7),
    "wespeaker": wespeaker,
    "wespeaker with bottlenecks": lambda: wespeaker(bottleneck=True, two_layers=True),
    "speaker cnn": lambda: models.SpeakerCNN(5),
    "speaker resnet": speaker_resnet,
    "x-vector": xvector,
    "x-vector on an fbank": lambda: xvector(front_end=KaldiFbank(16)),
    "shon cnn": lambda: models.ShonCNN(normalize="none", channels=8, pooled_channels=8, dims=6),
    "verifier": lambda: Embeddings(speaker_resnet()),
    "senet": lambda: on_spectra(models.SENet(channels=[4] * 4)),
    "vgg": lambda: on_spectra(models.VGG(width=2, hidden=16)),
    "excitation": models.ExcitationNet,
    "lcnn": lambda: models.LCNN(0.5, width=4),
}
ROW_BY_ROW = {
    "another front end": lambda: xvector(front_end=LFCC()),
    "another encoder": lambda: Embeddings(nn.Sequential(xvector())),
    "spectra of any length": lambda: on_spectra(models.SENet(channels=[4] * 4), None),
}


def frozen(name):
    """With BatchNorms that shift, as trained ones do, so that zeros do not stay zeros."""
    torch.manual_seed(0)
    model = (MODELS | ROW_BY_ROW)[name]().eval().requires_grad_(False)
    for key, values in model.state_dict().items():
        if key.endswith("running_mean"):
            values.normal_(-0.1, 0.2)
    return model


def padded_batch(counts):
    rows = [torch.randn(count) / 9 for count in counts]
    return nn.utils.rnn.pad_sequence(rows, batch_first=True), torch.tensor(counts) / max(counts)


def outputs_and_gradient(model, wavs, *lengths):
    outputs = model(wavs.requires_grad_(), *lengths)
    return outputs.detach(), torch.autograd.grad(outputs.sin().sum(), wavs)[0]


@pytest.mark.parametrize("name", [name for name in MODELS | ROW_BY_ROW if name not in FRONT_ENDS])
def test_a_padded_row_is_as_it_would_be_alone(name):
    # Odd and even numbers of frames; and one, two and three of CAM++'s segments.
    counts = [4000, 4161, 33000, 65000] if "campplus" in name else [4000, 4161, 4799, 9000]
    dtype, error = torch.float64, 1e-8
    if name == "aasist":  # it always takes four seconds of audio, which is slow in float64
        counts, dtype, error = [4161, 65000], torch.float32, 1e-4
    model, (wavs, lengths) = frozen(name).to(dtype), padded_batch(counts)
    outputs, gradients = outputs_and_gradient(model, wavs.to(dtype), lengths)
    for row, count in enumerate(counts):
        output, gradient = outputs_and_gradient(model, wavs[row, None, :count].to(dtype))
        assert (outputs[row] - output[0]).norm() < error * output.norm()
        assert (gradients[row, :count] - gradient[0]).norm() < error * gradient.norm()
        assert not gradients[row, count:].any()


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_a_padded_row_has_the_frames_that_it_would_have_alone(name):
    front_end, (wavs, lengths) = frozen(name).double(), padded_batch([4161, 6000])
    wavs = wavs.double()
    alone, expected = outputs_and_gradient(front_end, wavs[:1, :4161].clone())
    found, gradient = outputs_and_gradient(
        lambda batch: front_end(batch, lengths)[:1, : alone.shape[1]], wavs
    )
    torch.testing.assert_close(found, alone)
    torch.testing.assert_close(gradient[:1, :4161], expected)
    assert not gradient[0, 4161:].any()


@pytest.mark.parametrize("name", MODELS)
def test_full_lengths_change_no_bit(name):
    model, (wavs, lengths) = frozen(name), padded_batch([4000, 4000])
    assert torch.equal(model(wavs, lengths), model(wavs))


@pytest.mark.parametrize("make", [wespeaker, speaker_resnet])
def test_in_training_the_padding_stays_out_of_batch_norm(make):
    model, (wavs, lengths) = make(), padded_batch([4000, 6000])
    other = copy.deepcopy(model)
    alone = torch.cat([other(wavs[:1, :4000]), other(wavs[1:])])
    assert torch.equal(model(wavs, lengths), alone)


@pytest.mark.parametrize("name", ["campplus", "speaker cnn", "x-vector"])
def test_too_short_a_row_is_refused(name):
    with pytest.raises(AsvadvError, match="too short"):
        frozen(name)(*padded_batch([4000, 300]))


def test_a_constant_channel_has_no_deviation_and_a_finite_gradient():
    values = torch.tensor([[[2.0, 2.0, 7.0]]], requires_grad=True)
    deviation = masked_deviation(values, torch.tensor([[True, True, False]]), 2)
    assert deviation == 0 and not torch.autograd.grad(deviation, values)[0].any()
