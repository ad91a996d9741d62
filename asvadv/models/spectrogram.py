"""What the models that take a spectrogram as a picture share."""

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError


def as_picture(features: Tensor, least: int = 1) -> Tensor:
    """``(batch, frames, bins)`` with a channel axis; both sides must be ``least`` long."""
    if features.ndim != 3 or min(features.shape[1:]) < least:
        sizes = f", both at least {least}" if least > 1 else ""
        raise AsvadvError(
            f"expected (batch, frames, bins){sizes}; got shape {tuple(features.shape)}"
        )
    return features.unsqueeze(-1).permute(0, 3, 1, 2)


def initialize(model: nn.Module) -> None:
    """Kaiming's fan-out weights for the convolutions, kept channels-last, which is faster."""
    for module in model.modules():
        if isinstance(module, nn.Conv2d):
            nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")
            module.weight.data = module.weight.data.to(memory_format=torch.channels_last)
            if module.bias is not None:
                nn.init.zeros_(module.bias)
