"""Filterbank energies of a waveform, with a hand-written backward pass.

Autograd's own route back through an STFT uses a full complex FFT and takes most
of an attack step. The inverse real FFT and an overlap-add give the same gradient.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

# On a CPU, frames go through in groups whose spectra stay in the cache.
_CPU_GROUP_FRAMES = 400


def filterbank_power(wavs: Tensor, window: Tensor, filters: Tensor, n_fft: int, hop: int) -> Tensor:
    """``(batch, samples)`` to ``(batch, frames, bands)``; ``filters`` is ``(bins, bands)``.

    Frame ``t`` starts at sample ``t * hop``: the caller pads.
    """
    if torch.jit.is_tracing():  # an exported model can hold no Python
        spectrum = torch.fft.rfft(wavs.unfold(1, len(window), hop) * window, n_fft)
        return torch.view_as_real(spectrum).square().sum(3) @ filters
    return _FilterbankPower.apply(wavs, window, filters, n_fft, hop)


class _FilterbankPower(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, wavs: Tensor, window: Tensor, filters: Tensor, n_fft: int, hop: int
    ) -> Tensor:
        frames = wavs.unfold(1, len(window), hop)
        rows = len(wavs)
        if wavs.device.type == "cpu":
            rows = max(1, _CPU_GROUP_FRAMES // frames.shape[1])
        padded = wavs.new_zeros(min(rows, len(wavs)), frames.shape[1], n_fft)
        # Real and imaginary parts stay interleaved: complex arithmetic is slower.
        from_parts = filters.repeat_interleave(2, dim=0)
        spectra, energies = [], []
        for group in frames.split(rows):
            windowed = padded[: len(group)]
            torch.mul(group, window, out=windowed[..., : len(window)])
            spectrum = torch.view_as_real(torch.fft.rfft(windowed)).flatten(2)
            energies.append((spectrum * spectrum) @ from_parts)
            if ctx.needs_input_grad[0]:
                spectra.append(spectrum)
        ctx.save_for_backward(window, from_parts, *spectra)
        ctx.sizes = (n_fft, hop, wavs.shape[1], rows)
        return torch.cat(energies)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        window, from_parts, *spectra = ctx.saved_tensors
        n_fft, hop, samples, rows = ctx.sizes
        # d|X|^2 is 2X, and irfft already doubles every bin but 0 Hz and Nyquist.
        to_parts = from_parts.T.clone(memory_format=torch.contiguous_format)
        to_parts[:, :2] *= 2
        if n_fft % 2 == 0:
            to_parts[:, -2:] *= 2
        frames = grad.shape[1]
        window_hops = window.split(hop)
        total = grad.new_zeros(len(grad), frames + len(window_hops), hop)
        with torch.autocast(grad.device.type, enabled=False):
            for spectrum, part, out in zip(
                spectra, grad.split(rows), total.split(rows), strict=True
            ):
                weighted = (part @ to_parts).mul_(spectrum).unflatten(2, (-1, 2))
                per_frame = torch.fft.irfft(torch.view_as_complex(weighted), n_fft, norm="forward")
                for shift, piece in enumerate(window_hops):
                    source = per_frame[..., shift * hop : shift * hop + len(piece)]
                    out[:, shift : shift + frames, : len(piece)].addcmul_(source, piece)
        flat = total.flatten(1)
        return F.pad(flat, (0, samples - flat.shape[1])), None, None, None, None
