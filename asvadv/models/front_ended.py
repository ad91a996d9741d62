"""A model of features as a model of waveforms."""

import torch
from torch import Tensor, nn

from asvadv.padding import each_alone


class WithFrontEnd(nn.Module):
    """A front end, a ``defense`` on its features if there is one, and then the model.

    A padded batch stays whole if the front end fills a fixed number of ``frames`` for each row.
    """

    def __init__(
        self, model: nn.Module, front_end: nn.Module, defense: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.model, self.front_end, self.defense = model, front_end, defense

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        if self.model.training or getattr(self.front_end, "frames", None):
            return self._answer(wavs, lengths)
        return torch.cat(each_alone(self._answer, wavs, lengths))

    def _answer(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        features = self.front_end(wavs, lengths)
        return self.model(features if self.defense is None else self.defense(features))
