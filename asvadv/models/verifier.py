"""An encoder as a verifier, and as a classifier to train."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.models.clips import frame_rate_of
from asvadv.models.encoder import Encoder
from asvadv.models.fbank_encoder import FbankEncoder
from asvadv.models.floored import Floored
from asvadv.padding import each_alone


class Verifier(nn.Module):
    """Cosine scores, ``(batch,)``, of test waveforms against enrolment embeddings.

    ``wavs`` is ``(batch, samples)`` and ``enrolment`` is ``(batch, dims)``; either may have
    one row for all. ``encoder`` maps waveforms to embeddings. With an audio-visual one, such as
    ``OPV``, a mapping of audio and video takes the place of ``wavs``.

    Example
    -------
    >>> verifier, wavs = Verifier(nn.Linear(100, 8)), torch.randn(2, 100)
    >>> verifier(wavs, verifier.embed(wavs)).detach().round(decimals=3)
    tensor([1., 1.])
    """

    def __init__(self, encoder: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder
        self.frame_rate = frame_rate_of(encoder)

    def embed(self, wavs: Any, lengths: Tensor | None = None) -> Tensor:
        """Return ``(batch, dims)`` embeddings of norm 1.

        An encoder that is not known to mask padding exactly gets each utterance without its
        padding.
        """
        if isinstance(self.encoder, Encoder | FbankEncoder | Floored):
            return F.normalize(self.encoder(wavs, lengths).flatten(1), dim=1)
        parts = each_alone(lambda part: self.encoder(part).flatten(1), wavs, lengths)
        return F.normalize(torch.cat(parts), dim=1)

    def forward(self, wavs: Any, enrolment: Tensor, lengths: Tensor | None = None) -> Tensor:
        return (self.embed(wavs, lengths) * F.normalize(enrolment, dim=1)).sum(1)


class CosineClassifier(nn.Module):
    """Waveforms to their cosines with each class, ``(batch, 1, n_classes)``, for a margin loss."""

    def __init__(self, encoder: nn.Module, n_classes: int) -> None:
        super().__init__()
        self.encoder = encoder
        with torch.no_grad():
            dims, other = (encoder.eval()(torch.zeros(1, n)).numel() for n in (16000, 8000))
        if dims != other:
            raise AsvadvError("the encoder must give one embedding an utterance: pool its frames")
        self.centres = nn.Parameter(nn.init.xavier_normal_(torch.empty(n_classes, dims)))

    def forward(self, wavs: Tensor) -> Tensor:
        embeddings = F.normalize(self.encoder(wavs).flatten(1), dim=1)
        return F.linear(embeddings, F.normalize(self.centres, dim=1))[:, None]
