"""A model of features as a model of waveforms."""

from torch import Tensor, nn


class WithFrontEnd(nn.Module):
    """A front end, a ``defense`` on its features if there is one, and then the model."""

    def __init__(
        self, model: nn.Module, front_end: nn.Module, defense: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.model, self.front_end, self.defense = model, front_end, defense

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        features = self.front_end(wavs, lengths)
        return self.model(features if self.defense is None else self.defense(features))
