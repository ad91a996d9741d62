"""Which examples may share a pass through a system, without any change to their outputs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from math import prod
from typing import Any, TypeVar

import torch

from asvadv.attacks.kernels import QuickKernels, is_compiled
from asvadv.errors import AsvadvError
from asvadv.evaluation import judging
from asvadv.evaluation.extension import Extension
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.system import System
from asvadv.threats import Batch

_Item = TypeVar("_Item")
Shapes = Mapping[str, Sequence[int]]

# Input values in a batch: 8 s of audio on a CPU, and elsewhere 131 s unless more are known to fit.
_MAX_VALUES_ON_CPU, _MAX_VALUES = 2**17, 2**21
# A pass through hundreds of small layers, as in CAM++, costs a CPU much whatever the batch holds.
_MANY_MODULES, _FEW_WEIGHTS, _MAX_VALUES_IF_DEEP = 500, 10**7, 2**19
# On a GPU so many batches are attacked together, so that their survivors still fill one.
_BATCHES_IN_A_CHUNK = 8
# In samples. A model with a fixed input is taken to need no more.
_LONGEST_FIXED_INPUT = 2**18
_VERDICT_TOLERANCE = judging.TOLERANCE / 10


def shapes_of(single: Batch) -> Shapes:
    return {name: values.shape for name, values in single.inputs.items()}


@dataclass
class Batching:
    """``pads`` allows unlike lengths in a batch, and ``judges`` allows verdicts on whole batches.

    A CPU gains nothing from either. There ``quick_kernels`` may allow verdicts through those.
    """

    max_values: int = _MAX_VALUES_ON_CPU
    batches_in_a_chunk: int = 1
    pads: bool = False
    judges: bool = False
    quick_kernels: bool = False

    @classmethod
    def probe(cls, system: System, singles: Sequence[Batch]) -> "Batching":
        """Try a batch of these. A model with a fixed input gets its ``extension`` here."""
        if singles[0].inputs["audio"].is_cpu:
            return cls(_MAX_VALUES_IF_DEEP) if _has_many_small_layers(system) else cls()
        found = cls(_MAX_VALUES, _BATCHES_IN_A_CHUNK)
        if len(singles) < 2 or system.frame_rate:
            return found
        alone, joined = _alone(system, singles), Batch.join(singles)
        if joined.lengths is not None and not system.takes_lengths:
            system.extension = _extension(system, joined, alone)
        if judging.batch_outputs(system, joined, alone) is None:
            return found
        exact = judging.batch_outputs(system, joined, alone, _VERDICT_TOLERANCE) is not None
        repeats = _agree(alone, _alone(system, singles, "again"))
        judges = exact and repeats and not system.stages
        return replace(found, pads=joined.lengths is not None, judges=judges)

    def try_quick_kernels(self, system: System, singles: Sequence[Batch]) -> None:
        """Judge through them from now on, if they give these examples the same outputs."""
        if system.stages or not singles[0].inputs["audio"].is_cpu or is_compiled(system):
            return
        with suppress(AsvadvError):
            with QuickKernels(forward=True) as kernels:
                quick = _alone(system, singles)
            self.quick_kernels = kernels.exchanges > 0 and _agree(_alone(system, singles), quick)

    def kernels(self) -> AbstractContextManager[Any]:
        """For passes that take no gradient."""
        return QuickKernels(forward=True) if self.quick_kernels else nullcontext()

    def verified(self, system: System, singles: Sequence[Batch]) -> "Batching":
        """Itself, if each row of these examples' batches is what that example gives alone."""
        if self.judges:
            return self

        def agrees(group: Sequence[Batch]) -> bool:
            if len(group) == 1:
                return True
            alone = _alone(system, group)
            return judging.batch_outputs(system, Batch.join(group), alone) is not None

        return self if all(self.in_groups(singles, shapes_of, agrees)) else Batching(0)

    def chunks(self, items: Iterable[_Item], shapes: Callable[[_Item], Shapes]) -> Iterator[Any]:
        """Lists of neighbours that are attacked together."""
        return self._neighbours(items, shapes, self.batches_in_a_chunk * self.max_values)

    def in_groups(
        self,
        items: Sequence[_Item],
        shapes: Callable[[_Item], Shapes],
        work: Callable[[list[_Item]], Any],
    ) -> list[Any]:
        """``work`` for each batch. When memory runs out, batches are halved from then on."""
        left, found = sorted(items, key=lambda each: _size(shapes(each))), []
        while left:
            group = next(self._neighbours(left, shapes, self.max_values))
            try:
                found.append(work(group))
            except torch.OutOfMemoryError:
                if len(group) == 1:
                    raise
                self.max_values = len(group) * _size(shapes(group[-1])) // 2
            else:
                del left[: len(group)]
        return found

    def verdicts(
        self, system: System, singles: Sequence[Batch], clean: Sequence[Outcome] = ()
    ) -> list[Outcome]:
        """As a file of each would be judged. Give the ``clean`` outcomes if they are attacked."""

        def alone(row: int) -> Outcome:
            response = judging.verdict(system, singles[row], check=not clean)
            return judging.judge(system, singles[row], response, clean[row : row + 1])[0]

        def together(rows: list[int]) -> None:
            joined = Batch.join([singles[row] for row in rows])
            with self.kernels():
                response = judging.verdict(system, joined, check=False)
            outputs, before = response.outputs.cpu(), [clean[row] for row in rows] if clean else ()
            judged = judging.judge(system, joined, response._replace(outputs=outputs), before)
            # What is not finite, or so close that rounding may decide, is judged plainly.
            top = outputs.topk(2).values
            is_clear = top[:, 0] - top[:, 1] > 2 * _VERDICT_TOLERANCE * outputs.abs().max()
            found.update((r, o) for r, o, ok in zip(rows, judged, is_clear, strict=True) if ok)

        found: dict[int, Outcome] = {}
        if self.judges and len(singles) > 1:
            self.in_groups(range(len(singles)), lambda row: shapes_of(singles[row]), together)
        for row in range(len(singles) if self.quick_kernels else 0):
            with suppress(AsvadvError):  # if the fault is the model's own, it comes again below
                together([row])
        return [found.get(row) or alone(row) for row in range(len(singles))]

    def _neighbours(
        self, items: Iterable[_Item], shapes: Callable[[_Item], Shapes], limit: int
    ) -> Iterator[list[_Item]]:
        group: list[_Item] = []
        kind, widest = None, 0
        for item in items:
            own = shapes(item)
            own_kind = [tuple(own[name]) for name in own if not (self.pads and name == "audio")]
            if group and (own_kind != kind or (len(group) + 1) * max(widest, _size(own)) > limit):
                yield group
                group, widest = [], 0
            group.append(item)
            kind, widest = own_kind, max(widest, _size(own))
        if group:
            yield group


