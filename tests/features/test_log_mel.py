import pytest
import torch
import torchaudio

from asvadv.features import LogMel
from asvadv.features.filterbank_power import filterbank_power


def stock_log_mel(wavs):
    mel = torchaudio.transforms.MelSpectrogram(
        16000, 1024, 800, 160, n_mels=32, pad_mode="constant", norm="slaney", mel_scale="slaney"
    )
    return 10 * mel(wavs[:, 1:] - 0.97 * wavs[:, :-1]).clamp_min(1e-16).log10().transpose(1, 2)


@pytest.mark.parametrize("samples", [4000, 16001, 70000])
def test_values_and_gradients_equal_torchaudios(samples):
    wavs = (0.1 * torch.randn(5, samples)).requires_grad_()
    ours, theirs = LogMel()(wavs), stock_log_mel(wavs)
    torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=0)
    assert ours.shape[1] == LogMel().count_frames(torch.tensor(samples))
    weights = torch.randn_like(ours)
    [mine], [stock] = (torch.autograd.grad(out, wavs, weights) for out in (ours, theirs))
    assert (mine - stock).norm() < 1e-3 * stock.norm()


@pytest.mark.parametrize(("n_fft", "window", "hop"), [(16, 12, 4), (16, 16, 5), (15, 9, 11)])
def test_the_hand_written_backward_pass_passes_gradcheck(n_fft, window, hop):
    wavs = torch.randn(2, 47, dtype=torch.float64, requires_grad=True)
    taper, filters = torch.rand(window).double(), torch.rand(n_fft // 2 + 1, 3).double()
    assert torch.autograd.gradcheck(lambda x: filterbank_power(x, taper, filters, n_fft, hop), wavs)


def test_stays_in_full_precision_under_autocast():
    wavs = torch.randn(2, 4000)
    with torch.autocast("cpu", torch.bfloat16):
        features = LogMel()(wavs)
    assert torch.equal(features, LogMel()(wavs))
