"""Finding the logits or the embeddings among all that a model returns."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asvadv.errors import AsvadvError, some_of

# By falling preference, since a model that gives logits often gives probabilities too.
_NAMES = {
    "logits": ("logit", "score", "prob|posterior"),
    "scores": ("score|llr|similarit", "logit"),
    "embeddings": ("emb|x_?vector",),
}
# For each level of nesting, the entry's position and its key.
Place = tuple[tuple[int, str], ...]


class OutputChoice:
    """Takes the entry that ``given`` names, or else the only one that fits.

    ``wanted`` is "logits", "scores", "embeddings", or None for any of them. An example has at most
    ``max_values`` of those. The first call chooses, and adds a sentence to ``notes``.
    """

    def __init__(
        self, wanted: str | None, max_values: float, given: str | int | None, notes: list[str]
    ) -> None:
        self.wanted, self.max_values, self.notes = wanted, max_values, notes
        self.given = None if given is None else str(given)
        self.chosen: Place | None = None

    def __call__(self, outputs: Any, rows: int) -> Tensor:
        if self.chosen is None:
            self.chosen = self._choose(outputs, rows)
        for position, _ in self.chosen:
            outputs = _entries(outputs)[position][1]
        return outputs if isinstance(outputs, Tensor) else as_tensor(outputs)

    def _choose(self, outputs: Any, rows: int) -> Place:
        if self.given is not None and (place := _named(outputs, self.given)) is not None:
            return place
        found = dict(_arrays(outputs))
        if not found:
            raise AsvadvError(
                f"the model must return a tensor of {self.wanted or 'logits or embeddings'}, "
                f"not {type(outputs).__name__}"
            )
        listing = some_of((f"{_label(k) or 0} {tuple(v.shape)}" for k, v in found.items()), 8)
        if self.given is not None:
            raise AsvadvError(f"--output {self.given}: the model's outputs are {listing}")
        if len(found) == 1 and not self._is_named_otherwise(only := next(iter(found))):
            return only
        fitting = [place for place, values in found.items() if self._fits(values, rows)]
        fitting = [place for place in fitting if not self._is_named_otherwise(place)]
        for pattern in _NAMES[self.wanted or "logits"] if self.wanted else ():
            if named := [place for place in fitting if re.search(pattern, _label(place).lower())]:
                fitting = named
                break
        if len(fitting) != 1:
            raise AsvadvError(
                f"{'several' if fitting else 'none'} of the model's outputs could be its "
                f"{self.wanted or 'logits or embeddings'}; choose with --output among {listing}"
            )
        self.notes.append(
            f"Of the model's outputs, {listing}, '{_label(fitting[0])}' was taken for its "
            f"{self.wanted or 'answer'}; --output chooses another."
        )
        return fitting[0]

    def _fits(self, values: Tensor, rows: int) -> bool:
        sizes = [size for size in values.shape[1:] if size > 1]
        is_long_enough = sizes or self.wanted != "embeddings"
        is_vector = len(sizes) < 2 and is_long_enough and sum(sizes) <= self.max_values
        return bool(values.is_floating_point() and values.shape[:1] == (rows,) and is_vector)

    def _is_named_otherwise(self, place: Place) -> bool:
        other = (
            "logit" if self.wanted == "embeddings" else "^emb|hidden" if self.wanted else "hidden"
        )
        return bool(re.search(f"{other}|^loss|attention", _label(place).lower()))


def as_tensor(values: Any) -> Tensor:
    """Torch takes no array with a negative stride, as ``scores[:, ::-1]`` has."""
    is_reversed = isinstance(values, np.ndarray) and min(values.strides, default=0) < 0
    return torch.as_tensor(values.copy() if is_reversed else values)


def _entries(outputs: Any) -> list[tuple[str, Any]]:
    if isinstance(outputs, Mapping):
        return [(str(key), value) for key, value in outputs.items()]
    if dataclasses.is_dataclass(outputs):
        return [(each.name, getattr(outputs, each.name)) for each in dataclasses.fields(outputs)]
    if isinstance(outputs, tuple | list) and not _is_array(outputs):
        return list(
            zip(map(str, getattr(outputs, "_fields", range(len(outputs)))), outputs, strict=True)
        )
    return []


def _is_array(value: Any) -> bool:
    if isinstance(value, list):  # as ``tolist`` gives
        return bool(value) and all(isinstance(v, Real | list) and _is_array(v) for v in value)
    return isinstance(value, Tensor | Real) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
    )


def _arrays(outputs: Any, place: Place = ()) -> Iterator[tuple[Place, Tensor]]:
    if _is_array(outputs):
        yield place, as_tensor(outputs)
    for position, (key, value) in enumerate(_entries(outputs)):
        yield from _arrays(value, (*place, (position, key)))


def _named(outputs: Any, given: str) -> Place | None:
    """The place of a key or a position, or of several with dots between them."""
    entries = _entries(outputs)
    if not entries:
        return () if _is_array(outputs) and given in ("", "0", "-1") else None
    by_key = [(n, key) for n, (key, _) in enumerate(entries)]
    by_position = [(n, str(each)) for n, _ in by_key for each in (n, n - len(entries))]
    for position, name in by_key + by_position:
        key, value = entries[position]
        if f"{given}.".startswith(f"{name}."):
            rest = _named(value, given[len(name) + 1 :])
            if rest is not None:
                return (position, key), *rest
    return None


def _label(place: Place) -> str:
    return ".".join(key for _, key in place)
