"""A convolution of a one-channel picture, with a hand-written backward pass for attacks.

A CPU's vectors run along the channels, so autograd's gradient for a single channel takes ten
times the forward pass. Here each tile of 4 x 4 pixels is the 16 channels of a convolution.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

_TILE = 4


def same_conv(hidden: Tensor, weight: Tensor, bias: Tensor | None, stride: Sequence[int]) -> Tensor:
    """``F.conv2d`` with an odd, square kernel and half of it as padding; strides are 1 or 2."""
    trains = weight.requires_grad or (bias is not None and bias.requires_grad)
    if (
        hidden.shape[1] == 1
        and hidden.device.type == "cpu"
        and not (trains or torch.jit.is_tracing())
    ):
        return _OneChannelConv.apply(hidden, weight, bias, tuple(stride))
    return F.conv2d(hidden, weight, bias, stride, weight.shape[2] // 2)


class _OneChannelConv(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, picture: Tensor, weight: Tensor, bias: Tensor | None, stride: tuple[int, ...]
    ) -> Tensor:
        ctx.save_for_backward(weight)
        ctx.stride, ctx.sizes = stride, picture.shape[2:]
        return F.conv2d(picture, weight, bias, stride, weight.shape[2] // 2)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        [weight] = ctx.saved_tensors
        size = weight.shape[2]
        down, across = (_taps(size, step).to(weight) for step in ctx.stride)
        kernel = torch.einsum("rtk,cul,okl->rcotu", down, across, weight[:, 0]).flatten(0, 1)
        hops = [_TILE // step for step in ctx.stride]
        # One more tile on each side, so that the padding can be symmetric.
        padding = [size // 2 // step + hop for step, hop in zip(ctx.stride, hops, strict=True)]
        tiles = F.conv2d(grad, kernel.to(grad.dtype), None, hops, padding)
        rows, columns = (slice(_TILE, _TILE + count) for count in ctx.sizes)
        return F.pixel_shuffle(tiles, _TILE)[:, :, rows, columns], None, None, None


def _taps(size: int, stride: int) -> Tensor:
    """``(pixels of a tile, outputs that see it, taps)``: true for the tap that joins the two."""
    half = size // 2
    outputs = torch.arange(-(half // stride), (_TILE - 1 + half) // stride + 1)
    joining = torch.arange(_TILE)[:, None] + half - stride * outputs
    return joining[..., None] == torch.arange(size)
