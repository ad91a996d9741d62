"""Two signs of spoofing that lie in the loud parts of speech, where a faint change can do little.

A source-filter vocoder drives a minimum-phase filter with clean pulses. Undoing that filter gives
them back, all of one sign, whereas a larynx leaves spikes of both signs. And a spoof that went
through a resampler has nothing just below 8 kHz, even in its loudest fricatives.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.features.windows import make_window
from asvadv.padding import Count

_FRAME, _HOP, _BANDS, _ORDER = 512, 256, 33, 20
_LEAST_POWER = 1e-10
# The residual of speech has a power near 1. This takes the ratios to 0 in frames under a floor.
_FAINT = 0.25
_TOP_BINS = 6  # from 7.84 kHz
# The top band is heard down to this share of the floor's energy, since its level is less fragile
# than the pulses' shape.
_TOP_FLOOR = 1 / 16


class Excitation(nn.Module):
    """``(batch, samples)`` at 16 kHz to ``(batch, frames, 3 + cepstra)``, with gradients.

    A frame is 32 ms, every 16 ms. Its residual is what is left when the minimum-phase filter of
    its spectral envelope is undone. The features are the residual's asymmetry (from -1 to 1, and
    the only one that changes with the audio's polarity), its peakiness, the log energy above
    7.84 kHz, and the first cepstra of the envelope. All are 0 in silence.

    Arguments
    ---------
    cepstra : int
        From 1 to 21. The first is the frame's level.

    Example
    -------
    >>> pulses = (torch.arange(8000) % 100 == 0).float()[None]
    >>> features = Excitation(cepstra=6)(pulses)
    >>> features.shape, bool(features[..., 0].min() > 0.8)
    (torch.Size([1, 30, 9]), True)
    """

    window: Tensor
    filters: Tensor
    to_cepstra: Tensor
    to_gain: Tensor
    to_phase: Tensor

    def __init__(self, cepstra: int = 6) -> None:
        super().__init__()
        if not 1 <= cepstra <= _ORDER + 1:
            raise AsvadvError(f"cepstra must be from 1 to {_ORDER + 1}, not {cepstra}")
        self.cepstra = cepstra
        bins, centres = (torch.linspace(0, torch.pi, n) for n in (_FRAME // 2 + 1, _BANDS))
        filters = (1 - (bins[:, None] - centres).abs() / centres[1]).clamp_min(0)
        quefrencies, widths = torch.arange(_ORDER + 1)[:, None], filters.sum(0)
        # The causal half of a cepstrum is that of the minimum-phase filter.
        causal = torch.where(quefrencies > 0, 1.0, 0.5)
        top = (torch.arange(len(bins)) >= len(bins) - _TOP_BINS) / _TOP_BINS
        constants = {
            "window": make_window("hann", _FRAME, _FRAME),
            "filters": torch.cat([filters / widths, top[:, None]], 1),
            "to_cepstra": (torch.cos(quefrencies * centres) * widths / widths.sum()).T,
            "to_gain": -causal * torch.cos(quefrencies * bins),
            "to_phase": causal * torch.sin(quefrencies * bins),
        }
        for name, values in constants.items():
            self.register_buffer(name, values, persistent=False)

    def count_frames(self, samples: Count) -> Count:
        return (samples - _FRAME) // _HOP + 1

    def check_length(self, samples: int) -> None:
        if samples < _FRAME:
            raise AsvadvError(f"an utterance of {samples} samples is too short: it needs {_FRAME}")

    def forward(self, wavs: Tensor) -> Tensor:
        if wavs.ndim != 2:
            raise AsvadvError(f"expected (batch, samples), got shape {tuple(wavs.shape)}")
        self.check_length(wavs.shape[1])
        with torch.autocast(wavs.device.type, enabled=False):
            frames = wavs.to(self.window.dtype).unfold(1, _FRAME, _HOP)
            spectrum = torch.fft.rfft(frames * self.window)
            bands = (spectrum.real.square() + spectrum.imag.square()) @ self.filters
            # A frame of silence goes first, to show whatever floor is laid under the logarithm.
            logs = (F.pad(bands, (0, 0, 1, 0)) + _LEAST_POWER).log()
            top = (bands[..., -1] / (_TOP_FLOOR * logs[:, :1, -1].exp())).asinh()
            cepstra = logs[..., :-1] @ self.to_cepstra
            silence, cepstra = cepstra[:, :1], cepstra[:, 1:]
            gain, phase = (cepstra @ self.to_gain).exp(), cepstra @ self.to_phase
            inverse = torch.complex(gain * phase.cos(), gain * phase.sin())
            residual = torch.fft.irfft(spectrum * inverse, _FRAME, norm="ortho")
            squares = residual * residual
            cubes = squares * residual
            size = cubes.abs().mean(2)
            shape = cubes.mean(2) / (size + _FAINT), size / (squares.mean(2) + _FAINT) ** 1.5
            envelope = (cepstra - silence)[..., : self.cepstra]
            return torch.cat([torch.stack([*shape, top], 2), envelope], 2)
