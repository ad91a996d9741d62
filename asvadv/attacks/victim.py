"""Reading the outputs of the model under attack."""

import torch
from torch import Tensor

from asvadv.errors import AsvadvError


def as_logits(outputs: object, batch_size: int) -> Tensor:
    """A model's outputs as ``(batch, classes)``; one score becomes the logits (0, score)."""
    if not isinstance(outputs, Tensor):
        raise AsvadvError(f"the model must return a tensor of logits, not {type(outputs).__name__}")
    logits = outputs
    if logits.ndim == 3 and logits.shape[1] == 1:  # SpeechBrain's classifiers
        logits = logits[:, 0]
    elif logits.ndim < 2:
        logits = logits.reshape(-1, 1)
    if logits.ndim != 2 or len(logits) != batch_size:
        raise AsvadvError(
            f"the model returned shape {tuple(outputs.shape)} for a batch of {batch_size}; "
            "expected (batch, classes) logits or one score an example"
        )
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    if logits.shape[1] == 1:
        return torch.cat([torch.zeros_like(logits), logits], dim=1)
    return logits
