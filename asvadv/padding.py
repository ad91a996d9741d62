"""SpeechBrain's relative lengths as counts and masks."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError

Count = TypeVar("Count", int, Tensor)
_LENGTH_ARGUMENTS = ("lengths", "wav_lens", "wav_len", "lens")


def length_argument(model: Callable[..., Any]) -> str | None:
    """The name under which the model takes relative lengths, if it does."""
    while isinstance(model, nn.Module):
        if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
            model = model.module
        else:
            model = getattr(model, "_orig_mod", model.forward)  # torch.compile's wrapper
    try:
        parameters = inspect.signature(model).parameters
    except (TypeError, ValueError):
        return None
    return next((name for name in _LENGTH_ARGUMENTS if name in parameters), None)


def checked_lengths(lengths: Tensor, padded: Tensor) -> Tensor:
    """``absolute_lengths`` with the values checked wherever they are, so the host may wait."""
    return absolute_lengths(torch.as_tensor(lengths).cpu(), padded)


def absolute_lengths(lengths: Tensor, padded: Tensor) -> Tensor:
    """Steps on axis 1 of ``padded`` that each example really has, on ``padded``'s device.

    Only lengths on the host have their values checked: reading a GPU's would stall each call.
    """
    return _counts(lengths, padded).to(padded.device)


def counts_if_padded(lengths: Tensor | None, padded: Tensor) -> Tensor | None:
    """``absolute_lengths``, or None where the host can see that nothing is padding."""
    if lengths is None:
        return None
    counts = _counts(lengths, padded)
    is_full = counts.is_cpu and bool((counts == padded.shape[1]).all())
    return None if is_full else counts.to(padded.device)


def shortest_known(lengths: Tensor | None, padded: Tensor) -> int:
    """The shortest example's steps if the host can see them, and otherwise the padded length."""
    if lengths is None or not torch.as_tensor(lengths).is_cpu:
        return padded.shape[1]
    return min(_counts(lengths, padded).tolist(), default=padded.shape[1])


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


def frame_mask(
    count_frames: Callable[[Any], Any], lengths: Tensor | None, wavs: Tensor
) -> Tensor | None:
    """The ``length_mask`` of a front end's frames, or None as for ``counts_if_padded``."""
    samples = counts_if_padded(lengths, wavs)
    if samples is None:
        return None
    return length_mask(count_frames(samples), count_frames(wavs.shape[1]))


def clear_padding(values: Tensor, mask: Tensor | None, axis: int = -1) -> Tensor:
    """Zeros where a ``length_mask`` of ``axis`` is false. None stands for no padding."""
    if mask is None:
        return values
    shape = [len(mask)] + [1] * (values.ndim - 1)
    shape[axis] = mask.shape[1]
    return values * mask.reshape(shape).to(values.dtype)


def masked_mean(values: Tensor, mask: Tensor | None, axis: int, keepdim: bool = False) -> Tensor:
    """The mean along ``axis`` of each row's own steps; 0 for a row that has none."""
    if mask is None:
        return values.mean(axis, keepdim)
    precise = torch.promote_types(values.dtype, torch.float32)  # a sum of halves may overflow
    total = clear_padding(values, mask, axis).sum(axis, keepdim, dtype=precise)
    return (total / _steps(mask, total).clamp_min(1)).to(values.dtype)


def masked_deviation(values: Tensor, mask: Tensor | None, axis: int, offset: float = 0.0) -> Tensor:
    """The root of ``offset`` plus the unbiased variance along ``axis`` of each row's own steps."""
    # Unlike the root of a variance, ``std`` and a norm have finite gradients for constant values.
    if mask is None:
        return (values.var(axis) + offset).sqrt() if offset else values.std(axis)
    centred = clear_padding(values - masked_mean(values, mask, axis, keepdim=True), mask, axis)
    precise = torch.promote_types(values.dtype, torch.float32)
    norm = torch.linalg.vector_norm(centred, dim=axis, dtype=precise)
    deviation = norm / (_steps(mask, norm) - 1).to(precise).sqrt()
    return ((deviation.square() + offset).sqrt() if offset else deviation).to(values.dtype)


def _steps(mask: Tensor, like: Tensor) -> Tensor:
    return mask.sum(1).view(-1, *[1] * (like.ndim - 1))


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
