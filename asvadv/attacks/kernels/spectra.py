"""Spectrograms on a CPU. Each function gives None where it would gain nothing."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_MIN_SAMPLES, _MIN_CELLS = 2**13, 2**15


def stft(
    wavs: Tensor,
    n_fft: int,
    hop_length: int | None = None,
    win_length: int | None = None,
    window: Tensor | None = None,
    center: bool = True,
    pad_mode: str = "reflect",
    **options: Any,
) -> Tensor | None:
    """Autograd's own gradient takes a complex transform of twice the size, and sums by index."""
    is_usual = options.pop("return_complex", None) and options.pop("onesided", None) is not False
    if not is_usual or any(options.values()) or window is None or window.requires_grad:
        return None
    is_real = wavs.dtype == window.dtype == torch.float32 and wavs.ndim == 2
    if not (wavs.is_cpu and wavs.requires_grad and is_real) or wavs.numel() < _MIN_SAMPLES:
        return None
    if len(window) != (win_length or n_fft) or n_fft % 2:
        return None
    if center:
        wavs = F.pad(wavs[None], (n_fft // 2, n_fft // 2), pad_mode)[0]
    left = (n_fft - len(window)) // 2
    window = F.pad(window, (left, n_fft - len(window) - left))
    return _Stft.apply(wavs, window, hop_length or n_fft // 4).transpose(1, 2)


class _Stft(torch.autograd.Function):
    """``(batch, samples)`` to ``(batch, frames, bins)``."""

    @staticmethod
    def forward(ctx: Any, wavs: Tensor, window: Tensor, hop: int) -> Tensor:
        ctx.window, ctx.hop, ctx.samples = window, hop, wavs.shape[1]
        return torch.fft.rfft(wavs.unfold(1, len(window), hop) * window)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        size, hop, (batch, count, _) = len(ctx.window), ctx.hop, gradient.shape
        # The inverse counts every bin twice, but for the first and the last.
        frames = torch.fft.irfft(gradient, size, norm="forward")
        ends = gradient[..., [0, -1]].real
        frames[..., ::2] += ends.sum(2, keepdim=True)
        frames[..., 1::2] -= ends.diff()
        pieces = frames.mul_(ctx.window / 2).split(hop, 2)
        summed = frames.new_zeros(batch, count + len(pieces), hop)
        for number, piece in enumerate(pieces):
            summed[:, number : number + count, : piece.shape[2]] += piece
        return summed.flatten(1)[:, : ctx.samples], None, None


def magnitude(cells: Tensor, **options: Any) -> Tensor | None:
    """PyTorch's ``abs`` of complex numbers takes care of a range that no spectrum has."""
    is_large = cells.is_cpu and cells.dtype == torch.complex64 and cells.numel() >= _MIN_CELLS
    return _Magnitude.apply(cells) if is_large and not options else None


class _Magnitude(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cells: Tensor) -> Tensor:
        made = cells.real.square().addcmul_(cells.imag, cells.imag).sqrt_()
        ctx.save_for_backward(cells, made)
        return made

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        cells, made = ctx.saved_tensors
        slope = torch.div(gradient, made, out=torch.empty_like(made))
        return cells * slope.masked_fill_(made == 0, 0)
