"""One batch to attack: the model, its inputs by modality, and the attacker's goal."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.objectives import Goal, Objective
from asvadv.attacks.victim import as_logits
from asvadv.errors import AsvadvError, suggest
from asvadv.padding import length_argument

_ONLY = "input"


class Problem:
    """Treats a lone tensor as a mapping with one modality, so the loop knows one case."""

    def __init__(
        self,
        model: Callable[..., Any],
        inputs: Tensor | Mapping[str, Tensor],
        labels: Tensor,
        lengths: Tensor | Mapping[str, Tensor] | None,
        targeted: bool,
    ) -> None:
        self.model = model
        self._length_argument = length_argument(model)
        self._is_mapping = isinstance(inputs, Mapping)
        named = inputs if isinstance(inputs, Mapping) else {_ONLY: inputs}
        labels = torch.as_tensor(labels).reshape(-1)
        if not named or not len(labels):
            raise AsvadvError("there is nothing to attack: the batch is empty")
        for name, values in named.items():
            if not isinstance(values, Tensor) or values.shape[:1] != labels.shape:
                found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
                raise AsvadvError(
                    f"'{name}' must be a tensor with a row for each of the "
                    f"{len(labels)} labels, not {found}"
                )
        if labels.is_floating_point() and not torch.equal(labels, labels.round()):
            raise AsvadvError("labels must be class numbers, not fractions")
        self.clean = {name: values.detach() for name, values in named.items()}
        self.lengths: Tensor | dict[str, Tensor] | None = None
        if isinstance(lengths, Mapping):
            self.lengths = {name: torch.as_tensor(sizes) for name, sizes in lengths.items()}
        elif lengths is not None:
            self.lengths = torch.as_tensor(lengths)
        device = next(iter(self.clean.values())).device
        self.goal = Goal(labels.to(device, torch.long), targeted)
        self._label_range = torch.stack(labels.long().aminmax()).tolist()
        # For an objective that compares the batch: its goal and latest logits, and our rows in it.
        self._whole: tuple[Goal, Tensor] | None = None
        self.rows = torch.arange(len(labels), device=device)

    def compare_batch(self) -> None:
        """Prepare for an objective whose values depend on the clean logits, or on each other."""
        clean = self.logits({})
        self.goal = Goal(self.goal.labels, self.goal.targeted, clean)
        self._whole = self.goal, clean.clone()

    def values(self, objective: Objective, logits: Tensor) -> Tensor:
        """The objective. Examples that have left the batch still count, with their last logits."""
        if self._whole is None:
            return objective(logits, self.goal)
        goal, latest = self._whole
        together = latest.index_copy(0, self.rows, logits)
        latest.copy_(together.detach())
        return objective(together, goal)[self.rows]

    def by_modality(self, setting: Any, name: str) -> dict[str, Any]:
        """A setting for all modalities, or a mapping for some, as a mapping."""
        if not isinstance(setting, Mapping):
            return dict.fromkeys(self.clean, setting)
        if not self._is_mapping:
            raise AsvadvError(f"{name} is given by modality, but the input is a single tensor")
        for modality in setting:
            if modality not in self.clean:
                raise AsvadvError(
                    f"{name} names '{modality}', which is not an input; "
                    + suggest(modality, self.clean)
                )
        return dict(setting)

    def as_given(self, values: Mapping[str, Tensor]) -> Any:
        """Back in the caller's form: a mapping or a lone tensor."""
        return dict(values) if self._is_mapping else values[_ONLY]

    def logits(self, changed: Mapping[str, Tensor]) -> Tensor:
        """The model's logits with ``changed`` in place of the clean modalities."""
        options = {}
        if self.lengths is not None and self._length_argument:
            options[self._length_argument] = self.lengths
        outputs = self.model(self.as_given({**self.clean, **changed}), **options)
        logits, (lowest, highest) = as_logits(outputs, len(self.goal.labels)), self._label_range
        if lowest < 0 or highest >= logits.shape[1]:
            raise AsvadvError(
                f"labels run from {lowest} to {highest}, "
                f"but the model has {logits.shape[1]} classes"
            )
        return logits

    def select(self, rows: Tensor) -> "Problem":
        """The problem for some of the examples."""
        part = copy.copy(self)
        part.clean = {name: values[rows] for name, values in self.clean.items()}
        clean_logits = None if self.goal.clean_logits is None else self.goal.clean_logits[rows]
        part.goal = Goal(self.goal.labels[rows], self.goal.targeted, clean_logits)
        part.rows = self.rows[rows]
        if isinstance(self.lengths, Mapping):
            part.lengths = {name: v[rows.to(v.device)] for name, v in self.lengths.items()}
        elif self.lengths is not None:
            part.lengths = self.lengths[rows.to(self.lengths.device)]
        return part
