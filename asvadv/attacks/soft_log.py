"""A backward pass that sees each logarithm of a spectrum through a floor.

``log(E)`` is steepest where ``E`` is least, so the gradient is all about a few near-empty bins, and
says little about a step of the attack's size. Here it is multiplied by ``E / (E + share * F)``,
which gives the gradient of ``log(E + share * F)``. The forward pass stays as it is. The logarithms
are found in autograd's graph, so the model may be anyone's.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.budget import Budget, normalized
from asvadv.attacks.problem import Problem
from asvadv.devices import sent_to

# Autograd's names, and what each adds to its input.
_LOGARITHMS = {"LogBackward0": 0, "Log10Backward0": 0, "Log2Backward0": 0, "Log1pBackward0": 1}
# A matrix with no more values for each example is taken for posteriors, and not for a spectrum.
_MAX_CLASSES = 512
_LAST_SHARE = 0.01  # of the first


def logarithms(outputs: Tensor) -> list[tuple[Any, Tensor]]:
    """Each logarithm of a spectrum that ``outputs`` depend on: its graph node, and its input."""
    found, seen, waiting = [], set(), list[Any]([outputs.grad_fn])
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        waiting += [source for source, _ in node.next_functions]
        if node.name() in _LOGARITHMS:
            energies = node._saved_self.detach() + _LOGARITHMS[node.name()]
            is_large = energies.ndim > 2 or energies.numel() > _MAX_CLASSES * len(outputs)
            found += [(node, energies)] if is_large and energies.is_floating_point() else []
    return found


class SoftLog:
    """``F`` is what noise of the budget's size adds to each band. The share falls step by step."""

    def __init__(self, share: float, steps: int, budgets: Mapping[str, Budget]) -> None:
        self._share, self._steps = share, steps
        self._noise = {name: _noise(budget) for name, budget in budgets.items()}
        self._floors: list[Tensor] = []
        self._rows: Tensor | None = None

    def soften(self, problem: Problem, logits: Tensor, step: int) -> None:
        """Change the next backward pass from ``logits``."""
        found = logarithms(logits)
        if found and self._rows is not problem.rows:
            self._floors, self._rows = self._measure(problem), problem.rows
        share = self._share * _LAST_SHARE ** (step / self._steps)
        for (node, energies), floor in zip(found, self._floors, strict=False):
            # A model that selects its frames has other shapes at every point.
            floor = share * (floor if floor.shape == energies.shape else floor.mean())
            node.register_hook(partial(_weighted, (energies / (energies + floor)).nan_to_num(1)))

    def _measure(self, problem: Problem) -> list[Tensor]:
        """Adding and subtracting the noise cancels its cross term with the speech."""

        def energies(sign: int) -> list[Tensor]:
            noise = {name: sign * each[problem.rows] for name, each in self._noise.items()}
            points = {k: (problem.clean[k] + v).requires_grad_() for k, v in noise.items()}
            return [each for _, each in logarithms(problem.logits(points))]

        floors = []
        for clean, *noisy in zip(energies(0), energies(1), energies(-1), strict=False):
            if any(each.shape != clean.shape for each in noisy):
                noisy, clean = [each.mean() for each in noisy], clean.mean()
            floors.append(_smoothed(((noisy[0] + noisy[1]) / 2 - clean).abs()))
        return floors


def _weighted(weights: Tensor, gradients: Any, _: Any) -> tuple[Tensor | None]:
    return (None if gradients[0] is None else gradients[0] * weights.to(gradients[0]),)


def _noise(budget: Budget) -> Tensor:
    """The same signs for each example, so that nothing depends on the batch or on a seed."""
    generator = torch.Generator().manual_seed(0)
    signs = torch.rand(budget.clean.shape[1:], generator=generator).round() * 2 - 1
    signs = sent_to(signs.to(budget.clean.dtype), budget.clean.device)
    signs = budget.without_padding(signs.expand_as(budget.clean))
    return budget.eps * (normalized(signs, 2) if budget.norm == "l2" else signs)


def _smoothed(values: Tensor) -> Tensor:
    """Steady noise varies with the band alone. This keeps that, whichever axis the bands are on."""
    if values.ndim < 2:
        return values
    across, down = values.mean(-1, keepdim=True), values.mean(-2, keepdim=True)
    return (across / across.mean(-2, keepdim=True)).nan_to_num(0) * down
