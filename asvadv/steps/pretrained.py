"""Models that a recipe takes as they come, from any source of ``asvadv.load_model``."""

import torch
from torch import Tensor, nn

from asvadv.attacks.victim import as_logits
from asvadv.errors import AsvadvError
from asvadv.loaders.base import LoadedModel, load, ready
from asvadv.padding import each_alone

__all__ = ["countermeasure", "encoder"]


def encoder(source: str | None) -> nn.Module:
    """Load a trained speaker encoder, for a recipe's setting ``encoder``.

    ``source`` is anything that ``asvadv audit --model`` takes, except a verifier that scores its
    trials itself. The recipe sets the threshold anew, on the development speakers.
    """
    model = ready(_loaded(source, "asv"))
    if getattr(model, "takes_pairs", False) or hasattr(model, "score_embeddings"):
        raise AsvadvError(
            f"{source}: scores its trials itself, and the recipe stores embeddings and takes "
            "their cosine; asvadv audit takes such a model"
        )
    return model


def countermeasure(source: str | None, n_classes: int = 2) -> nn.Module:
    """Load a trained countermeasure that takes waveforms, for a recipe's setting ``model``.

    ``source`` is anything that ``asvadv audit --model`` takes. If it has a threshold, that is
    subtracted from the bona fide logit, so that the larger logit decides. ``n_classes`` is ignored.
    """
    loaded = _loaded(source, "cm")
    return _AtThreshold(ready(loaded), loaded.threshold) if loaded.threshold else ready(loaded)


def _loaded(source: str | None, task: str) -> LoadedModel:
    if not source:
        raise AsvadvError(
            "no trained model is named: set pretrained_source, or hardened_source for the system "
            "hardened, to anything that asvadv audit --model takes"
        )
    return load(str(source), task)


class _AtThreshold(nn.Module):
    def __init__(self, model: nn.Module, threshold: float) -> None:
        super().__init__()
        self.model, self.threshold = model, threshold

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        logits = as_logits(torch.cat(each_alone(self.model, wavs, lengths)), len(wavs))
        return torch.stack([logits[:, 0], logits[:, 1] - self.threshold], 1)
