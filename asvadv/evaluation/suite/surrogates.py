"""The models that an attacker has in place of the victim's, as one model to differentiate."""

from collections.abc import Sequence

import torch
from torch import Tensor

from asvadv.evaluation import judging
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.system import System
from asvadv.threats import Batch, Example
from asvadv.threats.base import Model
from asvadv.threats.batch import ENROLMENT, Inputs

# A frame's hop. An attack that holds at any offset does not lean on the surrogate's framing.
_MAX_SHIFT = 160


class Surrogates:
    """The mean of their logits, each in units of its range over the ``probed`` examples."""

    def __init__(
        self, systems: Sequence[System], examples: ExampleSet, probed: Sequence[Example]
    ) -> None:
        self.systems, self._examples, self._ranges = systems, examples, []
        for system in systems:
            singles = (examples.single(system, each) for each in probed)
            logits = torch.cat([judging.verdict(system, each).outputs for each in singles])
            self._ranges.append(float(logits.max() - logits.min()) or 1.0)

    def for_attack(self, batch: Batch) -> tuple[Model, Batch]:
        """Each surrogate has its own embedding of a trial's enrolment."""
        for system in self.systems if ENROLMENT in batch.inputs else ():
            seen = self._examples.seen_by(system, batch, attacking=True)
            batch = batch.with_inputs({system.name: seen.inputs[ENROLMENT]})
        return self._logits, batch

    def _logits(self, inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
        found = []
        for system, unit in zip(self.systems, self._ranges, strict=True):
            wavs = inputs["audio"]
            shifts = min(_MAX_SHIFT, 1 + wavs.shape[1] // 100)
            own = {"audio": wavs.roll(int(torch.randint(shifts, ())), 1)}
            own |= {ENROLMENT: inputs[system.name]} if system.name in inputs else {}
            found.append(system(own, lengths) / unit)
        return torch.stack(found).mean(0)
