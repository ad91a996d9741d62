"""AASIST (Jung and others, 2022). The parts have the names of the published checkpoints."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.models.clips import trim_or_tile
from asvadv.models.folding import fold
from asvadv.models.graph_attention import GraphAttention, GraphPool, HeterogeneousAttention

_SAMPLES, _FILTERS, _TAPS, _POOL = 64600, 70, 129, 3
_BANDS = _FILTERS // _POOL


class AASIST(nn.Module):
    """The AASIST countermeasure (Jung and others, 2022), a graph attention network on waveforms.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to ``(batch, 2)``
    logits, bona fide second. It takes the first 64,600 samples, and repeats a shorter input. The
    defaults are those of AASIST and of the ASVspoof 5 baseline; ``light()`` gives AASIST-L.

    Arguments
    ---------
    channels : sequence of int
        The outputs of each of the six residual blocks.
    dims : int
        The size of a node in the heterogeneous layers.
    pool_shares : three floats
        The share of nodes kept in the spectral graph, the temporal graph, and the two branches.
    n_classes : int

    Example
    -------
    >>> AASIST(channels=[2] * 6, dims=4).eval()(torch.randn(1, 16000)).shape
    torch.Size([1, 2])
    """

    def __init__(
        self,
        channels: Sequence[int] = (32, 32, 64, 64, 64, 64),
        dims: int = 32,
        pool_shares: Sequence[float] = (0.5, 0.7, 0.5),
        n_classes: int = 2,
    ) -> None:
        super().__init__()
        width, (spectral, temporal, joint) = channels[-1], pool_shares
        self.sinc, self.first_bn = _PooledSincFilters(), nn.BatchNorm2d(1)
        blocks = (nn.Sequential(_Block(*sizes)) for sizes in pairwise((1, *channels)))
        self.encoder = nn.Sequential(*blocks)
        self.pos_S = nn.Parameter(torch.randn(1, _BANDS, width))
        self.GAT_layer_S, self.pool_S = GraphAttention(width, width), GraphPool(width, spectral)
        self.GAT_layer_T, self.pool_T = GraphAttention(width, width), GraphPool(width, temporal)
        for branch in 1, 2:
            self.register_parameter(f"master{branch}", nn.Parameter(torch.randn(1, 1, width)))
            self.add_module(f"HtrgGAT_layer_ST{branch}1", HeterogeneousAttention(width, dims))
            self.add_module(f"HtrgGAT_layer_ST{branch}2", HeterogeneousAttention(dims, dims))
            self.add_module(f"pool_hT{branch}", GraphPool(dims, joint))
            self.add_module(f"pool_hS{branch}", GraphPool(dims, joint))
        self.branch_dropout, self.dropout = nn.Dropout(0.2), nn.Dropout(0.5)
        self.out_layer = nn.Linear(5 * dims, n_classes)

    @classmethod
    def light(cls) -> "AASIST":
        """An untrained AASIST-L, the smaller published variant."""
        return cls((32, 32, 24, 24, 24, 24), pool_shares=(0.4, 0.5, 0.7))

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        if wavs.ndim != 2 or not wavs.shape[1]:
            raise AsvadvError(f"AASIST takes (batch, samples), not {tuple(wavs.shape)}")
        wavs = trim_or_tile(wavs, _SAMPLES, lengths)
        magnitude = self.encoder(F.selu(self.first_bn(self.sinc(wavs)))).abs()
        spectral = self.pool_S(self.GAT_layer_S(magnitude.amax(3).transpose(1, 2) + self.pos_S))
        temporal = self.pool_T(self.GAT_layer_T(magnitude.amax(2).transpose(1, 2)))
        branches = (self._branch(number, temporal, spectral) for number in (1, 2))
        temporal, spectral, master = map(torch.maximum, *branches)
        summary = [temporal.abs().amax(1), temporal.mean(1), spectral.abs().amax(1)]
        summary += [spectral.mean(1), master[:, 0]]
        return self.out_layer(self.dropout(torch.cat(summary, 1)))

    def _branch(self, number: int, temporal: Tensor, spectral: Tensor) -> list[Tensor]:
        first, second = (getattr(self, f"HtrgGAT_layer_ST{number}{n}") for n in (1, 2))
        temporal, spectral, master = first(temporal, spectral, getattr(self, f"master{number}"))
        temporal = getattr(self, f"pool_hT{number}")(temporal)
        nodes = temporal, getattr(self, f"pool_hS{number}")(spectral), master
        return [self.branch_dropout(a + b) for a, b in zip(nodes, second(*nodes), strict=True)]


class _PooledSincFilters(nn.Module):
    """Fixed band-pass filters, their magnitudes and a 3 x 3 max-pool: ``(batch, 1, 23, frames)``.

    A convolution of one channel has a slow gradient. Here it is a product with a Toeplitz matrix
    that gives 8 frames at once, with the nine values of each pool on an axis of their own.
    """

    matrix: Tensor
    hop = 8 * _POOL

    def __init__(self) -> None:
        super().__init__()
        mels = torch.linspace(0, math.log10(1 + 8000 / 700), _FILTERS + 1, dtype=torch.float64)
        edges = (700 * (10**mels - 1) / 8000)[:, None]
        low_passes = edges * torch.sinc(edges * (torch.arange(_TAPS) - _TAPS // 2))
        window = torch.hamming_window(_TAPS, periodic=False)
        filters = (low_passes.diff(dim=0).float() * window)[: _BANDS * _POOL]
        shifted = torch.stack([F.pad(filters, (n, self.hop - 1 - n)) for n in range(self.hop)])
        by_pool = shifted.unflatten(1, (_BANDS, _POOL)).unflatten(0, (-1, _POOL))
        self.register_buffer("matrix", by_pool.permute(1, 3, 0, 2, 4).flatten(0, 3), False)

    def forward(self, wavs: Tensor) -> Tensor:
        frames, size = (wavs.shape[1] - _TAPS + 1) // _POOL, self.matrix.shape[1]
        runs = F.pad(wavs.to(self.matrix.dtype), (0, self.hop)).unfold(1, size, self.hop)
        filtered = F.linear(runs.contiguous(), self.matrix).unflatten(2, (_POOL**2, -1))
        pooled = F.max_pool2d(filtered.abs().permute(0, 3, 1, 2), (1, _POOL**2))
        by_frame = pooled.permute(0, 2, 3, 1).reshape(wavs.shape[0], 1, -1, _BANDS)
        return by_frame[:, :, :frames].transpose(2, 3).contiguous()


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        if inputs > 1:  # the checkpoints hold it, but the authors' network discards its output
            self.bn1 = nn.BatchNorm2d(inputs).requires_grad_(False)
        self.conv1 = nn.Conv2d(inputs, outputs, (2, 3), padding=(1, 1))
        self.bn2 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, (2, 3), padding=(0, 1))
        self.conv_downsample = (
            None if inputs == outputs else nn.Conv2d(inputs, outputs, (1, 3), padding=(0, 1))
        )

    def forward(self, picture: Tensor) -> Tensor:
        if self.bn2.training:
            hidden = self.bn2(_convolve(picture, self.conv1.weight, self.conv1.bias))
        else:
            hidden = _convolve(picture, *fold(self.conv1, self.bn2))
        if self.conv_downsample is not None:
            picture = _convolve(picture, self.conv_downsample.weight, self.conv_downsample.bias)
        return F.max_pool2d(self.conv2(F.selu(hidden)).add_(picture), (1, _POOL))


def _convolve(picture: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """With channels last. A single channel's patches go through a product, as in the filters."""
    rows = weight.shape[2]
    if picture.shape[1] > 1:
        return F.conv2d(picture, weight, bias, padding=(rows - 1, 1))
    padded = F.pad(picture[:, 0], (1, 1, rows - 1, rows - 1))
    height, width = padded.shape[1] - rows + 1, picture.shape[3]
    patches = [padded[:, r : r + height, c : c + width] for r in range(rows) for c in range(3)]
    return F.linear(torch.stack(patches, 3), weight.flatten(1), bias).permute(0, 3, 1, 2)
