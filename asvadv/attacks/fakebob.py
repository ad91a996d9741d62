"""FAKEBOB: the loop with a gradient that is estimated from the model's scores."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.budget import Budget, along_batch
from asvadv.attacks.candidates import Probe
from asvadv.attacks.gradient import Amounts, GradientAttack
from asvadv.attacks.objectives import SignedMargin
from asvadv.attacks.passes import Passes
from asvadv.attacks.problem import Problem
from asvadv.attacks.step_rules import StepRule
from asvadv.errors import AsvadvError

# The authors' settings. Sizes are shares of the budget, which is 0.002 for them.
_PROBE_SIZE, _FIRST_STEP, _LAST_STEP, _DECAY, _PLATEAU = 0.5, 0.5, 0.0005, 0.9, 5


class FakeBob(GradientAttack):
    """FAKEBOB (Chen and others, 2021): a black-box attack that estimates the gradient from scores.

    Each step queries the model along ``pairs`` Gaussian directions and their negatives, and at the
    current point. It takes as many steps as ``queries`` allows. The objective is by default the
    margin. See :class:`GradientAttack` for the call and the ``options``.

    Example
    -------
    >>> rounding = lambda wavs: (100 * wavs).round().mean(1) + 0.2
    >>> attack = FakeBob(eps=0.02, queries=1000, stop_when_fooled=True)
    >>> attack.run(rounding, torch.zeros(1, 100), torch.tensor([1])).fooled
    tensor([True])
    """

    needs_gradient = False

    def __init__(self, eps: Amounts, queries: int = 1000, pairs: int = 25, **options: Any) -> None:
        # The clean input is asked about before the first step, and the last point after the last.
        if pairs < 1 or queries < self.min_queries(pairs):
            raise AsvadvError(
                f"FakeBob needs 1 pair or more, and {self.min_queries(pairs)} queries for one step"
            )
        options.setdefault("objective", SignedMargin())
        super().__init__(eps, (queries - 2) // (2 * pairs + 1), **options)
        self.pairs = pairs

    @staticmethod
    def min_queries(pairs: int = 25) -> int:
        """The fewest queries that allow one step with so many ``pairs``."""
        return 2 * pairs + 3

    @property
    def is_random(self) -> bool:
        return True

    def _default_relative_step(self) -> float:
        return _FIRST_STEP

    def _passes(self, budgets: dict[str, Budget]) -> Passes:
        common = self.objective, self.draws, self.precision, False, None
        return _Estimates(*common, looks_always=True, budgets=budgets, pairs=self.pairs)

    def _step_rule(
        self,
        budget: Budget,
        step_size: Tensor,
        point: Tensor,
        generators: Sequence[torch.Generator] | None,
    ) -> StepRule:
        return _PlateauRule(budget, step_size, point)


@dataclass
class _Estimates(Passes):
    """Natural evolution strategies. No query is a larger batch than the model is known to take."""

    budgets: Mapping[str, Budget] = field(default_factory=dict)
    pairs: int = 25

    def _draw(
        self, problem: Problem, points: dict[str, Tensor], step: int, needs_gradient: bool
    ) -> Probe:
        probe = self._pass(problem, points, step, False, nullcontext())
        if not needs_gradient or (self.spares_fooled and probe.found.fooled.all()):
            return probe
        rows = torch.arange(len(problem.rows), device=problem.rows.device)
        rows = rows[~probe.found.fooled] if self.spares_fooled else rows
        asked, centres = problem.select(rows), {name: each[rows] for name, each in points.items()}
        budgets = {name: budget.select(asked.rows) for name, budget in self.budgets.items()}
        probe.gradients = [torch.zeros_like(point) for point in points.values()]
        for _ in range(self.pairs):
            offsets = {name: _offset(budget) for name, budget in budgets.items()}
            both = ({k: centres[k] + sign * v for k, v in offsets.items()} for sign in (1, -1))
            up, down = (asked.values(self.objective, asked.logits(each)) for each in both)
            for gradient, offset in zip(probe.gradients, offsets.values(), strict=True):
                gradient[rows] += along_batch((up - down).nan_to_num(0, 0, 0), offset) * offset
        return probe


def _offset(budget: Budget) -> Tensor:
    noise = budget.without_padding(torch.randn_like(budget.clean))
    return _PROBE_SIZE * budget.eps * (budget.steepest(noise) if budget.norm == "l2" else noise)


class _PlateauRule(StepRule):
    """Follows a moving average of the estimates, and halves its step where five steps lose."""

    def __init__(self, budget: Budget, step_size: Tensor, point: Tensor) -> None:
        super().__init__(budget, step_size, point)
        self._mean, self._values = torch.zeros_like(point), point.new_empty(len(point), 0)

    def advance(self, gradient: Tensor, value: Tensor) -> None:
        self._mean = gradient.lerp(self._mean, _DECAY)
        self._values = torch.cat([self._values, value[:, None].to(self._values)], 1)[:, -_PLATEAU:]
        if self._values.shape[1] == _PLATEAU:
            loses = self._values[:, -1] < self._values[:, 0]
            self._values = self._values.masked_fill(loses[:, None], torch.nan)  # count five anew
            halved = (self.step_size / 2).maximum(_LAST_STEP * self.budget.eps)
            self.step_size = torch.where(along_batch(loses, halved), halved, self.step_size)
        self.point = self._stepped(self._mean)


def build(queries: str = "1000") -> FakeBob:
    return FakeBob(0, int(queries))
