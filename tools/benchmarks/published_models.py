"""AASIST and CAM++ in plain PyTorch, as a user would bring them. They load the published weights.

Nothing is folded, and no layout is chosen. Only AASIST's small graph layers are asvadv's.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchaudio.compliance import kaldi

_SAMPLES, _FILTERS, _TAPS, _SEGMENT_FRAMES = 64600, 70, 129, 100


class SincFilters(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        mels = torch.linspace(0, 1, _FILTERS + 1, dtype=torch.float64)
        edges = (700 * ((1 + 8000 / 700) ** mels - 1) / 8000)[:, None]
        low_passes = edges * torch.sinc(edges * (torch.arange(_TAPS) - _TAPS // 2))
        filters = low_passes.diff(dim=0).float() * torch.hamming_window(_TAPS, periodic=False)
        self.register_buffer("filters", filters[:, None], persistent=False)

    def forward(self, wavs: Tensor) -> Tensor:
        return F.max_pool2d(F.conv1d(wavs[:, None], self.filters)[:, None].abs(), 3)


class AASISTBlock(nn.Module):
    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        self.conv1, self.bn2, self.conv2 = block.conv1, block.bn2, block.conv2
        self.shortcut = block.conv_downsample or nn.Identity()

    def forward(self, picture: Tensor) -> Tensor:
        hidden = self.conv2(F.selu(self.bn2(self.conv1(picture)), inplace=True))
        return F.max_pool2d(hidden + self.shortcut(picture), (1, 3))


class AASIST(nn.Module):
    """With the layers of ``ours``, which is an ``asvadv.models.AASIST``."""

    def __init__(self, ours: nn.Module) -> None:
        super().__init__()
        self.sinc, self.first_bn, self.out_layer = SincFilters(), ours.first_bn, ours.out_layer
        self.encoder = nn.Sequential(*(AASISTBlock(each[0]) for each in ours.encoder))
        for name, part in (*ours.named_children(), *ours.named_parameters(recurse=False)):
            if name.startswith(("GAT", "Htrg", "pool", "pos", "master")):
                setattr(self, name, part)

    def forward(self, wavs: Tensor) -> Tensor:
        wavs = wavs.repeat(1, -(-_SAMPLES // wavs.shape[1]))[:, :_SAMPLES]
        magnitude = self.encoder(F.selu(self.first_bn(self.sinc(wavs)))).abs()
        spectral = self.pool_S(self.GAT_layer_S(magnitude.max(3)[0].transpose(1, 2) + self.pos_S))
        temporal = self.pool_T(self.GAT_layer_T(magnitude.max(2)[0].transpose(1, 2)))
        branches = (self.branch(number, temporal, spectral) for number in (1, 2))
        temporal, spectral, master = map(torch.maximum, *branches)
        summary = [temporal.abs().max(1)[0], temporal.mean(1), spectral.abs().max(1)[0]]
        return self.out_layer(torch.cat([*summary, spectral.mean(1), master[:, 0]], 1))

    def branch(self, number: int, temporal: Tensor, spectral: Tensor) -> list[Tensor]:
        first, second = (getattr(self, f"HtrgGAT_layer_ST{number}{n}") for n in (1, 2))
        temporal, spectral, master = first(temporal, spectral, getattr(self, f"master{number}"))
        temporal = getattr(self, f"pool_hT{number}")(temporal)
        nodes = temporal, getattr(self, f"pool_hS{number}")(spectral), master
        return [a + b for a, b in zip(nodes, second(*nodes), strict=True)]


def _conv1d(ours: nn.Conv1d) -> nn.Conv1d:
    sizes = ours.in_channels, ours.out_channels, ours.kernel_size, ours.stride, ours.padding
    plain = nn.Conv1d(*sizes, ours.dilation, bias=ours.bias is not None)
    plain.load_state_dict(ours.state_dict())
    return plain


def _norm(ours: nn.Sequential) -> nn.Sequential:
    plain = nn.BatchNorm1d(ours.batchnorm.num_features, affine=ours.batchnorm.affine)
    plain.load_state_dict(ours.batchnorm.state_dict())
    return nn.Sequential(plain, *[nn.ReLU(inplace=True)] * hasattr(ours, "relu"))


class ResidualBlock(nn.Module):
    def __init__(self, ours: nn.Module) -> None:
        super().__init__()
        self.residual = nn.Sequential(ours.conv1, ours.bn1, nn.ReLU(), ours.conv2, ours.bn2)
        self.shortcut = nn.Sequential(*ours.shortcut)

    def forward(self, picture: Tensor) -> Tensor:
        return F.relu(self.residual(picture) + self.shortcut(picture))


class DenseLayer(nn.Module):
    def __init__(self, ours: nn.Module) -> None:
        super().__init__()
        first = _norm(ours.nonlinear1), _conv1d(ours.linear1), _norm(ours.nonlinear2)
        self.bottleneck, mask = nn.Sequential(*first), ours.cam_layer
        self.local = _conv1d(mask.linear_local)
        self.mask = nn.Sequential(
            _conv1d(mask.linear1), nn.ReLU(inplace=True), _conv1d(mask.linear2), nn.Sigmoid()
        )

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = self.bottleneck(inputs)
        segments = F.avg_pool1d(hidden, _SEGMENT_FRAMES, ceil_mode=True)
        segments = segments[..., None].expand(-1, -1, -1, _SEGMENT_FRAMES).flatten(2)
        context = hidden.mean(2, keepdim=True) + segments[..., : hidden.shape[2]]
        return torch.cat([inputs, self.local(hidden) * self.mask(context)], 1)


class CAMPlusPlus(nn.Module):
    """With the weights of ``ours``, which is an ``asvadv.models.CAMPlusPlus``."""

    def __init__(self, ours: nn.Module) -> None:
        super().__init__()
        head, rest = ours.head, ours.xvector
        blocks = map(ResidualBlock, (*head.layer1, *head.layer2))
        self.head = nn.Sequential(
            head.conv1, head.bn1, nn.ReLU(), *blocks, head.conv2, head.bn2, nn.ReLU()
        )
        self.frames = nn.Sequential(_conv1d(rest.tdnn.linear), _norm(rest.tdnn.nonlinear))
        for number in 1, 2, 3:
            transit = getattr(rest, f"transit{number}")
            self.frames.extend(map(DenseLayer, getattr(rest, f"block{number}")))
            self.frames.extend([_norm(transit.nonlinear), _conv1d(transit.linear)])
        self.frames.append(_norm(rest.out_nonlinear))
        self.dense = nn.Sequential(_conv1d(rest.dense.linear), _norm(rest.dense.nonlinear))

    def forward(self, wavs: Tensor) -> Tensor:
        fbanks = torch.stack([kaldi.fbank(wav[None], num_mel_bins=80) for wav in wavs])
        picture = (fbanks - fbanks.mean(1, keepdim=True)).transpose(1, 2)[:, None]
        hidden = self.frames(self.head(picture).flatten(1, 2))
        return self.dense(torch.cat([hidden.mean(2), hidden.std(2)], 1)[..., None])[..., 0]
