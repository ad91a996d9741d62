"""Putting adversarial examples into SpeechBrain batches, and parting the predictions again."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from speechbrain.dataio.batch import PaddedBatch, PaddedData
from torch import Tensor

from asvadv.errors import AsvadvError, suggest


def read_field(batch: Any, key: str, setting: str) -> tuple[Tensor, Tensor | None]:
    """A field's values and, if it is padded, its relative lengths."""
    fields = _fields(batch)
    if key not in fields:
        raise AsvadvError(f"{setting} is '{key}', which the batch lacks; {suggest(key, fields)}")
    field = fields[key]
    if isinstance(field, PaddedData):
        return field.data, field.lengths
    if not isinstance(field, Tensor):
        raise AsvadvError(f"{setting} is '{key}', which is not a tensor in the batch")
    return field, None


def on_device(batch: Any, device: str) -> Any:
    """The batch with its tensors on ``device``."""
    if isinstance(batch, PaddedBatch):
        return batch.to(device)
    fields = _fields(batch).items()
    return {key: value.to(device) if isinstance(value, Tensor) else value for key, value in fields}


def with_values(batch: Any, values: Mapping[str, Tensor]) -> Any:
    """A copy of the batch with other values in some fields; lengths stay."""
    fields = _fields(batch)
    changed = {
        key: fields[key]._replace(data=new) if isinstance(fields[key], PaddedData) else new
        for key, new in values.items()
    }
    return _with_fields(batch, changed, None)


def joined(first: Any, second: Any) -> Any:
    """One batch with the examples of two that have the same shapes."""
    others = _fields(second)
    fields = {key: _join(field, others[key]) for key, field in _fields(first).items()}
    return _with_fields(first, fields, 2 * len(first))


def half(predictions: Any, which: int, size: int) -> Any:
    """The predictions for the first (0) or second (1) batch of ``size`` that were joined.

    An augmenter may have stacked several copies of the joined batch.
    """
    if isinstance(predictions, Tensor) and predictions.ndim:
        if len(predictions) % (2 * size):
            raise AsvadvError(
                f"compute_forward gave {len(predictions)} rows for {size} clean and {size} "
                "adversarial examples; unequal loss weights need whole copies of the batch "
                "along axis 0"
            )
        return predictions.unflatten(0, (-1, 2, size))[:, which].flatten(0, 1)
    if isinstance(predictions, Mapping):
        return {key: half(value, which, size) for key, value in predictions.items()}
    if isinstance(predictions, tuple | list):
        parts = [half(value, which, size) for value in predictions]
        return getattr(predictions, "_make", type(predictions))(parts)
    return predictions


def _join(first: Any, second: Any) -> Any:
    if isinstance(first, Tensor):
        return torch.cat([first, second])
    if isinstance(first, PaddedData):
        return PaddedData(*map(_join, first, second))
    return [*first, *second]


def _fields(batch: Any) -> dict[str, Any]:
    if isinstance(batch, PaddedBatch):
        return {key: batch[key] for key in batch._PaddedBatch__keys}
    if isinstance(batch, Mapping):
        return dict(batch)
    raise AsvadvError(
        f"an attack needs batches with named fields (PaddedBatch or dict), "
        f"not {type(batch).__name__}"
    )


def _with_fields(batch: Any, fields: Mapping[str, Any], size: int | None) -> Any:
    if isinstance(batch, Mapping):
        return {**batch, **fields}
    changed = copy.copy(batch)
    vars(changed).update(fields)
    if size is not None:
        changed._PaddedBatch__length = size
    return changed
