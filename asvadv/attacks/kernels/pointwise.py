"""Layers that act on each value alone. Each function gives None where it would gain nothing."""

from typing import Any

import torch
from torch import Tensor

_MIN_VALUES, _PIECE = 2**18, 2**16
_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805


def batch_norm(
    hidden: Tensor,
    mean: Tensor | None,
    variance: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor | None:
    """In eval mode it is a gain and a shift, whose gradient needs nothing of the input."""
    if training or mean is None or variance is None or hidden.numel() < _MIN_VALUES:
        return None
    gain = torch.rsqrt(variance + eps) * (1 if weight is None else weight)
    shift = (0 if bias is None else bias) - mean * gain
    shape = (-1, *[1] * (hidden.ndim - 2))
    return torch.addcmul(
        shift.to(hidden.dtype).view(shape), hidden, gain.to(hidden.dtype).view(shape)
    )


def elu(hidden: Tensor, alpha: float = 1.0, inplace: bool = False, scale: float = 1.0) -> Any:
    """A CPU takes several times as long for PyTorch's ``expm1`` as for ``exp``."""
    if not (hidden.is_cpu and hidden.dtype == torch.float32 and alpha > 0):
        return None
    return _Elu.apply(hidden, alpha, scale, inplace) if hidden.numel() >= _MIN_VALUES else None


def selu(hidden: Tensor, inplace: bool = False) -> Any:
    return elu(hidden, _SELU_ALPHA, inplace, _SELU_SCALE)


class _Elu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor, alpha: float, scale: float, inplace: bool) -> Tensor:
        made = hidden if inplace else hidden.clone()
        ctx.mark_dirty(*[hidden] * inplace)
        in_memory_order = made.permute(sorted(range(made.ndim), key=made.stride, reverse=True))
        is_dense = in_memory_order.is_contiguous()
        # Piece by piece, so that the six passes stay in the cache.
        for piece in in_memory_order.view(-1).split(_PIECE) if is_dense else [made]:
            below = piece.clamp_max(0).exp_().sub_(1)
            piece.clamp_min_(0).add_(below, alpha=alpha).mul_(scale)
        ctx.save_for_backward(made)
        ctx.settings = alpha, scale, 1, True
        return made

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        found = torch.ops.aten.elu_backward(gradient, *ctx.settings, *ctx.saved_tensors)
        return found, None, None, None
