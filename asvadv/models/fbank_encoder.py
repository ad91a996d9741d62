"""What the encoders of WeSpeaker and 3D-Speaker share."""

import torch
from torch import Tensor, nn

from asvadv.features.kaldi_fbank import KaldiFbank
from asvadv.padding import each_alone


class FbankEncoder(nn.Module):
    """``(batch, samples)`` and optional relative lengths, to ``(batch, dims)``."""

    def __init__(self, front_end: KaldiFbank) -> None:
        super().__init__()
        self.front_end, self.bands = front_end, front_end.filters.shape[1]

    def embed(self, features: Tensor) -> Tensor:
        """``(batch, bands, frames)``, with no padding, to ``(batch, dims)``."""
        raise NotImplementedError

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        return torch.cat(
            each_alone(lambda part: self.embed(self.front_end(part).mT), wavs, lengths)
        )
