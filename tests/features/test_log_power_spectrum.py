import numpy as np
import pytest
import torch
from scipy.signal import ShortTimeFFT, get_window

from asvadv.features import LogPowerSpectrum


@pytest.mark.parametrize(
    "n_fft, size, hop, window, bins",
    [(512, 400, 160, "hamming", 257), (1724, 1724, 130, "blackman", 863)],
)
def test_equals_scipy(speech, n_fft, size, hop, window, bins):
    ours = LogPowerSpectrum(n_fft, size, hop, window)(torch.from_numpy(speech)[None])[0]
    stft = ShortTimeFFT(get_window(window, size), hop, 16000, mfft=n_fft)
    power = stft.spectrogram(speech.astype(np.float64), p0=0, p1=len(speech) // hop + 1).T
    assert ours.shape == (len(power), bins)
    np.testing.assert_allclose(10 ** (ours / 20), np.sqrt(power), rtol=1e-3, atol=1e-5)


def test_short_utterances_are_repeated_and_long_ones_cut(speech):
    wavs = torch.from_numpy(speech)[None]
    whole = LogPowerSpectrum()(wavs)
    torch.testing.assert_close(LogPowerSpectrum(frames=600)(wavs), whole.repeat(1, 6, 1)[:, :600])
    torch.testing.assert_close(LogPowerSpectrum(frames=40)(wavs), whole[:, :40])


def test_padding_changes_nothing_and_silence_has_finite_gradients(speech):
    front_end = LogPowerSpectrum(frames=150)
    wavs = torch.from_numpy(np.stack([speech, speech, 0 * speech])).requires_grad_()
    batch = front_end(wavs, torch.tensor([1.0, 0.5, 1.0]))
    torch.testing.assert_close(batch[1], front_end(wavs[1:2, :8000])[0], atol=0.01, rtol=0)
    [gradient] = torch.autograd.grad(batch.sum(), wavs)
    assert gradient.isfinite().all() and gradient[1, :8000].any() and not gradient[1, 8000:].any()
