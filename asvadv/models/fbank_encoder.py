"""What the encoders of WeSpeaker and 3D-Speaker share."""

import torch
from torch import Tensor, nn

from asvadv.features.kaldi_fbank import KaldiFbank
from asvadv.padding import each_alone, frame_mask


class FbankEncoder(nn.Module):
    """``(batch, samples)`` and optional relative lengths, to ``(batch, dims)``."""

    def __init__(self, front_end: KaldiFbank) -> None:
        super().__init__()
        self.front_end, self.bands = front_end, front_end.filters.shape[1]

    def embed(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        """``(batch, bands, frames)``, and a mask if they are padded, to ``(batch, dims)``."""
        raise NotImplementedError

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        if self.training:  # BatchNorm would count the padding
            return torch.cat(each_alone(self._whole, wavs, lengths))
        return self._whole(wavs, lengths)

    def _whole(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        features = self.front_end(wavs, lengths).mT
        return self.embed(features, frame_mask(self.front_end.count_frames, lengths, wavs))
