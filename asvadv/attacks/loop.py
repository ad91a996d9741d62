"""The one gradient loop."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from asvadv.attacks.budget import along_batch
from asvadv.attacks.objectives import Objective
from asvadv.attacks.problem import Problem
from asvadv.attacks.soft_log import SoftLog
from asvadv.attacks.step_rules import StepRule
from asvadv.attacks.victim import check_labels
from asvadv.errors import AsvadvError


class NonFiniteGradientWarning(RuntimeWarning):
    """Some of a gradient was NaN or infinite, and was not followed."""


@dataclass
class Candidates:
    """A point for each example, whether it fools the model, and its objective."""

    points: dict[str, Tensor]
    fooled: Tensor
    value: Tensor

    def select(self, rows: Tensor) -> "Candidates":
        points = {name: point[rows] for name, point in self.points.items()}
        return Candidates(points, self.fooled[rows], self.value[rows])

    def best_of(self, other: "Candidates") -> "Candidates":
        """Per example: a point that fools the model, then the higher objective."""
        wins = torch.where(other.fooled == self.fooled, other.value > self.value, other.fooled)
        return self.mixed(other, wins)

    def mixed(self, other: "Candidates", wins: Tensor) -> "Candidates":
        """``other``'s examples where ``wins`` is true, and these elsewhere."""
        points = {
            name: torch.where(along_batch(wins, point), other.points[name], point)
            for name, point in self.points.items()
        }
        fooled = torch.where(wins, other.fooled, self.fooled)
        return Candidates(points, fooled, torch.where(wins, other.value, self.value))

    def with_rows(self, rows: Tensor, source: "Candidates", chosen: Tensor) -> "Candidates":
        """A copy whose ``rows[chosen]`` hold the ``chosen`` examples of ``source``."""

        def put(old: Tensor, new: Tensor) -> Tensor:
            return old.index_copy(0, rows[chosen], new[chosen].to(old.dtype))

        points = {name: put(old, source.points[name]) for name, old in self.points.items()}
        return Candidates(points, put(self.fooled, source.fooled), put(self.value, source.value))


@dataclass
class Probe:
    """The current points, and the gradient there unless no step follows."""

    found: Candidates
    gradients: list[Tensor]

    def select(self, rows: Tensor) -> "Probe":
        return Probe(self.found.select(rows), [gradient[rows] for gradient in self.gradients])

    def unless_better(self, later: "Probe") -> "Probe":
        """Per example: ``later`` if its objective is higher, else this."""
        gains = later.found.value > self.found.value
        gradients = [
            torch.where(along_batch(gains, new), new, old)
            for new, old in zip(later.gradients, self.gradients, strict=False)
        ]
        return Probe(self.found.mixed(later.found, gains), gradients)


