"""WeSpeaker's ResNets. The parts have the names of the published checkpoints."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from asvadv.features.kaldi_fbank import KaldiFbank
from asvadv.models.fbank_encoder import FbankEncoder
from asvadv.models.masking import through
from asvadv.models.residual import ResidualBlock, normalized, square_conv
from asvadv.padding import clear_padding, masked_deviation, masked_mean

VARIANCE_OFFSET = 1e-7


class WeSpeakerResNet(FbankEncoder):
    """WeSpeaker's ResNet speaker encoder.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to ``(batch, dims)``.

    The defaults are WeSpeaker's ResNet34, on its own fbank with each band's mean removed.

    Arguments
    ---------
    blocks : sequence of int
        The number of blocks in each of the four stages.
    bottleneck : bool
        True for ResNet50 and the deeper ones.
    channels : int
        The width of the first stage. Each later one doubles it.
    two_layers : bool
        Whether a second linear layer gives the embedding.

    Example
    -------
    >>> WeSpeakerResNet(blocks=[1, 1, 1, 1], channels=4)(torch.randn(2, 8000)).shape
    torch.Size([2, 256])
    """

    def __init__(
        self,
        blocks: Sequence[int] = (3, 4, 6, 3),
        bottleneck: bool = False,
        channels: int = 32,
        dims: int = 256,
        two_layers: bool = False,
        front_end: KaldiFbank | None = None,
    ) -> None:
        super().__init__(front_end or KaldiFbank(window="hamming", scale=32768, remove_mean=True))
        self.conv1, self.bn1 = square_conv(1, channels, 3), nn.BatchNorm2d(channels)
        self.stages, inputs = len(blocks), channels
        for stage, count in enumerate(blocks):
            layer = nn.Sequential()
            for number in range(count):
                stride = 2 if stage and not number else 1
                layer.append(block := ResidualBlock(inputs, channels << stage, stride, bottleneck))
                inputs = block.outputs
            self.add_module(f"layer{stage + 1}", layer)
        self.seg_1 = nn.Linear(2 * inputs * -(-self.bands // 2 ** (self.stages - 1)), dims)
        self.two_layers = two_layers
        if two_layers:
            self.seg_bn_1, self.seg_2 = nn.BatchNorm1d(dims, affine=False), nn.Linear(dims, dims)

    def embed(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        hidden = normalized(self.conv1, self.bn1, clear_padding(features, mask)[:, None]).relu()
        for stage in range(self.stages):
            hidden, mask = through(getattr(self, f"layer{stage + 1}"), hidden, mask)
        hidden = hidden.flatten(1, 2)
        pooled = masked_mean(hidden, mask, 2), masked_deviation(hidden, mask, 2, VARIANCE_OFFSET)
        first = self.seg_1(torch.cat(pooled, 1))
        return self.seg_2(self.seg_bn_1(first.relu())) if self.two_layers else first
