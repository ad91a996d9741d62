"""SpeechBrain's speaker encoders, such as ECAPA-TDNN, behind one call."""

import torch
from torch import Tensor, nn

from asvadv.models.pretrained import load_pretrained, register_statistics
from asvadv.padding import each_alone


class SpeechBrainEncoder(nn.Module):
    """A speaker encoder made of SpeechBrain's modules, such as its ECAPA-TDNN.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to ``(batch, dims)``.

    The arguments are the modules of the same names in SpeechBrain's speaker recipes.

    Example
    -------
    >>> from speechbrain.lobes.features import Fbank
    >>> from speechbrain.lobes.models.ECAPA_TDNN import ECAPA_TDNN
    >>> ecapa = ECAPA_TDNN(40, channels=[32, 32, 32, 32, 96], lin_neurons=16)
    >>> SpeechBrainEncoder(Fbank(n_mels=40), ecapa)(torch.randn(2, 16000)).shape
    torch.Size([2, 16])
    """

    def __init__(
        self,
        compute_features: nn.Module,
        embedding_model: nn.Module,
        mean_var_norm: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.compute_features = compute_features
        self.embedding_model = embedding_model
        self.mean_var_norm = mean_var_norm
        register_statistics(self)

    @classmethod
    def load(cls, source: str) -> "SpeechBrainEncoder":
        """Load a trained encoder from a folder or hub id. Its ``hyperparams.yaml`` can run code."""
        parts = load_pretrained(source, ["compute_features", "embedding_model"])
        return cls(parts.compute_features, parts.embedding_model, parts.mean_var_norm).eval()

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        return torch.cat(each_alone(self._embed, wavs, lengths))

    def _embed(self, wavs: Tensor) -> Tensor:
        features = self.compute_features(wavs)
        if self.mean_var_norm is not None:
            features = self.mean_var_norm(features, torch.ones(len(wavs), device=wavs.device))
        return self.embedding_model(features).flatten(1)
