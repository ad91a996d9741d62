import numpy as np
import torch
from scipy.fft import dct
from scipy.signal import get_window, lfilter

from asvadv.features import LFCC


def test_it_equals_scipy(speech):
    padded = np.pad(lfilter([1, -0.97], 1, speech), 160)
    frames = np.lib.stride_tricks.sliding_window_view(padded, 320)[::160]
    power = np.abs(np.fft.rfft(frames * get_window("hamming", 320), 512)) ** 2
    edges, hertz = np.linspace(0, 8000, 22), np.linspace(0, 8000, 257)
    triangles = np.stack([np.interp(hertz, edges[n : n + 3], [0, 1, 0]) for n in range(20)], 1)
    floor = np.finfo(np.float32).eps
    parts = [dct(np.log10(power @ triangles + floor), norm="ortho")]
    parts[0][:, 0] = np.log10(power.sum(1) / 512 + floor)
    for _ in range(2):
        edged = np.pad(parts[-1], [(1, 1), (0, 0)], "edge")
        parts.append(edged[2:] - edged[:-2])
    assert np.allclose(LFCC()(torch.from_numpy(speech)[None])[0], np.hstack(parts), atol=2e-3)


def test_silence_has_a_finite_gradient():
    wavs = torch.zeros(1, 1600, requires_grad=True)
    assert torch.autograd.grad(LFCC()(wavs).sum(), wavs)[0].isfinite().all()
