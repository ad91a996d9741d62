"""BatchNorm folded into its convolution in eval mode, where an attack spends its time."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.models.first_conv import same_conv

_VECTOR_WIDTH = 8  # of AVX2, in floats


def fold(conv: nn.Conv2d, norm: nn.BatchNorm2d) -> tuple[Tensor, Tensor]:
    """Weight and bias of one convolution equal to ``conv`` then ``norm`` in eval mode."""
    assert norm.running_mean is not None and norm.running_var is not None
    gain = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
    shift = -norm.running_mean if conv.bias is None else conv.bias - norm.running_mean
    return conv.weight * gain[:, None, None, None], shift * gain + norm.bias


def conv_then_norm(conv: nn.Conv2d, norm: nn.BatchNorm2d, hidden: Tensor) -> Tensor:
    """For a square, same-padded ``conv``."""
    if conv.kernel_size == (1, 1) and conv.in_channels < _VECTOR_WIDTH:
        # With a stride here, oneDNN's gradient of the weights overruns its memory (oneDNN#6035).
        kept = hidden[..., :: conv.stride[0], :: conv.stride[1]]
        return norm(F.conv2d(kept, conv.weight, conv.bias))
    if norm.training:
        return norm(conv(hidden))
    return same_conv(hidden, *fold(conv, norm), conv.stride)


class NormalizedConv2d(nn.Module):
    """A square, same-padded convolution and its BatchNorm."""

    def __init__(
        self, inputs: int, outputs: int, kernel: int, stride: int | tuple[int, int] = 1
    ) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, hidden: Tensor) -> Tensor:
        return conv_then_norm(self.conv, self.norm, hidden)
