"""A small countermeasure that hears the shape of the voice's pulses, and a coarse spectrum."""

import torch
from torch import Tensor, nn

from asvadv.features.excitation import Excitation
from asvadv.padding import clear_padding, frame_mask, masked_mean, shortest_known

_PULSE_FEATURES = 2


class ExcitationNet(nn.Module):
    """A small countermeasure on the shape of the voice's excitation pulses, and a coarse spectrum.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to
    ``(batch, n_classes)`` logits. It is made to be wrapped in :class:`Floored`, and to learn from
    little data. Audio of either polarity gets the same logits.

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
            nn.BatchNorm1d(channels),
            nn.Linear(channels, channels),
            nn.ReLU(),
            nn.Linear(channels, n_classes),
        )

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        features = self.front_end(wavs).mT
        self.front_end.check_length(shortest_known(lengths, wavs))
        asymmetry, peakiness, cepstra = features.tensor_split([1, _PULSE_FEATURES], 1)
        if self.training:
            cepstra = cepstra * (1 + self.jitter * torch.randn_like(cepstra[..., :1]))
        polarities = [torch.cat([sign * asymmetry, peakiness, cepstra], 1) for sign in (1, -1)]
        mask = frame_mask(self.front_end.count_frames, lengths, wavs)
        hidden, mask = self.input_norm(torch.cat(polarities)), _twice(mask)
        for layer in self.layers:
            hidden = layer(clear_padding(hidden, mask)).relu()
        return self.classifier(torch.maximum(*masked_mean(hidden, mask, 2).chunk(2)))


def _twice(mask: Tensor | None) -> Tensor | None:
    return None if mask is None else mask.repeat(2, 1)
