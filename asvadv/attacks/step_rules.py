"""The step rules of the loop."""

import copy
import math
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from asvadv.attacks.budget import Budget, along_batch, normalized

_Rule = TypeVar("_Rule", bound="StepRule")

# APGD's constants (Croce and Hein 2020, section 3.1).
_NEW_STEP_SHARE = 0.75
_MIN_GAINING_SHARE = 0.75
_FIRST_PERIOD, _PERIOD_DECREASE, _MIN_PERIOD = 22, 3, 6  # in hundredths of the steps
_ADAM_DECAYS, _ADAM_LAST_STEP = (0.75, 0.8), 0.1
_WHITENING_WINDOW, _WHITENING_DECAY, _WHITENING_FLOOR = 1024, 0.9, 1e-4


@dataclass
class StepRule:
    """One modality's way through its budget, in steps of one size."""

    budget: Budget
    step_size: Tensor
    point: Tensor
    momentum: float = 0.0
    velocity: Tensor | None = None

    def advance(self, gradient: Tensor, value: Tensor) -> None:
        """Move on from ``point``, where the objective has this gradient and value."""
        if self.momentum:
            gradient = normalized(self.budget.without_padding(gradient), 1)
            if self.velocity is not None:
                gradient = gradient + self.momentum * self.velocity
            self.velocity = gradient
        self.point = self._stepped(gradient)

    def shrink(self, rows: Tensor, share: float) -> None:
        """Where ``rows`` is true, go on within this share of the change that ``point`` makes."""
        before = self.budget.eps
        eps = torch.where(along_batch(rows, before), share * self.budget.size(self.point), before)
        self.budget = self.budget.narrowed(eps)
        self.step_size = self.step_size * (eps / before).nan_to_num(1)

    def _stepped(self, gradient: Tensor) -> Tensor:
        step = self.budget.steepest(gradient)
        return self.budget.project(self.point.addcmul(step, self.step_size))

    def select(self: _Rule, rows: Tensor) -> _Rule:
        """The rule of some of the examples."""
        part = copy.copy(self)
        part.budget = self.budget.select(rows)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(part, name, value[rows])
        return part


class HalvingRule(StepRule):
    """APGD's rule: where the objective stalls, halve the step and go back to the best point.

    That depends on the values alone, so an example's modalities all do it together.
    """

    def __init__(self, budget: Budget, step_size: Tensor, point: Tensor, steps: int) -> None:
        super().__init__(budget, step_size, point)
        self._periods = checkpoints(steps)
        self._step = 0
        self._previous = self._best_point = point
        self._best_gradient = torch.zeros_like(point)
        self._best = self._last = self._best_at_check = torch.full_like(step_size, -torch.inf)
        self._gains = torch.zeros_like(step_size)
        self._was_halved = torch.zeros_like(step_size, dtype=torch.bool)

    def advance(self, gradient: Tensor, value: Tensor) -> None:
        value = along_batch(value, gradient)
        is_best = value > self._best
        self._best = torch.where(is_best, value, self._best)
        self._best_point = torch.where(is_best, self.point, self._best_point)
        self._best_gradient = torch.where(is_best, gradient, self._best_gradient)
        if self._step == 0:
            self._best_at_check = self._best
        else:
            self._gains = self._gains + (value > self._last)
        self._last = value
        if period := self._periods.get(self._step):
            stalls = self._check(period)
            self.point = torch.where(stalls, self._best_point, self.point)
            self._previous = torch.where(stalls, self._best_point, self._previous)
            self._last = torch.where(stalls, self._best, value)
            gradient = torch.where(stalls, self._best_gradient, gradient)
        ahead = self._stepped(gradient)
        if self._step:
            drift = 2 * self.point - self._previous
            ahead = self.budget.project(drift.lerp(ahead, _NEW_STEP_SHARE))
        self._previous, self.point = self.point, ahead
        self._step += 1

    def shrink(self, rows: Tensor, share: float) -> None:
        super().shrink(rows, share)
        # The best point so far is now out of reach.
        self._best = self._best.masked_fill(along_batch(rows, self._best), -torch.inf)

    def _check(self, period: int) -> Tensor:
        no_better = ~self._was_halved & (self._best <= self._best_at_check)
        stalls = (self._gains < _MIN_GAINING_SHARE * period) | no_better
        self.step_size = torch.where(stalls, self.step_size / 2, self.step_size)
        self._was_halved, self._best_at_check = stalls, self._best
        self._gains = torch.zeros_like(self._gains)
        return stalls


