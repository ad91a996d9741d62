import pytest
import torch
from torchaudio.compliance import kaldi

from asvadv import AsvadvError
from asvadv.features import KaldiFbank

NAMES = {"n_mels": "num_mel_bins", "window": "window_type", "frame_ms": "frame_length"}
NAMES |= {"hop_ms": "frame_shift", "low_hz": "low_freq", "high_hz": "high_freq"}
NAMES |= {"sample_rate": "sample_frequency", "remove_mean": "subtract_mean"}


@pytest.mark.parametrize(
    ("scale", "settings"),
    [
        (1, {}),
        (32768, {"window": "hamming", "remove_mean": True}),
        (1, {"window": "hanning", "n_mels": 128}),
        (1, {"window": "blackman", "low_hz": 100, "high_hz": -400}),
        (
            9,
            {
                "window": "rectangular",
                "n_mels": 23,
                "sample_rate": 8000,
                "frame_ms": 32,
                "hop_ms": 7,
            },
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*mel filterbank")
def test_values_and_gradients_are_torchaudios(scale, settings):
    wavs = torch.randn(2, 2345) / 10 + 0.05
    wavs[1, :900] = 0
    wavs.requires_grad_()
    theirs = {"num_mel_bins": 80} | {NAMES[key]: value for key, value in settings.items()}
    expected = torch.stack([kaldi.fbank(scale * row[None], **theirs) for row in wavs])
    found, weights = KaldiFbank(scale=scale, **settings)(wavs), torch.randn_like(expected)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)
    ours, wanted = (torch.autograd.grad(each, wavs, weights)[0] for each in (found, expected))
    assert (ours - wanted).norm() < 1e-3 * wanted.norm()


def test_less_than_a_frame_is_refused():
    with pytest.raises(AsvadvError, match="400 samples or more"):
        KaldiFbank()(torch.zeros(1, 399))