def _has_many_small_layers(system: System) -> bool:
    weights = sum(each.numel() for each in system.parameters())
    return len(list(system.modules())) >= _MANY_MODULES and weights <= _FEW_WEIGHTS


def _size(shapes: Shapes) -> int:
    return max(map(prod, shapes.values()))


def _alone(system: System, singles: Sequence[Batch], draw: str = "verdict") -> torch.Tensor:
    responses = (judging.respond(system, e, f"{draw} {e.examples[0].key}") for e in singles)
    return torch.cat([each.outputs for each in responses])


def _agree(outputs: torch.Tensor, others: torch.Tensor) -> bool:
    return bool((outputs - others).abs().max() <= _VERDICT_TOLERANCE * outputs.abs().max())


@torch.no_grad()
def _extension(system: System, joined: Batch, alone: torch.Tensor) -> Extension | None:
    """How the model extends a short input, if it ignores all beyond a fixed length."""
    width = max(joined.inputs["audio"].shape[1], _LONGEST_FIXED_INPUT)
    for repeats in False, True:
        system.extension = Extension(width, repeats)
        wavs = system.extension.of(joined.inputs["audio"], joined.lengths)
        longer = torch.cat([wavs, torch.ones_like(wavs[:, : width // 8])], 1)
        if judging.batch_outputs(system, joined, alone, _VERDICT_TOLERANCE) is not None:
            ignored = judging.batch_outputs(
                system, replace(joined, lengths=None).with_inputs({"audio": longer}), alone
            )
            if ignored is not None:
                return system.extension
    return None
