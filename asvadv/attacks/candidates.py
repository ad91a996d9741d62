"""The points that an attack has reached, one for each example."""

from dataclasses import dataclass

import torch
from torch import Tensor

from asvadv.attacks.budget import along_batch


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
        taken = self.select(rows).mixed(source, chosen)

        def put(old: Tensor, new: Tensor) -> Tensor:
            return old.index_copy(0, rows, new.to(old.dtype))

        points = {name: put(old, taken.points[name]) for name, old in self.points.items()}
        return Candidates(points, put(self.fooled, taken.fooled), put(self.value, taken.value))


@dataclass
class Probe:
    """The current points, the model's logits, and the gradient there unless no step follows."""

    found: Candidates
    logits: Tensor
    gradients: list[Tensor]

    def select(self, rows: Tensor) -> "Probe":
        gradients = [gradient[rows] for gradient in self.gradients]
        return Probe(self.found.select(rows), self.logits[rows], gradients)

    def unless_better(self, later: "Probe") -> "Probe":
        """Per example: ``later`` if its objective is higher, else this."""
        gains = later.found.value > self.found.value
        gradients = [
            torch.where(along_batch(gains, new), new, old)
            for new, old in zip(later.gradients, self.gradients, strict=False)
        ]
        logits = torch.where(gains[:, None], later.logits, self.logits)
        return Probe(self.found.mixed(later.found, gains), logits, gradients)