class AdamRule(StepRule):
    """Adam's rule, with a step that falls by a cosine.

    In L2 all of an example's values share one scale, or the ball's best point would be no rest.
    """

    def __init__(self, budget: Budget, step_size: Tensor, point: Tensor, steps: int) -> None:
        super().__init__(budget, step_size, point)
        self._steps, self._step = steps, 0
        self._mean = self._square = torch.zeros_like(point)

    def advance(self, gradient: Tensor, value: Tensor) -> None:
        gradient = normalized(self.budget.without_padding(gradient), 2)
        size = self.step_size * falling(1, _ADAM_LAST_STEP, self._step / self._steps)
        self._step += 1
        self._mean = gradient.lerp(self._mean, _ADAM_DECAYS[0])
        if self.budget.norm == "l2":
            step = normalized(self._mean, 2)
        else:
            self._square = gradient.square().lerp(self._square, _ADAM_DECAYS[1])
            mean_bias, square_bias = (1 - decay**self._step for decay in _ADAM_DECAYS)
            step = self._mean / mean_bias / ((self._square / square_bias).sqrt() + 1e-15)
        self.point = self.budget.project(self.point.addcmul(step, size))


class WhitenedAdamRule(AdamRule):
    """First divides each cell of a waveform gradient's spectrogram by the root of its recent size.

    The few quiet bands that have most of the gradient then leave some of the step to the others.
    """

    _power: Tensor | None = None

    def advance(self, gradient: Tensor, value: Tensor) -> None:
        if gradient.ndim == 2:
            gradient = self._whitened(normalized(self.budget.without_padding(gradient), 2))
        super().advance(gradient, value)

    def _whitened(self, gradient: Tensor) -> Tensor:
        size, given = _WHITENING_WINDOW, gradient.float()
        window = torch.hann_window(size, device=gradient.device)
        cells = torch.stft(given, size, window=window, pad_mode="constant", return_complex=True)
        power = cells.real.square() + cells.imag.square()
        self._power = power if self._power is None else power.lerp(self._power, _WHITENING_DECAY)
        floor = _WHITENING_FLOOR * self._power.mean((1, 2), keepdim=True) + 1e-30
        cells = cells * (self._power + floor).sqrt().rsqrt()
        # By hand, since ``istft`` waits for the device in order to check its window.
        frames = torch.fft.irfft(cells, size, dim=1) * window[:, None]
        weights = overlap_added(window.square()[None, :, None].expand(1, -1, frames.shape[2]))
        kept = slice(size // 2, size // 2 + given.shape[1])
        return (overlap_added(frames)[:, kept] / weights[:, kept]).to(gradient)


def overlap_added(frames: Tensor) -> Tensor:
    """``(batch, size, frames)``, a quarter of their size apart, to ``(batch, samples)``."""
    quarters = frames.transpose(1, 2).chunk(4, dim=2)
    shifted = [F.pad(quarter, (0, 0, n, 3 - n)) for n, quarter in enumerate(quarters)]
    return torch.stack(shifted).sum(0).flatten(1)


def falling(first: float, last: float, progress: float) -> float:
    """Half a cosine, as ``progress`` goes from 0 to 1."""
    return last + (first - last) * (1 + math.cos(math.pi * progress)) / 2


def checkpoints(steps: int) -> dict[int, int]:
    """The steps at which APGD may halve its step, each with the count since the one before."""
    periods, last = {}, 0
    reached = share = _FIRST_PERIOD
    while (step := math.ceil(reached * steps / 100)) < steps:
        if step > last:
            periods[step], last = step - last, step
        share = max(share - _PERIOD_DECREASE, _MIN_PERIOD)
        reached += share
    return periods
