"""A black-box attack: the loop with a step rule that needs no gradient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asvadv.attacks.budget import Budget, along_batch
from asvadv.attacks.gradient import Amounts, GradientAttack
from asvadv.attacks.step_rules import StepRule
from asvadv.devices import sent_to

# In cycles a sample: 60 Hz to 8 kHz at 16 kHz.
_LOWEST_FREQUENCY, _HIGHEST_FREQUENCY = 60 / 16000, 0.5
_MIN_SHARE = 0.005
_WHOLE_QUERIES_SHARE = 0.05
_NEGATIVE, _CONSTANT, _SPEECH, _TONE = range(4)  # two more kinds are bands of noise


class BurstSearch(GradientAttack):
    """A black-box random search on the model's scores, after Square Attack (Andriushchenko 2020).

    Each query changes a stretch of the perturbation, and is kept if the objective rises. Stretches
    shrink as the queries run out. In a ``(batch, samples)`` waveform a stretch becomes a tone, a
    band of noise, a copy of the speech, a constant, or its own negative, always at the budget's
    edge. In other shapes a box becomes a constant. See :class:`GradientAttack` for the call and the
    ``options``.

    Example
    -------
    >>> rounding = lambda wavs: (100 * wavs).round().mean(1) + 0.5
    >>> attack = BurstSearch(eps=0.01, queries=200, stop_when_fooled=True)
    >>> attack.run(rounding, torch.zeros(1, 400), torch.tensor([1])).fooled
    tensor([True])
    """

    needs_gradient = _uses_gradient = False

    def __init__(self, eps: Amounts, queries: int = 1000, **options: Any) -> None:
        super().__init__(eps, queries, only_improving=True, **options)

    def _step_rule(
        self,
        budget: Budget,
        step_size: Tensor,
        point: Tensor,
        generators: Sequence[torch.Generator] | None,
    ) -> StepRule:
        sources = generators or [torch.default_generator] * len(point)
        seeds = [torch.randint(2**31, (), generator=source) for source in sources]
        randoms = [np.random.default_rng(int(seed)) for seed in seeds]
        return _BurstRule(budget, step_size, point, self.steps, randoms)


class _BurstRule(StepRule):
    def __init__(
        self,
        budget: Budget,
        step_size: Tensor,
        point: Tensor,
        queries: int,
        randoms: Sequence[np.random.Generator],
    ) -> None:
        super().__init__(budget, step_size, point)
        self._queries, self._asked, self._randoms = queries, 0, randoms
        self._rows = torch.arange(len(point), device=point.device)
        self._listed: tuple[Tensor | None, list[int]] = self._rows, list(range(len(point)))
        # The bursts are made on the host, which then never has to ask the device for anything.
        self._clean, self._sizes = budget.clean.cpu().numpy(), budget.eps.flatten().tolist()
        self._counts = [None] * len(point) if budget.counts is None else budget.counts.tolist()

    def advance(self, gradient: Tensor, value: Tensor) -> None:
        budget, progress = self.budget, self._asked / self._queries
        if self._listed[0] is not self._rows:
            self._listed = self._rows, self._rows.tolist()
        bursts = np.zeros(self.point.shape, self._clean.dtype)
        inside, negates = np.zeros(bursts.shape, bool), np.zeros(len(bursts), bool)
        for row, number in enumerate(self._listed[1]):
            clean, random = self._clean[number, : self._counts[number]], self._randoms[number]
            level = self._sizes[number] / (math.sqrt(clean.size) if budget.norm == "l2" else 1)
            box = _box(clean.shape, progress, random)
            kind = int(random.integers(6)) if clean.ndim == 1 else _CONSTANT
            bursts[row][box] = level * _burst(kind, clean[box], random)
            inside[row][box], negates[row] = True, kind == _NEGATIVE
        burst, box_mask, negated = (
            sent_to(torch.from_numpy(each), self.point.device) for each in (bursts, inside, negates)
        )
        change = self.point - budget.clean
        negative = -change.sign() * burst.abs()
        burst = torch.where(along_batch(negated, burst) & (change != 0), negative, burst)
        self.point = budget.project(budget.clean + torch.where(box_mask, burst, change))
        self._asked += 1


def _box(shape: Sequence[int], progress: float, random: np.random.Generator) -> tuple[slice, ...]:
    """The first queries span all of the time axis, to find the kind of change that works."""
    box = []
    for axis, size in enumerate(shape):
        share = _MIN_SHARE ** ((1 + progress) * random.random() / 2 + progress / 4)
        whole = axis == 0 and progress < _WHOLE_QUERIES_SHARE
        width = size if whole else max(1, round(share * size))
        first = int(random.integers(size - width + 1))
        box.append(slice(first, first + width))
    return tuple(box)


def _burst(kind: int, clean: NDArray[Any], random: np.random.Generator) -> NDArray[Any] | int:
    """The signs that take the place of a stretch of the change."""
    sign = 1 if random.random() < 0.5 else -1
    if clean.ndim > 1:
        return sign
    frequency = _LOWEST_FREQUENCY * (_HIGHEST_FREQUENCY / _LOWEST_FREQUENCY) ** random.random()
    if kind in (_NEGATIVE, _CONSTANT):  # the former is a constant where nothing is changed yet
        return sign
    if kind == _SPEECH:
        return sign * np.sign(clean)
    # A band of noise is a tone whose phase drifts.
    drift = 0 if kind == _TONE else random.standard_normal(len(clean), np.float32).cumsum()
    cycles = frequency * np.arange(len(clean)) + random.random()
    cycles = cycles + drift * random.uniform(0.02, 0.2) * math.sqrt(frequency)
    return np.where(cycles - np.floor(cycles) < 0.5, 1, -1)
