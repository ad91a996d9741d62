"""The gradient loop."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from asvadv.attacks.candidates import Candidates, Probe
from asvadv.attacks.hope import Hope
from asvadv.attacks.passes import HALF_PRECISIONS, Passes
from asvadv.attacks.problem import Problem
from asvadv.attacks.step_rules import StepRule
from asvadv.devices import sent_to

# To ask a GPU which examples are done stalls it. So that happens once early, and then seldom.
_FIRST_LOOK, _LOOK_PERIOD = 4, 25


@dataclass
class Ascent:
    """Gradient ascent on an objective, from given starting points.

    With ``stops``, an example keeps the first point that fools the model, and leaves the batch.
    """

    passes: Passes
    steps: int
    uses_gradient: bool
    only_improving: bool
    keeps_best: bool
    keeps_smallest: bool
    shrink: float
    stops: bool
    gives_up: bool

    def last_point(self, problem: Problem, step_rules: dict[str, StepRule]) -> dict[str, Tensor]:
        """Take every step, and spend nothing on judging where it led."""
        for step in range(self.steps):
            self._advance(step_rules, self.passes.probe(problem, _points(step_rules), step, True))
        self.passes.warn()
        return _points(step_rules)

    def milestones(
        self,
        problem: Problem,
        step_rules: dict[str, StepRule],
        at: Collection[int],
        settled: Candidates | None,
    ) -> list[tuple[int, Candidates]]:
        """The candidates after each number of steps in ``at``.

        Those that are fooled in ``settled`` are not attacked at all.
        """
        if settled is None:
            fooled = torch.zeros_like(problem.rows, dtype=torch.bool)
            points = _points(step_rules)
            settled = Candidates(points, fooled, fooled.to(next(iter(points.values())).dtype))
        found = list(self._walk(problem, step_rules, at, settled))
        self.passes.warn()
        return found

    def _walk(
        self,
        problem: Problem,
        step_rules: dict[str, StepRule],
        at: Collection[int],
        settled: Candidates,
    ) -> Iterator[tuple[int, Candidates]]:
        active, last = ~settled.fooled, max(at)
        on_host = looks = active.device.type == "cpu" or self.passes.looks_always
        hope = Hope(self.steps) if self.gives_up else None
        is_single = self.passes.draws == 1 and not self.only_improving
        self.passes.spares_fooled = self.stops and on_host and is_single
        kept: Probe | None = None
        best: Candidates | None = None
        for step in range(last + 1):
            if self.stops and looks and not (left := active.cpu()).all():
                if not left.any():
                    yield from ((later, settled) for later in at if later >= step)
                    return
                rows = sent_to(left.nonzero()[:, 0], active.device)
                problem, active = problem.select(rows), active[rows]
                step_rules = {name: rule.select(rows) for name, rule in step_rules.items()}
                kept, best = kept and kept.select(rows), best and best.select(rows)
                hope = hope and hope.select(rows)
            needs_gradient = step < last and self.uses_gradient
            probe = self.passes.probe(problem, _points(step_rules), step, needs_gradient)
            if self.only_improving:
                probe = kept = kept.unless_better(probe) if kept else probe
            here = self._sized(probe.found, step_rules)
            if self.keeps_best or self.keeps_smallest:
                here = best = best.best_of(here) if best else here
            looks = on_host or step == _FIRST_LOOK or (step > 0 and step % _LOOK_PERIOD == 0)
            is_exact = self.passes.precision not in HALF_PRECISIONS
            if step in at or (self.stops and looks and not (on_host and not here.fooled.any())):
                here, is_exact = self.passes.confirmed(problem, here), True
                best = here if best and self.stops else best
            if step in at:
                yield step, settled.with_rows(problem.rows, here, active)
            if self.stops:
                here = here if is_exact else replace(here, fooled=torch.zeros_like(active))
                done = here.fooled
                if hope:
                    shortfall = self.passes.objective.shortfall(probe.logits, problem.goal)
                    done = done | hope.is_lost(shortfall, step)
                if not on_host or done.any():
                    settled = settled.with_rows(problem.rows, here, active & done)
                    active = active & ~done
            if needs_gradient and not probe.gradients:
                if not active.any():
                    continue
                # Full precision did not confirm it. That may well recur, so nothing is spared now.
                self.passes.spares_fooled = False
                probe.gradients = self.passes.probe(
                    problem, probe.found.points, step, True
                ).gradients
            if step < last:
                self._advance(step_rules, probe)
                if self.shrink and kept:  # the next point, within a smaller budget, replaces it
                    kept.found.value = kept.found.value.masked_fill(kept.found.fooled, -torch.inf)

    def _sized(self, found: Candidates, step_rules: dict[str, StepRule]) -> Candidates:
        """Where the smallest change is wanted, a successful point is as good as it is small."""
        if not self.keeps_smallest:
            return found
        [(name, rule)] = step_rules.items()
        size = rule.budget.size(found.points[name]).flatten().to(found.value)
        return replace(found, value=torch.where(found.fooled, -size, found.value))

    def _advance(self, step_rules: dict[str, StepRule], probe: Probe) -> None:
        gradients = probe.gradients or [torch.empty(0)] * len(step_rules)
        for (name, rule), gradient in zip(step_rules.items(), gradients, strict=True):
            rule.point = probe.found.points[name]
            if self.shrink:
                rule.shrink(probe.found.fooled, 1 - self.shrink)
            rule.advance(gradient, probe.found.value)


def _points(step_rules: dict[str, StepRule]) -> dict[str, Tensor]:
    return {name: rule.point for name, rule in step_rules.items()}
