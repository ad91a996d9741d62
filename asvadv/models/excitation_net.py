"""A small countermeasure that hears the shape of the voice's pulses, and the top of the band."""

import torch
from torch import Tensor, nn

from asvadv.features.excitation import Excitation
from asvadv.padding import clear_padding, frame_mask, masked_mean, shortest_known

_PULSE_FEATURES = 2
_LEAST_WEIGHT = 1e-3  # for a recording that is all below the floor


class ExcitationNet(nn.Module):
    """A small countermeasure on the shape of the excitation pulses, and on the top of the band.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to
    ``(batch, n_classes)`` logits. It is made to be wrapped in :class:`Floored`, and to learn from
    little data. Audio of either polarity gets the same logits, and silent frames have no weight.

    Arguments
    ---------
    n_classes, channels : int
    cepstra : int
        How many cepstra describe the spectral envelope. On little data, few do better than many.
    jitter : float
        In training, each utterance's cepstra are scaled by random factors of this deviation.

    Example
    -------
    >>> model, wavs = ExcitationNet().eval(), 0.1 * torch.randn(3, 8000)
    >>> model(wavs).shape, torch.allclose(model(wavs), model(-wavs), atol=1e-5)
    (torch.Size([3, 2]), True)
    """

    def __init__(
        self, n_classes: int = 2, channels: int = 16, cepstra: int = 6, jitter: float = 0.3
    ) -> None:
        super().__init__()
        self.front_end, self.jitter = Excitation(cepstra), jitter
        self.input_norm = nn.BatchNorm1d(_PULSE_FEATURES + cepstra)
        self.layers = nn.ModuleList(
            nn.Conv1d(inputs, channels, 3, padding=dilation, dilation=dilation)
            for inputs, dilation in ((_PULSE_FEATURES + cepstra, 1), (channels, 2))
        )
        self.classifier = nn.Sequential(
            nn.BatchNorm1d(channels + 1),
            nn.Linear(channels + 1, channels),
            nn.ReLU(),
            nn.Linear(channels, n_classes),
        )

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        features = self.front_end(wavs).mT
        self.front_end.check_length(shortest_known(lengths, wavs))
        asymmetry, peakiness, top, cepstra = features.tensor_split([1, 2, 3], 1)
        if self.training:
            cepstra = cepstra * (1 + self.jitter * torch.randn_like(cepstra[..., :1]))
        polarities = [torch.cat([sign * asymmetry, peakiness, cepstra], 1) for sign in (1, -1)]
        mask = frame_mask(self.front_end.count_frames, lengths, wavs)
        hidden, both = self.input_norm(torch.cat(polarities)), _twice(mask)
        for layer in self.layers:
            hidden = layer(clear_padding(hidden, both)).relu()
        # The peakiness is 0 under the floor, so the length of a silence tells nothing.
        weights = peakiness / (masked_mean(peakiness, mask, 2, keepdim=True) + _LEAST_WEIGHT)
        pulses = torch.maximum(*masked_mean(hidden * weights.repeat(2, 1, 1), both, 2).chunk(2))
        return self.classifier(torch.cat([pulses, clear_padding(top, mask).amax(2)], 1))


def _twice(mask: Tensor | None) -> Tensor | None:
    return None if mask is None else mask.repeat(2, 1)