@dataclass
class Ascent:
    """Gradient ascent on an objective, from given starting points."""

    objective: Objective
    steps: int
    only_improving: bool
    draws: int
    keeps_best: bool
    uses_gradient: bool
    in_bf16: bool
    soft_log: SoftLog | None
    keeps_smallest: bool
    shrink: float

    def last_point(self, problem: Problem, step_rules: dict[str, StepRule]) -> dict[str, Tensor]:
        """Take every step, and spend nothing on judging where it led."""
        for step in range(self.steps):
            self._advance(step_rules, self._probe(problem, _points(step_rules), step, True))
        return _points(step_rules)

    def milestones(
        self,
        problem: Problem,
        step_rules: dict[str, StepRule],
        at: Collection[int],
        settled: Candidates,
        stop_when_fooled: bool,
    ) -> Iterator[tuple[int, Candidates]]:
        """The candidates after each number of steps in ``at``.

        With ``stop_when_fooled``, an example keeps the first point that fools the model
        and leaves the batch, and those fooled in ``settled`` are not attacked at all.
        """
        rows = torch.arange(len(settled.fooled), device=settled.fooled.device)
        active = ~settled.fooled if stop_when_fooled else torch.ones_like(settled.fooled)
        last = max(at)
        kept: Probe | None = None
        best: Candidates | None = None
        for step in range(last + 1):
            if not active.any():
                yield from ((later, settled) for later in at if later >= step)
                return
            if not active.all():
                problem = problem.select(active)
                step_rules = {name: rule.select(active) for name, rule in step_rules.items()}
                kept = kept.select(active) if kept else None
                best = best.select(active) if best else None
                rows, active = rows[active], active[active]
            probe = self._probe(
                problem, _points(step_rules), step, step < last and self.uses_gradient
            )
            if stop_when_fooled and probe.found.fooled.any():
                probe.found = self._confirmed(problem, probe.found)
            if self.only_improving:
                probe = kept = kept.unless_better(probe) if kept else probe
            here = probe.found
            if self.keeps_smallest:
                [(name, rule)] = step_rules.items()
                size = rule.budget.size(here.points[name]).flatten().to(here.value)
                here = replace(here, value=torch.where(here.fooled, -size, here.value))
            if self.keeps_best or self.keeps_smallest:
                here = best = best.best_of(here) if best else here
            if step in at:
                yield step, settled.with_rows(rows, self._confirmed(problem, here), active)
            if stop_when_fooled and (fallen := active & here.fooled).any():
                settled = settled.with_rows(rows, here, fallen)
                active = active & ~fallen
            if step < last:
                self._advance(step_rules, probe)
                if self.shrink and kept:  # the next point, within a smaller budget, replaces it
                    kept.found.value = kept.found.value.masked_fill(kept.found.fooled, -torch.inf)

    def _advance(self, step_rules: dict[str, StepRule], probe: Probe) -> None:
        gradients = probe.gradients or [torch.empty(0)] * len(step_rules)
        for (name, rule), gradient in zip(step_rules.items(), gradients, strict=True):
            rule.point = probe.found.points[name]
            if self.shrink:
                rule.shrink(probe.found.fooled, 1 - self.shrink)
            rule.advance(gradient, probe.found.value)

    def _confirmed(self, problem: Problem, found: Candidates) -> Candidates:
        """Half precision may find the way, but the model as it is gives the verdict."""
        if not self.in_bf16:
            return found
        exact = replace(self, in_bf16=False)._probe(problem, found.points, self.steps, False)
        return replace(found, fooled=exact.found.fooled)

    def _probe(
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

    def _draw(
        self, problem: Problem, points: dict[str, Tensor], step: int, needs_gradient: bool
    ) -> Probe:
        leaves = {name: p.detach().requires_grad_(needs_gradient) for name, p in points.items()}
        gradients = []
        with torch.set_grad_enabled(needs_gradient):
            device = problem.goal.labels.device.type
            with torch.autocast(device, torch.bfloat16) if self.in_bf16 else nullcontext():
                logits = problem.logits(leaves)
            if step == 0:
                check_labels(problem.goal.labels, logits.shape[1])
            with torch.autocast(logits.device.type, enabled=False):
                value = problem.values(self.objective, logits)
                if needs_gradient:
                    if self.soft_log:
                        self.soft_log.soften(problem, logits, step)
                    gradients = _gradients(value.sum(), leaves)
        fooled = self.objective.fooled(logits.detach(), problem.goal)
        if step == 0 and gradients:
            moves = torch.stack([gradient.flatten(1).any(1) for gradient in gradients]).any(0)
            if (~moves & ~fooled).any():
                warnings.warn(
                    "the gradient is zero for some examples, so they may look more robust than "
                    "they are; does the model round, clip or saturate?",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return Probe(Candidates(points, fooled, value.detach()), gradients)


def _points(step_rules: dict[str, StepRule]) -> dict[str, Tensor]:
    return {name: rule.point for name, rule in step_rules.items()}


def _gradients(total: Tensor, leaves: dict[str, Tensor]) -> list[Tensor]:
    found: Sequence[Tensor | None] = [None] * len(leaves)
    if total.requires_grad:
        found = torch.autograd.grad(total, list(leaves.values()), allow_unused=True)
    gradients = []
    for name, gradient in zip(leaves, found, strict=True):
        if gradient is None:
            raise AsvadvError(
                f"no gradient reaches '{name}': the model ignores it, detaches it, "
                "or runs under no_grad"
            )
        if not gradient.sum().isfinite():
            warnings.warn(
                f"the gradient for '{name}' is not finite; those values were not followed, "
                "so the attack may be too weak",
                NonFiniteGradientWarning,
                stacklevel=2,
            )
            gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
        gradients.append(gradient)
    return gradients
