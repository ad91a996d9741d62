import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from asvadv import AsvadvError
from asvadv.features.excitation import Excitation
from asvadv.models import ExcitationNet, Floored

# Three formants, as the poles of a minimum-phase filter.
POLES = 0.93 * np.exp(2j * np.pi * np.array([600, 1700, 2900]) / 16000)
TRACT = np.poly([*POLES, *POLES.conj()]).real


def spoken(source):
    sound = lfilter([1], TRACT, source)
    return torch.from_numpy(0.1 * sound / sound.std()).float()[None]


def pulses(period=128):
    return (np.arange(8000) % period == 0).astype(float)


def asymmetry(wavs):
    return float(Excitation()(wavs)[..., 0].mean())


@given(period=st.integers(80, 200))
def test_a_vocoders_pulses_come_back_and_their_phase_matters(period):
    vocoded = spoken(pulses(period))
    assert asymmetry(vocoded) > 0.9 and asymmetry(-vocoded) == pytest.approx(-asymmetry(vocoded))
    spectrum = np.fft.rfft(pulses(period))
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(spectrum)))
    assert abs(asymmetry(spoken(np.fft.irfft(spectrum * phases)))) < 0.5


def test_noise_has_no_asymmetry_and_a_gaussians_peakiness():
    features = Excitation()(spoken(np.random.default_rng(0).standard_normal(48000)))[0].mean(0)
    window = torch.hann_window(512)
    third_moment = 2 * (2 / torch.pi) ** 0.5 * window.pow(3).mean() / window.square().mean() ** 1.5
    assert abs(features[0]) < 0.05
    assert float(features[1]) == pytest.approx(float(third_moment) / 1.25**1.5, rel=0.2)


def test_the_cepstra_are_those_of_the_filter():
    found = Excitation(6)(spoken(pulses(80)))[0, :, 4:].mean(0)
    # A power spectrum's cepstrum is the sum of the poles' n-th powers, over n.
    wanted = [2 * (POLES**n).sum().real / n for n in range(1, 6)]
    assert found.tolist() == pytest.approx(wanted, abs=0.3)


def test_behind_a_floor_silence_and_what_is_faint_give_nothing():
    model, wavs = Floored(Excitation(), 0.004, 0.1), spoken(pulses())
    wavs[:, 3000:] = 0
    wavs[:, 6000:] = 5e-5 * torch.randn(2000)
    features = model(wavs.requires_grad_())[0]
    assert model.has_floor and features[13:].abs().max() < 0.01 < features[:10, [0, 1, 3]].min()
    assert torch.autograd.grad(features.sum(), wavs)[0].isfinite().all()


@pytest.mark.parametrize(("hz", "amplitude"), [(7920, 0.001), (7920, 0.02), (7600, 0.02)])
def test_the_top_band_holds_a_tones_energy_against_a_sixteenth_of_the_floor(hz, amplitude):
    model, times = Floored(Excitation(), 0.004, 0.1), torch.arange(8000) / 16000
    wavs = sum(a * torch.sin(2 * torch.pi * f * times) for f, a in [(hz, amplitude), (500, 0.14)])
    wanted = np.arcsinh(16 * (amplitude / 0.004) ** 2) if hz > 7840 else 0
    # At 8 kHz itself, where the floor is measured too, a tone has up to twice the energy.
    assert wanted / 2.2 - 0.01 <= model(wavs[None])[0, :, 2].mean() <= wanted + 0.01


def test_silence_around_the_speech_leaves_the_logits_as_they_were():
    model, wavs = Floored(ExcitationNet(), 0.004, 0.1).eval(), spoken(pulses())
    with model.floor.laid(model.model):  # without the level, which a silence lowers
        short, long = (model.model(F.pad(wavs, (n, n))) for n in (2048, 8192))
    assert torch.allclose(short, long, atol=2e-3) and not torch.allclose(short, model(0 * wavs))


def test_too_little_audio_and_too_many_cepstra_are_refused():
    with pytest.raises(AsvadvError, match="400 samples is too short"):
        ExcitationNet().eval()(torch.randn(2, 4000), torch.tensor([1, 0.1]))
    with pytest.raises(AsvadvError, match="from 1 to 21"):
        Excitation(22)
