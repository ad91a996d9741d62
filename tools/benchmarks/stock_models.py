"""Our models as a user would write them in stock PyTorch and torchaudio, with the same weights."""

import torch
import torch.nn.functional as F
import torchaudio
from torch import Tensor, nn

from asvadv import models
from asvadv.features import LogMel


class _LogMel(nn.Module):
    """``(batch, samples)`` to ``(batch, bands, frames)``, with the settings of ``ours``."""

    def __init__(self, ours: LogMel, scale: str) -> None:
        super().__init__()
        self.floor = ours.floor
        self.mels = torchaudio.transforms.MelSpectrogram(
            n_fft=ours.n_fft,
            win_length=len(ours.window),
            hop_length=ours.hop_samples,
            n_mels=ours.n_mels,
            window_fn=lambda _: ours.window.clone(),
            pad_mode="constant",
            norm="slaney" if scale == "slaney" else None,
            mel_scale=scale,
        )

    def forward(self, wavs: Tensor) -> Tensor:
        return 10 * self.mels(wavs[:, 1:] - 0.97 * wavs[:, :-1]).clamp_min(self.floor).log10()


class SpeakerCNN(nn.Module):
    def __init__(self, ours: models.SpeakerCNN) -> None:
        super().__init__()
        self.front_end = _LogMel(ours.front_end, "slaney")
        self.smoother = nn.Sequential(nn.Conv2d(1, 1, 5, padding=2), nn.BatchNorm2d(1))
        self.blocks = nn.Sequential()
        for block in ours.blocks:
            inputs, outputs = block.conv.in_channels, block.conv.out_channels
            self.blocks.append(nn.Conv1d(inputs, outputs, 3, padding=block.conv.padding[1]))
            self.blocks.extend([nn.BatchNorm1d(outputs), nn.ReLU(inplace=True)])
            if block.pool:
                self.blocks.append(nn.MaxPool1d(2))
        self.classifier = nn.Linear(outputs, ours.classifier.out_features)
        _take_weights(self, ours)

    def forward(self, wavs: Tensor) -> Tensor:
        hidden = self.smoother(self.front_end(wavs)[:, None])[:, 0]
        return self.classifier(self.blocks(hidden).amax(2))


def _normalized(inputs: int, outputs: int, kernel: int, stride: int = 1) -> list[nn.Module]:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
    return [conv, nn.BatchNorm2d(outputs)]


class _GatedBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, for_speakers: bool) -> None:
        super().__init__()
        conv, norm = _normalized(inputs, outputs, 3, stride)
        first = [conv, nn.ReLU(True), norm] if for_speakers else [conv, norm, nn.ReLU(True)]
        self.residual = nn.Sequential(*first, *_normalized(outputs, outputs, 3))
        squeezed = outputs // (8 if for_speakers else 16)
        self.gate = nn.Sequential(
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(outputs, squeezed, bias=for_speakers),
            nn.ReLU(True),
            nn.Linear(squeezed, outputs, bias=for_speakers),
            nn.Sigmoid(),
        )
        plain = stride == 1 and inputs == outputs
        self.shortcut = nn.Sequential(*([] if plain else _normalized(inputs, outputs, 1, stride)))

    def forward(self, inputs: Tensor) -> Tensor:
        residual = self.residual(inputs)
        return F.relu(residual * self.gate(residual)[:, :, None, None] + self.shortcut(inputs))


def _resnet34(strides: tuple[int, ...], for_speakers: bool) -> nn.Sequential:
    blocks, width = nn.Sequential(), 16
    for outputs, count, stride in zip((16, 32, 64, 128), (3, 4, 6, 3), strides, strict=True):
        for number in range(count):
            blocks.append(_GatedBlock(width, outputs, 1 if number else stride, for_speakers))
            width = outputs
    return blocks


class SENet34(nn.Module):
    def __init__(self, ours: models.SENet) -> None:
        super().__init__()
        self.stem = nn.Sequential(*_normalized(1, 16, 7, 2), nn.ReLU(True), nn.MaxPool2d(3, 2, 1))
        self.blocks = _resnet34((1, 2, 2, 2), for_speakers=False)
        self.classifier = nn.Linear(128, 2)
        _take_weights(self, ours)

    def forward(self, features: Tensor) -> Tensor:
        return self.classifier(self.blocks(self.stem(features[:, None])).mean((2, 3)))


class VGG(nn.Module):
    def __init__(self, ours: models.VGG) -> None:
        super().__init__()
        self.convolutions, channels = nn.Sequential(), 1
        width, hidden = next(ours.parameters()).shape[0], ours.classifier[-1].in_features
        for stage in (1,), (2,), (4, 4), (8, 8), (8, 8):
            for multiple in stage:
                self.convolutions.extend(
                    [*_normalized(channels, multiple * width, 3), nn.ReLU(True)]
                )
                channels = multiple * width
            self.convolutions.append(nn.MaxPool2d(2))
        self.classifier = nn.Sequential(
            *(nn.AdaptiveAvgPool2d(7), nn.Flatten()),
            *(nn.Linear(channels * 49, hidden), nn.ReLU(True), nn.Dropout()),
            *(nn.Linear(hidden, hidden), nn.ReLU(True), nn.Dropout()),
            nn.Linear(hidden, 2),
        )
        _take_weights(self, ours)

    def forward(self, features: Tensor) -> Tensor:
        return self.classifier(self.convolutions(features[:, None]))


def conv_stack() -> nn.Sequential:
    """Conv2d, BatchNorm, ReLU and pooling, four times, on ``(batch, frames, bins)``."""
    layers, channels = nn.Sequential(nn.Unflatten(1, (1, -1))), 1
    for width in 32, 64, 128, 128:
        layers.extend([*_normalized(channels, width, 3), nn.ReLU(), nn.MaxPool2d(2)])
        channels = width
    return layers.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 2)])


class SpeakerResNet(nn.Module):
    def __init__(self, ours: models.SpeakerResNet) -> None:
        super().__init__()
        self.front_end = _LogMel(ours.front_end, "htk")
        self.normalize = nn.InstanceNorm1d(64)
        self.stem = nn.Sequential(
            nn.Conv2d(1, 16, 7, (2, 1), 3, bias=False), nn.BatchNorm2d(16), nn.ReLU(True)
        )
        self.blocks = _resnet34((1, 2, 2, 1), for_speakers=True)
        self.attention = nn.Sequential(
            nn.Conv1d(128, 128, 1), nn.Tanh(), nn.Conv1d(128, 1, 1, bias=False), nn.Softmax(2)
        )
        self.projection = nn.Linear(256, 256)
        _take_weights(self, ours)

    def forward(self, wavs: Tensor) -> Tensor:
        hidden = self.blocks(self.stem(self.normalize(self.front_end(wavs))[:, None])).mean(2)
        weights = self.attention(hidden)
        mean = (hidden * weights).sum(2)
        variance = ((hidden - mean[..., None]).square() * weights).sum(2)
        return self.projection(torch.cat([mean, variance.clamp_min(1e-5).sqrt()], 1))


def _take_weights(stock: nn.Module, ours: nn.Module) -> None:
    """Both keep their weights in one order."""
    mine = [value for name, value in stock.state_dict().items() if not name.startswith("front_end")]
    for value, source in zip(mine, ours.state_dict().values(), strict=True):
        value.copy_(source.reshape(value.shape))
    stock.eval()
