"""SpeechBrain's relative lengths as counts and masks."""

from collections.abc import Callable

import torch
from torch import Tensor

from asvadv.errors import AsvadvError


def checked_lengths(lengths: Tensor, padded: Tensor) -> Tensor:
    """``absolute_lengths`` with the values checked wherever they are, so the host may wait."""
    return absolute_lengths(torch.as_tensor(lengths).cpu(), padded)


def absolute_lengths(lengths: Tensor, padded: Tensor) -> Tensor:
    """Steps on axis 1 of ``padded`` that each example really has, on ``padded``'s device.

    Only lengths on the host have their values checked: reading a GPU's would stall each call.
    """
    return _counts(lengths, padded).to(padded.device)


def _counts(lengths: Tensor, padded: Tensor) -> Tensor:
    lengths = torch.as_tensor(lengths)
    if lengths.shape != padded.shape[:1]:
        raise AsvadvError(f"lengths has shape {tuple(lengths.shape)} for a batch of {len(padded)}")
    if lengths.is_cpu and not bool(((lengths > 0) & (lengths <= 1)).all()):
        raise AsvadvError(
            "lengths must be relative, above 0 and at most 1: "
            "divide each example's length by the padded length"
        )
    if lengths.is_cpu and padded.ndim > 2 and padded.shape[1] == 1 and bool((lengths < 1).any()):
        raise AsvadvError(
            f"lengths count along axis 1, but the shape is {tuple(padded.shape)}: "
            "put time there, as in (batch, time, channels)"
        )
    return (lengths.float() * padded.shape[1]).round().long()


def length_mask(counts: Tensor, width: int) -> Tensor:
    """``(batch, width)`` booleans, true for the first ``counts`` steps of each row."""
    return torch.arange(width, device=counts.device) < counts[:, None]


def each_alone(
    function: Callable[[Tensor], Tensor], padded: Tensor, lengths: Tensor | None
) -> list[Tensor]:
    """Apply a function that knows nothing of padding; its results, in order, by batch.

    A batch with no padding goes through whole, and any other one example at a time.
    """
    counts = [] if lengths is None else _counts(torch.as_tensor(lengths).cpu(), padded).tolist()
    if all(count == padded.shape[1] for count in counts):
        return [function(padded)]
    return [function(row[None, :count]) for row, count in zip(padded, counts, strict=True)]
