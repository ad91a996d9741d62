"""One pass through the model and back: the objective and its gradient, as cheaply as is safe."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from asvadv.attacks.budget import along_batch
from asvadv.attacks.candidates import Candidates, Probe
from asvadv.attacks.kernels import QuickKernels, is_compiled
from asvadv.attacks.objectives import Objective
from asvadv.attacks.problem import Problem
from asvadv.attacks.soft_log import SoftLog
from asvadv.devices import random_state
from asvadv.errors import AsvadvError

HALF_PRECISIONS = {"bf16": torch.bfloat16, "fp16": torch.float16}
# Of the largest logit: what the quick kernels may change, in full and in half precision.
_TOLERANCE, _HALF_TOLERANCE = 1e-3, 0.2
# The size of the gradient at the logits, which leaves fp16 room on both sides.
_FP16_SCALE = 64.0
_ZERO = (
    "the gradient is zero for some examples, so they may look more robust than they are; does the "
    "model round, clip or saturate?"
)
_NOT_FINITE = (
    "the gradient for '{}' is not finite; those values were not followed, so the attack may be too "
    "weak"
)
# Whether the quick kernels suit a model, once that is known.
_suited: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


class NonFiniteGradientWarning(RuntimeWarning):
    """Some of a gradient was NaN or infinite, and was not followed."""


@dataclass
class Passes:
    """The passes of one run. They never wait for the device, so ``warn`` must follow them.

    While ``spares_fooled`` is set, a batch that is fooled throughout gets no backward pass.
    ``looks_always`` says that a step costs so much that waiting for a GPU's verdict is worth it.
    """

    objective: Objective
    draws: int
    precision: str
    quick_kernels: bool
    soft_log: SoftLog | None
    spares_fooled: bool = False
    looks_always: bool = False
    _is_checked: bool = False
    _faults: dict[str, Tensor] = field(default_factory=dict)

    def probe(
        self, problem: Problem, points: dict[str, Tensor], step: int, needs_gradient: bool
    ) -> Probe:
        """The draws come in turn, so that they cost no memory. All of them must be fooled."""
        total = self._draw(problem, points, step, needs_gradient)
        for _ in range(self.draws - 1):
            more = self._draw(problem, points, step, needs_gradient)
            total.found.fooled &= more.found.fooled
            total.found.value = total.found.value + more.found.value
            total.gradients = list(map(torch.add, total.gradients, more.gradients))
        return total

    def confirmed(self, problem: Problem, found: Candidates) -> Candidates:
        """Half precision may find the way, but the model as it is gives the verdict."""
        if self.precision not in HALF_PRECISIONS:
            return found
        is_quick = self.quick_kernels and self._is_checked
        with QuickKernels(forward=True) if is_quick else nullcontext():
            exact = replace(self, precision="fp32").probe(problem, found.points, 1, False)
        return replace(found, fooled=exact.found.fooled)

    def warn(self) -> None:
        """Of what was wrong with the gradients."""
        flags = torch.stack([*self._faults.values()]).tolist() if self._faults else []
        for text in (text for text, flag in zip(self._faults, flags, strict=True) if flag):
            kind = RuntimeWarning if text == _ZERO else NonFiniteGradientWarning
            warnings.warn(text, kind, stacklevel=3)
        self._faults.clear()

    def _draw(
        self, problem: Problem, points: dict[str, Tensor], step: int, needs_gradient: bool
    ) -> Probe:
        # On a GPU the usual layout is the quicker one in full precision.
        gains = problem.goal.labels.device.type == "cpu" or self.precision in HALF_PRECISIONS
        if needs_gradient and gains and self.quick_kernels:
            if probe := self._quickly(problem, points, step):
                return probe
            self.quick_kernels = False
        return self._pass(problem, points, step, needs_gradient, nullcontext())

    def _quickly(self, problem: Problem, points: dict[str, Tensor], step: int) -> Probe | None:
        """None if the model fails with the quick kernels, or gives other logits.

        The check draws the same random numbers, so that a run is the same with and without it.
        """
        model, kernels, known = problem.model, QuickKernels(), None
        if not self._is_checked:
            with suppress(TypeError):  # not every callable has weak references
                known = _suited.get(model)
            if known is False or is_compiled(model):
                return None
        rewind = random_state(problem.goal.labels.device)
        try:
            probe = self._pass(problem, points, step, True, kernels)
        except torch.OutOfMemoryError:
            raise
        except Exception:  # if the fault is the model's own, the plain pass will show it
            if not kernels.exchanges:
                raise
            rewind()
            return None
        self.quick_kernels = kernels.exchanges > 0
        if self.quick_kernels and not (self._is_checked or known):
            rewind()
            plain = self._pass(problem, points, step, False, nullcontext()).logits
            share = _HALF_TOLERANCE if self.precision in HALF_PRECISIONS else _TOLERANCE
            size = plain.nan_to_num(0, 0, 0).abs().max()
            known = bool((probe.logits - plain).nan_to_num(0).abs().max() <= share * size)
            with suppress(TypeError):
                _suited[model] = known
            if not known:
                rewind()
                return None
        self._is_checked = True
        return probe

    def _pass(
        self,
        problem: Problem,
        points: dict[str, Tensor],
        step: int,
        needs_gradient: bool,
        kernels: Any,
    ) -> Probe:
        leaves = {name: p.detach().requires_grad_(needs_gradient) for name, p in points.items()}
        device, half = problem.goal.labels.device.type, HALF_PRECISIONS.get(self.precision)
        gradients = []
        with torch.set_grad_enabled(needs_gradient):
            with torch.autocast(device, half) if half else nullcontext(), kernels:
                logits = problem.logits(leaves)
            with torch.autocast(logits.device.type, enabled=False):
                value = problem.values(self.objective, logits)
                fooled = self.objective.fooled(logits.detach(), problem.goal)
                if needs_gradient and not (self.spares_fooled and fooled.all()):
                    if self.soft_log:
                        self.soft_log.soften(problem, logits, step)
                    gradients = self._gradients(value.sum(), logits, leaves)
        if step == 0 and gradients:
            moves = torch.stack([gradient.flatten(1).any(1) for gradient in gradients]).any(0)
            self._note(_ZERO, (~moves & ~fooled).any())
        return Probe(Candidates(points, fooled, value.detach()), logits.detach(), gradients)

    def _gradients(self, total: Tensor, logits: Tensor, leaves: dict[str, Tensor]) -> list[Tensor]:
        found: Sequence[Tensor | None] = [None] * len(leaves)
        if total.requires_grad and self.precision == "fp16":
            found = _scaled_gradients(total, logits, list(leaves.values()))
        elif total.requires_grad:
            found = torch.autograd.grad(total, list(leaves.values()), allow_unused=True)
        gradients = []
        for name, gradient in zip(leaves, found, strict=True):
            if gradient is None:
                raise AsvadvError(
                    f"no gradient reaches '{name}': the model ignores it, detaches it, "
                    "or runs under no_grad"
                )
            self._note(_NOT_FINITE.format(name), ~gradient.sum().isfinite())
            gradients.append(gradient.nan_to_num(0.0, 0.0, 0.0))
        return gradients

    def _note(self, fault: str, flag: Tensor) -> None:
        self._faults[fault] = self._faults[fault] | flag if fault in self._faults else flag


def _scaled_gradients(total: Tensor, logits: Tensor, leaves: list[Tensor]) -> list[Tensor | None]:
    """A confident model's gradient would underflow in fp16, so each example's is scaled up."""
    [slope] = torch.autograd.grad(total, logits)
    scale = _FP16_SCALE / slope.abs().amax(1).clamp_min(1e-30)
    found = torch.autograd.grad(logits, leaves, slope * scale[:, None], allow_unused=True)
    return [each if each is None else each / along_batch(scale, each) for each in found]
